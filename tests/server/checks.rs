//! What a DBA can learn of a statement before it runs.

use crate::*;
use serde_json::json;

#[test]
fn a_statement_that_writes_is_bounded_by_the_rows_of_its_target_and_is_not_run() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE TABLE log (id serial, n int); CREATE VIEW low AS SELECT * FROM posts WHERE score < 2;
         CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'fired'; END$$"
    ));
    let statements = [
        ("DELETE FROM posts", 1.0),
        ("DELETE FROM low", 1.0),
        ("DELETE FROM posts WHERE false", 1.0),
        ("UPDATE posts SET score = 0 WHERE score = 3 RETURNING *", 1.0),
        ("UPDATE users u SET rank = 0 FROM posts p, badges b WHERE p.owneruserid = u.id AND b.userid = u.id", 1.0),
        ("DELETE FROM posts p USING badges b WHERE b.userid = p.owneruserid", 1.2),
        ("INSERT INTO log (n) VALUES (1)", 1.0),
        ("INSERT INTO log DEFAULT VALUES", 1.0),
        ("INSERT INTO log (n) VALUES (1), (2), (3)", 1.0),
        ("INSERT INTO log (n) VALUES (generate_series(1, 7))", 1.0),
        ("INSERT INTO log (n) SELECT p.id FROM posts p JOIN badges b ON b.userid = p.owneruserid", 1.1),
        ("INSERT INTO users SELECT id + 3000 FROM badges ON CONFLICT (id) DO UPDATE SET rank = 1", 1.0),
        ("WITH gone AS (DELETE FROM posts WHERE score = 1 RETURNING id) INSERT INTO log (n) TABLE gone", 1.0),
        (
            "MERGE INTO users u USING badges b ON u.id = b.id + 5000 WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (-b.id)",
            1.0,
        ),
        (
            "MERGE INTO users u USING (SELECT DISTINCT userid FROM badges) b ON u.id = userid WHEN MATCHED THEN UPDATE SET rank = 0",
            1.0,
        ),
    ];
    let mut written = Vec::new();
    for (statement, _) in statements {
        db.run("BEGIN");
        written.push(db.client.execute(statement, &[]).unwrap() as f64);
        db.run("ROLLBACK");
    }
    for table in ["users", "posts", "log"] {
        db.run(&format!("CREATE TRIGGER t BEFORE INSERT OR UPDATE OR DELETE ON {table} EXECUTE FUNCTION fail()"));
    }
    db.run("ALTER SEQUENCE log_id_seq RESTART; BEGIN READ ONLY");
    for ((statement, slack), rows) in statements.into_iter().zip(written) {
        let (bound, explained) = (db.estimate(statement), db.explain(statement));
        assert!(
            rows <= bound && bound <= slack * rows && check::is_proved(&explained),
            "{bound} for {rows}: {statement}"
        );
    }
    assert_eq!(db.text("COMMIT; SELECT nextval('log_id_seq')"), "1");
    assert_eq!(db.error("SELECT lpbound_compare('DELETE FROM posts', run => true)").code().code(), "0A000");
}

#[test]
fn that_takes_the_right_to_run_it_and_reveals_nothing_of_a_table_that_may_not_be_read() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE ROLE clerk; CREATE VIEW low AS SELECT id FROM posts WHERE score < 2;
         GRANT INSERT, DELETE ON badges, posts, low TO clerk; GRANT SELECT (id) ON posts TO clerk; GRANT SELECT ON users TO clerk"
    ));
    db.run("SET ROLE clerk");
    assert_by_size(&mut db, "DELETE FROM badges", "badges");
    assert_by_size(&mut db, "DELETE FROM low", "posts");
    for refused in ["DELETE FROM users", "DELETE FROM posts WHERE score = 1", "INSERT INTO posts TABLE badges"] {
        assert_eq!(db.error(&format!("SELECT lpbound_estimate('{refused}')")).code().code(), "42501", "{refused}");
    }
    assert_eq!(db.estimate("INSERT INTO badges SELECT id FROM users"), 6000.0);
    assert_eq!(db.estimate("DELETE FROM posts"), db.count("SELECT FROM posts"));
}

