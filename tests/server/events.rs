//! Each stored fact that rests on a counter or on a second table, after each way in which a server's files can move on.

use crate::*;
use lpbound_core::summary::Summary;
use lpbound_core::summary::shard::Shipment;
use lpbound_harness::eventually;

const TABLES: &str = "
    CREATE TABLE t AS SELECT g AS a FROM generate_series(1, 100) g;
    CREATE TABLE regions (id int PRIMARY KEY, zone int);
    CREATE TABLE customers (id int PRIMARY KEY, tier int, region_id int REFERENCES regions);
    CREATE TABLE sales (customer_id int);
    INSERT INTO regions SELECT g, g % 4 FROM generate_series(0, 19) g;
    INSERT INTO customers SELECT g, g % 10, g / 7 % 20 FROM generate_series(1, 6000) g;
    INSERT INTO sales SELECT id FROM customers, generate_series(1, CASE tier WHEN 0 THEN 1 ELSE 2 END);
    CREATE TABLE colours (id int PRIMARY KEY, shade int);
    INSERT INTO colours SELECT g, g % 2 FROM generate_series(1, 10) g;
    CREATE TABLE p (k int, v int) PARTITION BY LIST (k);
    CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
    CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
    INSERT INTO p SELECT 1 + g % 2, g FROM generate_series(1, 9000) g;";

/// Each fact, with a query whose bound it makes too low unless [`WRITES`] are allowed for.
const FACTS: [(&str, &str); 6] = [
    ("a table's own norms", "SELECT * FROM t x JOIN t y USING (a)"),
    ("witnesses", "SELECT * FROM colours x JOIN colours y USING (id) WHERE x.shade = 0 AND y.shade = 0"),
    ("a borrowed column", "SELECT * FROM sales JOIN customers c ON c.id = customer_id WHERE tier = 0"),
    (
        "a second hop",
        "SELECT * FROM sales JOIN customers c ON c.id = customer_id JOIN regions r ON r.id = region_id WHERE zone = 1",
    ),
    ("the rows without a match", "SELECT * FROM sales WHERE NOT EXISTS (SELECT FROM customers WHERE id = customer_id)"),
    ("a partitioned table as a whole", "SELECT * FROM p x JOIN p y USING (v)"),
];

const WRITES: &str = "INSERT INTO t SELECT 1 FROM generate_series(1, 50); UPDATE colours SET shade = 0; \
    UPDATE customers SET tier = 0 WHERE id < 500; UPDATE regions SET zone = 1 WHERE id < 10; \
    DELETE FROM customers WHERE id > 5990; INSERT INTO p SELECT 1, 1 FROM generate_series(1, 50)";

/// It makes the [`WRITES`], and gives the server that has them.
type Event = fn(Server) -> Server;

fn write(server: &Server) {
    server.connect_to("test").run(WRITES);
}

fn restarted(mut server: Server, mode: &str) -> Server {
    server.stop(mode);
    server.launch();
    server
}

/// Stops a server, and copies its files.
fn cold_copy(server: &mut Server) -> Server {
    server.stop("fast");
    let copy = Server::empty(None);
    server.tool("/bin/cp", &["-a", server.data().to_str().unwrap(), copy.data().to_str().unwrap()]);
    copy
}

/// Leaves the files of a stopped server as if no release with counters had run on them.
fn remove_counts(server: &Server) {
    std::fs::remove_file(server.data().join("pg_stat/lpbound.counts")).unwrap();
}

fn signal(server: &Server, file: &str) {
    server.tool("/bin/touch", &[server.data().join(file).to_str().unwrap()]);
}

fn await_writes(server: &Server) {
    eventually("the writes are replayed", || server.connect_to("test").count("TABLE t") == 150.0);
}

/// A standby that has kept its primary's cumulative statistics and saved counts, and replayed the writes.
fn cold_standby(mut primary: Server) -> Server {
    let mut standby = cold_copy(&mut primary);
    signal(&standby, "standby.signal");
    standby.configure(&[&format!("primary_conninfo = 'host={} user=postgres'", primary.directory().display())]);
    primary.launch();
    standby.launch();
    write(&primary);
    await_writes(&standby);
    standby
}

