//! The engine groups early, and gives PostgreSQL's results without forming a join's rows.

use crate::*;
use lpbound_harness::{eventually, nodes};

const CHILDREN: &str = "FROM users u LEFT JOIN posts p ON p.owneruserid = u.id LEFT JOIN badges b ON b.userid = u.id";

/// Each join by `k` multiplies the rows by a thousand.
const FAN: &str =
    "CREATE TABLE t AS SELECT g AS id, g % 2 AS k, (g % 7)::numeric(4, 2) AS price FROM generate_series(1, 2000) g";

fn is_grouped(db: &mut Session, statement: &str) -> bool {
    db.text(&format!("EXPLAIN {statement}")).contains("LpBoundAggregate")
}

/// Compares a query's rows with those of mode `off`, in memory and spilled.
#[track_caller]
fn assert_same(db: &mut Session, query: &str) {
    let native = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}"));
    for memory in [64, 4096] {
        db.run(&format!("BEGIN; {}; SET lpbound.trial = off; SET work_mem = {memory}", check::FORCE_GROUPING));
        assert!(is_grouped(db, query), "{query}");
        assert!(db.sorted_rows(query) == native, "{memory} kB: {query}");
        assert_eq!(db.count("SELECT pg_ls_tmpdir()"), 0.0);
        db.run("ROLLBACK");
    }
}

#[test]
fn aggregates_keep_their_types_scales_and_nulls() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE TABLE v AS SELECT id, id % 40 AS k, (id * 4e15)::int8 AS big, round(id / 7.0, id % 4) AS n, id * interval '1 hour' AS span,
             (ARRAY['NaN', 'Infinity', '-Infinity', '1.50', NULL])[1 + id % 40 / 9]::numeric AS odd, repeat(md5(id::text), id % 200) AS long,
             ARRAY[id % 3] AS list, jsonb_build_array(id % 4) AS document, (id % 5)::float8 AS float
         FROM generate_series(1, 400) id"
    ));
    let join = "FROM users u LEFT JOIN v ON v.k = u.id LEFT JOIN badges b ON b.userid = u.id WHERE u.id < 60";
    for aggregates in [
        "sum(big), avg(big), sum(n), avg(n), sum(odd), avg(odd), sum(k), avg(k), avg(k::int2), pg_typeof(sum(k))",
        "min(long), max(long), max(span), min(list), min(float), bool_and(k > 3), every(n > 1), bit_and(v.id)",
        "count(DISTINCT long), count(DISTINCT document), count(DISTINCT b.id) FILTER (WHERE b.id % 3 = 0), count(v.*)",
        "string_agg(DISTINCT left(long, 2), ', ' ORDER BY left(long, 2) DESC), array_agg(DISTINCT nullif(v.id % 4, 2))",
        "array_agg(DISTINCT list) FILTER (WHERE v.id > 200), jsonb_agg(DISTINCT document), sum(DISTINCT float), avg(DISTINCT n)",
        "sum(k * b.id), count(*) FILTER (WHERE k > b.id), sum(CASE WHEN k = 0 THEN 0 ELSE 100 / k END), (SELECT max(u.rank))",
    ] {
        assert_same(&mut db, &format!("SELECT {aggregates} {join}"));
        assert_same(&mut db, &format!("SELECT {aggregates} {join} AND coalesce(k, b.id) < -1"));
        assert_same(
            &mut db,
            &format!("SELECT u.id, u.name, {aggregates} {join} GROUP BY u.id HAVING count(*) > u.rank"),
        );
    }
    assert_same(&mut db, &format!("SELECT long, document, trunc(n), count(b.id) {join} GROUP BY 1, 2, 3"));
    assert_same(
        &mut db,
        &format!(
            "SELECT g, (SELECT count(DISTINCT k + b.id * g) {join} AND u.id > g * 9) FROM generate_series(1, 3) g"
        ),
    );
}

