//! How long queries take with and without lpbound, planning included.

use crate::data::{Bench, Query, queries};
use crate::plot::{self, Panel};
use crate::report::{figure, interleaved, row, seconds, table};
use crate::rewrites::SLOW_TPCDS;
use lpbound_harness::{Session, cases};

/// What is compared with PostgreSQL's own plans, which come first. Each run is a statement's first: nothing is remembered.
pub const VARIANTS: [(&str, &str); 5] = [
    ("off", "SET lpbound.mode = off"),
    (
        "Default settings",
        "RESET lpbound.mode; RESET lpbound.trial; RESET lpbound.debug_lost_attempts; SELECT lpbound_switches_reset()",
    ),
    ("Endless second plans", "RESET lpbound.mode; RESET lpbound.trial; SET lpbound.debug_lost_attempts = 1000"),
    ("bound, no trial", "SET lpbound.mode = bound; SET lpbound.trial = off"),
    ("scaled, no trial", "SET lpbound.mode = scaled; SET lpbound.trial = off"),
];
/// The first of those, which the promise of twice the time is about.
const WITH_TRIAL: usize = 3;

type Rounds = std::ops::RangeInclusive<usize>;

/// The median of each of some variants, over as many of these `rounds` as fit in about this many seconds.
pub fn medians(count: usize, rounds: Rounds, budget: f64, mut measure: impl FnMut(usize) -> f64) -> Vec<f64> {
    let first = interleaved(count, 1, &mut measure);
    match (budget / first.iter().sum::<f64>()) as usize {
        0 if rounds.contains(&1) => first,
        fitting => interleaved(count, fitting.clamp(3, *rounds.end()), measure),
    }
}

/// The seconds of a statement. If it writes, that is rolled back.
pub fn undone(session: &mut Session, statement: &str) -> f64 {
    let target = ["UPDATE ", "INSERT INTO ", "DELETE FROM "].iter().find_map(|verb| statement.split_once(verb));
    let Some(table) = target.and_then(|(_, rest)| rest.split(' ').next()) else {
        return seconds(|| session.run(statement));
    };
    session.run("BEGIN");
    let time = seconds(|| session.run(statement));
    session.run("ROLLBACK");
    session.run(&format!("VACUUM ANALYZE {table}"));
    time
}

/// The median seconds of a counting query under each of some settings, each of which must give the true count.
pub fn times(session: &mut Session, query: &Query, settings: &[String], rounds: Rounds) -> Vec<f64> {
    medians(settings.len(), rounds, 10.0, |variant| {
        session.run(&settings[variant]);
        seconds(|| assert_eq!(session.value::<f64>(&query.counting()), query.true_rows(), "{}", query.id))
    })
}

/// Prints a workload's totals, and plots it. Each query has a time for each of the first variants.
pub fn report(name: &str, ids: &[&str], times: &[Vec<f64>]) {
    let total = |variant: usize| times.iter().map(|times| times[variant]).sum::<f64>();
    let summary = |variant: usize| {
        let ratio = |at: usize| times[at][variant] / times[at][0];
        let slow = times.iter().filter(|times| times[variant] > 2.0 * times[0] + 2e-3).count();
        let worst = (0..times.len()).max_by(|&a, &b| ratio(a).total_cmp(&ratio(b))).expect("a query");
        let figures = row(VARIANTS[variant].0, [total(variant), total(variant) / total(0), slow as f64]);
        [figures, vec![format!("{}× ({})", figure(ratio(worst)), ids[worst])]].concat()
    };
    let header = ["Settings", "Total s", "× native", "Queries over 2× + 2 ms", "Worst query"];
    table(&format!("{name}, {} queries", ids.len()), &header, &(0..times[0].len()).map(summary).collect::<Vec<_>>());
    let panel = |variant: usize| Panel {
        title: VARIANTS[variant].0.into(),
        points: times.iter().map(|times| (1e3 * times[0], 1e3 * times[variant])).collect(),
    };
    let panels: Vec<Panel> = (1..times[0].len()).map(panel).collect();
    plot::scatter(&format!("time-{}", name.trim_start_matches("stats/")), "native, ms", "with lpbound, ms", &panels);
}

