//! A cursor whose first rows came from the first plan gets just the others from the second.

use crate::attempts::text;
use crate::*;

/// Each pair of rows of `a` and `b` is a step, so this is after a few rows.
const LATER: &str = "lpbound.debug_switch_after = 40000";

fn fetched(db: &mut Session, query: &str, switches: bool) -> Vec<String> {
    db.run(&format!("BEGIN; DECLARE c NO SCROLL CURSOR FOR {query}"));
    let first = text(db, "FETCH 1 c; FETCH 9 c", false);
    let rest = text(db, "SAVEPOINT s; FETCH 90 c; ROLLBACK TO s; FETCH 1 c; FETCH ALL c", switches);
    db.run("COMMIT");
    first.lines().chain(rest.lines()).map(String::from).collect()
}

#[test]
fn no_row_is_given_twice_or_left_out() {
    let (_server, mut db) = start_staged(&[LATER], "CREATE TABLE texts (id int, body text)");
    db.run("INSERT INTO texts SELECT 1, string_agg(md5(g::text), '') FROM generate_series(1, 300) g");
    db.run("INSERT INTO texts VALUES (2, repeat('compressed', 900))");
    let lists = [
        "a.id",
        "a.id % 3, NULL",
        "",
        "a.id / 7.0, ARRAY[a.id] || b.id, a, 'x'::name, a.id::int2 - 900::int2",
        "(SELECT body FROM texts WHERE id = a.id % 400)",
    ];
    for list in lists {
        let query = format!("SELECT {list} {STAGED_JOIN}");
        db.set_mode("off");
        let mut expected = fetched(&mut db, &query, false);
        db.set_mode("bound");
        let mut rows = fetched(&mut db, &query, true);
        [&mut rows, &mut expected].into_iter().for_each(|rows| rows.sort());
        assert!(rows == expected, "{query}");
    }
}

#[test]
fn the_order_that_is_asked_for_holds_across_the_switch() {
    let (_server, mut db) = start_staged(&[LATER], "");
    db.run("CREATE INDEX ON a (id); SET enable_sort = off; SET enable_hashjoin = off; SET enable_mergejoin = off");
    let rows = fetched(&mut db, &format!("SELECT a.id {STAGED_JOIN} ORDER BY a.id DESC"), true);
    assert!(rows.into_iter().eq((1..=1500).rev().map(|id| id.to_string())));
}

#[test]
fn a_second_plan_that_lacks_a_given_row_does_not_take_over() {
    let (_server, mut db) = start_staged(&[LATER], "");
    // Each plan takes a sample of its own.
    let query = format!("SELECT a.id {}", STAGED_JOIN.replace("FROM a", "FROM a TABLESAMPLE BERNOULLI (30)"));
    db.run(&format!("BEGIN; DECLARE c NO SCROLL CURSOR FOR {query}; FETCH 6 c"));
    assert!(text(&mut db, "FETCH ALL c", false).lines().count() > 300);
    assert_eq!(db.text("SELECT sum(lost_attempts) FROM lpbound_switches"), "1");
}

#[test]
fn what_the_first_plan_has_computed_once_is_not_computed_again_under_other_settings() {
    let (_server, mut db) =
        start_staged(&[LATER], "CREATE FUNCTION most() RETURNS int STABLE RETURN current_setting('my.most')::int");
    let by_zone = "(2000 + 100 * extract(timezone_hour FROM now()))::int";
    for (value, change) in
        [("current_setting('my.most')::int", "my.most = 500"), ("most()", "my.most = 500"), (by_zone, "timezone = -10")]
    {
        let query = format!("SELECT a.id {STAGED_JOIN} AND a.id + b.id < 2 * (SELECT {value})");
        db.run(&format!(
            "BEGIN; SET LOCAL my.most = 2000; DECLARE c NO SCROLL CURSOR FOR {query}; MOVE 3 c; SET LOCAL {change}"
        ));
        assert_eq!(text(&mut db, "FETCH ALL c; COMMIT", false).lines().count(), 1497, "{value}");
    }
}

#[test]
fn a_loop_that_writes_or_commits_sees_the_rows_of_its_start() {
    let (_server, mut db) = start_staged(&[LATER], "CREATE TABLE seen (id int)");
    for end in ["", "COMMIT;"] {
        let body =
            format!("INSERT INTO seen VALUES (n); DELETE FROM b WHERE id = 1501 - n; IF n = 12 THEN {end} END IF;");
        text(
            &mut db,
            &format!("DO $$DECLARE n int; BEGIN FOR n IN SELECT a.id {STAGED_JOIN} LOOP {body} END LOOP; END$$"),
            true,
        );
        assert_eq!(db.text("SELECT count(*), count(DISTINCT id) FROM seen"), "1500|1500");
        db.run("TRUNCATE seen, b; INSERT INTO b TABLE a");
    }
}

#[test]
fn a_client_that_wants_a_few_rows_has_no_more_read() {
    let (_server, mut db) = start_staged(&[], "");
    let query = format!("SELECT 1 / (a.id - 5) {STAGED_JOIN}");
    assert_eq!(
        text(&mut db, &format!("BEGIN; DECLARE c NO SCROLL CURSOR FOR {query}; FETCH 2 c; FETCH 2 c"), false),
        "0\n0\n0\n-1"
    );
    assert_eq!(db.error("FETCH c").code().code(), "22012");
}

#[test]
fn a_cursor_that_may_be_updated_through_or_calls_a_volatile_function_keeps_its_plan() {
    let (_server, mut db) = start_staged(&[LATER], "CREATE SEQUENCE s");
    assert_eq!(fetched(&mut db, &format!("SELECT nextval('s') {STAGED_JOIN}"), false).last().unwrap(), "1500");
    db.run("CREATE INDEX ON a (id); SET lpbound.debug_switch_after = 0");
    db.run("BEGIN; DECLARE c CURSOR FOR SELECT id FROM a WHERE id > 1490 AND id % 2 = 0");
    let update = "MOVE ALL c; MOVE BACKWARD 2 c; UPDATE a SET batch = 2 WHERE CURRENT OF c RETURNING id";
    assert_eq!(text(&mut db, update, false), "1498");
}
