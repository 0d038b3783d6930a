//! A statement holds its rows back and switches only where that is known to be safe, and EXPLAIN says why not.

use crate::attempts::text;
use crate::*;
use lpbound_harness::eventually;

const FORCED: &str = "lpbound.debug_switch_after = 2000";

fn reason(db: &mut Session, statement: &str) -> String {
    db.run("BEGIN");
    let explained = db.analyzed(statement);
    db.run("ROLLBACK");
    explained["Trial Reason"].as_str().or(explained["Trial"].as_str()).unwrap().into()
}

/// Runs a script with mode `off` and with lpbound, checks that both give the same rows, and whether it switched.
#[track_caller]
fn assert_as_off(db: &mut Session, script: &str, switches: bool) {
    let expected = db.sorted_rows(&format!("BEGIN; SET LOCAL lpbound.mode = off; {script}; ROLLBACK"));
    let before = db.switches();
    assert!(db.sorted_rows(&format!("BEGIN; {script}; ROLLBACK")) == expected, "{script}");
    assert_eq!((db.switches() > before, db.messages()), (switches, String::new()), "{script}");
}

#[test]
fn explain_gives_the_reason() {
    let (_server, mut db) = start_staged(
        &[FORCED],
        "CREATE SEQUENCE s; CREATE TABLE keyed (id int PRIMARY KEY);
         CREATE TABLE plain (n text); CREATE TABLE noted (n text); CREATE TABLE parted (n text) PARTITION BY LIST (n);
         CREATE TABLE part PARTITION OF parted DEFAULT; CREATE DOMAIN lucky AS int CHECK (random() >= 0);
         CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RETURN NEW; END$$;
         CREATE TRIGGER t BEFORE INSERT ON noted FOR EACH ROW EXECUTE FUNCTION nothing();
         CREATE TRIGGER t AFTER INSERT ON plain FOR EACH ROW EXECUTE FUNCTION nothing()",
    );
    let code = "it reads the session, which its triggers or functions may change";
    let unversioned = "it reads a sequence, xmax, cmin or cmax";
    let statements = [
        (format!("SELECT current_user, a.id {STAGED_JOIN}"), "dropped"),
        (format!("INSERT INTO plain SELECT current_user {STAGED_JOIN} RETURNING xmax"), "dropped"),
        (format!("INSERT INTO noted SELECT a.id + (now() > '2020-01-01')::int {STAGED_JOIN}"), "dropped"),
        (format!("INSERT INTO noted SELECT count(current_user) {STAGED_JOIN}"), "dropped"),
        (format!("INSERT INTO noted SELECT current_user {STAGED_JOIN}"), code),
        (format!("INSERT INTO parted SELECT current_user {STAGED_JOIN}"), code),
        (
            format!("INSERT INTO keyed SELECT a.id {STAGED_JOIN} ON CONFLICT (id) DO UPDATE SET id = excluded.id"),
            "dropped",
        ),
        (format!("SELECT 7::oid, 's'::regclass {STAGED_JOIN}"), "dropped"),
        (format!("SELECT a.xmax {STAGED_JOIN}"), unversioned),
        (format!("SELECT (SELECT last_value FROM s) {STAGED_JOIN}"), unversioned),
        (format!("SELECT a.id::lucky {STAGED_JOIN}"), "it calls a volatile function"),
        (
            format!(
                "WITH s AS MATERIALIZED (TABLE b) INSERT INTO plain SELECT a.id {STAGED_JOIN} AND EXISTS (TABLE s) RETURNING (SELECT max(id) FROM s)"
            ),
            "a subquery would be read both in an attempt and after it",
        ),
    ];
    for (statement, expected) in statements {
        assert_eq!(reason(&mut db, &statement), expected, "{statement}");
    }
}

