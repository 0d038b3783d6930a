//! Filters, within a table and across tables.

use crate::*;
use lpbound_harness::random_tables;

fn ignored(db: &mut Session, query: &str) -> Vec<String> {
    db.explain(query)["ignored"]
        .as_array()
        .unwrap()
        .iter()
        .map(|note| note["clause"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn every_comparison_is_exact_on_every_type_with_few_values() {
    let (_server, mut db) = start("");
    random_tables::prepare(&mut db);
    let types = [
        ("int2", "v"),
        ("int8", "v * 1e10"),
        ("numeric", "v / 4.0"),
        ("float4", "v / 4.0"),
        ("text", "spelling(v)"),
        ("varchar COLLATE english", "spelling(v)"),
        ("char(4)", "spelling(v)"),
        ("citext", "spelling(v)"),
        ("date", "date '2020-01-01' + v"),
        ("time", "time '00:00' + v * interval '1 hour'"),
        ("timestamp", "timestamp '2020-01-01' + v * interval '1 hour'"),
        ("timestamptz", "timestamptz '2020-01-01' + v * interval '1 hour'"),
        ("interval", "v * interval '1 hour'"),
        ("uuid", "md5(v::text)::uuid"),
        ("mood", "(enum_range(NULL::mood))[1 + v % 4]"),
        ("quantity", "v"),
    ];
    for (kind, value) in types {
        db.run(&format!("CREATE TABLE t (a {kind}); INSERT INTO t SELECT {value} FROM generate_series(0, 19) v, generate_series(0, v); INSERT INTO t VALUES (NULL); ANALYZE t"));
        let values = db.rows("SELECT quote_literal(a) FROM t GROUP BY a ORDER BY a OFFSET 1 LIMIT 2").concat();
        let tests = [
            "= X",
            "<> X",
            "< Y",
            "<= Y",
            "> X",
            ">= X",
            "BETWEEN X AND Y",
            "IN (X, Y, X, NULL)",
            "NOT IN (X, Y)",
            "IS NULL",
            "IS NOT NULL",
            "= X OR a > Y OR a IS NULL",
        ];
        for test in tests
            .map(|test| test.replace('X', "@1").replace('Y', "@2").replace("@1", &values[0]).replace("@2", &values[1]))
        {
            assert_exact(&mut db, &format!("SELECT * FROM t WHERE a {test}"));
            assert_bound(
                &mut db,
                &format!("SELECT * FROM (SELECT * FROM t WHERE a {test}) x JOIN t y USING (a)"),
                1.01,
            );
        }
        db.run("DROP TABLE t");
    }
}

#[test]
fn booleans_prefixes_other_types_and_stable_expressions_are_used() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT g AS n, nullif(g % 3, 2) = 1 AS flag, md5(g::text) AS word, localtimestamp - g * interval '1 hour' AS at FROM generate_series(1, 20000) g",
    );
    let exact = [
        "flag",
        "NOT flag",
        "flag IS NOT TRUE",
        "flag IS UNKNOWN",
        "n > 30000",
        "n = NULL",
        "word LIKE 'z%'",
        "n = 5.5 AND n > 30000",
    ];
    let close = [
        "word LIKE 'a%'",
        "word ^@ 'b'",
        "n < 1000.5",
        "n < 1000::int8",
        "n::float8 < 1e3",
        "at > now() - interval '50 days'",
        "at > current_date - 50",
        "n = ANY('{1,2,9999}')",
    ];
    for (tests, slack) in [(exact, 1.0), (close, 1.1)] {
        for query in tests.map(|test| format!("SELECT * FROM t WHERE {test}")) {
            assert_bound(&mut db, &query, slack);
            assert!(ignored(&mut db, &query).is_empty(), "{query}");
        }
    }
    let query = "SELECT * FROM t a JOIN t b ON a.n = b.n AND a.at < b.at WHERE a.n % 2 = 0 AND b.word LIKE '%a' AND a.n < random()";
    assert_eq!(
        ignored(&mut db, query),
        ["(a.at < b.at)", "((a.n)::double precision < random())", "((a.n % 2) = 0)", "(b.word ~~ '%a'::text)"]
    );
}

#[test]
fn any_ignored_clause_can_be_shown() {
    let (_server, mut db) = start(
        "CREATE TYPE address AS (city text, zip int); CREATE TABLE t AS SELECT 1 AS id;
         CREATE TABLE c AS SELECT 1 AS id, ROW('x', 1)::address AS home, ROW('y', 2)::address AS work",
    );
    let nullable = "t LEFT JOIN (SELECT id, coalesce(home, work) AS a, coalesce(id, 0) AS n FROM c) x USING (id)";
    let (records, unnamed) = ("SELECT ROW(id, id) AS r FROM t LIMIT 5", "(an expression on a field of a record)");
    for (from, shown) in [
        (format!("{nullable} WHERE (a).city IS NULL"), "((COALESCE(c.home, c.work)).city IS NULL)"),
        (format!("{nullable} WHERE abs(n) + 1 IS NULL"), "((abs(COALESCE(c.id, 0)) + 1) IS NULL)"),
        (format!("({records}) x, LATERAL (SELECT FROM t WHERE id + 1 = (r).f1 LIMIT 1) l"), unnamed),
        (format!("(WITH w AS MATERIALIZED ({records}) SELECT FROM w WHERE (r).f1 = 1) x"), unnamed),
    ] {
        assert_eq!(ignored(&mut db, &format!("SELECT * FROM {from}")), [shown]);
    }
}

#[test]
fn ranges_and_prefixes_both_work_under_a_linguistic_collation() {
    let (_server, mut db) = start("");
    random_tables::prepare(&mut db);
    db.run("CREATE TABLE t (a text COLLATE english); INSERT INTO t SELECT spelling(g) FROM generate_series(1, 20000) g; ANALYZE t");
    for test in ["a < 'b'", "a < 'b' COLLATE \"C\"", "a LIKE 'ab%'"] {
        assert_bound(&mut db, &format!("SELECT * FROM t WHERE {test}"), 1.1);
    }
}

#[test]
fn a_conjunction_of_correlated_columns_is_bounded_by_the_pair() {
    let (_server, mut db) =
        start("CREATE TABLE t AS SELECT g % 10 AS a, g % 10 + g % 7 AS b FROM generate_series(1, 7000) g");
    assert_exact(&mut db, "SELECT * FROM t WHERE a < 5 AND b > 8");
    assert_exact(&mut db, "SELECT DISTINCT b FROM t WHERE a = 3");
}

#[test]
fn a_constant_holds_for_its_variable_and_a_parameter_gets_the_worst_case() {
    let (_server, mut db) = start(FORUM);
    let of = |user: &str| format!("{BADGES_WITH_POSTS} WHERE b.userid = {user}");
    assert_exact(&mut db, &of("3"));
    assert_bound(&mut db, &of("1500"), 2.0);
    let worst = db.count(&of("1"));
    assert_eq!(db.estimate(&of("$1")), worst);
    db.run(&format!("SET plan_cache_mode = force_generic_plan; PREPARE q (int) AS {}", of("$1")));
    assert_eq!(db.planned_rows("EXECUTE q (1500)"), worst);
}

#[test]
fn a_filter_on_the_referenced_table_removes_heavy_keys_in_any_order_of_analysis() {
    let (_server, mut db) = start(FORUM);
    for commands in [
        &["ANALYZE"][..],
        &["ANALYZE users", "ANALYZE posts", "ANALYZE badges"],
        &["ANALYZE badges", "ANALYZE posts", "ANALYZE users"],
    ] {
        db.run("DELETE FROM lpbound_statistic");
        commands.iter().for_each(|command| db.run(command));
        assert_bound(&mut db, &format!("{BADGES_WITH_POSTS} JOIN users u ON u.id = b.userid WHERE u.rank > 5"), 1.5);
    }
}

#[test]
fn heavy_keys_that_the_other_side_lacks_do_not_count() {
    let (_server, mut db) = start(
        "CREATE TABLE things AS SELECT g AS k FROM generate_series(1, 9000) g;
         CREATE TABLE a AS SELECT CASE WHEN g > 5000 THEN -1 ELSE g END AS x FROM generate_series(1, 20000) g;
         CREATE TABLE b AS SELECT CASE WHEN g > 5000 THEN -2 ELSE g END AS y, md5(g::text) AS z FROM generate_series(1, 20000) g",
    );
    assert_bound(&mut db, "SELECT * FROM a JOIN things ON x = k", 1.01);
    assert_bound(&mut db, "SELECT * FROM a JOIN b ON x = y", 7.1);
}

#[test]
fn keys_whose_postgres_hashes_collide_are_told_apart() {
    // The hash of an int8 folds its halves together, and that of a numeric ignores the sign.
    let (_server, mut db) = start(
        "CREATE TABLE a AS SELECT k, n FROM (VALUES (1::int8, 5.0), (4294967296, -5.0)) v (k, n), generate_series(1, 10);
         CREATE TABLE b AS SELECT 4294967296 AS k, -5.0 AS n",
    );
    assert_exact(&mut db, "SELECT * FROM a JOIN b USING (k)");
    assert_exact(&mut db, "SELECT * FROM a JOIN b USING (n)");
    assert_exact(&mut db, "SELECT * FROM a x JOIN a y USING (n)");
}
