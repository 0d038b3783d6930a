//! An update loosens only the bounds that rest on a column which it may have changed.

use crate::*;

const GOLD: &str = "SELECT * FROM posts p JOIN users u ON u.id = p.owneruserid WHERE u.rank = 7";

#[test]
fn updates_of_other_columns_leave_a_bound_as_it_is() {
    let (mut server, mut db) = start(&format!("{FORUM} UPDATE posts SET score = 1 WHERE id < 99"));
    let bounds = |db: &mut Session| [BADGES_WITH_POSTS, GOLD].map(|query| db.estimate(query));
    let before = bounds(&mut db);
    let updates = [
        "UPDATE posts SET score = score + 1 WHERE id % 10 = 0",
        "UPDATE users u SET name = 'x' FROM badges b WHERE b.userid = u.id",
        "INSERT INTO posts SELECT id FROM posts WHERE id < 500 ON CONFLICT (id) DO UPDATE SET score = 3",
        "MERGE INTO posts p USING badges b ON b.id = p.id WHEN MATCHED THEN UPDATE SET score = 4",
        "DO $$BEGIN FOR i IN 1..400 LOOP BEGIN UPDATE posts SET score = 5 WHERE id = i; EXCEPTION WHEN division_by_zero THEN END; END LOOP; END$$",
    ];
    for update in updates {
        db.run(&format!("BEGIN; {update}"));
        assert_eq!(bounds(&mut db), before, "{update}");
        db.run("COMMIT");
        assert_eq!(bounds(&mut server.connect_to("test")), before, "{update}");
    }
    assert_valid(&mut db, &format!("{BADGES_WITH_POSTS} WHERE p.score = 4"));
    assert_eq!(db.explain(GOLD)["fresh"], false);
    drop(db);
    server.stop("fast");
    server.launch();
    assert_eq!(bounds(&mut server.connect_to("test")), before);
}

#[test]
fn so_do_those_of_partitions_whose_columns_have_other_numbers() {
    let (_server, mut db) = start(
        "CREATE TABLE t (id int, k int, n int) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (500);
         CREATE TABLE high (id int, n int, k int); ALTER TABLE t ATTACH PARTITION high DEFAULT;
         INSERT INTO t SELECT g, g, 0 FROM generate_series(0, 999) g",
    );
    let query = "SELECT * FROM t x JOIN t y USING (k)";
    db.run("UPDATE t SET n = 1");
    assert_exact(&mut db, query);
    db.run("UPDATE high SET k = 1");
    assert_valid(&mut db, query);
}

#[test]
fn those_of_a_parent_by_inheritance_count_once() {
    let (_server, mut db) = start(
        "CREATE TABLE t (k int, n int); CREATE TABLE child () INHERITS (t); CREATE TABLE grandchild () INHERITS (child, t);
         INSERT INTO t SELECT g, 0 FROM generate_series(1, 100) g; INSERT INTO child TABLE t; INSERT INTO grandchild TABLE child",
    );
    for table in ["t", "child", "grandchild"] {
        db.run(&format!("INSERT INTO {table} SELECT 1, 0 FROM generate_series(1, 50)"));
    }
    let merge = "MERGE INTO t USING (SELECT 7 AS k) s ON s.k = t.k WHEN MATCHED THEN UPDATE SET n = 3";
    for update in ["UPDATE t SET n = 1", "UPDATE child SET n = 2", merge] {
        db.run(update);
        assert_eq!(db.estimate("SELECT k FROM t"), 450.0, "{update}");
        assert_valid(&mut db, "SELECT x.k FROM t x JOIN t y USING (k)");
    }
    db.run("BEGIN; UPDATE t SET n = 4; ROLLBACK");
    assert_valid(&mut db, "SELECT x.k FROM t x JOIN t y USING (k)");
    db.run(
        "CREATE FUNCTION crowd() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.k = 1; RETURN NEW; END$$;
         CREATE TRIGGER crowd BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION crowd();
         CREATE TRIGGER crowd BEFORE UPDATE ON grandchild FOR EACH ROW EXECUTE FUNCTION crowd(); UPDATE t SET n = 5",
    );
    assert_valid(&mut db, "SELECT x.k FROM t x JOIN t y USING (k)");
}

