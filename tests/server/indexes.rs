//! Counts of index entries keep bounds tight on tables that are being written.

use crate::*;
use lpbound_harness::random_tables;
use lpbound_harness::shop::{self, STATEMENTS};

const ITEMS: &str = "
    CREATE TABLE items (id int PRIMARY KEY, k int, word text, n int);
    INSERT INTO items SELECT g, g % 1000, 'w' || g % 1000, g % 2 FROM generate_series(1, 5000) g";
const MORE_ITEMS: &str = "INSERT INTO items SELECT g, g % 1000, 'W' || g % 1000, 0 FROM generate_series(5001, 6000) g";

#[test]
fn a_shops_statements_stay_tight_after_writes_on_a_standby_and_after_a_crash() {
    let (mut server, mut db) = start("");
    shop::create(&mut db, 1);
    shop::write(&mut db, 10);
    let truths = STATEMENTS.map(|statement| shop::rows_of(&mut db, statement));
    let check = |mut db: Session| {
        for (statement, truth) in STATEMENTS.into_iter().zip(truths) {
            let (bound, explained) = (db.estimate(statement), db.explain(statement));
            assert!(
                (truth..=2.0 * truth + 10.0).contains(&bound) && check::is_proved(&explained),
                "{truth}: {statement}\n{explained}"
            );
        }
        assert_eq!(db.messages(), "");
    };
    check(db);
    check(server.standby().connect_to("test"));
    server.stop("immediate");
    server.launch();
    check(server.connect_to("test"));
}

#[test]
fn a_count_shows_in_the_proof_and_its_filter_is_not_ignored() {
    let (_server, mut db) = start(ITEMS);
    db.run(&format!("{MORE_ITEMS}; CREATE INDEX by_word ON items (lower(word))"));
    let explained = db.explain("SELECT * FROM items WHERE lower(word) = 'w7'");
    let factor = &explained["proof"][0];
    assert_eq!(
        (&factor["norm"], &factor["indexes"][0], &factor["note"]),
        (&6.into(), &"by_word".into(), &"counted in an index".into())
    );
    assert_eq!(explained["ignored"], serde_json::json!([]));
    assert!(db.estimate_with("SELECT * FROM items WHERE lower(word) = 'w7'", "{1}") >= 6000.0);
}

#[test]
fn an_index_counts_only_if_it_covers_the_rows_and_compares_as_the_filter_does() {
    let (_server, mut db) = start(ITEMS);
    random_tables::prepare(&mut db);
    let has_icu = db.text("SELECT collprovider FROM pg_collation WHERE collname = 'english'") == "i";
    db.run(MORE_ITEMS);
    let cases = [
        ("(k)", "k IN (1, 2, 2, NULL) AND n = 1", true),
        ("(k DESC)", "k > 990 AND k <= 995", true),
        ("USING hash (k)", "k = 5::bigint", true),
        ("USING hash (k)", "k < 5", false),
        ("(n, k)", "k = 5 AND n = 1", true),
        ("(n, k)", "k = 5", false),
        ("(k)", "k IS NULL", true),
        ("(k)", "k = 1 OR (k = 2 AND n = 0) OR id = 3", true),
        ("(k)", "k = 1 OR n = 7", false),
        ("(k) WHERE n = 1", "k = 5 AND n = 1", true),
        ("(k) WHERE n = 1", "k = 5", false),
        ("(id) WHERE word = 'W5'", "word = 'W5'", true),
        ("(word text_pattern_ops)", "word = 'w5'", true),
        ("(word text_pattern_ops)", "word LIKE 'w99%'", true),
        ("(word COLLATE english)", "word LIKE 'w99%'", false),
        ("(k)", "k IN (1, 2) AND id NOT IN (1, 2, 3)", true),
        ("(k); CREATE INDEX j ON items (n, id)", "(k, n) IN ((1, 1), (2, 0))", true),
        ("(k); CREATE DOMAIN positive AS int CHECK (VALUE > 0)", "k = 5::positive", true),
        ("(k)", "k IN (SELECT unnest(ARRAY[1, 2]))", true),
        ("(k)", "k = ANY (ARRAY(SELECT k FROM items WHERE id < 3))", true),
        ("(k)", "ctid IN (SELECT ctid FROM items WHERE k = 5 LIMIT 100)", true),
        ("(word)", "word = 'w5' COLLATE caseless", false),
        ("(word COLLATE caseless)", "word = 'w5' COLLATE caseless", true),
        ("(word)", "word COLLATE english BETWEEN 'w998' AND 'x'", false),
        ("(word COLLATE english)", "word COLLATE english BETWEEN 'w998' AND 'x'", true),
    ];
    let needs_icu = |case: &(&str, &str, bool)| case.0.contains("COLLATE") || case.1.contains("COLLATE");
    for (index, filter, counts) in cases.into_iter().filter(|case| has_icu || !needs_icu(case)) {
        db.run(&format!("DROP INDEX IF EXISTS i, j; CREATE INDEX i ON items {index}"));
        let query = format!("SELECT * FROM items WHERE {filter}");
        assert_valid(&mut db, &query);
        assert_eq!(db.estimate(&query) == db.count(&query), counts, "{index}: {filter}");
    }
}

