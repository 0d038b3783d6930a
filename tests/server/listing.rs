//! The engine returns exactly PostgreSQL's rows.

use crate::*;
use fastrand::Rng;
use lpbound_harness::{compare, nodes, random_tables};
use serde_json::Value;

/// A hub with 3,000 neighbours each way, so that every binary plan for a triangle has nine million rows.
const HUB: &str = "
    CREATE TABLE e AS SELECT src, dst, md5(g::text) AS label FROM generate_series(1, 3000) g, LATERAL (VALUES (0, g), (g, 0), (g, g % 100)) v (src, dst);
    ALTER TABLE e ADD n serial";
const TRIANGLES: &str = "FROM e a JOIN e b ON b.src = a.dst JOIN e c ON c.src = b.dst AND c.dst = a.src";

fn node(plan: &Value) -> Option<&Value> {
    nodes(plan).into_iter().find(|node| node["Join Keys"].is_string())
}

/// Checks a query's rows against a native plan's, and says whether the engine gave them.
#[track_caller]
fn same_rows(db: &mut Session, query: &str) -> bool {
    // The rows are to be listed, and not only summed up.
    let digest = compare::digest(&format!("SELECT * FROM ({query}) listed OFFSET 0"));
    let native = db.text(&format!("SET LOCAL lpbound.mode = off; {digest}"));
    db.run(&format!("BEGIN; {}", check::FORCE_ENGINE));
    assert_eq!(db.text(&digest), native, "{query}");
    let used = node(&db.plan(&digest)).is_some();
    db.run("ROLLBACK");
    used
}

#[test]
fn it_is_chosen_for_a_triangle_only_when_enabled_and_explains_its_work() {
    let (_server, mut db) = start(HUB);
    let query = format!("SELECT count(*) {TRIANGLES}");
    db.run("SET lpbound.enable_join = off");
    assert!(node(&db.plan(&query)).is_none());
    db.run("RESET lpbound.enable_join");
    let explained: Value = db.value(&format!("EXPLAIN (ANALYZE, FORMAT JSON) {query}"));
    let [bound, parts, steps, batches] =
        ["Bound", "Parts", "Steps", "Batches"].map(|key| node(&explained[0]["Plan"]).unwrap()[key].as_f64().unwrap());
    assert!(bound <= 9000f64.powf(1.5) && parts >= 1.0 && steps < 1e6 && batches == 1.0, "{explained}");
    assert!(
        db.text(&format!("SET LOCAL lpbound.trial = off; EXPLAIN (VERBOSE) {query}"))
            .contains("Custom Scan (LpBoundJoin)")
    );
    assert_eq!(
        db.text(&format!("SELECT relations, actual_rows FROM lpbound_compare('{query}', true)")),
        format!("a, b, c|{}", db.text(&query))
    );
    db.set_mode("off");
    assert!(node(&db.plan(&query)).is_none());
}

