//! Runs the pg_regress files, which pin what users see of the SQL interface.

use lpbound_harness::Server;
use std::path::Path;
use std::process::Command;

#[test]
fn regression_files_give_their_expected_output() {
    let server = Server::start(&[]);
    server.database("regression");
    let (files, output) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("regress"), Path::new(env!("CARGO_TARGET_TMPDIR")).join("regress"));
    let pgxs = server.tool("pg_config", &["--pgxs"]);
    let mut command = Command::new(pgxs.trim().replace("makefiles/pgxs.mk", "test/regress/pg_regress"));
    command
        .args(["--use-existing", "--dbname=regression", "--user=postgres", "--port=5432"])
        .env("PGCLIENTENCODING", "UTF8");
    command.arg("--bindir").arg(server.bindir()).arg("--host").arg(server.directory());
    let result = command
        .arg("--inputdir")
        .arg(&files)
        .arg("--outputdir")
        .arg(&output)
        .args(["interface", "errors"])
        .output()
        .unwrap();
    let differences = std::fs::read_to_string(output.join("regression.diffs")).unwrap_or_default();
    assert!(
        result.status.success(),
        "{}{differences}",
        String::from_utf8_lossy(&[result.stdout, result.stderr].concat())
    );
}
