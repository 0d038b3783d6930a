//! The engine counts rows that it does not list.

use crate::*;
use lpbound_harness::{nodes, random_joins};
use serde_json::Value;

/// Each join by `k` multiplies the rows by a thousand.
const FAN: &str =
    "CREATE TABLE t AS SELECT g AS id, g % 2 AS k, (g % 7)::numeric(4, 2) AS price FROM generate_series(1, 2000) g";

fn star(tables: usize) -> String {
    (1..tables).fold("FROM t t0".into(), |from, at| format!("{from} JOIN t t{at} ON t{at}.k = t0.k"))
}

fn node(explained: &Value) -> &Value {
    let found = nodes(&explained[0]["Plan"]).into_iter().find(|node| node["Custom Plan Provider"] == "LpBoundJoin");
    found.unwrap_or_else(|| panic!("{explained}"))
}

fn analyzed(db: &mut Session, query: &str) -> Value {
    db.value(&format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {query}"))
}

#[test]
fn every_form_gives_the_native_result_in_memory_spilled_and_in_parallel() {
    let (_server, mut db) = start("");
    let mut outcome = random_joins::Outcome::default();
    (0..12).for_each(|seed| outcome.round(&mut db, seed));
    assert!(outcome.faults.is_empty(), "{} faults:\n{}", outcome.faults.len(), outcome.faults.join("\n"));
    let least = [400, 200, 20, 20, 10, 1, 5];
    assert!(outcome.signs.iter().zip(least).all(|(&count, least)| count >= least), "{outcome:?}");
    assert!(outcome.writing > 50 && outcome.skipped < 20, "{outcome:?}");
}

#[test]
fn by_default_it_takes_steps_linear_in_its_inputs() {
    let (_server, mut db) = start(FAN);
    let query =
        format!("SELECT count(*), sum(t1.price), avg(t2.id), max(t3.id) {} GROUP BY t0.k ORDER BY t0.k", star(5));
    assert_eq!(
        db.text(&query),
        "1000000000000000|3003000000000000.00|1001.0000000000000000|2000\n1000000000000000|2997000000000000.00|1000.0000000000000000|1999"
    );
    let query = format!("SELECT count(*) {}", star(5));
    let explained = analyzed(&mut db, &query);
    assert!(
        node(&explained)["Steps"].as_f64() < Some(50_000.0) && explained[0]["Trial Steps"].as_f64() < Some(500_000.0),
        "{explained}"
    );
    // It shows the join's bound and its rows, and reads its table once.
    assert_eq!(
        [&node(&explained)["Plan Rows"], &node(&explained)["Actual Rows"]].map(Value::as_f64),
        [Some(db.estimate(&format!("SELECT 1 {}", star(5)))), Some(2e15)]
    );
    assert_eq!(
        node(&explained)["Shared Hit Blocks"],
        db.value::<u64>("SELECT relpages FROM pg_class WHERE relname = 't'")
    );
    assert_eq!(db.value::<f64>(&format!("SELECT actual_rows FROM lpbound_compare('{query}', true)")), 2e15);
    assert_eq!(db.error(&format!("SELECT count(*) {}", star(7))).message(), "bigint out of range");
    assert_eq!(db.text(&format!("SELECT min(t3.id) {}", star(8))), "1");
    assert_eq!(db.text(&format!("SELECT count(*), sum(t1.id) {} WHERE t2.id + 1 < 0", star(5))), "0|");
    db.run("SET lpbound.enable_join = off");
    assert!(!db.text(&format!("EXPLAIN {query}")).contains("LpBoundJoin"));
}

#[test]
fn friends_of_friends_who_are_not_friends_are_counted_without_listing_them() {
    let (_server, mut db) = start(
        "CREATE TABLE e AS SELECT a, b FROM generate_series(1, 1500) g, LATERAL (VALUES (0, g), (g, 0), (g, g % 50), (g, NULL)) v (a, b)",
    );
    let query = "SELECT count(*) FROM e x JOIN e y ON y.a = x.b WHERE NOT EXISTS (SELECT FROM e z WHERE z.a = x.a AND z.b = y.b)";
    let native = db.text(&format!("SET LOCAL lpbound.mode = off; {query}"));
    db.run("SET lpbound.trial = off");
    assert_eq!(db.text(query), native);
    let steps = node(&analyzed(&mut db, query))["Steps"].as_f64().unwrap();
    assert!(10.0 * steps < native.parse().unwrap(), "{steps} for {native}");
}

#[test]
fn it_is_the_second_plan_for_tables_without_statistics() {
    let (_server, mut db) = start_with(&["lpbound.max_table_size = 0"], FAN);
    assert_eq!(db.text(&format!("SELECT count(*) {}", star(4))), "2000000000000");
    let dead_ends = "SELECT a.id FROM t a JOIN t b ON b.k = a.k JOIN t c ON c.k = b.k JOIN t d ON d.id = c.id + 2000";
    assert_eq!(db.text(dead_ends), "");
}

#[test]
fn many_tables_do_not_wait_for_the_join_search() {
    let (server, mut db) = start(FAN);
    let chain: Vec<String> = (1..30).map(|at| format!("t{at}.id = t{}.id", at - 1)).collect();
    let tables: Vec<String> = (0..30).map(|at| format!("t t{at}")).collect();
    let query = format!("SELECT count(*) FROM {} WHERE {}", tables.join(", "), chain.join(" AND "));
    db.run(&format!("PREPARE counted AS {query}"));
    let explained = analyzed(&mut db, "EXECUTE counted");
    assert!(
        node(&explained)["Plans"].as_array().unwrap().len() == 30 && explained[0]["Trial"] == "skipped",
        "{explained}"
    );
    assert_eq!((db.text("EXECUTE counted"), db.switches()), ("2000".into(), 0));
    assert_eq!(db.value::<f64>(&format!("SELECT bound FROM lpbound_compare('{query}')")), 2000.0);
    assert_eq!(
        db.text(&format!(
            "SELECT count(*) FROM t t0 {}",
            (1..14).map(|at| format!("JOIN t t{at} USING (id) ")).collect::<String>()
        )),
        "2000"
    );
    // The same goes for a long cycle, which is too small for workers.
    let ring: String = (1..14).map(|at| format!(" AND t{at}.id = t{}.id2", at - 1)).collect();
    let ring =
        format!("SELECT count(*) FROM {} WHERE t0.id = t13.id2{ring}", tables[..14].join(", ").replace("t t", "u t"));
    db.run("CREATE TABLE u AS SELECT g AS id, g AS id2 FROM generate_series(1, 4000) g; ANALYZE u");
    let explained = analyzed(&mut db, &ring).to_string();
    assert!(explained.contains("finding it would take longer") && !explained.contains("Gather"), "{explained}");
    // A foreign table may be far larger than it seems, and its server may do better.
    db.run(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER own FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'test'); CREATE USER MAPPING FOR postgres SERVER own;
         CREATE FOREIGN TABLE far (id int) SERVER own OPTIONS (table_name 't')",
        server.directory().display()
    ));
    let explained = analyzed(&mut db, &query.replace("t t7,", "far t7,")).to_string();
    assert!(!explained.contains("finding it would take longer"), "{explained}");
    db.set_mode("off");
    assert!(!db.text("EXPLAIN EXECUTE counted").contains("LpBoundJoin"));
}

