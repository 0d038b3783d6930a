//! Bounds and plans after a table has changed without ANALYZE.

use crate::*;
use serde_json::Value;
use std::io::Write;

const SELF_JOIN: &str = "SELECT * FROM t x JOIN t y USING (a)";
const TABLE: &str = "CREATE TABLE t AS SELECT g AS a, g AS b FROM generate_series(1, 100) g;";

fn status(db: &mut Session, table: &str) -> String {
    db.text(&format!(
        "SELECT n_rows, writes_since, deletes_since, fresh, reason FROM lpbound_status WHERE tablename = '{table}'"
    ))
}

#[test]
fn bounds_widen_by_own_and_other_sessions_writes() {
    let (server, mut db) = start(TABLE);
    assert_eq!(db.explain(SELF_JOIN)["fresh"], true);
    // The transaction's snapshot of the counts must not hide later writes.
    db.run("BEGIN; SELECT pg_stat_get_tuples_inserted('t'::regclass); INSERT INTO t SELECT 1 FROM generate_series(1, 50); SAVEPOINT s; UPDATE t SET a = 1 WHERE b < 21");
    assert_bound(&mut db, SELF_JOIN, 1.3);

    let mut other = server.connect_to("test");
    let mut copy = other.client.copy_in("COPY t (a) FROM STDIN").unwrap();
    copy.write_all("1\n".repeat(30).as_bytes()).unwrap();
    copy.finish().unwrap();
    other.run("SELECT pg_stat_force_next_flush()");
    other.run("SELECT 1");
    assert_bound(&mut db, SELF_JOIN, 1.3);
    assert_valid(&mut db, "SELECT * FROM t WHERE b IS NULL");
    db.run("DELETE FROM t WHERE b = 100; COMMIT");
    let explained = db.explain(SELF_JOIN);
    assert_eq!((&explained["fresh"], &explained["bound_as_collected"]), (&false.into(), &100.into()));
    assert_eq!(status(&mut db, "t"), "100|100|1|f|");

    db.run("ANALYZE t");
    assert_exact(&mut db, SELF_JOIN);
    assert_eq!(status(&mut db, "t"), "179|0|0|t|");
}

#[test]
fn one_update_can_let_a_heavy_key_through() {
    let (_server, mut db) = start(FORUM);
    db.run("UPDATE users SET rank = 999 WHERE id = 1");
    assert_valid(&mut db, &format!("{BADGES_WITH_POSTS} JOIN users u ON u.id = b.userid WHERE u.rank > 500"));
    assert_exact(&mut db, "SELECT * FROM posts JOIN users u ON u.id = owneruserid");
}

#[test]
fn a_repeatable_read_transaction_collects_what_has_committed_since_it_began() {
    let (server, mut db) = start(TABLE);
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t");
    let mut other = server.connect_to("test");
    other.run("INSERT INTO t SELECT 1 FROM generate_series(1, 50); SELECT pg_stat_force_next_flush()");
    other.run("SELECT 1");
    db.run("ANALYZE t; COMMIT");
    assert_exact(&mut db, SELF_JOIN);
}

#[test]
fn lost_counts_make_freshness_unknown() {
    let (mut server, db) = start(TABLE);
    let assert_unknown = |db: &mut Session| {
        assert_eq!(db.explain(SELF_JOIN)["fresh"], Value::Null);
        assert_exact(db, SELF_JOIN);
        db.run("ANALYZE t");
        assert_eq!((db.explain(SELF_JOIN)["fresh"].as_bool(), db.messages()), (Some(true), String::new()));
    };
    drop(db);

    server.stop("fast");
    server.launch();
    assert_eq!(server.connect_to("test").explain(SELF_JOIN)["fresh"], true);
    server.stop("immediate");
    server.launch();
    assert_unknown(&mut server.connect_to("test"));
}

#[test]
fn statistics_never_outlive_the_rows_they_describe() {
    // Without our hooks too, since DDL may come from a session that has not loaded the library.
    for preload in ["shared_preload_libraries = 'lpbound'", "shared_preload_libraries = ''"] {
        let (server, mut db) = start_with(&[preload], "");
        let changes = [
            ("t", "TRUNCATE t; INSERT INTO t SELECT 1 FROM generate_series(1, 50)"),
            ("t", "ALTER TABLE t ALTER a TYPE bigint USING 1"),
            ("t", "VACUUM FULL t"),
            ("t", "DROP TABLE t CASCADE; CREATE TABLE t AS SELECT 1 AS a"),
            ("m", "UPDATE t SET a = 1; REFRESH MATERIALIZED VIEW m"),
        ];
        for (table, change) in changes {
            db.run(&format!(
                "DROP TABLE IF EXISTS t CASCADE; {TABLE} CREATE MATERIALIZED VIEW m AS SELECT b FROM t; ANALYZE"
            ));
            db.estimate(&format!("TABLE {table}"));
            server.connect_to("test").run(change);
            assert_by_size(&mut db, &format!("TABLE {table}"), table);
            assert!(status(&mut db, table).starts_with("||||"));
        }
        db.run("DROP TABLE t CASCADE; CREATE TABLE last (); ANALYZE");
        assert_eq!(db.text("SELECT relid::regclass FROM lpbound_statistic"), "last");
    }
}