#[test]
fn random_joins_over_every_type_give_the_native_rows() {
    let (_server, mut db) = start("");
    random_tables::prepare(&mut db);
    let (mut rng, mut used) = (Rng::with_seed(7), 0);
    for round in 0..12 {
        random_tables::create(&mut db, &mut rng, 25);
        db.run(&format!("SET work_mem = {}", [64, 4096][round % 2]));
        let columns = db.rows("SELECT attrelid::regclass, attname, typcategory::text || (CASE WHEN typcategory IN ('N', 'D') THEN 0 ELSE atttypid::int8 + attcollation::int8 END)
             FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attnum > 0 AND attrelid::regclass::text ~ '^t\\d$' ORDER BY attrelid, attnum");
        for _ in 0..30 {
            let tables: Vec<String> = (0..rng.usize(2..5)).map(|_| format!("t{}", rng.usize(..5))).collect();
            let mut condition = |a: usize, b: usize, operator: &str| {
                let of = |at: usize| columns.iter().filter(|column| column[0] == tables[at]).collect::<Vec<_>>();
                let pairs: Vec<_> = of(a)
                    .into_iter()
                    .flat_map(|x| of(b).into_iter().map(move |y| (x, y)))
                    .filter(|(x, y)| x[2] == y[2])
                    .collect();
                let (x, y) = pairs[rng.usize(..pairs.len()).max(rng.usize(..pairs.len()))];
                format!("r{a}.{} {operator} r{b}.{}", x[1], y[1])
            };
            let mut conditions: Vec<String> = (1..tables.len()).map(|at| condition(at - 1, at, "=")).collect();
            conditions.push(condition(0, tables.len() - 1, ["=", "<=", "<>"][round % 3]));
            let from: Vec<String> = tables.iter().enumerate().map(|(at, table)| format!("{table} r{at}")).collect();
            let query = format!("SELECT r0.*, r1 FROM {} WHERE {}", from.join(", "), conditions.join(" AND "));
            used += usize::from(same_rows(&mut db, &query));
        }
    }
    assert!(used > 250, "{used}");
}

#[test]
fn expressions_long_values_rescans_and_limits() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE TABLE docs AS SELECT g % 3 AS k, repeat(md5(g::text), 9000) AS body, ARRAY[g % 2] AS tags, (g % 2)::money AS price FROM generate_series(1, 5) g"
    ));
    let queries = [
        "SELECT b.id + p.id FROM badges b JOIN posts p ON p.id = b.userid + 1 AND p.score < b.id % 7",
        "SELECT x.body, y.k FROM docs x JOIN docs y ON x.tags = y.tags AND x.price = y.price JOIN docs z ON z.body = y.body",
        "SELECT u.id, (SELECT count(*) FROM badges b JOIN posts p ON p.owneruserid = b.userid + u.id WHERE p.score = u.id) FROM users u WHERE u.id < 9",
        "SELECT u.id, s.* FROM users u, LATERAL (SELECT b.id AS b, p.id AS p FROM badges b JOIN posts p ON p.id = b.userid WHERE b.id < u.id OFFSET 0) s WHERE u.id < 9",
        "SELECT u.id FROM users u WHERE u.id < 9 AND EXISTS (SELECT FROM badges b JOIN posts p ON p.id = b.userid WHERE p.score > u.id OFFSET 0)",
        "SELECT count(*) FROM (SELECT 1 FROM badges b JOIN posts p ON p.owneruserid = b.userid LIMIT 7) s",
        "SELECT u.name, p.id FROM users u LEFT JOIN (badges b JOIN posts p ON p.id = b.id) ON b.userid = u.id WHERE u.id < 20",
        "SELECT b.id, p.id AS p FROM badges b JOIN posts p ON p.id = b.userid AND (SELECT rank FROM users WHERE id = b.id + 1) % 2 = 0",
    ];
    for query in queries {
        assert!(same_rows(&mut db, query), "{query}");
    }
    db.run(&format!(
        "{}; BEGIN; DECLARE c SCROLL CURSOR FOR SELECT u.name FROM users u JOIN badges b ON b.id = u.id",
        check::FORCE_ENGINE
    ));
    let forward = db.rows("FETCH 3 FROM c");
    assert_eq!(db.rows("FETCH BACKWARD 1 FROM c"), forward[1..2]);
}

