//! Tests against real servers. Each test starts its own, from the files that `scripts/staged` provides.

mod aggregates;
mod attempts;
mod background;
mod borrowing;
mod bounds;
mod cascades;
mod cases;
mod checks;
mod clock;
mod collection;
mod comparison;
mod composite;
mod counting;
mod cursors;
mod durability;
mod estimates;
mod events;
mod expressions;
mod filters;
mod forms;
mod grouping;
mod history;
mod indexes;
mod inserts;
mod layers;
mod listing;
mod loading;
mod manual;
mod memory;
mod native;
mod neighbour;
mod planner;
mod policy;
mod previews;
mod privileges;
mod random;
mod reasons;
mod recounts;
mod regress;
mod release;
mod remote;
mod rewrites;
mod safety;
mod samples;
mod scale;
mod searches;
mod sessions;
mod shards;
mod signals;
mod suite;
mod switching;
mod trial;
mod update;
mod updates;
mod values;
mod weights;
mod writes;

use lpbound_harness::{Server, Session, check};

/// Users, of whom the first few own most posts and badges.
const FORUM: &str = "
    CREATE TABLE users (id int PRIMARY KEY, rank int, name text);
    CREATE TABLE posts (id int PRIMARY KEY, owneruserid int, score int);
    CREATE TABLE badges (id int PRIMARY KEY, userid int);
    INSERT INTO users SELECT g, g / 10, 'user ' || g FROM generate_series(1, 6000) g;
    INSERT INTO posts SELECT row_number() OVER (), u, n % 10 FROM generate_series(1, 3000) u, generate_series(1, 1 + 1000 / u) n;
    INSERT INTO badges SELECT row_number() OVER (), u FROM generate_series(1, 2000) u, generate_series(1, 1 + 100 / u) n;
    CREATE INDEX ON posts (owneruserid);
    CREATE INDEX ON badges (userid);";

const BADGES_WITH_POSTS: &str = "SELECT * FROM badges b JOIN posts p ON p.owneruserid = b.userid";

/// Two tables that are loaded after `ANALYZE`, so that PostgreSQL joins them by a loop over all pairs.
const STAGED: &str = "
    CREATE TABLE a AS SELECT g AS id, 'new' AS op, 1 AS batch FROM generate_series(1, 1500) g;
    CREATE TABLE b AS TABLE a";
const STAGED_JOIN: &str =
    "FROM a JOIN b ON b.id = a.id WHERE a.op = 'new' AND a.batch = 1 AND b.op = 'new' AND b.batch = 1";

/// Makes the course of a trial the same however busy the machine is.
const STEP_CLOCK: &str = "lpbound.debug_step_clock = on";

fn start_staged(settings: &[&str], sql: &str) -> (Server, Session) {
    let (server, mut session) = start_with(settings, sql);
    session.run(STAGED);
    (server, session)
}

/// A server, and a session in a database `test` in which `sql` has been run and analyzed.
fn start(sql: &str) -> (Server, Session) {
    start_with(&[], sql)
}

fn start_with(settings: &[&str], sql: &str) -> (Server, Session) {
    let server = Server::start(settings);
    let mut session = server.database("test");
    session.run(sql);
    // Other sessions must not see these writes counted only after the collection.
    session.run("SELECT pg_stat_force_next_flush()");
    session.run("ANALYZE");
    session.notices();
    (server, session)
}

/// Checks that a query's bound is proved, at least its count, and at most `slack` times that.
#[track_caller]
fn assert_bound(session: &mut Session, query: &str, slack: f64) {
    let (count, bound, explained) = (session.count(query), session.estimate(query), session.explain(query));
    assert!(bound >= count, "{bound} is below {count}: {query}\n{explained}");
    assert!(slack.is_infinite() || bound <= slack * count, "{bound} is over {slack} × {count}: {query}\n{explained}");
    assert!(check::is_proved(&explained), "{query}\n{explained}");
}

#[track_caller]
fn assert_exact(session: &mut Session, query: &str) {
    assert_bound(session, query, 1.0);
}

#[track_caller]
fn assert_valid(session: &mut Session, query: &str) {
    assert_bound(session, query, f64::INFINITY);
}

/// The reasons under `ignored`, each after its clause.
fn ignored(db: &mut Session, statement: &str) -> Vec<String> {
    let notes = db.explain(statement)["ignored"].take();
    notes
        .as_array()
        .unwrap()
        .iter()
        .map(|note| format!("{}: {}", note["clause"].as_str().unwrap(), note["reason"].as_str().unwrap()))
        .collect()
}

/// Checks that a table is bounded by the rows that its pages can hold, and by nothing else.
#[track_caller]
fn assert_by_size(db: &mut Session, query: &str, table: &str) {
    let capacity: f64 = db.value(&format!("SELECT pg_relation_size('{table}') / 8192 * 291"));
    let explained = db.explain(query);
    assert_eq!(
        [&explained["bound"], &explained["bound_as_collected"]].map(check::number),
        [capacity; 2],
        "{query}: {explained}"
    );
    assert!(explained["fresh"].is_null() && explained["ignored"][0]["clause"] == table, "{query}: {explained}");
}

/// PostgreSQL's own estimate of a query's rows.
fn native_rows(session: &mut Session, query: &str) -> f64 {
    let mode = session.text("SHOW lpbound.mode");
    session.set_mode("off");
    let rows = session.planned_rows(query);
    session.set_mode(&mode);
    rows
}
