//! What a release promises: it survives `pg_upgrade`, and has one version number.

use crate::*;
use std::path::PathBuf;

#[test]
#[ignore = "needs two major versions: make test-upgrade"]
fn pg_upgrade_keeps_the_statistics() {
    let old_bindir = PathBuf::from(std::env::var_os("LPBOUND_OUTER_BINDIR").unwrap());
    let (mut old, mut new) = (Server::empty(Some(&old_bindir)), Server::empty(None));
    old.init();
    new.init();
    old.launch();
    let query = format!("{BADGES_WITH_POSTS} JOIN users u ON u.id = b.userid WHERE u.name > 'user 5'");
    let mut db = old.database("test");
    db.run(&format!("{FORUM} ANALYZE"));
    let (bound, version) = (db.estimate(&query), db.major_version());
    // PostgreSQL 15.20 marks every column with an option that 18.6, an earlier release, refuses.
    db.run("UPDATE pg_attribute SET attoptions = NULL WHERE attoptions IS NOT NULL");
    drop(db);
    old.stop("fast");
    new.tool(
        "pg_upgrade",
        &[
            "--no-sync",
            "-b",
            old_bindir.to_str().unwrap(),
            "-d",
            old.data().to_str().unwrap(),
            "-D",
            new.data().to_str().unwrap(),
        ],
    );
    new.launch();
    let mut db = new.connect_to("test");
    assert!(db.major_version() > version);
    assert_eq!((db.planned_rows(&query), db.explain(&query)["bound_as_collected"].as_f64()), (bound, Some(bound)));
    db.run("ANALYZE");
    assert_eq!(db.estimate(&query), bound);
}

#[test]
fn the_version_is_the_same_everywhere() {
    let meta: serde_json::Value = include_str!("../../META.json").parse().unwrap();
    let installed = start("").1.text("SELECT extversion FROM pg_extension WHERE extname = 'lpbound'");
    assert_eq!([&meta["version"], &meta["provides"]["lpbound"]["version"]], [&installed, env!("CARGO_PKG_VERSION")]);
}
