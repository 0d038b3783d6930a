//! Estimates that would do harm where they are taken at face value. There is no trial here to catch that.

use crate::*;
use lpbound_harness::{cases, nodes};

const NO_TRIAL: &[&str] = &["lpbound.trial = off"];

fn open(name: &str) -> (Server, Session, String) {
    let (server, case) =
        (Server::start(NO_TRIAL), cases::all("quick").into_iter().find(|case| case.name == name).unwrap());
    let db = case.open(&server);
    (server, db, case.query)
}

fn explain(db: &mut Session, query: &str) -> String {
    db.text(&format!("EXPLAIN {query}"))
}

#[test]
fn a_raised_estimate_does_not_make_a_plan_look_quick_under_limit_or_exists() {
    let (_server, mut db, _) = open("limit_anti_join");
    let unpaid = "SELECT * FROM inv i WHERE NOT EXISTS (SELECT FROM pay p WHERE p.inv_id = i.id)";
    let queries = [
        format!("{unpaid} LIMIT 1"),
        format!("SELECT EXISTS ({unpaid})"),
        format!("SELECT * FROM ({unpaid} OFFSET 0) s LIMIT 1"),
        format!("{unpaid} UNION ALL {unpaid} LIMIT 1"),
        format!("SELECT id FROM ({unpaid}) s GROUP BY id LIMIT 1"),
    ];
    for mode in ["bound", "scaled"] {
        db.set_mode(mode);
        for query in &queries {
            let plan = explain(&mut db, query);
            assert!(
                !plan.contains("Nested Loop") && (plan.contains("Anti Join") || plan.contains("LpBound")),
                "{plan}"
            );
        }
        // The join still shows its estimate.
        assert_eq!(db.plan(&queries[0])["Plans"][0]["Plan Rows"], 50000);
    }
}

#[test]
fn a_raised_estimate_does_not_unhash_a_subquery() {
    let (_server, mut db, _) = open("not_in_unhashed");
    db.run("SET work_mem = '1MB'");
    let some = "SELECT o.id FROM orders o JOIN users u ON u.id = o.user_id WHERE u.country = 7 OR o.amount = 3";
    let queries = [
        format!("SELECT * FROM users WHERE id NOT IN ({some})"),
        format!("SELECT * FROM users WHERE id NOT IN ({some} GROUP BY 1)"),
        format!("SELECT * FROM users WHERE id NOT IN ({some} UNION ALL {some})"),
        format!("WITH w AS MATERIALIZED ({some}) SELECT * FROM users WHERE id NOT IN (TABLE w)"),
        format!("SELECT * FROM users WHERE id = 1 OR id IN (SELECT * FROM ({some} OFFSET 0) s)"),
    ];
    for mode in ["off", "bound", "scaled"] {
        db.set_mode(mode);
        for query in &queries {
            let plan = explain(&mut db, query);
            assert!(plan.contains("hashed SubPlan"), "{mode}: {plan}");
        }
    }
}

#[test]
fn only_postgresqls_own_estimates_turn_on_the_compiler() {
    let (_server, mut db, query) = open("jit_on_point_lookup");
    db.run("SET jit = on");
    let explained = db.analyzed(&query);
    assert!(explained["Plan"]["Total Cost"].as_f64().unwrap() > 5e5 && explained["JIT"].is_null(), "{explained}");
    db.run("SET jit_above_cost = 0");
    assert_eq!(db.analyzed(&query)["JIT"].is_object(), db.text("SELECT pg_jit_available()") == "t");
}

#[test]
fn statistics_give_way_to_postgresqls_newer_ones() {
    let (_server, mut db, _) = open("outgrown_table_stale_forever");
    let failed = "SELECT * FROM job j JOIN cust c ON c.id = j.cust_id WHERE j.state = 'failed'";
    for mode in ["bound", "scaled", "clamp"] {
        db.set_mode(mode);
        assert_eq!(db.planned_rows(failed), native_rows(&mut db, failed), "{mode}");
    }
    // Statistics that were collected by hand outlast an ANALYZE, and a few writes that change nothing much.
    db.run("SET lpbound.mode = bound; SELECT lpbound_analyze('job'); UPDATE job SET id = 0 WHERE id = 5; ANALYZE job");
    assert_eq!(db.planned_rows(failed), db.count(failed));
    db.run("UPDATE job SET state = 'lost' WHERE id % 50 = 0; ANALYZE job");
    assert!(db.planned_rows(&failed.replace("failed", "lost")) > 4000.0);
}

#[test]
fn scaled_sees_a_heavy_key_through_left_joins() {
    let (_server, mut db, query) = open("left_const_heavy_chain");
    let (planned, count) = (db.planned_rows(&query), db.count(&query));
    assert!(planned >= count && planned < 8.0 * count, "{planned} for {count}");
    assert!(db.planned_rows(&query.replace("o.id = 1", "o.id = 5")) < 100.0);
}

