//! PostgreSQL's own regression suite, with forced switches against `lpbound.mode = off`.

use lpbound_harness::Server;
use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

/// After how many steps each trial switches, and to which rewrite: at once, and when it may hold rows.
const SWITCHES: [(u32, &str); 4] = [(0, "off"), (25, "off"), (0, "narrowed"), (0, "unnested")];

/// The suite's functions that run EXPLAIN and return a part of it. Their rows are not compared, but their errors are.
const PLAN_READERS: [&str; 7] = [
    // The plan, without the numbers that vary. That of a slow statement has a line on its trial.
    "explain_filter_to_json(",
    "explain_memoize(",
    "explain_merge(",
    "explain_parallel_append(",
    "explain_parallel_sort_stats(",
    // The batches of a hash join, which another plan may not have.
    "hash_join_batches(",
    // The planner's estimate.
    "check_estimated_rows(",
];

/// What one run of the suite gave.
struct Run {
    /// What psql printed for each file.
    outputs: BTreeMap<String, String>,
    /// How that differs from the suite's own expected output.
    unexpected: String,
    switches: u64,
}

/// The suite's files, which `scripts/pg-assert` installs.
fn suite() -> PathBuf {
    let folder = Path::new(Server::empty(None).tool("pg_config", &["--sharedir"]).trim()).join("regress");
    assert!(folder.exists(), "this installation lacks the suite: run make test-assert");
    folder
}

/// Leaves its results and the server's log in `target/tmp/suite/NAME`.
fn run(suite: &Path, name: &str, setting: &str) -> Run {
    let server = Server::start(&[setting, "max_prepared_transactions = 2"]);
    let mut command = server.command(suite.join("pg_regress").to_str().unwrap());
    command.arg("--bindir").arg(server.bindir()).arg("--inputdir").arg(suite).arg("--dlpath").arg(suite);
    command.arg("--schedule").arg(suite.join("parallel_schedule")).arg("--outputdir").arg(server.directory());
    let result = command.arg("--load-extension=lpbound").output().unwrap();
    let report = String::from_utf8_lossy(&[result.stdout, result.stderr].concat()).into_owned();
    // It exits with 1 if an output differs, and with 2 if it could not run.
    assert!(matches!(result.status.code(), Some(0 | 1)), "{report}");

    let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join("suite").join(name);
    let unexpected = read(&server.directory().join("regression.diffs"));
    fs::create_dir_all(&kept).unwrap();
    fs::write(kept.join("log"), server.log()).unwrap();
    fs::write(kept.join("regression.diffs"), &unexpected).unwrap();
    let mut outputs = BTreeMap::new();
    for entry in fs::read_dir(server.directory().join("results")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|extension| extension == "out") {
            fs::copy(&path, kept.join(path.file_name().unwrap())).unwrap();
            outputs.insert(path.file_stem().unwrap().to_str().unwrap().to_owned(), read(&path));
        }
    }

    let log = server.log();
    let is_crash = |line: &&str| ["TRAP:", "PANIC:", "terminated by signal"].iter().any(|sign| line.contains(sign));
    assert_eq!(log.lines().filter(is_crash).collect::<Vec<_>>(), [""; 0], "see {}", kept.display());
    assert_eq!(result.status.success(), unexpected.is_empty(), "{report}");
    Run { outputs, unexpected, switches: server.connect_to("regression").switches() }
}

/// Empty if there is no such file.
fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// A line of a script as psql echoed it, and what it printed next.
struct Step<'a> {
    line: &'a str,
    /// The statement up to this line, in lower case and without comment lines.
    statement: String,
    output: Vec<&'a str>,
}

fn steps<'a>(script: &str, printed: &'a str) -> Vec<Step<'a>> {
    // A line of dashes may be a comment, but is more often a table's rule.
    let echoed: HashSet<&str> = script.lines().filter(|line| !line.trim_matches([' ', '-']).is_empty()).collect();
    let mut steps = vec![Step { line: "", statement: String::new(), output: Vec::new() }];
    let mut statement = String::new();
    for line in printed.lines() {
        let last = steps.last_mut().unwrap();
        if !echoed.contains(line) {
            last.output.push(line);
            continue;
        }
        let code = |line: &'a str| line.split("--").next().unwrap().trim();
        let is_quoted = statement.matches("$$").count() % 2 == 1;
        if (code(last.line).ends_with(';') && !is_quoted) || code(last.line).starts_with('\\') {
            statement.clear();
        }
        statement += &format!("{} ", code(line).to_lowercase());
        steps.push(Step { line, statement: statement.trim().to_owned(), output: Vec::new() });
    }
    steps
}

/// Whether it has an ORDER BY outside all parentheses.
fn is_ordered(statement: &str) -> bool {
    let is_outermost = |at: usize| statement[..at].matches('(').count() <= statement[..at].matches(')').count();
    statement.match_indices("order by").any(|(at, _)| is_outermost(at))
}

