//! Writers, DDL, ANALYZE and joins at once, on one server.

use crate::check::{FORCE_PARALLEL, force_switch};
use crate::{Server, Session};
use fastrand::Rng;
use std::time::{Duration, Instant};

const SCHEMA: &str = "
    CREATE TABLE users (id int PRIMARY KEY, rank int, name text);
    CREATE TABLE posts (id serial, userid int, topic text) PARTITION BY HASH (userid);
    CREATE TABLE posts_0 PARTITION OF posts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE posts_1 PARTITION OF posts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE badges (userid int, kind int);
    CREATE TABLE scratch (userid int, kind int);
    INSERT INTO users SELECT g, g % 100, md5(g::text) FROM generate_series(1, 5000) g;
    INSERT INTO posts (userid, topic) SELECT 5000 * random() ^ 2, md5((g % 300)::text) FROM generate_series(1, 5000) g;
    INSERT INTO badges SELECT 5000 * random() ^ 2, g % 10 FROM generate_series(1, 3000) g;
    ANALYZE";

/// The session whose queries are made to switch plans.
const SWITCHER: &str = "switcher";

/// What each session does, in random order, with a number below 100 for `#`. No statement waits
/// for a second table while it holds a strong lock, so PostgreSQL alone would not deadlock.
const CLIENTS: [(&str, &[&str]); 7] = [
    (
        "writer",
        &[
            "INSERT INTO posts (userid, topic) SELECT 5000 * random() ^ 2, 'new #' FROM generate_series(1, 20); DELETE FROM posts WHERE id < currval('posts_id_seq') - 5000",
            "UPDATE users SET rank = # WHERE id % 500 = #",
            "BEGIN; INSERT INTO badges SELECT #, 1 FROM generate_series(1, 50); ROLLBACK",
            "UPDATE badges SET userid = 5000 * random() ^ 2 WHERE userid % 100 = #",
        ],
    ),
    (
        "ddl",
        &[
            "TRUNCATE scratch; INSERT INTO scratch SELECT g % #9, 1 FROM generate_series(1, 300) g",
            "ALTER TABLE scratch ALTER kind TYPE bigint; ALTER TABLE scratch ALTER kind TYPE int",
            "CREATE TABLE IF NOT EXISTS passing AS SELECT g AS userid FROM generate_series(0, #) g",
            "DROP TABLE IF EXISTS passing",
            "CREATE INDEX passing_index ON badges (userid, kind); DROP INDEX passing_index",
            "VACUUM FULL scratch",
        ],
    ),
    ("analyzer", &["ANALYZE users, badges", "ANALYZE posts", "ANALYZE scratch", "VACUUM ANALYZE badges", "ANALYZE"]),
    (
        "collector",
        &[
            "SELECT lpbound_analyze('users')",
            "SELECT lpbound_analyze('badges')",
            "ANALYZE posts_1 (userid)",
            "TABLE lpbound_status",
            "TABLE lpbound_stats",
        ],
    ),
    (
        "planner",
        &[
            "SELECT count(*) FROM users u JOIN posts p ON p.userid = u.id JOIN badges b ON b.userid = u.id WHERE u.rank = #",
            "SELECT s.kind, count(*) FROM scratch s LEFT JOIN badges b USING (userid) GROUP BY 1",
            "SET lpbound.mode = scaled",
            "SET lpbound.mode = bound",
            // On trial these are planned from the bounds only when the machine stalls, perhaps first in the second half.
            "SET lpbound.trial = off",
            "SET lpbound.trial = on",
        ],
    ),
    (
        SWITCHER,
        &[
            "SELECT u.id, p.id, b.kind FROM users u JOIN posts p ON p.userid = u.id JOIN badges b ON b.userid = u.id WHERE u.rank = #",
            "SELECT b.kind, count(*) FROM badges b LEFT JOIN posts p USING (userid) WHERE b.userid % 100 = # GROUP BY 1",
            "SELECT u.rank, count(DISTINCT p.topic), sum(b.kind), max(u.name) FROM users u LEFT JOIN posts p ON p.userid = u.id LEFT JOIN badges b ON b.userid = u.id WHERE u.rank <= # GROUP BY 1",
            "SELECT name FROM users WHERE rank < # AND id NOT IN (SELECT userid FROM badges JOIN posts USING (userid))",
            "SELECT id FROM users WHERE rank = # ORDER BY id DESC LIMIT 20",
            "SET LOCAL work_mem = 64; SET LOCAL hash_mem_multiplier = 1; SELECT id FROM users WHERE rank = # AND id NOT IN (SELECT userid FROM posts)",
            "DECLARE c NO SCROLL CURSOR FOR SELECT u.id, b.kind FROM users u JOIN badges b ON b.userid = u.id WHERE u.rank < #; FETCH 3 c; FETCH 50 c; FETCH ALL c; CLOSE c",
        ],
    ),
    (
        "estimator",
        &[
            "SELECT lpbound_explain('SELECT DISTINCT topic FROM users u JOIN posts p ON p.userid = u.id JOIN badges USING (userid) WHERE rank < #')",
            "SELECT lpbound_explain('DELETE FROM badges b USING users u WHERE u.id = b.userid AND u.id BETWEEN # AND 200')",
            "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_sleep(0.02); SELECT lpbound_estimate('SELECT * FROM users JOIN badges ON userid = id'); COMMIT",
        ],
    ),
];

