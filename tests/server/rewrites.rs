//! The rewrites: that each keeps its query's meaning, and that it rescues the cases that it is for.

use crate::*;
use lpbound_harness::{cases, random_rewrites, random_tables};

#[test]
fn random_statements_give_the_same_rows_with_each_rewrite_forced() {
    let (_server, mut db) = start("SET max_parallel_workers_per_gather = 0");
    random_tables::prepare(&mut db);
    let mut outcome = random_rewrites::Outcome::default();
    (0..20).for_each(|seed| outcome.round(&mut db, seed));
    assert!(outcome.faults.is_empty(), "{}", outcome.faults.join("\n"));
    assert!(
        outcome.rewritten.values().all(|&count| count >= 10) && outcome.skipped < outcome.checked / 5,
        "{outcome:?}"
    );
}

#[test]
fn each_case_is_rescued_by_a_rewrite() {
    let server = Server::start(&[STEP_CLOCK]);
    for case in cases::all("rewrite") {
        let mut db = case.open(&server);
        let explained = db.analyzed(&case.query);
        assert!(explained["Rewrite"].is_string(), "{}: {explained}", case.name);
        let rows = db.sorted_rows(&case.query);
        db.set_mode("off");
        assert!(rows == db.sorted_rows(&case.query), "{}", case.name);
    }
}

/// `peek` fails for a row of another tenant. It is cheap, so the planner would like to call it first.
const TENANTS: &str = "
    CREATE TABLE parent AS SELECT g AS id, g % 2 AS tenant, g % 10 AS k, g AS secret FROM generate_series(1, 200) g;
    CREATE TABLE child AS TABLE parent;
    ALTER TABLE parent ADD PRIMARY KEY (id); CREATE INDEX ON child (k, id);
    CREATE FUNCTION peek(id int) RETURNS int IMMUTABLE COST 0.0001 LANGUAGE plpgsql AS 'BEGIN RETURN id / (id % 2); END';
    CREATE VIEW guarded WITH (security_barrier) AS SELECT id, k FROM child WHERE abs(abs(tenant)) = 1;
    ALTER TABLE parent ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON parent USING (abs(abs(tenant)) = 1);
    ALTER TABLE child ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON child USING (abs(abs(tenant)) = 1);
    CREATE ROLE tenant; GRANT SELECT (id, k) ON parent, child, guarded TO tenant";

/// An error would lose the attempt, so a rewrite that wins has called `peek` on no hidden row.
#[test]
fn a_rewrite_calls_no_function_on_a_hidden_row_and_needs_no_further_privilege() {
    let (_server, mut db) = start(TENANTS);
    let queries = [
        ("unnested", "SELECT (SELECT count(*) FROM # c WHERE peek(c.id) = p.id) FROM parent p"),
        (
            "unnested",
            "SELECT (SELECT sum(peek(c.id)) FROM # c WHERE c.k < peek(p.id)) FROM parent p WHERE peek(p.id) > 9",
        ),
        ("unnested", "SELECT ARRAY(SELECT c.id FROM # c WHERE peek(c.id) = p.id AND peek(c.id) > 3) FROM parent p"),
        ("narrowed", "SELECT p.id FROM parent p JOIN # c USING (k) WHERE peek(p.id) = 3 OR peek(c.id) = 5"),
        ("narrowed", "SELECT p.id FROM parent p JOIN # c ON c.id > peek(p.id) AND peek(c.id) < 9"),
        (
            "narrowed",
            "SELECT p.id, count(c.id) FROM parent p LEFT JOIN # c USING (k) GROUP BY 1 ORDER BY peek(p.id) LIMIT 3",
        ),
        ("narrowed", "SELECT k, max(id) FROM child WHERE peek(id) < 99 GROUP BY k"),
    ];
    for ((kind, query), table) in queries.into_iter().flat_map(|query| [(query, "child"), (query, "guarded")]) {
        let query = query.replace('#', table);
        db.run(&format!(
            "RESET ROLE; SET lpbound.debug_switch_after = 0; SET lpbound.debug_rewrite = {kind}; SET ROLE tenant"
        ));
        let explained = db.analyzed(&query);
        assert!(explained["Rewrite"] == kind, "{query}: {explained}");
        assert_eq!(
            db.sorted_rows(&query),
            db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}")),
            "{query}"
        );
    }
    let denied = db.error("SELECT (SELECT max(secret) FROM child c WHERE c.k = p.k) FROM parent p");
    assert_eq!(denied.message(), "permission denied for table child");
}