fn promoted(standby: Server) -> Server {
    standby.connect().run("SELECT pg_promote()");
    standby
}

/// Makes the writes on the primary, and replays them on a backup of it up to a point in time.
fn recovered(primary: Server, mut backup: Server) -> Server {
    write(&primary);
    primary.connect().run("SELECT pg_create_restore_point('written'); SELECT pg_switch_wal()");
    signal(&backup, "recovery.signal");
    backup.configure(&[
        &format!("restore_command = 'cp {}/pg_wal/%f %p'", primary.data().display()),
        "recovery_target_name = 'written'",
        "recovery_target_action = promote",
    ]);
    backup.launch();
    eventually("recovery has ended", || backup.connect().text("SELECT pg_is_in_recovery()") == "f");
    backup
}

fn base_backup(server: &Server) -> Server {
    let backup = Server::empty(None);
    server.tool("pg_basebackup", &["--no-sync", "--checkpoint=fast", "--pgdata", backup.data().to_str().unwrap()]);
    backup
}

fn in_single_user_mode(mut server: Server, libraries: &str) -> Server {
    server.stop("fast");
    let script = server.directory().join("script");
    std::fs::write(&script, format!("{WRITES}\n")).unwrap();
    let mut command = server.command("postgres");
    command.args(["--single", "-c", &format!("shared_preload_libraries={libraries}"), "test"]);
    assert!(command.stdin(std::fs::File::open(script).unwrap()).output().unwrap().status.success());
    server.launch();
    server
}

fn made_again(server: Server, keeps_oid: bool) -> Server {
    write(&server);
    let mut db = server.connect();
    let oid = db.text("SELECT oid FROM pg_database WHERE datname = 'test'");
    db.run("CREATE DATABASE spare TEMPLATE test");
    db.run("DROP DATABASE test");
    db.run(&format!(
        "CREATE DATABASE test TEMPLATE spare {}",
        if keeps_oid { format!("OID {oid}") } else { "".into() }
    ));
    server
}

/// After these the counts are whole.
const COUNTED: [(&str, Event); 3] = [
    ("a clean restart", |server| {
        write(&server);
        restarted(server, "fast")
    }),
    ("a cold copy", |mut server| {
        write(&server);
        let mut copy = cold_copy(&mut server);
        copy.launch();
        copy
    }),
    ("single-user mode", |server| in_single_user_mode(server, "lpbound")),
];

const UNCOUNTED: [(&str, Event); 14] = [
    ("a crash", |server| {
        write(&server);
        restarted(server, "immediate")
    }),
    ("writes with track_counts off", |server| {
        server.connect_to("test").run(&format!("SET track_counts = off; {WRITES}"));
        restarted(server, "fast")
    }),
    ("a run without the library", |mut server| {
        server.configure(&["shared_preload_libraries = ''"]);
        server = restarted(server, "fast");
        server.connect_to("test").run(&format!("SET track_counts = off; {WRITES}"));
        server.configure(&["shared_preload_libraries = 'lpbound'"]);
        restarted(server, "fast")
    }),
    ("single-user mode without the library", |server| in_single_user_mode(server, "")),
    ("a promotion", |server| promoted(cold_standby(server))),
    ("a promotion and a clean restart", |server| restarted(promoted(cold_standby(server)), "fast")),
    ("a promotion without the library", |mut server| {
        server.configure(&["shared_preload_libraries = ''"]);
        server = promoted(cold_standby(server));
        server.stop("fast");
        remove_counts(&server);
        server.configure(&["shared_preload_libraries = 'lpbound'"]);
        restarted(server, "fast")
    }),
    ("a standby started as a primary", |server| {
        let mut standby = cold_standby(server);
        standby.stop("fast");
        std::fs::remove_file(standby.data().join("standby.signal")).unwrap();
        standby.launch();
        restarted(standby, "fast")
    }),
    ("a restored base backup", |server| {
        write(&server);
        restarted(base_backup(&server), "fast")
    }),
    ("recovery of a base backup to a point in time", |server| {
        let backup = base_backup(&server);
        recovered(server, backup)
    }),
    ("recovery of a cold copy to a point in time", |mut server| {
        let backup = cold_copy(&mut server);
        server.launch();
        recovered(server, backup)
    }),
    ("pg_rewind", |mut server| {
        let mut successor = promoted(server.standby());
        write(&successor);
        server.connect().run("CREATE TABLE diverged ()");
        server.stop("fast");
        successor.stop("fast");
        let (source, target) = (successor.data(), server.data());
        server.tool("pg_rewind", &["-N", "--source-pgdata", source.to_str().unwrap(), "-D", target.to_str().unwrap()]);
        restarted(server, "fast")
    }),
    ("a database made from a copy", |server| made_again(server, false)),
    ("a database made from a copy, with its old OID", |server| restarted(made_again(server, true), "fast")),
];

