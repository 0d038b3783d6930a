//! A switch repeats nothing, loses nothing, and leaves nothing behind.

use crate::attempts::text;
use crate::*;
use lpbound_harness::eventually;

#[test]
fn every_way_to_run_a_query_can_switch() {
    let (_server, mut db) = start_staged(&[], "");
    let (ids, sum) = (format!("SELECT a.id {STAGED_JOIN}"), format!("SELECT sum(a.id) {STAGED_JOIN}"));
    db.run(&format!(
        "SET plan_cache_mode = force_generic_plan; PREPARE q(int) AS {sum} AND a.id > $1;
         CREATE FUNCTION looped(least_id int) RETURNS int LANGUAGE plpgsql AS $$DECLARE total int := 0; n int; BEGIN
             FOR n IN {ids} AND a.id > least_id ORDER BY 1 LOOP total := total + n; END LOOP; RETURN total; END$$;
         CREATE FUNCTION returned() RETURNS SETOF int LANGUAGE plpgsql AS $$BEGIN RETURN QUERY {ids}; END$$;
         CREATE FUNCTION plain() RETURNS bigint LANGUAGE sql AS $${sum}$$"
    ));
    let statements = [
        "EXECUTE q(0)",
        "EXECUTE q(-1)",
        "SELECT looped(0)",
        "SELECT sum(n) FROM returned() n",
        "SELECT plain() FROM generate_series(1, 2) GROUP BY 1",
        &format!("CREATE TABLE made AS {ids}; SELECT sum(id) FROM made"),
        &format!("CREATE MATERIALIZED VIEW kept AS {sum} WITH NO DATA; REFRESH MATERIALIZED VIEW kept; TABLE kept"),
        &format!("DECLARE held CURSOR WITH HOLD FOR {sum}; COMMIT; FETCH held"),
        &format!("DECLARE c SCROLL CURSOR FOR {sum}; MOVE ALL c; FETCH PRIOR c"),
    ];
    for statement in statements {
        assert_eq!(text(&mut db, statement, true), "1125750");
    }
    let before = db.switches();
    let mut copied = String::new();
    std::io::Read::read_to_string(&mut db.client.copy_out(&format!("COPY ({ids}) TO STDOUT")).unwrap(), &mut copied)
        .unwrap();
    let mut transaction = db.client.transaction().unwrap();
    let portal = transaction.bind(&format!("{ids} AND a.id > $1"), &[&0]).unwrap();
    let parts = [1000, 1000].map(|most| transaction.query_portal(&portal, most).unwrap().len());
    transaction.commit().unwrap();
    assert_eq!((copied.lines().count(), parts, db.switches() - before), (1500, [1000, 500], 2));
}

#[test]
fn writes_switch_before_their_first_row_and_fire_each_trigger_once() {
    let (_server, mut db) = start_staged(
        &[],
        "CREATE TABLE t (id int PRIMARY KEY, n int DEFAULT 0); CREATE TABLE log (what text);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
             INSERT INTO log VALUES (TG_WHEN || ' ' || TG_LEVEL);
             IF TG_LEVEL = 'STATEMENT' THEN RAISE NOTICE 'fired'; END IF; RETURN coalesce(NEW, OLD); END$$;
         CREATE FUNCTION count_new() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO log SELECT 'NEW' FROM new; RETURN NULL; END$$;
         CREATE TRIGGER t1 BEFORE INSERT OR UPDATE OR DELETE ON t EXECUTE FUNCTION note();
         CREATE TRIGGER t2 AFTER INSERT OR UPDATE OR DELETE ON t EXECUTE FUNCTION note();
         CREATE TRIGGER t3 AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note();
         CREATE TRIGGER t4 AFTER INSERT ON t REFERENCING NEW TABLE new EXECUTE FUNCTION count_new()",
    );
    db.run("SET lpbound.debug_switch_after = 3000");
    let statements = [
        format!("INSERT INTO t SELECT a.id {STAGED_JOIN} RETURNING 1"),
        format!("UPDATE t SET n = n + 1 {STAGED_JOIN} AND t.id = b.id RETURNING 1"),
        format!(
            "MERGE INTO t USING (SELECT a.id {STAGED_JOIN}) s ON s.id = t.id WHEN MATCHED THEN UPDATE SET n = n + 1"
        ),
        format!("DELETE FROM t WHERE n = 2 AND id IN (SELECT a.id {STAGED_JOIN}) RETURNING 1"),
    ];
    for statement in statements {
        let before = db.switches();
        assert_eq!((db.client.execute(&statement, &[]).unwrap(), db.switches() - before), (1500, 1), "{statement}");
        let new = if statement.starts_with("INSERT") { "\nNEW|1500" } else { "" };
        let log = db.text("SELECT what, count(*) FROM log GROUP BY 1 ORDER BY 1; TRUNCATE log");
        assert_eq!(log, format!("AFTER ROW|1500\nAFTER STATEMENT|1\nBEFORE STATEMENT|1{new}"));
        assert_eq!(db.notices().len(), 2);
    }
}

