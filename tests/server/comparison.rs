//! `lpbound_compare`, and the same facts in EXPLAIN.

use crate::*;
use lpbound_harness::nodes;
use serde_json::Value;

const THREE: &str =
    "SELECT * FROM users u JOIN posts p ON p.owneruserid = u.id JOIN badges b ON b.userid = u.id WHERE u.rank = 0";

fn compare(db: &mut Session, query: &str, run: bool) -> Vec<Vec<String>> {
    db.rows(&format!("SELECT * FROM lpbound_compare($${query}$$, {run})"))
}

fn facts(db: &mut Session, relations: &str, query: &str) -> Vec<String> {
    vec![
        relations.into(),
        native_rows(db, query).to_string(),
        db.estimate(query).to_string(),
        db.count(query).to_string(),
    ]
}

#[test]
fn each_join_has_its_native_estimate_bound_and_count_in_every_mode() {
    let (_server, mut db) =
        start(&format!("{FORUM} SET join_collapse_limit = 1; SET enable_nestloop = off; SET enable_mergejoin = off"));
    let two = THREE.replace("JOIN badges b ON b.userid = u.id", "");
    let expected = [facts(&mut db, "u, p, b", THREE), facts(&mut db, "u, p", &two)];
    for mode in ["off", "bound", "scaled", "clamp"] {
        db.set_mode(mode);
        assert_eq!(compare(&mut db, THREE, true), expected, "{mode}");
    }
    assert_eq!(compare(&mut db, THREE, false)[0][3], "");
    assert!(compare(&mut db, "TABLE users", true).is_empty() && db.count("SELECT lpbound_compare(NULL)") == 0.0);
}

#[test]
fn joins_in_subqueries_and_of_partitions_are_told_apart() {
    let (_server, mut db) = start(&format!(
        "{FORUM} SET enable_partitionwise_join = on; CREATE TABLE t (k int) PARTITION BY RANGE (k);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (9999);
         INSERT INTO t SELECT userid FROM badges"
    ));
    let nested = "SELECT * FROM users u JOIN (SELECT p.id FROM badges b JOIN posts p ON p.owneruserid = b.userid OFFSET 0) s USING (id)";
    let expected = [facts(&mut db, "u, s", nested), facts(&mut db, "b, p", BADGES_WITH_POSTS)];
    assert_eq!(compare(&mut db, nested, true), expected);
    let expected = ["low", "high"]
        .map(|table| facts(&mut db, "a, b", &format!("SELECT * FROM {table} a JOIN {table} b USING (k)")));
    assert_eq!(compare(&mut db, "SELECT * FROM t a JOIN t b USING (k)", true), expected);
}

#[test]
fn a_partitioned_table_in_a_subquery_is_bounded_whole() {
    let (_server, mut db) = start(
        "CREATE TABLE t (k int) PARTITION BY LIST (k); CREATE TABLE one PARTITION OF t FOR VALUES IN (1);
         CREATE TABLE rest PARTITION OF t DEFAULT; INSERT INTO t VALUES (1), (1), (2)",
    );
    let rows = compare(&mut db, "SELECT * FROM t, (SELECT 1 FROM t a JOIN t b USING (k) OFFSET 0) s", true);
    assert_eq!(rows.iter().map(|row| row[2..].join(" ")).collect::<Vec<_>>(), ["15 15", "5 5"]);
}

#[test]
fn a_join_of_many_long_names_fits_100_columns() {
    let (server, _) = start(FORUM);
    let joins: String = (0..13)
        .map(|at| format!(" JOIN users a_rather_long_name_{at} ON a_rather_long_name_{at}.id = users.id + {at} + 1"))
        .collect();
    let output = server.tool(
        "psql",
        &["-X", "test", "-c", &format!("SELECT * FROM lpbound_compare('SELECT 1 FROM users {joins}', true)")],
    );
    assert!(output.contains("(13 rows)") && output.lines().all(|line| line.chars().count() <= 100), "{output}");
}

#[test]
fn running_writes_nothing_and_needs_no_statistics() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE TEMP TABLE calls (a int);
         CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM badges RETURNING 1';
         CREATE FUNCTION log() RETURNS int LANGUAGE sql AS 'INSERT INTO calls VALUES (1) RETURNING 1'"
    ));
    for (statement, code) in
        [("DELETE FROM users", "0A000"), ("SELECT wipe()", "25006"), ("SELECT * FROM users FOR UPDATE", "25006")]
    {
        assert_eq!(
            db.error(&format!("SELECT lpbound_compare('{statement}', true)")).code().code(),
            code,
            "{statement}"
        );
    }
    db.run("BEGIN; SELECT lpbound_compare('SELECT log()', true); CREATE TABLE fresh (id int); COMMIT");
    assert_eq!(db.count("TABLE calls"), 0.0);
    assert_eq!(db.text("SELECT bound FROM lpbound_compare('SELECT * FROM users JOIN fresh USING (id)')"), "0");
}

#[test]
fn explain_shows_the_native_estimate_and_the_bound() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE ROLE reader; CREATE VIEW v AS SELECT p.id FROM badges b JOIN posts p ON p.owneruserid = b.userid; GRANT SELECT ON v TO reader"
    ));
    let (native, bound) = (native_rows(&mut db, THREE), db.estimate(THREE));
    let (on_nodes, plain) = (db.major_version() >= 18, db.text(&format!("EXPLAIN {THREE}")));
    let option = if on_nodes { "LPBOUND" } else { "COSTS" };
    db.run(&format!("SET lpbound.explain = {}", !on_nodes));
    for mode in ["off", "bound"] {
        db.set_mode(mode);
        let text = db.text(&format!("EXPLAIN (ANALYZE, {option}) {THREE}"));
        assert!(
            text.contains(&format!("native={native} bound={bound}")) && text.matches("lpbound:").count() == 2,
            "{text}"
        );
        let json: Value = db.value(&format!("EXPLAIN (FORMAT JSON, {option}) {THREE}"));
        let top = if on_nodes { nodes(&json[0]["Plan"])[0] } else { &json[1]["Joins"][0] };
        assert_eq!([&top["Native Rows"], &top["Bound Rows"]].map(Value::as_f64), [Some(native), Some(bound)]);
    }
    let by_sizes = db.text("SELECT pg_relation_size('badges') * pg_relation_size('posts') * 291 * 291 / 8192 / 8192");
    assert!(db.text(&format!("SET ROLE reader; EXPLAIN ({option}) TABLE v")).contains(&format!("bound={by_sizes}")));
    assert_eq!(db.text(&format!("RESET ROLE; RESET lpbound.explain; EXPLAIN {THREE}")), plain);
}

#[test]
fn the_formula_names_the_norms_and_multiplies_out() {
    let (_server, mut db) = start(FORUM);
    let formula = format!("SELECT lpbound_explain('{BADGES_WITH_POSTS}', '{{2}}')->>'formula'");
    assert_eq!(db.text(&formula), "|Q| ≤ ‖badges.userid‖₂ · ‖posts.owneruserid‖₂");
    let explained = db.explain(THREE);
    assert_eq!(
        explained["formula"],
        "|Q| ≤ ‖σ(users).id ⊙ σ[owneruserid->users.rank](posts).owneruserid ⊙ σ[userid->users.rank](badges).userid‖₁"
    );
    assert_eq!(check::multiply_out(&explained["proof"]), db.estimate(THREE));
}
