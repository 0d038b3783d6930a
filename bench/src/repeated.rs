//! Statements that are run again and again, once lpbound remembers their trials.

use crate::data::Bench;
use crate::plans::VARIANTS;
use crate::report::{interleaved, paired, row, seconds, table};
use lpbound_harness::Session;
use lpbound_harness::cases::{self, Case};
use std::time::Instant;

const REMEMBERING: &str = "RESET lpbound.mode; RESET lpbound.trial";
const LEARNING_RUNS: usize = 4;

/// The milliseconds of a case from its fifth run on, and of the plan that it should then take, in one connection and in new ones.
fn measure(bench: &Bench, case: &Case, is_quick: bool) -> Vec<String> {
    let mut session = case.open(&bench.server);
    (0..LEARNING_RUNS).for_each(|_| session.run(&case.query));
    let id = session.text("SELECT queryid FROM lpbound_switches WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())");
    let mut pinner = bench.server.connect_to(&case.name);
    let mut time = |session: &mut Session, variant: usize| {
        let pin = if variant == 0 && !is_quick { "'bound'" } else { "NULL" };
        id.lines().for_each(|id| pinner.run(&format!("SELECT lpbound_pin({id}, {pin})")));
        session.run(if variant == 0 && is_quick { VARIANTS[0].1 } else { REMEMBERING });
        1e3 * seconds(|| session.run(&case.query))
    };
    let same = interleaved(2, 7, |variant| time(&mut session, variant));
    // Some set-ups leave settings, temporary tables or prepared statements in their session.
    let is_portable = !["\nSET ", "TEMP", "PREPARE"].iter().any(|text| case.setup.contains(text));
    let new = is_portable.then(|| interleaved(2, 5, |variant| time(&mut bench.server.connect_to(&case.name), variant)));
    row(&case.name, [same[0], same[1], same[1] / same[0], new.map_or(f64::NAN, |new| new[1] / new[0])])
}

pub fn repeated(bench: &mut Bench) {
    for folder in ["quick", "slow", "fanout"] {
        // What writes changes its tables, and so is never remembered for long.
        let reading = cases::all(folder).into_iter().filter(|case| !case.query.starts_with("UPDATE"));
        let renamed = reading.map(|case| Case { name: format!("{}_again", case.name), ..case });
        let rows: Vec<Vec<String>> = renamed.map(|case| measure(bench, &case, folder == "quick")).collect();
        let best = if folder == "quick" { "Native ms" } else { "Pinned to the second plan, ms" };
        table(
            &format!("tests/cases/{folder}, from the fifth run on"),
            &["Case", best, "With lpbound ms", "×", "× in new connections"],
            &rows,
        );
    }
    tenants(bench);
}

/// Eight clients run one short statement that switches, while another samples what they wait for.
pub fn crowd(bench: &mut Bench) {
    const QUERY: &str = "SELECT count(*) FROM t a JOIN t b ON b.k = a.k AND b.id >= a.id";
    const WAITS: &str =
        "SELECT count(*), count(*) FILTER (WHERE wait_event_type = 'LWLock' AND wait_event LIKE 'lpbound%')
                         FROM pg_stat_activity WHERE state = 'active' AND pid <> pg_backend_pid()";
    let mut sampler = bench.server.database("crowd");
    sampler.run("CREATE TABLE t AS SELECT g AS id, g % 2 AS k FROM generate_series(1, 1000) g; ANALYZE t");
    let (before, start) = (sampler.switches(), Instant::now());
    let goes_on = || start.elapsed().as_secs() < 10;
    let client = |mut session: Session| (0..).take_while(|_| goes_on()).inspect(|_| session.run(QUERY)).count();
    let (mut active, mut waiting) = (0.0, 0.0);
    let runs: usize = std::thread::scope(|scope| {
        let clients = [(); 8].map(|()| bench.server.connect_to("crowd")).map(|own| scope.spawn(move || client(own)));
        while goes_on() {
            let counts: Vec<f64> = sampler.rows(WAITS)[0].iter().map(|count| count.parse().expect("a count")).collect();
            (active, waiting) = (active + counts[0], waiting + counts[1]);
        }
        clients.map(|client| client.join().expect("a client")).iter().sum()
    });
    table(
        "Clients that all switch",
        &["Clients", "Runs", "Switches", "Samples of active sessions", "Waiting for lpbound's lock"],
        &[row("8", [runs as f64, (sampler.switches() - before) as f64, active, waiting])],
    );
}

/// One prepared statement, of whose calls one in twenty is for the largest tenant.
fn tenants(bench: &Bench) {
    let mut session = bench.server.database("tenants");
    session.run(
        "CREATE TABLE a AS SELECT g AS id, greatest(g - 3000, 0) / 4 AS tenant FROM generate_series(1, 40000) g; CREATE TABLE b AS TABLE a;
         CREATE INDEX ON a (tenant); CREATE INDEX ON b (tenant); ANALYZE; SET plan_cache_mode = force_generic_plan;
         PREPARE q AS SELECT count(*) FROM a JOIN b ON b.tenant = a.tenant AND b.id >= a.id WHERE a.tenant = $1",
    );
    let mut rng = fastrand::Rng::with_seed(1);
    let calls: Vec<usize> = (0..2000).map(|_| if rng.usize(..20) == 0 { 0 } else { rng.usize(1..9000) }).collect();
    let run = |session: &mut Session, tenant: usize| seconds(|| session.run(&format!("EXECUTE q({tenant})")));
    let small_ones = |session: &mut Session| {
        calls.iter().filter(|&&tenant| tenant > 0).map(|&tenant| run(session, tenant)).sum::<f64>()
    };
    let times: Vec<(usize, f64)> = calls.iter().map(|&tenant| (tenant, run(&mut session, tenant))).collect();
    let small = paired(25, |variant| {
        session.run([VARIANTS[0].1, REMEMBERING][variant]);
        small_ones(&mut session)
    });
    session.run("RESET lpbound.mode; SELECT lpbound_pin(queryid, 'bound') FROM lpbound_switches WHERE query LIKE '%b.tenant = a.tenant%'");
    let large: f64 = calls.iter().filter(|&&tenant| tenant == 0).map(|&tenant| run(&mut session, tenant)).sum();
    let total: f64 = times.iter().map(|time| time.1).sum();
    let rows = [
        row("The small tenants", [small[0], small[1], small[2]]),
        row("All", [small[0] + large, total, total / (small[0] + large)]),
    ];
    table(
        "One statement for tenants of all sizes",
        &["Calls", "The better plan for each, s", "With lpbound s", "×"],
        &rows,
    );
}
