//! What cancels a statement during an attempt has the effect that it has without one.

use crate::*;
use lpbound_harness::eventually;

const TRIPLES: &str = "CREATE TABLE t AS SELECT g AS id, g % 2 AS k FROM generate_series(1, 3000) g";
const ENDLESS: &str =
    "SELECT sum(a.id::float8 * b.id * c.id) FROM t a JOIN t b USING (k) JOIN t c USING (k) WHERE a.id + b.id > c.id";

#[test]
fn a_timeout_is_reported_as_one() {
    let (_server, mut db) =
        start_with(&["lpbound.debug_switch_after = 100", "lpbound.debug_lost_attempts = 9"], TRIPLES);
    for round in 0..700 {
        let error = db.error(&format!("SET LOCAL statement_timeout = {}; {ENDLESS}", 2 + round % 7));
        assert_eq!(error.message(), "canceling statement due to statement timeout");
    }
}

#[test]
fn a_timeout_that_the_second_plan_catches_still_ends_the_statement() {
    let (_server, mut db) = start_with(
        &["lpbound.debug_switch_after = 100"],
        &format!(
            "{TRIPLES}; CREATE SEQUENCE calls; CREATE FUNCTION deaf() RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN
                 IF nextval('calls') = 3 THEN PERFORM pg_sleep(99); END IF; RETURN 0; EXCEPTION WHEN query_canceled THEN RETURN 0; END$$"
        ),
    );
    // Only the first call of a sequence writes, so this one is made outside the attempt.
    db.run("SELECT nextval('calls')");
    let error = db.error(
        "SET LOCAL statement_timeout = 2000; SELECT count(*) FROM t a JOIN t b USING (id) WHERE (SELECT deaf()) = 0",
    );
    assert_eq!(error.message(), "canceling statement due to statement timeout");
    assert_eq!(db.text("SELECT last_value FROM calls"), "3");
}

#[test]
fn a_conflict_with_recovery_cancels_the_statement_and_not_the_session() {
    let settings = ["wal_level = replica", "max_wal_senders = 2", "max_standby_streaming_delay = 0"];
    let (server, mut db) = start_with(&settings, &format!("{TRIPLES}; CREATE TABLE other (id int)"));
    let standby = server.standby();
    let mut watcher = standby.connect_to("test");
    let conflicts = [
        &["INSERT INTO other SELECT generate_series(1, 999)", "DELETE FROM other", "VACUUM other"][..],
        &["BEGIN; LOCK t; COMMIT", "INSERT INTO other VALUES (1)"],
    ];
    for parallel in ["", check::FORCE_PARALLEL] {
        for statements in conflicts {
            let mut reader = standby.connect_to("test");
            reader.run(&format!("{parallel}; SET lpbound.debug_switch_after = 10"));
            std::thread::scope(|scope| {
                let outcome = scope.spawn(|| reader.error(ENDLESS));
                let is_running = "SELECT FROM pg_stat_activity WHERE state = 'active' AND now() > query_start + '0.3s' AND query ~ '^SELECT sum'";
                eventually("it has run for a while", || watcher.count(is_running) > 0.0);
                statements.iter().for_each(|statement| db.run(statement));
                assert_eq!(outcome.join().unwrap().message(), "canceling statement due to conflict with recovery");
            });
        }
    }
    // Other signals do not keep an attempt from winning.
    watcher.run(&format!("{}; SET lpbound.debug_switch_after = 10", check::FORCE_PARALLEL));
    eventually("the lock is gone", || watcher.count("SELECT FROM pg_locks WHERE mode = 'AccessExclusiveLock'") == 0.0);
    crate::attempts::text(&mut watcher, "SELECT count(*) FROM t a JOIN t b USING (id)", true);
}

/// A server with assertions stops if it finds that snapshot half taken.
#[test]
fn a_lost_attempt_leaves_no_part_of_a_snapshot_of_the_cumulative_statistics() {
    let (_server, mut db) =
        start_staged(&["stats_fetch_consistency = snapshot", "lpbound.debug_lost_attempts = 1"], "");
    let query = format!("SELECT pg_stat_get_numscans(max(a.id)) {STAGED_JOIN}");
    // The attempt has a microsecond for each step.
    for steps in (200..12_000).step_by(50) {
        assert_eq!(db.text(&format!("SET lpbound.debug_switch_after = {steps}; {query}")), "0");
    }
}
