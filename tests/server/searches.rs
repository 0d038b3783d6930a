//! Statements that read many rows to find a few: pages, extremes, filters on new columns, IN, and long chains of joins.

use crate::attempts::text;
use crate::*;
use lpbound_harness::nodes;

const EVENTS: &str = "
    CREATE TABLE events AS SELECT g AS id, g / 1000 AS day, g % 2 AS kind, 1 - g % 2 AS state, g % 7 AS other FROM generate_series(1, 400000) g;
    ALTER TABLE events ADD PRIMARY KEY (id);
    CREATE INDEX ON events (day, id);
    CREATE INDEX ON events (kind, state);
    CREATE TABLE days AS SELECT g AS day, g / 3 AS week FROM generate_series(0, 400) g;
    SET max_parallel_workers_per_gather = 0";

/// Forces the plan from the bounds, or that by indexes.
const FORCED: [&str; 2] = [
    "SET lpbound.debug_switch_after = 0; SET lpbound.debug_lost_attempts = 0",
    "SET lpbound.debug_switch_after = 0; SET lpbound.debug_lost_attempts = 2",
];

/// The rows that the scans of the plan which delivered have read.
fn rows_read(db: &mut Session, query: &str) -> f64 {
    let number = |node: &serde_json::Value, key: &str| node[key].as_f64().unwrap_or(0.0);
    let explained = db.analyzed(query);
    let scans = nodes(&explained["Plan"]).into_iter().filter(|node| node["Relation Name"].is_string());
    scans
        .map(|scan| {
            (number(scan, "Actual Rows") + number(scan, "Rows Removed by Filter")) * number(scan, "Actual Loops")
        })
        .sum()
}

#[test]
fn a_second_plan_does_not_hope_for_an_early_match() {
    let (_server, mut db) = start(EVENTS);
    db.run("CREATE TABLE parts (LIKE events INCLUDING INDEXES) PARTITION BY HASH (id)");
    db.run("CREATE TABLE part PARTITION OF parts FOR VALUES WITH (MODULUS 1, REMAINDER 0); INSERT INTO parts TABLE events; ANALYZE parts");
    db.run("SET plan_cache_mode = force_generic_plan; PREPARE page(int) AS SELECT * FROM events WHERE day < $1 ORDER BY id DESC LIMIT 5");
    let queries = [
        "SELECT * FROM events WHERE day BETWEEN 3 AND 9 ORDER BY id DESC LIMIT 5",
        "SELECT * FROM parts WHERE day BETWEEN 3 AND 9 ORDER BY id DESC LIMIT 5",
        "SELECT max(id) FROM events WHERE day BETWEEN 3 AND 9",
        "SELECT * FROM events WHERE kind = 1 AND state = 1 LIMIT 5",
        "SELECT EXISTS (SELECT FROM events WHERE kind = 1 AND state = 1)",
        "SELECT e.* FROM events e JOIN days d USING (day) WHERE d.week = 2 ORDER BY e.id DESC LIMIT 5",
        "SELECT n, id FROM generate_series(1, 2) n, LATERAL (SELECT id FROM events WHERE day BETWEEN n AND n + 1 ORDER BY id DESC LIMIT 1) e",
        "EXECUTE page(5)",
    ];
    db.run(FORCED[0]);
    for query in queries {
        db.set_mode("off");
        let (expected, native) = (db.text(query), rows_read(&mut db, query));
        db.set_mode("bound");
        assert_eq!(text(&mut db, query, true), expected);
        let read = rows_read(&mut db, query);
        assert!(native > 3e5 && read < 1e4, "{read} for {native}: {query}");
    }
}

#[test]
fn a_scan_that_rejects_every_row_is_paused_all_the_same() {
    let (_server, mut db) = start(EVENTS);
    db.run("SET lpbound.debug_switch_after = 5000");
    let query = "SELECT id FROM events WHERE kind = 1 AND state = 1 LIMIT 5";
    assert!(db.analyzed(query)["Trial Steps"].as_u64().unwrap() < 6000);
    // It goes on from where it was.
    db.run("SET lpbound.debug_lost_attempts = 1000");
    assert_eq!(text(&mut db, "SELECT max(id) FROM events WHERE day BETWEEN 3 AND 9", false), "9999");
}

