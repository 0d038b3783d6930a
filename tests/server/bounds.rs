//! Inner equi-joins of every shape, over values whose equality is easy to get wrong.

use crate::*;
use lpbound_harness::random_tables;

const GRAPH: &str = "
    CREATE TABLE e (src int, dst int, PRIMARY KEY (src, dst));
    INSERT INTO e SELECT a, b FROM generate_series(1, 60) a, generate_series(1, 60) b WHERE a * b <= 200 AND a <> b;
    CREATE TABLE bag AS SELECT e.* FROM e, generate_series(1, 3);
    CREATE TABLE counted_bag AS TABLE bag;
    CREATE STATISTICS pairs ON src, dst FROM counted_bag;";

fn triangle(table: &str) -> String {
    format!("SELECT * FROM {table} a, {table} b, {table} c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src")
}

#[test]
fn stars_self_joins_and_cross_products_are_exact() {
    let (_server, mut db) = start(FORUM);
    assert_exact(&mut db, "SELECT * FROM posts a JOIN posts b USING (owneruserid)");
    assert_exact(&mut db, "SELECT * FROM badges a JOIN badges b USING (userid) JOIN badges c USING (userid)");
    assert_exact(&mut db, "SELECT * FROM posts JOIN users u ON u.id = owneruserid");
    assert_exact(&mut db, "SELECT * FROM badges, (SELECT 1 UNION ALL SELECT 2) two");
    assert_bound(&mut db, BADGES_WITH_POSTS, 1.01);
}

#[test]
fn a_triangle_has_the_agm_panda_and_l2_bounds() {
    let (_server, mut db) = start(GRAPH);
    let degrees = "FROM (SELECT count(*) AS d FROM e GROUP BY src) degrees";
    let (edges, max, squares): (f64, f64, f64) = (
        db.count("TABLE e"),
        db.value(&format!("SELECT max(d) {degrees}")),
        db.value(&format!("SELECT sum(d * d) {degrees}")),
    );
    assert_eq!(db.estimate_with(&triangle("e"), "{1}"), edges.powf(1.5).floor());
    assert_eq!(db.estimate_with(&triangle("e"), "{1,Infinity}"), edges.powf(1.5).min(edges * max).floor());
    assert_eq!(db.estimate_with(&triangle("e"), "{2}"), squares);
    assert!(db.estimate(&triangle("e")) <= squares);
    assert_valid(&mut db, &triangle("e"));
}

#[test]
fn duplicates_count_and_their_multiplicity_tightens() {
    let (_server, mut db) = start(GRAPH);
    assert_valid(&mut db, &triangle("bag"));
    assert_valid(&mut db, &triangle("counted_bag"));
    assert!(db.estimate(&triangle("counted_bag")) <= 27.0 * (db.estimate(&triangle("e")) + 1.0));
    assert!(db.estimate(&triangle("counted_bag")) < db.estimate(&triangle("bag")));
    assert_exact(&mut db, "SELECT * FROM counted_bag a JOIN counted_bag b USING (src, dst)");
}

#[test]
fn an_index_that_does_not_enforce_uniqueness_is_not_trusted() {
    let (_server, mut db) = start(
        "CREATE TABLE partial (a int, b int); CREATE UNIQUE INDEX ON partial (a, b) WHERE a > 1;
         CREATE TABLE deferred (a int, b int, UNIQUE (a, b) DEFERRABLE INITIALLY DEFERRED);
         CREATE TABLE invalid (a int, b int); INSERT INTO invalid VALUES (1, 1), (1, 1);",
    );
    db.error("CREATE UNIQUE INDEX CONCURRENTLY ON invalid (a, b)");
    db.run("BEGIN");
    for table in ["partial", "deferred", "invalid"] {
        db.run(&format!("INSERT INTO {table} SELECT 1, 1 FROM generate_series(1, 9)"));
        assert_exact(&mut db, &format!("SELECT * FROM {table} x JOIN {table} y USING (a, b)"));
    }
}

#[test]
fn null_joins_nothing_but_is_a_group() {
    let (_server, mut db) =
        start("CREATE TABLE t AS SELECT CASE WHEN g <= 3 THEN g END AS a FROM generate_series(1, 100) g");
    assert_exact(&mut db, "SELECT * FROM t x JOIN t y USING (a)");
    assert_exact(&mut db, "SELECT DISTINCT a FROM t");
    assert_valid(&mut db, "SELECT * FROM t x JOIN t y ON x.a IS NOT DISTINCT FROM y.a");
}

#[test]
fn degrees_follow_each_types_own_equality() {
    let (_server, mut db) = start("");
    random_tables::prepare(&mut db);
    let equal = [
        ("numeric", "1.0", "1.00"),
        ("float8", "0", "-0"),
        ("float4", "NaN", "-NaN"),
        ("bpchar", "a", "a  "),
        ("citext", "a", "A"),
        ("text COLLATE caseless", "a", "A"),
        ("interval", "1 day", "24 hours"),
        ("jsonb", "[1.0]", "[1.00]"),
        ("numeric[]", "{1.0}", "{1.00}"),
        ("numrange", "[1.0,2)", "[1,2)"),
    ];
    for (kind, a, b) in equal {
        db.run(&format!("CREATE TABLE t (a {kind}); INSERT INTO t VALUES ('{a}'), ('{b}'), ('{b}'); ANALYZE t"));
        assert_exact(&mut db, "SELECT * FROM t x JOIN t y USING (a)");
        assert_exact(&mut db, "SELECT DISTINCT a FROM t");
        assert_valid(&mut db, "SELECT DISTINCT a::text COLLATE \"C\" FROM t");
        assert_valid(&mut db, &format!("SELECT * FROM t WHERE a = '{a}'"));
        db.run("DROP TABLE t");
    }
}

