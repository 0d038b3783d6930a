//! What lpbound costs where it gains nothing: planning time, throughput and memory.

use crate::data::{Bench, DEFAULTS, queries};
use crate::report::{figure, interleaved, median, paired, row, seconds, table};
use lpbound_harness::{Server, Session};
use serde_json::Value;

/// `clamp` computes every bound and changes few estimates, so it shows the cost of the bounds alone.
const MODES: [&str; 4] = ["off", "bound", "scaled", "clamp"];

fn planning_ms(session: &mut Session, mode: &str, query: &str) -> f64 {
    session.run(&format!("SET lpbound.mode = {mode}; SET lpbound.trial = off"));
    session.value::<Value>(&format!("EXPLAIN (SUMMARY, FORMAT JSON) {query}"))[0]["Planning Time"]
        .as_f64()
        .expect("a time")
}

pub fn planning(bench: &mut Bench) {
    let mut rows = Vec::new();
    let mut add = |name: &str, times: Vec<Vec<f64>>| {
        let [native, bound, scaled, clamp] =
            [0, 1, 2, 3].map(|mode| times.iter().map(|times| times[mode]).sum::<f64>());
        rows.push(row(name, [times.len() as f64, native, bound / native, scaled / native, clamp / native]));
    };
    for (set, workload, rounds) in
        [("stats", "stats/queries", 51), ("job", "job/queries", 3), ("yeast", "yeast/patterns", 1)]
    {
        let (mut session, mut queries) = (bench.open(set), queries(workload));
        // EXPLAIN would also prepare the compiler, outside the time measured but not outside the wait.
        // Leaving out the join search would hide what the bounds cost.
        session.run("SET jit = off; SET lpbound.enable_join = off");
        // PostgreSQL's own search takes up to minutes on the largest patterns.
        session.run("SET lpbound.mode = off; SET statement_timeout = '1s'");
        queries.retain(|query| session.try_rows(&format!("EXPLAIN {}", query.sql)).is_ok());
        session.run("RESET statement_timeout");
        queries.iter().for_each(|query| _ = session.estimate(&query.sql));
        add(
            workload,
            queries
                .iter()
                .map(|query| {
                    interleaved(MODES.len(), rounds, |mode| planning_ms(&mut session, MODES[mode], &query.sql))
                })
                .collect(),
        );
    }
    let first = |query: &str| {
        interleaved(MODES.len(), 5, |mode| planning_ms(&mut bench.server.connect_to("stats"), MODES[mode], query))
    };
    add(
        "stats/queries, each first in a new connection",
        queries("stats/queries").iter().map(|query| first(&query.sql)).collect(),
    );
    table(
        "Planning time in all, without the trial",
        &["Workload", "Queries planned natively within 1 s", "Native ms", "bound, × native", "scaled", "clamp"],
        &rows,
    );
}

/// Each mode has connections of its own, so that those in `off` have never left it.
pub fn lookup(bench: &mut Bench) {
    const QUERY: &str = "SELECT u.id, p.id, b.id FROM users u JOIN posts p ON p.owneruserid = u.id JOIN badges b ON b.userid = u.id WHERE u.id = ";
    drop(bench.open("stats"));
    let connect = |mode: usize| {
        let mut session = bench.server.connect_to("stats");
        session.set_mode(MODES[mode]);
        session
    };
    let mut ids = (20_000..40_000).cycle();
    let mut look_up =
        |session: &mut Session| seconds(|| session.run(&format!("{QUERY}{}", ids.next().expect("an id"))));
    // Where the system places a connection's process changes its latency, so there are many.
    let warm = paired(300, |mode| {
        let mut session = connect(mode);
        median(&(0..200).map(|_| look_up(&mut session)).collect::<Vec<_>>())
    });
    let first = paired(300, |mode| look_up(&mut connect(mode)));
    let looped = format!("DO $$BEGIN FOR i IN 20000..20099 LOOP EXECUTE '{QUERY}' || i; END LOOP; END$$");
    let mut sessions = [0, 1].map(connect);
    let inside = paired(300, |mode| seconds(|| sessions[mode].run(&looped)) / 100.0);
    let figures = |(name, times): (&str, [f64; 3])| row(name, [1e6 * times[0], 1e6 * times[1], times[2]]);
    let rows =
        [("From a client", warm), ("First of a connection", first), ("In a loop of PL/pgSQL", inside)].map(figures);
    table("A lookup with two joins, planned and run", &["Lookup", "Native µs", "With lpbound µs", "× native"], &rows);
}

