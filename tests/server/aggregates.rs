//! The aggregates that the engine computes are still the ones that the user wrote, with the rights to those and to nothing else.

use crate::*;
use lpbound_harness::eventually;

const TABLES: &str = "
    CREATE TABLE a AS SELECT g % 10 AS k, (g % 7)::int2 AS small, g::int8 AS big, g / 4.0 AS amount FROM generate_series(1, 300) g;
    CREATE TABLE b AS TABLE a;
    CREATE ROLE reader; GRANT SELECT ON a, b TO reader";
const JOIN: &str = "FROM a JOIN b USING (k)";

/// Each with its signature.
const AGGREGATES: [(&str, &str); 11] = [
    ("count(*)", "count()"),
    ("count(a.big)", "count(\"any\")"),
    ("sum(a.small)", "sum(int2)"),
    ("sum(a.k)", "sum(int4)"),
    ("sum(a.big)", "sum(int8)"),
    ("sum(a.amount)", "sum(numeric)"),
    ("avg(a.small)", "avg(int2)"),
    ("avg(a.k)", "avg(int4)"),
    ("avg(a.big)", "avg(int8)"),
    ("avg(a.amount)", "avg(numeric)"),
    ("max(a.big)", "max(int8)"),
];

/// Settings under which the engine is the first plan, the second, one with workers, and one within a worker.
fn plans(db: &mut Session) -> [String; 4] {
    let in_worker = if db.major_version() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
    [
        "SET lpbound.trial = off".into(),
        "SET lpbound.debug_switch_after = 0".into(),
        format!("SET lpbound.trial = off; {}; SET parallel_leader_participation = off", check::FORCE_PARALLEL),
        format!("SET lpbound.trial = off; SET {in_worker} = on"),
    ]
    .map(|settings| format!("{}; {settings}", check::FORCE_ENGINE))
}

#[track_caller]
fn assert_has_engine(db: &mut Session, query: &str) {
    let plan = db.text(&format!("EXPLAIN {query}"));
    assert!(plan.contains("Custom Scan (LpBound"), "{plan}");
}

#[test]
fn each_needs_no_right_but_to_itself() {
    let (_server, mut db) = start(TABLES);
    let plans = plans(&mut db);
    db.run("REVOKE EXECUTE ON ALL ROUTINES IN SCHEMA pg_catalog FROM PUBLIC; GRANT EXECUTE ON FUNCTION int4eq, hashint4 TO reader");
    for (aggregate, signature) in &AGGREGATES[..10] {
        let query = format!("SELECT {aggregate} {JOIN}");
        db.run(&format!("GRANT EXECUTE ON FUNCTION {signature} TO reader; SET ROLE reader"));
        let expected = db.text(&format!("SET LOCAL lpbound.mode = off; {query}"));
        for settings in &plans {
            db.run(&format!("BEGIN; {settings}"));
            assert_has_engine(&mut db, &query);
            assert_eq!(db.text(&query), expected, "{settings}; {query}");
            db.run("ROLLBACK");
        }
        db.run(&format!("RESET ROLE; REVOKE EXECUTE ON FUNCTION {signature} FROM reader"));
    }
}

#[test]
fn a_revoked_one_is_refused_as_postgresql_refuses_it() {
    let (_server, mut db) = start(TABLES);
    let plans = plans(&mut db);
    for (aggregate, signature) in AGGREGATES {
        let query = format!("SELECT {aggregate}, sum(b.big) {JOIN} HAVING count(b.big) > 0");
        db.run(&format!("REVOKE EXECUTE ON FUNCTION {signature} FROM PUBLIC; SET ROLE reader"));
        let expected = db.error(&format!("SET LOCAL lpbound.mode = off; {query}"));
        assert!(expected.message().starts_with("permission denied for aggregate"), "{expected}");
        for settings in &plans {
            for command in ["", "EXPLAIN", "EXPLAIN ANALYZE"] {
                assert_eq!(db.error(&format!("{settings}; {command} {query}")), expected, "{settings}");
            }
        }
        db.run(&format!("RESET ROLE; GRANT EXECUTE ON FUNCTION {signature} TO PUBLIC"));
    }
}

#[test]
fn a_cached_plan_is_checked_for_whoever_runs_it() {
    let (_server, mut db) = start(&format!("{TABLES}; REVOKE EXECUTE ON FUNCTION sum(int8), sum(numeric) FROM PUBLIC"));
    db.run(&format!("{}; SET lpbound.trial = off; PREPARE counted AS SELECT count(*) {JOIN}", check::FORCE_ENGINE));
    assert_has_engine(&mut db, "EXECUTE counted");
    assert_eq!(db.text("SET ROLE reader; EXECUTE counted"), "9000");
    db.run("RESET ROLE; REVOKE EXECUTE ON FUNCTION count() FROM PUBLIC");
    assert_eq!(db.text("EXECUTE counted"), "9000");
    assert_eq!(db.error("SET ROLE reader; EXECUTE counted").message(), "permission denied for aggregate count");
}

#[test]
fn they_are_right_with_the_compiler_on_and_where_groups_spill() {
    let (_server, mut db) = start(
        "CREATE TABLE a AS SELECT g AS id, g % 2000 AS k, nullif(g % 7, 3)::int2 AS small, g::int8 AS big, g / 4.0 AS amount
         FROM generate_series(1, 6000) g; CREATE TABLE b AS TABLE a",
    );
    let query = format!("SELECT a.id, {} {JOIN} GROUP BY a.id", AGGREGATES.map(|aggregate| aggregate.0).join(", "));
    let expected = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}"));
    db.run(check::FORCE_ENGINE);
    db.run("SET lpbound.trial = off; SET jit = on; SET jit_above_cost = 0; SET work_mem = 64; SET enable_sort = off");
    assert_has_engine(&mut db, &query);
    let explained: serde_json::Value = db.value(&format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {query}"));
    assert!(explained[0]["Plan"]["Temp Written Blocks"].as_u64() > Some(0), "{explained}");
    assert!(db.sorted_rows(&query) == expected);
}

/// PostgreSQL starts the plan for such a recheck without calling any hook.
#[test]
fn they_are_right_when_an_updated_row_is_rechecked() {
    let (server, mut db) = start(&format!("{TABLES}; CREATE TABLE totals AS SELECT 1 AS least, '' AS total"));
    let total = format!("(SELECT concat_ws(' ', count(*), sum(a.k), avg(b.big)) {JOIN} WHERE a.big > totals.least)");
    let update = format!("UPDATE totals SET total = {total} RETURNING total");
    db.run(&format!("{}; SET lpbound.trial = off", check::FORCE_ENGINE));
    assert_has_engine(&mut db, &update);
    let mut other = server.connect_to("test");
    other.run("SET lpbound.mode = off; BEGIN; UPDATE totals SET least = 100");
    let expected = other.text(&format!("SELECT {total} FROM totals"));
    let updater = std::thread::spawn(move || db.text(&update));
    eventually("the update waits", || other.count("SELECT FROM pg_locks WHERE NOT granted") > 0.0);
    other.run("COMMIT");
    assert_eq!(updater.join().unwrap(), expected);
}