#[test]
fn an_update_that_may_have_changed_a_column_in_any_way_still_counts() {
    let (_server, mut db) = start(
        "CREATE FUNCTION flatten() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.k = 1; RETURN NEW; END$$;
         CREATE FUNCTION sneak() RETURNS int LANGUAGE plpgsql AS $$BEGIN UPDATE t SET k = 1 WHERE id > 1; RETURN 1; END$$",
    );
    let table = |k: &str, more: &str| {
        format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (id int, n int, {k}); INSERT INTO t (id, n) SELECT g, g FROM generate_series(1, 200) g; {more}"
        )
    };
    let plain = |more: &str| table("k serial", more);
    let wide: String = (0..70).map(|at| format!("c{at} int, ")).collect();
    let cases = [
        (plain("CREATE TRIGGER f BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION flatten()"), "UPDATE t SET n = 0"),
        (table("k int GENERATED ALWAYS AS (n * 2) STORED", ""), "UPDATE t SET n = 0"),
        (table(&format!("{wide} k serial"), ""), "UPDATE t SET k = 0"),
        (plain(""), "UPDATE t SET n = sneak() WHERE id = 1"),
        (plain(""), "WITH w AS (UPDATE t SET k = 1 WHERE id > 1) UPDATE t SET n = (SELECT 0) WHERE id = 1"),
        (
            plain(""),
            "BEGIN; SAVEPOINT s; UPDATE t SET n = 0; ROLLBACK TO s; INSERT INTO t SELECT 0, 0, 1 FROM t; COMMIT",
        ),
        (
            plain(""),
            "BEGIN; SAVEPOINT r; SAVEPOINT s; UPDATE t SET n = 0; RELEASE s; ROLLBACK TO r; INSERT INTO t SELECT 0, 0, 1 FROM t; COMMIT",
        ),
        (plain(""), "BEGIN; UPDATE t SET n = 0; ANALYZE t; COMMIT; INSERT INTO t SELECT 0, 0, 1 FROM t"),
        (plain("UPDATE t SET n = 0"), "INSERT INTO t SELECT 0, 0, 1 FROM t"),
        (
            plain("CREATE RULE r AS ON UPDATE TO t DO ALSO INSERT INTO t VALUES (0, 0, 1)"),
            "UPDATE t SET n = 0 WHERE id > 0",
        ),
    ];
    for (setup, write) in cases {
        db.run(&setup);
        db.run("ANALYZE t");
        db.run(write);
        assert!(db.count("SELECT FROM t x JOIN t y USING (k)") > 30_000.0, "{write}");
        assert_valid(&mut db, "SELECT * FROM t x JOIN t y USING (k)");
    }
    db.run(&plain("CREATE INDEX ON t ((n / 2)); ANALYZE t"));
    db.run("UPDATE t SET n = 0");
    assert_valid(&mut db, "SELECT * FROM t x JOIN t y ON x.n / 2 = y.n / 2");
}

#[test]
fn a_later_update_is_not_credited_with_those_before_the_table_was_invalidated() {
    let (server, mut db) = start("CREATE TABLE t AS SELECT g AS id, g AS k, g AS x FROM generate_series(1, 1000) g");
    let mut other = server.connect_to("test");
    let own = ["GRANT SELECT ON t TO public", "SAVEPOINT s; TRUNCATE t; ROLLBACK TO s"].map(|sql| (sql, true));
    for (sql, is_own) in own.into_iter().chain([("VACUUM t", false), ("REVOKE SELECT ON t FROM public", false)]) {
        db.run("UPDATE t SET k = id");
        db.run("ANALYZE t");
        db.run("BEGIN; UPDATE t SET k = 1");
        if is_own { &mut db } else { &mut other }.run(sql);
        db.run("SELECT FROM pg_class LIMIT 1; UPDATE t SET x = 0 WHERE id = 1");
        assert_valid(&mut db, "SELECT * FROM t WHERE k = 1");
        db.run("COMMIT");
        assert_valid(&mut db, "SELECT * FROM t WHERE k = 1");
    }
}