#[test]
fn the_largest_join_is_found_at_any_level() {
    let (_server, mut db) = start(FORUM);
    db.run("CREATE TABLE unknown AS SELECT 1 AS id");
    let (join, from) =
        (json!(db.estimate(BADGES_WITH_POSTS) as u64), "FROM badges b JOIN posts p ON p.owneruserid = b.userid");
    let queries = [
        format!("{BADGES_WITH_POSTS} LIMIT 25"),
        format!("SELECT p.score, count(*) {from} GROUP BY 1"),
        format!("SELECT (SELECT count(*) {from}) FROM users"),
        format!("WITH w AS MATERIALIZED (SELECT DISTINCT p.score {from}) TABLE w"),
        format!("SELECT id FROM users EXCEPT SELECT p.id {from}"),
        format!("SELECT id FROM users UNION ALL (SELECT p.id {from} LIMIT 1)"),
        "DELETE FROM badges b USING posts p WHERE p.owneruserid = b.userid".into(),
    ];
    for query in queries {
        assert_eq!(db.explain(&query)["largest_join"], join, "{query}");
    }
    assert_eq!(db.explain("SELECT count(*) FROM users")["largest_join"], 6000);
    let explained = db.explain("SELECT (SELECT max(g) FROM unknown, generate_series(1, id) g) FROM users");
    assert_eq!([&explained["bound"], &explained["largest_join"]], [&json!(6000), &json!("Infinity")]);
}

#[test]
fn the_largest_join_includes_the_pairs_of_a_correlated_subquery_or_a_lateral() {
    let (_server, mut db) = start(FORUM);
    let of_owner = "FROM posts p WHERE p.owneruserid = b.userid";
    let (joined, crossed) = (db.count(BADGES_WITH_POSTS), db.count("TABLE badges") * db.count("TABLE posts"));
    let cases = [
        (format!("SELECT (SELECT sum(score) {of_owner}) FROM badges b"), joined),
        (format!("SELECT (SELECT max(id) {of_owner} AND p.id <= b.id) FROM badges b LIMIT 1"), joined),
        (format!("SELECT * FROM badges b WHERE id > (SELECT count(*) {of_owner})"), joined),
        (format!("UPDATE badges b SET userid = (SELECT count(*) {of_owner})"), joined),
        (format!("SELECT * FROM badges b, LATERAL (SELECT count(*) {of_owner}) l"), joined),
        (format!("SELECT (SELECT count(*) {of_owner}) FROM badges b WHERE id = 1"), 1001.0),
        (format!("SELECT FROM badges b, users u WHERE b.id = 1 AND u.id + b.id < (SELECT count(*) {of_owner})"), 6000.0 * 1001.0),
        (format!("SELECT generate_series(1, 5), (SELECT count(*) {of_owner}) FROM badges b"), 5.0 * joined),
        (format!("SELECT (SELECT count(*) {of_owner}) FROM badges b GROUP BY userid, ROLLUP (id)"), 2.0 * joined),
        ("SELECT (SELECT count(*) FROM posts p WHERE p.id <= b.id) FROM badges b".into(), crossed),
        ("SELECT (SELECT count(*) FROM (SELECT FROM posts p WHERE p.id <= b.id OFFSET 0) s) FROM badges b".into(), crossed),
        (
            "SELECT (SELECT sum((SELECT count(*) FROM posts p WHERE p.id < b.id + u.id)) FROM users u WHERE u.rank > b.id) FROM badges b".into(),
            6000.0 * crossed,
        ),
    ];
    for (query, pairs) in cases {
        let largest = check::number(&db.explain(&query)["largest_join"]);
        assert!((pairs..=1.1 * pairs).contains(&largest), "{largest} for {pairs}: {query}");
    }
}

