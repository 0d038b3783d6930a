//! Expressions of indexes and of `CREATE STATISTICS`, partial indexes, known sets, and joins on either of two columns.

use crate::*;

const ACCOUNTS: &str = "
CREATE TABLE accounts (id int PRIMARY KEY, email text, data json, is_live boolean, code int);
INSERT INTO accounts SELECT g, 'User' || g || '@example.org', json_build_object('team', 1000 / g), g <= 100, g % 100 FROM generate_series(1, 5000) g;
CREATE UNIQUE INDEX ON accounts (lower(email));
CREATE UNIQUE INDEX ON accounts (code) WHERE is_live;
CREATE STATISTICS team ON (data ->> 'team') FROM accounts;";

#[test]
fn they_serve_filters_joins_and_groups() {
    let (_server, mut db) = start(ACCOUNTS);
    let queries = [
        "SELECT * FROM accounts WHERE lower(email) = 'user7@example.org'",
        "SELECT * FROM accounts WHERE data ->> 'team' IN ('1', '2')",
        "SELECT * FROM accounts a JOIN accounts b ON a.data ->> 'team' = b.data ->> 'team'",
        "SELECT data ->> 'team' FROM accounts GROUP BY 1",
    ];
    queries.into_iter().for_each(|query| assert_exact(&mut db, query));
    assert!(db.explain(queries[0])["formula"].to_string().contains("lower(email)"));
    assert!(db.explain(queries[2])["proof"].to_string().contains("data ->> 'team'"));
    assert_eq!(db.text("SELECT n_distinct FROM lpbound_stats WHERE attnames = '{lower(email)}'"), "5000");
    assert_valid(&mut db, "SELECT * FROM accounts WHERE upper(email) LIKE 'USER%' AND data ->> 'other' IS NULL");
}

#[test]
fn unique_indexes_hold_after_writes_and_partial_ones_where_they_apply() {
    let (_server, mut db) = start(ACCOUNTS);
    assert_exact(&mut db, "SELECT * FROM accounts WHERE code = 7 AND is_live");
    db.run("INSERT INTO accounts SELECT g, 'x' || g, '{}', false, 7 FROM generate_series(6000, 6999) g");
    assert_exact(&mut db, "SELECT * FROM accounts WHERE lower(email) IN ('x6000', 'x6001')");
    assert_exact(&mut db, "SELECT * FROM accounts WHERE code = 7 AND is_live");
    assert_exact(&mut db, "SELECT * FROM accounts WHERE code = 7");
    assert_valid(&mut db, "SELECT * FROM accounts a JOIN accounts b USING (code) WHERE a.is_live OR b.is_live");
}

#[test]
fn a_changed_or_failing_expression_is_left_out() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT g AS a FROM generate_series(1, 900) g;
         CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
         CREATE STATISTICS s ON f(a) FROM t;
         CREATE TABLE u AS TABLE t; CREATE INDEX ON u ((1 / (a - 1))) WHERE a > 1",
    );
    assert_exact(&mut db, "SELECT * FROM t WHERE f(a) = 1");
    db.run("CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'");
    assert_exact(&mut db, "SELECT * FROM t WHERE f(a) = 1");
    db.run("CREATE STATISTICS fails ON (1 / (a - 1)) FROM u; SELECT lpbound_analyze('u')");
    assert_exact(&mut db, "SELECT * FROM u WHERE a = 1");
}

#[test]
fn no_change_of_meaning_goes_unnoticed() {
    let (_server, mut db) = start(
        "CREATE TYPE pair AS (a int); CREATE TEXT SEARCH CONFIGURATION rules (COPY = simple);
         CREATE TABLE t AS SELECT g AS a, ROW(g)::pair AS v, 'the cats ' || g AS s FROM generate_series(1, 900) g;
         CREATE STATISTICS altered ON ((v IS NOT NULL)::int), length(to_tsvector('rules', s)) FROM t",
    );
    db.run(
        "BEGIN; CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
         CREATE STATISTICS replaced ON f(a) FROM t; ANALYZE t",
    );
    assert_exact(&mut db, "SELECT * FROM t WHERE f(a) = 1");
    db.run(
        "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'; COMMIT;
         ALTER TYPE pair ADD ATTRIBUTE b int; ALTER TEXT SEARCH CONFIGURATION rules ALTER MAPPING FOR asciiword WITH english_stem",
    );
    for filter in ["f(a) = 1", "(v IS NOT NULL)::int = 0", "length(to_tsvector('rules', s)) = 2"] {
        assert_exact(&mut db, &format!("SELECT * FROM t WHERE {filter}"));
    }
}

#[test]
fn known_arrays_and_series_have_bounds() {
    let (_server, mut db) = start(FORUM);
    db.run("SET timezone = 'America/New_York'");
    let sets = [
        "unnest(ARRAY[1, 2, NULL])",
        "unnest('{{a,b},{c,d}}'::text[], ARRAY[1])",
        "unnest(NULL::int[])",
        "generate_series(1, 10, 3)",
        "generate_series(10::int8, 1, -4)",
        "generate_series(5, 4, 3)",
        "generate_series(0, 1, 0.1)",
        "generate_series(timestamp '2024-01-01', '2024-01-02', '1 hour')",
    ];
    sets.into_iter().for_each(|set| assert_exact(&mut db, &format!("SELECT * FROM {set}")));
    for step in ["1 day", "1 month", "90 minutes"] {
        assert_bound(
            &mut db,
            &format!("SELECT * FROM generate_series(timestamptz '2023-01-31', '2024-03-11', '{step}')"),
            1.2,
        );
    }
    assert_exact(&mut db, "SELECT id, generate_series(1, 3), unnest(ARRAY[id, rank]) FROM users");
    assert_exact(&mut db, "SELECT * FROM unnest(ARRAY[1, 1, 1]) u (id) JOIN posts p ON p.owneruserid = u.id");
    assert_exact(&mut db, "SELECT * FROM generate_series(1, 9000) g JOIN posts p ON p.owneruserid = g");
}