#[test]
fn keys_whose_collations_conflict_are_never_compared() {
    let (_server, mut db) = start(
        r#"CREATE TABLE t AS SELECT g::text COLLATE "C" AS a, g::text COLLATE "POSIX" AS b FROM generate_series(1, 300) g"#,
    );
    let bound = db.estimate("SELECT * FROM t x JOIN t y ON x.a = y.b");
    assert!((300.0..=90_000.0).contains(&bound), "{bound}");
}

#[test]
fn a_cast_or_collation_that_merges_values_is_an_expression() {
    let (_server, mut db) = start("");
    random_tables::prepare(&mut db);
    db.run(
        "CREATE TABLE t (big int8, word text, padded varchar, local timestamp, zoned timestamptz, small int4, exact numeric);
         INSERT INTO t VALUES (9007199254740992, 'a', 'a', '2024-03-10 02:30', '2024-03-10 07:30+00', 1, 1),
                              (9007199254740993, 'A', 'a ', '2024-03-10 03:30', NULL, 2, 2);
         ANALYZE t",
    );
    let merging = [
        "x.big::float8 = y.big::float8",
        "x.word::citext = y.word::citext",
        "x.word = y.word COLLATE caseless",
        "x.padded::bpchar = y.padded::bpchar",
    ];
    for condition in merging.into_iter().chain(["x.local = y.zoned", "x.small = y.exact"]) {
        assert_exact(&mut db, &format!("SELECT * FROM t x JOIN t y ON {condition}"));
    }
    assert_exact(&mut db, "SELECT * FROM t WHERE local = timestamptz '2024-03-10 07:30+00'");
    assert_exact(&mut db, "SELECT * FROM t WHERE local = (SELECT timestamptz '2024-03-10 07:30+00')");
}

#[test]
fn a_large_cyclic_join_falls_back_to_a_bound_within_its_budget() {
    let (_server, mut db) = start(
        "CREATE TABLE e (src int, dst int); INSERT INTO e VALUES (1, 1), (2, 2), (2, 3); CREATE UNIQUE INDEX ON e (src, dst)",
    );
    let pairs: Vec<(usize, usize)> = (0..16).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
    let end = |v: usize| if v == 0 { "e1_0.dst".into() } else { format!("e{v}_0.src") };
    let tables: Vec<String> = pairs.iter().map(|(a, b)| format!("e e{a}_{b}")).collect();
    let conditions: Vec<String> =
        pairs.iter().map(|&(a, b)| format!("e{a}_{b}.src = {} AND e{a}_{b}.dst = {}", end(a), end(b))).collect();
    let bound = db.estimate(&format!("SELECT 1 FROM {} WHERE {}", tables.join(", "), conditions.join(" AND ")));
    // All vertices are 1, or all but the first are 2.
    assert!((3.0..=3f64.powi(16)).contains(&bound), "{bound}");
}

#[test]
fn the_query_is_not_run() {
    let (_server, mut db) = start("CREATE TABLE t AS SELECT 0 AS a; CREATE SEQUENCE s");
    assert_eq!(db.estimate("SELECT 1 / a, nextval('s') FROM t WHERE a < nextval('s')"), 1.0);
    assert_eq!(db.text("SELECT is_called FROM s"), "f");
}

#[test]
fn a_negative_integer_from_a_function_is_the_one_in_the_table() {
    // hashtext leaves the upper half of its datum zero, where a stored value has its sign.
    let (_server, mut db) =
        start("CREATE TABLE t AS SELECT g::text AS s, hashtext(g::text) AS h FROM generate_series(1, 20) g");
    for at in 1..=20 {
        assert_exact(&mut db, &format!("SELECT * FROM t WHERE h <= hashtext('{at}')"));
    }
    db.run(check::FORCE_ENGINE);
    assert_eq!(db.count("SELECT 1 FROM t a JOIN t b ON hashtext(a.s) = b.h"), 20.0);
}

#[test]
fn a_row_type_may_change_its_equality_at_any_depth() {
    let (_server, mut db) = start(
        "CREATE TYPE pair AS (a int, b int); CREATE TYPE span AS RANGE (subtype = pair); CREATE DOMAIN pairs AS pair[];
         CREATE TABLE t AS SELECT p, span(p, NULL) AS r, ARRAY[ARRAY[p]::pairs] AS d
             FROM (SELECT ROW(1, g)::pair AS p FROM generate_series(1, 50) g) s",
    );
    db.run("ALTER TYPE pair DROP ATTRIBUTE b");
    for column in ["p", "r", "d"] {
        assert_exact(&mut db, &format!("SELECT 1 FROM t x JOIN t y USING ({column})"));
    }
}
