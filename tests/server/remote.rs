//! The trial of a statement that reads shards through `postgres_fdw`.

use crate::*;
use lpbound_harness::cluster::{Cluster, REPORTS};
use lpbound_harness::eventually;

const PAIRS: &str = "SELECT count(*), sum(p.id) FROM badges b JOIN posts p USING (userid)";
/// After so many steps, the first attempt is endless for half a second, and the second wins.
const LONG_ATTEMPT: &str = "SET lpbound.debug_switch_after = 500000; SET lpbound.debug_lost_attempts = 1";

fn native(db: &mut Session, query: &str) -> Vec<Vec<String>> {
    db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {query}"))
}

fn running_queries(shard: &Server) -> f64 {
    shard
        .connect_to("test")
        .count("SELECT FROM pg_stat_activity WHERE application_name = 'postgres_fdw' AND state <> 'idle'")
}

/// An attempt has two savepoints on each shard.
fn await_attempt(shard: &mut Session) {
    eventually("an attempt has read the shard", || {
        shard.count("SELECT FROM pg_stat_activity WHERE query ~ '^FETCH' AND state_change < now() - interval '100 ms'")
            > 0.0
    });
}

#[test]
fn reports_on_shards_are_rescued_with_and_without_asynchronous_scans() {
    let (cluster, mut db) = Cluster::start(&[]);
    let expected = REPORTS.map(|(_, query)| native(&mut db, query));
    for options in ["ADD async_capable 'off'", "SET async_capable 'on'", "ADD use_remote_estimate 'on'"] {
        db.run(&format!("ALTER SERVER shard0 OPTIONS ({options}); ALTER SERVER shard1 OPTIONS ({options})"));
        for settings in ["RESET ALL", "SET lpbound.debug_switch_after = 300; SET lpbound.debug_lost_attempts = 2"] {
            db.run(&format!("{settings}; SET lpbound.debug_rewrite = unnested; SELECT lpbound_switches_reset()"));
            for ((name, query), expected) in REPORTS.iter().zip(&expected) {
                assert!(db.sorted_rows(query) == *expected, "{name}, {options}, {settings}");
            }
            assert_eq!(db.switches(), 3, "{options}, {settings}");
        }
    }
    assert!(cluster.shards.iter().all(|shard| running_queries(shard) == 0.0));
}

#[test]
fn lost_attempts_at_any_point_leave_the_connections_in_order() {
    let (_cluster, mut db) = Cluster::start(&[]);
    db.run("ALTER SERVER shard1 OPTIONS (ADD async_capable 'on', SET fetch_size '50')");
    let query = "SELECT count(*), sum(p.id) FROM badges b JOIN posts p USING (userid) WHERE userid > 20";
    let expected = native(&mut db, query);
    db.run("BEGIN; SAVEPOINT own; SET lpbound.debug_lost_attempts = 1000");
    for steps in (1..2000).step_by(97) {
        assert_eq!(db.sorted_rows(&format!("SET lpbound.debug_switch_after = {steps}; {query}")), expected, "{steps}");
    }
    db.run("COMMIT");
    assert!(db.value::<u64>("SELECT sum(lost_attempts) FROM lpbound_switches") > 40);
}

#[test]
fn a_lost_attempt_cancels_its_query_on_a_slow_shard() {
    let (cluster, mut db) = Cluster::start(&[]);
    let slow = &cluster.shards[0];
    let filters = ["b", "p"].map(|table| format!("factorial(600 * (1 - {table}.id % 2)) > 0"));
    let query = format!("{PAIRS} WHERE userid > 20 AND {}", filters.join(" AND "));
    let expected = native(&mut db, &query);
    db.run("BEGIN; SET lpbound.debug_switch_after = 10000; SET lpbound.debug_lost_attempts = 1000");
    assert_eq!(db.sorted_rows(&query), expected);
    assert!(slow.log().contains("canceling statement due to user request"));
    assert_eq!(
        slow.connect_to("test").count("SELECT FROM pg_stat_activity WHERE state = 'active' AND query ~ '^FETCH'"),
        0.0
    );
    db.run("COMMIT");
}