/// One table's page, whose plan is good. Only with a filter that the index does not serve does it have a trial.
pub fn pages(bench: &mut Bench) {
    bench.server.database("pages").run(
        "CREATE TABLE items AS SELECT g AS id, g % 1000 AS owner, g % 4 AS state, md5(g::text) AS title FROM generate_series(1, 500000) g;
         ALTER TABLE items ADD PRIMARY KEY (id); CREATE INDEX ON items (owner, id); ANALYZE items",
    );
    let mut rows = Vec::new();
    for (name, filter) in [("By an index", "owner = $1"), ("With a filter", "state = $1")] {
        let query = format!("SELECT * FROM items WHERE {filter} ORDER BY id DESC LIMIT 20");
        for is_prepared in [false, true] {
            let times = paired(150, |mode| {
                let mut session = bench.server.connect_to("pages");
                session.set_mode(MODES[mode]);
                let prepared = session.client.prepare(&query).expect("a statement");
                let mut page = |value: i32| match is_prepared {
                    true => seconds(|| _ = session.client.query(&prepared, &[&value]).expect("a page")),
                    false => seconds(|| session.run(&query.replace("$1", &value.to_string()))),
                };
                median(&(0..200).map(|call| page(call % 4)).collect::<Vec<_>>())
            });
            let name = format!("{name}, {}", if is_prepared { "prepared" } else { "simple" });
            rows.push(row(&name, [1e6 * times[0], 1e6 * times[1], times[2]]));
        }
    }
    table("A page of 20 rows", &["Page", "Native µs", "With lpbound µs", "× native"], &rows);
}

pub fn pgbench(_: &mut Bench) {
    let servers = [Server::start(&[DEFAULTS, &["shared_preload_libraries = ''"]].concat()), Server::start(DEFAULTS)];
    servers[1].connect().run("CREATE EXTENSION lpbound");
    servers.iter().for_each(|server| _ = server.tool("pgbench", &["--initialize", "--scale=5", "--quiet"]));
    let measure = |(name, script, transactions): (&str, &str, &str)| {
        let rate = |server: &Server| {
            let output = server.tool("pgbench", &["--builtin", script, "--no-vacuum", "--transactions", transactions]);
            output.split("tps = ").nth(1).and_then(|rest| rest.split(' ').next()?.parse::<f64>().ok()).expect("a rate")
        };
        row(name, paired(100, |variant| rate(&servers[variant])))
    };
    let rows = [("pgbench -S", "select-only", "3000"), ("pgbench", "tpcb-like", "500")].map(measure);
    table(
        "Throughput of one client",
        &["Workload", "Without the extension, tps", "With it, tps", "Median ratio"],
        &rows,
    );
}

pub fn memory(bench: &mut Bench) {
    let (mut session, queries) = (bench.open("stats"), queries("stats/subqueries"));
    session.run("SET jit = off");
    let mut rows = Vec::new();
    for (count, query) in (1..=100_000).zip(queries.iter().cycle()) {
        session.run(&format!("EXPLAIN {}", query.sql));
        if [1_000, 10_000, 50_000, 100_000].contains(&count) {
            rows.push(row(&figure(count.into()), [session.memory("RssAnon") as f64 / 1024.0]));
        }
    }
    table("Private memory of one session that plans stats/subqueries", &["Plannings", "kB"], &rows);
}