#[test]
fn sums_of_floats_keep_their_special_values_and_their_overflow() {
    let (_server, mut db) = start(&format!(
        "{FAN}; CREATE TABLE v AS SELECT g % 2 AS k, g AS id, x::float8, x::float4 AS y
         FROM unnest('{{0.25, -0, NaN, Infinity, -Infinity, NULL, 1024}}'::text[]) WITH ORDINALITY AS own (x, g)"
    ));
    let sums = "sum(x), avg(x), sum(y), avg(y), pg_typeof(sum(y)) FROM v JOIN t USING (k)";
    assert_same(&mut db, &format!("SELECT v.id, {sums} GROUP BY 1"));
    assert_same(&mut db, &format!("SELECT v.id / 2, {sums} GROUP BY 1"));
    db.run(&format!("UPDATE v SET x = 1e308; {}; SET lpbound.trial = off", check::FORCE_GROUPING));
    assert!(is_grouped(&mut db, &format!("SELECT {sums}")));
    assert_eq!(db.error(&format!("SELECT {sums}")).message(), "value out of range: overflow");
}

#[test]
fn a_lost_attempt_leaves_its_tables_to_the_next() {
    let (_server, mut db) = start(FAN);
    let query = "SELECT a.id, count(DISTINCT b.price) FROM t a JOIN t b USING (k) WHERE a.id < 300 GROUP BY 1";
    let native = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}"));
    db.run("SET lpbound.debug_switch_after = 200000; SET lpbound.debug_lost_attempts = 1");
    assert!(db.sorted_rows(query) == native);
    let explained = db.analyzed(query);
    let scans = nodes(&explained["Plan"]).into_iter().filter(|node| node["Node Type"] == "Seq Scan");
    assert!(
        explained["Trial"] == "dropped"
            && scans.map(|scan| &scan["Actual Rows"]).all(|rows| rows.as_f64() == Some(0.0)),
        "{explained}"
    );
}

#[test]
fn finished_groups_may_be_sorted_by_a_volatile_key() {
    let (_server, mut db) = start(FAN);
    let query =
        "SELECT a.id, count(*) FROM t a JOIN t b USING (k) JOIN t c USING (k) GROUP BY 1 ORDER BY random() LIMIT 20";
    let (first, second) = (db.rows(query), db.rows(query));
    assert!(first != second && first.len() == 20 && first.iter().all(|row| row[1] == "1000000"));
}

#[test]
fn by_default_it_takes_the_time_of_its_inputs() {
    let (_server, mut db) = start(FAN);
    let chain = (1..5)
        .fold(String::from("FROM t t0"), |from, at| format!("{from} LEFT JOIN t t{at} ON t{at}.k = t{}.k", at - 1));
    let query = format!(
        "SELECT count(*), sum(t1.price), avg(t2.id), count(DISTINCT t4.id) {chain} GROUP BY t0.k ORDER BY t0.k LIMIT 1"
    );
    assert_eq!(db.text(&query), "1000000000000000|3003000000000000.00|1001.0000000000000000|1000");
    let error = db.error(&format!("SELECT count(*) {chain} LEFT JOIN t a ON a.k = t4.k LEFT JOIN t b ON b.k = a.k"));
    assert_eq!(error.message(), "bigint out of range");
    // Each of these has some billions of rows.
    let later =
        "FROM t a JOIN t b ON b.k = a.k AND b.id > a.id JOIN t c ON c.k = b.k AND c.id > b.id JOIN t d ON d.k = c.k";
    assert_eq!(db.text(&format!("SELECT count(*) {later} AND d.id > c.id")), "82834249500");
    assert_eq!(db.text(&format!("SELECT count(DISTINCT a.id) {later} AND d.id <> c.id")), "1996");
    assert_eq!(db.text(&format!("SELECT count(*) {later} AND d.id BETWEEN c.id - 2 AND c.id")), "664668000");
    db.run("SET lpbound.enable_join = off");
    assert!(!is_grouped(&mut db, &query));
}