#[test]
fn scaled_takes_postgresqls_word_for_join_clauses_that_the_bound_ignores() {
    let (_server, mut db, query) = open("or_join");
    db.set_mode("scaled");
    let queries = [
        query,
        "SELECT * FROM transfers t LEFT JOIN wallets w ON w.id = t.from_id OR w.id = t.to_id WHERE t.batch = 77".into(),
        "SELECT * FROM transfers t JOIN wallets w ON w.id + 1 = t.from_id + 1".into(),
    ];
    for query in queries {
        let ratio = db.planned_rows(&query) / native_rows(&mut db, &query);
        assert!((0.5..4.0).contains(&ratio), "{ratio}: {query}");
    }
}

#[test]
fn the_engine_is_costed_by_the_equalities_that_it_has_keys_for() {
    let (_server, mut db, query) = open("multiway_unhashed_equality");
    let is_chosen = |db: &mut Session, query: &str| {
        nodes(&db.plan(query)).iter().any(|node| node["Custom Plan Provider"].is_string())
    };
    db.run("SET enable_hashjoin = off");
    assert!(!is_chosen(&mut db, &query));
    assert!(is_chosen(&mut db, &query.replace("s.day =", "s.day::date =")));
}

#[test]
fn a_change_of_mode_plans_only_what_it_must_again() {
    for trial in ["on", "off"] {
        let (_server, mut db) = start(&format!(
            "{FORUM} SET lpbound.trial = {trial};
             CREATE FUNCTION planned() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN PERFORM nextval('plannings'); RETURN 1; END$$;
             CREATE SEQUENCE plannings;
             CREATE FUNCTION f() RETURNS bigint LANGUAGE plpgsql SET lpbound.mode = off AS
                 $$BEGIN RETURN (SELECT count(*) FROM badges b JOIN users u ON u.id = b.id WHERE u.id = planned()); END$$;
             PREPARE q AS SELECT count(*) FROM badges b JOIN users u ON u.id = b.id WHERE u.id = planned()"
        ));
        let mut plannings = |rounds: usize| {
            (0..rounds).for_each(|_| db.run("EXECUTE q; SELECT f(); SET LOCAL lpbound.mode = scaled"));
            db.value::<u32>("SELECT last_value FROM plannings")
        };
        assert_eq!(plannings(3), plannings(20), "{trial}");
    }
}

#[test]
fn a_cached_plan_follows_the_settings_from_whichever_it_was_made_under() {
    let settings =
        ["mode = off", "mode = bound", "trial = off", "mode = clamp", "mode = off", "mode = scaled", "trial = on"];
    let (server, _) = start_with(&["lpbound.mode = off"], FORUM);
    let mut db = server.connect_to("test");
    db.run(&format!("PREPARE q AS {BADGES_WITH_POSTS} WHERE p.id % 200 = 0"));
    for setting in settings {
        db.run(&format!("SET lpbound.{setting}"));
        let expected = db.planned_rows(&format!("{BADGES_WITH_POSTS} WHERE p.id % 200 = 0"));
        let shown = [db.analyzed("EXECUTE q")["Plan"]["Plan Rows"].as_f64().unwrap(), db.planned_rows("EXECUTE q")];
        assert_eq!(shown, [expected; 2], "{setting}");
    }
}

#[test]
fn each_level_of_a_chain_of_ctes_is_translated_a_few_times() {
    // Each translation of a level computes its filter's stable function once.
    let (_server, mut db) = start_with(
        NO_TRIAL,
        &format!(
            "{FORUM} CREATE SEQUENCE calls; CREATE FUNCTION most() RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN PERFORM nextval('calls'); RETURN 9; END$$"
        ),
    );
    let levels = (1..=40).map(|at| format!(", c{at} AS MATERIALIZED (SELECT k FROM c{} JOIN posts p ON p.owneruserid = k WHERE score < most() GROUP BY k)", at - 1));
    db.run(&format!("EXPLAIN WITH c0 AS (SELECT userid AS k FROM badges){} TABLE c40", levels.collect::<String>()));
    assert!(db.value::<u32>("SELECT last_value FROM calls") <= 6 * 40);
}

#[test]
fn the_cost_of_a_joins_own_rows_does_not_hide_that_of_its_order() {
    let (_server, mut db) = start_with(
        NO_TRIAL,
        "CREATE TABLE few AS SELECT g AS id, g % 9 AS kind, g % 50 AS a, g % 51 AS b, g % 49 AS c FROM generate_series(1, 9000) g;
         CREATE TABLE many AS SELECT g AS id, g % 9 AS kind, g % 150 AS a FROM generate_series(1, 150000) g",
    );
    // No statistics describe these expressions, so the last join's bound is that of a cross product.
    let plan = db.plan(
        "SELECT f.b FROM few f JOIN many m ON m.kind + 0 = f.kind AND coalesce(m.a, 0) = f.a
         JOIN many n ON n.kind + 0 = f.kind AND f.id + 0 IS NOT DISTINCT FROM n.id WHERE f.a = f.b AND f.b = f.c + 0",
    );
    let joins = nodes(&plan).into_iter().filter(|node| node["Join Type"].is_string());
    assert!(joins.clone().count() == 2 && joins.into_iter().all(|join| join.to_string().contains("few")), "{plan}");
}
