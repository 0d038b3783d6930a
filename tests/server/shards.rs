//! Partitions, foreign servers, standbys and parallel workers.

use crate::*;
use lpbound_harness::eventually;

const PARTITIONED: &str = "
    CREATE TABLE p (k int, v int) PARTITION BY RANGE (k);
    CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10);
    CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (10) TO (50);
    INSERT INTO p SELECT k, n % 4 FROM generate_series(0, 49) k, generate_series(0, k) n;";

/// Nothing tells of the writes to a foreign table, so only its rows as collected have a bound.
#[track_caller]
fn assert_as_collected(db: &mut Session, query: &str, slack: f64) {
    let (explained, count) = (db.explain(query), db.count(query));
    assert!((count..=slack * count).contains(&check::number(&explained["bound_as_collected"])), "{count}: {explained}");
    assert_eq!(explained["bound"], "Infinity");
}

#[test]
fn partitions_combine_after_pruning_and_exactly_on_their_key() {
    let (_server, mut db) = start(PARTITIONED);
    assert_exact(&mut db, "SELECT * FROM p x JOIN p y USING (k)");
    assert_exact(&mut db, "SELECT * FROM p x JOIN p y USING (v) WHERE x.k < 10 AND y.k < 10");
    assert_bound(&mut db, "SELECT * FROM p x JOIN p y USING (v)", 1.01);

    let unchanged = "SELECT collected_at, pg_stat_get_numscans('p2'::regclass) + pg_stat_get_xact_numscans('p2'::regclass) FROM lpbound_status WHERE tablename = 'p2'";
    let before = db.text(unchanged);
    db.run("INSERT INTO p SELECT 1, 1 FROM generate_series(1, 99); ANALYZE p1");
    assert_eq!(db.text(unchanged), before);
    assert_exact(&mut db, "SELECT * FROM p x JOIN p y USING (k)");
}

#[test]
fn an_attached_partition_counts_with_or_without_statistics() {
    let (_server, mut db) = start(PARTITIONED);
    db.run("CREATE TABLE future PARTITION OF p FOR VALUES FROM (100) TO (200)");
    assert_exact(&mut db, "SELECT * FROM p x JOIN p y USING (k)");
    db.run("CREATE TABLE p3 AS SELECT 1 AS v, 60 AS k FROM generate_series(1, 500); ALTER TABLE p ATTACH PARTITION p3 FOR VALUES FROM (50) TO (100)");
    let capacity: f64 = db.text("SELECT pg_relation_size('p3') / 8192 * 291").parse().unwrap();
    assert_eq!(db.estimate("TABLE p"), db.count("SELECT FROM p WHERE k < 50") + capacity);
    assert_eq!(ignored(&mut db, "TABLE p"), ["p3: the table has no statistics"]);
    db.run("ANALYZE p3");
    assert_exact(&mut db, "SELECT * FROM p x JOIN p y USING (k)");
    db.run("ALTER TABLE p DETACH PARTITION p2");
    assert_exact(&mut db, "SELECT * FROM p x JOIN p y USING (k)");
}

#[test]
fn columns_swapped_in_the_transaction_that_made_a_partition_are_noticed() {
    let (_server, mut db) = start("");
    db.run(
        "BEGIN; CREATE TABLE p (id int, a int, b int) PARTITION BY RANGE (id);
         CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (5000); CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (5000) TO (10000);
         INSERT INTO p SELECT g, g, 1 FROM generate_series(1, 9999) g; ANALYZE p; ALTER TABLE p DETACH PARTITION p1;
         ALTER TABLE p1 RENAME a TO c; ALTER TABLE p1 RENAME b TO a; ALTER TABLE p1 RENAME c TO b;
         ALTER TABLE p ATTACH PARTITION p1 FOR VALUES FROM (0) TO (5000); COMMIT",
    );
    assert_bound(&mut db, "SELECT * FROM p WHERE a = 1", 1.01);
}