#[test]
fn workers_share_the_files_of_a_spilled_join() {
    let (_server, mut db) = start(
        "CREATE TABLE e AS SELECT (hashint4(g) & 65535) % 900 AS a, (hashint4(-g) & 65535) % 900 AS b FROM generate_series(1, 20000) g;
         CREATE TABLE v AS SELECT g AS id, g % 3 AS kind FROM generate_series(0, 899) g",
    );
    let triangles = "FROM e x, e y, e z, v WHERE x.b = y.a AND y.b = z.b AND z.a = x.a AND v.id = x.a";
    let queries = [
        format!("SELECT count(*) {triangles}"),
        format!("SELECT kind, count(*), sum(id) {triangles} GROUP BY 1 ORDER BY 1"),
        format!("SELECT sum(x.a), sum(y.b), count(*) {triangles}"),
        format!("SELECT count(*) {triangles} AND kind * 2 = 1"),
        "SELECT count(*), sum(x.a) FROM e x JOIN e y ON x.b = y.a JOIN e z ON y.b = z.a".into(),
    ];
    db.set_mode("off");
    let expected = queries.each_ref().map(|query| db.text(query));
    db.set_mode("bound");
    db.run(&format!(
        "{}; SET work_mem = 64; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0",
        check::FORCE_ENGINE
    ));
    // A leader that takes part may finish rounds before its workers come.
    for (workers, leader) in [(1, "on"), (4, "on"), (3, "off")] {
        db.run(&format!(
            "SET max_parallel_workers_per_gather = {workers}; SET parallel_leader_participation = {leader}"
        ));
        assert_eq!(node(&analyzed(&mut db, &queries[0]))["Parallel Aware"], true);
        assert_eq!(queries.each_ref().map(|query| db.text(query)), expected, "{workers} workers");
        assert_eq!(db.count("SELECT pg_ls_tmpdir()"), 0.0);
    }
    db.run("SET temp_file_limit = 64");
    assert_eq!(db.error(&queries[0]).code().code(), "53400");
    assert_eq!(db.count("SELECT pg_ls_tmpdir()"), 0.0);
}

