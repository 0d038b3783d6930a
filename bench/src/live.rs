//! Bounds on a shop's database that is being written.

use crate::data::{Bench, DEFAULTS};
use crate::report::{interleaved, median, row, seconds, table};
use lpbound_harness::shop::{self, STATEMENTS};
use lpbound_harness::{Server, Session};

fn truths(session: &mut Session) -> Vec<f64> {
    STATEMENTS.iter().map(|statement| shop::rows_of(session, statement)).collect()
}

/// The median milliseconds of each variant of a call, which is made within the server.
fn times(sessions: &mut [&mut Session], calls: &[String]) -> Vec<f64> {
    const CALLS: usize = 20;
    interleaved(calls.len(), 7, |at| {
        let repeated = format!("SELECT count({}) FROM generate_series(1, {CALLS})", calls[at]);
        1e3 * seconds(|| sessions[at % sessions.len()].run(&repeated)) / CALLS as f64
    })
}

fn estimate(statement: &str, norms: &str) -> String {
    format!("lpbound_estimate($query${statement}$query$, {norms})")
}

fn tightness(name: &str, session: &mut Session, truths: &[f64]) -> Vec<String> {
    let bounds = STATEMENTS.map(|statement| session.estimate(statement));
    let pairs = || truths.iter().zip(bounds);
    assert!(pairs().all(|(&truth, bound)| bound >= truth), "{name}: a bound is below the truth");
    let exact = pairs().filter(|&(&truth, bound)| bound == truth).count();
    let near = pairs().filter(|&(&truth, bound)| bound <= 2.0 * truth + 10.0).count();
    let worst = pairs().map(|(&truth, bound)| bound.max(1.0) / truth.max(1.0)).fold(1.0, f64::max);
    let times = STATEMENTS.map(|statement| times(&mut [&mut *session], &[estimate(statement, "NULL")])[0]);
    row(name, [STATEMENTS.len() as f64, exact as f64, near as f64, worst, median(&times)])
}

pub fn tightness_after_writes(_: &mut Bench) {
    let mut server = Server::start(DEFAULTS);
    let mut session = server.database("shop");
    shop::create(&mut session, 1);
    let mut rows = Vec::new();
    let mut counts = Vec::new();
    for (name, percent) in [("Fresh", 0), ("After 1% of writes", 1), ("After 10%", 9)] {
        shop::write(&mut session, percent);
        counts = truths(&mut session);
        rows.push(tightness(name, &mut session, &counts));
    }
    rows.push(tightness("The same on a standby", &mut server.standby().connect_to("shop"), &counts));
    server.stop("immediate");
    server.launch();
    rows.push(tightness("The same after a crash", &mut server.connect_to("shop"), &counts));
    let header = ["Shop", "Statements", "Exact", "Within 2× + 10", "Worst factor", "Median ms for a bound"];
    table("shop: bound against truth", &header, &rows);
}

/// A list of all stored norms turns off index counts, and all else that knows single keys.
pub fn time_of_a_call(bench: &mut Bench) {
    let [mut small, mut large] = [1, 10].map(|scale| {
        let mut session = bench.server.database(&format!("shop{scale}"));
        shop::create(&mut session, scale);
        shop::write(&mut session, 10);
        session
    });
    let rows = STATEMENTS.map(|statement| {
        let calls = ["NULL", "NULL", "'{0,1,2,3,4,5,6,7,8,9,10,Infinity}'"].map(|norms| estimate(statement, norms));
        let times = times(&mut [&mut small, &mut large], &calls);
        let counts = [&mut small, &mut large].map(|session| shop::rows_of(session, statement));
        row(
            &statement[..statement.len().min(70)],
            [counts[0], times[0], times[0] / times[2], counts[1], times[1] / times[0]],
        )
    });
    let header = ["Statement", "Rows", "ms", "× norms alone", "Rows at 10× the size", "× the time there"];
    table("shop, after 10% of writes: time of lpbound_estimate", &header, &rows);
}
