//! Columns that a table borrows from those it refers to, and pairs of slices.

use crate::*;
use lpbound_harness::eventually;

/// Too many customers for heavy keys to tell which are gold. Nothing is declared but the keys.
const SHOP: &str = "
CREATE TABLE regions (id int PRIMARY KEY, zone text);
CREATE TABLE customers (id int PRIMARY KEY, tier text, region_id int);
CREATE TABLE products (id int PRIMARY KEY, kind int);
CREATE TABLE sales (customer_id int, product_id int, day int);
INSERT INTO regions SELECT g, 'zone ' || g % 4 FROM generate_series(0, 19) g;
INSERT INTO customers SELECT g, CASE WHEN g % 10 = 0 THEN 'gold' ELSE 'plain' END, g / 7 % 20 FROM generate_series(1, 9000) g;
INSERT INTO products SELECT g, g % 7 FROM generate_series(1, 5000) g;
INSERT INTO sales SELECT c, 1 + (c * 31 + n * 17) % 5000, n FROM generate_series(1, 10000) c, generate_series(1, CASE WHEN c % 10 = 0 THEN 1 ELSE 6 END) n;";
const GOLD: &str = "SELECT * FROM sales s JOIN customers c ON c.id = s.customer_id WHERE c.tier = 'gold'";
const ZONE: &str = "SELECT * FROM sales s JOIN customers c ON c.id = s.customer_id JOIN regions r ON r.id = c.region_id WHERE r.zone = 'zone 1'";
const LOST: &str = "SELECT * FROM sales s WHERE NOT EXISTS (SELECT FROM customers c WHERE c.id = s.customer_id)";

fn borrowed(db: &mut Session) -> String {
    db.text("SELECT attnames[1] FROM lpbound_stats WHERE tablename = 'sales' AND attname IS NULL AND attnames[1] !~ 'id$' ORDER BY 1")
}

#[test]
fn filters_on_other_tables_count_this_ones_rows() {
    let (_server, mut db) = start(SHOP);
    for query in [GOLD, ZONE, LOST, "SELECT * FROM sales s JOIN customers c ON c.id = s.customer_id"] {
        assert_exact(&mut db, query);
    }
    assert_exact(
        &mut db,
        &format!("{} AND p.kind = 3", GOLD.replace("WHERE", "JOIN products p ON p.id = s.product_id WHERE")),
    );
    assert_exact(&mut db, &format!("{ZONE} AND s.day = 2"));
    assert_exact(&mut db, "SELECT * FROM sales WHERE customer_id IN (SELECT id FROM customers WHERE tier = 'gold')");
    assert_exact(&mut db, &GOLD.replace('*', "DISTINCT c.region_id, s.day"));
    assert_eq!(db.estimate(&GOLD.replace("'gold'", "$1")), db.count(&GOLD.replace("gold", "plain")));
    assert_eq!(db.planned_rows(GOLD), db.count(GOLD));
    // Another equality, or an outer join, says nothing of the reference.
    for other in
        [GOLD.replace("s.customer_id", "s.product_id"), GOLD.replace("JOIN", "LEFT JOIN").replace("WHERE", "AND")]
    {
        assert_valid(&mut db, &other);
    }
    assert!(db.estimate_with(GOLD, "{0,1,2,3,Infinity}") > 3.0 * db.count(GOLD));
}

