//! What ANALYZE and `lpbound_analyze` store.

use crate::*;

const TWO_TABLES: &str =
    "CREATE TABLE t (a int, b text, c json, d xid); CREATE TABLE u (a int); INSERT INTO t VALUES (1, 'x', '1', '7')";

fn collected(db: &mut Session) -> String {
    db.text("SELECT string_agg(tablename || '.' || array_to_string(attnames, '+'), ' ' ORDER BY tablename, attnames) FROM lpbound_stats")
}

#[test]
fn each_form_of_analyze_collects_what_it_names() {
    let (_server, mut db) = start(TWO_TABLES);
    let forms = [
        ("ANALYZE", "t.a t.b t.d u.a"),
        ("ANALYZE t", "t.a t.b t.d"),
        ("ANALYZE t (a, b), u", "t.a t.b u.a"),
        ("VACUUM ANALYZE u", "u.a"),
        ("VACUUM (FULL, ANALYZE) u", "u.a"),
        ("VACUUM (ANALYZE false)", ""),
        ("VACUUM", ""),
        ("SELECT lpbound_analyze('u')", "u.a"),
        ("SELECT lpbound_analyze()", "t.a t.b t.d u.a"),
        ("DO 'BEGIN ANALYZE u, t (b); END'", "t.b u.a"),
        ("ANALYZE t (a); ANALYZE t (d)", "t.a t.d"),
    ];
    for (command, expected) in forms {
        db.run("DELETE FROM lpbound_statistic");
        db.run(command);
        assert_eq!(collected(&mut db), expected, "{command}");
    }
    assert_eq!(db.messages(), "");
}

#[test]
fn norms_are_exact_even_when_the_sorts_spill() {
    let (server, mut db) = start_with(
        &["maintenance_work_mem = 1MB", "log_temp_files = 0"],
        "CREATE TABLE t AS SELECT nullif(floor(50000 * random() ^ 3)::int, 7) AS a, md5(floor(30000 * random() ^ 2)::text) AS b FROM generate_series(1, 120000);
         CREATE INDEX ON t (a, b)",
    );
    for columns in ["a", "b", "a,b"] {
        let wrong = format!(
            "WITH degrees AS (SELECT count(*)::numeric AS d FROM t WHERE ROW({columns}) IS NOT NULL GROUP BY {columns})
             SELECT count(*), count(*) FILTER (WHERE abs(norms[p] / (SELECT sum(d ^ p) ^ (1 / p::numeric(40, 30)) FROM degrees) - 1) > 1e-12
                 OR (n_distinct, max_degree) <> (SELECT count(*), max(d) FROM degrees))
             FROM lpbound_stats, generate_series(1, 10) p WHERE attnames = '{{{columns}}}'"
        );
        assert_eq!(db.text(&wrong), "10|0", "{columns}");
    }
    assert!(server.log().contains("temporary file"));
}

#[test]
fn the_schemas_column_groups_are_collected() {
    let (_server, mut db) = start(
        "CREATE TABLE p (a int, b int, PRIMARY KEY (a, b));
         CREATE TABLE t (a int, b int, c int, d int, FOREIGN KEY (b, a) REFERENCES p);
         CREATE INDEX ON t (b, c) INCLUDE (d); CREATE STATISTICS s ON a, c, d FROM t",
    );
    assert_eq!(collected(&mut db), "p.a p.a+b p.b t.a t.a+b t.a+c+d t.b t.b+c t.c t.d");
}

#[test]
fn collection_is_part_of_its_transaction() {
    let (server, mut db) = start("CREATE TABLE t AS SELECT 1 AS a");
    let mut other = server.connect_to("test");
    db.run("BEGIN; INSERT INTO t VALUES (1); ANALYZE t");
    assert_eq!((db.estimate("TABLE t"), other.estimate("TABLE t")), (2.0, 1.0));
    db.run("ROLLBACK");
    assert_eq!(db.explain("TABLE t")["bound_as_collected"], 1);
    db.run("INSERT INTO t VALUES (1), (1); ANALYZE t");
    assert_eq!(other.explain("TABLE t")["bound_as_collected"], 3);
}

