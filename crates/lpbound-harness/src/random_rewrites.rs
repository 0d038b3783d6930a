//! Random statements of the forms that the rewrites are for. Each is forced to its rewritten plan, and compared with mode `off`.

use crate::Session;
use crate::compare::{self, Attempt, Native, PATIENCE, Statement};
use crate::rewrite_forms::{FORMS, PARTS};
use fastrand::Rng;
use postgres::error::SqlState;
use std::collections::BTreeMap;

/// The statements of one round.
pub const ROUND: usize = 120;

/// Small ranges, so that values repeat. Some equal values print differently, and some times are those of a change of the clocks.
const COLUMNS: [(&str, &str); 9] = [
    ("k", "(random() * 5)::int"),
    ("v", "(random() * 9)::int - 2"),
    ("b", "(random() * 6)::bigint"),
    ("n", "round((random() * 4)::int::numeric, (random() * 2)::int)"),
    ("f", "('{0,-0,1,2.5,NaN,Infinity}'::float8[])[1 + random() * 5]"),
    ("s", "spelling((random() * 8)::int) COLLATE {collation}"),
    ("path", "left(translate(md5(random()::text), '0123456789abcdef', 'aaaaaabbbbbB_%/é'), (random() * 4)::int)"),
    ("t", "timestamp '2024-11-01 23:00' + (random() * 14)::int * interval '5 hours'"),
    ("z", "timestamptz '2024-11-02 23:00 UTC' + (random() * 12)::int * interval '3 hours'"),
];

const SETTINGS: [&str; 8] = [
    "enable_seqscan = off",
    "enable_hashjoin = off",
    "enable_hashagg = off",
    "enable_sort = off",
    "work_mem = 64",
    "timezone = 'Pacific/Apia'",
    "enable_partitionwise_aggregate = on",
    "ROLE pg_read_all_data",
];

#[derive(Debug, Default)]
pub struct Outcome {
    pub checked: usize,
    /// By each form's name: the statements whose plan was not that of the query as it is written.
    pub rewritten: BTreeMap<&'static str, usize>,
    pub skipped: usize,
    pub faults: Vec<String>,
}

/// Replaces each `{name}` by one of that part's choices.
fn expand(pattern: &str, rng: &mut Rng) -> String {
    let part = PARTS.iter().find_map(|(name, choices)| Some((pattern.split_once(&format!("{{{name}}}"))?, choices)));
    let Some(((before, after), choices)) = part else { return pattern.to_owned() };
    expand(&format!("{before}{}{after}", choices[rng.usize(..choices.len())]), rng)
}

fn create_table(session: &mut Session, rng: &mut Rng, name: &str, collation: &str) {
    let nulls = [0.0, 0.15, 0.15, 0.6][rng.usize(..4)];
    let columns = COLUMNS.map(|(column, value)| format!("CASE WHEN random() >= {nulls} THEN {value} END AS {column}"));
    let rows = format!("SELECT g AS id, {} FROM generate_series(1, {{size}}) g", columns.join(", "));
    let rows = expand(&rows.replace("{collation}", collation), rng);
    let script = format!("CREATE TEMPORARY TABLE made AS {rows}; {{layout}}; DROP TABLE made; {{policy}}");
    session.run(&expand(&script, rng).replace('#', name));
    for _ in 0..rng.usize(..8) {
        session.run(&expand(&format!("CREATE INDEX ON {name} {{index}}"), rng));
    }
    session.run(&format!("ANALYZE {name}"));
}

/// Checks that the SQL which `lpbound_plans` shows for a query gives the same rows. It may meet other errors of its values.
fn compare_shown_sql(session: &mut Session, settings: &str, sql: &str, native: &Native) -> Result<(), String> {
    let listed = format!("{settings} SELECT sql FROM lpbound_plans($query${sql}$query$) WHERE sql IS NOT NULL");
    let shown = session.try_rows(&listed).map_err(|error| format!("{error:?} from lpbound_plans"))?;
    let mut attempt = Attempt { settings: "SET lpbound.mode = off".into(), is_tiny: true, patience: PATIENCE };
    for row in shown {
        match attempt.compare(session, &with_settings(settings, &row[0]), native) {
            Err(fault) if !fault.contains("SqlState(E22") => return Err(format!("{fault}, for {}", row[0])),
            _ => {}
        }
    }
    Ok(())
}

/// What it writes is looked at, and rolled back.
fn with_settings(settings: &str, sql: &str) -> Statement {
    let effect = if sql.starts_with("UPDATE") || sql.starts_with("DELETE") { "TABLE p" } else { "" };
    Statement { sql: format!("{settings}{sql}"), effect: Some(effect.into()) }
}

impl Outcome {
    /// The session's database has been [prepared](crate::random_tables::prepare).
    pub fn round(&mut self, session: &mut Session, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        session.run(&format!(
            "DROP SCHEMA IF EXISTS forms CASCADE; CREATE SCHEMA forms; SET search_path = forms, public; SELECT setseed({})",
            rng.f64()
        ));
        let collation = ["\"default\"", "english", "caseless"][rng.usize(..3)];
        for name in ["p", "c", "g"] {
            create_table(session, &mut rng, name, collation);
        }
        session.run("CREATE VIEW guarded WITH (security_barrier) AS SELECT * FROM c WHERE v <> 0");
        for _ in 0..ROUND {
            self.check(session, &mut rng, seed);
        }
    }

    fn check(&mut self, session: &mut Session, rng: &mut Rng, seed: u64) {
        let (name, kind, sign, patterns) = FORMS[rng.usize(..FORMS.len())];
        let sql = expand(patterns[rng.usize(..patterns.len())], rng);
        let others: Vec<String> =
            SETTINGS.iter().filter(|_| rng.u8(..6) == 0).map(|own| format!("SET LOCAL {own};\n")).collect();
        let statement = with_settings(&others.concat(), &sql);
        let settings = format!(
            "SET lpbound.debug_rewrite = {kind}; SET lpbound.debug_switch_after = 0; SET lpbound.debug_lost_attempts = {}",
            u8::from(rng.u8(..5) == 0)
        );
        let mut attempt = Attempt { settings, is_tiny: true, patience: PATIENCE };
        let explained = statement.explained("ANALYZE, VERBOSE");
        let plan = match statement.native(session, PATIENCE) {
            Some(native) => attempt
                .compare(session, &statement, &native)
                .and_then(|()| compare_shown_sql(session, &others.concat(), &sql, &native))
                .and_then(|()| attempt.finish(session, &explained)),
            // Which other errors a query meets is up to its plan.
            None if name == "many rows" => match attempt.finish(session, &statement) {
                Err(error) if error.contains(SqlState::CARDINALITY_VIOLATION.code()) => Ok(Vec::new()),
                other => Err(format!("{other:?}, where mode off has more than one row")),
            },
            None => return self.skipped += 1,
        };
        self.checked += 1;
        match plan {
            Ok(lines) => {
                let has_sign = lines.iter().flatten().flatten().any(|line| line.contains(sign));
                *self.rewritten.entry(name).or_default() += usize::from(has_sign);
            }
            Err(fault) => compare::report(&mut self.faults, seed, &fault, &statement.sql),
        }
    }

    pub fn add(&mut self, other: Outcome) {
        self.checked += other.checked;
        self.skipped += other.skipped;
        self.faults.extend(other.faults);
        other.rewritten.into_iter().for_each(|(name, count)| *self.rewritten.entry(name).or_default() += count);
    }
}
