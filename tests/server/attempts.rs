//! Whatever becomes of an attempt, the statement has the results, errors and audit trail of its first plan.

use crate::*;
use lpbound_harness::eventually;

const PAIRS: &str = "
    CREATE TABLE a AS SELECT g AS id, 1 + g % 50 AS k FROM generate_series(1, 1500) g;
    CREATE TABLE b AS SELECT g AS k FROM generate_series(1, 50) g";
const COUNT: &str = "SELECT count(*) FROM a JOIN b USING (k)";
const FORCED: &str = "lpbound.debug_switch_after = 10";
const ENDLESS: &str = "SET lpbound.debug_lost_attempts = 1000";

/// Counts its calls in a sequence, which no rollback undoes, though it claims to have no effect.
const COUNTED: &str = "CREATE SEQUENCE calls;
    CREATE FUNCTION counted(id int) RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN PERFORM nextval('calls'); RETURN id; END$$;
    SELECT nextval('calls')";

/// Runs a statement, and checks whether it switched.
#[track_caller]
pub fn text(db: &mut Session, statement: &str, switches: bool) -> String {
    let (before, text) = (db.switches(), db.text(statement));
    assert_eq!(db.switches() > before, switches, "{statement}");
    text
}

#[test]
fn a_first_plan_goes_on_after_lost_attempts_which_leave_nothing_behind() {
    let (server, mut db) = start_with(&["work_mem = 64"], FORUM);
    let queries = [
        "SELECT u.name, p.id FROM users u JOIN posts p ON p.owneruserid = u.id JOIN badges b ON b.id = p.id WHERE p.score = 1",
        "SELECT count(*), sum(p.score) FROM posts p JOIN posts q ON q.id = p.id + 1 JOIN users u ON u.id = q.owneruserid",
        "SELECT u.rank, count(*) FROM users u JOIN posts p ON p.owneruserid = u.id GROUP BY 1 ORDER BY 1",
        "SELECT count(*) FROM users WHERE id NOT IN (SELECT p.id FROM posts p JOIN badges b USING (id))",
    ];
    for parallel in ["", check::FORCE_PARALLEL, "SET parallel_leader_participation = off"] {
        db.run(parallel);
        for query in queries {
            let expected = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}"));
            for (steps, losses) in [(0, 2), (30, 1), (700, 3), (3000, 1000)] {
                db.run(&format!("BEGIN; SET LOCAL lpbound.debug_switch_after = {steps}; SET LOCAL lpbound.debug_lost_attempts = {losses}"));
                let before = db.switches();
                assert!(db.sorted_rows(query) == expected, "{steps}: {query}");
                assert!(!parallel.is_empty() || (db.switches() > before) == (losses < 1000), "{steps}: {query}");
                let left = "SELECT count(*), pg_current_xact_id_if_assigned(), current_setting('parallel_leader_participation') FROM pg_ls_tmpdir()";
                assert_eq!(db.text(left), if parallel.ends_with("off") { "0||off" } else { "0||on" });
                db.run("COMMIT");
            }
        }
    }
    assert!(!["ERROR", "FATAL", "exit code"].iter().any(|word| server.log().contains(word)));
    assert_eq!(db.messages(), "");
}

#[test]
fn an_endless_second_plan_is_attempted_ever_more_seldom() {
    let (_server, mut db) = start_staged(&[], COUNTED);
    // Each plan that starts computes this once.
    let query = format!("SELECT count(*) {STAGED_JOIN} AND a.id >= (SELECT counted(1))");
    assert_eq!(text(&mut db, &format!("{ENDLESS}; {query}"), false), "1500");
    let attempts = db.value::<u64>("SELECT last_value FROM calls") - 2;
    assert!((1..=12).contains(&attempts), "{attempts}");
    assert_eq!(text(&mut db, &format!("SET lpbound.debug_lost_attempts = 1; {query}"), true), "1500");
}