#[test]
fn a_wide_table_keeps_to_its_budget_and_the_dba_chooses_its_columns() {
    let columns: Vec<String> = (1..=50).map(|at| format!("floor(random() * {})::int AS c{at}", 100 * at)).collect();
    let (_server, mut db) =
        start(&format!("CREATE TABLE t AS SELECT {} FROM generate_series(1, 10000)", columns.join(", ")));
    let size = |db: &mut Session| db.value::<usize>("SELECT size_bytes FROM lpbound_status WHERE tablename = 't'");
    const NORMS: usize = 50 * 130;
    assert!(size(&mut db) <= 1024 * 1024 + NORMS);
    assert_eq!(db.text("SELECT join_column FROM lpbound_stats WHERE attname = 'c2'"), "f");

    db.run("ALTER TABLE t ALTER c2 SET STATISTICS 100, ALTER c50 SET STATISTICS 0; SET lpbound.table_budget = '100kB'; ANALYZE t");
    assert!(size(&mut db) <= 100 * 1024 + NORMS);
    assert_eq!(
        db.text("SELECT attname, filter_column, join_column FROM lpbound_stats WHERE attname IN ('c2', 'c50')"),
        "c2|t|t"
    );
}

#[test]
fn a_chance_repeat_does_not_make_a_join_column_of_a_large_table() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT least(g, 29999) AS seen, least(g, 29999) AS user_id, least(g, 29000) AS skewed, g / 2 AS paired
         FROM generate_series(1, 30000) g",
    );
    assert_eq!(
        db.text("SELECT string_agg(attname, ' ' ORDER BY attname) FROM lpbound_stats WHERE join_column"),
        "paired skewed user_id"
    );
    assert_exact(&mut db, "SELECT 1 FROM t a JOIN t b USING (seen)");
}

#[test]
fn values_that_are_counted_as_words_keep_their_equality_and_order() {
    let kinds = [
        (
            "numeric",
            "0,0.0,-0,1,1.0,1.00,-1.5,0.0001,1e-30,9999.9999,10000,1e17,1e40,-1e40,123456789012345678901234.5,NaN,Infinity,-Infinity",
        ),
        ("float8", "0,-0,1,-1,1e-320,-1e300,NaN,-NaN,Infinity,-Infinity"),
        ("float4", "0,-0,1.5,-1.5,NaN,-NaN,Infinity,-Infinity"),
        ("int8", "0,-1,1,-9223372036854775808,9223372036854775807"),
        ("bpchar", "a,a ,a  ,ab,b,A"),
    ];
    let (_server, mut db) = start("");
    for (kind, values) in kinds {
        db.run(&format!(
            "CREATE TABLE t AS SELECT v::{kind} AS a FROM string_to_table('{values}', ',') WITH ORDINALITY s (v, n), generate_series(1, n); ANALYZE t"
        ));
        assert_exact(&mut db, "SELECT * FROM t x JOIN t y USING (a)");
        for (value, operator) in values.split(',').flat_map(|value| [(value, "="), (value, "<")]) {
            assert_exact(&mut db, &format!("SELECT * FROM t WHERE a {operator} '{value}'"));
        }
        db.run("DROP TABLE t");
    }
}

#[test]
fn little_memory_finds_the_same_statistics() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT g AS id, g % 977 AS user_id, (g / 7)::text AS item_id, g % 50 / 10.0 AS price FROM generate_series(1, 100000) g;
         CREATE INDEX ON t (user_id, price)",
    );
    let stored = "SELECT length(detail), (SELECT array_agg(s::text) FROM lpbound_stats s),
        lpbound_estimate('SELECT 1 FROM t x JOIN t y USING (user_id) WHERE x.price < 1 AND y.id > 500'),
        lpbound_estimate('SELECT 1 FROM t x JOIN t y USING (item_id) WHERE x.user_id < 9') FROM lpbound_statistic";
    let with_plenty = db.text(stored);
    db.run("SET maintenance_work_mem = '1MB'; ANALYZE t");
    assert_eq!(db.text(stored), with_plenty);
}