/// What any plan must print: all errors and notices, and all rows but those of a plan, in order if one was asked for.
fn essence<'a>(step: &Step<'a>) -> Vec<&'a str> {
    let mut lines = step.output.clone();
    let header = if PLAN_READERS.iter().any(|function| step.statement.contains(function)) {
        lines.windows(2).position(|pair| pair[1].starts_with("--"))
    } else {
        lines.iter().position(|line| line.trim() == "QUERY PLAN")
    };
    if let Some(start) = header {
        let end = lines.iter().rposition(|line| line.ends_with(" row)") || line.ends_with(" rows)"));
        lines.splice(start..=end.unwrap_or(start).max(start), ["a plan"]);
    }
    if !is_ordered(&step.statement) {
        lines.sort();
    }
    lines
}

/// A report of each statement of a script for which two runs differ.
fn differences(script: &str, expected: &str, found: &str) -> Vec<String> {
    let (expected, found) = (steps(script, expected), steps(script, found));
    if !expected.iter().map(|step| step.line).eq(found.iter().map(|step| step.line)) {
        return vec![String::from("the runs did not read the same lines")];
    }
    let report = |(expected, found): (&Step, &Step)| {
        format!("{}\n{}\nbecame\n{}", found.statement, expected.output.join("\n"), found.output.join("\n"))
    };
    expected.iter().zip(&found).filter(|(expected, found)| essence(expected) != essence(found)).map(report).collect()
}

#[test]
#[ignore = "needs PostgreSQL's source: make test-assert"]
fn postgresqls_own_suite_gives_the_same_results_with_forced_switches() {
    let suite = suite();
    let off = run(&suite, "off", "lpbound.mode = off");
    assert!(off.outputs.contains_key("type_sanity") && off.switches == 0);
    // What the extension breaks in every mode would not show in the comparison.
    assert!(off.unexpected.is_empty(), "{}", off.unexpected);
    let mut faults = Vec::new();
    for (steps, rewrite) in SWITCHES {
        let name = format!("switch-after-{steps}-{rewrite}");
        let settings = [
            format!("lpbound.debug_switch_after = {steps}"),
            format!("lpbound.debug_lost_attempts = {}", steps.min(1)),
            format!("lpbound.debug_rewrite = {rewrite}"),
        ];
        let forced = run(&suite, &name, &settings.join("\n"));
        println!("{name}: {} files, {} switches", forced.outputs.len(), forced.switches);
        assert!(forced.switches >= 100 && forced.outputs.keys().eq(off.outputs.keys()));
        for (file, expected) in &off.outputs {
            let script = read(&suite.join(format!("sql/{file}.sql")));
            let reports = differences(&script, expected, &forced.outputs[file]);
            faults.extend(reports.iter().map(|report| format!("{name}: {file}: {report}")));
        }
    }
    assert!(faults.is_empty(), "{}\n\nSee {}/suite.", faults.join("\n\n"), env!("CARGO_TARGET_TMPDIR"));
}

#[test]
fn the_comparison_excuses_only_plans_and_the_order_of_unordered_rows() {
    let script =
        "SELECT a\nFROM (TABLE t ORDER BY 1) s;\nSELECT b FROM t ORDER BY 1;\nEXPLAIN TABLE t;\nDELETE FROM t;\n";
    let printed = "SELECT a\nFROM (TABLE t ORDER BY 1) s;\n a \n---\n 1\n 2\n(2 rows)\n\n\
                   SELECT b FROM t ORDER BY 1;\n b \n---\n 3\n 4\n(2 rows)\n\n\
                   EXPLAIN TABLE t;\n QUERY PLAN \n------------\n Seq Scan\n(1 row)\n\n\
                   DELETE FROM t;\n";
    let is_caught = |from: &str, to: &str| {
        assert!(printed.contains(from));
        !differences(script, printed, &printed.replace(from, to)).is_empty()
    };
    assert!(!is_caught(" 1\n 2\n", " 2\n 1\n"));
    assert!(!is_caught(" Seq Scan\n(1 row)", " Sort\n   ->  Seq Scan\n(2 rows)"));
    assert!(is_caught(" 1\n 2\n", " 1\n 1\n"));
    assert!(is_caught(" 2\n(2 rows)", "(1 row)"));
    assert!(is_caught(" 3\n 4\n", " 4\n 3\n"));
    assert!(is_caught(" QUERY PLAN \n", "WARNING:  new\n QUERY PLAN \n"));
    assert!(is_caught(" QUERY PLAN \n------------\n Seq Scan\n(1 row)\n\n", "ERROR:  new\n"));
    assert!(is_caught("DELETE FROM t;\n", "DELETE FROM t;\nERROR:  new\n"));
    assert!(is_caught("DELETE FROM t;\n", ""));
}
