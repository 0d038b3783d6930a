//! The estimates that the planner takes, on every kind of path.

use crate::*;
use lpbound_harness::nodes;
use serde_json::Value;

fn rows(node: &Value) -> f64 {
    node["Plan Rows"].as_f64().unwrap()
}

fn joins(plan: &Value) -> Vec<&Value> {
    nodes(plan).into_iter().filter(|node| node["Join Type"].is_string() || node["Join Keys"].is_string()).collect()
}

#[test]
fn each_mode_gives_its_estimate() {
    let (_server, mut db) = start(FORUM);
    let opaque = format!("{BADGES_WITH_POSTS} WHERE p.id % 200 = 0");
    // PostgreSQL takes the keys of the two sides to match.
    let apart = "SELECT * FROM badges b JOIN posts p ON p.owneruserid = b.userid WHERE p.owneruserid > 500";
    let (bound, share) = (
        db.estimate(BADGES_WITH_POSTS),
        native_rows(&mut db, "SELECT * FROM posts WHERE id % 200 = 0") / db.count("TABLE posts"),
    );
    let as_collected = check::number(&db.explain(apart)["bound_as_collected"]);
    let expected = [
        ("bound", [bound, bound]),
        ("scaled", [bound, (bound * share).round()]),
        ("clamp", [native_rows(&mut db, BADGES_WITH_POSTS).min(bound), native_rows(&mut db, &opaque)]),
    ];
    for (mode, expected) in expected {
        db.set_mode(mode);
        assert_eq!([db.planned_rows(BADGES_WITH_POSTS), db.planned_rows(&opaque)], expected, "{mode}");
        assert_eq!(db.planned_rows(apart), as_collected, "{mode}");
    }
    assert!(native_rows(&mut db, apart) > 2.0 * db.estimate(apart));
}

#[test]
fn scaled_counts_a_constant_on_a_join_column_once() {
    let (_server, mut db) = start(&format!("{FORUM} SET lpbound.mode = scaled"));
    let planned = db.planned_rows(&format!("{BADGES_WITH_POSTS} JOIN users u ON u.id = b.userid WHERE u.id = 2"));
    let share = native_rows(&mut db, "SELECT * FROM posts WHERE owneruserid = 2") / db.count("TABLE posts");
    assert_eq!(planned, (db.estimate(BADGES_WITH_POSTS) * share).round());
}

#[test]
fn the_bound_drives_costs_and_the_choice_of_plan() {
    let (_server, mut db) =
        start(&format!("{FORUM} CREATE TABLE reports AS SELECT g * 2 AS postid FROM generate_series(1, 3000) g"));
    db.run("SET lpbound.trial = off");
    let query = format!(
        "{BADGES_WITH_POSTS} JOIN users u ON u.id = b.userid JOIN reports r ON r.postid = p.id WHERE u.rank = 0"
    );
    let mut plan = |mode: &str| {
        db.set_mode(mode);
        (
            db.plan(&format!("{BADGES_WITH_POSTS} ORDER BY score"))["Total Cost"].as_f64().unwrap(),
            db.text(&format!("EXPLAIN (COSTS OFF) {query}")),
            db.count(&query),
        )
    };
    let (native, bound) = (plan("off"), plan("bound"));
    assert!(bound.0 != native.0 && bound.1 != native.1 && bound.2 == native.2, "{native:?}\n{bound:?}");
}

#[test]
fn off_plans_as_a_server_without_the_extension() {
    // ANALYZE reads all of tables this small, so both servers have the same statistics.
    let queries = [
        BADGES_WITH_POSTS,
        "SELECT score, count(*) FROM posts p LEFT JOIN users u ON u.id = p.owneruserid GROUP BY 1, u.rank",
    ];
    let (_server, mut db) = start_with(&["lpbound.mode = off"], FORUM);
    let plain = Server::start(&["shared_preload_libraries = ''"]);
    let mut other = plain.connect();
    other.run(&format!("{FORUM} ANALYZE"));
    assert_eq!(queries.map(|query| db.plan(query)), queries.map(|query| other.plan(query)));
}

#[test]
fn a_table_without_statistics_keeps_the_native_estimate_for_its_joins_alone() {
    let (_server, mut db) = start(&format!("{FORUM} SET join_collapse_limit = 1; SET lpbound.enable_join = off"));
    db.run("DELETE FROM lpbound_statistic WHERE relid = 'users'::regclass");
    let query = "SELECT * FROM posts p JOIN users u ON u.id = p.owneruserid WHERE u.rank = 0";
    assert_eq!(db.planned_rows(query), native_rows(&mut db, query));
    let plan = db.plan(&format!("{BADGES_WITH_POSTS} JOIN users u ON u.rank = p.score"));
    assert_eq!(rows(joins(&plan)[1]), db.estimate(BADGES_WITH_POSTS));
}

