//! Outer joins, subqueries, grouping, and the other forms of a query.

use crate::*;

fn assert_bounds(db: &mut Session, cases: &[(&str, f64)]) {
    cases.iter().for_each(|(query, slack)| assert_bound(db, query, *slack));
}

#[test]
fn outer_semi_and_anti_joins() {
    let (_server, mut db) = start(FORUM);
    let cases = [
        ("SELECT * FROM posts p LEFT JOIN users u ON u.id = p.owneruserid", 1.0),
        ("SELECT * FROM posts p LEFT JOIN users u ON u.id = p.owneruserid AND u.rank < 0", 1.0),
        ("SELECT * FROM posts p RIGHT JOIN users u ON u.id = p.owneruserid", 1.3),
        ("SELECT * FROM posts p FULL JOIN badges b ON b.userid = p.owneruserid", 1.1),
        ("SELECT * FROM users u LEFT JOIN posts p ON u.id = p.owneruserid LEFT JOIN badges b ON b.userid = u.id", 1.3),
        ("SELECT * FROM badges b LEFT JOIN (posts p JOIN users u ON u.id = p.owneruserid) ON p.id = b.id", 1.0),
        ("SELECT * FROM users u WHERE EXISTS (SELECT FROM posts WHERE owneruserid = u.id)", 1.0),
        ("SELECT * FROM posts WHERE owneruserid IN (SELECT userid FROM badges)", 1.2),
        ("SELECT * FROM users u WHERE NOT EXISTS (SELECT FROM badges WHERE userid = u.id)", 1.5),
        ("SELECT * FROM users u WHERE id NOT IN (SELECT userid FROM badges)", 1.5),
    ];
    assert_bounds(&mut db, &cases);
}

#[test]
fn an_outer_joins_nulls_may_become_a_heavy_key() {
    let (_server, mut db) = start(FORUM);
    assert_valid(
        &mut db,
        "SELECT * FROM users u LEFT JOIN badges b ON b.id = u.id JOIN posts p ON p.owneruserid = coalesce(b.id, 1)",
    );
    assert_valid(
        &mut db,
        "SELECT * FROM users u LEFT JOIN badges b ON b.id = u.id AND u.rank < b.id % 2 LEFT JOIN posts p ON p.owneruserid = coalesce(b.id, 1)",
    );
    assert_exact(&mut db, "SELECT DISTINCT b.userid FROM users u LEFT JOIN badges b ON b.id = u.id");
}

#[test]
fn grouping_distinct_and_limits() {
    let (_server, mut db) = start(FORUM);
    let cases = [
        ("SELECT owneruserid, count(*) FROM posts GROUP BY 1", 1.0),
        ("SELECT DISTINCT p.owneruserid FROM posts p JOIN badges b ON b.userid = p.owneruserid", 1.0),
        ("SELECT u.id, u.name, u.rank FROM posts p JOIN users u ON u.id = p.owneruserid GROUP BY 1, 2, 3", 1.0),
        ("SELECT DISTINCT p.id FROM posts p JOIN badges b ON b.userid = p.owneruserid", 1.2),
        ("SELECT DISTINCT ON (score) * FROM posts", 1.0),
        ("SELECT score * 2 FROM posts GROUP BY 1", 1.0),
        ("SELECT score FROM posts GROUP BY 1 HAVING count(*) > 0", 1.0),
        ("SELECT score, owneruserid FROM posts GROUP BY GROUPING SETS (score, owneruserid, ())", 1.0),
        ("SELECT score FROM posts WHERE false GROUP BY ROLLUP (score)", 1.0),
        ("SELECT max(id) FROM posts", 1.0),
        ("SELECT rank() OVER (ORDER BY id) FROM posts", 1.0),
        ("SELECT * FROM posts LIMIT 7", 1.0),
        ("SELECT * FROM posts OFFSET 7", 1.0),
        ("SELECT * FROM posts ORDER BY score FETCH FIRST 1 ROW WITH TIES", 21.0),
    ];
    assert_bounds(&mut db, &cases);
}