#[test]
fn it_forms_no_pairs_for_a_join_whose_other_side_is_empty() {
    let (_server, mut db) = start(FAN);
    db.run(
        "CREATE UNLOGGED SEQUENCE pairs; SELECT nextval('pairs'); SET lpbound.trial = off;
         CREATE FUNCTION paired(int, int) RETURNS bool STABLE LANGUAGE plpgsql AS $$BEGIN RETURN nextval('pairs') > 0; END$$",
    );
    db.run(check::FORCE_GROUPING);
    let query =
        "SELECT count(*), count(c.id) FROM t a LEFT JOIN (t b JOIN t c ON c.k = b.k AND paired(b.id % 5, c.id % 5))
                 ON b.k = a.k WHERE a.id + 0 < 0";
    assert!(is_grouped(&mut db, query));
    assert_eq!((db.text(query), db.text("SELECT last_value FROM pairs")), ("0|0".into(), "1".into()));
}

#[test]
fn the_children_of_a_few_parents_are_fetched_by_index() {
    let (_server, mut db) = start_with(
        &["lpbound.trial = off"],
        &format!(
            "{FORUM} INSERT INTO posts SELECT 1e5 + g, 10 + g % 5000, 0 FROM generate_series(1, 99999) g;
             INSERT INTO badges SELECT 1e5 + g, 10 + g % 5000 FROM generate_series(1, 99999) g"
        ),
    );
    let query = format!(
        "SELECT u.name, count(DISTINCT p.id), sum(b.id), count(p.score) {CHILDREN} WHERE u.id IN (1, 2, 5999) GROUP BY u.id"
    );
    let explained = db.analyzed(&query);
    assert_eq!(explained["Plan"]["Custom Plan Provider"], "LpBoundAggregate", "{explained}");
    assert!(nodes(&explained["Plan"]).iter().all(|node| node["Node Type"] != "Seq Scan"), "{explained}");
    assert_eq!(db.sorted_rows(&query), db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}")));

    // The index is searched for the first of the equal expressions, which is not the key.
    let equal = "SELECT count(DISTINCT p.id), count(DISTINCT b.id) FROM users u
                 JOIN posts p ON coalesce(u.id, u.rank) = p.owneruserid AND u.id = p.owneruserid
                 JOIN badges b ON b.userid = u.id WHERE u.id IN (1, 2, 5999)";
    assert_same(&mut db, equal);
}

#[test]
fn a_row_that_does_not_join_raises_no_error_and_one_that_does_raises_its_own() {
    let (_server, mut db) = start(&format!("{FORUM} UPDATE posts SET score = 1; INSERT INTO posts VALUES (-1, -1, 0)"));
    let query = format!("SELECT u.id, sum(10 / p.score), count(b.id) {CHILDREN} GROUP BY 1");
    assert_same(&mut db, &query);
    let native = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}"));
    db.run("SET lpbound.debug_switch_after = 9");
    assert!(db.sorted_rows(&query) == native);
    db.run("UPDATE posts SET owneruserid = 2999 WHERE id = -1");
    for trial in ["on", "off"] {
        db.run(&format!("SET lpbound.trial = {trial}"));
        assert_eq!(db.error(&query).message(), "division by zero");
    }
}

#[test]
fn it_tests_no_pairs_in_the_place_of_a_key_that_it_may_not_compute() {
    let (_server, mut db) = start(&format!("{FORUM} {}; SET lpbound.trial = off", check::FORCE_GROUPING));
    let query = |on: &str| {
        format!("SELECT count(*), sum(p.score) FROM users u JOIN posts p ON p.owneruserid = u.id JOIN badges b ON {on}")
    };
    assert!(!is_grouped(&mut db, &query("b.userid = 1000 / u.id")));
    let keyed = query("b.userid = u.id AND b.id = 1000 / u.id");
    assert_same(&mut db, &keyed);
    let plan = db.plan(&keyed);
    assert_eq!(plan["Join Filter"], "(b.id = (1000 / u.id))", "{plan}");
}