#[test]
fn an_error_that_only_a_rewrite_meets_leaves_the_trial_to_the_other_plans() {
    let (_server, mut db) =
        start_staged(&[STEP_CLOCK], "CREATE TABLE c AS SELECT g AS id FROM generate_series(0, 20) g");
    let query = format!("SELECT sum((SELECT sum(100 / c.id) FROM c WHERE c.id = a.id + 0 * b.id)) {STAGED_JOIN}");
    let explained = db.analyzed(&query);
    assert!(explained["Trial"] == "dropped" && explained["Rewrite"].is_null(), "{explained}");
    assert_eq!(db.text(&query), db.text(&format!("SET LOCAL lpbound.mode = off; {query}")));
}

#[test]
fn a_rewritten_update_waits_for_another_and_then_uses_the_new_row() {
    let (server, mut db) = start(TENANTS);
    let update = "UPDATE parent p SET secret = (SELECT sum(c.id) FROM child c WHERE c.k = p.k) WHERE id <= 20";
    db.run("SET lpbound.debug_switch_after = 0; SET lpbound.debug_rewrite = unnested");
    let mut other = server.connect_to("test");
    other.run("BEGIN; UPDATE parent SET k = 7 WHERE id = 3");
    std::thread::scope(|scope| {
        scope.spawn(|| db.run(update));
        lpbound_harness::eventually("the update waits", || other.count("SELECT FROM pg_locks WHERE NOT granted") > 0.0);
        other.run("COMMIT");
    });
    assert_eq!(db.switches(), 1);
    assert_eq!(db.text("SELECT secret FROM parent WHERE id = 3"), db.text("SELECT sum(id) FROM child WHERE k = 7"));
}

#[track_caller]
fn assert_same_when_forced(db: &mut Session, kind: &str, query: &str) {
    let forced = format!("SET LOCAL lpbound.debug_switch_after = 0; SET LOCAL lpbound.debug_rewrite = {kind}; {query}");
    assert_eq!(db.sorted_rows(&forced), db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}")));
}

#[test]
fn a_policy_with_a_correlated_count_still_hides_its_rows() {
    let (_server, mut db) = start(
        "CREATE TABLE doc AS SELECT g AS id, 1 AS x FROM generate_series(1, 4) g; CREATE TABLE blocked AS SELECT 2 AS id;
         ALTER TABLE doc ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON doc USING ((SELECT count(*) FROM blocked b WHERE b.id = doc.id) = 0)",
    );
    db.run("SET lpbound.debug_switch_after = 0; SET lpbound.debug_rewrite = unnested; SET ROLE pg_read_all_data");
    assert_eq!(db.text("SELECT id FROM doc WHERE x > 0 ORDER BY 1"), "1\n3\n4");
}

#[test]
fn a_page_allows_for_a_full_join_that_leaves_a_parent_without_rows() {
    let (_server, mut db) =
        start("CREATE TABLE p (id int PRIMARY KEY, a int[]); INSERT INTO p VALUES (1, '{}'), (2, '{1}')");
    let join = "p, (unnest(p.a) x (v) FULL JOIN unnest(p.a) y (v) USING (v))";
    for grouping in ["", "GROUP BY p.id"] {
        assert_same_when_forced(
            &mut db,
            "narrowed",
            &format!("SELECT p.id FROM {join} {grouping} ORDER BY p.id LIMIT 1"),
        );
    }
}