#[test]
fn a_tenants_policy_is_rescued_unless_the_tenant_can_change_between_rows() {
    let (_server, mut db) = start_staged(&[FORCED], "CREATE ROLE tenant; CREATE TABLE copied (id int)");
    db.run(
        "GRANT ALL ON a, b, copied TO tenant; ALTER TABLE a ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON a USING (op = current_setting('app.op')); SET app.op = 'new'",
    );
    let ids = format!("SELECT a.id {STAGED_JOIN}");
    let change = "SET LOCAL app.op = 'other'";
    let cursor = |kind: &str, query: &str, first: &str| {
        format!("DECLARE c {kind} CURSOR FOR {query}; MOVE {first} c; {change}; FETCH ALL c")
    };
    let scripts = [
        (ids.clone(), true),
        (format!("INSERT INTO copied {ids}; TABLE copied"), true),
        (format!("DO $$DECLARE n int; BEGIN {ids} AND a.id + b.id = 3000 INTO n; END$$"), true),
        (cursor("NO SCROLL", &ids, "1000"), false),
        (cursor("NO SCROLL", &ids, "1500"), false),
        // These have read all that they will within the first fetch.
        (cursor("NO SCROLL", &ids, "1501"), true),
        (cursor("NO SCROLL", &format!("{ids} ORDER BY a.id + b.id"), "1"), true),
        (format!("DECLARE c SCROLL CURSOR FOR SELECT count(*) {STAGED_JOIN}; FETCH c; {change}; FETCH FIRST c"), true),
    ];
    for (script, switches) in scripts {
        assert_as_off(&mut db, &format!("SET LOCAL ROLE tenant; {script}"), switches);
    }
}

#[test]
fn a_row_sees_what_the_trigger_of_the_row_before_has_set() {
    let (_server, mut db) = start(
        "CREATE TABLE a AS SELECT g AS id, g % 5 AS k FROM generate_series(1, 10) g; CREATE TABLE b AS SELECT generate_series(0, 4) AS k;
         CREATE TABLE ledger (id int, previous text DEFAULT current_setting('app.last')); SET app.last = '0';
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN PERFORM set_config('app.last', NEW.id::text, true); RETURN NEW; END$$;
         CREATE TRIGGER note BEFORE INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION note()",
    );
    for trial in ["on", "watch"] {
        let insert = "INSERT INTO ledger (id) SELECT id FROM a JOIN b USING (k); TABLE ledger";
        assert_as_off(&mut db, &format!("SET LOCAL lpbound.trial = {trial}; {insert}"), false);
    }
}

#[test]
fn watching_holds_no_row_back() {
    let (_server, mut db) = start_staged(&[FORCED, "lpbound.trial = watch"], "CREATE TABLE t (n serial, id int)");
    assert_eq!(db.error(&format!("INSERT INTO t (id) SELECT 1 / (a.id - 1000) {STAGED_JOIN}")).code().code(), "22012");
    assert_eq!(db.text("SELECT last_value, (SELECT sum(watched) FROM lpbound_switches) FROM t_n_seq"), "1000|1");
    db.run(&format!(
        "BEGIN; DECLARE c NO SCROLL CURSOR FOR SELECT a.id {STAGED_JOIN}; FETCH c; SET LOCAL lpbound.trial = on"
    ));
    assert_eq!(text(&mut db, "FETCH ALL c", false).lines().count(), 1499);
}

#[test]
fn a_function_that_is_replaced_after_the_start_keeps_the_first_plan() {
    let (_server, mut db) = start_staged(&[FORCED], "");
    let replacements = [
        (
            "LANGUAGE sql AS 'SELECT $1 % 2 + (nullif($1, 7) IS NOT NULL)::int'",
            "LANGUAGE sql AS 'SELECT $1 % 2 + (nullif($1, 7) IS NULL)::int'",
        ),
        (
            "LANGUAGE sql AS 'SELECT ($1 = ANY (ARRAY[1, 2]))::int'",
            "LANGUAGE sql AS 'SELECT ($1 = ALL (ARRAY[1, 2]))::int'",
        ),
        ("LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'", "LANGUAGE plpgsql AS 'BEGIN RETURN 2; END'"),
        ("LANGUAGE internal AS 'int4inc'", "LANGUAGE internal AS 'int4um'"),
    ];
    for (old, new) in replacements {
        let define = "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE";
        db.run(&format!("{define} {old}"));
        let declare = format!(
            "DECLARE c CURSOR FOR SELECT sum(f(a.id)) {STAGED_JOIN} AND b.id NOT IN (SELECT -f(id) - 9 FROM b)"
        );
        assert_as_off(&mut db, &format!("{declare}; FETCH c"), true);
        assert_as_off(&mut db, &format!("{declare}; {define} {new}; FETCH c"), false);
        let outer = format!(
            "SELECT sum(s.v) {}",
            STAGED_JOIN.replace("WHERE", "LEFT JOIN (SELECT id, f(1) AS v FROM b) s ON s.id = a.id WHERE")
        );
        assert_as_off(&mut db, &format!("DECLARE c CURSOR FOR {outer}; {define} {new}; FETCH c"), false);
        // This call is replaced by its value.
        let declare = format!("DECLARE c CURSOR FOR SELECT sum(f(1) + a.id) {STAGED_JOIN}");
        assert_as_off(&mut db, &format!("{declare}; {define} {new}; FETCH c"), false);
    }
}

