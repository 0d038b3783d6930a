//! What is remembered of a statement's trials, what the DBA sees of them, and how they are steered.

use crate::*;
use lpbound_harness::eventually;
use serde_json::Value;

/// PostgreSQL joins the rows of the first tenant by a loop over all pairs. Each of the others has one row.
const TENANTS: &str = "
    CREATE TABLE a AS SELECT g AS id, 'new' AS op, least(g, 1) AS batch, greatest(g - 1500, 0) AS tenant FROM generate_series(1, 1600) g;
    CREATE TABLE b AS TABLE a; CREATE INDEX ON a (tenant); CREATE INDEX ON b (tenant)";
const BY_TENANT: &str =
    "SELECT count(*) FROM a JOIN b ON b.id = a.id WHERE a.op = 'new' AND a.batch = 1 AND b.op = 'new' AND b.batch = 1
    AND a.tenant = $1 AND b.tenant = $1";

fn staged() -> String {
    format!("SELECT count(*) {STAGED_JOIN}")
}

fn column(db: &mut Session, columns: &str) -> String {
    db.text(&format!("SELECT {columns} FROM lpbound_switches"))
}

/// The steps after which a run's first plan was dropped.
#[track_caller]
fn steps(db: &mut Session, query: &str) -> f64 {
    let explained = db.analyzed(query);
    explained["Trial Steps"].as_f64().unwrap_or_else(|| panic!("{explained}"))
}

/// Runs a statement often enough that its second plan is remembered to win.
#[track_caller]
fn learn(db: &mut Session, query: &str) {
    db.run(query);
    db.run(query);
    assert_eq!(column(db, "remembered"), "bound");
}

/// The policy alone lets the first plan take at least 50,000 steps.
fn is_early(db: &mut Session, query: &str) -> bool {
    steps(db, query) < 50_000.0
}

#[test]
fn a_second_plan_that_keeps_winning_is_attempted_at_once_until_it_is_checked() {
    let (server, mut db) = start_staged(&[STEP_CLOCK], "");
    let query = staged();
    let comes_early = |db: &mut Session| assert!((0..3).any(|_| is_early(db, &query)));
    assert!(!is_early(&mut db, &query));
    comes_early(&mut db);
    comes_early(&mut server.connect_to("test"));
    assert_eq!(column(&mut db, "remembered, last_second_time > 0, last_native_time"), "bound|t|");
    assert!((0..70).any(|_| !is_early(&mut db, &query)));
    // What was learned is for these values, these indexes and these rows.
    for change in [
        "CREATE INDEX ON a (op) WHERE id < 0",
        "UPDATE a SET batch = 1 WHERE id <= 100",
        "SELECT lpbound_switches_reset()",
    ] {
        comes_early(&mut db);
        db.run(change);
        assert!(!is_early(&mut db, &query), "{change}");
    }
    comes_early(&mut db);
    db.run("CREATE INDEX ON b (id); ANALYZE");
    assert_eq!(db.analyzed(&query)["Trial"], "kept");
}

