//! Random statements that write, on tables whose foreign keys cascade in every way.

use crate::Session;
use crate::check::{is_proved, number};
use fastrand::Rng;

const TABLES: usize = 4;
const ACTIONS: [&str; 6] = ["CASCADE", "CASCADE", "CASCADE", "SET NULL", "SET DEFAULT", "NO ACTION"];

/// Replaces the tables `w0` to `w3`. `tag` tells a row from all others, whatever is updated.
pub fn create(session: &mut Session, rng: &mut Rng) {
    let rows = [8, 40, 300][rng.usize(..3)];
    let columns =
        "(id int PRIMARY KEY, p int DEFAULT 1, q bigint DEFAULT 1, n int DEFAULT 0, tag serial, UNIQUE (id, n))";
    for table in (0..TABLES).map(|at| format!("w{at}")) {
        session.run(&format!("DROP TABLE IF EXISTS {table} CASCADE"));
        session.run(&match rng.usize(..4) {
            0 => format!(
                "CREATE TABLE {table} {columns} PARTITION BY RANGE (id); CREATE TABLE {table}_rest PARTITION OF {table} DEFAULT;
                 CREATE TABLE {table}_low PARTITION OF {table} FOR VALUES FROM (0) TO (5)"
            ),
            _ => format!("CREATE TABLE {table} {columns}"),
        });
        let [p, q] = [(); 2].map(|()| {
            let skewed = format!("1 + floor({rows} * random() ^ {})", rng.usize(1..4));
            ["nullif(g / 2, 0)", "nullif(g - 1, 0)", &skewed, &skewed][rng.usize(..4)].to_owned()
        });
        session.run(&format!(
            "SELECT setseed({}); INSERT INTO {table} SELECT g, {p}, {q} FROM generate_series(1, {rows}) g",
            rng.f64()
        ));
    }
    for table in 0..TABLES {
        for (own, key) in [("p", "id"), ("q", "id"), ("q, n", "id, n")] {
            let [delete, update] = [(); 2].map(|()| ACTIONS[rng.usize(..ACTIONS.len())]);
            let other = if rng.usize(..4) == 0 { rng.usize(..TABLES) } else { rng.usize(..=table) };
            if rng.bool() {
                session.run(&format!("ALTER TABLE w{table} ADD FOREIGN KEY ({own}) REFERENCES w{other} ({key}) ON DELETE {delete} ON UPDATE {update}"));
            }
            if rng.bool() {
                session.run(&format!("CREATE INDEX ON w{table} ({own})"));
            }
        }
    }
    session.run("ANALYZE w0, w1, w2, w3");
}

fn filter(rng: &mut Rng) -> String {
    let (value, other) = (rng.usize(1..12), rng.usize(..TABLES));
    match rng.usize(..7) {
        0 | 1 => format!("t.id = {value}"),
        2 => format!("t.p = {value}"),
        3 => format!("t.id BETWEEN {value} AND {}", value + rng.usize(..5)),
        4 => format!("t.id % 9 = {value}"),
        5 => format!("t.id IN (SELECT p FROM w{other} WHERE id = {value} OR q = {value})"),
        _ => format!("t.q = (SELECT q FROM w{other} WHERE id = {value})"),
    }
}

/// A statement without a WITH clause, and its target.
fn plain(rng: &mut Rng, may_merge: bool) -> (String, usize) {
    let table = rng.usize(..TABLES);
    let change = ["id = t.id + 1000", "id = -t.id", "n = 1", "p = 3", "q = 2, p = 1", "id = t.id"][rng.usize(..6)];
    let source = format!("generate_series({}, {}) g", rng.usize(1..6), rng.usize(4..12));
    let statement = match rng.usize(..if may_merge { 9 } else { 8 }) {
        0..4 => format!("DELETE FROM w{table} t WHERE {}", filter(rng)),
        4 | 5 => format!("UPDATE w{table} t SET {change} WHERE {}", filter(rng)),
        6 => format!("INSERT INTO w{table} AS t SELECT 2000 + g, {}, g FROM {source}", rng.usize(1..4)),
        7 => format!("INSERT INTO w{table} AS t SELECT g FROM {source} ON CONFLICT (id) DO UPDATE SET {change}"),
        _ => format!(
            "MERGE INTO w{table} t USING {source} ON t.id = g WHEN MATCHED AND g > 5 THEN DELETE WHEN MATCHED THEN UPDATE SET {change} {}",
            ["", "WHEN NOT MATCHED THEN INSERT VALUES (g)"][rng.usize(..2)]
        ),
    };
    (statement, table)
}

/// A statement, and its target.
pub fn statement(rng: &mut Rng) -> (String, usize) {
    let (main, table) = plain(rng, true);
    match rng.usize(..6) {
        0 => (format!("WITH other AS ({}) {main}", plain(rng, false).0), table),
        1 => (
            format!(
                "WITH other AS ({} RETURNING t.id, t.p) DELETE FROM w{table} WHERE q IN (SELECT p FROM other)",
                plain(rng, false).0
            ),
            table,
        ),
        _ => (main, table),
    }
}

/// The rows of each table that a statement writes, each counted once. `None` if it fails. It is rolled back.
pub fn rows_written(session: &mut Session, statement: &str) -> Option<Vec<f64>> {
    let versions: Vec<String> =
        (0..TABLES).map(|at| format!("SELECT {at} AS at, tag, tableoid::text || ctid AS place FROM w{at}")).collect();
    let versions = versions.join(" UNION ALL ");
    session.run(&format!("BEGIN; CREATE TEMP TABLE before AS {versions}"));
    let written = session.try_rows(statement).ok().map(|_| {
        let counts = session.rows(&format!(
            "SELECT count(*) FILTER (WHERE b.place IS DISTINCT FROM a.place) FROM before b FULL JOIN ({versions}) a USING (at, tag)
             RIGHT JOIN generate_series(0, {TABLES} - 1) at USING (at) GROUP BY at ORDER BY at"
        ));
        counts.iter().map(|row| row[0].parse().expect("a count")).collect()
    });
    session.run("ROLLBACK");
    written
}

/// Compares the bounds of a statement with the rows that it writes. Says whether it has written to any table but its target.
pub fn check(session: &mut Session, statement: &str, target: usize, written: &[f64]) -> Result<bool, String> {
    let explained = session.explain(statement);
    let bound = session.estimate(statement);
    if bound < written[target] || bound != number(&explained["bound"]) || !is_proved(&explained) {
        return Err(format!("bound {bound} is below {written:?} or not proved: {explained}"));
    }
    for (at, &rows) in written.iter().enumerate() {
        let mut listed = explained["writes"].as_array().expect("a list").iter();
        if listed.find(|own| own["table"] == format!("w{at}")).map_or(0.0, |own| number(&own["bound"])) < rows {
            return Err(format!("the bound for w{at} is below {written:?}: {explained}"));
        }
    }
    Ok(written.iter().enumerate().any(|(at, &rows)| at != target && rows > 0.0))
}