#[test]
fn a_rollback_restores_statistics_and_a_truncation_in_place_drops_them() {
    let (_server, mut db) = start(TABLE);
    db.run("BEGIN; TRUNCATE t; ANALYZE t; SELECT lpbound_estimate('TABLE t'); ROLLBACK");
    assert_valid(&mut db, SELF_JOIN);
    db.run("BEGIN; SAVEPOINT s; DELETE FROM t; ANALYZE t; SELECT lpbound_estimate('TABLE t'); ROLLBACK TO s");
    assert_exact(&mut db, SELF_JOIN);
    db.run("CREATE TABLE u AS TABLE t; ANALYZE u; TRUNCATE u; INSERT INTO u SELECT 1 FROM t");
    assert_by_size(&mut db, "TABLE u", "u");
}

#[test]
fn a_column_whose_equality_changes_loses_its_norms_alone() {
    let (_server, mut db) = start(
        "CREATE EXTENSION citext; CREATE TABLE t (a text, b int, c int); INSERT INTO t VALUES ('x', 1, 1), ('X', 2, 2)",
    );
    db.run("ALTER TABLE t ALTER a TYPE citext, DROP c; ALTER TABLE t ADD c int DEFAULT 1");
    assert_eq!(db.text("SELECT attname FROM lpbound_stats"), "b");
    for column in ["a", "b", "c"] {
        assert_exact(&mut db, &format!("SELECT * FROM t x JOIN t y USING ({column})"));
    }
    assert_eq!(db.planned_rows(SELF_JOIN), native_rows(&mut db, SELF_JOIN));
}

#[test]
fn the_planner_follows_growth_but_not_updates() {
    let (_server, mut db) = start(&FORUM.replace("score int)", "score int) WITH (fillfactor = 50)"));
    let before = db.planned_rows(BADGES_WITH_POSTS);
    db.run("UPDATE posts SET score = 1 WHERE id % 4 = 0");
    assert_eq!(db.planned_rows(BADGES_WITH_POSTS), before);
    db.run("INSERT INTO badges SELECT -id, userid FROM badges");
    assert!((1.8..2.2).contains(&(db.planned_rows(BADGES_WITH_POSTS) / before)));
}

#[test]
fn a_small_table_that_grows_gains_keys() {
    let (_server, mut db) = start(TABLE);
    db.run("INSERT INTO t SELECT g, g FROM generate_series(101, 20000) g");
    assert!(db.planned_rows(SELF_JOIN) >= 0.9 * db.planned_rows("TABLE t"));
}

#[test]
fn rows_of_a_new_tenant_or_day_are_not_planned_as_an_empty_join() {
    let (_server, mut db) = start(
        "CREATE TABLE orders AS SELECT g % 5 AS tenant, g AS id, date '2020-01-01' + g % 50 AS day FROM generate_series(1, 5000) g;
         CREATE TABLE items AS TABLE orders; CREATE TABLE empty (id int)",
    );
    let join = "SELECT * FROM orders o JOIN items i USING (tenant, id)";
    assert_eq!(db.planned_rows(&format!("{join} WHERE tenant = 9")), 1.0);
    db.run(
        "INSERT INTO orders SELECT 9, g, current_date FROM generate_series(5001, 5500) g;
         INSERT INTO items SELECT * FROM orders WHERE tenant = 9; INSERT INTO empty SELECT id FROM orders",
    );
    for mode in ["bound", "scaled"] {
        db.set_mode(mode);
        for rest in ["WHERE tenant = 9", "WHERE o.day >= current_date", "JOIN empty USING (id)"] {
            assert!(db.planned_rows(&format!("{join} {rest}")) >= 400.0, "{mode}: {rest}");
        }
    }
}

#[test]
fn a_truncation_in_a_savepoint_hides_no_later_write() {
    let (_server, mut db) = start(TABLE);
    let insert = "INSERT INTO t SELECT generate_series(1, 100)";
    db.run(&format!("BEGIN; {insert}; SAVEPOINT s; TRUNCATE t; ANALYZE t; RELEASE s; {insert}"));
    assert_exact(&mut db, "TABLE t");
    db.run("COMMIT");
    assert_exact(&mut db, "TABLE t");
}

#[test]
fn another_session_finds_a_table_fresh_right_after_its_load_and_analyze() {
    let (server, mut db) = start("");
    let mut other = server.connect_to("test");
    db.run("CREATE TABLE t AS SELECT g AS a FROM generate_series(1, 100) g; ANALYZE t");
    assert_eq!(other.text("SELECT fresh FROM lpbound_status"), "t");
    assert_eq!(other.estimate("SELECT 1 FROM t x JOIN t y USING (a)"), 100.0);
    assert_eq!(other.messages(), "");
}

#[test]
fn bounds_and_trials_leave_the_transactions_snapshot_of_the_counters_alone() {
    let (server, mut db) = start("CREATE TABLE t AS SELECT 1 AS k");
    let seen = "SELECT pg_stat_get_tuples_inserted('t'::regclass), pg_stat_get_snapshot_timestamp()";
    db.run("BEGIN; SET stats_fetch_consistency = snapshot");
    let before = db.rows(seen);
    let mut writer = server.connect_to("test");
    writer.run("INSERT INTO t VALUES (1), (1); SELECT pg_stat_force_next_flush()");
    writer.run("SELECT");
    assert!(db.estimate("SELECT * FROM t a JOIN t b USING (k)") >= 9.0);
    assert_eq!(db.text("SET lpbound.debug_switch_after = 0; SELECT count(*) FROM t a JOIN t b USING (k)"), "9");
    assert_eq!(db.rows(seen), before);
}