#[test]
fn it_needs_the_right_to_each_aggregate_and_no_other_function() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE ROLE reader; GRANT pg_monitor TO reader; GRANT SELECT ON users, posts, badges TO reader;
         REVOKE EXECUTE ON FUNCTION sum(int4), sum(numeric), sum(int8), numeric_div, int8pl FROM PUBLIC"
    ));
    db.run(&format!(
        "{}; SET lpbound.trial = off; PREPARE summed AS SELECT sum(p.score) {CHILDREN} GROUP BY u.rank",
        check::FORCE_GROUPING
    ));
    assert!(is_grouped(&mut db, "EXECUTE summed"));
    db.run("SET ROLE reader");
    assert_same(&mut db, &format!("SELECT count(*), avg(p.score) {CHILDREN} GROUP BY u.rank"));
    assert_eq!(db.error("EXECUTE summed").message(), "permission denied for aggregate sum");
}

#[test]
fn a_semi_or_anti_join_with_an_inequality_gives_each_row_as_often_as_it_has_it() {
    let (_server, mut db) = start(FORUM);
    for (kind, condition) in
        [("", "q.id > p.id"), ("NOT", "q.id > p.id"), ("NOT", "q.score <> p.score AND q.id < p.id")]
    {
        let exists = format!("{kind} EXISTS (SELECT FROM posts q WHERE q.owneruserid = p.owneruserid AND {condition})");
        assert_same(&mut db, &format!("SELECT p.score FROM posts p WHERE {exists}"));
    }
}

const MATCHED: &str = "UPDATE users u SET rank = rank + 1 FROM posts p, badges b WHERE p.owneruserid = u.id AND b.userid = u.id AND u.id < 9";

#[test]
fn a_row_with_many_matches_is_written_once_and_rechecked() {
    let (server, mut db) = start_with(&["lpbound.trial = off"], FORUM);
    db.run(check::FORCE_GROUPING);
    // The target is scanned for itself, and for the probes of a child.
    db.run("SET seq_page_cost = 999");
    let plan = db.text(&format!("EXPLAIN {MATCHED}"));
    assert!(plan.matches(" on users ").count() > 2, "{plan}");
    assert!(is_grouped(&mut db, MATCHED));
    // One row comes to fail the filter, one to lose its matches, and one is changed but still joins.
    let mut other = server.connect_to("test");
    other.run("BEGIN; UPDATE users SET id = 7000 WHERE id = 1; UPDATE users SET id = -2 WHERE id = 2; UPDATE users SET rank = 50 WHERE id = 3");
    let written = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| db.sorted_rows(&format!("{MATCHED} RETURNING u.id, u.rank")));
        eventually("the update waits", || other.count("SELECT FROM pg_locks WHERE NOT granted") == 1.0);
        other.run("COMMIT");
        waiting.join().unwrap()
    });
    assert_eq!(
        written.iter().map(|row| row.join(" ")).collect::<Vec<_>>(),
        ["3 51", "4 1", "5 1", "6 1", "7 1", "8 1"]
    );
    // Here it matters which match is taken, or how many there are.
    for statement in [
        MATCHED.replace("rank + 1", "p.score"),
        MATCHED.replace("rank + 1", "random()"),
        format!("{MATCHED} RETURNING b.id"),
        format!("{MATCHED} AND p.score > u.rank"),
    ] {
        assert!(!is_grouped(&mut db, &statement), "{statement}");
    }
    db.run("CREATE TRIGGER skips BEFORE UPDATE ON users FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()");
    assert!(!is_grouped(&mut db, MATCHED));
}