#[test]
fn the_second_plans_trouble_is_not_the_users() {
    let (server, mut db) = start_with(&[FORCED], &format!("{PAIRS}; {COUNTED}; CREATE INDEX unused ON a (id)"));
    // The second plan's rows have to be stored, and the first's do not.
    let wide = "SELECT repeat('x', 99 + k) FROM a JOIN b USING (k)";
    let limited = db.rows(&format!("SET LOCAL work_mem = 64; SET LOCAL temp_file_limit = 0; {wide}"));
    assert_eq!((limited.len(), db.switches()), (1500, 0));

    // Only the plan that starts second fails, catches its cancellation, writes, or has something to say.
    let bodies = [
        "PERFORM 1 / (id - id)",
        "RETURN twice(id)",
        "RAISE WARNING 'second'",
        "PERFORM write()",
        "BEGIN RAISE NOTICE 'second'; EXCEPTION WHEN query_canceled THEN RETURN 1000; END",
    ];
    db.run("CREATE FUNCTION write() RETURNS void LANGUAGE sql AS 'DELETE FROM b'");
    db.run("CREATE FUNCTION twice(id int) RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN RETURN twice(id); END$$");
    for body in bodies {
        db.run(&format!(
            "SELECT setval('calls', 1); CREATE OR REPLACE FUNCTION odd(id int) RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN
                 IF nextval('calls') = 3 THEN {body}; END IF; RETURN id; END$$"
        ));
        assert_eq!(text(&mut db, &format!("{COUNT} WHERE a.id >= (SELECT odd(1))"), false), "1500", "{body}");
        assert_eq!(db.text("SELECT last_value, (SELECT count(*) FROM b) FROM calls"), "3|50", "{body}");
    }
    assert_eq!(db.messages(), "");

    db.run(&format!("PREPARE q AS {COUNT}; EXECUTE q"));
    let mut other = server.connect_to("test");
    other.run("BEGIN; REINDEX INDEX unused");
    assert_eq!(text(&mut db, "EXECUTE q", false), "1500");
    assert!(!server.log().contains("ERROR"));
}

#[test]
fn a_cancel_or_a_termination_within_an_attempt_takes_effect() {
    let (server, mut admin) = start(FORUM);
    let endless = "SELECT count(*) FROM posts p JOIN posts q ON p.id + q.id > 0 JOIN users u ON u.id + q.id > 0";
    for parallel in ["", check::FORCE_PARALLEL] {
        for (function, message) in
            [("cancel", "canceling statement due to user request"), ("terminate", "administrator command")]
        {
            let mut db = server.connect_to("test");
            let process =
                db.text(&format!("{parallel}; SET lpbound.debug_switch_after = 100000; SELECT pg_backend_pid()"));
            std::thread::scope(|scope| {
                let (logged, outcome) = (server.log().len(), scope.spawn(|| db.try_rows(endless)));
                let is_running = format!(
                    "SELECT FROM pg_stat_activity WHERE pid = {process} AND now() > query_start + '0.3s' AND query ~ 'users'"
                );
                eventually("it has run for a while", || admin.count(&is_running) == 1.0);
                admin.run(&format!("SELECT pg_{function}_backend({process})"));
                // The client may see its connection close before it has read why.
                assert!(outcome.join().unwrap().is_err() && server.log()[logged..].contains(message));
            });
            eventually("its workers have ended", || {
                admin.count("SELECT FROM pg_stat_activity WHERE leader_pid > 0") == 0.0
            });
        }
    }
    assert!(!server.log().contains("terminated by signal") && !server.log().contains("WARNING"));
}

#[test]
fn a_leader_that_waits_for_its_workers_makes_the_attempt() {
    let (_server, mut db) = start_staged(&[], "");
    db.run(&format!("{}; SET parallel_leader_participation = off; SET enable_hashagg = off", check::FORCE_PARALLEL));
    db.run("SET lpbound.debug_switch_after = 50000; SET statement_timeout = '20s'");
    let loops = "FROM a JOIN b ON b.id = a.id + 0 JOIN a c ON c.id + b.id > 0 WHERE a.batch = 1";
    for (query, node) in [("SELECT count(*)", "Gather  "), ("SELECT a.op, count(*)", "Gather Merge")] {
        let query = format!("{query} {loops} {}", if node == "Gather Merge" { "GROUP BY 1 ORDER BY 1" } else { "" });
        assert!(db.text(&format!("SET LOCAL lpbound.mode = off; EXPLAIN {query}")).contains(node));
        let explained = db.analyzed(&query);
        assert!(explained["Trial"] == "dropped" && explained["Trial Steps"].as_f64() < Some(3e6), "{explained}");
    }
}

#[test]
fn a_plan_that_is_kept_while_its_leader_waits_gives_each_row_once() {
    let (_server, mut db) = start_with(&["work_mem = 64", "lpbound.debug_switch_after = 1000000000"], FORUM);
    db.run(&format!("{}; SET enable_parallel_hash = off", check::FORCE_PARALLEL));
    let query = "SELECT p.id, u.name FROM posts p JOIN users u ON u.id = p.owneruserid";
    let expected = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}"));
    for participates in [true, false] {
        db.run(&format!("SET parallel_leader_participation = {participates}"));
        (0..5).for_each(|_| assert!(db.sorted_rows(query) == expected));
    }
}

#[test]
fn a_parallel_plan_is_planned_again_outside_parallel_mode() {
    let (_server, mut db) = start_with(
        &["max_parallel_workers = 0", FORCED],
        &format!(
            "{PAIRS}; CREATE FUNCTION number(t text) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$BEGIN
                 RETURN t::int; EXCEPTION WHEN invalid_text_representation THEN RETURN NULL; END$$;
             CREATE STATISTICS s ON (id % number('10')) FROM a"
        ),
    );
    assert_eq!(text(&mut db, &format!("{}; {COUNT}", check::FORCE_PARALLEL), true), "1500");
}

