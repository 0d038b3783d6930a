//! When a statement switches plans, and what people see of it.

use crate::*;
use lpbound_harness::nodes;
use serde_json::Value;

#[test]
fn a_short_query_loads_no_statistics() {
    let (server, mut db) = start(FORUM);
    db.run("UPDATE lpbound_statistic SET summary = 'damaged'");
    let (mut fresh, lookup) = (server.connect_to("test"), format!("{BADGES_WITH_POSTS} WHERE b.id = 2400"));
    assert_eq!((fresh.rows(&lookup).len(), fresh.messages()), (1, String::new()));
    fresh.run(&format!("SET lpbound.trial = off; {lookup}"));
    assert!(fresh.messages().contains("damaged"));
}

#[test]
fn explain_shows_the_first_plan_and_analyze_the_one_that_delivered() {
    let (_server, mut db) = start_staged(&[], FORUM);
    let query = format!("SELECT * {STAGED_JOIN}");
    let text = db.text(&format!("EXPLAIN {query}"));
    assert!(text.contains("Nested Loop") && text.contains("\nTrial: PostgreSQL's plan runs first (steps="), "{text}");
    assert!(db.text(&format!("EXPLAIN (COSTS OFF) {query}")).contains("\nTrial: PostgreSQL's plan runs first, "));
    // Without statistics, the mode's estimate is PostgreSQL's.
    assert_eq!(db.planned_rows(&query), native_rows(&mut db, &query));

    // Only a forced switch comes at the same step, whatever the clock says.
    db.run("SET lpbound.debug_switch_after = 50000");
    let (first, second) = (db.analyzed(&query), db.analyzed(&query));
    db.run("RESET lpbound.debug_switch_after");
    assert!(first["Trial"] == "dropped" && first["Plan"]["Node Type"] != "Nested Loop", "{first}");
    assert_eq!((first["Plan"]["Actual Rows"].as_f64(), &first["Trial Steps"]), (Some(1500.0), &second["Trial Steps"]));
    assert!(db.text(&format!("EXPLAIN ANALYZE {query}")).contains(" ms)\nPlanning Time: "));
    assert!(db.text(&format!("EXPLAIN (FORMAT YAML) {query}")).contains("\n  Trial: \"runs first\"\n  Trial Steps: "));
    assert!(db.text(&format!("EXPLAIN (FORMAT XML) {query}")).ends_with("</Trial-Steps>\n  </Query>\n</explain>"));
    db.run(&format!("PREPARE q AS {query}"));
    assert_eq!(db.analyzed("EXECUTE q")["Trial"], "dropped");
    db.run("SET lpbound.trial = off");
    assert!(db.analyzed(&query)["Trial"].is_null());
}

#[test]
fn the_joins_of_a_kept_plan_show_the_modes_estimates() {
    let (_server, mut db) = start(FORUM);
    let query = format!("{BADGES_WITH_POSTS} WHERE p.id % 200 = 0 ORDER BY score");
    for parallel in ["", check::FORCE_PARALLEL] {
        for mode in ["bound", "scaled", "clamp"] {
            db.run(&format!("{parallel}; SET lpbound.mode = {mode}; SET lpbound.trial = off"));
            let expected = db.plan(&query.replace("ORDER BY score", ""))["Plan Rows"].clone();
            db.run("SET lpbound.trial = on");
            let explained = db.analyzed(&query.replace("ORDER BY score", ""));
            assert_eq!((&explained["Trial"], &explained["Plan"]["Plan Rows"]), (&"kept".into(), &expected), "{mode}");
        }
    }
}

#[test]
fn a_plan_is_kept_once_its_held_or_given_rows_fill_work_mem() {
    let (_server, mut db) = start_staged(&[], "");
    db.run("SET lpbound.debug_switch_after = 500000");
    let wide = format!("SELECT repeat('x', 999 + a.batch) {STAGED_JOIN}");
    assert_eq!((db.rows(&wide).len(), db.switches()), (1500, 1));
    assert_eq!((db.rows(&format!("SET LOCAL work_mem = 64; {wide}")).len(), db.switches()), (1500, 1));
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR {wide}"));
    assert_eq!((db.rows("FETCH 5 FROM c").len(), db.rows("FETCH ALL FROM c").len(), db.switches()), (5, 1495, 2));
    db.run(&format!("SET LOCAL work_mem = 64; DECLARE d CURSOR FOR {wide}"));
    assert_eq!(((0..300).map(|_| db.rows("FETCH 5 FROM d").len()).sum::<usize>(), db.switches()), (1500, 2));
}

#[test]
fn work_that_yields_no_rows_is_counted() {
    let (_server, mut db) = start_staged(&[], "");
    db.run("SET lpbound.debug_switch_after = 100000; SET enable_nestloop = off; SET enable_mergejoin = off");
    let explained = db.analyzed("SELECT * FROM a JOIN b USING (batch) WHERE a.id + b.id = 0");
    assert!((100_000..600_000).contains(&explained["Trial Steps"].as_u64().unwrap()), "{explained}");
}

