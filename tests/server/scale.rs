//! Large tables, odd tables, and collections that fail or are cancelled.

use crate::*;
use lpbound_harness::eventually;

#[test]
fn a_table_over_the_size_limit_is_skipped_aloud_but_can_be_collected() {
    let (_server, mut db) =
        start_with(&["lpbound.max_table_size = 8kB"], "CREATE TABLE t AS SELECT g FROM generate_series(1, 1000) g");
    db.run("ANALYZE t");
    assert_eq!(db.messages(), "NOTICE: lpbound skips \"t\": it is larger than lpbound.max_table_size\n");
    assert_eq!(db.text("SELECT reason FROM lpbound_status"), "larger than lpbound.max_table_size");
    assert_by_size(&mut db, "TABLE t", "t");
    db.run("SELECT lpbound_analyze('t'); ANALYZE t");
    assert_exact(&mut db, "TABLE t");
}

#[test]
fn a_table_that_cannot_be_collected_never_fails_analyze() {
    let (_server, mut db) =
        start("CREATE TABLE spills AS SELECT g FROM generate_series(1, 100000) g; CREATE TABLE t AS SELECT 1 AS a");
    db.run("INSERT INTO t VALUES (2); SET temp_file_limit = 0; SET maintenance_work_mem = '1MB'");
    db.run("BEGIN; ANALYZE; COMMIT");
    assert!(
        db.messages()
            .starts_with("WARNING: could not collect lpbound statistics for \"spills\": temporary file size exceeds")
    );
    assert_eq!(db.explain("TABLE t")["bound_as_collected"], 2);
    assert_exact(&mut db, "TABLE spills");
    assert_eq!(db.error("SELECT lpbound_analyze('spills')").code().code(), "53400");
}

#[test]
fn a_collection_shows_its_progress_lets_writers_in_and_can_be_cancelled() {
    let (server, mut db) = start("CREATE TABLE t AS SELECT g FROM generate_series(1, 200000) g");
    db.run("ANALYZE VERBOSE t");
    assert!(db.messages().contains("INFO: lpbound: \"t\": 200000 rows, 1 columns"));
    let mut watcher = server.connect_to("test");
    std::thread::scope(|scope| {
        let slow = scope
            .spawn(|| db.error("SET vacuum_cost_delay = 100; SET vacuum_cost_limit = 1; SELECT lpbound_analyze('t')"));
        let progress = "SELECT relid::regclass, phase, scans FROM lpbound_progress WHERE rows_done > 0";
        eventually("it is scanning", || watcher.text(progress) == "t|scanning columns|1");
        assert_eq!(
            watcher.text("SELECT mode FROM pg_locks WHERE relation = 't'::regclass"),
            "ShareUpdateExclusiveLock"
        );
        watcher.run("INSERT INTO t VALUES (0); SELECT pg_cancel_backend(pid) FROM lpbound_progress");
        assert_eq!(slow.join().unwrap().code().code(), "57014");
    });
    assert_eq!(watcher.text("SELECT count(*) FROM lpbound_progress"), "0");
}

#[test]
fn skip_locked_does_not_wait() {
    let (server, mut db) = start("CREATE TABLE t (a int)");
    let mut other = server.connect_to("test");
    other.run("BEGIN; LOCK t");
    db.run("SET statement_timeout = '10s'");
    db.run("ANALYZE (SKIP_LOCKED) t");
    assert!(!db.messages().contains("lpbound"));
}

#[test]
fn temporary_unlogged_and_empty_tables() {
    let (server, mut db) = start(
        "CREATE TEMP TABLE a AS SELECT g % 3 AS k FROM generate_series(1, 9) g; CREATE UNLOGGED TABLE b AS TABLE a;
         CREATE TABLE no_rows (k int); CREATE TABLE no_columns (); INSERT INTO no_columns DEFAULT VALUES;
         CREATE MATERIALIZED VIEW unfilled AS TABLE b WITH NO DATA",
    );
    for query in
        ["SELECT * FROM a JOIN b USING (k)", "SELECT * FROM a JOIN no_rows USING (k)", "SELECT * FROM a, no_columns"]
    {
        assert_exact(&mut db, query);
    }
    let mut other = server.connect_to("test");
    other.run("ANALYZE; TABLE lpbound_status");
    assert_eq!(other.messages(), "");
    drop(db);
    eventually("the temporary table's row is gone", || other.text("SELECT count(*) FROM lpbound_statistic") == "3");
}