#[test]
fn subqueries_views_and_set_operations() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE VIEW authors AS SELECT owneruserid AS id, count(*) FROM posts GROUP BY 1;
         CREATE MATERIALIZED VIEW kept AS TABLE badges;
         CREATE TABLE old_badges () INHERITS (badges); INSERT INTO old_badges TABLE badges;"
    ));
    let cases = [
        ("SELECT * FROM kept JOIN authors a ON a.id = userid", 1.0),
        ("WITH b AS MATERIALIZED (TABLE kept) SELECT * FROM b x JOIN b y USING (userid)", 1.0),
        ("SELECT * FROM badges x JOIN badges y USING (id)", 1.0),
        ("SELECT * FROM ONLY badges x JOIN ONLY badges y USING (userid)", 1.0),
        ("SELECT * FROM (SELECT userid FROM kept UNION ALL SELECT userid FROM kept) x JOIN kept USING (userid)", 1.0),
        ("SELECT userid FROM kept UNION SELECT owneruserid FROM posts", 1.7),
        ("SELECT userid FROM kept INTERSECT SELECT owneruserid FROM posts", 1.0),
        ("SELECT owneruserid FROM posts EXCEPT SELECT -userid FROM kept", 1.0),
        ("SELECT * FROM (VALUES (1), (1)) v (id) JOIN posts ON owneruserid = v.id", 1.0),
        ("SELECT * FROM kept b, LATERAL (SELECT * FROM posts WHERE owneruserid = b.userid LIMIT 1) p", 1.0),
        ("SELECT * FROM users u, LATERAL (SELECT u.id AS id OFFSET 0) same JOIN users v USING (id)", 1.0),
        ("SELECT * FROM posts p JOIN users u ON u.id = p.owneruserid + 1", 1.0),
        ("SELECT * FROM posts p JOIN kept b ON b.id = p.id JOIN users u ON u.id = p.score + b.userid", 1.0),
    ];
    assert_bounds(&mut db, &cases);
}

#[test]
fn a_volatile_key_may_match_every_row() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT g AS id FROM generate_series(1, 300) g; CREATE TABLE one AS SELECT 0 AS x;
         CREATE SEQUENCE s MAXVALUE 300 CYCLE;
         SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off",
    );
    // PostgreSQL expects one row of these, and so evaluates the other side for each.
    let all = "(SELECT * FROM t WHERE id % 1 = 0 AND id / 5000 = 0) t";
    for from in [
        format!("{all} JOIN (SELECT nextval('s') AS v) x ON v = id"),
        format!("{all} JOIN (SELECT nextval('s') AS v) x ON v + 0 = id"),
        format!("{all} JOIN (SELECT nextval('s') AS v UNION ALL SELECT 0) x ON v = id"),
        format!("{all} JOIN (VALUES (nextval('s')), (0)) x (v) ON v = id"),
        format!("one JOIN {all} ON id = (SELECT nextval('s') + x)"),
        format!("one JOIN {all} ON id = (SELECT (SELECT nextval('s') + x))"),
        format!("one LEFT JOIN {all} ON id = (SELECT nextval('s') + x)"),
    ] {
        let query = format!("SELECT * FROM {from}");
        assert_eq!(db.count(&query), 300.0, "{query}");
        assert_bound(&mut db, &query, 2.0);
        assert!(db.planned_rows(&query) <= 2.0, "{query}");
    }
    assert_exact(&mut db, "SELECT * FROM one JOIN t ON id = (SELECT x + 1)");
    let called = |function: &str| format!("SELECT * FROM one CROSS JOIN {function} v JOIN t ON id = v");
    assert_eq!(["setval('s', x + 1)", "abs(x + 1)"].map(|function| db.estimate(&called(function))), [300.0, 1.0]);
}