/// A server whose tables were collected with the cumulative statistics at zero, so that no loss of those shows.
fn collected() -> Server {
    let server = Server::start(&["wal_keep_size = '1GB'"]);
    server.database("test").run(TABLES);
    let server = restarted(server, "immediate");
    server.connect_to("test").run("ANALYZE");
    server
}

/// Takes from each summary what format 1 lacks.
fn reduce_to_format_1(server: &Server) {
    let mut db = server.connect_to("test");
    for row in db.client.query("SELECT relid, summary FROM lpbound_statistic", &[]).unwrap() {
        let (table, mut summary): (u32, _) = (row.get(0), Summary::decode(row.get(1)).unwrap());
        summary.origin.truncate(8);
        summary.origin.push(0);
        let update = "UPDATE lpbound_statistic SET format = 1, summary = $1 WHERE relid = $2";
        db.client.execute(update, &[&summary.encode(), &table]).unwrap();
    }
}

/// Checks that a bound holds, and needs no warning. Gives its `fresh`.
#[track_caller]
fn checked_freshness(db: &mut Session, query: &str, case: &str) -> Option<bool> {
    db.notices();
    let (explained, count) = (db.explain(query), db.count(query));
    let fresh = explained["fresh"].as_bool();
    assert_eq!(db.messages(), "", "{case}");
    assert!(explained["bound"].as_f64().unwrap() >= count, "{case}: {count} rows\n{explained}");
    fresh
}

#[test]
fn every_fact_holds_after_every_event() {
    let mut original = collected();
    let bounds = FACTS.map(|(_, query)| original.connect_to("test").estimate(query));
    let counted = COUNTED.map(|(name, event)| (name, event, Some(false)));
    for (event, apply, expected) in counted.into_iter().chain(UNCOUNTED.map(|(name, event)| (name, event, None))) {
        let mut server = cold_copy(&mut original);
        server.launch();
        assert_eq!(server.connect_to("test").text("SELECT DISTINCT fresh FROM lpbound_status"), "t");
        let server = apply(server);
        let mut db = server.connect_to("test");
        for ((fact, query), bound) in FACTS.into_iter().zip(bounds) {
            let case = format!("{fact} after {event}");
            assert!(bound < db.count(query), "the writes do not test {case}");
            assert_eq!(checked_freshness(&mut db, query, &case), expected, "{case}");
        }
        assert_bound(&mut db, FACTS[0].1, 1.4);
        let status = db.text("SELECT DISTINCT fresh FROM lpbound_status WHERE tablename IN ('t', 'p')");
        assert_eq!(status, if expected.is_some() { "f" } else { "" }, "{event}");
        let shipped = db.client.query_one("SELECT statistics FROM _lpbound.shard WHERE tablename = 't'", &[]).unwrap();
        assert_eq!(Shipment::decode(shipped.get(0)).unwrap().summary.rows, 150, "a shipment after {event}");

        // In a transaction block, this renews nothing that other tables have stored of these.
        db.run("BEGIN; ANALYZE t, colours, regions, p1, p2; COMMIT");
        for (fact, query) in FACTS {
            checked_freshness(&mut db, query, &format!("{fact} after {event} and ANALYZE"));
        }
        assert_eq!(db.explain(FACTS[5].1)["fresh"], true, "{event}");
    }
}