#[test]
fn megabyte_values_and_1600_columns() {
    let columns: Vec<String> = (1..=1600).map(|at| format!("g % {} AS c{at}", at % 40 + 1)).collect();
    let (_server, mut db) = start(&format!(
        "CREATE TABLE wide AS SELECT {} FROM generate_series(1, 200) g;
         CREATE TABLE long AS SELECT (SELECT string_agg(md5((g % 3 * n)::text), '') FROM generate_series(1, 33000) n) AS a FROM generate_series(1, 7) g;
         INSERT INTO long VALUES ('short')",
        columns.join(", ")
    ));
    assert_eq!(db.text("SELECT count(*) FROM lpbound_stats WHERE tablename = 'wide'"), "1600");
    assert_exact(&mut db, "SELECT 1 FROM wide x JOIN wide y USING (c1599)");
    assert_valid(&mut db, "SELECT 1 FROM long x JOIN long y USING (a)");
    assert_valid(&mut db, "SELECT 1 FROM long WHERE a > 'a'");
    assert!(db.value::<usize>("SELECT size_bytes FROM lpbound_status WHERE tablename = 'long'") < 10_000);
}

#[test]
fn databases_that_are_not_utf8() {
    let server = Server::start(&[]);
    for encoding in ["LATIN1", "SQL_ASCII"] {
        server.connect().run(&format!("CREATE DATABASE \"{encoding}\" ENCODING {encoding} TEMPLATE template0"));
        let mut db = server.connect_to(encoding);
        // Byte 0xE9 is é in LATIN1, and in SQL_ASCII no valid UTF-8.
        db.run(
            r#"CREATE EXTENSION lpbound; CREATE FUNCTION e(text) RETURNS text RETURN replace($1, '~', chr(233));
               DO $$BEGIN EXECUTE e('CREATE TABLE "t~" AS SELECT ''caf~'' AS "c~" FROM generate_series(1, 3)'); END$$; ANALYZE"#,
        );
        let query =
            r#"e('SELECT * FROM "t~" x JOIN "t~" y USING ("c~") WHERE "c~" LIKE ''caf~%'' AND y."c~" LIKE ''%~''')"#;
        let checks = "j->'bound', j->'proof'->0->>'table' = e('t~'), j->'ignored'->0->>'clause' LIKE e('%~%'), j->>'formula' LIKE '|Q| <= %'";
        assert_eq!(db.text(&format!("SELECT {checks} FROM lpbound_explain({query}) j")), "9|t|t|t");
        assert_eq!(db.text("SELECT attname = e('c~') FROM lpbound_stats"), "t");
        assert_eq!(db.messages(), "");
    }
}

#[test]
fn past_the_limit_on_relations_the_planner_keeps_its_own_estimates() {
    let (_server, mut db) = start("CREATE TABLE t AS SELECT 1 AS a UNION ALL SELECT 1; SET join_collapse_limit = 1");
    let join = |count: usize| {
        format!(
            "SELECT 1 FROM t t0 {}",
            (1..count).map(|at| format!("JOIN t t{at} ON t{at}.a = t0.a + {at} ")).collect::<String>()
        )
    };
    assert!(db.estimate(&join(128)).is_finite());
    assert_eq!(db.planned_rows(&join(129)), native_rows(&mut db, &join(129)));
    let nested = format!("SELECT 1 FROM ({}) x, ({}) y", join(70), join(70));
    assert_eq!(db.error(&format!("SELECT lpbound_estimate('{nested}')")).code().code(), "54001");
}
