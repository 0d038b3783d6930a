//! The ways in which the library comes to be loaded, and what it leaves alone.

use crate::*;

fn hooks_work(db: &mut Session) -> bool {
    db.planned_rows(BADGES_WITH_POSTS) > db.count(BADGES_WITH_POSTS) - 1.0
}

#[test]
fn without_preloading_it_works_in_its_own_connection_and_says_so() {
    let server = Server::start(&["shared_preload_libraries = ''"]);
    let mut db = server.database("test");
    assert!(db.notices()[0].hint().unwrap().contains("shared_preload_libraries"));
    db.run(FORUM);
    db.run("ANALYZE");
    assert!(hooks_work(&mut db));

    let mut other = server.connect_to("test");
    assert!(!hooks_work(&mut other));
    assert_valid(&mut other, BADGES_WITH_POSTS);
}

#[test]
fn preloaded_either_way_it_works_in_every_connection() {
    for settings in [&[][..], &["shared_preload_libraries = ''", "session_preload_libraries = 'lpbound'"]] {
        let server = Server::start(settings);
        assert_eq!(server.database("test").messages(), "");
        server.connect_to("test").run(&format!("{FORUM} ANALYZE"));
        assert!(hooks_work(&mut server.connect_to("test")));
    }
}

#[test]
fn preloaded_but_not_created_or_dropped_it_changes_nothing() {
    let server = Server::start(&[]);
    let (mut db, mut other) = (server.connect(), server.connect());
    db.run(&format!("{FORUM} ANALYZE; CREATE TABLE lpbound_statistic (decoy int)"));
    let native = native_rows(&mut db, BADGES_WITH_POSTS);
    assert_eq!(other.planned_rows(BADGES_WITH_POSTS), native);

    db.run("CREATE SCHEMA \"Else where\"; CREATE EXTENSION lpbound SCHEMA \"Else where\"; SELECT \"Else where\".lpbound_analyze()");
    other.run(&format!("PREPARE q AS {BADGES_WITH_POSTS}"));
    assert!(hooks_work(&mut other) && other.planned_rows("EXECUTE q") > native);

    db.run("DROP EXTENSION lpbound");
    assert_eq!((other.planned_rows(BADGES_WITH_POSTS), other.planned_rows("EXECUTE q")), (native, native));
    db.run("ANALYZE; DROP TABLE posts");
    assert_eq!(db.messages() + &other.messages(), "");
}

#[test]
fn errors_of_other_statements_keep_every_field() {
    let statements = [
        "ALTER TABLE t ADD CONSTRAINT once UNIQUE (a)",
        "DO 'BEGIN INSERT INTO t VALUES (NULL); END'",
        "CREATE TABLE u AS SELECT missing FROM t",
        "ANALYZE t (missing)",
        "EXPLAIN SELECT * FROM t x JOIN t y USING (a) WHERE x.a = refuse()",
    ];
    let errors = |settings: &[&str], create: &str| {
        let server = Server::start(settings);
        let mut db = server.connect();
        db.run(&format!(
            "{create}; CREATE TABLE t (a int NOT NULL); INSERT INTO t VALUES (1), (1); ANALYZE t;
             CREATE FUNCTION refuse() RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN RAISE 'no' USING CONSTRAINT = 'c', TABLE = 't'; END$$"
        ));
        statements.map(|statement| db.error(statement))
    };
    assert_eq!(errors(&[], "CREATE EXTENSION lpbound"), errors(&["shared_preload_libraries = ''"], ""));
}

#[test]
fn errors_that_pass_through_our_code_keep_every_field() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT 1 AS a;
         CREATE FUNCTION refuse() RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN RAISE 'nö' USING CONSTRAINT = 'c', ERRCODE = 'ZZ999'; END$$",
    );
    let error = db.error("SELECT lpbound_estimate('SELECT * FROM t WHERE a = refuse()')");
    assert_eq!(
        (error.message(), error.code().code(), error.constraint(), error.detail()),
        ("nö", "ZZ999", Some("c"), None)
    );
    assert!(error.where_().unwrap().contains("refuse() line 1"));
}

#[test]
fn make_installs_and_uninstalls_under_destdir() {
    let server = Server::empty(None);
    let make = |target: &str| {
        let mut command = std::process::Command::new("make");
        command
            .args(["-s", "-C", concat!(env!("CARGO_MANIFEST_DIR"), "/.."), target])
            .arg(format!("DESTDIR={}", server.directory().display()));
        assert!(command.status().unwrap().success());
        let files = std::process::Command::new("find")
            .arg(server.directory())
            .args(["-type", "f", "-printf", "%f\n"])
            .output()
            .unwrap();
        let mut names: Vec<String> = String::from_utf8(files.stdout).unwrap().lines().map(String::from).collect();
        names.sort();
        names
    };
    let scripts =
        ["lpbound--0.1.0--0.2.0.sql", "lpbound--0.1.0.sql", "lpbound--0.2.0--0.3.0.sql", "lpbound--0.3.0--0.4.0.sql"];
    assert_eq!(make("install"), [&scripts[..], &["lpbound.control", "lpbound.so"]].concat());
    assert!(make("uninstall").is_empty());
}

#[test]
fn until_it_is_updated_queries_run_and_its_functions_say_to_update() {
    let server = Server::start(&["lpbound.debug_switch_after = 0"]);
    let mut db = server.connect();
    db.run(FORUM);
    let rows = db.count(BADGES_WITH_POSTS);
    for version in ["0.1.0", "0.2.0", "0.3.0"] {
        db.run(&format!("CREATE EXTENSION lpbound VERSION '{version}'; ANALYZE; CREATE TABLE t (); DROP TABLE t"));
        assert_eq!(db.count(BADGES_WITH_POSTS), rows);
        for call in ["SELECT lpbound_estimate('SELECT 1')", "SELECT lpbound_analyze()", "TABLE lpbound_status"] {
            assert_eq!(db.error(call).hint(), Some("Run ALTER EXTENSION lpbound UPDATE."), "{version}: {call}");
        }
        let mut other = server.connect();
        assert!(!hooks_work(&mut other));
        db.run("ALTER EXTENSION lpbound UPDATE; ANALYZE");
        assert!(hooks_work(&mut other));
        db.run("DROP EXTENSION lpbound");
        assert_eq!(db.messages(), "");
    }
}
