//! Runs the benchmark's Python programs, with packages from PyPI.

use crate::data;
use std::path::Path;
use std::process::Command;

/// A command that runs a program in `bench`. Its packages are installed on first use.
pub fn program(name: &str, packages: &[&str]) -> Command {
    let folder = Path::new("target/bench/python").join(packages[0]);
    if !folder.exists() {
        let mut install = Command::new("python3");
        install.args(["-m", "pip", "install", "--quiet", "--target"]).arg(&folder).args(packages);
        assert!(install.status().expect("python3 with pip").success());
    }
    let mut command = Command::new("python3");
    command.env("PYTHONPATH", folder).arg(Path::new("bench").join(name));
    command
}

pub const DUCKDB: &str = "duckdb==2.0.1";

/// For each query on a data set, DuckDB's first value and its median seconds on one thread. It is cut off at 20 s.
pub fn duckdb(set: &str, runs: usize, queries: impl Iterator<Item = String>) -> Vec<(String, f64)> {
    let output = output(program("time_duckdb.py", &[DUCKDB]).arg(data::path(set)).arg(runs.to_string()).args(queries));
    let parse =
        |line: &str| line.rsplit_once(' ').and_then(|(value, time)| Some((value.to_owned(), time.parse().ok()?)));
    output.lines().map(|line| parse(line).unwrap_or_else(|| panic!("{line}"))).collect()
}

/// What a command prints.
pub fn output(command: &mut Command) -> String {
    let output = command.output().expect("python3");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