#[test]
fn parallel_and_parameterized_paths_follow_the_bound() {
    let (_server, mut db) = start(FORUM);
    let bound = db.estimate(BADGES_WITH_POSTS);
    db.run("BEGIN; SET LOCAL parallel_setup_cost = 0; SET LOCAL parallel_tuple_cost = 0; SET LOCAL min_parallel_table_scan_size = 0");
    let plan = db.plan(BADGES_WITH_POSTS);
    // Two workers, and a leader that does 0.4 of a worker's share.
    assert_eq!(
        (plan["Node Type"].as_str(), rows(&plan), rows(joins(&plan)[0])),
        (Some("Gather"), bound, (bound / 2.4).round())
    );
    db.run("ROLLBACK; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off");

    let inner = "posts p JOIN badges b ON b.userid = p.owneruserid AND b.userid > 1990";
    let plan = db.plan(&format!(
        "SELECT * FROM users u LEFT JOIN ({inner}) ON p.score = u.id AND p.id = u.rank WHERE u.name = 'user 7'"
    ));
    assert!(rows(joins(&plan)[1]) <= db.estimate(&format!("SELECT * FROM {inner}")), "{plan}");
}

#[test]
fn a_parallel_join_shares_its_bound_as_postgresql_shares_its_own_estimate() {
    let (_server, mut db) = start(&format!(
        "{FORUM} SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET enable_mergejoin = off;
         ALTER TABLE posts SET (parallel_workers = 8); ALTER TABLE badges SET (parallel_workers = 8)"
    ));
    // The first pair of inputs has its paths changed, and the second has them built with the bound.
    for from in ["badges b, posts p", "posts p, badges b"] {
        let query = format!("SELECT * FROM {from} WHERE p.owneruserid = b.userid");
        for (workers, leader) in (2..=5).flat_map(|workers| [(workers, true), (workers, false)]) {
            db.run(&format!(
                "SET max_parallel_workers_per_gather = {workers}; SET parallel_leader_participation = {leader}"
            ));
            let [native, bound] = ["off", "bound"].map(|mode| {
                db.set_mode(mode);
                let plan = db.plan(&query);
                assert_eq!(plan["Workers Planned"], workers);
                rows(&plan) / rows(joins(&plan)[0])
            });
            assert!((native - bound).abs() < 0.01, "{native} and {bound} for {workers} workers, {leader}");
        }
    }
}

#[test]
fn the_bound_caps_a_parameterized_join() {
    // PostgreSQL does not see that the filter leaves only one row of b with a match.
    let (_server, mut db) = start(
        "CREATE TABLE a AS SELECT g % 10 AS k, g % 499 AS part FROM generate_series(1, 20000) g; CREATE INDEX ON a (part);
         CREATE TABLE b AS SELECT CASE g WHEN 1 THEN 5 ELSE 6 + g % 4 END AS k FROM generate_series(1, 2000) g;
         CREATE TABLE one AS SELECT 7 AS part",
    );
    for inner in ["a JOIN b ON a.k = b.k AND a.k <= 5", "b JOIN a ON a.k = b.k AND a.k <= 5"] {
        let plan = db.plan(&format!("SELECT * FROM one LEFT JOIN ({inner}) USING (part)"));
        assert!(joins(&plan)[1].to_string().contains("one.part"), "{plan}");
        assert_eq!(rows(joins(&plan)[1]), db.count(&format!("SELECT * FROM {inner}")), "{plan}");
    }
}