#[test]
fn statistics_of_format_1_give_bounds_though_they_tell_nothing_of_writes() {
    let server = collected();
    reduce_to_format_1(&server);
    write(&server);
    for (fact, query) in FACTS {
        assert_eq!(checked_freshness(&mut server.connect_to("test"), query, fact), None);
    }
}

#[test]
fn an_uncollected_partition_does_not_hide_that_counts_were_lost() {
    let (server, mut db) = start("");
    db.run(
        "CREATE TABLE p (k int, v int) PARTITION BY LIST (k); CREATE TABLE p1 PARTITION OF p DEFAULT;
         INSERT INTO p SELECT g, g FROM generate_series(1, 100) g; ANALYZE p; CREATE TABLE p2 PARTITION OF p FOR VALUES IN (0)",
    );
    let status = "SELECT fresh FROM lpbound_status WHERE tablename = 'p'";
    assert_eq!(db.text(status), "f");
    assert_eq!(restarted(server, "immediate").connect_to("test").text(status), "");
}

#[test]
fn unknown_outranks_changed() {
    let (server, mut db) = start(TABLES);
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    let mut other = server.connect_to("test");
    other.run("BEGIN; DELETE FROM t; DELETE FROM p1; ANALYZE t, p1; COMMIT; INSERT INTO p2 VALUES (2, 0)");
    assert_eq!(checked_freshness(&mut db, "TABLE p2", "changed"), Some(false));
    for query in
        ["SELECT * FROM t JOIN p2 ON v = a", "SELECT * FROM p2 JOIN (SELECT DISTINCT a FROM t) d ON v = a", "TABLE p"]
    {
        assert_eq!(checked_freshness(&mut db, query, query), None);
    }
    assert_eq!(db.text("SELECT fresh FROM lpbound_status WHERE tablename ~ '^p' ORDER BY tablename"), "\n\nf");
}