#[test]
fn a_shard_counts_its_own_degrees() {
    let shard = Server::start(&["shared_preload_libraries = ''", "log_statement = all"]);
    shard.connect().run(r#"CREATE TABLE "odd ""name" AS SELECT 50 + g % 9 * (g % 5) AS k, nullif(g, 3) AS v FROM generate_series(1, 900) g"#);
    let (_server, mut db) = start(&format!(
        r#"{PARTITIONED} CREATE EXTENSION postgres_fdw;
           CREATE SERVER shard FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres'); CREATE USER MAPPING FOR postgres SERVER shard;
           CREATE FOREIGN TABLE "far; away" PARTITION OF p FOR VALUES FROM (50) TO (100) SERVER shard OPTIONS (table_name 'odd "name');"#,
        shard.directory().display()
    ));
    let known = shard.log().len();
    db.run("SELECT lpbound_analyze('p')");
    let reads: Vec<String> =
        shard.log()[known..].lines().filter(|line| line.contains("SELECT")).map(String::from).collect();
    assert!(!reads.is_empty() && reads.iter().all(|query| query.contains("SELECT count(*)")), "{reads:#?}");
    assert_as_collected(&mut db, "SELECT * FROM p x JOIN p y USING (k)", 1.0);
    assert_exact(&mut db, "SELECT * FROM p WHERE k < 50");
    assert_eq!(
        db.text("SELECT n_nulls, n_distinct FROM lpbound_stats WHERE tablename = 'far; away' AND attname = 'v'"),
        "1|899"
    );
    assert!(db.explain("TABLE p")["fresh"].is_null());
}

#[test]
fn sixteen_partitions_are_bounded_like_one_table() {
    let partitions: String = (0..16)
        .map(|n| format!("CREATE TABLE part{n} PARTITION OF parts FOR VALUES WITH (MODULUS 16, REMAINDER {n});"))
        .collect();
    let (_server, mut db) = start(&format!(
        "{FORUM} UPDATE badges SET userid = 2001 - userid; CREATE TABLE parts (LIKE posts) PARTITION BY HASH (id); {partitions} INSERT INTO parts TABLE posts"
    ));
    let queries = [
        BADGES_WITH_POSTS,
        "SELECT * FROM posts p JOIN users u ON u.id = p.owneruserid WHERE u.rank > 100",
        "SELECT * FROM posts p JOIN posts q USING (owneruserid) WHERE p.score = 7",
        "SELECT DISTINCT owneruserid FROM posts",
    ];
    for query in queries {
        assert!(db.estimate(&query.replace("posts", "parts")) <= 1.3 * db.estimate(query), "{query}");
    }
    let changes = [
        "INSERT INTO parts SELECT g, 2000, 7 FROM generate_series(1, 300) g",
        "ALTER TABLE parts DETACH PARTITION part3; ALTER TABLE part3 DROP score, ADD score int DEFAULT 7;
         ALTER TABLE parts ATTACH PARTITION part3 FOR VALUES WITH (MODULUS 16, REMAINDER 3); ANALYZE part3",
    ];
    for change in changes {
        db.run(change);
        queries.into_iter().for_each(|query| assert_valid(&mut db, &query.replace("posts", "parts")));
    }
}

#[test]
fn a_shard_with_lpbound_hands_over_its_statistics() {
    let (shard, mut remote) =
        start_with(&["log_statement = all"], &format!("{FORUM} CREATE TABLE more AS TABLE posts"));
    let (_server, mut db) = start(&format!(
        "{FORUM} UPDATE badges SET userid = 2001 - userid; CREATE EXTENSION postgres_fdw;
         CREATE SERVER shard FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'test'); CREATE USER MAPPING FOR postgres SERVER shard;
         CREATE TABLE far (points int, owneruserid int);
         CREATE FOREIGN TABLE far1 (points int OPTIONS (column_name 'score'), owneruserid int) SERVER shard OPTIONS (table_name 'posts');
         CREATE FOREIGN TABLE far2 (points int OPTIONS (column_name 'score'), owneruserid int) SERVER shard OPTIONS (table_name 'more');
         ALTER TABLE far1 INHERIT far; ALTER TABLE far2 INHERIT far",
        shard.directory().display()
    ));
    // One table's statistics are stale there.
    remote.run("INSERT INTO more SELECT g, 2000, 7 FROM generate_series(1, 50) g");
    db.run("SELECT lpbound_analyze('far')");
    assert!(!shard.log().contains("GROUP BY"));
    assert_as_collected(&mut db, "SELECT * FROM far WHERE points = 7", 1.0);
    assert_as_collected(&mut db, "SELECT * FROM far JOIN badges b ON b.userid = owneruserid", 1.5);
    assert_eq!(db.count("SELECT FROM pg_foreign_table"), 2.0);

    remote.run("CREATE ROLE reader; SET ROLE reader");
    assert_eq!(remote.text("SELECT statistics IS NULL FROM _lpbound.shard WHERE tablename = 'posts'"), "t");
}

#[test]
fn a_standby_plans_with_the_primarys_statistics() {
    let (primary, mut db) = start(FORUM);
    let standby = primary.standby();
    let mut reader = standby.connect_to("test");
    assert_eq!(reader.planned_rows(BADGES_WITH_POSTS), db.estimate(BADGES_WITH_POSTS));
    db.run("DELETE FROM badges WHERE userid = 1; ANALYZE badges");
    let bound = db.estimate(BADGES_WITH_POSTS);
    eventually("the new statistics arrive", || reader.planned_rows(BADGES_WITH_POSTS) == bound);
    assert_eq!(
        (reader.estimate(BADGES_WITH_POSTS), reader.explain(BADGES_WITH_POSTS)["fresh"].is_null()),
        (bound, true)
    );
    assert_eq!(reader.error("SELECT lpbound_analyze()").code().code(), "25006");
}

#[test]
fn read_only_transactions_and_parallel_workers() {
    let (server, _) = start(&format!(
        "{FORUM} CREATE FUNCTION planned() RETURNS float8 PARALLEL SAFE STABLE LANGUAGE plpgsql AS $$BEGIN
             PERFORM FROM badges b JOIN posts p ON p.owneruserid = b.userid LIMIT 1; RETURN lpbound_estimate('{BADGES_WITH_POSTS}'); END$$"
    ));
    let mut db = server.connect_to("test");
    let force = if db.major_version() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
    db.run(&format!("BEGIN READ ONLY; SET LOCAL {force} = on"));
    assert_eq!(db.plan("SELECT planned()")["Node Type"], "Gather");
    assert_eq!(db.value::<f64>("SELECT planned()"), db.estimate(BADGES_WITH_POSTS));
    assert_eq!((db.text("SELECT pg_current_xact_id_if_assigned()"), db.messages()), (String::new(), String::new()));
}
