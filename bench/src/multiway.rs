//! The multiway join beside PostgreSQL's own joins and DuckDB, each on one core.

use crate::data::{self, Bench, Query, queries};
use crate::report::{row, table};
use crate::{plans, python};

pub const DUCKDB: &str = "duckdb==2.0.1";

/// The median seconds that single-threaded DuckDB takes for each counting query.
fn duckdb(queries: &[Query]) -> Vec<f64> {
    let output = python::output(
        python::program("time_duckdb.py", &[DUCKDB]).arg(data::path("snap")).args(queries.iter().map(Query::counting)),
    );
    let time = |(line, query): (&str, &Query)| {
        let [count, seconds] =
            line.split(' ').map(|number| number.parse().expect("a number")).collect::<Vec<f64>>()[..]
        else {
            panic!("{line}")
        };
        assert_eq!(count, query.true_rows());
        seconds
    };
    output.lines().zip(queries).map(time).collect()
}

pub fn run(bench: &mut Bench) {
    let (mut session, triangles) = (bench.open("snap"), queries("snap/triangles"));
    session.run("SET max_parallel_workers_per_gather = 0");
    let setting = |mode: &str, memory: &str| {
        format!(
            "SET lpbound.mode = {mode}; SET lpbound.trial = off; SET lpbound.enable_join = on; SET work_mem = '{memory}'"
        )
    };
    let settings = [setting("off", "4MB"), setting("off", "256MB"), setting("bound", "4MB"), setting("bound", "256MB")];
    let mut times: Vec<Vec<f64>> =
        triangles.iter().map(|query| plans::times(&mut session, query, &settings, 3)).collect();
    times.iter_mut().zip(duckdb(&triangles)).for_each(|(times, duckdb)| times.push(duckdb));
    let mut rows: Vec<Vec<String>> =
        triangles.iter().zip(&times).map(|(query, times)| row(&query.id, times.clone())).collect();
    rows.push(row("Total", (0..=settings.len()).map(|at| times.iter().map(|times| times[at]).sum())));
    let header = [
        "Query",
        "Native, 4 MB",
        "Native, 256 MB",
        "Multiway, 4 MB",
        "Multiway, 256 MB",
        &DUCKDB.replace("duckdb==", "DuckDB "),
    ];
    table("snap/triangles as count(*): seconds, by work_mem", &header, &rows);

    let mut session = bench.open("stats");
    let settings = ["off", "on"].map(|value| format!("SET lpbound.enable_join = {value}"));
    let (mut totals, mut chosen) = ([0.0; 2], 0.0);
    for query in queries("stats/queries") {
        totals
            .iter_mut()
            .zip(plans::times(&mut session, &query, &settings, 5))
            .for_each(|(total, time)| *total += time);
        session.run(&settings[1]);
        chosen += f64::from(session.text(&format!("EXPLAIN {}", query.counting())).contains("LpBoundJoin"));
    }
    let header = ["Workload", "enable_join off, s", "on, s", "Ratio", "Plans that use it"];
    table(
        "The multiway join on acyclic queries",
        &header,
        &[row("stats/queries", [totals[0], totals[1], totals[1] / totals[0], chosen])],
    );
}