/// What one session did.
pub struct Outcome {
    pub name: &'static str,
    pub statements: usize,
    /// The peak of its private memory in each half of the run.
    pub memory: [u64; 2],
}

/// Runs a query under one snapshot in mode `off`, and with a switch at a random point.
fn compare_switched(session: &mut Session, query: &str, rng: &mut Rng) {
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL lpbound.mode = off");
    let expected = session.sorted_rows(query);
    let parallel = if rng.bool() { FORCE_PARALLEL } else { "" };
    session.run(&format!("SET lpbound.mode = bound; {}; {parallel}", force_switch(rng)));
    assert!(session.sorted_rows(query) == expected, "other rows after a switch: {query}");
    session.run("ROLLBACK");
}

/// Fails on any error, warning or crash.
pub fn run(duration: Duration) -> Vec<Outcome> {
    let server = Server::start(&["autovacuum = on", "autovacuum_naptime = 1", "lpbound.autocollect = on"]);
    server.database("soak").run(SCHEMA);
    let start = Instant::now();
    let client = |(seed, (name, statements)): (u64, (&'static str, &[&str]))| {
        let (mut session, mut rng) = (server.connect_to("soak"), Rng::with_seed(seed));
        let mut outcome = Outcome { name, statements: 0, memory: [0; 2] };
        while start.elapsed() < duration {
            let statement = statements[rng.usize(..statements.len())].replace('#', &rng.usize(..100).to_string());
            if name == SWITCHER {
                compare_switched(&mut session, &statement, &mut rng)
            } else {
                session.run(&statement)
            }
            outcome.statements += 1;
            let peak = &mut outcome.memory[usize::from(start.elapsed() > duration / 2)];
            *peak = session.memory("RssAnon").max(*peak);
            session.notices();
            std::thread::sleep(Duration::from_millis(5));
        }
        outcome
    };
    let outcomes = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..).zip(CLIENTS).map(|work| scope.spawn(move || client(work))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a session without errors")).collect()
    });
    assert!(server.connect_to("soak").switches() > 0);
    // PostgreSQL itself cancels an autovacuum that is in the way, and skips a table that is gone. With
    // so short a naptime, it also gives up on a worker that a busy machine is slow to start.
    const EXPECTED: [&str; 4] = [
        "canceling autovacuum task",
        "relation no longer exists",
        "autovacuum worker took too long to start",
        "autovacuum worker started without a worker entry",
    ];
    let expected = |line: &str| EXPECTED.iter().any(|message| line.contains(message));
    let log = server.log();
    let trouble: Vec<&str> = log
        .lines()
        .filter(|line| {
            ["WARNING", "ERROR", "FATAL", "PANIC", "terminated"].iter().any(|word| line.contains(word))
                && !expected(line)
        })
        .collect();
    assert!(trouble.is_empty(), "{trouble:#?}");
    outcomes
}