#[test]
fn witnesses_that_are_newer_than_the_snapshot_are_not_relied_on() {
    let plain = "CREATE TABLE customers (id int PRIMARY KEY, tier int)";
    let partitioned = format!(
        "{plain} PARTITION BY HASH (id); CREATE TABLE part PARTITION OF customers FOR VALUES WITH (MODULUS 1, REMAINDER 0)"
    );
    for customers in [plain, &partitioned] {
        let (server, mut db) = start("");
        db.run(&format!(
            "{customers}; INSERT INTO customers SELECT g, g % 3 FROM generate_series(1, 20000) g;
             CREATE TABLE sales AS SELECT greatest(1, g - 5000) AS customer_id FROM generate_series(1, 5010) g;
             CREATE TABLE visits AS SELECT 1000 + g % 500 AS customer_id FROM generate_series(1, 5000) g; ANALYZE customers, sales"
        ));
        let query = "SELECT * FROM sales s JOIN customers c ON c.id = s.customer_id";
        let snapshot = db.text("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_export_snapshot()");
        assert_eq!(checked_freshness(&mut db, query, customers), Some(true));

        let (mut other, stored) = (
            server.connect_to("test"),
            "SELECT md5(witnesses) FROM lpbound_statistic WHERE relid = 'customers'::regclass",
        );
        let before = other.text(stored);
        other.run("DELETE FROM customers WHERE id = 1");
        other.run("ANALYZE visits");
        assert_ne!(other.text(stored), before);
        assert_eq!(checked_freshness(&mut other, query, customers), Some(false));

        other.run(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'"));
        for reader in [&mut db, &mut other] {
            assert_eq!(reader.count(query), 5010.0);
            checked_freshness(reader, query, customers);
            checked_freshness(
                reader,
                &format!("SELECT FROM (SELECT FROM customers LIMIT 1) one, ({query}) q"),
                customers,
            );
            reader.run("COMMIT; BEGIN ISOLATION LEVEL REPEATABLE READ");
            assert_eq!(checked_freshness(reader, query, customers), Some(false));
        }
    }
}

#[test]
fn a_unique_index_that_is_newer_than_the_snapshot_is_not_relied_on() {
    let (server, mut db) = start("CREATE TABLE t AS SELECT g AS id, 1 AS a, 1 AS b FROM generate_series(1, 100) g");
    let query = "SELECT * FROM t WHERE a = 1 AND b = 1";
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    server.connect_to("test").run("DELETE FROM t WHERE id > 1; CREATE UNIQUE INDEX ON t (a, b)");
    assert_eq!((db.count(query), db.estimate(query)), (100.0, 100.0));
    db.run("COMMIT; BEGIN ISOLATION LEVEL REPEATABLE READ");
    assert_eq!((db.count(query), db.estimate(query)), (1.0, 1.0));
}

#[test]
fn a_truncation_in_place_is_counted_after_every_rewrite() {
    let (_server, mut db) = start(
        "CREATE TABLE customers (id int PRIMARY KEY, tier int); CREATE TABLE sales (customer_id int);
         CREATE TABLE owners (id int PRIMARY KEY); ALTER TABLE customers ADD FOREIGN KEY (tier) REFERENCES owners;
         INSERT INTO sales SELECT 1 + g % 100 FROM generate_series(1, 1000) g;
         CREATE ACCESS METHOD other TYPE TABLE HANDLER heap_tableam_handler;
         CREATE TABLE parent (LIKE customers) PARTITION BY LIST (id);
         CREATE FUNCTION collect() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
             INSERT INTO customers SELECT generate_series(1, 100); ANALYZE customers, sales; RETURN NULL; END'",
    );
    let rewrites = [
        "CLUSTER customers USING customers_pkey",
        "ALTER TABLE customers ALTER tier TYPE int USING tier + 0",
        "ALTER TABLE customers ADD noise float8 DEFAULT random(); ALTER TABLE customers DROP noise",
        "ALTER TABLE customers SET UNLOGGED; ALTER TABLE customers SET LOGGED",
        "ALTER TABLE customers SET ACCESS METHOD other; ALTER TABLE customers SET ACCESS METHOD heap",
    ];
    let (cluster, collect) = (rewrites[0], "ANALYZE customers, sales");
    let mut changes = rewrites.map(|rewrite| format!("{rewrite}; {collect}; TRUNCATE customers")).to_vec();
    changes.extend([
        format!("SAVEPOINT s; {cluster}; {collect}; TRUNCATE customers; RELEASE s"),
        format!("{cluster}; SAVEPOINT s; {collect}; RELEASE s; TRUNCATE customers; SAVEPOINT t; ROLLBACK TO t"),
        format!("{cluster}; {collect}; TRUNCATE owners CASCADE"),
        format!(
            "{cluster}; {collect}; ALTER TABLE parent ATTACH PARTITION customers DEFAULT; TRUNCATE parent;
             ALTER TABLE parent DETACH PARTITION customers"
        ),
        String::from(
            "TRUNCATE customers; CREATE TRIGGER early BEFORE TRUNCATE ON customers EXECUTE FUNCTION collect();
             TRUNCATE customers; DROP TRIGGER early ON customers",
        ),
    ]);
    let query = FACTS[4].1;
    for change in changes {
        db.run("INSERT INTO customers SELECT generate_series(1, 100)");
        db.run(collect);
        assert_eq!(db.estimate(query), 0.0);
        // A rollback leaves no trace.
        db.run(&format!("BEGIN; SAVEPOINT first; {change}; ROLLBACK TO first; COMMIT"));
        assert_eq!((checked_freshness(&mut db, query, &change), db.estimate(query)), (Some(true), 0.0), "{change}");

        db.run(&format!("BEGIN; {change}; ANALYZE customers"));
        assert_eq!(checked_freshness(&mut db, query, &change), Some(true), "{change}");
        db.run("COMMIT");
        assert_eq!(checked_freshness(&mut db, query, &change), Some(true), "{change}");
    }
}