#[test]
fn so_does_a_domain_or_a_setting_that_planning_has_read() {
    let (_server, mut db) =
        start_staged(&[FORCED], "CREATE DOMAIN small AS int CONSTRAINT low CHECK (VALUE < 1400) CHECK (VALUE > 0)");
    let declare =
        format!("DECLARE c CURSOR FOR SELECT max(b.batch::small), '\\x41'::bytea::text, count(*) {STAGED_JOIN}");
    assert_as_off(&mut db, &format!("{declare}; FETCH c"), true);
    assert_as_off(&mut db, &format!("{declare}; SET LOCAL bytea_output = escape; FETCH c"), false);
    let declare = format!("DECLARE c CURSOR FOR SELECT max(a.id::small) {STAGED_JOIN}");
    assert_eq!(db.error(&format!("{declare}; ALTER DOMAIN small DROP CONSTRAINT low; FETCH c")).code().code(), "23514");
}

#[test]
fn a_key_is_relied_on_only_if_the_snapshot_agrees_with_it() {
    let (server, mut db) = start(
        "CREATE TABLE users AS SELECT generate_series(1, 20) AS id;
         CREATE TABLE posts AS SELECT g AS id, 1 + g % 3 AS userid FROM generate_series(1, 300) g, generate_series(1, 2);
         CREATE TABLE badges AS SELECT g AS id, 1 + g % 3 AS userid FROM generate_series(1, 300) g",
    );
    let mut other = server.connect_to("test");
    let query = "SELECT count(DISTINCT p.id), count(DISTINCT b.id) FROM users u JOIN posts p ON p.userid = u.id JOIN badges b ON b.userid = u.id";
    db.run("SET cpu_operator_cost = 0");
    let check = |db: &mut Session| {
        for settings in ["lpbound.trial = off", "lpbound.trial = on; SET LOCAL lpbound.debug_switch_after = 9"] {
            assert_eq!(db.text(&format!("SET LOCAL {settings}; {query}; EXECUTE cached")), "300|300\n300|300");
            assert_eq!(db.analyzed(query)["Trial Reason"], "its snapshot may not agree with a constraint");
        }
        db.run("ROLLBACK");
    };
    db.run(&format!("PREPARE cached AS {query}"));
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    other.run("DELETE FROM posts WHERE ctid NOT IN (SELECT min(ctid) FROM posts GROUP BY id); ALTER TABLE posts ADD PRIMARY KEY (id)");
    check(&mut db);

    assert!(
        db.text("SET LOCAL lpbound.trial = off; EXECUTE cached; EXPLAIN EXECUTE cached").contains("LpBoundAggregate")
    );
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    other.run("DELETE FROM posts WHERE id = 1");
    db.run("INSERT INTO posts VALUES (1, 1)");
    check(&mut db);
}

#[test]
fn a_check_that_is_validated_after_the_start_keeps_the_first_plan() {
    let (server, mut db) = start_staged(&[FORCED, "constraint_exclusion = on"], "");
    db.run("ALTER TABLE a ADD CONSTRAINT old CHECK (op <> 'new') NOT VALID");
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR SELECT count(*) {STAGED_JOIN}"));
    server.connect_to("test").run("DELETE FROM a; ALTER TABLE a VALIDATE CONSTRAINT old");
    assert_eq!(text(&mut db, "FETCH c", false), "1500");
}

#[test]
fn a_lock_that_another_session_waits_for_does_not_keep_the_first_plan() {
    let (server, mut db) = start_staged(&[FORCED], "");
    let mut other = server.connect_to("test");
    db.run("ALTER TABLE a ADD PRIMARY KEY (id)");
    db.run("BEGIN; LOCK a IN ROW EXCLUSIVE MODE");
    let waiter = std::thread::spawn(move || other.run("BEGIN; LOCK a; COMMIT"));
    eventually("it waits", || db.count("SELECT FROM pg_locks WHERE NOT granted") > 0.0);
    let update = STAGED_JOIN
        .replace("FROM a JOIN b ON b.id = a.id WHERE", "UPDATE a SET batch = 1 FROM b WHERE b.id = a.id AND");
    assert_eq!(db.analyzed(&update)["Trial"], "dropped");
    db.run("COMMIT");
    waiter.join().unwrap();
}