#[test]
fn composite_keys_with_a_tenant() {
    let (_server, mut db) = start(
        "CREATE TABLE customers (tenant_id int, id int, PRIMARY KEY (tenant_id, id));
         CREATE TABLE orders (tenant_id int, id int, customer int, PRIMARY KEY (tenant_id, id), FOREIGN KEY (tenant_id, customer) REFERENCES customers);
         CREATE TABLE items (tenant_id int, sale int, FOREIGN KEY (tenant_id, sale) REFERENCES orders);
         INSERT INTO customers SELECT t, c FROM generate_series(1, 20) t, generate_series(1, 30) c;
         INSERT INTO orders SELECT t, o, 1 + o * o % 30 FROM generate_series(1, 20) t, generate_series(1, 2000 / t) o;
         INSERT INTO items SELECT tenant_id, id FROM orders, generate_series(0, id % 3);",
    );
    let join = "SELECT * FROM items i JOIN orders o ON (o.tenant_id, o.id) = (i.tenant_id, i.sale) JOIN customers c ON (c.tenant_id, c.id) = (o.tenant_id, o.customer)";
    assert_exact(&mut db, join);
    assert_exact(&mut db, &format!("{join} WHERE c.tenant_id = 7"));
    assert_exact(&mut db, &join.replace("JOIN", "LEFT JOIN"));
    assert_exact(&mut db, "SELECT * FROM orders WHERE tenant_id = 1 AND id = (SELECT 1)");
}

#[test]
fn what_has_no_bound_gives_infinity_with_the_reason() {
    let (_server, mut db) = start(FORUM);
    let unbounded = [
        ("SELECT * FROM users, generate_series(1, rank)", "set-returning"),
        ("SELECT generate_series(1, rank) FROM users", "set-returning"),
        ("WITH RECURSIVE r AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM r WHERE n < 5) TABLE r", "recursive"),
    ];
    for (query, reason) in unbounded {
        let explained = db.explain(query);
        assert_eq!((db.estimate(query), explained["bound"].as_str()), (f64::INFINITY, Some("Infinity")));
        assert!(explained["ignored"][0]["reason"].as_str().unwrap().contains(reason), "{explained}");
    }
    assert_exact(&mut db, "SELECT * FROM generate_series(1, 9) LIMIT 5");
    assert_exact(&mut db, "SELECT * FROM users WHERE id IN (SELECT generate_series(1, 9000))");
    assert_exact(&mut db, "SELECT * FROM users, lower(name)");
}

#[test]
fn a_cte_that_doubles_at_each_level_costs_no_more_than_its_levels() {
    let (_server, mut db) =
        start("CREATE TABLE t AS SELECT 5 AS a FROM generate_series(1, 10); SET statement_timeout = '20s'");
    let levels: String = (0..30).map(|at| format!(", c{} AS (TABLE c{at} UNION ALL TABLE c{at})", at + 1)).collect();
    let query = format!("WITH c0 AS MATERIALIZED (TABLE t) {levels} SELECT * FROM c30 JOIN t USING (a)");
    let (explained, rows) = (db.explain(&query), 100.0 * 2f64.powi(30));
    assert!((rows..rows * 1.000001).contains(&check::number(&explained["bound"])) && check::is_proved(&explained));
    assert_eq!(db.text(&format!("{query} LIMIT 1")), "5");
}

#[test]
fn an_arm_of_union_all_may_have_a_lateral_reference_or_another_collation() {
    let (_server, mut db) = start("");
    lpbound_harness::random_tables::prepare(&mut db);
    db.run(
        "CREATE TABLE t AS SELECT 5 AS a; CREATE TABLE u AS SELECT generate_series(101, 200) AS b;
         CREATE TABLE cased (s text); INSERT INTO cased VALUES ('ab'), ('Ab'), ('aB'), ('AB');
         CREATE TABLE uncased (s text COLLATE caseless); INSERT INTO uncased VALUES ('ab'); ANALYZE",
    );
    assert_exact(
        &mut db,
        "SELECT * FROM t, LATERAL (SELECT t.a AS x FROM u UNION ALL SELECT b FROM u) arms WHERE x = 5",
    );
    assert_valid(&mut db, "SELECT * FROM (TABLE cased UNION ALL TABLE uncased) arms JOIN uncased USING (s)");
}
