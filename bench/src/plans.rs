//! How long queries take in each mode, planning included.

use crate::data::{Bench, Query, queries};
use crate::plot::{self, Panel};
use crate::report::{figure, interleaved, row, seconds, table};
use lpbound_harness::Session;

const MODES: [&str; 4] = ["off", "bound", "scaled", "clamp"];

/// The median seconds of a counting query under each of some settings, each of which must give the true count.
pub fn times(session: &mut Session, query: &Query, settings: &[String], most_rounds: usize) -> Vec<f64> {
    let mut measure = |variant: usize| {
        session.run(&settings[variant]);
        seconds(|| assert_eq!(session.value::<f64>(&query.counting()), query.true_rows(), "{}", query.id))
    };
    // A query of many seconds is steady enough to run once.
    let first = interleaved(settings.len(), 1, &mut measure);
    match (10.0 / first.iter().sum::<f64>()) as usize {
        0 => first,
        rounds => interleaved(settings.len(), rounds.clamp(3, most_rounds), measure),
    }
}

fn workload(bench: &mut Bench, name: &str, rounds: usize, slower: fn(f64, f64) -> bool, rule: &str) {
    let (mut session, queries) = (bench.open("stats"), queries(name));
    let settings = MODES.map(|mode| format!("SET lpbound.mode = {mode}"));
    let times: Vec<Vec<f64>> =
        queries.iter().map(|query| self::times(&mut session, query, &settings, rounds)).collect();
    let longest = (0..times.len()).max_by(|&a, &b| times[a][0].total_cmp(&times[b][0])).expect("a query");
    let total = |mode: usize| times.iter().map(|times| times[mode]).sum::<f64>();
    let summary = |mode: usize| {
        let slow = queries.iter().zip(&times).filter(|(_, times)| slower(times[0], times[mode]));
        let slow: Vec<String> =
            slow.map(|(query, times)| format!("{} ({}×)", query.id, figure(times[mode] / times[0]))).collect();
        let others = (total(mode) - times[longest][mode]) / (total(0) - times[longest][0]);
        let list = if slow.len() > 6 {
            format!("{} queries", slow.len())
        } else if slow.is_empty() {
            "none".into()
        } else {
            slow.join(", ")
        };
        [row(MODES[mode], [total(mode), total(mode) / total(0), others]), vec![list]].concat()
    };
    let header = ["Mode", "Total s", "× native", &format!("× native without query {}", queries[longest].id), rule];
    table(&format!("{name} as count(*)"), &header, &(0..MODES.len()).map(summary).collect::<Vec<_>>());
    let panel = |mode: usize| Panel {
        title: MODES[mode].into(),
        points: times.iter().map(|times| (1e3 * times[0], 1e3 * times[mode])).collect(),
    };
    plot::scatter(
        &name.replace("stats/", "time-"),
        "native, ms",
        "with lpbound, ms",
        &(1..MODES.len()).map(panel).collect::<Vec<_>>(),
    );
}

pub fn heavy(bench: &mut Bench) {
    workload(bench, "stats/queries", 5, |native, time| time > 1.5 * native, "Over 1.5× slower");
}

pub fn selective(bench: &mut Bench) {
    workload(bench, "stats/selective", 9, |native, time| time > 2.0 * native + 1e-3, "Over 2× + 1 ms");
}
