//! Reports whose joins multiply rows: beside PostgreSQL, DuckDB, their rewrites by hand, and on ten times the rows.

use crate::data::{Bench, Query, queries};
use crate::multiway::ONE_CORE;
use crate::plans::{self, VARIANTS, medians, undone};
use crate::python::{DUCKDB, duckdb};
use crate::report::{row, seconds, table};
use lpbound_harness::Session;
use lpbound_harness::compare::{Attempt, PATIENCE, Statement};

/// Each report is cut off after this many seconds, and then counts with those.
const LIMIT: f64 = 20.0;
/// Endless second plans are timed only for the reports that take less natively.
const SHORT: f64 = 2.0;
/// These join by LIKE.
const LEFT_OUT: [&str; 2] = ["11960", "27820"];

/// The seconds of a query's first run in a new connection, and its rows unless it was cut off.
fn first_run(bench: &mut Bench, settings: &str, query: &str) -> (f64, Option<usize>) {
    let (mut session, mut rows) = (bench.open("travel"), None);
    session.run(&format!("{settings}; SET statement_timeout = '{LIMIT}s'"));
    let time = seconds(|| match session.try_rows(query) {
        Ok(found) => rows = Some(found.len()),
        Err(error) => assert!(error.code().is_some_and(|code| code.code() == "57014"), "{error:?}"),
    });
    (time, rows)
}

pub fn travel(bench: &mut Bench) {
    let mut reports = queries("travel/queries");
    reports.retain(|report| !LEFT_OUT.contains(&&report.id[..]));
    let mut all: Vec<[f64; 4]> = Vec::new();
    for report in &reports {
        let (native, expected) = first_run(bench, VARIANTS[0].1, &report.sql);
        let mut time = |settings: &str| {
            let (time, rows) = first_run(bench, settings, &report.sql);
            assert!(rows.is_some() && (rows == expected || expected.is_none()), "{}", report.id);
            time
        };
        all.push([
            native,
            time(VARIANTS[1].1),
            if native < SHORT { time(VARIANTS[2].1) } else { f64::NAN },
            time(ONE_CORE),
        ]);
    }
    let ids: Vec<&str> = reports.iter().map(|report| &report.id[..]).collect();
    let (short_ids, short): (Vec<&str>, Vec<Vec<f64>>) = ids
        .iter()
        .zip(&all)
        .filter(|(_, times)| times[0] < SHORT)
        .map(|(id, times)| (*id, times[..3].to_vec()))
        .unzip();
    plans::report("travel", &short_ids, &short);
    plans::report("travel", &ids, &all.iter().map(|times| times[..2].to_vec()).collect::<Vec<_>>());
    let alone: f64 = all.iter().map(|times| times[3]).sum();
    let theirs: f64 =
        duckdb("travel", 1, reports.iter().map(|report| report.sql.clone())).iter().map(|own| own.1).sum();
    let rows = [row("lpbound", [alone, 1.0]), row(&DUCKDB.replace("duckdb==", "DuckDB "), [theirs, theirs / alone])];
    table("travel, on one core", &["System", "Total s", "× lpbound"], &rows);
}

pub fn fanout(bench: &mut Bench) {
    let mut session = bench.open("travel");
    let measure = |query: Query| {
        let by_hand = query.record["by_hand"].as_str().expect("a rewrite");
        let [ours, theirs] =
            [&query.sql[..], by_hand].map(|sql| Statement { sql: sql.into(), effect: Some("SELECT".into()) });
        let expected = theirs.native(&mut session, PATIENCE).expect("the rewrite's rows");
        let mut attempt = Attempt { settings: "SET lpbound.trial = on".into(), is_tiny: true, patience: PATIENCE };
        assert_eq!(attempt.compare(&mut session, &ours, &expected), Ok(()), "{}", query.id);
        let variants = [(VARIANTS[0].1, by_hand), (VARIANTS[1].1, &query.sql), (VARIANTS[3].1, &query.sql)];
        let times = medians(variants.len(), 1..=5, 2.0, |at| {
            session.run(variants[at].0);
            undone(&mut session, variants[at].1)
        });
        row(&query.id, [1e3 * times[0], 1e3 * times[1], 1e3 * times[2], times[1] / times[0], times[2] / times[0]])
    };
    let rows: Vec<Vec<String>> = queries("travel/fanout").into_iter().map(measure).collect();
    table(
        "travel/fanout",
        &["Statement", "By hand, ms", "With lpbound", "Without the trial", "× by hand", "Without"],
        &rows,
    );
}

/// The `n`th user has about 1/n of the first one's children.
fn generate(session: &mut Session, users: usize) {
    session.run(&format!(
        "CREATE TABLE users AS SELECT g AS id, md5(g::text) AS name FROM generate_series(1, {users}) g;
         CREATE TABLE posts AS SELECT g AS id, ceil({users} ^ random())::int AS owner, g % 9 AS score FROM generate_series(1, 3 * {users}) g;
         CREATE TABLE badges AS SELECT g AS id, ceil({users} ^ random())::int AS owner FROM generate_series(1, 3 * {users}) g;
         CREATE TABLE votes AS SELECT ceil(3 * {users} * random())::int AS post, g % 5 AS kind FROM generate_series(1, 6 * {users}) g;
         ALTER TABLE users ADD PRIMARY KEY (id); ALTER TABLE posts ADD PRIMARY KEY (id); ALTER TABLE badges ADD PRIMARY KEY (id)"
    ));
    session.run("VACUUM ANALYZE");
}

pub fn growth(bench: &mut Bench) {
    const REPORTS: [(&str, &str); 2] = [
        (
            "Three children",
            "SELECT u.id, u.name, count(DISTINCT p.id), sum(v.kind), count(b.id) FROM users u LEFT JOIN posts p ON p.owner = u.id
             LEFT JOIN votes v ON v.post = p.id LEFT JOIN badges b ON b.owner = u.id GROUP BY u.id ORDER BY 3 DESC LIMIT 9",
        ),
        ("Later rows", "SELECT count(*), sum(p.score) FROM badges b JOIN posts p ON p.owner = b.owner AND p.id > b.id"),
    ];
    let names = [30_000, 300_000].map(|users| {
        generate(&mut bench.server.database(&format!("growth{users}")), users);
        format!("growth{users}")
    });
    let measure = |(name, query): (&str, &str)| {
        let mut sessions = names.each_ref().map(|name| bench.server.connect_to(name));
        sessions.iter_mut().for_each(|session| session.run(VARIANTS[3].1));
        let times = medians(2, 1..=3, 6.0, |at| seconds(|| sessions[at].run(query)));
        // The peak of all memory would count the shared buffers that it has touched.
        let before = sessions[1].memory("RssAnon");
        sessions[1].run(&format!("BEGIN; DECLARE held CURSOR FOR {query}; FETCH held"));
        row(name, [times[0], times[1], times[1] / times[0], sessions[1].memory("RssAnon").max(before) as f64 / 1e6])
    };
    table("Ten times the rows", &["Report", "30,000 users, s", "300,000, s", "×", "Private MB"], &REPORTS.map(measure));
}