#[test]
fn a_join_on_either_of_two_columns_is_a_sum() {
    let (_server, mut db) = start(FORUM);
    for condition in [
        "u.id = p.owneruserid OR u.id = p.id",
        "u.id IN (p.owneruserid, p.id)",
        "u.id = ANY (ARRAY[p.owneruserid, p.id])",
    ] {
        let query = format!("SELECT * FROM posts p JOIN users u ON {condition}");
        assert_bound(&mut db, &query, 1.01);
        assert_eq!(db.planned_rows(&query), db.estimate(&query));
    }
    assert_valid(&mut db, "SELECT * FROM badges b JOIN users u ON u.id = b.userid OR u.rank = 1");
    assert_valid(&mut db, "SELECT * FROM badges b LEFT JOIN users u ON u.id = b.userid OR u.id = b.id");
}

#[test]
fn their_meaning_and_their_rights_are_checked() {
    let (_server, mut db) = start(
        "CREATE TABLE t AS SELECT g AS a, g + 0.5::float8 AS f FROM generate_series(1, 900) g; CREATE ROLE reader; GRANT SELECT ON t TO reader;
         CREATE FUNCTION bucket(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 % 100';
         CREATE FUNCTION loud() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE 'ran as %', current_user; RETURN 1; END$$;
         CREATE FUNCTION token(int) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN 'secret' || $1 % 3; END$$;
         REVOKE EXECUTE ON FUNCTION token FROM PUBLIC;
         CREATE STATISTICS s ON bucket(a), (f::text), token(a), (a + loud()) FROM t; SET extra_float_digits = -14",
    );
    db.run("RESET extra_float_digits; CREATE OR REPLACE FUNCTION bucket(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 % 2'");
    ["SELECT * FROM t WHERE bucket(a) = 1", "SELECT DISTINCT f::text FROM t"]
        .into_iter()
        .for_each(|query| assert_valid(&mut db, query));
    let guess = "SELECT * FROM t WHERE token(a) = 'secret1'";
    assert_exact(&mut db, guess);
    db.notices();
    assert!(db.text("SELECT attnames FROM lpbound_stats").contains("loud()"));
    assert_eq!(db.messages(), "");
    db.run("SET ROLE reader");
    assert_eq!(db.estimate(guess), 900.0);
    assert_eq!(db.text("SELECT position('secret' IN statistics) FROM _lpbound.shard WHERE tablename = 't'"), "0");
}

#[test]
fn a_failing_one_stops_no_other_statistics_and_a_referenced_tables_never_runs() {
    let (_server, mut db) = start(
        "CREATE TABLE customers AS SELECT g AS id, g % 2 AS tier FROM generate_series(1, 3000) g;
         CREATE TABLE sales AS SELECT 1 + g % 2000 AS customer_id, g AS x FROM generate_series(1, 5000) g;
         CREATE FUNCTION loud(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN IF $1 = 1 THEN RAISE NOTICE 'ran'; END IF; RETURN $1 % 5; END$$;
         CREATE STATISTICS borrowed ON loud(id) FROM customers; CREATE STATISTICS own ON (100 / x) FROM sales",
    );
    db.notices();
    db.run("ANALYZE sales");
    assert_eq!(db.messages(), "");
    db.run("DROP STATISTICS borrowed; INSERT INTO sales VALUES (1, 0); UPDATE customers SET tier = tier");
    db.run("ANALYZE customers");
    assert_eq!(db.messages(), "");
    if db.major_version() < 17 {
        db.run(
            "CREATE FUNCTION wrapper(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT loud($1)';
                CREATE TABLE t AS TABLE customers; CREATE INDEX ON t (wrapper(id)); ANALYZE t",
        );
        assert_exact(&mut db, "SELECT * FROM t WHERE tier = 1");
    }
}

#[test]
fn they_need_not_be_null_beside_an_outer_join() {
    let (_server, mut db) = start(
        "CREATE TABLE a AS SELECT g AS id FROM generate_series(1, 200) g; CREATE TABLE c AS SELECT 0 AS x, 0 AS y FROM generate_series(1, 100);
         CREATE TABLE b AS SELECT g AS id, g AS x, g AS y FROM generate_series(1001, 1200) g; CREATE UNIQUE INDEX ON b (coalesce(x, 0), coalesce(y, 0))",
    );
    let queries = [
        "SELECT * FROM a LEFT JOIN b USING (id) LEFT JOIN c ON c.x = coalesce(b.x, 0) AND c.y = coalesce(b.y, 0)",
        "SELECT generate_series(1, 30), generate_series(1, 40) FROM a WHERE id = 1 GROUP BY 1",
        "SELECT generate_series(1, 30), rank() OVER (ORDER BY generate_series(1, 40)) FROM a WHERE id = 1",
        "SELECT * FROM generate_series(0, 1e-321, 2.6e-324)",
    ];
    queries.into_iter().for_each(|query| assert_valid(&mut db, query));
}
