//! Reports whose joins multiply rows: beside PostgreSQL, DuckDB, their rewrites by hand, and on ten times the rows.

use crate::counts::ONE_CORE;
use crate::data::{Bench, Query, queries};
use crate::plans::{self, VARIANTS, medians, undone};
use crate::python::{DUCKDB, duckdb};
use crate::report::{row, seconds, table};
use lpbound_harness::Session;
use lpbound_harness::compare::{Attempt, PATIENCE, Statement};

/// Each report is cut off after this many seconds, and then counts with those.
const LIMIT: f64 = 20.0;
const EXPLORER_LIMIT: f64 = 4.0;
/// These join by LIKE.
const LEFT_OUT: [&str; 2] = ["11960", "27820"];

/// A query of which the second plan is expected to gain takes PostgreSQL this long.
const SLOW: f64 = 0.1;

/// The seconds of a query's run, and its rows unless it was cut off or has failed.
fn run(session: &mut Session, query: &str) -> (f64, Option<usize>) {
    let mut rows = None;
    let time = seconds(|| rows = session.try_rows(query).ok().map(|found| found.len()));
    (time, rows)
}

/// The seconds of one query.
struct Times {
    id: String,
    has_join: bool,
    native: f64,
    first: f64,
    third: f64,
}

impl Times {
    /// Each variant has one of the `sessions`. Only a query that is slow has a third run.
    fn of(query: &Query, [native, ours]: [&mut Session; 2]) -> Times {
        let (time, expected) = run(native, &query.sql);
        let mut again = || {
            let (time, rows) = run(ours, &query.sql);
            assert!(rows == expected || expected.is_none(), "{}", query.id);
            time
        };
        let first = again();
        let third = if time > SLOW { [again(), again()][1] } else { f64::NAN };
        let plan = native.text(&format!("EXPLAIN {}", query.sql));
        let has_join = plan.contains(" Join") || plan.contains("Nested Loop");
        Times { id: query.id.clone(), has_join, native: time, first, third }
    }
}

fn open(bench: &mut Bench, settings: &str, limit: f64) -> Session {
    let mut session = bench.open("travel");
    session.run(&format!("{settings}; SET statement_timeout = '{limit}s'"));
    session
}

fn report_runs(name: &str, all: &[Times]) {
    let summary = |label: &str, pairs: Vec<[f64; 2]>| {
        let total = |at: usize| pairs.iter().map(|pair| pair[at]).sum::<f64>();
        let mean = pairs.iter().map(|[native, ours]| (ours / native).ln()).sum::<f64>() / pairs.len() as f64;
        row(label, [pairs.len() as f64, total(0), total(1), total(1) / total(0), mean.exp()])
    };
    let slow = all.iter().filter(|own| own.has_join && own.native > SLOW);
    let rows = [
        summary("All, first runs", all.iter().map(|own| [own.native, own.first]).collect()),
        summary("Joins of over 100 ms, third runs", slow.map(|own| [own.native, own.third]).collect()),
    ];
    table(name, &["Runs", "Queries", "Native s", "With lpbound s", "× in total", "Geometric mean"], &rows);
    let ids: Vec<&str> = all.iter().map(|own| &own.id[..]).collect();
    plans::report(name, &ids, &all.iter().map(|own| vec![own.native, own.first]).collect::<Vec<_>>());
}

/// Each first run is in a new connection.
pub fn travel(bench: &mut Bench) {
    let mut reports = queries("travel/queries");
    reports.retain(|report| !LEFT_OUT.contains(&&report.id[..]));
    let (mut all, mut alone) = (Vec::new(), 0.0);
    for report in &reports {
        all.push(Times::of(report, [0, 1].map(|variant| open(bench, VARIANTS[variant].1, LIMIT)).each_mut()));
        alone += run(&mut open(bench, ONE_CORE, LIMIT), &report.sql).0;
    }
    report_runs("travel", &all);
    let theirs: f64 =
        duckdb("travel", 1, reports.iter().map(|report| report.sql.clone())).iter().map(|own| own.1).sum();
    let rows = [row("lpbound", [alone, 1.0]), row(&DUCKDB.replace("duckdb==", "DuckDB "), [theirs, theirs / alone])];
    table("travel, on one core", &["System", "Total s", "× lpbound"], &rows);
}

/// The connections stay open, and the pages that a query reads have just been read.
pub fn explorer(bench: &mut Bench) {
    let mut sessions = [0, 1].map(|variant| open(bench, VARIANTS[variant].1, EXPLORER_LIMIT));
    let mut warming = open(bench, VARIANTS[0].1, SLOW);
    let measure = |query: &Query| {
        run(&mut warming, &query.sql);
        Times::of(query, sessions.each_mut())
    };
    let queries = queries("travel/explorer");
    let all: Vec<Times> = queries.iter().map(measure).collect();
    report_runs("explorer", &all);
    compare_with_duckdb(&queries.iter().zip(&all).filter(|(_, times)| times.native > SLOW).collect::<Vec<_>>());
}

