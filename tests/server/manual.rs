//! The SQL in the manual prints what the manual shows.

use crate::*;

/// The words of each line. Times, steps, query ids and the widths of tables differ between runs.
fn words(output: &str) -> Vec<Vec<&str>> {
    fn steady(word: &str) -> &str {
        let is_time = word.contains('.') && word.trim_start_matches("time=").parse::<f64>().is_ok();
        let is_rule = word.chars().all(|c| "-+".contains(c));
        if is_time || is_rule || word.starts_with("(steps=") { "…" } else { word }
    }
    let lines = output.lines().map(|line| line.split_whitespace().map(steady).collect::<Vec<_>>());
    lines.filter(|line| !line.is_empty()).collect()
}

fn blocks(page: &str, language: &str) -> String {
    page.split(&format!("```{language}\n")).skip(1).map(|rest| rest.split("```").next().unwrap()).collect()
}

/// Runs all of a page's SQL in one psql, on a server with the settings that the page gives.
fn check(page: &str, settings: &[&str]) {
    let server = Server::start(&[settings, &[&blocks(page, "ini")]].concat());
    std::fs::write(server.directory().join("page.sql"), blocks(page, "sql")).unwrap();
    let output =
        server.tool("psql", &["-X", "--quiet", "--set=ON_ERROR_STOP=1", "--file=page.sql", "client_encoding=UTF8"]);
    assert_eq!(words(&output), words(&blocks(page, "text")), "{output}");
}

#[test]
fn the_readmes_example_prints_what_the_readme_shows() {
    check(include_str!("../../README.md"), &[]);
}

#[test]
fn trying_it_on_your_server() {
    check(include_str!("../../docs/trying.md"), &[]);
}

#[test]
fn troubleshooting() {
    check(include_str!("../../docs/troubleshooting.md"), &[]);
}

#[test]
fn rewrites() {
    check(include_str!("../../docs/rewrites.md"), &[]);
}

#[test]
fn checking_a_statement() {
    check(include_str!("../../docs/checking.md"), &["shared_preload_libraries = 'lpbound, pg_stat_statements'"]);
}

#[test]
fn each_reason_is_listed() {
    let page = include_str!("../../docs/reasons.md");
    let sources = [
        include_str!("../../src/safety/reason.rs"),
        include_str!("../../src/trial/reason.rs"),
        include_str!("../../src/planner/recipe.rs"),
        include_str!("../../src/join/plan/declined.rs"),
        include_str!("../../src/rewrite/declined.rs"),
    ];
    let lines = sources.iter().flat_map(|source| source.lines());
    let mut reasons: Vec<&str> = lines.filter_map(|line| line.split_once(" => \"")?.1.split('"').next()).collect();
    // These are never shown.
    reasons.retain(|reason| {
        !["there is nothing for it to do", "there is no join for it", "PostgreSQL's joins cost less"].contains(reason)
    });
    let rows = page.lines().filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
    let mut listed: Vec<&str> = rows.filter(|first| *first != "Reason").collect();
    reasons.sort();
    listed.sort();
    assert_eq!(listed, reasons);
}