#[test]
fn held_rows_are_written_and_rechecked_as_usual() {
    let (server, mut db) = start(FORUM);
    let mut other = server.connect_to("test");
    other.run("BEGIN; UPDATE posts SET score = 100 WHERE id = 2");
    let update = std::thread::spawn(move || {
        db.text(
            "UPDATE posts p SET score = score + 1 FROM users u WHERE u.id = p.id AND u.id < 4 RETURNING p.id, score",
        )
    });
    eventually("the update waits", || other.count("SELECT FROM pg_locks WHERE NOT granted") > 0.0);
    other.run("COMMIT");
    assert!(update.join().unwrap().lines().any(|row| row == "2|101"));
}

#[test]
fn no_volatile_call_sequence_value_or_row_lock_is_repeated() {
    let (_server, mut db) = start_staged(
        &[],
        "CREATE SEQUENCE s; CREATE TABLE t (n bigint DEFAULT nextval('s'), id int);
         CREATE FUNCTION step(total bigint, id int) RETURNS bigint LANGUAGE plpgsql AS $$BEGIN RETURN nextval('s'); END$$;
         CREATE AGGREGATE calls(int) (SFUNC = step, STYPE = bigint);
         CREATE FUNCTION same(id int, n bigint DEFAULT nextval('s')) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN id; END$$",
    );
    db.run("SET lpbound.debug_switch_after = 20000");
    let statements = [
        (format!("SELECT nextval('s') {STAGED_JOIN}"), false),
        (format!("SELECT count(nextval('s')) {STAGED_JOIN}"), false),
        (format!("SELECT calls(a.id) {STAGED_JOIN}"), false),
        (format!("SELECT same(a.id) {STAGED_JOIN}"), false),
        (format!("SELECT generate_series(1, least(nextval('s'), 1)) {STAGED_JOIN}"), false),
        (format!("SELECT 1 {STAGED_JOIN} AND nextval('s') + a.id > 0"), false),
        (format!("WITH w AS (INSERT INTO t (id) SELECT id FROM a) SELECT 1 {STAGED_JOIN}"), false),
        // These call it only after the join has ended.
        (format!("INSERT INTO t (id) SELECT a.id {STAGED_JOIN}"), true),
        (format!("INSERT INTO t (id) SELECT a.id {STAGED_JOIN} GROUP BY 1 ORDER BY count(*)"), true),
        (format!("SELECT nextval('s') {STAGED_JOIN} ORDER BY a.id + b.id"), true),
    ];
    for (statement, switches) in statements {
        db.run("ALTER SEQUENCE s RESTART");
        text(&mut db, &statement, switches);
        assert_eq!(db.text("SELECT last_value FROM s"), "1500", "{statement}");
    }
    text(&mut db, &format!("SELECT 1 {STAGED_JOIN} FOR UPDATE"), false);
    text(&mut db, &format!("SELECT 1 {STAGED_JOIN} ORDER BY a.id + b.id FOR UPDATE"), true);
    assert_eq!(db.text("SELECT count(*) FROM (SELECT FROM a JOIN b USING (id) LIMIT 1 FOR UPDATE) s; SELECT count(*) FROM a WHERE xmax::text = pg_current_xact_id()::xid::text"), "1\n1");
    let text = db.text(&format!("EXPLAIN SELECT 1 {STAGED_JOIN} AND random() < a.id"));
    assert!(text.contains("Trial: PostgreSQL's plan runs alone, since it calls a volatile function\n"), "{text}");
}