#[test]
fn a_count_can_be_cancelled_alone_and_in_parallel() {
    let (_server, mut db) = start(
        "CREATE TABLE e AS SELECT a, b FROM generate_series(1, 300) a, generate_series(1, 300) b WHERE hashint4(a * 999 + b) % 9 <> 0",
    );
    let pairs = (0..6).flat_map(|a| (0..a).map(move |b| (a, b)));
    let (tables, conditions): (Vec<String>, Vec<String>) = pairs
        .map(|(a, b)| {
            (
                format!("e e{a}{b}"),
                format!(
                    "e{a}{b}.a = {} AND e{a}{b}.b = {}",
                    format_args!("e{a}0.a"),
                    if b == 0 { "e10.b".into() } else { format!("e{b}0.a") }
                ),
            )
        })
        .unzip();
    let clique = format!("SELECT count(*) FROM {} WHERE {}", tables.join(", "), conditions.join(" AND "));
    db.run(check::FORCE_PARALLEL);
    for workers in [0, 2] {
        db.run(&format!(
            "SET max_parallel_workers_per_gather = {workers}; SET work_mem = '64MB'; SET statement_timeout = 0"
        ));
        assert_eq!(db.text(&format!("EXPLAIN {clique}")).contains("Parallel Custom Scan (LpBoundJoin)"), workers > 0);
        db.run("SET statement_timeout = 500");
        assert_eq!(db.error(&clique).code().code(), "57014");
    }
    db.run("RESET statement_timeout");
    assert_eq!(db.count("SELECT pg_ls_tmpdir()"), 0.0);
}

#[test]
fn it_leaves_lookups_ordered_groups_and_failing_keys_to_other_plans() {
    let dimensions: String = (0..11)
        .map(|at| format!("CREATE TABLE d{at} AS SELECT g AS id, repeat(md5(g::text), 6) AS name FROM generate_series(1, 3000) g; ALTER TABLE d{at} ADD PRIMARY KEY (id);"))
        .collect();
    let keys: String = (0..11).map(|at| format!(", 1 + (hashint4(g * 11 + {at}) & 65535) % 3000 AS k{at}")).collect();
    let (_server, mut db) = start(&format!(
        "{dimensions} CREATE TABLE f AS SELECT g AS id{keys} FROM generate_series(1, 30000) g; ALTER TABLE f ADD PRIMARY KEY (id); CREATE INDEX ON f (k0);
         CREATE TABLE kinds AS SELECT 0 AS id; CREATE TABLE events AS SELECT g % 2 AS kind, CASE g % 2 WHEN 0 THEN (g % 99 + 1)::text ELSE 'n/a' END AS target FROM generate_series(1, 99999) g"
    ));
    let names: String = (0..11).map(|at| format!(", d{at}.name")).collect();
    let joined: String = (0..11).map(|at| format!(" JOIN d{at} ON d{at}.id = k{at}")).collect();
    let star = format!("SELECT f.id{names} FROM f{joined}");
    for query in [
        format!("{star} WHERE f.id = 5"),
        star.clone(),
        "SELECT d0.id, count(*) FROM d0 JOIN f ON k0 = d0.id GROUP BY 1 ORDER BY 1 LIMIT 3".into(),
    ] {
        db.run("SET join_collapse_limit = 20");
        assert!(!analyzed(&mut db, &query).to_string().contains("LpBoundJoin"), "{query}");
    }
    assert!(
        db.value::<u64>("SELECT count(*) FROM kinds JOIN events ON kind = kinds.id JOIN f ON k1 = target::int") > 0
    );
    // Where it is the only way, its inputs are not loaded again for each combination of batches.
    db.run(&format!("{}; SET work_mem = 256; SET lpbound.trial = off", check::FORCE_ENGINE));
    let explained = analyzed(&mut db, &star);
    assert!(
        node(&explained)["Actual Rows"].as_f64() == Some(30000.0) && node(&explained)["Steps"].as_f64() < Some(2e8),
        "{explained}"
    );
}
