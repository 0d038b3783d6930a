//! A coordinator that reads two shards through `postgres_fdw`. Each is a server of its own.

use crate::{Server, Session};

/// Reports whose joins multiply rows, and a correlated subquery that asks the shards again for each row.
pub const REPORTS: [(&str, &str); 3] = [
    (
        "Two counts for each user",
        "SELECT u.id, count(DISTINCT p.id), count(DISTINCT b.id)
         FROM users u LEFT JOIN posts p ON p.userid = u.id LEFT JOIN badges b ON b.userid = u.id GROUP BY u.id",
    ),
    ("Pairs of posts", "SELECT count(*) FROM posts a JOIN posts b USING (userid)"),
    ("A subquery for each user", "SELECT id, (SELECT count(*) FROM badges b WHERE b.userid = u.id) FROM users u"),
];

pub struct Cluster {
    pub coordinator: Server,
    pub shards: [Server; 2],
}

impl Cluster {
    /// The coordinator has `users`. A few of those have most `posts` and `badges`, which lie on the shards. Each database is `test`.
    pub fn start(settings: &[&str]) -> (Cluster, Session) {
        let cluster = Cluster { coordinator: Server::start(settings), shards: [(); 2].map(|()| Server::start(&[])) };
        let mut session = cluster.coordinator.database("test");
        session.run("CREATE EXTENSION postgres_fdw; CREATE TABLE users AS SELECT id FROM generate_series(1, 3000) id");
        for (number, shard) in cluster.shards.iter().enumerate() {
            shard.database("test");
            session.run(&format!(
                "CREATE SERVER shard{number} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'test', fetch_size '1000');
                 CREATE USER MAPPING FOR PUBLIC SERVER shard{number}",
                shard.directory().display()
            ));
        }
        cluster.add_table(&mut session, "posts", "0, 1500 / id");
        cluster.add_table(&mut session, "badges", "1, 300 / id");
        session.run("ANALYZE users, posts, badges");
        (cluster, session)
    }

    fn add_table(&self, session: &mut Session, name: &str, series: &str) {
        session.run(&format!("CREATE TABLE {name} (id bigint, userid int) PARTITION BY LIST ((id % 2))"));
        for (number, shard) in self.shards.iter().enumerate() {
            shard.connect_to("test").run(&format!(
                "CREATE TABLE {name} AS SELECT 2 * row_number() OVER () + {number} AS id, id AS userid
                 FROM generate_series(1, 3000) id, generate_series({series}); ANALYZE {name}"
            ));
            session.run(&format!(
                "CREATE FOREIGN TABLE {name}{number} PARTITION OF {name} FOR VALUES IN ({number})
                 SERVER shard{number} OPTIONS (table_name '{name}')"
            ));
        }
    }
}
