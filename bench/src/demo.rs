//! A count, a report and a correlated subquery that lpbound rescues, and a lookup that it leaves alone, on generated data.

use crate::data::DEFAULTS;
use crate::report::{interleaved, row, seconds, table};
use lpbound_harness::{Server, Session};

/// A few users write most posts and earn most badges.
const DATA: &str = "
    SELECT setseed(0.42);
    CREATE TABLE users AS SELECT g AS id, 1 + g / 100 AS rank FROM generate_series(1, 50000) g;
    CREATE TABLE posts AS SELECT g AS id, ceil(50000 * random() ^ 4)::int AS owneruserid FROM generate_series(1, 200000) g;
    CREATE TABLE badges AS SELECT g AS id, ceil(50000 * random() ^ 3)::int AS userid FROM generate_series(1, 20000) g;
    CREATE TABLE reports AS SELECT 6 * g AS postid FROM generate_series(1, 30000) g WHERE g % 50 = 0
        UNION ALL SELECT -g FROM generate_series(1, 30000) g;
    ALTER TABLE users ADD PRIMARY KEY (id);
    ALTER TABLE posts ADD PRIMARY KEY (id);
    CREATE INDEX ON posts (owneruserid);
    CREATE INDEX ON badges (userid);";

const USERS: &str = "users u JOIN badges b ON b.userid = u.id JOIN posts p ON p.owneruserid = u.id";

/// A list page with two counts, as an ORM writes it. Each user's posts are multiplied by the badges.
const REPORT: &str = "SELECT u.id, count(DISTINCT p.id) AS posts, count(DISTINCT b.id) AS badges
    FROM users u LEFT JOIN posts p ON p.owneruserid = u.id LEFT JOIN badges b ON b.userid = u.id
    GROUP BY u.id ORDER BY posts DESC, u.id LIMIT 3";

/// For each post of some users, its reports. No index finds those, so PostgreSQL reads them all each time.
const SUBQUERY: &str = "SELECT p.id, (SELECT count(*) FROM reports r WHERE r.postid = p.id) AS reports
    FROM posts p WHERE p.owneruserid BETWEEN 1000 AND 1100 ORDER BY reports DESC, p.id LIMIT 3";

fn print_plan(session: &mut Session, query: &str) {
    let plan = session.text(&format!("EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF) {query}"));
    plan.lines().filter(|line| !line.starts_with(' ') || line.contains("->")).for_each(|line| println!("    {line}"));
}

fn report(session: &mut Session, title: &str, query: &str) {
    println!("\n{title}:\n    {query}");
    let rows = [("PostgreSQL", "off"), ("lpbound", "bound")].map(|(name, mode)| {
        session.set_mode(mode);
        let mut text = String::new();
        let time = seconds(|| text = session.text(query));
        [row(name, [1e3 * time]), vec![text.replace('|', " ").replace('\n', "; ")]].concat()
    });
    table("Its time and its rows", &["With", "ms", "Rows"], &rows);
    print_plan(session, query);
}

pub fn run() {
    let server = Server::start(DEFAULTS);
    let mut session = server.database("demo");
    println!("Loading skewed data into a throwaway server.");
    session.run(DATA);
    session.run("VACUUM ANALYZE");
    let joins = [
        ("The top users' reported posts", format!("{USERS} JOIN reports r ON r.postid = p.id WHERE u.rank = 1"), 3),
        ("One user's posts and badges", format!("{USERS} WHERE u.id = 4000"), 999),
    ];
    let mut measure = |(name, join, rounds): &(&str, String, usize)| {
        let query = format!("SELECT * FROM {join}");
        let times = interleaved(2, *rounds, |mode| {
            session.set_mode(["off", "bound"][mode]);
            1e3 * seconds(|| session.count(&query))
        });
        session.set_mode("off");
        let guess = session.planned_rows(&query);
        session.set_mode("bound");
        let fate = session.analyzed(&query)["Trial"].as_str().unwrap_or_default().to_owned();
        [row(name, [guess, session.estimate(&query), session.count(&query), times[0], times[1]]), vec![fate]].concat()
    };
    let header =
        ["Query", "Native estimate", "Bound", "True count", "Native ms", "With lpbound ms", "PostgreSQL's plan"];
    table("Estimates and run times, with the default settings", &header, &joins.each_ref().map(&mut measure));
    joins.iter().for_each(|(name, join, _)| println!("{name}:\n    SELECT count(*) FROM {join}"));
    println!("\nEXPLAIN ANALYZE of the first:");
    print_plan(&mut session, &format!("SELECT count(*) FROM {}", joins[0].1));
    report(&mut session, "A report", REPORT);
    report(&mut session, "A correlated subquery", SUBQUERY);
}