#[test]
fn only_a_statement_that_may_work_in_vain_has_a_trial() {
    let (_server, mut db) = start(&format!("{EVENTS}; CREATE UNIQUE INDEX ON days (day)"));
    db.run(FORCED[0]);
    let without = [
        "SELECT * FROM events WHERE id = 5 AND other = 5",
        "UPDATE events SET other = 1 WHERE id = 5",
        "SELECT * FROM days WHERE day = 5 AND week = 1",
        "SELECT * FROM events ORDER BY id LIMIT 5",
        "SELECT * FROM events WHERE day = 7 ORDER BY id LIMIT 5",
        "SELECT count(*) FROM events WHERE other = 1",
    ];
    for statement in without {
        text(&mut db, statement, false);
        assert!(db.analyzed(statement)["Trial"].is_null(), "{statement}");
    }
    text(&mut db, "SELECT * FROM events WHERE other = 1 ORDER BY id LIMIT 5", true);
    // A parent's key says nothing of its children.
    db.run("CREATE TABLE child () INHERITS (events); INSERT INTO child TABLE events; CREATE INDEX ON child (other); ANALYZE child");
    // The session knows that key from the second time on.
    for _ in 0..2 {
        text(&mut db, "SELECT * FROM events WHERE id = 5 AND other = 5", true);
    }
}

#[test]
fn an_index_is_attempted_once_a_scan_has_found_far_fewer_rows_than_expected() {
    let (_server, mut db) = start(&format!("{EVENTS}; INSERT INTO events SELECT id + 400000 FROM events"));
    db.run(
        "ALTER TABLE events ADD origin int; UPDATE events SET origin = 7 WHERE id = 9; CREATE INDEX ON events (origin)",
    );
    let query = "SELECT id FROM events WHERE origin IS NOT NULL";
    db.run(&format!("SET {STEP_CLOCK}"));
    assert_eq!(rows_read(&mut db, query), 1.0);
    assert_eq!([db.text(query), db.text(query)], ["9"; 2]);
    assert_eq!(
        db.text("SELECT remembered FROM lpbound_switches WHERE query LIKE '%origin IS NOT NULL' ORDER BY 1 LIMIT 1"),
        "bound"
    );
    // A scan that finds what is expected has no attempt.
    db.run("SELECT lpbound_switches_reset(); SELECT count(other) FROM events WHERE kind = 1");
    assert_eq!(db.text("SELECT coalesce(sum(switches + lost_attempts), 0) FROM lpbound_switches"), "0");
}

const LISTS: &str = "
    CREATE TABLE asked AS SELECT nullif(g * 997 % 30011, 997) AS x, g % 3 AS z FROM generate_series(1, 60) g;
    CREATE TABLE plain AS SELECT g AS y, g % 2 AS z, repeat('v', g % 9) || g AS word FROM generate_series(1, 20000) g;
    CREATE TABLE indexed AS TABLE plain UNION ALL VALUES (NULL::int, 2, NULL);
    CREATE INDEX ON indexed (y);
    SET work_mem = 64; SET hash_mem_multiplier = 1";

#[test]
fn an_in_that_is_too_large_to_hash_keeps_the_rules_for_null() {
    let (_server, mut db) = start(LISTS);
    let tests = [
        "x IN (SELECT y FROM plain)",
        "x NOT IN (SELECT y FROM plain)",
        "x NOT IN (SELECT y FROM indexed)",
        "x NOT IN (SELECT y FROM indexed WHERE y IS NOT NULL)",
        "x NOT IN (SELECT y FROM plain WHERE y + 0 < 0)",
        "x::numeric IN (SELECT y FROM plain UNION ALL SELECT 1 FROM plain)",
        "x::int8 IN (SELECT y FROM plain)",
        "'vv' || x NOT IN (SELECT word FROM plain)",
        "(x, z) NOT IN (SELECT y, z FROM indexed)",
        "(x, x) IN (SELECT y, y FROM plain)",
        "x IN (SELECT y FROM plain WHERE y NOT IN (SELECT y * 2 FROM plain WHERE y < 4000))",
    ];
    for test in tests {
        for query in [format!("SELECT x, {test} FROM asked"), format!("SELECT x FROM asked WHERE z = 0 OR {test}")] {
            let expected = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}"));
            for forced in FORCED {
                db.run(forced);
                let before = db.switches();
                assert!(db.sorted_rows(&query) == expected && db.switches() > before, "{query}");
            }
        }
    }
}