/// Lists the third runs that are far slower than DuckDB.
fn compare_with_duckdb(slow: &[(&Query, &Times)]) {
    let theirs = duckdb("travel", 3, slow.iter().map(|(query, _)| query.sql.clone()));
    let times = slow.iter().zip(theirs).map(|((_, own), (_, duckdb))| (&own.id, [own.native, own.third, duckdb]));
    let behind = times.filter(|(_, [_, third, duckdb])| *third > 10.0 * duckdb + 20e-3);
    let rows: Vec<Vec<String>> = behind.map(|(id, times)| row(id, times.map(|time| 1e3 * time))).collect();
    let title = format!("Of the {} that take over 100 ms, those over 10× DuckDB + 20 ms", slow.len());
    table(&title, &["Query", "Native ms", "Third run", "DuckDB on one core"], &rows);
}

pub fn fanout(bench: &mut Bench) {
    let mut session = bench.open("travel");
    let measure = |query: Query| {
        let by_hand = query.record["by_hand"].as_str().expect("a rewrite");
        let [ours, theirs] =
            [&query.sql[..], by_hand].map(|sql| Statement { sql: sql.into(), effect: Some("SELECT".into()) });
        let expected = theirs.native(&mut session, PATIENCE).expect("the rewrite's rows");
        let mut attempt = Attempt { settings: "SET lpbound.trial = on".into(), is_tiny: true, patience: PATIENCE };
        assert_eq!(attempt.compare(&mut session, &ours, &expected), Ok(()), "{}", query.id);
        let at_once = "SET lpbound.debug_switch_after = 0";
        let variants = [(VARIANTS[0].1, by_hand), (VARIANTS[1].1, &query.sql), (at_once, &query.sql)];
        let times = medians(variants.len(), 1..=5, 2.0, |at| {
            session.run(&format!("RESET ALL; {}", variants[at].0));
            undone(&mut session, variants[at].1)
        });
        row(&query.id, [1e3 * times[0], 1e3 * times[2], 1e3 * times[1], times[2] / times[0], times[1] / times[2]])
    };
    let rows: Vec<Vec<String>> = queries("travel/fanout").into_iter().map(measure).collect();
    table(
        "travel/fanout",
        &["Statement", "By hand, ms", "The engine", "A first run", "Engine ÷ by hand", "First run ÷ engine"],
        &rows,
    );
}

/// The `n`th user has about 1/n of the first one's children.
fn generate(session: &mut Session, users: usize) {
    session.run(&format!(
        "CREATE TABLE users AS SELECT g AS id, md5(g::text) AS name FROM generate_series(1, {users}) g;
         CREATE TABLE posts AS SELECT g AS id, ceil({users} ^ random())::int AS owner, g % 9 AS score FROM generate_series(1, 3 * {users}) g;
         CREATE TABLE badges AS SELECT g AS id, ceil({users} ^ random())::int AS owner FROM generate_series(1, 3 * {users}) g;
         CREATE TABLE votes AS SELECT ceil(3 * {users} * random())::int AS post, g % 5 AS kind FROM generate_series(1, 6 * {users}) g;
         ALTER TABLE users ADD PRIMARY KEY (id); ALTER TABLE posts ADD PRIMARY KEY (id); ALTER TABLE badges ADD PRIMARY KEY (id)"
    ));
    session.run("VACUUM ANALYZE");
}

pub fn growth(bench: &mut Bench) {
    const REPORTS: [(&str, &str); 2] = [
        (
            "Three children",
            "SELECT u.id, u.name, count(DISTINCT p.id), sum(v.kind), count(b.id) FROM users u LEFT JOIN posts p ON p.owner = u.id
             LEFT JOIN votes v ON v.post = p.id LEFT JOIN badges b ON b.owner = u.id GROUP BY u.id ORDER BY 3 DESC LIMIT 9",
        ),
        ("Later rows", "SELECT count(*), sum(p.score) FROM badges b JOIN posts p ON p.owner = b.owner AND p.id > b.id"),
    ];
    let names = [30_000, 300_000].map(|users| {
        generate(&mut bench.server.database(&format!("growth{users}")), users);
        format!("growth{users}")
    });
    let measure = |(name, query): (&str, &str)| {
        let mut sessions = names.each_ref().map(|name| bench.server.connect_to(name));
        sessions.iter_mut().for_each(|session| session.run(VARIANTS[3].1));
        let times = medians(2, 1..=3, 6.0, |at| seconds(|| sessions[at].run(query)));
        // The peak of all memory would count the shared buffers that it has touched.
        let before = sessions[1].memory("RssAnon");
        sessions[1].run(&format!("BEGIN; DECLARE held CURSOR FOR {query}; FETCH held"));
        row(name, [times[0], times[1], times[1] / times[0], sessions[1].memory("RssAnon").max(before) as f64 / 1e6])
    };
    table("Ten times the rows", &["Report", "30,000 users, s", "300,000, s", "×", "Private MB"], &REPORTS.map(measure));
}
