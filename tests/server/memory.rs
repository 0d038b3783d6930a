//! A server that runs out of memory.

use crate::*;
use lpbound_harness::eventually;

/// From nothing to plenty, in kB beyond what a process has mapped already.
const ROOMS: [u64; 14] =
    [0, 256, 700, 1_500, 2_200, 3_000, 4_500, 7_000, 11_000, 17_000, 26_000, 40_000, 70_000, 400_000];

const ORDERS: &str = "
    CREATE TABLE customers AS SELECT g AS id, md5(g::text) AS name, g % 9 AS region FROM generate_series(1, 20000) g;
    ALTER TABLE customers ADD PRIMARY KEY (id);
    CREATE TABLE orders AS SELECT g AS id, 1 + g % 20000 / (1 + g % 3) AS customer_id, md5((g / 2)::text) AS note, g / 7.0 AS price
        FROM generate_series(1, 60000) g;
    CREATE INDEX ON orders (customer_id, price); CREATE INDEX ON orders (upper(note))";
const ORDERS_OF_REGION: &str = "SELECT 1 FROM orders o JOIN customers c ON c.id = o.customer_id WHERE c.region = 1";

/// Limits the address space of one of the server's processes, and of those that it starts. `None` lifts the limit.
fn limit(server: &Server, process: u32, room: Option<u64>) {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let mapped = status.lines().find_map(|line| line.strip_prefix("VmSize:")?.trim().strip_suffix(" kB")).unwrap();
    let bytes = room.map_or("unlimited".into(), |room| (1024 * (mapped.parse::<u64>().unwrap() + room)).to_string());
    server.tool("/usr/bin/prlimit", &[&format!("--pid={process}"), &format!("--as={bytes}:")]);
}

/// Runs a statement in a new session under each limit. It gives its rows and messages, or fails for lack of memory.
fn under_each_limit(server: &Server, settings: &str, statement: &str) -> Vec<Option<(Vec<Vec<String>>, String)>> {
    let run = |room: u64| {
        let mut db = server.connect_to("test");
        // PostgreSQL itself dies of a stack that cannot grow, so it is grown first.
        db.error("SELECT repeat('[', 100000)::json");
        db.run(settings);
        let process = db.value("SELECT pg_backend_pid()");
        limit(server, process, Some(room));
        let outcome = db.try_rows(statement);
        limit(server, process, None);
        assert_eq!(db.text("SELECT 1"), "1", "with {room} kB");
        if let Err(error) = &outcome {
            assert_eq!(error.code().map(|code| code.code()), Some("53200"), "with {room} kB: {error:?}");
        }
        Some((outcome.ok()?, db.messages()))
    };
    let outcomes = ROOMS.map(run).into();
    assert!(!server.log().contains("terminated by signal"));
    outcomes
}

#[test]
fn analyze_warns_and_the_earlier_statistics_stay() {
    // PostgreSQL's own part then needs little.
    let (server, mut db) = start_with(&["default_statistics_target = 11"], ORDERS);
    let outcomes = under_each_limit(&server, "", "ANALYZE orders");
    let messages: Vec<&str> = outcomes.iter().flatten().map(|(_, messages)| messages.as_str()).collect();
    for line in messages.iter().flat_map(|messages| messages.lines()) {
        assert!(line.starts_with("WARNING: could not collect lpbound") && line.ends_with("out of memory"), "{line}");
    }
    assert!(messages.iter().filter(|messages| !messages.is_empty()).count() >= 3, "{messages:?}");
    assert_eq!(messages.last(), Some(&""));
    assert_valid(&mut db, ORDERS_OF_REGION);

    let outcomes = under_each_limit(&server, "", "SELECT lpbound_analyze('orders')");
    assert!(outcomes[3].is_none() && outcomes[ROOMS.len() - 1].is_some());
    assert_valid(&mut db, ORDERS_OF_REGION);
}

#[test]
fn a_query_fails_alone() {
    let (server, mut db) = start(&format!(
        "{ORDERS}; CREATE TABLE e AS SELECT g AS src, (g + step) % 3000 AS dst FROM generate_series(0, 2999) g, unnest('{{1,2998}}'::int[]) step;
         CREATE VIEW padded AS SELECT src, dst, repeat(src::text, 300) AS pad FROM e OFFSET 0"
    ));
    let triangles = "SELECT count(*), max(length(a.pad || b.pad || c.pad))
        FROM padded a JOIN padded b ON b.src = a.dst JOIN padded c ON c.src = b.dst AND c.dst = a.src";
    let forced =
        "SET work_mem = '1GB'; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_nestloop = off";
    let switched = "SET work_mem = '1GB'; SET lpbound.debug_switch_after = 5000";
    let bound = format!("SELECT lpbound_estimate('{ORDERS_OF_REGION}')");
    for (settings, statement) in [(forced, triangles), (switched, triangles), ("", &bound)] {
        let outcomes = under_each_limit(&server, settings, statement);
        assert!(outcomes[0].is_none() && outcomes[ROOMS.len() - 1].is_some(), "{settings}; {statement}");
        let expected = db.rows(statement);
        outcomes.iter().flatten().for_each(|(rows, _)| assert_eq!(*rows, expected));
    }
    assert!(db.text(&format!("{forced}; EXPLAIN {triangles}")).contains("Custom Scan (LpBound"));
}

#[test]
fn the_worker_warns() {
    let (server, mut db) = start_with(&["autovacuum_naptime = 1", "autovacuum_vacuum_cost_delay = 0"], ORDERS);
    let postmaster = std::fs::read_to_string(server.data().join("postmaster.pid")).unwrap();
    limit(&server, postmaster.lines().next().unwrap().parse().unwrap(), Some(6_000));
    db.run("DELETE FROM lpbound_statistic");
    server.configure(&["lpbound.autocollect = on"]);
    db.run("SELECT pg_reload_conf()");
    eventually("the worker has failed", || server.log().contains("statistics for \"orders\": out of memory"));
    assert_eq!(db.text("SELECT count(*) FROM orders"), "60000");
    assert!(!server.log().contains("terminated by signal"));
}
