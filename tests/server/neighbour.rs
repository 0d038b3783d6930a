//! The stored statistics, and their collection, change nothing else on the server.

use crate::*;
use lpbound_harness::eventually;

const PAIR: &str = "CREATE TABLE s1 AS SELECT g AS id FROM generate_series(1, 100) g; CREATE TABLE s2 AS TABLE s1";
const PAIR_JOIN: &str = "SELECT * FROM s1 JOIN s2 USING (id)";

/// The user's relations that this session has locked.
fn locks(db: &mut Session) -> String {
    db.text(
        "SELECT relation::regclass::text, mode FROM pg_locks
         WHERE pid = pg_backend_pid() AND relation >= 16384 AND relation::regclass::text !~ '^pg_toast|lpbound' ORDER BY 1, 2",
    )
}

#[test]
fn a_publication_of_all_tables_goes_on_and_applied_rows_are_counted() {
    let server = Server::start(&["wal_level = logical"]);
    let (mut publisher, mut subscriber) = (server.database("publisher"), server.database("subscriber"));
    subscriber.run("CREATE TABLE t (id int PRIMARY KEY); ANALYZE t");
    publisher.run("CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION p FOR ALL TABLES");
    publisher.run("SELECT pg_create_logical_replication_slot('s', 'pgoutput')");
    subscriber.run(&format!(
        "CREATE SUBSCRIPTION s CONNECTION 'host={} dbname=publisher user=postgres' PUBLICATION p
         WITH (create_slot = false, copy_data = false)",
        server.directory().display()
    ));
    assert_eq!(publisher.text("SELECT tablename FROM pg_publication_tables"), "t");
    for rows in 1..=3 {
        publisher.run(&format!("ANALYZE t; DELETE FROM lpbound_statistic; INSERT INTO t VALUES ({rows})"));
        eventually("the row has arrived", || subscriber.count("TABLE t") == f64::from(rows));
        assert_exact(&mut subscriber, "TABLE t");
    }
    assert!(!server.log().contains("ERROR"), "{}", server.log());
}

#[test]
fn analyze_adds_no_serialization_conflict() {
    let (server, mut db) = start_with(&["default_transaction_isolation = serializable"], PAIR);
    let mut other = server.connect_to("test");
    for analyze in ["ANALYZE s1", "BEGIN; ANALYZE s1; COMMIT", "SELECT lpbound_analyze('s1')"] {
        db.run("BEGIN");
        db.plan(PAIR_JOIN);
        db.count(PAIR_JOIN);
        other.run(analyze);
        assert_eq!(
            db.text("SELECT DISTINCT relation::regclass::text FROM pg_locks WHERE mode = 'SIReadLock' ORDER BY 1"),
            "s1\ns2"
        );
        db.run("INSERT INTO s1 VALUES (0); COMMIT");
        assert_eq!(other.messages(), "");
    }
}

#[test]
fn no_grant_reveals_stored_values() {
    let server = Server::start(&[]);
    let mut db = server.connect();
    db.run("CREATE ROLE reporting; CREATE ROLE reader IN ROLE pg_read_all_data, pg_write_all_data; CREATE ROLE owner");
    db.run("CREATE DATABASE test OWNER owner");
    let mut db = server.connect_to("test");
    db.run(
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO reporting; ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO reporting;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO reporting; CREATE EXTENSION lpbound;
         CREATE TABLE staff AS SELECT 'secret' AS name; ANALYZE; GRANT ALL ON ALL TABLES IN SCHEMA public TO reporting",
    );
    for role in ["reporting", "reader", "owner"] {
        db.run(&format!("SET ROLE {role}"));
        for statement in [
            "SELECT detail FROM lpbound_statistic",
            "TABLE _lpbound.statistic",
            "COPY _lpbound.statistic TO STDOUT",
            "TABLE _lpbound.chunk",
            "DELETE FROM lpbound_statistic",
            "INSERT INTO lpbound_statistic (relid, format) VALUES (1, 1)",
        ] {
            assert!(db.try_rows(statement).is_err(), "{role}: {statement}");
        }
    }
    db.run("RESET ROLE; DROP TABLE staff; SET ROLE owner; CREATE TABLE own (); GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader");
}

#[test]
fn pg_read_all_data_reads_no_stored_value_even_after_a_refresh() {
    let (_server, mut db) =
        start("CREATE TABLE secret AS SELECT 'SSN-' || md5(g::text) AS ssn FROM generate_series(1, 2000) g");
    let stores = "FROM pg_class WHERE relnamespace = '_lpbound'::regnamespace AND relkind = 'm'";
    for before in ["", "REFRESH MATERIALIZED VIEW _lpbound.statistic; REFRESH MATERIALIZED VIEW _lpbound.chunk"] {
        db.run(before);
        db.run("ANALYZE secret");
        db.run("ANALYZE");
        assert_eq!(db.text("SELECT position('SSN-' IN detail) > 0 FROM lpbound_statistic"), "t");
        assert_eq!(
            db.text(&format!("SELECT sum(pg_relation_size(reltoastrelid)), bool_or(relispopulated) {stores}")),
            "0|f"
        );
        let copied = "SELECT FROM pg_stats WHERE schemaname = '_lpbound' AND attname NOT IN ('relid', 'format', 'attempted_at', 'key')";
        assert_eq!(db.count(copied), 0.0);
    }
}