#[test]
fn such_an_in_reads_its_subquery_once_or_probes_an_index() {
    let (_server, mut db) = start(LISTS);
    db.run(FORCED[0]);
    let query = "SELECT x FROM asked WHERE z = 0 OR x IN (SELECT y FROM plain)";
    assert_eq!(rows_read(&mut db, query), 20060.0);
    let plan = db.text(&format!("EXPLAIN (ANALYZE, BUFFERS, VERBOSE) {query}"));
    assert!(plan.contains("LpBoundLookup") && plan.contains("temp read"), "{plan}");
    // The subquery has other rows for each `n`.
    let nested = "SELECT n, (SELECT count(*) FROM asked WHERE x NOT IN (SELECT y + n FROM plain WHERE y % 4 <> n)) FROM generate_series(1, 3) n";
    assert_eq!(text(&mut db, nested, true), db.text(&format!("SET LOCAL lpbound.mode = off; {nested}")));
    db.run(FORCED[1]);
    assert!(rows_read(&mut db, &query.replace("plain", "indexed")) < 200.0);
    assert_eq!((db.count("SELECT pg_ls_tmpdir()"), db.messages()), (0.0, String::new()));
}

#[test]
fn a_row_that_changes_meanwhile_is_looked_up_again() {
    for forced in FORCED {
        let (server, mut db) = start(&format!("{LISTS}; UPDATE asked SET x = -z WHERE x IS NULL OR z > 0"));
        let mut other = server.connect_to("test");
        other.run("BEGIN; UPDATE asked SET x = 5 WHERE x = -1; UPDATE asked SET x = -3 WHERE x = -2");
        db.run(forced);
        let delete = std::thread::spawn(move || {
            text(&mut db, "DELETE FROM asked WHERE z > 0 AND x NOT IN (SELECT y FROM plain)", true);
            db.text("SELECT x, count(*) FROM asked WHERE z > 0 GROUP BY 1")
        });
        lpbound_harness::eventually("the delete waits", || other.count("SELECT FROM pg_locks WHERE NOT granted") > 0.0);
        other.run("COMMIT");
        assert_eq!(delete.join().unwrap(), "5|20");
    }
}

#[test]
fn a_later_search_reorders_more_tables_than_the_collapse_limit() {
    let (_server, mut db) = start(&format!("{EVENTS}; SET join_collapse_limit = 2; SET lpbound.enable_join = off"));
    // PostgreSQL 18 would leave little to reorder.
    db.run("SELECT set_config(name, 'off', false) FROM pg_settings WHERE name = 'enable_self_join_elimination'");
    let query = "SELECT a.id FROM events a JOIN events b USING (id) JOIN events c USING (id) JOIN days d ON d.day = c.day WHERE d.week = 2";
    db.run(&format!("SET {STEP_CLOCK}"));
    assert!(rows_read(&mut db, query) < 1e5);
    assert_eq!(db.text("SHOW join_collapse_limit"), "2");
    // A limit of 1 asks for the order that is written.
    db.run("SET join_collapse_limit = 1; SET lpbound.debug_switch_after = 0; SET lpbound.debug_lost_attempts = 3");
    assert!(rows_read(&mut db, query) > 4e5);
}

#[test]
fn a_pin_keeps_the_kind_of_plan_that_has_won() {
    let (mut server, mut db) = start(&format!("{EVENTS}; ALTER DATABASE test SET join_collapse_limit = 2"));
    db.run("CREATE TABLE notes AS SELECT id FROM events; ALTER TABLE notes ADD PRIMARY KEY (id)");
    db.run("CREATE TABLE tags (LIKE notes INCLUDING INDEXES); INSERT INTO tags TABLE notes; ANALYZE notes, tags; SET join_collapse_limit = 2");
    let query = "SELECT n.id FROM notes n JOIN tags t USING (id) JOIN events e USING (id) JOIN days d USING (day) WHERE d.week = 2";
    db.run(&format!("SET {STEP_CLOCK}"));
    assert!(rows_read(&mut db, query) < 1e5);
    db.run("SELECT lpbound_pin(queryid, 'bound') FROM lpbound_switches");
    server.stop("immediate");
    server.launch();
    let mut db = server.connect_to("test");
    let (plan, analyzed) = (db.plan(query), db.analyzed(query));
    let shape = |plan: &serde_json::Value| -> Vec<String> {
        nodes(plan).into_iter().map(|node| format!("{} {}", node["Node Type"], node["Alias"])).collect()
    };
    assert!(analyzed["Trial"] == "skipped" && rows_read(&mut db, query) < 1e5, "{analyzed}");
    assert_eq!(shape(&plan), shape(&analyzed["Plan"]));
}