#[test]
fn a_win_is_remembered_though_planning_is_slow_or_the_statement_inserts() {
    let (_server, mut db) = start_staged(
        &[STEP_CLOCK],
        "CREATE TABLE copied (id int);
         CREATE FUNCTION slow(ms int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN PERFORM pg_sleep(ms / 1e3); RETURN 0; END$$",
    );
    db.run("INSERT INTO a SELECT g, 'new', 1 FROM generate_series(2001, 4500) g; INSERT INTO b SELECT * FROM a WHERE id > 2000");
    for query in [format!("{} AND a.id > slow(40)", staged()), format!("INSERT INTO copied SELECT a.id {STAGED_JOIN}")]
    {
        db.run("SELECT lpbound_switches_reset()");
        learn(&mut db, &query);
        assert!(is_early(&mut db, &query));
    }
}

#[test]
fn what_is_learned_from_one_tenant_does_not_slow_another() {
    let (_server, mut db) = start_with(&[STEP_CLOCK], "");
    db.run(&format!("{TENANTS}; SET plan_cache_mode = force_generic_plan; PREPARE q AS {BY_TENANT}"));
    learn(&mut db, "EXECUTE q(0)");
    let before = column(&mut db, "switches, lost_attempts");
    (1..50).for_each(|tenant| assert_eq!(db.text(&format!("EXECUTE q({tenant})")), "1"));
    assert_eq!(column(&mut db, "switches, lost_attempts"), before);
    assert!(is_early(&mut db, "EXECUTE q(0)"));
}

#[test]
fn a_prepared_statement_keeps_what_was_learned_when_it_turns_generic() {
    let (_server, mut db) = start_staged(&[STEP_CLOCK], "");
    db.run(&format!("PREPARE counted (int) AS {} AND a.id > $1; EXECUTE counted (0)", staged()));
    assert!((0..8).all(|_| is_early(&mut db, "EXECUTE counted (0)")));
    assert_eq!(db.text("SELECT generic_plans > 0 FROM pg_prepared_statements WHERE name = 'counted'"), "t");
}

#[test]
fn a_small_gain_is_taken_on_the_second_run() {
    let (_server, mut db) = start_with(
        &[STEP_CLOCK, "max_parallel_workers_per_gather = 0"],
        "CREATE TABLE t AS SELECT g AS id, g / 2 AS k FROM generate_series(1, 200000) g",
    );
    let query = "SELECT sum(a.id) FROM t a JOIN t b USING (k) WHERE a.id::text <> b.k::text";
    assert_eq!([(); 2].map(|()| db.analyzed(query)["Trial"].take()), ["kept", "dropped"]);
}

#[test]
fn wins_for_several_values_hold_for_others() {
    let (_server, mut db) = start_staged(&[STEP_CLOCK], "");
    let query = |least: usize| format!("{} AND a.id > -{least}", staged());
    assert!((1..4).all(|least| !is_early(&mut db, &query(least))));
    assert!((4..30).any(|least| is_early(&mut db, &query(least))));
}

#[test]
fn they_cost_a_small_run_no_slow_planning() {
    // The sequence counts the plannings that come to their end. Their time is not in steps.
    let (_server, mut db) = start_staged(
        &[],
        "CREATE UNLOGGED SEQUENCE plannings; SELECT nextval('plannings');
         CREATE FUNCTION slow() RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$BEGIN PERFORM pg_sleep(0.06); PERFORM nextval('plannings'); RETURN 0; END$$",
    );
    db.run("INSERT INTO a SELECT g, 'new', 1 FROM generate_series(2001, 7000) g; INSERT INTO b SELECT * FROM a WHERE id > 2000");
    let query = |most: usize| format!("{} AND a.id > slow() AND a.id + 0 < {most}", staged());
    (10_000..10_003).for_each(|most| db.run(&query(most)));
    assert_eq!(column(&mut db, "remembered"), "bound");
    let before = db.value::<u64>("SELECT last_value FROM plannings");
    assert_eq!(db.text(&query(20)), "19");
    assert_eq!(db.value::<u64>("SELECT last_value FROM plannings"), before + 1);
}

#[test]
fn a_statement_that_is_planned_again_in_vain_soon_is_not() {
    let (_server, mut db) = start_with(&[STEP_CLOCK],
        "CREATE TABLE t AS SELECT g AS id FROM generate_series(1, 60000) g; CREATE UNLOGGED SEQUENCE plannings;
         CREATE FUNCTION planned() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN PERFORM nextval('plannings'); RETURN 0; END$$;
         SELECT nextval('plannings')",
    );
    // Each planning computes the function once.
    let query = "SELECT sum(length(repeat('x', 400 + x.id % 2 + y.id % 2))::float8) FROM t x JOIN t y USING (id) WHERE x.id > planned()";
    let plannings = |db: &mut Session| {
        let before = db.value::<u64>("SELECT last_value FROM plannings");
        db.run(query);
        db.value::<u64>("SELECT last_value FROM plannings") - before
    };
    db.run("SET cpu_tuple_cost = 0.0001");
    assert!(plannings(&mut db) > 1 && plannings(&mut db) > 1);
    assert_eq!(plannings(&mut db), 1);
    db.run("ANALYZE t");
    db.run("SELECT pg_stat_force_next_flush()");
    assert!(plannings(&mut db) > 1);
}

#[test]
fn it_lasts_through_a_clean_restart_but_a_damaged_file_is_ignored() {
    let (mut server, mut db) = start_staged(&[STEP_CLOCK], "");
    learn(&mut db, &staged());
    let before = column(&mut db, "*");
    server.stop("fast");
    server.launch();
    let mut db = server.connect_to("test");
    assert_eq!(column(&mut db, "*"), before);
    assert!(is_early(&mut db, &staged()));
    server.stop("fast");
    let file = server.data().join("pg_stat/lpbound.switches");
    let mut bytes = std::fs::read(&file).unwrap();
    bytes[40] ^= 1;
    std::fs::write(&file, bytes).unwrap();
    server.launch();
    assert!(server.log().contains("WARNING:  lpbound ignores the damaged file"));
    assert_eq!(server.connect_to("test").switches(), 0);
}

#[test]
fn the_view_has_lost_attempts_a_cancelled_one_and_no_constants() {
    let (server, mut db) = start_staged(&["lpbound.log_switches = on", "lpbound.debug_switch_after = 10"], "");
    let join = "FROM a /* it's 1 */ JOIN b \"b'2\" USING (id)";
    let query = format!(
        "SELECT a.id % 2, count(*) {join} WHERE a.op NOT IN ('se''cret', E'se\\'cret', $x$se$cret$x$) AND id > -1.5e+3 GROUP BY 1"
    );
    db.run(&format!("SET lpbound.debug_lost_attempts = 2; {query}"));
    assert_eq!(
        column(
            &mut db,
            "query, switches, lost_attempts, lost_time BETWEEN 1e-6 AND dropped_time, last_second_time <= second_time"
        ),
        format!("SELECT a.id % $1, count(*) {join} WHERE a.op NOT IN ($2, $3, $4) AND id > $5 GROUP BY 1|1|2|t|t")
    );
    let (log, id) = (server.log(), column(&mut db, "queryid"));
    assert!(
        log.matches(&format!("lpbound switched plans: queryid={id} first=")).count() == 1 && !log.contains("cret"),
        "{log}"
    );

    db.run(&format!("SELECT lpbound_switches_reset(); SET lpbound.debug_lost_attempts = 1000; {query}"));
    assert_eq!(
        column(&mut db, "switches, lost_attempts > 2, last_native_time > 0, last_switch, last_second_time"),
        "0|t|t||"
    );
    db.run("SELECT lpbound_switches_reset(); RESET lpbound.debug_lost_attempts; SET lpbound.enable_join = off");
    let endless =
        "SET LOCAL statement_timeout = 300; SELECT count(*) FROM a, b, a c WHERE a.op = b.op AND c.id + b.id > a.id";
    assert_eq!(db.error(endless).code().code(), "57014");
    assert_eq!(column(&mut db, "switches, second_time > 100, last_second_time = second_time"), "0|t|t");
}

#[test]
fn auto_explain_shows_the_trial_in_each_format() {
    let (_server, mut db) = start_staged(&["lpbound.debug_switch_after = 10"], "");
    db.run("LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0; SET client_min_messages = log");
    let mut logged = |format: &str| {
        db.run(&format!("SET auto_explain.log_format = {format}; {}; SELECT 1", staged()));
        let messages: Vec<String> =
            db.notices().iter().map(|notice| notice.message().split_once("plan:\n").unwrap().1.into()).collect();
        assert!(messages.len() == 2 && !messages[1].contains("Trial"), "{messages:?}");
        messages[0].clone()
    };
    assert!(logged("text").lines().last().unwrap().starts_with("Trial: PostgreSQL's plan dropped (steps="));
    assert_eq!(logged("json").parse::<Value>().unwrap()["Trial"], "dropped");
    assert!(logged("yaml").contains("\nTrial: \"dropped\"\n"));
    let xml = logged("xml");
    assert!(xml.contains("\n  <Trial>dropped</Trial>\n") && xml.ends_with("</explain>"), "{xml}");
}

#[test]
fn explain_shows_the_plan_that_will_start() {
    let (_server, mut db) = start_staged(&[], "");
    let query = format!("EXPLAIN (COSTS OFF) {}", staged());
    let native = db.text(&format!("SET LOCAL lpbound.mode = off; {query}"));
    assert_eq!(
        db.text(&query),
        format!("{native}\nTrial: PostgreSQL's plan runs first, and a different plan stands by")
    );
}

#[test]
fn watching_changes_nothing_but_records_what_would_have_been_attempted() {
    let (_server, mut db) = start_staged(&[STEP_CLOCK], "");
    for (spelling, shown) in [("true", "on"), ("No", "off"), ("1", "on"), ("false", "off"), ("WATCH", "watch")] {
        assert_eq!(db.text(&format!("SET lpbound.trial = {spelling}; SHOW lpbound.trial")), shown);
    }
    assert_eq!(db.error("SET lpbound.trial = tru").code().code(), "22023");
    let explained = db.analyzed(&staged());
    assert_eq!([&explained["Trial"], &explained["Trial Reason"]], ["runs alone", "lpbound.trial is watch"]);
    assert_eq!([db.text(&staged()), db.text("SELECT count(*) FROM a JOIN b USING (id) WHERE id = 1")], ["1500", "1"]);
    let columns = "switches, lost_attempts, watched, watched_time > last_native_time, last_second_time, remembered";
    assert_eq!(column(&mut db, columns), "0|0|2|t||");
    // Nor is the search for a join order left out.
    let many =
        format!("SELECT count(*) FROM a {}", (0..13).map(|at| format!("JOIN a a{at} USING (id) ")).collect::<String>());
    db.run(&format!("SET lpbound.trial = on; PREPARE many AS {many}"));
    assert!([&many, "EXECUTE many"].iter().all(|query| db.plan(query).to_string().contains("LpBoundJoin")));
    db.run("SET lpbound.trial = watch");
    assert!([&many, "EXECUTE many"].iter().all(|query| !db.plan(query).to_string().contains("LpBoundJoin")));
}

#[test]
fn a_pin_takes_effect_at_once_survives_a_crash_and_reaches_a_standby() {
    let (mut server, mut db) = start_staged(&["wal_level = replica", "max_wal_senders = 2"], "CREATE ROLE dba");
    let mut other = server.connect_to("test");
    other.run(&format!("PREPARE q AS {}; EXECUTE q", staged()));
    let id = column(&mut db, "queryid");
    let pin = |plan: &str| format!("SELECT lpbound_pin({id}, {plan})");
    let fate = |db: &mut Session, query: &str| db.analyzed(query)["Trial"].as_str().unwrap().to_owned();
    assert_eq!(db.error(&format!("SET LOCAL ROLE dba; {}", pin("'native'"))).code().code(), "42501");
    assert_eq!(db.error(&pin("'ours'")).code().code(), "22023");
    db.run("GRANT EXECUTE ON FUNCTION lpbound_pin TO dba; SET ROLE dba");
    let standby = server.standby();
    let mut reader = standby.connect_to("test");
    for (plan, expected) in [("'native'", "runs alone"), ("NULL", "dropped"), ("'bound'", "skipped")] {
        db.run(&pin(plan));
        assert_eq!([fate(&mut other, "EXECUTE q"), fate(&mut server.connect_to("test"), &staged())], [expected; 2]);
        eventually("the standby has the pin", || fate(&mut reader, &staged()) == expected);
    }
    assert_eq!(reader.error(&pin("NULL")).code().code(), "25006");
    db.run(&format!("BEGIN; {}; ROLLBACK", pin("NULL")));
    assert_eq!(
        db.text("RESET ROLE; SELECT lpbound_switches_reset(); SELECT queryid, userid, pinned FROM lpbound_switches"),
        format!("\n{id}||bound")
    );
    server.stop("immediate");
    server.launch();
    let mut db = server.connect_to("test");
    assert!(db.text(&format!("EXPLAIN {}", staged())).ends_with("skipped"));
    assert_eq!((db.text(&staged()), column(&mut db, "switches, pinned")), ("1500".into(), "1|bound".into()));
}

#[test]
fn a_pin_that_is_prepared_across_a_restart_holds_once_it_commits() {
    let (mut server, mut db) = start_staged(&[STEP_CLOCK, "max_prepared_transactions = 1"], "");
    db.run(&staged());
    db.run("BEGIN; SELECT lpbound_pin(queryid, 'native') FROM lpbound_switches; PREPARE TRANSACTION 'pin'");
    server.stop("fast");
    server.launch();
    let mut db = server.connect_to("test");
    assert_eq!(db.analyzed(&staged())["Trial"], "dropped");
    db.run("COMMIT PREPARED 'pin'");
    for db in [&mut db, &mut server.connect_to("test")] {
        assert_eq!(db.analyzed(&staged())["Trial Reason"], "it is pinned");
    }
}