#[test]
fn stale_statistics_lose_no_row_and_large_inputs_spill_within_their_memory() {
    let (server, mut db) = start_with(
        &["log_temp_files = 0"],
        "CREATE TABLE e (src int, dst int, label text); INSERT INTO e VALUES (1, 1, 'x')",
    );
    db.run("INSERT INTO e SELECT g, (g * 7 + 1) % 100000, md5(g::text) FROM generate_series(1, 100000) g UNION ALL SELECT g % 2, g % 3, 'heavy' FROM generate_series(1, 99) g");
    db.run("SET work_mem = '1MB'; SET hash_mem_multiplier = 2");
    let query = format!("SELECT a.label, c.label AS other {TRIANGLES}");
    assert!(same_rows(&mut db, &query));
    for query in [query, format!("SELECT count(*) {TRIANGLES}")] {
        let mut fresh = server.connect_to("test");
        fresh.run(&format!("SET work_mem = '1MB'; {}; SELECT count(*) FROM e; EXPLAIN {query}", check::FORCE_ENGINE));
        let before = fresh.memory("RssAnon");
        let explained: Value = fresh.value(&format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {query}"));
        let peak = fresh.memory("VmHWM") - fresh.memory("RssShmem") - fresh.memory("RssFile");
        assert!(
            explained[0]["Plan"]["Temp Written Blocks"].as_u64() > Some(0) && peak < before + (3 << 20),
            "{before} {peak} {explained}"
        );
        assert_eq!(fresh.count("SELECT pg_ls_tmpdir()"), 0.0);
    }

    // One key that is too heavy for memory by itself.
    db.run("TRUNCATE e; INSERT INTO e SELECT 1, g, repeat('x', 300) || g FROM generate_series(1, 700) g; ANALYZE e; SET work_mem = 64");
    assert!(same_rows(&mut db, "SELECT right(a.label, 4), right(b.label, 4) AS other FROM e a JOIN e b USING (src)"));
}

#[test]
fn it_can_be_cancelled_and_passes_errors_on_whole() {
    let (_server, mut db) = start(HUB);
    db.run(&format!("{}; SET work_mem = 64; SET statement_timeout = 300", check::FORCE_ENGINE));
    let endless = "SELECT count(*) FROM e a JOIN e b USING (src) JOIN e c USING (src) JOIN e d USING (src) WHERE a.n + b.n + c.n + d.n = 0";
    assert_eq!(db.error(endless).code().code(), "57014");
    db.run("RESET statement_timeout; CREATE DOMAIN small AS int CONSTRAINT below CHECK (VALUE < 5000)");
    assert_eq!(db.error(&format!("SELECT 1 {TRIANGLES} WHERE c.n::small > 0")).constraint(), Some("below"));
    assert_eq!((db.count("SELECT pg_ls_tmpdir()"), db.messages()), (0.0, String::new()));
}

#[test]
fn it_is_not_offered_where_it_would_be_wrong() {
    let (_server, mut db) = start(&format!("{FORUM} {}", check::FORCE_ENGINE));
    let statements = [
        "SELECT * FROM badges b JOIN posts p ON p.id = b.id FOR UPDATE",
        "UPDATE posts p SET score = b.userid FROM badges b WHERE p.id = b.id",
        "DELETE FROM posts p USING badges b WHERE p.id = b.id RETURNING b.userid",
        "SELECT * FROM badges b FULL JOIN posts p ON p.id = b.id",
        "SELECT * FROM badges b JOIN posts p ON p.id = b.id AND random() < p.score + b.userid",
        "SELECT * FROM badges b JOIN posts p ON p.id = b.id AND (SELECT random() + p.score) < b.userid",
    ];
    for statement in statements {
        assert!(node(&db.plan(statement)).is_none(), "{statement}");
    }
}

#[test]
fn it_says_why_it_declines() {
    let (_server, mut db) = start(FORUM);
    db.run("SET lpbound.trial = off; SET client_min_messages = debug1");
    db.run("EXPLAIN SELECT count(*) FROM badges b FULL JOIN posts p ON p.id = b.id");
    assert!(db.messages().contains("join engine declines, since there is a full join"));
}

#[test]
fn a_condition_on_no_table_is_tested_once() {
    let (_server, mut db) = start(FORUM);
    for condition in ["now() > '2020-01-01'", "now() < '2020-01-01'", "p.score = 7 AND p.score = (SELECT 7)"] {
        let query = format!("SELECT b.id, p.score FROM badges b JOIN posts p ON p.id = b.userid WHERE {condition}");
        assert!(same_rows(&mut db, &query), "{query}");
    }
}

#[test]
fn row_level_security_and_snapshots_hold_in_its_inputs() {
    let (server, mut db) = start(&format!(
        "{FORUM} CREATE ROLE reader; GRANT SELECT ON posts, badges TO reader;
         ALTER TABLE posts ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON posts USING (id % 2 = 0)"
    ));
    db.run("SET ROLE reader");
    assert!(same_rows(&mut db, "SELECT p.id FROM (TABLE posts OFFSET 0) p JOIN badges b ON b.id = p.id"));
    db.run(&format!("RESET ROLE; {}; BEGIN ISOLATION LEVEL REPEATABLE READ", check::FORCE_ENGINE));
    let before = db.count(BADGES_WITH_POSTS);
    server.connect_to("test").run("DELETE FROM badges");
    assert_eq!(db.count(BADGES_WITH_POSTS), before);
}

#[test]
fn padding_does_not_part_keys_under_a_nondeterministic_collation() {
    let (_server, mut db) = start("");
    random_tables::prepare(&mut db);
    db.run("CREATE TYPE wrapped AS (k bpchar COLLATE caseless)");
    for (table, padding) in [("bare", ""), ("padded", "  ")] {
        db.run(&format!(
            "CREATE TABLE {table} AS SELECT k, ARRAY[k] AS list, ROW(k)::wrapped AS row
             FROM (SELECT (g % 5 || '{padding}')::bpchar COLLATE caseless AS k FROM generate_series(1, 50) g) s;
             ANALYZE {table}"
        ));
    }
    for column in ["k", "list", "row"] {
        let query = format!("SELECT 1 FROM bare a JOIN padded b ON a.{column} = b.{column}");
        assert_eq!(db.count(&query), 500.0);
        assert_valid(&mut db, &query);
        assert_eq!(same_rows(&mut db, &query), column != "row", "{query}");
    }
}

/// The two keys were computed from the hash of `Fingerprints`, under its first seed.
#[test]
fn strings_whose_fingerprints_collide_are_told_apart() {
    let (_server, mut db) = start(
        "CREATE TABLE a AS SELECT g AS id, (ARRAY['collideswiththis', 'a key that is long', 'short'])[1 + g % 3] AS k FROM generate_series(1, 900) g;
         CREATE TABLE b AS SELECT g AS id, (ARRAY['ajbqgrdcFGMAP4x2', 'a key that is long', NULL])[1 + g % 3] AS k FROM generate_series(1, 30) g;
         INSERT INTO b VALUES (0, 'collideswiththis'); CREATE INDEX ON b (id); CREATE TABLE both_keys AS SELECT k, id % 9 AS m, id % 7 AS n FROM (TABLE a UNION ALL TABLE b) s",
    );
    let queries = [
        "SELECT a.id, b.id AS other FROM a JOIN b USING (k)",
        "SELECT a.k, count(*), sum(a.id) FROM a JOIN b USING (k) GROUP BY 1",
        "SELECT a.id, b.id AS other FROM a LEFT JOIN b USING (k)",
        "SELECT id FROM b WHERE EXISTS (SELECT FROM a WHERE a.k = b.k)",
        "SELECT id FROM b WHERE NOT EXISTS (SELECT FROM a WHERE a.k = b.k)",
        "SELECT count(*) FROM both_keys x JOIN both_keys y USING (k)",
        "SELECT count(*) FROM both_keys x JOIN both_keys y USING (k) JOIN both_keys z ON z.m = y.m AND z.n = x.n",
        "SELECT count(*) FROM a JOIN (SELECT * FROM b ORDER BY id OFFSET 0) b USING (k)",
    ];
    for memory in ["'4MB'", "64"] {
        db.run(&format!("SET work_mem = {memory}; SET hash_mem_multiplier = 1"));
        for query in queries {
            assert!(same_rows(&mut db, query), "{query}");
        }
    }
    let rescanned = "SELECT g, (SELECT count(*) FROM a JOIN b USING (k) WHERE b.id < g) FROM generate_series(1, 9) g";
    assert!(same_rows(&mut db, rescanned));
    assert_eq!(db.count("SELECT pg_ls_tmpdir()"), 0.0);
}