#[test]
fn local_times_are_joined_with_instants_by_postgresqls_plan_where_clocks_change() {
    let (_server, mut db) = start_with(
        &[FORCED],
        "SET timezone = 'America/New_York';
         CREATE TABLE shifts AS SELECT g AS id, timestamp '2024-03-01' + g * interval '1 hour' AS local FROM generate_series(1, 400) g;
         UPDATE shifts SET local = '2024-03-10 02:30' WHERE local = '2024-03-10 02:00';
         CREATE TABLE pings AS SELECT g AS id, timestamptz '2024-03-01' + g * interval '1 hour' AS zoned FROM generate_series(1, 400) g",
    );
    let query = "SELECT count(*) FROM shifts s JOIN pings p ON s.local = p.zoned WHERE s.id % 1 = 0 AND s.id / 999 = 0 AND p.id % 1 = 0 AND p.id / 999 = 0";
    assert_as_off(&mut db, query, false);
    assert_as_off(&mut db, &format!("SET LOCAL lpbound.trial = off; {query}"), false);
    assert_eq!(reason(&mut db, query), "it compares timestamp with timestamptz");
    assert_as_off(&mut db, &query.replace("s.local", "s.local::timestamptz"), true);
    // Also if there is another reason to keep the first plan.
    let unversioned = query.replace("count(*)", "count(*), count(s.xmax)");
    assert_as_off(&mut db, &format!("SET LOCAL lpbound.trial = off; {unversioned}"), false);
    assert_as_off(&mut db, &format!("SET LOCAL timezone = 'UTC'; {query}"), true);
}

#[test]
fn the_engine_computes_nothing_that_can_fail_for_a_row_without_a_match() {
    let (_server, mut db) = start_with(
        &["lpbound.trial = off"],
        r#"CREATE TABLE users AS SELECT g AS id, CASE g WHEN 0 THEN timestamp '4714-11-24 BC' ELSE '2020-05-05' END AS created,
             CASE g WHEN 0 THEN 'a' END COLLATE "C" AS first, CASE g WHEN 0 THEN 'b' END COLLATE "POSIX" AS last FROM generate_series(0, 10) g;
         CREATE TABLE posts AS SELECT g AS id, 1 + g % 10 AS userid FROM generate_series(1, 900) g; CREATE TABLE badges AS TABLE posts"#,
    );
    let groups =
        ["date_trunc('year', created)", "date_trunc('month', created)", "date_trunc('day', created)", "first < last"];
    for group in groups {
        let joins = "FROM users u JOIN posts p ON p.userid = u.id JOIN badges b ON b.userid = u.id";
        assert_as_off(&mut db, &format!("SELECT {group}, count(DISTINCT p.id), count(*) {joins} GROUP BY 1"), false);
    }
}

#[test]
fn a_function_that_returns_a_set_is_not_read_on_after_an_attempt() {
    let (_server, mut db) = start_staged(
        &[FORCED],
        "CREATE TABLE imports (id int); CREATE TABLE subscribers AS SELECT generate_series(1, 50) AS id;
         CREATE FUNCTION subscriber_ids() RETURNS SETOF int LANGUAGE sql STABLE AS 'SELECT id FROM subscribers'",
    );
    let with = "WITH s AS MATERIALIZED (SELECT subscriber_ids() AS id)";
    let ids = format!("SELECT a.id {STAGED_JOIN} AND EXISTS (SELECT FROM s)");
    let reading_on = format!(
        "{with}, added AS (INSERT INTO imports {ids} RETURNING id) SELECT id FROM s WHERE EXISTS (TABLE added)"
    );
    assert_as_off(&mut db, &reading_on, false);
    // This one is left half read, and is ended within the attempt.
    assert_as_off(&mut db, &format!("{with} INSERT INTO imports {ids}; TABLE imports"), true);
}

#[test]
fn a_statement_that_fails_after_a_switch_leaves_no_parallel_context() {
    let (server, mut db) = start_with(
        &["lpbound.debug_switch_after = 10"],
        "CREATE TABLE events (id int PRIMARY KEY, kind int, pad text)",
    );
    db.run("INSERT INTO events SELECT g, (g > 29700)::int, repeat('x', 100) FROM generate_series(1, 30000) g ORDER BY md5(g::text)");
    db.run("ANALYZE events; SET min_parallel_table_scan_size = 0; SET parallel_setup_cost = 100");
    let with = "WITH c AS MATERIALIZED (SELECT id FROM events WHERE kind = 1 ORDER BY id LIMIT 5)";
    for output in ["random()", "(SELECT 1 FROM c LIMIT 1)"] {
        assert_eq!(
            db.error(&format!("{with} SELECT {output} / (id - 29703) FROM c ORDER BY id DESC")).code().code(),
            "22012"
        );
        db.run(&format!("BEGIN; {}", check::FORCE_PARALLEL));
        assert_eq!(
            db.text("SELECT count(*) FROM events WHERE pad LIKE 'y%'; SELECT count(*) FROM events; ROLLBACK"),
            "0\n30000"
        );
    }
    assert!(db.switches() > 0 && !server.log().contains("terminated by signal"));
}