#[test]
fn no_notice_is_repeated() {
    let (_server, mut db) = start_staged(
        &[],
        "CREATE FUNCTION loud(id int) RETURNS bool IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql AS $$BEGIN
             IF id = 2 THEN RAISE NOTICE 'two'; END IF; RETURN true; END$$",
    );
    db.run("SET lpbound.debug_switch_after = 200000");
    for parallel in ["", check::FORCE_PARALLEL] {
        db.run(parallel);
        for call in ["loud(a.id * b.id / b.id)", "loud(2)"] {
            let query = format!("SELECT count(*) FROM a JOIN b ON a.id + b.id = 4 AND {call}");
            let mut heard = |mode: &str| (db.text(&format!("SET LOCAL lpbound.mode = {mode}; {query}")), db.messages());
            assert_eq!(heard("bound"), heard("off"), "{query}");
        }
    }
}

#[test]
fn both_plans_read_one_snapshot_and_take_no_transaction_id() {
    let (server, mut db) = start_staged(&[], "");
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR SELECT count(*) {STAGED_JOIN}"));
    server.connect_to("test").run("DELETE FROM a WHERE id > 10");
    assert_eq!(text(&mut db, "FETCH c; SELECT pg_current_xact_id_if_assigned() IS NULL", true), "1500\nt");
}

#[test]
fn a_cursor_that_another_user_reads_keeps_its_plan() {
    let (_server, mut db) = start_staged(&[], "CREATE ROLE reader");
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR SELECT count(*) {STAGED_JOIN}; SET ROLE reader"));
    assert_eq!(text(&mut db, "FETCH c", false), "1500");
}

#[test]
fn errors_keep_every_field_and_a_cancel_stays_a_cancel() {
    let (_server, mut db) = start_staged(&[], "CREATE DOMAIN small AS int CONSTRAINT below CHECK (VALUE < 1400)");
    let failing = format!("DO $$BEGIN PERFORM a.id::small {STAGED_JOIN}; END$$");
    let expected = db.error(&format!("SET LOCAL lpbound.mode = off; {failing}"));
    for steps in [100, 1 << 30] {
        db.run(&format!("SET lpbound.debug_switch_after = {steps}"));
        assert_eq!(db.error(&failing), expected);
        let endless = "SET LOCAL statement_timeout = 200; SELECT count(*) FROM a, b, a c, b d";
        assert_eq!(db.error(endless).code().code(), "57014");
        db.run(&format!("DO $$BEGIN FOR i IN 1..2 LOOP BEGIN PERFORM a.id::small {STAGED_JOIN}; EXCEPTION WHEN check_violation THEN END; END LOOP; END$$"));
    }
    // A generic plan computes nothing from its parameters that no row asks for.
    db.run(&format!("RESET ALL; SET plan_cache_mode = force_generic_plan; PREPARE q(int) AS SELECT count(CASE WHEN a.id < 0 THEN 1 / $1 END) {STAGED_JOIN}"));
    assert_eq!((text(&mut db, "EXECUTE q(0)", true), db.messages()), ("0".into(), String::new()));
}

