//! A few joins on generated skewed data, with and without lpbound.

use crate::report::{interleaved, row, seconds, table};
use lpbound_harness::{Server, nodes};

/// A few users write most posts and earn most badges. Few of those users are new.
const DATA: &str = "
    SELECT setseed(0.42);
    CREATE TABLE users AS SELECT g AS id, g > 200 AND random() < 0.5 AS is_new, 1 + g / 100 AS rank FROM generate_series(1, 50000) g;
    CREATE TABLE posts AS SELECT g AS id, ceil(50000 * random() ^ 4)::int AS owneruserid, floor(10 * random())::int AS topic
        FROM generate_series(1, 200000) g;
    CREATE TABLE badges AS SELECT g AS id, ceil(50000 * random() ^ 3)::int AS userid FROM generate_series(1, 20000) g;
    CREATE TABLE reports AS SELECT 6 * g AS postid FROM generate_series(1, 30000) g WHERE g % 50 = 0
        UNION ALL SELECT -g FROM generate_series(1, 30000) g;
    ALTER TABLE users ADD PRIMARY KEY (id);
    ALTER TABLE posts ADD PRIMARY KEY (id);
    CREATE INDEX ON posts (owneruserid);
    CREATE INDEX ON badges (userid);";

const JOINS: [(&str, &str); 4] = [
    ("badges with posts", "badges b JOIN posts p ON p.owneruserid = b.userid"),
    (
        "the same, for new users",
        "users u JOIN badges b ON b.userid = u.id JOIN posts p ON p.owneruserid = u.id WHERE u.is_new",
    ),
    ("posts of the top users", "users u JOIN posts p ON p.owneruserid = u.id WHERE u.rank = 1"),
    (
        "their badges and reported posts",
        "users u JOIN badges b ON b.userid = u.id JOIN posts p ON p.owneruserid = u.id JOIN reports r ON r.postid = p.id WHERE u.rank = 1",
    ),
];

pub fn run() {
    let server = Server::start(&["max_parallel_workers_per_gather = 0"]);
    let mut session = server.database("demo");
    println!("Loading skewed data into a throwaway server.");
    session.run(DATA);
    session.run("VACUUM ANALYZE");
    let modes = ["off", "bound"];
    let measure = |(name, join): (&str, &str)| {
        let query = format!("SELECT * FROM {join}");
        let times = interleaved(2, 3, |mode| {
            session.set_mode(modes[mode]);
            1e3 * seconds(|| session.count(&query))
        });
        session.set_mode("off");
        row(name, [session.planned_rows(&query), session.estimate(&query), session.count(&query), times[0], times[1]])
    };
    table(
        "Estimates and run times",
        &["Join", "Native estimate", "Bound", "True count", "Native ms", "With lpbound ms"],
        &JOINS.map(measure),
    );
    JOINS.iter().for_each(|(name, join)| println!("{name}:\n    {join}"));
    for mode in modes {
        session.set_mode(mode);
        println!("\nThe joins of the last query, from the top, with lpbound.mode = {mode}:");
        let plan: serde_json::Value =
            session.value(&format!("EXPLAIN (ANALYZE, FORMAT JSON) SELECT count(*) FROM {}", JOINS[3].1));
        for join in nodes(&plan[0]["Plan"]).into_iter().filter(|node| node["Join Type"].is_string()) {
            let aliases: Vec<&str> = nodes(join).into_iter().filter_map(|node| node["Alias"].as_str()).collect();
            let kind = join["Node Type"].as_str().unwrap_or_default();
            println!(
                "    {kind} of {}: planned for {} rows, found {}",
                aliases.join(", "),
                join["Plan Rows"],
                join["Actual Rows"]
            );
        }
    }
}
