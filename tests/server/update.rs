//! Updating a data directory that an earlier release wrote.

use crate::*;
use lpbound_core::summary::FORMAT;
use std::path::PathBuf;

/// All that the extension consists of, a line for each object, column, index and trigger.
const OBJECTS: &str = "
    WITH member AS (SELECT classid, objid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE extname = 'lpbound' AND deptype = 'e'),
         relation AS (SELECT c.* FROM pg_class c JOIN member ON (classid, objid) = (c.tableoid, c.oid))
    SELECT concat_ws(' ', pg_describe_object(classid, objid, 0), description)
    FROM member LEFT JOIN pg_description ON (classoid, objoid) = (classid, objid)
    UNION ALL SELECT concat_ws(' ', pg_get_functiondef(oid), proacl) FROM pg_proc p JOIN member ON (classid, objid) = (p.tableoid, oid)
    UNION ALL SELECT concat_ws(' ', nspname, nspacl) FROM pg_namespace n JOIN member ON (classid, objid) = (n.tableoid, oid)
    UNION ALL SELECT concat_ws(' ', relname, relkind, relacl, reloptions, pg_get_viewdef(oid)) FROM relation
    UNION ALL SELECT concat_ws(' ', relname, attnum, attname, atttypid::regtype, attstorage, attcompression, attstattarget, attacl)
    FROM relation r JOIN pg_attribute ON attrelid = r.oid
    UNION ALL SELECT pg_get_indexdef(indexrelid) FROM relation r JOIN pg_index ON indrelid = r.oid
    UNION ALL SELECT pg_get_triggerdef(t.oid) FROM relation r JOIN pg_trigger t ON tgrelid = r.oid";

const QUERIES: [&str; 7] = [
    "SELECT * FROM badges b JOIN posts p ON p.owneruserid = b.userid JOIN users u ON u.id = b.userid WHERE u.name > 'user 5'",
    "SELECT DISTINCT score FROM posts WHERE owneruserid < 50",
    "SELECT * FROM sample_shops WHERE lower(name) = 'shop 1'",
    "SELECT * FROM sample_sales x JOIN sample_shops s ON s.id = x.shop_id WHERE s.is_big AND x.day = 1",
    "SELECT * FROM sample_visits a JOIN sample_visits b USING (shop_id)",
    "SELECT * FROM sample_users WHERE joined > '2020-01-05'",
    // The only one whose table is written after it is collected.
    "SELECT * FROM sample_users u JOIN sample_posts p ON p.author = u.name WHERE u.joined > '2020-01-05' AND p.score < 2",
];

/// What a session sees of the statistics.
#[derive(Debug, PartialEq)]
struct Seen {
    bounds: [f64; QUERIES.len()],
    as_collected: [f64; QUERIES.len()],
    fresh: [Option<bool>; QUERIES.len()],
    norms: String,
    status: String,
    stored: String,
    messages: String,
}

fn look(db: &mut Session) -> Seen {
    Seen {
        bounds: QUERIES.map(|query| db.estimate(query)),
        as_collected: QUERIES.map(|query| check::number(&db.explain(query)["bound_as_collected"])),
        fresh: QUERIES.map(|query| db.explain(query)["fresh"].as_bool()),
        // An earlier release's view may give another attname.
        norms: db.text("SELECT tablename, attnames, n_nulls, n_distinct, norms FROM lpbound_stats ORDER BY 1, 2"),
        status: db.text(
            "SELECT tablename, collected_at, n_rows, writes_since FROM lpbound_status
             WHERE tablename IN ('users', 'posts', 'sample_posts', 'sample_sales') ORDER BY 1",
        ),
        stored: db.text("SELECT md5(s::text) FROM lpbound_statistic s ORDER BY relid"),
        messages: db.messages(),
    }
}

fn version(db: &mut Session) -> String {
    db.text("SELECT extversion FROM pg_extension WHERE extname = 'lpbound'")
}

#[test]
#[ignore = "needs an earlier release: make test-update"]
fn a_releases_data_directory_is_read_whole_after_an_update() {
    let mut old = Server::empty(Some(&PathBuf::from(std::env::var_os("LPBOUND_OUTER_BINDIR").unwrap())));
    old.init();
    old.launch();
    let mut db = old.database("test");
    assert_eq!(version(&mut db), std::env::var("LPBOUND_RELEASE").unwrap());
    db.run(&[FORUM, include_str!("format1.sql"), include_str!("format2.sql")].concat());
    db.run("SELECT pg_stat_force_next_flush()");
    db.run("ANALYZE");
    db.run("INSERT INTO sample_posts VALUES ('user 9', 1); SELECT pg_stat_force_next_flush()");
    let release = version(&mut db);
    let pins = "SELECT queryid, pinned FROM lpbound_switches ORDER BY 1";
    if release == "0.3.0" {
        db.run("SELECT lpbound_pin(-1, 'native'), lpbound_pin(2, 'bound')");
    }
    let mut released = look(&mut db);
    assert_eq!(released.fresh, QUERIES.map(|query| Some(!query.contains("sample_posts"))));
    let counts = QUERIES.map(|query| db.count(query));
    drop(db);
    old.stop("fast");

    let mut new = Server::empty(None);
    std::fs::rename(old.data(), new.data()).unwrap();
    new.launch();
    let mut db = new.connect_to("test");
    assert_eq!(QUERIES.map(|query| db.count(query)), counts);
    assert_eq!(db.error("SELECT lpbound_estimate('SELECT 1')").hint(), Some("Run ALTER EXTENSION lpbound UPDATE."));
    db.run("BEGIN; ALTER EXTENSION lpbound UPDATE; ROLLBACK");
    db.run("ALTER EXTENSION lpbound UPDATE");
    assert_eq!(version(&mut db), env!("CARGO_PKG_VERSION"));
    let updated = look(&mut db);
    // A later release may make more of the same statistics.
    for (at, query) in QUERIES.iter().enumerate() {
        assert!(counts[at] <= updated.bounds[at], "{}: {query}", updated.bounds[at]);
        assert!(updated.as_collected[at] <= released.as_collected[at], "{}: {query}", updated.as_collected[at]);
        assert!(updated.bounds[at] <= released.bounds[at] || release == "0.1.0", "{}: {query}", updated.bounds[at]);
    }
    // That release counted no writes of its own, so each row may be new.
    if release == "0.1.0" {
        released.fresh = [None; QUERIES.len()];
    }
    assert_eq!(updated, Seen { bounds: updated.bounds, as_collected: updated.as_collected, ..released });
    assert_eq!(look(&mut new.connect_to("test")), updated);
    assert!(release != "0.3.0" || db.text(pins) == "-1|native\n2|bound");
    let toast = db.text("SELECT reltoastrelid::regclass FROM pg_class WHERE oid = '_lpbound.statistic'::regclass");
    assert_eq!(db.count(&format!("TABLE {toast}")), 0.0);
    assert_eq!(db.sorted_rows(OBJECTS), new.database("installed").sorted_rows(OBJECTS));

    db.run("INSERT INTO posts SELECT -id, 1, 0 FROM posts");
    QUERIES.iter().for_each(|query| assert_valid(&mut db, query));
    db.run("ANALYZE");
    QUERIES.iter().for_each(|query| assert_valid(&mut db, query));
    assert_eq!(db.text("SELECT DISTINCT format FROM lpbound_statistic"), FORMAT.to_string());
}
