//! An INSERT with volatile values, and a write within a WITH, switch until their first row is written.

use crate::attempts::text;
use crate::*;

const SETTINGS: &[&str] = &["lpbound.debug_switch_after = 20000"];

#[test]
fn volatile_values_are_computed_once_as_each_row_is_written() {
    let (_server, mut db) = start_staged(
        SETTINGS,
        "CREATE SEQUENCE s; CREATE TABLE t (gone int); CREATE FUNCTION so_far() RETURNS bigint LANGUAGE plpgsql AS $$BEGIN
             RETURN (SELECT coalesce(max(n), 0) FROM t); END$$;
         ALTER TABLE t DROP gone, ADD n serial PRIMARY KEY, ADD own int GENERATED ALWAYS AS IDENTITY, ADD id int,
             ADD tag uuid DEFAULT gen_random_uuid(), ADD before bigint DEFAULT so_far()",
    );
    let statements = [
        format!("INSERT INTO t (id) SELECT a.id {STAGED_JOIN}"),
        format!("INSERT INTO t (id) SELECT (SELECT max(id) FROM b c WHERE c.id = a.id) {STAGED_JOIN}"),
        format!("INSERT INTO t (n, id) SELECT nextval('s') + a.id - b.id, a.id {STAGED_JOIN}"),
        format!("WITH added AS (INSERT INTO t (id) SELECT a.id {STAGED_JOIN} RETURNING n) SELECT count(*) FROM added"),
    ];
    let summary = "SELECT count(DISTINCT id), max(n), count(DISTINCT tag), bool_and(own = n AND before = n - 1) FROM t";
    for statement in statements {
        // The first plan goes on after the lost attempts, with the rows that it has held.
        for (losses, switches) in [(0, true), (1000, false)] {
            db.run(&format!(
                "TRUNCATE t RESTART IDENTITY; ALTER SEQUENCE s RESTART; SET lpbound.debug_lost_attempts = {losses}"
            ));
            text(&mut db, &statement, switches);
            assert_eq!(db.text(summary), "1500|1500|1500|t", "{statement}");
        }
    }
    db.run("TRUNCATE t RESTART IDENTITY; SET lpbound.debug_lost_attempts = 0");
    let plan = db.text(&format!("EXPLAIN (ANALYZE, VERBOSE) INSERT INTO t (id) SELECT a.id {STAGED_JOIN}"));
    assert!(
        plan.contains("nextval('t_n_seq'::regclass), nextval('t_own_seq'), a.id") && plan.contains("dropped"),
        "{plan}"
    );
}

#[test]
fn rows_beyond_those_that_are_held_get_their_values_too() {
    let (_server, mut db) = start_staged(&["work_mem = 64"], "CREATE TABLE t (n serial, pad text)");
    db.run("INSERT INTO t (pad) SELECT repeat('x', 200) || a.id FROM a JOIN b USING (id)");
    assert_eq!(db.text("SELECT count(DISTINCT n), max(n), count(DISTINCT pad) FROM t"), "1500|1500|1500");
}

#[test]
fn a_function_that_changes_a_setting_is_called_in_its_turn() {
    let (_server, mut db) = start_staged(SETTINGS, "CREATE TABLE t (old text, new text); SET my.last = '0'");
    let values = "current_setting('my.last'), set_config('my.last', a.id::text, false)";
    text(&mut db, &format!("INSERT INTO t SELECT {values} {STAGED_JOIN}"), false);
    assert_eq!(db.text("SELECT count(DISTINCT old) FROM t"), "1500");
    db.run("TRUNCATE t; CREATE FUNCTION note(id int) RETURNS text LANGUAGE plpgsql AS $$BEGIN RETURN set_config('my.last', id::text, false); END$$");
    text(&mut db, &format!("INSERT INTO t SELECT current_setting('my.last'), note(a.id) {STAGED_JOIN}"), false);
    assert_eq!(db.text("SELECT count(DISTINCT old) FROM t"), "1500");
}