#[test]
fn a_column_that_a_join_computes_is_costed_for_the_rows_of_the_bound() {
    let (_server, mut db) = start(&format!(
        "{FORUM} SET max_parallel_workers_per_gather = 0; SET cpu_operator_cost = 0.01;
         CREATE FUNCTION f(int, int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'"
    ));
    db.run("SET lpbound.trial = off");
    let bound = db.estimate(BADGES_WITH_POSTS);
    for from in ["badges b, posts p", "posts p, badges b"] {
        let inner = format!("SELECT b.id, f(b.id, p.id) FROM {from} WHERE p.owneruserid = b.userid");
        let [cheap, expensive] = [100, 200].map(|cost| {
            db.run(&format!("ALTER FUNCTION f COST {cost}"));
            let plan = db.plan(&format!("SELECT * FROM users u FULL JOIN ({inner}) j USING (id)"));
            joins(&plan)[1]["Total Cost"].as_f64().unwrap()
        });
        assert_eq!((expensive - cheap).round(), bound);
    }
}

#[test]
fn each_pair_of_partitions_has_its_own_bound() {
    let (_server, mut db) = start(&format!(
        "{FORUM} SET enable_partitionwise_join = on;
         CREATE TABLE t (k int) PARTITION BY RANGE (k);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (9999);
         INSERT INTO t SELECT owneruserid FROM posts"
    ));
    let query = |table: &str| format!("SELECT * FROM {table} a JOIN {table} b USING (k)");
    let plan = db.plan(&query("t"));
    assert_eq!(
        joins(&plan).into_iter().map(rows).collect::<Vec<_>>(),
        [db.count(&query("low")), db.count(&query("high"))]
    );
    assert_eq!(rows(&plan), db.estimate(&query("t")));
}

#[test]
fn the_genetic_optimizer_gets_bounds() {
    let (_server, mut db) = start(&format!("{FORUM} SET geqo_threshold = 2"));
    let query = format!(
        "{BADGES_WITH_POSTS} JOIN users u ON u.id = b.userid JOIN users v ON v.id = p.score JOIN badges c ON c.id = v.rank"
    );
    assert_eq!(db.planned_rows(&query), db.estimate(&query));
}

#[test]
fn joins_in_subqueries_and_in_writes_get_bounds() {
    let (_server, mut db) = start(FORUM);
    let bound = db.estimate(BADGES_WITH_POSTS);
    let statements = [
        "SELECT (SELECT count(*) FROM badges b JOIN posts p ON p.owneruserid = b.userid)",
        "WITH w AS MATERIALIZED (SELECT p.id FROM badges b JOIN posts p ON p.owneruserid = b.userid) TABLE w",
        "INSERT INTO users SELECT p.id FROM badges b JOIN posts p ON p.owneruserid = b.userid",
        "UPDATE posts p SET score = b.id FROM badges b WHERE p.owneruserid = b.userid",
        "DELETE FROM posts p USING badges b WHERE p.owneruserid = b.userid",
        "MERGE INTO posts p USING badges b ON p.owneruserid = b.userid WHEN MATCHED THEN DELETE",
    ];
    for statement in statements {
        assert_eq!(rows(joins(&db.plan(statement))[0]), bound, "{statement}");
    }
}

#[test]
fn a_subquery_cte_or_function_among_the_inputs_does_not_stop_the_rest() {
    let (_server, mut db) = start(FORUM);
    for input in [
        "generate_series(1, 1) g (id)",
        "(SELECT 1 FROM users LIMIT 1) g (id)",
        "w g (id)",
        "(SELECT generate_series(1, 1)) g (id)",
    ] {
        let query = format!("WITH w AS MATERIALIZED (SELECT 1) {BADGES_WITH_POSTS} JOIN {input} ON g.id = b.userid");
        let (planned, count) = (db.planned_rows(&query), db.count(&query));
        assert!(planned >= count && planned <= 1.01 * count, "{planned} for {count}: {input}");
    }
}

#[test]
fn cached_plans_follow_the_mode_and_new_statistics() {
    let (server, mut db) = start(FORUM);
    db.run(&format!("PREPARE q AS {BADGES_WITH_POSTS}"));
    let bound = db.estimate(BADGES_WITH_POSTS);
    assert_eq!(db.planned_rows("EXECUTE q"), bound);
    db.run("BEGIN; SET LOCAL lpbound.mode = off");
    assert_eq!(db.planned_rows("EXECUTE q"), db.planned_rows(BADGES_WITH_POSTS));
    db.run("ROLLBACK");
    assert_eq!(db.planned_rows("EXECUTE q"), bound);
    server.connect_to("test").run("DELETE FROM badges WHERE userid = 1; SELECT lpbound_analyze('badges')");
    assert!(db.planned_rows("EXECUTE q") < bound / 2.0);
}

#[test]
fn group_counts_use_the_bound() {
    let (_server, mut db) = start(FORUM);
    db.run("SET lpbound.trial = off");
    for form in
        ["SELECT DISTINCT u.rank, u.name FROM JOINED", "SELECT u.rank, u.name, count(*) FROM JOINED GROUP BY 1, 2"]
    {
        let query = form.replace("JOINED", "users u JOIN badges b ON b.userid = u.id");
        assert_eq!(db.planned_rows(&query), db.count(&query));
        assert!(native_rows(&mut db, &query) > db.count(&query));
    }
}

#[test]
fn a_partition_that_is_grouped_by_itself_does_not_get_the_whole_bound() {
    let (_server, mut db) = start(
        "SET enable_partitionwise_aggregate = on; CREATE TABLE t (k int) PARTITION BY RANGE (k);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF t DEFAULT;
         INSERT INTO t SELECT g % 30 FROM generate_series(1, 9000) g",
    );
    let plan = db.plan("SELECT k, count(*) FROM t GROUP BY k");
    assert_eq!([&plan, &plan["Plans"][0], &plan["Plans"][1]].map(rows), [30.0, 10.0, 20.0]);
}

#[test]
fn other_extensions_hooks_run_in_either_load_order() {
    for libraries in [
        "lpbound, pg_stat_statements, auto_explain, postgres_fdw",
        "postgres_fdw, auto_explain, pg_stat_statements, lpbound",
    ] {
        let settings = [&format!("shared_preload_libraries = '{libraries}'"), "auto_explain.log_min_duration = 0"];
        let (server, mut db) = start_with(&settings, &format!("{FORUM} CREATE EXTENSION pg_stat_statements"));
        let bound = db.estimate(BADGES_WITH_POSTS);
        db.count(BADGES_WITH_POSTS);
        assert!(server.log().contains(&format!("rows={bound} ")));
        assert_eq!(db.text("SELECT calls FROM pg_stat_statements WHERE query = 'ANALYZE'"), "1");

        db.run(&format!(
            "CREATE EXTENSION postgres_fdw; CREATE SCHEMA far;
             CREATE SERVER own FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'test'); CREATE USER MAPPING FOR postgres SERVER own;
             IMPORT FOREIGN SCHEMA public LIMIT TO (posts, badges) FROM SERVER own INTO far; ANALYZE far.posts, far.badges",
            server.directory().display()
        ));
        db.run("SET lpbound.trial = off");
        let query = "SELECT * FROM far.badges b JOIN far.posts p ON p.owneruserid = b.id";
        for remote in ["ADD use_remote_estimate 'false'", "SET use_remote_estimate 'true'"] {
            db.run(&format!(
                "ALTER SERVER own OPTIONS ({remote}); SET enable_hashjoin = off; SET enable_mergejoin = off"
            ));
            let plan = db.plan(query);
            assert_eq!(
                (plan["Node Type"].as_str(), rows(&plan)),
                (Some("Foreign Scan"), check::number(&db.explain(query)["bound_as_collected"]))
            );
        }
    }
}

