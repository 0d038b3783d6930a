//! Counts by the engine, beside PostgreSQL's own joins, DuckDB, and reading its tables.

use crate::data::{Bench, Query, queries};
use crate::plans;
use crate::python::{DUCKDB, duckdb};
use crate::report::{interleaved, median, row, seconds, table};
use lpbound_harness::Session;

pub const ONE_CORE: &str = "RESET ALL; SET max_parallel_workers_per_gather = 0; SELECT lpbound_switches_reset()";

/// The median seconds that DuckDB takes for each counting query.
fn counted_by_duckdb(queries: &[Query]) -> Vec<f64> {
    let found = duckdb("snap", 3, queries.iter().map(Query::counting));
    let time = |((count, seconds), query): ((String, f64), &Query)| {
        assert_eq!(count.parse(), Ok(query.true_rows()));
        seconds
    };
    found.into_iter().zip(queries).map(time).collect()
}

pub fn triangles(bench: &mut Bench) {
    let (mut session, triangles) = (bench.open("snap"), queries("snap/triangles"));
    let settings = ["", "SET work_mem = '256MB'"].map(|more| format!("{ONE_CORE}; {more}"));
    let native = [format!("{ONE_CORE}; SET lpbound.mode = off")];
    let measure = |query: &Query| {
        [plans::times(&mut session, query, &native, 1..=3), plans::times(&mut session, query, &settings, 1..=9)]
            .concat()
    };
    let mut times: Vec<Vec<f64>> = triangles.iter().map(measure).collect();
    times.iter_mut().zip(counted_by_duckdb(&triangles)).for_each(|(times, duckdb)| times.push(duckdb));
    let mut rows: Vec<Vec<String>> =
        triangles.iter().zip(&times).map(|(query, times)| row(&query.id, times.clone())).collect();
    rows.push(row("Total", (0..times[0].len()).map(|at| times.iter().map(|times| times[at]).sum())));
    let header = ["Query", "Native", "With lpbound", "With 256 MB of work_mem", &DUCKDB.replace("duckdb==", "DuckDB ")];
    table("snap/triangles as count(*), on one core: seconds", &header, &rows);
}

/// The seconds of a query on one core.
fn alone(session: &mut Session, sql: &str) -> f64 {
    session.run(ONE_CORE);
    interleaved(1, 5, |_| seconds(|| session.run(sql)))[0]
}

/// For each table of a query whose conditions are all joined by AND, one that counts the rows which pass its filters.
fn readings(query: &Query) -> Vec<String> {
    let sql = query.sql.to_lowercase();
    let (tables, conditions) = sql.split_once(" from ").and_then(|rest| rest.1.split_once(" where ")).expect("a join");
    let reading = |table: &str| {
        let alias = format!("{}.", table.split(' ').next_back().expect("an alias"));
        let is_filter = |condition: &&str| condition.starts_with(&alias) && condition.matches('.').count() == 1;
        let filters: Vec<&str> =
            conditions.trim_end_matches(';').split(" and ").map(str::trim).filter(is_filter).chain(["true"]).collect();
        format!("SELECT count(*) FROM {table} WHERE {}", filters.join(" AND "))
    };
    tables.split(',').map(str::trim).map(reading).collect()
}

pub fn counts(bench: &mut Bench) {
    let (mut session, mut totals) = (bench.open("stats"), [0.0; 3]);
    let settings = [ONE_CORE.into(), format!("{ONE_CORE}; SET lpbound.trial = off")];
    for query in queries("stats/queries") {
        let reading = readings(&query).iter().map(|sql| alone(&mut session, sql)).sum();
        let times = std::iter::once(reading).chain(plans::times(&mut session, &query, &settings, 1..=5));
        totals.iter_mut().zip(times).for_each(|(total, time)| *total += time);
    }
    let names = ["Reading their tables", "With lpbound", "With lpbound, no trial"].into_iter().zip(totals);
    let rows: Vec<Vec<String>> = names.map(|(name, total)| row(name, [total, total / totals[0]])).collect();
    table("stats/queries as count(*), on one core", &["Work", "Total s", "× reading"], &rows);
}

pub fn patterns(bench: &mut Bench) {
    let mut session = bench.open("dblp");
    let scan = alone(&mut session, "SELECT count(*) FROM edges");
    session.run("RESET ALL");
    let time = |query: &Query| {
        seconds(|| assert_eq!(session.value::<f64>(&query.counting()), query.true_rows(), "{}", query.id))
    };
    let times: Vec<f64> = queries("dblp/patterns").iter().map(time).collect();
    let figures = [times.len() as f64, scan, median(&times) / scan, times.iter().copied().fold(0.0, f64::max) / scan];
    let header = ["Workload", "Right counts", "One scan of edges, s", "Median, × that", "Slowest, × that"];
    table("dblp/patterns as count(*), with the default settings", &header, &[row("dblp/patterns", figures)]);
}

pub fn cores(bench: &mut Bench) {
    let triangles = |graph: &str| {
        format!(
            "SELECT count(*) FROM {graph} a, {graph} b, {graph} c WHERE a.dst = b.src AND b.dst = c.dst AND c.src = a.src"
        )
    };
    let work = [
        ("Triangles of epinions", "snap", triangles("epinions")),
        ("Triangles of DBLP", "dblp", triangles("edges")),
        ("The first DBLP pattern", "dblp", queries("dblp/patterns")[0].counting()),
        (
            "Pairs of line items by part",
            "tpch",
            "SELECT count(*) FROM lineitem a JOIN lineitem b USING (l_partkey)".into(),
        ),
        ("Line items alone, with no join", "tpch", "SELECT count(l_partkey) FROM lineitem".into()),
    ];
    let measure = |(name, set, sql): (&str, &str, String)| {
        let mut session = bench.open(set);
        let times = interleaved(2, 5, |workers| {
            session.run(&format!("SET max_parallel_workers_per_gather = {workers}; SET lpbound.trial = off"));
            seconds(|| session.run(&sql))
        });
        row(name, [times[0], times[1], times[0] / times[1]])
    };
    table("Counts without the trial", &["Query", "One process, s", "Two, s", "Gain"], &work.map(measure));
}
