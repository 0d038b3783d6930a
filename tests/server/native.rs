//! Faults of PostgreSQL's own, by which its plans disagree with each other. The random queries keep clear of them.
//!
//! Each test accepts the right result, from a version that has mended the fault, or else just the known wrong one.

use crate::*;

const LOOPS: &str = "SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off";

/// Clocks in New York skip from 2:00 to 3:00 on that day. PostgreSQL takes 2:30 for 3:30, which comes after 3:00.
const CLOCK_CHANGE: &str = "
    SET timezone = 'America/New_York';
    CREATE TABLE times AS SELECT g AS id, timestamp '2024-03-10 01:00' + g % 12 * interval '15 minutes' AS local,
        timestamptz '2024-03-10 06:00+00' + g % 10 * interval '15 minutes' AS zoned, date '2024-03-09' + g % 3 AS day
    FROM generate_series(0, 59) g";

fn start_off(sql: &str) -> (Server, Session) {
    let (server, mut db) = start(sql);
    db.set_mode("off");
    (server, db)
}

/// Says, for `--nocapture`, whether this version has the fault.
fn note(db: &mut Session, fault: &str, is_present: bool) {
    println!("PostgreSQL {} {} {fault}", db.text("SHOW server_version"), if is_present { "has" } else { "has mended" });
}

#[test]
fn a_merge_join_across_a_clock_change_loses_rows_or_fails() {
    let (_server, mut db) = start_off(CLOCK_CHANGE);
    let query = "SELECT count(*) FROM times x JOIN times y ON x.local = y.zoned";
    assert_eq!(db.text(&format!("{LOOPS}; {query}")), "360");
    db.run("SET enable_hashjoin = off; SET enable_nestloop = off");
    let merged = db.try_rows(query).map(|rows| rows[0][0].parse::<u32>().unwrap());
    match &merged {
        Ok(count) => assert!(*count <= 360),
        Err(error) => assert_eq!(error.as_db_error().unwrap().message(), "mergejoin input data is out of order"),
    }
    note(&mut db, "the merge join's fault", merged.ok() != Some(360));
    assert_eq!(db.text(&query.replace("local", "local::timestamptz")), "360");
}

#[test]
fn in_repeats_a_row_for_two_local_times_that_are_one_instant() {
    let (_server, mut db) = start_off(
        "SET timezone = 'America/New_York';
         CREATE TABLE instants AS SELECT timestamptz '2024-03-10 07:30+00' + g * interval '1 day' AS zoned FROM generate_series(0, 5000) g;
         CREATE INDEX ON instants (zoned);
         CREATE TABLE locals (local) AS VALUES (timestamp '2024-03-10 02:30'), ('2024-03-10 03:30')",
    );
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off");
    let query = "SELECT * FROM instants WHERE zoned IN (SELECT local FROM locals)";
    let count = db.count(query);
    assert!([1.0, 2.0].contains(&count), "{count}");
    note(&mut db, "the repeated row", count == 2.0);
    assert_eq!(db.count(&query.replace("local FROM", "local::timestamptz FROM")), 1.0);
    assert!(db.estimate(query) >= 1.0);
}

#[test]
fn costing_a_merge_join_fails_where_collations_conflict() {
    let (_server, mut db) = start_off(
        r#"CREATE TABLE t AS SELECT g::text COLLATE "C" AS a, g::text COLLATE "POSIX" AS b FROM generate_series(1, 300) g"#,
    );
    // No row is compared.
    let query = "SELECT count(*) FROM t x JOIN t y ON x.a = y.b WHERE length(x.a) = 9";
    let merged = db.try_rows(query);
    match &merged {
        Ok(rows) => assert_eq!(rows[0][0], "0"),
        Err(error) => assert_eq!(error.code(), Some(&postgres::error::SqlState::INDETERMINATE_COLLATION)),
    }
    note(&mut db, "the costing's fault", merged.is_err());
    assert_eq!(db.text(&format!("{LOOPS}; {query}")), "0");
}

#[test]
fn memoize_keeps_rows_for_another_value_of_an_outer_parameter() {
    let (_server, mut db) = start_off(FORUM);
    let query = "SELECT (SELECT count(*) FROM badges b JOIN posts p ON p.owneruserid = b.userid + u.id WHERE p.score = u.id) FROM users u WHERE u.id < 9";
    let right = db.rows(&format!("SET LOCAL enable_memoize = off; {query}"));
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off");
    assert!(db.text(&format!("EXPLAIN {query}")).contains("Memoize"));
    let memoized = db.rows(query);
    // The cache is empty for the first outer row.
    assert_eq!((memoized.len(), &memoized[0]), (right.len(), &right[0]));
    note(&mut db, "Memoize's fault", memoized != right);
    db.run("SET lpbound.mode = clamp; SET lpbound.trial = off");
    assert_eq!(db.rows(query), right);
}

/// The counts are those of nested loops without an index, which just compare each pair of values.
#[test]
fn bounds_hold_for_local_times_that_the_clocks_skip() {
    let (_server, mut db) = start_off(CLOCK_CHANGE);
    db.run("SET enable_hashjoin = off; SET enable_mergejoin = off");
    let operands = ["local", "zoned", "day", "local::timestamptz", "zoned::timestamp", "zoned::date"];
    let times = db.rows("SELECT DISTINCT local::text FROM times UNION SELECT zoned::text FROM times").concat();
    for own in operands {
        for other in operands {
            let join = format!("FROM times x JOIN times y ON x.{own} = y.{other}");
            assert_valid(&mut db, &format!("SELECT * {join}"));
            assert_valid(&mut db, &format!("SELECT * {join} AND x.id = y.id"));
            assert_valid(&mut db, &format!("SELECT DISTINCT x.{own}, y.{other} {join}"));
            assert_valid(&mut db, &format!("SELECT * {join} JOIN times z ON z.local = y.{other} WHERE z.id < 9"));
        }
    }
    for (own, kind) in [("local", "timestamptz"), ("zoned", "timestamp")] {
        for time in &times {
            for operator in ["=", "<", "<=", ">", ">="] {
                let filter = format!("x.{own} {operator} {kind} '{time}'");
                assert_valid(&mut db, &format!("SELECT * FROM times x WHERE {filter}"));
                assert_valid(&mut db, &format!("SELECT * FROM times x JOIN times y USING (day) WHERE {filter}"));
            }
        }
    }
}
