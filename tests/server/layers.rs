//! The check behind `make lint` that keeps the layers in order.

use lpbound_harness::Server;
use std::process::Command;

/// What the check says of an extension made of these files.
fn faults(files: &[(&str, &str)]) -> String {
    let scratch = Server::empty(None);
    for (name, text) in files {
        let path = scratch.directory().join("src").join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/layers.py");
    let output = Command::new("python3").arg(script).current_dir(scratch.directory()).output().unwrap();
    assert_eq!(output.status.success(), output.stderr.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn an_import_that_runs_upward_or_in_a_circle_is_a_fault() {
    let with = |pg: &str, cache: &str| {
        faults(&[
            ("lib.rs", ""),
            ("pg/mod.rs", pg),
            ("catalog/mod.rs", "pub use cache::Cache;"),
            ("catalog/cache.rs", cache),
            ("catalog/store.rs", "use super::Cache;"),
        ])
    };
    assert_eq!(with("", "use crate::{pg::{self, sys}};"), "");
    assert_eq!(
        with("fn f() { crate::catalog::f() }", ""),
        "src/pg/mod.rs imports src/catalog/mod.rs, which is above it\n"
    );
    assert!(with("", "use super::store::Store;").starts_with("these import each other"));
}