#[test]
fn both_plans_see_one_remote_snapshot() {
    let (cluster, mut db) = Cluster::start(&[]);
    let mut shard = cluster.shards[0].connect_to("test");
    let expected = native(&mut db, PAIRS);
    db.run(LONG_ATTEMPT);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(db.sorted_rows(PAIRS), expected));
        await_attempt(&mut shard);
        shard.run("DELETE FROM posts");
    });
    assert_eq!(db.switches(), 1);
}

#[test]
fn a_shard_that_goes_down_during_an_attempt_fails_the_statement_and_no_more() {
    let (mut cluster, mut db) = Cluster::start(&[]);
    let expected = native(&mut db, PAIRS);
    db.run(LONG_ATTEMPT);
    for (before, after) in [("", ""), ("BEGIN; SAVEPOINT own", "ROLLBACK TO own; SELECT; ROLLBACK")] {
        let mut shard = cluster.shards[0].connect_to("test");
        db.run(before);
        std::thread::scope(|scope| {
            scope.spawn(|| assert!(db.error(PAIRS).code().code().starts_with("08")));
            await_attempt(&mut shard);
            cluster.shards[0].stop("immediate");
        });
        db.run(after);
        cluster.shards[0].launch();
        assert_eq!(db.sorted_rows(PAIRS), expected);
    }
}

#[test]
fn a_remote_view_or_policy_another_wrapper_and_a_write_keep_the_first_plan() {
    let (cluster, mut db) = Cluster::start(&["lpbound.debug_switch_after = 10"]);
    cluster.shards[0].connect_to("test").run(
        "CREATE SEQUENCE calls; CREATE VIEW counted AS SELECT nextval('calls') AS id FROM generate_series(1, 50);
         CREATE TABLE guarded AS SELECT g AS id FROM generate_series(1, 50) g; CREATE ROLE reader LOGIN; GRANT SELECT ON guarded TO reader;
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON guarded USING (random() < 2)",
    );
    db.run(&format!(
        "CREATE FOREIGN TABLE counted (id int) SERVER shard0; CREATE FOREIGN TABLE guarded (id int) SERVER shard0;
         CREATE FUNCTION other_handler() RETURNS fdw_handler LANGUAGE c AS 'postgres_fdw', 'postgres_fdw_handler';
         CREATE FOREIGN DATA WRAPPER other HANDLER other_handler;
         CREATE SERVER other FOREIGN DATA WRAPPER other OPTIONS (host '{}', dbname 'test'); CREATE USER MAPPING FOR PUBLIC SERVER other;
         CREATE FOREIGN TABLE listed (id int) SERVER other OPTIONS (table_name 'guarded')",
        cluster.shards[0].directory().display()
    ));
    db.run("SELECT lpbound_switches_reset()");
    let remote = "a remote relation may call volatile functions";
    let foreign = "it uses a foreign table in a way that is not known to be safe";
    let check = |db: &mut Session, query: &str, reason: &str, table: &str| {
        let explained = db.analyzed(query);
        assert_eq!([&explained["Trial Reason"], &explained["Trial Detail"]], [reason, table], "{explained}");
    };
    check(&mut db, "SELECT FROM users JOIN counted USING (id)", remote, "counted");
    assert_eq!(cluster.shards[0].connect_to("test").text("SELECT last_value FROM calls"), "50");
    check(&mut db, "SELECT FROM users JOIN listed USING (id)", foreign, "listed");
    let listed =
        "SELECT kind, run_time > 0, reason FROM lpbound_plans('SELECT FROM users JOIN listed USING (id)', true)";
    assert_eq!(db.rows(listed), [["native", "t", foreign]]);
    check(&mut db, "SELECT FROM users u JOIN posts0 p ON p.userid = u.id FOR UPDATE", foreign, "posts0");
    check(&mut db, "INSERT INTO users SELECT u.id FROM users u JOIN badges0 b ON b.userid = u.id", foreign, "badges0");
    db.run("CREATE USER MAPPING FOR CURRENT_USER SERVER shard0 OPTIONS (user 'reader')");
    check(&mut db, "SELECT FROM users JOIN guarded USING (id)", remote, "guarded");
    assert_eq!(db.switches(), 0);
}
