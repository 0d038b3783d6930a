//! Dumps, crashes, damage and concurrency.

use crate::*;
use lpbound_harness::{eventually, soak};
use std::time::Duration;

#[test]
fn a_dump_keeps_the_dbas_choices_and_no_statistics() {
    let (server, _) = start(&format!("{FORUM} ALTER TABLE posts ALTER score SET STATISTICS 0"));
    server.tool("pg_dump", &["--format=custom", "--file=dump", "test"]);
    server.tool("createdb", &["restored"]);
    server.tool("pg_restore", &["--exit-on-error", "--jobs=2", "--dbname=restored", "dump"]);
    let mut db = server.connect_to("restored");
    assert_eq!(db.count("TABLE lpbound_statistic"), 0.0);
    db.run("ANALYZE");
    assert_eq!(
        db.text("SELECT attname FROM lpbound_stats WHERE tablename = 'posts' AND attname IS NOT NULL"),
        "id\nowneruserid"
    );
    db.run("DROP EXTENSION lpbound; CREATE EXTENSION lpbound; DROP SCHEMA public CASCADE");
}

#[test]
fn after_kill_9_during_a_collection_the_old_statistics_are_whole() {
    let (server, mut db) = start(FORUM);
    let (before, pid) =
        (db.text("SELECT md5(s::text) FROM lpbound_statistic s ORDER BY relid"), db.text("SELECT pg_backend_pid()"));
    std::thread::scope(|scope| {
        let slow = scope
            .spawn(|| db.try_rows("SET vacuum_cost_delay = 100; SET vacuum_cost_limit = 2; SELECT lpbound_analyze()"));
        let mut watcher = server.connect_to("test");
        eventually("the second table is being read", || {
            watcher.text("SELECT relid::regclass FROM lpbound_progress") == "posts"
        });
        assert!(std::process::Command::new("bash").args(["-c", &format!("kill -9 {pid}")]).status().unwrap().success());
        assert!(slow.join().unwrap().is_err());
    });
    eventually("the server has recovered", || server.log().matches("ready to accept").count() == 2);
    let mut db = server.connect_to("test");
    assert_eq!(db.text("SELECT md5(s::text) FROM lpbound_statistic s ORDER BY relid"), before);
    assert_bound(&mut db, BADGES_WITH_POSTS, 1.01);
}

#[test]
fn a_damaged_or_newer_row_gives_a_warning_and_native_estimates() {
    let (_server, mut db) = start(FORUM);
    let native = native_rows(&mut db, BADGES_WITH_POSTS);
    let damages = [
        "format = 4",
        "format = -1",
        "summary = ''",
        "summary = NULL",
        "summary = set_byte(summary, 40, 255 - get_byte(summary, 40))",
        "summary = (SELECT summary FROM lpbound_statistic WHERE relid = 'badges'::regclass)",
        "detail = substring(detail FOR 999)",
        "witnesses = 'nonsense'",
    ];
    for damage in damages {
        db.run(&format!("UPDATE lpbound_statistic SET {damage} WHERE relid = 'posts'::regclass"));
        assert_eq!(db.planned_rows(BADGES_WITH_POSTS), native, "{damage}");
        assert!(db.messages().starts_with("WARNING: ignoring the lpbound statistics of table \"posts\""), "{damage}");
        assert_by_size(&mut db, "SELECT * FROM posts WHERE score = 1", "posts");
        db.notices();
        db.run("ANALYZE posts");
        assert_valid(&mut db, BADGES_WITH_POSTS);
    }
    db.run("ALTER MATERIALIZED VIEW _lpbound.statistic RENAME TO other");
    assert_eq!(db.planned_rows(BADGES_WITH_POSTS), native);
    db.run("ANALYZE; DROP TABLE users");
}

#[test]
fn planning_does_not_wait_for_a_lock_on_the_catalog() {
    let (server, mut db) = start(FORUM);
    db.run("BEGIN; LOCK lpbound_statistic");
    let mut other = server.connect_to("test");
    other.run("SET lock_timeout = '5s'");
    assert_eq!(other.planned_rows(BADGES_WITH_POSTS), native_rows(&mut other, BADGES_WITH_POSTS));
    db.run("COMMIT");
    assert_eq!(other.planned_rows(BADGES_WITH_POSTS), other.estimate(BADGES_WITH_POSTS));
}

#[test]
fn vacuum_does_not_lock_the_statistics_to_shorten_their_files() {
    let (_server, mut db) = start(FORUM);
    let size = "SELECT pg_relation_size('_lpbound.statistic') > 0, pg_relation_size('_lpbound.chunk') > 0";
    db.run("DELETE FROM lpbound_statistic");
    db.run("VACUUM _lpbound.statistic, _lpbound.chunk");
    assert_eq!(db.text(size), "t|t");
}

#[test]
fn writers_ddl_analyze_and_joins_run_together() {
    soak::run(Duration::from_secs(10));
}