#[test]
fn the_second_plan_has_exact_group_counts_and_leaves_repeated_subqueries_their_indexes() {
    let (_server, mut db) =
        start(&format!("{FORUM} ALTER TABLE posts ALTER owneruserid SET (n_distinct = 3); SET lpbound.mode = clamp"));
    db.run("SET lpbound.debug_switch_after = 0");
    let groups = db.analyzed("SELECT owneruserid FROM posts p JOIN users u ON u.id = p.score + 1 GROUP BY 1");
    assert_eq!(groups["Plan"]["Plan Rows"], 3000);
    db.run("SET lpbound.mode = bound; INSERT INTO badges SELECT -id, userid FROM badges");
    let plan = db.analyzed(
        "SELECT (SELECT count(*) FROM posts p JOIN badges b ON b.id = p.id WHERE p.owneruserid = u.id) FROM users u",
    );
    let scans = nodes(&plan["Plan"]).into_iter().filter(|node| node["Node Type"] == "Seq Scan");
    assert!(scans.map(|node| &node["Actual Loops"]).all(|loops| loops == 1), "{plan}");
}

#[test]
fn the_view_lists_switches_under_the_privileges_of_pg_stat_statements() {
    let (server, mut db) =
        start_staged(&[], "CREATE ROLE app; CREATE ROLE other; CREATE ROLE watcher IN ROLE pg_read_all_stats");
    db.run("GRANT SELECT ON a, b TO app; SET ROLE app");
    (0..2).for_each(|least| db.run(&format!("SELECT 1; SELECT count(*) {STAGED_JOIN} AND a.id > {least}")));
    let mut view = server.connect_to("test");
    let mut seen_by = |role: &str| {
        view.text(&format!(
            "SET ROLE {role}; SELECT userid::regrole, queryid <> 0, query, switches, dropped_time > 0 AND second_time > 0,
                 last_switch BETWEEN now() - interval '1 minute' AND now() FROM lpbound_switches"
        ))
    };
    let whole = "app|t|SELECT count(*) FROM a JOIN b ON b.id = a.id \
        WHERE a.op = $1 AND a.batch = $2 AND b.op = $3 AND b.batch = $4 AND a.id > $5|2|t|t";
    assert_eq!(["app", "watcher", "other"].map(&mut seen_by), [whole, whole, "app||<insufficient privilege>|2|t|t"]);
    assert_eq!(db.error("SELECT lpbound_switches_reset()").code().code(), "42501");
    db.run("RESET ROLE; SELECT lpbound_switches_reset()");
    assert_eq!(db.switches(), 0);
}

#[test]
fn pg_stat_statements_and_auto_explain_see_one_statement() {
    for libraries in ["lpbound, pg_stat_statements, auto_explain", "auto_explain, pg_stat_statements, lpbound"] {
        let preload = format!("shared_preload_libraries = '{libraries}'");
        let settings = [
            &preload,
            "pg_stat_statements.track = all",
            "pg_stat_statements.track_planning = on",
            "auto_explain.log_analyze = on",
            "auto_explain.log_format = json",
        ];
        let (_server, mut db) = start_staged(&settings, "CREATE EXTENSION pg_stat_statements");
        db.run("SET auto_explain.log_level = notice; SET auto_explain.log_min_duration = 0");
        db.run(&format!("SELECT a.id {STAGED_JOIN}"));
        let logged: Vec<Value> = db
            .notices()
            .iter()
            .map(|notice| notice.message().split_once("plan:").unwrap().1.parse().unwrap())
            .collect();
        let [logged] = &logged[..] else { panic!("{logged:?}") };
        assert!(logged["Plan"]["Node Type"] != "Nested Loop" && logged["Plan"]["Actual Rows"].as_f64() == Some(1500.0));
        let counted = "SELECT plans, calls, rows, switches, total_exec_time > second_time / 2 FROM pg_stat_statements JOIN lpbound_switches USING (queryid)";
        assert_eq!(db.text(counted), "1|1|1500|1|t");
    }
}

#[test]
fn it_switches_on_a_standby_and_without_preloading() {
    let (server, _db) = start_staged(&[], "");
    let standby = server.standby();
    let (_alone, db) = start_staged(&["shared_preload_libraries = ''"], "");
    for mut db in [standby.connect_to("test"), db] {
        assert_eq!((db.count(&format!("SELECT * {STAGED_JOIN}")), db.switches()), (1500.0, 1));
    }
}

#[test]
fn nothing_switches_in_a_database_without_the_extension() {
    let (server, mut db) = start("");
    let mut other = server.connect();
    other.run(STAGED);
    assert_eq!((other.count(&format!("SELECT * {STAGED_JOIN}")), db.switches()), (1500.0, 0));
    assert!(other.analyzed(&format!("SELECT * {STAGED_JOIN}"))["Trial"].is_null());
}