#[test]
fn a_plan_that_is_dropped_anywhere_leaves_no_files_pins_or_workers() {
    let (server, mut db) = start_with(&["work_mem = 64"], FORUM);
    let queries = [
        "SELECT u.name, p.id FROM users u JOIN posts p ON p.owneruserid = u.id JOIN badges b ON b.id = p.id",
        // A group that has lost its rows would divide by zero.
        "SELECT 100000 / count(*) FROM posts p JOIN posts q ON q.id = p.id + 1 JOIN users u ON u.id = q.owneruserid",
        "SELECT 1 / count(q.id) FROM posts p LEFT JOIN (posts q JOIN users u ON u.id = q.owneruserid) ON q.id = p.id GROUP BY p.id ORDER BY p.id",
        "SELECT sum(1 / coalesce(p.id - q.id + 1, 0)) FROM posts p FULL JOIN posts q ON q.id = p.id",
        "SELECT name, rank() OVER (ORDER BY name) FROM users WHERE id NOT IN (SELECT p.id FROM posts p JOIN badges b USING (id))",
        "WITH w AS MATERIALIZED (SELECT name FROM users JOIN posts USING (id)) TABLE w EXCEPT SELECT w.name FROM w JOIN w v ON v.name = w.name || '0'",
    ];
    for parallel in [
        "",
        check::FORCE_PARALLEL,
        "SET parallel_leader_participation = off; SET work_mem = '4MB'; SET enable_nestloop = off",
    ] {
        db.run(parallel);
        for query in queries {
            let (expected, before) = (db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}")), db.switches());
            for steps in [1, 40, 900, 4000, 9000, 14000, 22000, 31000, 50000] {
                db.run(&format!("SET lpbound.debug_switch_after = {steps}"));
                assert!(db.sorted_rows(query) == expected, "{steps}: {query}");
            }
            db.run(&format!("SET lpbound.debug_switch_after = 4000; EXPLAIN (ANALYZE, BUFFERS) {query}"));
            assert!(db.switches() >= before + 3, "{query}");
        }
    }
    db.run(&format!(
        "BEGIN; DECLARE c CURSOR FOR SELECT count(*) FROM ({}) s; SET LOCAL work_mem = '64MB'; FETCH c",
        queries[0]
    ));
    assert_eq!(db.count("SELECT pg_ls_tmpdir()") + db.count("SELECT FROM pg_stat_activity WHERE leader_pid > 0"), 0.0);
    db.run("COMMIT");
    assert!(
        db.messages().is_empty() && !["ERROR", "FATAL", "exit code"].iter().any(|word| server.log().contains(word))
    );
}

#[test]
fn a_worker_that_has_all_the_bad_work_wakes_its_leader() {
    let (_server, mut db) = start_staged(&[], "");
    db.run(&format!(
        "{}; SET parallel_leader_participation = off; SET lpbound.debug_switch_after = 50000",
        check::FORCE_PARALLEL
    ));
    let explained = db.analyzed(&format!("SELECT count(*) {STAGED_JOIN}"));
    assert!(explained["Trial"] == "dropped" && explained["Trial Steps"].as_u64().unwrap() < 1_000_000, "{explained}");
}

#[test]
fn switching_leaves_no_memory_behind() {
    let (_server, mut db) = start(&format!("{FORUM} SET lpbound.debug_switch_after = 20"));
    let mut switch_often = || {
        db.run("DO $$BEGIN FOR i IN 1..1500 LOOP PERFORM FROM badges b JOIN users u USING (id) WHERE b.id < 20; END LOOP; END$$");
        db.memory("RssAnon")
    };
    let warm = switch_often();
    assert!(switch_often() <= warm + (256 << 10) && db.switches() == 3000);
}

#[test]
fn a_cursor_that_scrolled_by_luck_still_does() {
    let (_server, mut db) = start_staged(&["lpbound.debug_switch_after = 0"], FORUM);
    let query = "SELECT p.id FROM posts p JOIN users u ON u.id = p.owneruserid WHERE p.score + 0 = 1 AND p.id + 0 = p.id ORDER BY u.rank + p.id, p.id";
    for query in [query, &format!("SELECT a.id {STAGED_JOIN} ORDER BY a.id")] {
        let moves = format!("BEGIN; DECLARE c CURSOR FOR {query}; FETCH 4 c; FETCH BACKWARD 2 c; FETCH LAST c; COMMIT");
        db.set_mode("off");
        let expected = db.text(&moves);
        db.set_mode("bound");
        assert_eq!(db.text(&moves), expected);
    }
}

