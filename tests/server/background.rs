//! The worker that collects after autovacuum.

use crate::*;
use lpbound_harness::eventually;

const BUSY: [&str; 3] = ["autovacuum = on", "autovacuum_naptime = 1", "lpbound.autocollect = on"];

fn collected_rows(db: &mut Session, table: &str) -> String {
    db.text(&format!("SELECT n_rows FROM lpbound_status WHERE tablename = '{table}'"))
}

#[test]
fn it_follows_autovacuum_in_every_database_and_can_be_turned_off() {
    let server = Server::start(&BUSY);
    let mut sessions = ["one", "two"].map(|name| server.database(name));
    for db in &mut sessions {
        db.run(
            "CREATE TABLE t AS SELECT g % 7 AS a FROM generate_series(1, 1000) g;
             CREATE TABLE p (a int) PARTITION BY LIST (a); CREATE TABLE few PARTITION OF p FOR VALUES IN (9); CREATE TABLE many PARTITION OF p DEFAULT;
             INSERT INTO p TABLE t UNION ALL VALUES (9); SELECT pg_stat_force_next_flush()",
        );
    }
    for db in &mut sessions {
        eventually("the tables are collected", || {
            collected_rows(db, "t") == "1000" && collected_rows(db, "p") == "1001"
        });
        assert_exact(db, "SELECT * FROM p x JOIN p y USING (a)");
    }
    let db = &mut sessions[0];
    db.run("VACUUM FULL t");
    eventually("the rewritten table is collected", || collected_rows(db, "t") == "1000");

    server.configure(&["lpbound.autocollect = off"]);
    db.run("SELECT pg_reload_conf(), pg_sleep(1.5); INSERT INTO t TABLE t; SELECT pg_stat_force_next_flush()");
    eventually("autovacuum has analyzed it", || {
        db.text("SELECT reltuples FROM pg_class WHERE relname = 't'") == "2000"
    });
    db.run("SELECT pg_sleep(2.5)");
    assert_eq!(collected_rows(db, "t"), "1000");
    assert!(!server.log().contains("FATAL") && !server.log().contains("ERROR"), "{}", server.log());
}

#[test]
fn it_goes_on_after_a_table_fails_and_does_not_try_that_again() {
    let server = Server::start(&[&BUSY[..], &["temp_file_limit = 0", "autovacuum_work_mem = 1MB"]].concat());
    let mut db = server.database("test");
    db.run("SET work_mem = '64MB'; CREATE TABLE spills AS SELECT g FROM generate_series(1, 100000) g; CREATE TABLE t AS SELECT g FROM generate_series(1, 100) g; SELECT pg_stat_force_next_flush()");
    eventually("both are tried", || db.text("SELECT count(*) FROM lpbound_statistic") == "2");
    db.run("SELECT pg_sleep(2.5)");
    assert_eq!(collected_rows(&mut db, "t"), "100");
    assert_eq!(
        db.text("SELECT reason FROM lpbound_status WHERE tablename = 'spills'"),
        "collection failed with SQLSTATE 53400"
    );
    assert_eq!(server.log().matches("could not collect").count(), 1);
}

#[test]
fn it_is_throttled_and_gives_way_to_ddl_database_commands_and_shutdown() {
    // Throttled like this, the collection would take minutes.
    let mut server = Server::start(&[
        "autovacuum_naptime = 1",
        "autovacuum_vacuum_cost_delay = 100",
        "autovacuum_vacuum_cost_limit = 1",
    ]);
    for name in ["first", "second"] {
        server.database(name).run("CREATE TABLE t AS SELECT g FROM generate_series(1, 500000) g; SET lpbound.max_table_size = 0; ANALYZE t; DELETE FROM lpbound_statistic");
    }
    server.configure(&["lpbound.autocollect = on"]);
    let mut admin = server.connect();
    admin.run("SELECT pg_reload_conf(); CREATE EXTENSION lpbound; SET statement_timeout = '4s'");
    let await_work = |admin: &mut Session, database: &str| {
        let running = format!("SELECT count(*) FROM lpbound_progress WHERE datname = '{database}' AND rows_done > 0");
        eventually("the worker is busy", || admin.text(&running) == "1");
    };
    await_work(&mut admin, "first");
    server.connect_to("first").run("SET lock_timeout = '4s'; ALTER TABLE t ADD b int");
    await_work(&mut admin, "second");
    admin.run("DROP DATABASE second");
    await_work(&mut admin, "first");
    admin.run("CREATE DATABASE copy TEMPLATE first");
    eventually("the worker is busy", || admin.text("SELECT count(*) FROM lpbound_progress") == "1");
    server.stop("fast");
    assert!(
        server.log().contains("database system is shut down") && !server.log().contains("WARNING"),
        "{}",
        server.log()
    );
}
