//! Queries that need a rewrite: beside PostgreSQL, and beside the same rewrite by hand.

use crate::data::{Bench, queries};
use crate::plans::VARIANTS;
use crate::report::{interleaved, row, seconds, table};
use lpbound_harness::{Session, cases};

/// The queries of TPC-DS that take PostgreSQL far longer than all others together.
pub const SLOW_TPCDS: [&str; 7] = ["1", "4", "6", "11", "30", "74", "81"];
/// They are cut off after this many seconds, unless that is less than this many times as long as they take with lpbound.
const LIMIT: f64 = 20.0;
const MOST_GAIN: f64 = 12.0;

/// The seconds of a statement's first and third run.
fn runs(session: &mut Session, query: &str) -> [f64; 2] {
    session.run(VARIANTS[1].1);
    let [first, _, third] = [(); 3].map(|()| seconds(|| session.run(query)));
    [first, third]
}

pub fn cases(bench: &mut Bench) {
    let measure = |case: cases::Case| {
        let mut session = case.open(&bench.server);
        let times = interleaved(4, 5, |variant| {
            session.run(VARIANTS[0].1);
            match variant {
                0 => seconds(|| session.run(&case.query)),
                1 => seconds(|| session.run(case.by_hand())),
                _ => runs(&mut session, &case.query)[variant - 2],
            }
        });
        drop(session);
        bench.server.connect().run(&format!("DROP DATABASE {} (FORCE)", case.name));
        row(&case.name, times.iter().map(|time| 1e3 * time).chain([times[0] / times[2], times[3] / times[1]]))
    };
    let rows: Vec<Vec<String>> = cases::all("rewrite").into_iter().map(measure).collect();
    let header = ["Case", "Native ms", "By hand", "First run", "Third run", "Native ÷ first", "Third ÷ by hand"];
    table("tests/cases/rewrite", &header, &rows);
}

pub fn tpcds(bench: &mut Bench) {
    let mut session = bench.open("tpcds");
    let mut rows = Vec::new();
    for query in queries("tpcds/queries").iter().filter(|query| SLOW_TPCDS.contains(&&query.id[..])) {
        let [first, third] = runs(&mut session, &query.sql);
        let limit = LIMIT.max(MOST_GAIN * first).ceil();
        session.run(&format!("{}; SET statement_timeout = '{limit}s'", VARIANTS[0].1));
        let native = seconds(|| _ = session.try_rows(&query.sql));
        session.run("RESET ALL");
        let name = if native < limit { query.id.clone() } else { format!("{}, cut off", query.id) };
        rows.push(row(&name, [native, first, third, native / first]));
    }
    table("The slowest of TPC-DS", &["Query", "Native s", "First run", "Third run", "Native ÷ first"], &rows);
}