#[test]
fn a_count_is_of_the_rows_that_the_next_statement_sees() {
    let (server, mut db) =
        start(&format!("{ITEMS}; ALTER TABLE items SET (fillfactor = 50); CLUSTER items USING items_pkey"));
    let mut other = server.connect_to("test");
    let query = "SELECT * FROM items WHERE k = 5";
    // An index that is built after these updates has no entries for the old versions.
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    other.run("UPDATE items SET k = 6 WHERE k = 5; CREATE INDEX ON items (k)");
    assert_valid(&mut db, query);
    db.run("COMMIT");
    other.run("UPDATE items SET k = 5 WHERE k = 6");
    other.run("BEGIN; INSERT INTO items VALUES (-1, 5); DELETE FROM items WHERE id = 5");
    db.run("BEGIN; UPDATE items SET n = 7 WHERE id = 6; DELETE FROM items WHERE id = 1006; INSERT INTO items VALUES (-2, 5)");
    assert_exact(&mut db, query);
    assert_exact(&mut db, &format!("{query} AND n = 7"));
    let within = format!(
        "WITH new AS (INSERT INTO items VALUES (-3, 5) RETURNING id) SELECT lpbound_estimate('{query}') FROM new"
    );
    assert_eq!(db.value::<f64>(&within), db.count(query));
}

#[test]
fn a_count_takes_no_predicate_lock_and_waits_for_no_row() {
    let (server, mut db) = start(&format!("{ITEMS}; CREATE INDEX ON items (k)"));
    let mut other = server.connect_to("test");
    other.run(
        "BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE items SET n = 3 WHERE k = 5; INSERT INTO items VALUES (-1, 5)",
    );
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL lock_timeout = '10s'");
    assert_eq!(db.estimate("UPDATE items x SET n = 1 FROM items y WHERE y.k = 5 AND x.id = y.id AND x.n = 1"), 5.0);
    assert_eq!(db.count("SELECT FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()"), 0.0);
}

#[test]
fn the_pages_that_a_bound_reads_do_not_grow_with_the_table() {
    let (_server, mut db) = start(&format!("{ITEMS}; CREATE INDEX ON items (n)"));
    db.run("INSERT INTO items SELECT g, g, '', 0 FROM generate_series(5001, 400000) g; BEGIN");
    let pages = "SELECT sum(pg_stat_get_xact_blocks_fetched(oid)) FROM pg_class WHERE relname ~ '^items'";
    let before: f64 = db.value(pages);
    assert!(db.estimate("SELECT * FROM items x JOIN items y ON y.n = x.k WHERE x.id < 3 OR x.n = 0") > 1e5);
    assert!(db.value::<f64>(pages) - before < 200.0);
}

#[test]
fn partitions_and_children_are_counted_each_in_its_own_index() {
    let (_server, mut db) = start(&format!(
        "{ITEMS}; CREATE TABLE p (id int, k int) PARTITION BY RANGE (id); CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (2500);
         CREATE TABLE p2 (k int, id int); ALTER TABLE p ATTACH PARTITION p2 DEFAULT; CREATE INDEX ON p (k);
         CREATE TABLE parent (id int, k int); CREATE TABLE child () INHERITS (parent); CREATE INDEX ON child (k)"
    ));
    db.run("INSERT INTO p SELECT id, k FROM items; INSERT INTO child TABLE p");
    for table in ["p", "parent"] {
        assert_exact(&mut db, &format!("SELECT * FROM {table} t JOIN items i USING (id) WHERE t.k = 5 AND i.n = 1"));
        assert_exact(&mut db, &format!("SELECT * FROM {table} t JOIN items i USING (k) WHERE i.id = 5"));
    }
    db.run("INSERT INTO parent VALUES (1, 5)");
    assert_valid(&mut db, "SELECT * FROM parent WHERE k = 5");
}

#[test]
fn a_second_plan_knows_how_few_rows_a_new_tenant_or_a_list_of_absent_ids_has() {
    let (_server, mut db) = start_with(
        &["lpbound.debug_switch_after = 0"],
        "CREATE TABLE orders AS SELECT g AS id, g % 4 AS tenant FROM generate_series(1, 40000) g;
         CREATE TABLE items AS SELECT g AS id, 1 + g / 2 AS order_id FROM generate_series(1, 79000) g;
         CREATE INDEX ON orders (tenant); CREATE INDEX ON orders (id); CREATE INDEX ON items (order_id)",
    );
    db.run("INSERT INTO orders SELECT -g, CASE WHEN g <= 5 THEN 9 ELSE 1 END FROM generate_series(1, 4000) g; INSERT INTO items SELECT id, id FROM orders WHERE id < 0");
    let absent: Vec<String> = (0..3000).map(|at| (-4000 - at).to_string()).collect();
    for (filter, rows) in [("tenant = 9".to_owned(), 5.0), (format!("o.id IN ({})", absent.join(", ")), 1.0)] {
        let explained =
            db.analyzed(&format!("SELECT * FROM orders o JOIN items i ON i.order_id = o.id WHERE {filter}"));
        let nodes = lpbound_harness::nodes(&explained["Plan"]);
        assert_eq!(explained["Trial"], "skipped");
        assert!(nodes.iter().all(|node| node["Alias"] != "i" || node["Node Type"] != "Seq Scan"), "{explained}");
        let orders = nodes.iter().find(|node| node["Alias"] == "o").unwrap();
        assert_eq!(orders["Plan Rows"].as_f64(), Some(rows), "{explained}");
    }
}