#[test]
fn the_stored_rows_can_be_maintained_and_deleted() {
    let (_server, mut db) = start(FORUM);
    let bound = db.estimate(BADGES_WITH_POSTS);
    for command in ["VACUUM", "VACUUM FULL", "ANALYZE", "REINDEX TABLE"] {
        db.run(&format!("{command} _lpbound.statistic"));
        db.run(&format!("{command} _lpbound.chunk"));
        assert_eq!((db.estimate(BADGES_WITH_POSTS), db.messages()), (bound, String::new()), "{command}");
    }
    db.run("BEGIN; DELETE FROM lpbound_statistic WHERE relid = 'posts'::regclass");
    assert_by_size(&mut db, "TABLE posts", "posts");
    db.run("ROLLBACK");
    assert_eq!(db.estimate(BADGES_WITH_POSTS), bound);
    // No chunk outlasts its row.
    db.run("ANALYZE; DROP TABLE users; DELETE FROM lpbound_statistic");
    db.run("VACUUM _lpbound.chunk");
    assert_eq!(db.text("SELECT relpages > 0, reltuples FROM pg_class WHERE oid = '_lpbound.chunk'::regclass"), "t|0");
}

#[test]
fn analyze_leaves_the_transactions_view_of_the_cumulative_statistics() {
    let (server, mut db) = start("CREATE TABLE t AS SELECT 1 AS id");
    let allocated = "SELECT buffers_alloc FROM pg_stat_bgwriter";
    let before = db.text(&format!("BEGIN; {allocated}"));
    let mut other = server.connect_to("test");
    other.run("CREATE TABLE junk (n int); INSERT INTO junk SELECT generate_series(1, 50000)");
    eventually("the background writer has reported", || other.text(allocated) != before);
    assert_eq!(db.text(&format!("ANALYZE t; {allocated}")), before);
}

#[test]
fn planning_and_analyze_wait_for_no_maintenance_of_the_catalog() {
    let (server, mut db) = start(FORUM);
    for command in [
        "REINDEX TABLE _lpbound.statistic",
        "REINDEX INDEX _lpbound.statistic_relid",
        "REINDEX INDEX _lpbound.chunk_key",
        "DELETE FROM lpbound_statistic",
    ] {
        db.run(&format!("BEGIN; {command}"));
        let mut other = server.connect_to("test");
        other.run("SET lock_timeout = '5s'");
        assert!(other.planned_rows(BADGES_WITH_POSTS) > 0.0);
        other.run("ANALYZE posts; CREATE TABLE t (); DROP TABLE t");
        assert!(!other.messages().contains("lock timeout"), "{command}");
        db.run("ROLLBACK");
    }
}

#[test]
fn a_reindex_of_the_catalog_waits_for_statistics_that_are_not_yet_committed() {
    let (server, mut db) = start("");
    db.run("BEGIN; CREATE TABLE t AS SELECT 1 AS a; ANALYZE t");
    let mut other = server.connect_to("test");
    other.run("SET lock_timeout = '50ms'");
    assert_eq!(other.error("REINDEX INDEX CONCURRENTLY _lpbound.statistic_relid").code().code(), "55P03");
    db.run("COMMIT");
    assert_exact(&mut db, "TABLE t");
}

#[test]
fn temporary_tables_are_bounded_with_nothing_stored() {
    let (_server, mut db) = start("");
    let join = "SELECT * FROM x a JOIN x b USING (k)";
    db.run("CREATE TEMP TABLE x AS SELECT g % 10 AS k FROM generate_series(1, 1000) g; ANALYZE x");
    assert_exact(&mut db, join);
    db.run("BEGIN; SAVEPOINT s; DELETE FROM x; ANALYZE x; ROLLBACK TO s; COMMIT");
    assert_valid(&mut db, join);
    db.run("INSERT INTO x TABLE x");
    assert_valid(&mut db, join);
    assert_eq!(db.text("SELECT pg_relation_size('_lpbound.statistic')"), "0");
}

#[test]
fn analyze_keeps_no_lock_that_postgresql_would_not() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE TABLE parent (a int); CREATE TABLE child () INHERITS (parent); INSERT INTO child VALUES (1)"
    ));
    let commands = ["ANALYZE posts", "DO $$ BEGIN ANALYZE posts; END $$", "ANALYZE parent"];
    let held = |db: &mut Session| {
        commands.map(|command| {
            db.run(&format!("BEGIN; {command}"));
            let held = locks(db);
            db.run("COMMIT");
            held
        })
    };
    let ours = held(&mut db);
    db.run("DO $$ BEGIN ANALYZE posts; ASSERT NOT EXISTS (SELECT FROM pg_locks WHERE relation = 'users'::regclass); END $$");
    db.run("DROP EXTENSION lpbound");
    assert_eq!(ours, held(&mut db));
}