#[test]
fn a_cursor_keeps_the_meaning_that_it_had_when_declared() {
    let (server, mut db) = start_staged(&[], "CREATE FUNCTION g(int) RETURNS int IMMUTABLE RETURN $1 * 2");
    let redefine = "CREATE OR REPLACE FUNCTION g(int) RETURNS int IMMUTABLE RETURN $1 * 3";
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR SELECT sum(g(a.id)) {STAGED_JOIN}; {redefine}"));
    assert_eq!(db.text("FETCH c; ROLLBACK"), "2251500");

    db.run("CREATE TABLE p (LIKE a) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF p FOR VALUES FROM (1) TO (1001)");
    db.run("INSERT INTO p SELECT * FROM a WHERE id <= 1000; CREATE TABLE high AS SELECT * FROM a WHERE id > 1000");
    db.run(&format!("BEGIN; DECLARE c CURSOR FOR SELECT count(*) {}", STAGED_JOIN.replace("FROM a", "FROM p a")));
    server.connect_to("test").run("ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (1001) TO (2000)");
    assert_eq!(db.text("CREATE TEMP TABLE unrelated (); FETCH c; ROLLBACK"), "1000");
}

#[test]
fn the_second_planning_computes_nothing_from_a_generic_plans_parameters() {
    let (_server, mut db) = start_staged(&["plan_cache_mode = force_generic_plan"], "");
    db.run(&format!("PREPARE q(text) AS SELECT count(*) {STAGED_JOIN} AND ($1 = '' OR a.id > $1::int)"));
    assert_eq!(text(&mut db, "EXECUTE q('')", true), "1500");
}

#[test]
fn volatile_calls_behind_an_aggregate_or_a_default_argument_are_not_repeated() {
    let (_server, mut db) = start_staged(
        &[],
        "CREATE SEQUENCE s;
         CREATE FUNCTION step(total bigint, id int) RETURNS bigint LANGUAGE plpgsql AS $$BEGIN RETURN nextval('s'); END$$;
         CREATE AGGREGATE calls(int) (SFUNC = step, STYPE = bigint);
         CREATE FUNCTION same(id int, n bigint DEFAULT nextval('s')) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN id; END$$",
    );
    for call in ["calls(a.id)", "sum(same(a.id))"] {
        db.run(&format!("ALTER SEQUENCE s RESTART; SELECT {call} {STAGED_JOIN}"));
        assert_eq!(db.text("SELECT last_value FROM s"), "1500", "{call}");
    }
}

#[test]
fn where_current_of_works_with_a_join() {
    let (_server, mut db) = start_staged(&[], "CREATE TABLE t AS SELECT generate_series(1, 2) AS id, 0 AS n");
    db.run("BEGIN; DECLARE c CURSOR FOR TABLE t FOR UPDATE; FETCH c");
    let update = format!(
        "UPDATE t SET n = z.n FROM (SELECT count(*) AS n {STAGED_JOIN}) z WHERE CURRENT OF c RETURNING id, t.n"
    );
    assert_eq!(db.text(&update), "1|1500");
}

#[test]
fn a_second_plan_memoizes_no_rows_of_another_outer_row() {
    let (_server, mut db) = start(FORUM);
    let query = "SELECT (SELECT count(*) FROM badges b JOIN posts p ON p.owneruserid = b.userid + u.id WHERE p.score = u.id) FROM users u WHERE u.id < 9";
    let expected = db.text(&format!("SET LOCAL lpbound.mode = off; SET LOCAL enable_memoize = off; {query}"));
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off; SET lpbound.debug_switch_after = 0; SET lpbound.mode = clamp");
    db.run("SET lpbound.enable_join = off");
    assert!(db.analyzed(query).to_string().contains("Memoize"));
    assert_eq!(db.text(query), expected);
}