#[test]
fn a_large_in_reads_one_result_of_a_subquery_that_picks_its_rows() {
    let (_server, mut db) = start_with(
        &["work_mem = 64", "lpbound.debug_switch_after = 10"],
        "CREATE TABLE big AS SELECT generate_series(1, 9000) AS y; CREATE TABLE probe AS SELECT generate_series(1, 40) AS x;
         CREATE VIEW limited AS TABLE big LIMIT 8000;
         CREATE FUNCTION some_rows() RETURNS SETOF big STABLE LANGUAGE sql AS 'TABLE big LIMIT 8000'",
    );
    let plan = |db: &mut Session, with: &str, source: &str| {
        db.analyzed(&format!("{with} SELECT x IN (SELECT y FROM {source}) FROM probe")).to_string()
    };
    assert!(plan(&mut db, "", "big").contains("LpBoundLookup"));
    for source in ["limited", "some_rows()", "big TABLESAMPLE SYSTEM (90)"] {
        assert!(!plan(&mut db, "", source).contains("LpBoundLookup"), "{source}");
        for with in [
            format!("WITH s AS (SELECT y FROM {source})"),
            format!("WITH r AS (SELECT y FROM {source}), s AS (TABLE r)"),
        ] {
            let plan = plan(&mut db, &with, "s");
            assert!(
                plan.contains("LpBoundLookup") && plan.matches("\"Relation Name\":\"big\"").count() == 1,
                "{with}: {plan}"
            );
        }
    }
}

#[test]
fn a_plan_is_not_stopped_within_the_error_handler_of_a_table_function() {
    let (_server, mut db) = start_staged(&[FORCED], "");
    // A server that is built without libxml has none.
    if db.try_rows("SELECT xml '<a/>'").is_ok() {
        let document = format!("(SELECT xmlelement(name n, count(*)) {STAGED_JOIN})");
        let query = format!("SELECT n + x.id FROM XMLTABLE('/n' PASSING {document} COLUMNS n int PATH '.'), a x");
        assert_as_off(&mut db, &query, true);
        assert_eq!(db.error(&query.replace("n + x.id", "n / (x.id - 9)")).code().code(), "22012");
    }
}

#[test]
fn a_deeply_nested_statement_has_the_stack_that_it_has_in_mode_off() {
    let (_server, mut db) = start("CREATE TABLE t AS SELECT g AS id, g % 2 AS k FROM generate_series(1, 100) g");
    let join = "SELECT count(*) FROM t a JOIN t b USING (k) JOIN t c USING (k)";
    let nested = (1..=1500).map(|at| format!(" EXCEPT SELECT {at}")).collect::<String>();
    assert_as_off(&mut db, &format!("SELECT count(*) FROM ({join}{nested}) s"), false);
    let shallower = &nested[..nested.find(" EXCEPT SELECT 300").unwrap()];
    assert!(db.text(&format!("EXPLAIN {join}{shallower}")).ends_with("since its plan is nested too deeply"));
}

#[test]
fn a_lost_attempt_leaves_the_progress_of_a_copy() {
    let (_server, mut db) = start_staged(
        &[FORCED, "lpbound.debug_lost_attempts = 1", "lpbound.enable_join = off"],
        "CREATE FUNCTION shown() RETURNS bigint LANGUAGE sql AS $$SELECT count(*) FROM pg_stat_progress_copy WHERE command = 'COPY TO'$$",
    );
    let copy =
        format!("COPY (SELECT shown(), n FROM (SELECT count(*) AS n {STAGED_JOIN} OFFSET 0) s ORDER BY n) TO STDOUT");
    let mut copied = String::new();
    std::io::Read::read_to_string(&mut db.client.copy_out(&copy).unwrap(), &mut copied).unwrap();
    assert_eq!((&copied[..], &db.text("SELECT lost_attempts FROM lpbound_switches")[..]), ("1\t1500\n", "1"));
}