#[test]
fn a_statement_keeps_the_meaning_that_its_first_planning_gave_it() {
    let (server, mut db) = start_with(
        &[FORCED],
        &format!(
            "{PAIRS}; CREATE FUNCTION early() RETURNS TABLE (k int) LANGUAGE sql STABLE
                 AS $$SELECT k FROM a WHERE date '2024-01-01' + id < '02/03/2024'$$;
             CREATE FUNCTION most() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN current_setting('my.most'); END$$"
        ),
    );
    let mut other = server.connect_to("test");
    let query = "SELECT count(*) FROM early() JOIN b USING (k) WHERE k < most()";
    let changes = [
        ("SELECT", true),
        ("SET DateStyle = DMY", false),
        ("CREATE TEMP TABLE a (LIKE a)", false),
        ("SET my.most = 5", false),
        ("CREATE FUNCTION pg_temp.unrelated() RETURNS int RETURN 1; SET search_path = public, pg_catalog", true),
    ];
    for (change, switches) in changes {
        db.run(&format!("BEGIN; SET my.most = 99; DECLARE c NO SCROLL CURSOR FOR {query}; {change}"));
        other.run("ANALYZE a, b");
        assert_eq!(text(&mut db, "FETCH c; ROLLBACK", switches), "32", "{change}");
    }

    // The snapshot still has duplicates that a new unique index rules out.
    db.run("BEGIN; DECLARE c CURSOR FOR SELECT count(*) FROM b LEFT JOIN a USING (k)");
    other.run("DELETE FROM a WHERE id > 50");
    other.run("CREATE UNIQUE INDEX ON a (k)");
    assert_eq!(text(&mut db, "FETCH c; ROLLBACK", false), "1500");
    db.run("CREATE TEMP TABLE a AS SELECT * FROM early() JOIN b USING (k)");
    assert_eq!(db.count("TABLE pg_temp.a"), 32.0);
}

#[test]
fn privileges_are_those_of_the_start_and_each_trigger_is_explained() {
    let (_server, mut db) = start_with(
        &[FORCED],
        &format!(
            "{PAIRS}; CREATE ROLE readers; CREATE ROLE reader IN ROLE readers; GRANT SELECT ON a, b TO readers;
             CREATE TABLE t (k int); CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RETURN NEW; END$$;
             CREATE TRIGGER t1 BEFORE INSERT ON t EXECUTE FUNCTION nothing(); CREATE TRIGGER t2 AFTER INSERT ON t EXECUTE FUNCTION nothing();
             CREATE TRIGGER t3 BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION nothing()"
        ),
    );
    db.run(&format!(
        "BEGIN; SET ROLE reader; DECLARE c CURSOR FOR {COUNT}; RESET ROLE; REVOKE readers FROM reader; SET ROLE reader"
    ));
    assert_eq!(db.text("FETCH c; ROLLBACK"), "1500");
    let explained = db.analyzed("INSERT INTO t SELECT k FROM a JOIN b USING (k)");
    let calls: Vec<_> =
        explained["Triggers"].as_array().unwrap().iter().map(|trigger| trigger["Calls"].as_f64().unwrap()).collect();
    assert_eq!((explained["Trial"].as_str(), calls), (Some("dropped"), vec![1.0, 1.0, 1500.0]));
}

#[test]
fn a_cursor_can_still_name_its_current_row() {
    let (_server, mut db) = start_with(&[FORCED], PAIRS);
    let cursors = [
        ("SELECT id FROM a JOIN b USING (k) ORDER BY id DESC FOR UPDATE OF a", true, "1499"),
        (&format!("SELECT id FROM a WHERE id < ({COUNT})"), false, "2"),
    ];
    for (query, switches, id) in cursors {
        text(
            &mut db,
            &format!("BEGIN; DECLARE c CURSOR FOR {query}; FETCH c; SAVEPOINT s; FETCH c; ROLLBACK TO s"),
            switches,
        );
        assert_eq!(db.text("UPDATE a SET k = 0 WHERE CURRENT OF c RETURNING id; ROLLBACK"), id);
    }
    assert_eq!(db.messages(), "");
}

#[test]
fn a_serializable_transaction_reads_no_more_than_its_first_plan_does() {
    let (_server, mut db) = start_with(&[FORCED], PAIRS);
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    assert_eq!(text(&mut db, COUNT, false), "1500");
    assert!(db.text(&format!("EXPLAIN {COUNT}")).contains("runs alone, since the transaction is serializable\n"));
}