#[test]
fn matches_beyond_work_mem_are_held_in_a_file_whichever_plan_then_writes() {
    let (_server, mut db) = start_with(&["work_mem = 256"], FORUM);
    let ranks = "SELECT sum(rank * id) FROM users";
    let expected = db.text(&format!("BEGIN; SET LOCAL lpbound.mode = off; {MATCHED}; {ranks}"));
    for (settings, switches) in [
        ("SET LOCAL lpbound.debug_switch_after = 40000", true),
        ("SET LOCAL lpbound.debug_switch_after = 40000; SET LOCAL temp_file_limit = '1GB'", false),
        ("SET LOCAL lpbound.debug_switch_after = 100; SET LOCAL lpbound.debug_lost_attempts = 1000", false),
    ] {
        db.run(&format!("ROLLBACK; BEGIN; {settings}"));
        assert_eq!(attempts::text(&mut db, &format!("{MATCHED}; {ranks}"), switches), expected, "{settings}");
        assert_eq!(db.count("SELECT pg_ls_tmpdir()"), 0.0);
    }
}

#[test]
fn it_keeps_within_its_memory_and_frees_its_files_after_an_error() {
    let (_server, mut db) = start_with(
        &["lpbound.trial = off", "work_mem = 1024"],
        "CREATE TABLE w AS SELECT g AS id, g % 3 AS k, md5(g::text) AS word, g * 1.5 AS n FROM generate_series(1, 200000) g",
    );
    let query =
        "SELECT a.word, sum(b.n) AS total, max(b.word) FROM w a LEFT JOIN w b ON b.k = a.k AND b.id < 9 GROUP BY 1";
    db.run(check::FORCE_GROUPING);
    assert!(is_grouped(&mut db, query));
    let before = db.memory("RssAnon");
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR {query}; FETCH c"));
    assert!(db.memory("RssAnon") < before + (6 << 20) && db.count("SELECT pg_ls_tmpdir()") > 0.0);
    assert_eq!(db.error("SELECT 1 / 0").message(), "division by zero");
    db.run("ROLLBACK; SET temp_file_limit = 256");
    assert_eq!(db.error(query).code().code(), "53400");
    assert_eq!((db.count("SELECT pg_ls_tmpdir()"), db.messages()), (0.0, String::new()));
}

#[test]
fn a_join_is_charged_for_the_rows_that_it_forms_and_the_pairs_that_it_tests() {
    let (_server, mut db) = start_with(
        &["lpbound.trial = off", "lpbound.enable_join = off"],
        "CREATE TABLE a AS SELECT g AS id, greatest(g - 3000, 0) AS k FROM generate_series(1, 6000) g;
         ALTER TABLE a ALTER k SET STATISTICS 1, ALTER k SET (n_distinct = -1); CREATE INDEX ON a (k); CREATE TABLE b AS TABLE a;
         ALTER TABLE b ALTER k SET STATISTICS 1; CREATE INDEX ON b (k)",
    );
    db.run("DELETE FROM pg_statistic WHERE starelid IN ('a'::regclass, 'b'::regclass)");
    let mut cost = |query: &str| db.plan(query)["Total Cost"].as_f64().unwrap();
    // Nine million pairs have the key 0.
    for join in [
        "JOIN b USING (k)",
        "LEFT JOIN b USING (k)",
        "WHERE NOT EXISTS (SELECT FROM b WHERE b.k = a.k AND b.id + a.id < 0)",
    ] {
        assert!(cost(&format!("SELECT * FROM a {join}")) > 80_000.0, "{join}");
    }
    assert!(cost("SELECT * FROM a WHERE EXISTS (SELECT FROM b WHERE b.k = a.k)") < 1000.0);
    // A merge join by the indexes would test them all.
    let both = "SELECT * FROM a JOIN b USING (k, id) ORDER BY k";
    assert!(cost(both) < 5000.0);
    assert!(!db.text(&format!("EXPLAIN {both}")).contains("Join Filter"));
}