#[test]
fn planning_can_be_cancelled_and_leaves_no_memory_behind() {
    let (_server, mut db) = start(FORUM);
    let tables: Vec<String> = (1..18).map(|at| format!("JOIN posts p{at} USING (owneruserid)")).collect();
    db.run("SET lpbound.enable_join = off; SET geqo = off; SET join_collapse_limit = 20; SET statement_timeout = 200");
    assert_eq!(db.error(&format!("EXPLAIN SELECT 1 FROM posts {}", tables.join(" "))).code().code(), "57014");
    db.run("RESET ALL");
    let mut plan_many = || {
        (0..1500).for_each(|at| db.run(&format!("EXPLAIN {BADGES_WITH_POSTS} WHERE p.id < {at}")));
        db.memory("RssAnon")
    };
    let warm = plan_many();
    assert!(plan_many() <= warm + (256 << 10));
}

#[test]
fn a_cache_too_small_for_any_table_changes_no_estimate() {
    let (_server, mut db) = start(FORUM);
    let bound = db.estimate(BADGES_WITH_POSTS);
    db.run("SET lpbound.cache_size = 0");
    assert!((0..100).all(|_| db.planned_rows(BADGES_WITH_POSTS) == bound));
}

#[test]
fn a_loose_bound_does_not_open_a_million_hash_batches() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT g AS id, 1 AS k FROM generate_series(1, 20000) g;
         SET enable_mergejoin = off; SET enable_nestloop = off; SET join_collapse_limit = 1; SET work_mem = '1MB'; SET lpbound.trial = off;
         SET lpbound.enable_join = off",
    );
    let side = "(SELECT a.id FROM t a JOIN t b USING (k) JOIN t c USING (k) WHERE a.id % 9999 = 0 AND b.id % 9999 = 0 AND c.id % 9999 = 0)";
    let explained: Value =
        db.value(&format!("EXPLAIN (ANALYZE, FORMAT JSON) SELECT 1 FROM {side} x JOIN {side} y USING (id)"));
    let batches = nodes(&explained[0]["Plan"]).into_iter().filter_map(|node| node["Hash Batches"].as_u64()).max();
    assert!((512..=2048).contains(&batches.unwrap()), "{batches:?}");
}
