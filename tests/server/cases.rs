//! The cases of `tests/cases`. The benchmark times them; here their plans and their work are checked.

use crate::*;
use lpbound_harness::cases::{self, Case};
use lpbound_harness::compare::{Attempt, PATIENCE, Statement};

/// A LIMIT without an ORDER BY may give any of the rows, so those are looked for among all that mode `off` has.
#[track_caller]
fn assert_same_rows(db: &mut Session, case: &Case, native: &[Vec<String>]) {
    let rows = db.sorted_rows(&case.query);
    let limited = case.query.rsplit_once(" LIMIT ").filter(|(_, count)| count.parse::<usize>().is_ok());
    let Some((unlimited, _)) = limited.filter(|(query, _)| !query.contains("ORDER BY")) else {
        return assert!(rows == native, "{}", case.name);
    };
    let mut all = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {unlimited}")).into_iter();
    assert!(rows.len() == native.len() && rows.iter().all(|row| all.any(|other| other == *row)), "{}", case.name);
}

#[test]
fn where_postgresqls_plan_is_good_it_delivers_the_rows() {
    let server = Server::start(&["jit = on"]);
    for case in cases::all("quick") {
        let mut db = case.open(&server);
        // The setup may itself have switched, as in the join that checks a new foreign key.
        db.run("SELECT lpbound_switches_reset()");
        // These second plans take few steps, and over ten times as long as the first.
        db.run(&format!("SET lpbound.debug_step_clock = {}", !case.name.contains("unlimited")));
        let native = db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {}", case.query));
        assert_same_rows(&mut db, &case, &native);
        let explained = db.analyzed(&case.query);
        // These have a fair first plan, which the engine or a rewrite may yet beat.
        let is_fair =
            ["admin_search_left", "band_join_second_plan_far_worse", "eager_unlimited_ilike", "not_in_unhashed"]
                .contains(&&case.name[..]);
        let is_beaten =
            is_fair && (explained.to_string().contains("LpBoundAggregate") || explained["Rewrite"].is_string());
        assert!(is_beaten || (explained["Trial"] == "kept" && db.switches() == 0), "{}: {explained}", case.name);
        db.run("SET lpbound.debug_switch_after = 5");
        assert_same_rows(&mut db, &case, &native);
    }
}

/// The rows that one kind of filter has removed in all of a plan.
fn rejected(explained: &serde_json::Value, filter: &str) -> f64 {
    let rows = |node: &serde_json::Value| {
        node[format!("Rows Removed by {filter}")].as_f64().unwrap_or(0.0) * node["Actual Loops"].as_f64().unwrap()
    };
    lpbound_harness::nodes(&explained["Plan"]).into_iter().map(rows).sum()
}

#[test]
fn where_it_is_bad_the_statement_switches_or_is_not_compiled() {
    let server = Server::start(&["jit = on", STEP_CLOCK]);
    for case in cases::all("slow") {
        let mut db = case.open(&server);
        let undone = |statement: &str| format!("BEGIN; {statement}; ROLLBACK");
        let rows = db.sorted_rows(&undone(&case.query));
        let is_only_expensive = ["hashpart_pk_lookup", "subclass_left_joins"].contains(&&case.name[..]);
        server.connect_to(&case.name).run("SELECT lpbound_switches_reset()");
        db.run("BEGIN");
        let explained = db.analyzed(&case.query);
        db.run("ROLLBACK");
        assert!(db.switches() > 0 || is_only_expensive, "{}: {explained}", case.name);
        let (pairs, scanned) = (rejected(&explained, "Join Filter"), rejected(&explained, "Filter"));
        assert!(explained["JIT"].is_null() && pairs < 1e5, "{}: {explained}", case.name);
        db.set_mode("off");
        // A good plan may still scan a large table once.
        if scanned >= 1e5 {
            let native = db.analyzed(&case.query);
            let wasted = rejected(&native, "Join Filter") + rejected(&native, "Filter");
            assert!(10.0 * scanned < wasted, "{}: {explained}", case.name);
        }
        assert!(db.sorted_rows(&undone(&case.query)) == rows, "{}", case.name);
        drop(db);
        server.connect().run(&format!("DROP DATABASE {} (FORCE)", case.name));
    }
}

#[test]
fn where_a_join_multiplies_rows_they_are_not_formed() {
    let server = Server::start(&[]);
    for case in cases::all("fanout") {
        let mut db = case.open(&server);
        let effect = case.query.starts_with("UPDATE").then(|| String::from("TABLE outbox"));
        let statement = Statement { sql: case.query.clone(), effect };
        let native = statement.native(&mut db, PATIENCE).expect("the rows");
        for settings in
            ["SET lpbound.trial = off", "SET lpbound.debug_switch_after = 99", "SET lpbound.debug_lost_attempts = 1"]
        {
            let mut attempt = Attempt { settings: settings.into(), is_tiny: true, patience: PATIENCE };
            attempt.compare(&mut db, &statement, &native).unwrap_or_else(|fault| panic!("{}: {fault}", case.name));
        }
        let plan = db.text(&format!("SET LOCAL lpbound.trial = off; EXPLAIN {}", case.query));
        assert!(plan.contains("LpBoundAggregate"), "{}: {plan}", case.name);
    }
}

#[test]
fn floats_policies_and_volatile_sort_keys_do_not_stop_a_rescue() {
    let server = Server::start(&[STEP_CLOCK]);
    // The other takes long to load.
    for case in cases::all("engine").into_iter().filter(|case| case.name != "json_match_last_serial") {
        let explained = case.open(&server).analyzed(&case.query);
        assert!(explained["Trial"] == "dropped", "{}: {explained}", case.name);
    }
}
