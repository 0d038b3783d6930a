//! Random queries over random tables. `make fuzz` runs many more.

use crate::*;
use fastrand::Rng;
use lpbound_harness::check::{Checker, Tally};
use lpbound_harness::compare::{self, Attempt, PATIENCE, Statement};
use lpbound_harness::random_sql::Query;
use lpbound_harness::{random_bounds, random_tables};
use std::time::Duration;

#[test]
fn no_bound_is_below_its_count() {
    let queries = 2500;
    let (_server, mut db) = start("SET max_parallel_workers_per_gather = 0");
    random_tables::prepare(&mut db);
    let mut tally = Tally::default();
    for seed in 0.. {
        tally.round(&mut db, seed);
        if tally.checked >= queries {
            break;
        }
    }
    assert!(db.value::<usize>("SELECT count(*) FROM public.lpbound_switches") > queries / 20);
    assert!(tally.faults.is_empty(), "{}", tally.faults.join("\n"));
    assert!(tally.exact > 100 && tally.compared > tally.checked / 2 && tally.skipped < tally.checked / 4, "{tally:?}");
}

#[test]
fn nor_with_indexes_cascades_crashes_standbys_old_snapshots_or_no_preloading() {
    let mut outcome = random_bounds::Outcome::default();
    (0..random_bounds::CIRCUMSTANCES).for_each(|seed| outcome.round(seed));
    assert!(outcome.queries.faults.is_empty(), "{}", outcome.queries.faults.join("\n"));
    assert!(outcome.queries.checked > 800 && outcome.writing > 150 && outcome.cascading > 20, "{outcome:?}");
}

/// `planted` has the rows of `t`, but for one value that is another unless the mode is `off`.
const PLANTED: &str = "
    CREATE TABLE t AS SELECT g AS id, '' AS word FROM generate_series(1, 80) g;
    CREATE FUNCTION is_planted(id int) RETURNS bool STABLE RETURN id = 7 AND current_setting('lpbound.mode') <> 'off';
    CREATE VIEW planted AS SELECT id, id + is_planted(id)::int AS number, CASE WHEN NOT is_planted(id) THEN word END AS word FROM t";

/// The faults that one check of a query finds.
fn faults(db: &mut Session, sql: &str, patience: Duration) -> Vec<String> {
    let (query, mut tally) = (Query { sql: sql.into(), is_repeatable: true }, Tally::default());
    let mut rng = Rng::with_seed(0);
    // On a busy machine it may be skipped.
    lpbound_harness::eventually("the query is checked", || {
        tally = Tally::default();
        Checker { session: db, tally: &mut tally, seed: 0, is_tiny: false, patience }.check(&query, &mut rng);
        tally.compared > 0
    });
    tally.faults
}

#[track_caller]
fn assert_found(faults: Vec<String>, text: &str) {
    assert!(!faults.is_empty() && faults.iter().all(|fault| fault.contains(text)), "{faults:?}");
}

#[test]
fn a_planted_wrong_row_is_found_though_the_count_is_right() {
    let (_server, mut db) = start(PLANTED);
    assert_eq!(faults(&mut db, "SELECT t.id FROM planted JOIN t USING (id)", PATIENCE), [""; 0]);
    // Another number, NULL for an empty string, and a result that is too large to fetch.
    for query in
        ["number FROM planted JOIN t USING (id)", "p.word FROM planted p JOIN t USING (id)", "number FROM planted, t"]
    {
        assert_found(faults(&mut db, &format!("SELECT {query}"), PATIENCE), "other rows");
    }
}

#[test]
fn a_planted_wrong_write_is_found_and_rolled_back() {
    let (_server, mut db) = start(PLANTED);
    let sql = "UPDATE t SET word = number FROM planted WHERE planted.id = t.id".into();
    let statement = Statement { sql, effect: Some(compare::digest("TABLE t")) };
    let native = statement.native(&mut db, PATIENCE).unwrap();
    let mut attempt = Attempt { settings: check::FORCE_ENGINE.into(), is_tiny: true, patience: PATIENCE };
    assert!(attempt.compare(&mut db, &statement, &native).unwrap_err().contains("other rows"));
    assert_eq!(db.count("SELECT FROM t WHERE word = ''"), 80.0);
}

#[test]
fn a_planted_error_or_hang_is_found() {
    let (_server, mut db) = start(PLANTED);
    let failing = "SELECT 1 / (number - t.id - 1) FROM planted JOIN t USING (id)";
    assert_found(faults(&mut db, failing, PATIENCE), "division by zero");
    let hanging = "SELECT pg_sleep(999 * (number - t.id))::text FROM planted JOIN t USING (id)";
    assert_found(faults(&mut db, hanging, Duration::from_millis(300)), "statement timeout");
}

#[test]
fn a_planted_bound_that_is_one_too_low_is_found() {
    let (_server, mut db) = start(PLANTED);
    db.run(
        "CREATE SCHEMA low; SET search_path = low, public;
         CREATE FUNCTION low.lpbound_estimate(query text, norms float8[]) RETURNS float8 RETURN public.lpbound_estimate(query, norms) - 1",
    );
    assert_found(faults(&mut db, "TABLE t", PATIENCE), "bound 79 is below 80");
}

#[test]
fn a_plan_of_postgresqls_that_only_the_forced_settings_make_slow_is_no_fault() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT g AS id, 1 AS k FROM generate_series(1, 9000) g; CREATE TABLE one AS SELECT 1 AS x, 2 AS y",
    );
    let statement = Statement::query("SELECT count(*) FROM t a JOIN t b USING (k) JOIN one ON x = a.id AND y = b.id");
    let native = statement.native(&mut db, PATIENCE).unwrap();
    let settings =
        "SET join_collapse_limit = 1; SET lpbound.debug_switch_after = 1; SET lpbound.debug_lost_attempts = 1000";
    let mut attempt = Attempt { settings: settings.into(), is_tiny: false, patience: PATIENCE };
    assert_eq!((attempt.compare(&mut db, &statement, &native), attempt.was_eased()), (Ok(()), true));
}