#[test]
fn a_with_writes_all_its_held_rows_though_few_are_read() {
    let (_server, mut db) = start(
        "CREATE TABLE source AS SELECT g AS id, g % 10 AS k FROM generate_series(1, 300) g; CREATE INDEX ON source (id);
         CREATE TABLE ks AS SELECT generate_series(0, 9) AS k; CREATE TABLE t (n serial, id int)",
    );
    let writes = [
        "DELETE FROM source USING ks WHERE source.k = ks.k",
        "UPDATE source SET k = k + 1 WHERE id > 0 AND k >= 0",
        "INSERT INTO t (id) SELECT id FROM source JOIN ks USING (k)",
        "INSERT INTO t SELECT 0, id FROM source WHERE id > 0",
    ];
    let state = "SELECT count(*), sum(k) FROM source; SELECT count(*), sum(id), sum(n) FROM t";
    for write in writes {
        let with = format!("WITH w AS ({write} RETURNING 1 AS one)");
        for statement in [
            format!("{with} SELECT one FROM w LIMIT 5"),
            format!("{with} UPDATE ks SET k = k WHERE EXISTS (TABLE w)"),
            format!("DO $$DECLARE n int; BEGIN {with} SELECT one INTO n FROM w; END$$"),
        ] {
            let mut effect = |settings: &str| {
                db.text(&format!("BEGIN; {settings}; ALTER SEQUENCE t_n_seq RESTART; {statement}; {state}; ROLLBACK"))
            };
            let expected = effect("SET LOCAL lpbound.mode = off");
            assert_eq!(
                [effect(""), effect("SET LOCAL lpbound.debug_switch_after = 9")],
                [&*expected; 2],
                "{statement}"
            );
        }
    }
}

#[test]
fn each_write_of_a_with_happens_once_and_fires_its_triggers_once() {
    let (_server, mut db) = start_staged(
        SETTINGS,
        "CREATE TABLE t (id int); CREATE TABLE archive (id int); CREATE TABLE log (what text);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO log VALUES (TG_TABLE_NAME || TG_LEVEL); RETURN NULL; END$$;
         CREATE TRIGGER t1 AFTER INSERT OR UPDATE OR DELETE ON t EXECUTE FUNCTION note();
         CREATE TRIGGER t2 AFTER INSERT ON archive EXECUTE FUNCTION note()",
    );
    let (ids, count) = (format!("SELECT a.id {STAGED_JOIN}"), "SELECT count(*) FROM w");
    let statements = [
        (format!("WITH w AS (INSERT INTO t {ids} RETURNING id) {count}"), true),
        (
            format!(
                "WITH w AS (INSERT INTO t {ids} RETURNING id), v AS (INSERT INTO archive TABLE w) SELECT 1 FROM w LIMIT 1"
            ),
            true,
        ),
        (
            format!("WITH w AS (UPDATE t SET id = -t.id {STAGED_JOIN} AND t.id = a.id + 0 * b.id RETURNING 1) {count}"),
            true,
        ),
        (format!("WITH w AS (DELETE FROM t WHERE -id IN ({ids}) RETURNING id) INSERT INTO archive TABLE w"), true),
        // These have given a row, have done other work, or have ended, before the WITH begins.
        (format!("WITH w AS (INSERT INTO t {ids} RETURNING id) SELECT 0 UNION ALL {count}"), false),
        (
            format!("WITH w AS (INSERT INTO t {ids} RETURNING id) SELECT (SELECT count(*) {STAGED_JOIN}), ({count})"),
            false,
        ),
        (format!("WITH w AS (INSERT INTO t {ids}) SELECT 1"), false),
        (
            format!(
                "WITH v AS (INSERT INTO archive VALUES (1) RETURNING 1), w AS (INSERT INTO t {ids} RETURNING id) {count}"
            ),
            false,
        ),
    ];
    let state = "SELECT count(*), sum(id) FROM t; SELECT count(*), sum(id) FROM archive; SELECT what, count(*) FROM log GROUP BY 1 ORDER BY 1";
    for (statement, switches) in statements {
        let expected = db.text(&format!("BEGIN; SET LOCAL lpbound.mode = off; {statement}; {state}; ROLLBACK"));
        assert_eq!(text(&mut db, &format!("{statement}; {state}"), switches), expected);
    }
}