#[test]
fn analyze_leaves_other_temporary_tables_unopened() {
    let (_server, mut db) = start_with(&["max_prepared_transactions = 1"], FORUM);
    db.run("CREATE TEMP TABLE owneruser AS SELECT id FROM users; ANALYZE owneruser");
    db.run("BEGIN; ANALYZE posts; PREPARE TRANSACTION 'p'");
    db.run("COMMIT PREPARED 'p'");
    assert_bound(&mut db, BADGES_WITH_POSTS, 1.01);
}

#[test]
fn the_quick_stages_of_vacuumdb_collect_nothing() {
    let (server, mut db) = start("");
    db.run(&format!("{PAIR}; SET default_statistics_target = 10; ANALYZE"));
    assert_eq!(db.count("TABLE lpbound_statistic"), 0.0);
    server.tool("vacuumdb", &["--analyze-in-stages", "test"]);
    assert_exact(&mut db, PAIR_JOIN);
}

#[test]
fn the_size_limit_counts_toast() {
    let (_server, mut db) = start("CREATE TABLE docs (body text); ALTER TABLE docs ALTER body SET STORAGE EXTERNAL");
    db.run("INSERT INTO docs SELECT repeat(md5(g::text), 10000) FROM generate_series(1, 10) g");
    db.run("SET lpbound.max_table_size = '1MB'; ANALYZE docs");
    assert_eq!(db.text("SELECT reason FROM lpbound_status"), "larger than lpbound.max_table_size");
}

#[test]
fn the_statistics_of_small_partitions_are_a_tenth_of_their_size() {
    let (_server, mut db) = start(
        "CREATE TABLE ev (day int, user_id int, item_id int, shop_id int, kind int, price int, note text) PARTITION BY LIST (day);
         DO $$ BEGIN FOR g IN 1..20 LOOP EXECUTE format('CREATE TABLE ev_%s PARTITION OF ev FOR VALUES IN (%s)', g, g); END LOOP; END $$;
         INSERT INTO ev SELECT d, g % 1000, g * 7 % 900, g * 13 % 500, g % 100, g * 31 % 1500, 'n' || g % 700
             FROM generate_series(1, 20) d, generate_series(1, 2000) g",
    );
    let share: f64 = db.value(
        "SELECT max((length(summary) + length(detail))::float8 / nullif(pg_relation_size(relid), 0)) FROM lpbound_statistic",
    );
    assert!(share <= 0.1, "{share}");
    assert_bound(&mut db, "SELECT * FROM ev a JOIN ev b USING (user_id)", 1.01);
}

#[test]
fn the_engine_frees_the_arrays_that_it_makes() {
    let (_server, mut db) = start_with(
        &["lpbound.enable_join = on", "lpbound.trial = off"],
        "CREATE TABLE e AS SELECT a AS src, b AS dst, ARRAY[a, b] AS path FROM generate_series(1, 60) a, generate_series(1, 60) b",
    );
    let query = "SELECT r.path || s.dst FROM e r JOIN e s ON r.dst = s.src JOIN e t ON s.dst = t.src AND t.dst = r.src";
    assert!(db.plan(query).to_string().contains("Custom Scan"));
    let before = db.memory("VmHWM");
    assert_eq!(db.analyzed(query)["Plan"]["Actual Rows"].as_f64(), Some(216_000.0));
    assert!(db.memory("VmHWM") - before < 30 << 20);
}

#[test]
fn collecting_a_table_does_not_fail_while_its_referenced_table_is_locked() {
    let (server, mut db) = start(
        "CREATE TABLE kinds AS SELECT g AS id, g % 5 AS family FROM generate_series(1, 2000) g;
         ALTER TABLE kinds ADD PRIMARY KEY (id);
         CREATE TABLE items (kind int REFERENCES kinds);
         INSERT INTO items SELECT 1 + g % 2000 FROM generate_series(1, 9000) g",
    );
    db.run("DELETE FROM items WHERE kind > 1000");
    // More rows of one family than what was borrowed before allows.
    db.run("INSERT INTO items SELECT 1 FROM generate_series(1, 4000)");
    let mut other = server.connect_to(&db.text("SELECT current_database()"));
    other.run("BEGIN; LOCK kinds");
    db.run("SELECT lpbound_analyze('items')");
    other.run("ROLLBACK");
    assert_exact(&mut db, "SELECT * FROM items");
    assert_valid(&mut db, "SELECT * FROM items JOIN kinds ON id = kind WHERE family = 1");
}
