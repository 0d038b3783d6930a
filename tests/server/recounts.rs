//! Where writes are not counted, they are found in the table itself.

use crate::*;
use lpbound_harness::eventually;

const UNCOUNTED: &str = "shared_preload_libraries = ''";
const TABLE: &str = "TABLE t AS SELECT g AS a FROM generate_series(1, 1000) g";
const SELF_JOIN: &str = "SELECT * FROM t x JOIN t y USING (a)";
const INSERT: &str = "INSERT INTO t SELECT 1 FROM generate_series(1, 30)";

#[test]
fn without_preloading_bounds_are_those_of_a_server_that_counts() {
    let bounds = [&[][..], &[UNCOUNTED], &[UNCOUNTED, "wal_level = minimal", "max_wal_senders = 0"]].map(|settings| {
        let (_server, mut db) = start_with(settings, &FORUM.replace("TABLE badges", "UNLOGGED TABLE badges"));
        let queries = [BADGES_WITH_POSTS, "SELECT * FROM posts JOIN users u ON u.id = owneruserid WHERE rank = 7"];
        let fresh = queries.map(|query| db.estimate(query));
        db.run("INSERT INTO badges SELECT -g, 1 FROM generate_series(1, 50) g; UPDATE users SET rank = 7 WHERE id = 1");
        db.run("VACUUM FREEZE");
        queries.into_iter().for_each(|query| assert_valid(&mut db, query));
        assert_eq!(db.messages(), "");
        [fresh, queries.map(|query| db.estimate(query))]
    });
    assert_eq!([bounds[1], bounds[2]], [bounds[0]; 2]);
}

#[test]
fn the_rows_of_the_collecting_transaction_are_new_only_if_they_came_later() {
    let (_server, mut db) = start_with(&[UNCOUNTED], "");
    let changes =
        [INSERT, "UPDATE t SET a = 1 WHERE a < 30", &format!("DELETE FROM t WHERE a > 970; SAVEPOINT s; {INSERT}")];
    for change in changes {
        db.run(&format!("DROP TABLE IF EXISTS t; CREATE {TABLE}; ANALYZE t"));
        assert_exact(&mut db, SELF_JOIN);
        db.run(&format!("BEGIN; DROP TABLE t; CREATE {TABLE}; ANALYZE t"));
        assert_exact(&mut db, SELF_JOIN);
        db.run(change);
        assert_valid(&mut db, SELF_JOIN);
        db.run("COMMIT");
        assert_valid(&mut db, SELF_JOIN);
    }
}

#[test]
fn a_write_that_was_under_way_during_the_collection_is_found() {
    let (server, mut db) = start_with(&[UNCOUNTED, "max_prepared_transactions = 1"], &format!("CREATE {TABLE}"));
    let mut other = server.connect_to("test");
    for (begun, end) in [
        (INSERT, "COMMIT"),
        ("SELECT pg_current_xact_id()", &format!("{INSERT}; COMMIT")),
        (&format!("{INSERT}; PREPARE TRANSACTION 'p'"), "COMMIT PREPARED 'p'"),
    ] {
        other.run(&format!("BEGIN; {begun}"));
        db.run("ANALYZE t");
        assert_exact(&mut db, SELF_JOIN);
        other.run(end);
        assert_bound(&mut db, SELF_JOIN, 1.5);
    }
}

#[test]
fn a_table_is_read_again_only_once_a_transaction_has_ended() {
    let (primary, mut db) = start(&format!("CREATE {TABLE}"));
    let standby = primary.standby();
    let mut reader = standby.connect_to("test");
    let pages = "SELECT pg_stat_get_xact_blocks_fetched('t'::regclass)";
    reader.run("BEGIN");
    assert_eq!(reader.estimate(SELF_JOIN), 1000.0);
    let read = reader.text(pages);
    assert_eq!((reader.estimate(SELF_JOIN), reader.text(pages)), (1000.0, read));
    db.run(INSERT);
    eventually("the rows arrive", || reader.count("TABLE t") > 1000.0);
    assert_bound(&mut reader, SELF_JOIN, 1.5);
}

#[test]
fn an_old_snapshot_has_the_rows_that_were_deleted_before_the_collection() {
    let (server, mut db) = start(&format!("CREATE {TABLE}; {INSERT}"));
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    server.connect_to("test").run("DELETE FROM t WHERE a = 1; INSERT INTO t TABLE t; ANALYZE t");
    assert_exact(&mut db, "TABLE t");
    assert_exact(&mut db, "SELECT * FROM t WHERE a = 1");
    assert_valid(&mut db, SELF_JOIN);
}

#[test]
fn a_table_that_is_too_large_to_read_is_bounded_by_its_pages_and_its_indexes() {
    let (server, mut db) = start_with(&[UNCOUNTED], &format!("CREATE {TABLE}; CREATE INDEX ON t (a)"));
    // Empty pages make it large without being written.
    let path = server.data().join(db.text("SELECT pg_relation_filepath('t')"));
    db.run(&format!("{INSERT}; CHECKPOINT"));
    std::fs::File::options().write(true).open(path).unwrap().set_len(257 << 20).unwrap();
    assert_eq!(db.estimate("TABLE t"), 291.0 * 257.0 * 128.0);
    assert_eq!(ignored(&mut db, "TABLE t"), ["t: the writes since its statistics were collected are not known"]);
    assert_eq!(db.estimate("SELECT * FROM t x JOIN t y USING (a) WHERE a = 1"), 31.0 * 31.0);
}