#[test]
fn a_table_without_statistics_is_bounded_by_its_pages_its_keys_and_its_indexes() {
    let (_server, mut db) = start(FORUM);
    db.run("CREATE TABLE new (id int PRIMARY KEY, userid int, n int); CREATE INDEX ON new (userid)");
    assert_exact(&mut db, "SELECT * FROM new JOIN users ON users.id = userid");
    db.run("INSERT INTO new SELECT g, g % 100, g FROM generate_series(1, 5000) g");
    assert_by_size(&mut db, "SELECT * FROM new WHERE n > 5", "new");
    assert_exact(&mut db, "SELECT * FROM new WHERE userid = 3");
    assert_eq!(db.estimate("SELECT * FROM new WHERE id IN ($1, $2)"), 2.0);
    assert_exact(&mut db, "SELECT * FROM badges b JOIN new ON new.id = b.userid");
    db.run("CREATE ROLE guest; SET ROLE guest");
    for query in
        ["TABLE information_schema.tables", "TABLE information_schema.columns", "TABLE pg_roles", "TABLE pg_class"]
    {
        assert!((db.count(query)..f64::INFINITY).contains(&db.estimate(query)), "{query}");
    }
    assert_eq!(db.messages(), "");
    db.run("RESET ROLE; CREATE SEQUENCE s");
    assert_exact(&mut db, "SELECT * FROM s, users");
}

#[test]
fn an_aggregate_is_listed_if_the_join_may_repeat_its_rows_within_a_group() {
    let (_server, mut db) = start(&format!(
        "{FORUM} CREATE TABLE tags AS SELECT id AS postid, n AS tag FROM posts, generate_series(1, 3) n; CREATE UNIQUE INDEX ON tags (postid, tag)"
    ));
    let both = "FROM users u LEFT JOIN posts p ON p.owneruserid = u.id LEFT JOIN badges b ON b.userid = u.id";
    let explained = db
        .explain(&format!("SELECT u.id, sum(p.score), count(*), max(p.score), count(DISTINCT b.id) {both} GROUP BY 1"));
    assert_eq!(
        explained["repeated"],
        json!([{"aggregate": "sum(p.score)", "table": "posts", "repeated_by": ["badges"], "times": 101}])
    );
    let cases: [(&str, &[u64]); 14] = [
        ("SELECT sum(score) FROM posts", &[]),
        ("SELECT u.rank, sum(p.score) FROM users u JOIN posts p ON p.owneruserid = u.id GROUP BY 1", &[]),
        ("SELECT sum(u.rank) FROM users u JOIN posts p ON p.owneruserid = u.id", &[1001]),
        ("SELECT sum(u.rank * p.score) FROM users u JOIN posts p ON p.owneruserid = u.id", &[]),
        ("SELECT sum(rank) FROM users u WHERE EXISTS (SELECT FROM posts p WHERE p.owneruserid = u.id)", &[]),
        (
            "SELECT sum(t.tag) FROM users u LEFT JOIN posts p ON p.owneruserid = u.id LEFT JOIN tags t ON t.postid = p.id",
            &[],
        ),
        ("SELECT sum(p.score) FROM users u FULL JOIN posts p ON p.owneruserid = u.id", &[]),
        ("SELECT tag, sum(score) FROM posts p JOIN tags t ON t.postid = p.id GROUP BY 1", &[]),
        ("SELECT tag, sum(score) FROM posts p JOIN tags t ON t.postid = p.id GROUP BY ROLLUP (1)", &[3]),
        ("SELECT 1 FROM posts p JOIN tags t ON t.postid = p.id HAVING avg(score) > 1", &[3]),
        (
            "SELECT sum(score), sum(n) FROM posts p JOIN (SELECT userid, count(*) n FROM badges GROUP BY 1) b ON userid = owneruserid",
            &[1001],
        ),
        ("SELECT * FROM (SELECT count(p.id), string_agg(b.id::text, '') # GROUP BY u.id) s LIMIT 1", &[101, 1001]),
        ("SELECT bool_or(p.score > 1), sum(1) #", &[]),
        // The badge says nothing of the user where there is none.
        (
            "SELECT sum(p.score) FROM posts p CROSS JOIN users u LEFT JOIN badges b ON b.id = p.id AND b.userid = u.id",
            &[6000],
        ),
    ];
    for (query, times) in cases {
        let explained = db.explain(&query.replace('#', both));
        let found: Vec<_> =
            explained["repeated"].as_array().unwrap().iter().map(|own| own["times"].as_u64().unwrap()).collect();
        assert_eq!(found, times, "{query}: {}", explained["repeated"]);
    }
}