#[test]
fn proofs_and_the_view_name_them() {
    let (_server, mut db) = start(SHOP);
    let formula = db.explain(ZONE)["formula"].to_string();
    assert!(formula.contains("customer_id->customers.region_id->regions.zone](sales)"), "{formula}");
    assert!(db.explain(GOLD)["proof"].to_string().contains(r#""filtered_by":["customer_id->customers.tier"]"#));
    assert_eq!(
        borrowed(&mut db),
        "customer_id->customers.region_id->regions.zone\ncustomer_id->customers.tier\nproduct_id->products.kind"
    );
}

#[test]
fn a_write_to_the_referenced_table_moves_only_the_heaviest_keys() {
    let (_server, mut db) = start(SHOP);
    db.run("UPDATE customers SET tier = 'gold' WHERE id = 1; INSERT INTO customers VALUES (9001, 'gold', 1)");
    assert_exact(&mut db, GOLD);
    db.run("DELETE FROM customers WHERE id = 2");
    assert_bound(&mut db, LOST, 1.01);
    db.run("UPDATE regions SET zone = 'zone 1' WHERE id = 0");
    assert_bound(&mut db, ZONE, 1.05);
    db.run("INSERT INTO sales VALUES (10, 1, 1)");
    assert_exact(&mut db, GOLD);
    // The referenced table's own statistics are fresh again, but not what was borrowed from it.
    db.run("UPDATE customers SET tier = 'gold' WHERE id < 500; BEGIN; ANALYZE customers; COMMIT");
    assert_bound(&mut db, GOLD, 1.2);
    assert!(db.planned_rows(GOLD) >= db.count(GOLD));
    db.run("ANALYZE customers");
    assert_bound(&mut db, GOLD, 1.001);
}

#[test]
fn other_changes_of_the_referenced_table_end_or_widen_it() {
    let changes = [
        "ALTER TABLE customers ALTER tier TYPE text USING CASE tier WHEN 'gold' THEN 'plain' ELSE 'gold' END",
        "ALTER TABLE customers DROP tier; ALTER TABLE customers ADD tier text DEFAULT 'gold'",
        "ALTER TABLE customers DROP CONSTRAINT customers_pkey; INSERT INTO customers SELECT 1, 'gold' FROM generate_series(1, 50)",
        "TRUNCATE customers; INSERT INTO customers SELECT g, 'gold' FROM generate_series(1, 800) g",
        "SAVEPOINT s; UPDATE customers SET tier = 'plain'; ANALYZE customers, sales; ROLLBACK TO s",
        // The second TRUNCATE keeps the file, and makes the heap forget the rows written to it.
        "TRUNCATE customers; INSERT INTO customers SELECT g, 'plain' FROM generate_series(1, 9000) g; ANALYZE customers, sales;
         TRUNCATE customers; INSERT INTO customers SELECT g + 2000, 'gold' FROM generate_series(1, 9000) g",
    ];
    let (_server, mut db) = start(SHOP);
    for change in changes {
        db.run(&format!("BEGIN; {change}; ANALYZE customers"));
        [GOLD, LOST].into_iter().for_each(|query| assert_valid(&mut db, query));
        db.run("ROLLBACK");
        assert_valid(&mut db, GOLD);
    }
}

#[test]
fn the_worker_renews_it() {
    let (_server, mut db) = start_with(&["autovacuum_naptime = 1", "lpbound.autocollect = on"], SHOP);
    db.run("UPDATE regions SET zone = 'zone 9' WHERE id IN (1, 5)");
    assert!(db.estimate(ZONE) > 1.5 * db.count(ZONE));
    eventually("sales borrows again", || db.estimate(ZONE) <= 1.001 * db.count(ZONE));
    assert_valid(&mut db, ZONE);
}

#[test]
fn it_needs_the_rights_on_both_tables() {
    let (_server, mut db) = start(&format!(
        "{SHOP} CREATE ROLE seller; CREATE ROLE reader; ALTER TABLE sales OWNER TO seller; GRANT SELECT ON products TO seller; GRANT SELECT ON sales TO reader"
    ));
    assert_eq!(borrowed(&mut db), "product_id->products.kind");
    db.run("GRANT SELECT ON customers TO seller; ALTER TABLE customers ENABLE ROW LEVEL SECURITY; ANALYZE sales");
    assert_eq!(borrowed(&mut db), "product_id->products.kind");
    db.run("ALTER TABLE customers DISABLE ROW LEVEL SECURITY; ANALYZE sales");
    assert_eq!(borrowed(&mut db), "customer_id->customers.tier\nproduct_id->products.kind");
    db.run("SET ROLE reader");
    assert_eq!(borrowed(&mut db), "");
}

#[test]
fn a_referenced_table_that_is_locked_is_not_waited_for_and_none_stays_locked() {
    let (server, mut db) = start(SHOP);
    let mut other = server.connect_to("test");
    other.run("BEGIN; LOCK customers");
    db.run("SET lock_timeout = '5s'; ANALYZE sales");
    other.run("COMMIT");
    assert_eq!((db.messages(), borrowed(&mut db)), (String::new(), String::from("product_id->products.kind")));
    db.run("BEGIN; ANALYZE sales");
    assert_eq!(db.count("SELECT FROM pg_locks WHERE relation IN ('customers'::regclass, 'products'::regclass)"), 0.0);
    assert_exact(&mut db, GOLD);
}

#[test]
fn a_composite_foreign_key_lends_too() {
    let (_server, mut db) = start(
        "CREATE TABLE teams (tenant text, id int, is_big boolean, PRIMARY KEY (tenant, id));
         CREATE TABLE tasks (tenant text, team int, FOREIGN KEY (tenant, team) REFERENCES teams);
         INSERT INTO teams SELECT 't' || g % 9, g / 9, g % 4 = 0 FROM generate_series(1, 3000) g;
         INSERT INTO tasks SELECT tenant, id FROM teams, generate_series(1, CASE WHEN is_big THEN 1 ELSE 5 END)",
    );
    assert_exact(&mut db, "SELECT * FROM tasks k JOIN teams m ON (m.tenant, m.id) = (k.tenant, k.team) WHERE is_big");
    assert_valid(&mut db, "SELECT * FROM tasks k JOIN teams m ON m.id = k.team WHERE is_big");
}

/// Each vertex has neighbours of one label only, but for those of label 0, which have many of their own.
const GRAPH: &str = "
CREATE TABLE vertices AS SELECT g AS id, g % 8 AS label FROM generate_series(0, 3999) g;
CREATE TABLE edges AS SELECT DISTINCT id AS src, (id + step) % 4000 AS dst
FROM vertices, LATERAL (SELECT 1 UNION ALL SELECT 2 UNION ALL SELECT 8 * n FROM generate_series(1, 20) n WHERE label IN (0, 1, 2)) s (step);
CREATE TABLE labelled AS SELECT src, dst, src % 8 AS src_label, dst % 8 AS dst_label FROM edges;";

#[test]
fn pairs_of_labels_slice_the_edges() {
    let (_server, mut db) = start(GRAPH);
    let path = "SELECT * FROM vertices a, vertices b, vertices c, edges x, edges y
        WHERE a.label = 0 AND b.label = 1 AND c.label = 2 AND x.src = a.id AND x.dst = b.id AND y.src = b.id AND y.dst = c.id";
    assert_exact(&mut db, path);
    assert_exact(
        &mut db,
        &path.replace("edges y", "edges y, edges z").replace("WHERE", "WHERE z.src = a.id AND z.dst = c.id AND"),
    );
    assert_exact(
        &mut db,
        "SELECT * FROM labelled x JOIN labelled y ON y.src = x.dst WHERE (x.src_label, x.dst_label, y.src_label, y.dst_label) = (0, 1, 1, 2)",
    );
}

#[test]
fn a_user_can_name_a_pair() {
    // A key is heavy where a = b alone, and both have too many values to be chosen.
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT CASE WHEN a = b THEN -a ELSE g END AS k, a, b
         FROM generate_series(0, 99999) g, LATERAL (SELECT g % 200, CASE WHEN g % 3 = 0 THEN g % 200 ELSE g / 200 % 200 END) s (a, b)",
    );
    let query = "WITH w AS (SELECT * FROM t WHERE a BETWEEN 150 AND 155 AND b BETWEEN 85 AND 90) SELECT * FROM w x JOIN w y USING (k)";
    let before = db.estimate(query);
    db.run("CREATE STATISTICS pair ON a, b FROM t; ANALYZE t");
    assert!(db.estimate(query) < before / 3.0, "{before}");
    assert_valid(&mut db, query);
}

#[test]
fn one_write_does_not_end_the_heavy_keys() {
    let (_server, mut db) = start(&format!("{FORUM} UPDATE badges SET userid = 2001 - userid"));
    let before = db.estimate(BADGES_WITH_POSTS);
    db.run("INSERT INTO posts VALUES (0, 2000, 0)");
    assert_valid(&mut db, BADGES_WITH_POSTS);
    assert!(db.estimate(BADGES_WITH_POSTS) <= before + 101.0);
}

#[test]
fn a_key_that_gains_duplicates_gives_more_groups() {
    let (_server, mut db) = start(
        "CREATE TABLE customers AS SELECT g AS id, g % 2 AS tier FROM generate_series(1, 100) g;
         CREATE TABLE sales AS SELECT g AS customer_id, 0 AS day FROM generate_series(1, 100) g UNION ALL SELECT 1, g FROM generate_series(1, 100) g",
    );
    db.run("INSERT INTO customers SELECT 1, g FROM generate_series(10, 1059) g");
    for columns in ["c.tier", "c.tier, s.day"] {
        assert_valid(
            &mut db,
            &format!("SELECT DISTINCT {columns} FROM sales s JOIN customers c ON c.id = s.customer_id"),
        );
    }
}

#[test]
fn a_detached_middle_partition_is_noticed() {
    let (_server, mut db) = start(
        "CREATE TABLE customers (id int PRIMARY KEY, tier text); CREATE TABLE sales (k int, customer_id int) PARTITION BY LIST (k);
         CREATE TABLE mid PARTITION OF sales FOR VALUES IN (1) PARTITION BY LIST (k); CREATE TABLE leaf PARTITION OF mid FOR VALUES IN (1);
         CREATE TABLE other PARTITION OF sales FOR VALUES IN (2);
         INSERT INTO customers SELECT g, CASE g % 2 WHEN 0 THEN 'gold' END FROM generate_series(1, 100) g;
         INSERT INTO sales SELECT 1 + (g <= 100)::int, 1 + g % 100 FROM generate_series(1, 5000) g",
    );
    for statement in [
        "ALTER TABLE sales DETACH PARTITION mid; UPDATE customers SET tier = tier",
        "ANALYZE customers",
        "ALTER TABLE sales ATTACH PARTITION mid FOR VALUES IN (1)",
    ] {
        db.run(statement);
    }
    assert_valid(&mut db, GOLD);
}

#[test]
fn an_older_snapshot_does_without_what_was_borrowed_since() {
    let (server, mut db) = start(SHOP);
    let mut other = server.connect_to("test");
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    other.run("DELETE FROM sales WHERE product_id > 2; UPDATE customers SET tier = tier");
    other.run("ANALYZE customers");
    let query = "SELECT * FROM sales s JOIN products p ON p.id = s.product_id WHERE kind = 1";
    assert_valid(&mut db, query);
    assert!(db.explain(query)["fresh"].is_null());
}

#[test]
fn references_are_found_by_their_values_however_many_and_skewed() {
    let sizes = [("a", 1000), ("b", 3000), ("c", 9000), ("d", 100_000)];
    let table = |(name, rows): (&str, usize)| {
        format!("CREATE TABLE {name} AS SELECT g AS id, g * 7 % 100 AS class FROM generate_series(1, {rows}) g;")
    };
    // The last key has 1,000 of its 100,000 values.
    let (_server, mut db) = start(&format!(
        "{} CREATE TABLE facts AS SELECT ceil(1000 * x ^ 4)::int AS k1, ceil(3000 * x ^ 3)::int AS k2, ceil(9000 * x ^ 2)::int AS k3,
             ceil(1000 * x ^ 3)::int * 100 - 99 + ceil(1000 * x ^ 3)::int % 99 AS k4
         FROM generate_series(1, 50000) g, LATERAL (SELECT g / 50000.0::float8 AS x) x",
        sizes.map(table).concat()
    ));
    for (key, (table, _)) in (1..).zip(sizes) {
        assert_exact(&mut db, &format!("SELECT * FROM facts JOIN {table} ON id = k{key} WHERE class = 21"));
    }
}

#[test]
fn rows_that_lack_several_references_do_not_loosen_the_other_pairs() {
    let columns: String = (1..=12).map(|at| format!(", hashint4(g * 16 + {at}) & 31 AS c{at}")).collect();
    // Each order has five lines. A tenth of them have neither a buyer nor a shop.
    let (_server, mut db) = start_with(
        &["lpbound.table_budget = '128kB'"],
        &format!(
            "CREATE TABLE buyers AS SELECT g AS id {columns} FROM generate_series(0, 4095) g;
             CREATE TABLE shops AS SELECT g AS id {columns} FROM generate_series(4096, 8191) g;
             CREATE TABLE lines AS SELECT CASE WHEN g % 10 > 0 THEN hashint4(g) & 4095 END AS buyer_id,
                 CASE WHEN g % 10 > 0 THEN 4096 + (hashint4(-g) & 4095) END AS shop_id
             FROM generate_series(1, 30000) g, generate_series(1, 5) ORDER BY g"
        ),
    );
    let join = "SELECT * FROM lines LEFT JOIN buyers b ON b.id = buyer_id LEFT JOIN shops s ON s.id = shop_id";
    for (first, second) in (1..=12).flat_map(|first| [(first, first), (first, 13 - first)]) {
        // One filter alone leaves 32 times the rows.
        assert_bound(&mut db, &format!("{join} WHERE b.c{first} = 3 AND s.c{second} = 5"), 8.0);
    }
    let lost =
        "NOT EXISTS (SELECT FROM buyers WHERE id = buyer_id) AND NOT EXISTS (SELECT FROM shops WHERE id = shop_id)";
    assert_exact(&mut db, &format!("SELECT * FROM lines WHERE {lost}"));
}