fn counts(bench: &mut Bench, name: &str, rounds: usize) {
    let (mut session, queries) = (bench.open("stats"), queries(name));
    let settings = VARIANTS.map(|variant| variant.1.to_owned());
    let times: Vec<Vec<f64>> = queries.iter().map(|query| times(&mut session, query, &settings, 3..=rounds)).collect();
    report(name, &queries.iter().map(|query| &query.id[..]).collect::<Vec<_>>(), &times);
}

pub fn heavy(bench: &mut Bench) {
    counts(bench, "stats/queries", 5);
}

pub fn selective(bench: &mut Bench) {
    counts(bench, "stats/selective", 9);
}

/// Times a workload's queries, but for those that another part has, or that take over `limit` seconds natively.
fn reports(bench: &mut Bench, set: &str, limit: f64, long: &[&str]) {
    let (mut session, queries) = (bench.open(set), queries(&format!("{set}/queries")));
    let (mut ids, mut times) = (Vec::new(), Vec::new());
    for query in queries.iter().filter(|query| !long.contains(&&query.id[..])) {
        let mut counts = Vec::new();
        let found = medians(WITH_TRIAL, 1..=3, 0.7, |variant| {
            // PostgreSQL's own plan comes first.
            if variant > 0 && counts.is_empty() {
                return f64::INFINITY;
            }
            let timeout = if counts.is_empty() { limit } else { 0.0 };
            session.run(&format!("{}; SET statement_timeout = '{timeout}s'", VARIANTS[variant].1));
            seconds(|| match session.try_rows(&query.sql) {
                Ok(rows) => counts.push(rows.len()),
                Err(error) => assert!(counts.is_empty(), "{set} {}: {error:?}", query.id),
            })
        });
        assert!(counts.windows(2).all(|pair| pair[0] == pair[1]), "{set} {}", query.id);
        if counts.is_empty() {
            println!("Left out: {set} {} takes over {limit} s natively.", query.id);
        } else {
            ids.push(&query.id[..]);
            times.push(found);
        }
    }
    report(set, &ids, &times);
}

pub fn tpc(bench: &mut Bench) {
    reports(bench, "tpch", 8.0, &[]);
    reports(bench, "tpcds", 8.0, &SLOW_TPCDS);
}

pub fn cases(bench: &mut Bench) {
    for folder in ["quick", "slow", "fanout", "engine"] {
        let measure = |case: cases::Case| {
            let mut session = case.open(&bench.server);
            bench.server.connect_to(&case.name).run("GRANT EXECUTE ON FUNCTION lpbound_switches_reset TO PUBLIC");
            let times = medians(WITH_TRIAL, 3..=15, 1.5, |variant| {
                session.run(VARIANTS[variant].1);
                undone(&mut session, &case.query)
            });
            drop(session);
            bench.server.connect().run(&format!("DROP DATABASE {} (FORCE)", case.name));
            (case.name, [1e3 * times[0], 1e3 * times[1], times[1] / times[0], times[2] / times[0]])
        };
        let mut cases: Vec<(String, [f64; 4])> = cases::all(folder).into_iter().map(measure).collect();
        let mean = |at: usize| (cases.iter().map(|case| case.1[at].ln()).sum::<f64>() / cases.len() as f64).exp();
        cases.push(("Geometric mean".into(), [0, 1, 2, 3].map(mean)));
        let rows: Vec<Vec<String>> = cases.into_iter().map(|(name, figures)| row(&name, figures)).collect();
        let header = ["Case", "Native ms", "With lpbound ms", "× native", "With endless second plans"];
        table(&format!("tests/cases/{folder}"), &header, &rows);
    }
}
