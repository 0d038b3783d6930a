//! A write is counted before anyone can see it.

use crate::*;
use serde_json::Value;
use std::io::Write;

const TABLE: &str = "CREATE TABLE t AS SELECT g AS a FROM generate_series(1, 100) g;";
const SELF_JOIN: &str = "SELECT * FROM t x JOIN t y USING (a)";
const INSERT: &str = "INSERT INTO t SELECT 1 FROM generate_series(1, 10)";

fn writes(db: &mut Session) -> u64 {
    db.value("SELECT writes_since FROM lpbound_status WHERE tablename = 't'")
}

#[test]
fn every_way_of_writing_is_counted_while_its_session_reports_nothing() {
    let (server, mut db) = start(&format!(
        "{TABLE} CREATE TABLE p (a int) PARTITION BY LIST (a); ALTER TABLE p ATTACH PARTITION t DEFAULT;
         CREATE TABLE source (a int);
         CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO t VALUES (1); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER passed AFTER INSERT ON source INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION pass()"
    ));
    let mut writer = server.connect_to("test");
    writer.run("BEGIN");
    let statements = [
        INSERT,
        "INSERT INTO p SELECT 1 FROM generate_series(1, 10)",
        "INSERT INTO source SELECT generate_series(1, 10)",
        "UPDATE p SET a = 1 WHERE a BETWEEN 2 AND 11",
        "MERGE INTO t USING generate_series(96, 105) g ON a = g WHEN MATCHED THEN UPDATE SET a = 1 WHEN NOT MATCHED THEN INSERT VALUES (1)",
        &format!("SAVEPOINT s; {INSERT}; RELEASE s"),
        "COPY",
    ];
    for (done, statement) in (1..).zip(statements) {
        if statement == "COPY" {
            let mut copy = writer.client.copy_in("COPY p FROM STDIN").unwrap();
            copy.write_all("1\n".repeat(10).as_bytes()).unwrap();
            copy.finish().unwrap();
        } else {
            writer.run(statement);
        }
        writer.run("COMMIT AND CHAIN");
        assert_eq!(
            (writes(&mut db), db.explain(SELF_JOIN)["fresh"].as_bool()),
            (10 * done, Some(false)),
            "{statement}"
        );
        assert_valid(&mut db, SELF_JOIN);
    }
}

#[test]
fn a_loaders_unreported_counts_hide_no_other_write() {
    let (server, mut db) = start("CREATE TABLE t (a int)");
    let mut loader = server.connect_to("test");
    loader.run(&format!("BEGIN; {INSERT}; ANALYZE t; COMMIT AND CHAIN"));
    db.error("DROP DATABASE test");
    assert_eq!(db.explain("TABLE t")["fresh"], true);
    db.run(&format!("BEGIN; {INSERT}"));
    assert_exact(&mut db, "TABLE t");
}

#[test]
fn a_write_that_commits_after_a_collection_is_counted_even_if_prepared() {
    let (mut server, mut db) = start_with(&["max_prepared_transactions = 1"], TABLE);
    let mut writer = server.connect_to("test");
    writer.run(&format!("BEGIN; {INSERT}"));
    db.run("ANALYZE t");
    writer.run("COMMIT");
    assert_exact(&mut db, "TABLE t");

    writer.run(&format!("BEGIN; {INSERT}; PREPARE TRANSACTION 'p'"));
    db.run("ANALYZE t");
    db.run("COMMIT PREPARED 'p'");
    assert_exact(&mut db, "TABLE t");
    db.run("ANALYZE t");
    assert_eq!(db.explain("TABLE t")["fresh"], true);

    writer.run(&format!("BEGIN; {INSERT}; PREPARE TRANSACTION 'p'"));
    server.stop("immediate");
    server.launch();
    let mut db = server.connect_to("test");
    db.run("ANALYZE t");
    db.run("COMMIT PREPARED 'p'");
    assert_eq!(db.explain("TABLE t")["fresh"], Value::Null);
}

#[test]
fn counts_outlast_a_reset_of_the_cumulative_statistics_and_a_clean_restart() {
    let (mut server, mut db) = start(TABLE);
    db.run(INSERT);
    db.run("SELECT pg_stat_reset()");
    drop(db);
    server.stop("fast");
    server.launch();
    let mut db = server.connect_to("test");
    assert_eq!((writes(&mut db), db.explain("TABLE t")["fresh"].as_bool()), (10, Some(false)));
}

#[test]
fn freshness_is_unknown_where_writes_may_have_gone_uncounted() {
    let (server, mut db) = start(TABLE);
    server.connect_to("test").run(&format!("BEGIN; SET LOCAL track_counts = off; {INSERT}; COMMIT"));
    assert_eq!(db.explain("TABLE t")["fresh"], Value::Null);

    db.run("ANALYZE t");
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t");
    server.connect_to("test").run("DELETE FROM t; ANALYZE t");
    assert_eq!(db.explain("TABLE t")["fresh"], Value::Null);

    let (_server, mut db) = start_with(&["shared_preload_libraries = ''"], TABLE);
    assert_eq!(db.explain("TABLE t")["fresh"], Value::Null);

    db.run("CREATE TEMP TABLE own AS TABLE t; ANALYZE own");
    assert_eq!(db.explain("TABLE own")["fresh"], true);
    db.run("BEGIN; SET LOCAL track_counts = off; INSERT INTO own TABLE t; COMMIT");
    assert_eq!(db.explain("TABLE own")["fresh"], Value::Null);
}

#[test]
fn a_snapshot_that_sees_a_unique_key_twice_is_bounded() {
    let (server, mut db) =
        start(&format!("{TABLE} ALTER TABLE t ADD PRIMARY KEY (a); CREATE TABLE r AS SELECT 1 AS a FROM t"));
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t");
    server.connect_to("test").run("DELETE FROM t WHERE a = 1");
    db.run("INSERT INTO t VALUES (1)");
    assert_eq!(db.count("SELECT * FROM t JOIN r USING (a) WHERE a = 1"), 200.0);
    assert_valid(&mut db, "SELECT * FROM t JOIN r USING (a) WHERE a = 1");
    assert_valid(&mut db, SELF_JOIN);
}
