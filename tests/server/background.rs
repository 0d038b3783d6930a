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

#[test]
fn it_gives_way_among_large_values() {
    let server = Server::start(&[
        "autovacuum_naptime = 1",
        "autovacuum_vacuum_cost_delay = 100",
        "autovacuum_vacuum_cost_limit = 10",
    ]);
    let mut db = server.database("test");
    db.run(
        "CREATE TABLE docs (body text); ALTER TABLE docs ALTER body SET STORAGE EXTERNAL;
         INSERT INTO docs SELECT repeat(md5(g::text), 10000) FROM generate_series(1, 200) g; CREATE INDEX ON docs (md5(body));
         SET lpbound.max_table_size = 0; ANALYZE docs; DELETE FROM lpbound_statistic",
    );
    server.configure(&["lpbound.autocollect = on"]);
    db.run("SELECT pg_reload_conf()");
    eventually("the worker is busy", || db.count("TABLE lpbound_progress") == 1.0);
    db.run("SET lock_timeout = '4s'; BEGIN; ALTER TABLE docs ADD note text");
    assert_eq!(collected_rows(&mut db, "docs"), "");
}

#[test]
fn it_collects_what_is_too_large_for_analyze_unless_a_limit_is_set() {
    let server =
        Server::start(&["autovacuum_naptime = 1", "autovacuum_vacuum_cost_delay = 0", "lpbound.max_table_size = 1GB"]);
    let mut db = server.database("test");
    db.run("CREATE TABLE t AS SELECT g % 7 AS a FROM generate_series(1, 1000) g");
    // Empty pages make it large without being written.
    let path = server.data().join(db.text("SELECT pg_relation_filepath('t')"));
    db.run("CHECKPOINT");
    std::fs::File::options().write(true).open(&path).unwrap().set_len(1 << 30).unwrap();
    let more = path.with_extension("1");
    std::fs::write(&more, [0; 8192]).unwrap();
    let owner = std::os::unix::fs::MetadataExt::uid(&path.metadata().unwrap());
    std::os::unix::fs::chown(more, Some(owner), None).unwrap();
    let mut db = server.connect_to("test");
    db.run("ANALYZE t");
    server.configure(&["lpbound.autocollect = on"]);
    db.run("SELECT pg_reload_conf(), pg_sleep(2.5)");
    assert_eq!(collected_rows(&mut db, "t"), "");

    let file = server.data().join("postgresql.conf");
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace("lpbound.max_table_size = 1GB", "")).unwrap();
    db.run("SELECT pg_reload_conf()");
    eventually("it is collected", || collected_rows(&mut db, "t") == "1000");
    db.run("INSERT INTO t VALUES (1); ANALYZE t");
    db.run("SELECT pg_sleep(2.5)");
    assert_eq!(collected_rows(&mut db, "t"), "1000");
    db.run("INSERT INTO t TABLE t; ANALYZE t");
    eventually("it is collected again", || collected_rows(&mut db, "t") == "2002");
}

#[test]
fn it_collects_again_after_a_crash_and_after_a_promotion_the_most_used_table_first() {
    let (mut server, db) = start_with(
        &["autovacuum_naptime = 1"],
        "CREATE TABLE small AS SELECT generate_series(1, 10) AS a; CREATE TABLE used AS SELECT generate_series(1, 3000) AS b;
         CREATE TABLE middle AS SELECT generate_series(1, 1000) AS c",
    );
    drop(db);
    let standby = server.standby();
    server.stop("immediate");
    server.launch();
    standby.connect().run("SELECT pg_promote()");
    for server in [server, standby] {
        let mut db = server.connect_to("test");
        assert_eq!(db.text("SELECT count(fresh) FROM lpbound_status"), "0");
        db.run("TABLE used; SELECT pg_stat_force_next_flush()");
        server.configure(&["lpbound.autocollect = on"]);
        db.run("SELECT pg_reload_conf()");
        eventually("all are collected", || db.text("SELECT count(fresh) FROM lpbound_status") == "3");
        let order = "SELECT tablename, collected_at FROM lpbound_status ORDER BY collected_at";
        let collected = db.rows(order);
        assert_eq!(collected.iter().map(|row| &row[0]).collect::<Vec<_>>(), ["used", "small", "middle"]);
        db.run("SELECT pg_sleep(2.5)");
        assert_eq!(db.rows(order), collected);
    }
}