#[test]
fn a_join_that_has_spared_the_search_gives_way_to_postgresqls_plan() {
    let (_server, mut db) = start(PAIRS);
    let query =
        format!("SELECT count(*) FROM a {}", (0..13).map(|at| format!("JOIN a a{at} USING (id) ")).collect::<String>());
    let has_node = |db: &mut Session| db.analyzed(&query).to_string().contains("LpBoundJoin");
    db.run(&format!("SET {STEP_CLOCK}"));
    assert!(has_node(&mut db));
    // Its error is not the statement's.
    db.run(
        "CREATE UNLOGGED SEQUENCE calls; SELECT nextval('calls');
         CREATE FUNCTION fails_once(id int) RETURNS int STABLE COST 1 LANGUAGE plpgsql AS $$BEGIN RETURN id / (nextval('calls') - 2); END$$",
    );
    let failing = format!("{query} WHERE a.id > 1 OR fails_once(a.id) >= 0");
    assert!(db.text(&format!("EXPLAIN {failing}")).contains("finding it would take longer"));
    assert!(!db.analyzed(&failing).to_string().contains("LpBoundJoin"));
    // Where it could not be attempted, nothing would limit its time.
    db.run("CREATE TABLE counts (n bigint)");
    assert!(!db.analyzed(&format!("INSERT INTO counts {query}")).to_string().contains("finding it would take longer"));
    db.run(&format!("PREPARE cached AS {query}; EXECUTE cached"));
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    assert!(!db.analyzed("EXECUTE cached").to_string().contains("LpBoundJoin"));
    db.run("COMMIT; RESET lpbound.debug_step_clock");
    db.run(ENDLESS);
    assert!(!has_node(&mut db));
    db.run(&format!("SELECT lpbound_switches_reset(); PREPARE q AS {query}"));
    assert_eq!(
        [db.text("EXECUTE q"), db.text(&format!("SET {FORCED}; SET lpbound.debug_lost_attempts = 1; EXECUTE q"))],
        ["1500"; 2]
    );
    assert_eq!((db.switches(), db.messages()), (1, String::new()));
}

#[test]
fn only_a_forbidden_node_skips_the_first_plan_and_no_cost_does() {
    let (_server, mut db) = start(PAIRS);
    let query = "EXPLAIN SELECT count(*) FROM a JOIN a b USING (k) JOIN a c USING (k)";
    let is_skipped = |db: &mut Session| db.text(query).contains("what a setting forbids");
    db.run("SET cpu_tuple_cost = 1e6; SET enable_tidscan = off");
    assert!(!is_skipped(&mut db));
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_nestloop = off");
    assert!(is_skipped(&mut db));
}

#[test]
fn pgaudit_logs_what_it_does_in_mode_off() {
    let has_pgaudit =
        Server::start(&[]).connect().count("SELECT FROM pg_available_extensions WHERE name = 'pgaudit'") > 0.0;
    // `make setup` installs it for a server from Debian. Other builds have no package of it.
    assert!(has_pgaudit || !Server::start(&[]).connect().text("SELECT version()").contains("(Debian 15"));
    for libraries in ["pgaudit, lpbound", "lpbound, pgaudit"].into_iter().filter(|_| has_pgaudit) {
        let (server, mut db) = start_with(
            &[&format!("shared_preload_libraries = '{libraries}'"), "pgaudit.log = 'read, write, function'", FORCED],
            &format!(
                "{PAIRS}; CREATE TABLE t (k int); CREATE FUNCTION next(int) RETURNS int IMMUTABLE LANGUAGE internal AS 'int4inc'"
            ),
        );
        let statements = [
            &format!("{COUNT} WHERE next(k) > next(-1)"),
            "INSERT INTO t SELECT k FROM a JOIN b USING (k)",
            &format!("BEGIN; DECLARE c CURSOR WITH HOLD FOR {COUNT}; COMMIT; FETCH c; CLOSE c"),
        ];
        for options in ["SET pgaudit.log_relation = on", "SET pgaudit.log_rows = on"] {
            for (statement, losses) in statements.iter().flat_map(|statement| [(statement, 0), (statement, 2)]) {
                let mut audit = |mode: &str| {
                    db.run(&format!(
                        "{options}; SET lpbound.mode = {mode}; SET lpbound.debug_lost_attempts = {losses}"
                    ));
                    let (switches, start) = (db.switches(), server.log().len());
                    db.run(statement);
                    let log = server.log().split_off(start);
                    let lines = log
                        .lines()
                        .filter_map(|line| Some(line.split_once("AUDIT: ")?.1.splitn(3, ',').last()?.to_owned()));
                    (lines.collect::<Vec<_>>(), db.switches() - switches)
                };
                let (expected, _) = audit("off");
                assert!(!expected.is_empty() || statement.starts_with("BEGIN"));
                assert_eq!(audit("bound"), (expected, 1), "{libraries}; {options}; {statement}");
            }
        }
    }
}
