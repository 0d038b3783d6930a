//! Checks two promises on random queries: `bound >= count(*)`, and the rows of mode `off` under every setting.

use crate::compare::{self, Attempt, PATIENCE, Rows, Statement};
use crate::random_sql::{Query, Schema};
use crate::{Session, random_tables};
use fastrand::Rng;
use serde_json::Value;
use std::time::Duration;

/// A query that takes longer with mode `off` is skipped.
const NATIVE_LIMIT: Duration = Duration::from_millis(100);

/// Larger results are compared by a hash.
const MOST_FETCHED: f64 = 5000.0;

/// Leaves the planner no other kind of join where it can use the engine.
pub const FORCE_ENGINE: &str =
    "SET lpbound.enable_join = on; SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_nestloop = off";

/// Makes the engine group rows too wherever it can, since all that costs is operators.
pub const FORCE_GROUPING: &str =
    "SET enable_hashjoin = off; SET enable_nestloop = off; SET cpu_operator_cost = 0; SET cpu_tuple_cost = 1";

/// Makes a plan parallel wherever it can be.
pub const FORCE_PARALLEL: &str = "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; \
     SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0";

/// Makes each trial make an attempt at a random point, from before its first step to some thousands in. Half of the trials
/// lose some attempts, each at a point of its own, and some lose all. How many decides which kind of second plan wins.
pub fn force_switch(rng: &mut Rng) -> String {
    let most = 1 << rng.usize(..14);
    let losses = [0, 0, 0, 1, 2, 2, 3, 1000][rng.usize(..8)];
    format!("SET lpbound.debug_switch_after = {}; SET lpbound.debug_lost_attempts = {losses}", rng.usize(..most))
}

/// How random queries fared.
#[derive(Debug, Default)]
pub struct Tally {
    /// Queries whose bound was compared with their count.
    pub checked: usize,
    /// Those of them whose bound was the count, and not zero.
    pub exact: usize,
    /// Those whose rows were compared too.
    pub compared: usize,
    /// Queries that PostgreSQL itself rejects, or that ran too long.
    pub skipped: usize,
    pub faults: Vec<String>,
}

/// A JSON number, or the text `Infinity`.
pub fn number(value: &Value) -> f64 {
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).expect("a number")
}

/// Multiplies a proof out. Each sum in it must be that of its terms, each proved in turn.
pub fn multiply_out(proof: &Value) -> f64 {
    let power = |factor: &Value| {
        let value = match factor["sum"].as_array() {
            Some(terms) => terms.iter().map(|term| (multiply_out(&term["proof"]) * (1.0 + 1e-10)).floor()).sum(),
            None => number(&factor["norm"]),
        };
        value.powf(number(&factor["weight"]))
    };
    proof
        .as_array()
        .expect("a list of factors")
        .iter()
        .map(power)
        .fold(1.0, |a, b| if a == 0.0 || b == 0.0 { 0.0 } else { a * b })
}

/// Whether the proof in a result of `lpbound_explain` multiplies out to its bound.
pub fn is_proved(explained: &Value) -> bool {
    let (bound, product) = (number(&explained["bound"]), multiply_out(&explained["proof"]));
    bound == product || (bound * (1.0 - 1e-6)..(bound + 1.0) * (1.0 + 1e-6)).contains(&product)
}

/// Checks queries on one set of tables.
pub struct Checker<'a> {
    pub session: &'a mut Session,
    pub tally: &'a mut Tally,
    /// Of the round, by which a fault can be had again.
    pub seed: u64,
    pub is_tiny: bool,
    pub patience: Duration,
}

impl Tally {
    /// Tries 200 queries on a new set of random tables. All follows from the seed.
    pub fn round(&mut self, session: &mut Session, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        // Most are small, where bounds are tight. Some have more keys than are listed one by one.
        let size = [6, 12, 30, 80, 300, 6000][(seed % 6) as usize];
        let tables = random_tables::create(session, &mut rng, size);
        let schema = Schema::read(session, "fuzz");
        let mut checker = Checker { session, tally: self, seed, is_tiny: size == 6, patience: PATIENCE };
        for query in 0..200 {
            if query >= 120 && query % 8 == 0 {
                tables.write(checker.session, &mut rng);
            }
            checker.check(&schema.query(&mut rng), &mut rng.fork());
        }
    }

    pub fn add(&mut self, other: Tally) {
        self.checked += other.checked;
        self.exact += other.exact;
        self.compared += other.compared;
        self.skipped += other.skipped;
        self.faults.extend(other.faults);
    }
}

fn count_in(rows: &Rows) -> f64 {
    rows[0][0].as_ref().and_then(|count| count.parse().ok()).expect("a count")
}

/// One of the modes, or one of our nodes wherever it can be used.
fn any_mode(rng: &mut Rng) -> String {
    let mode = match rng.usize(..6) {
        mode @ 0..3 => format!("SET lpbound.mode = {}", ["bound", "scaled", "clamp"][mode]),
        node => format!(
            "{}; SET work_mem = {}",
            if node == 5 { FORCE_GROUPING } else { FORCE_ENGINE },
            [64, 4096][rng.usize(..2)]
        ),
    };
    format!("{mode}; SET lpbound.trial = {}; SET enable_partitionwise_join = on", rng.usize(..4) == 0)
}

fn any_switch(rng: &mut Rng) -> String {
    let parallel = if rng.usize(..8) == 0 { FORCE_PARALLEL } else { "" };
    let joins = ["", "SET enable_hashjoin = off", "SET enable_nestloop = off; SET work_mem = 64"][rng.usize(..3)];
    let orders = if rng.usize(..4) == 0 { "SET join_collapse_limit = 2; SET from_collapse_limit = 2" } else { "" };
    format!("{}; {parallel}; {joins}; {orders}", force_switch(rng))
}

impl Checker<'_> {
    /// How much of `rng` this uses depends on the time that plans take.
    pub fn check(&mut self, query: &Query, rng: &mut Rng) {
        let mut faults = Vec::new();
        match self.check_results(query, rng, &mut faults) {
            Some(count) => faults.extend(self.check_bound(&query.sql, count, rng).err()),
            None => self.tally.skipped += 1,
        }
        let messages = self.session.messages();
        let is_fault = |line: &&str| ["internal error", "leak", "not closed"].iter().any(|text| line.contains(text));
        faults.extend(messages.lines().filter(is_fault).map(String::from));
        faults.iter().for_each(|fault| compare::report(&mut self.tally.faults, self.seed, fault, &query.sql));
        assert!(!self.session.client.is_closed(), "seed {}: the connection was lost in: {}", self.seed, query.sql);
    }

    fn attempt(&self, settings: String) -> Attempt {
        Attempt { settings, is_tiny: self.is_tiny, patience: self.patience }
    }

    /// Gives the query's count, unless it is skipped.
    fn check_results(&mut self, query: &Query, rng: &mut Rng, faults: &mut Vec<String>) -> Option<f64> {
        let counting = Statement::query(format!("SELECT count(*) FROM ({}) counted", query.sql));
        let native = counting.native(self.session, NATIVE_LIMIT)?;
        let count = count_in(&native.rows);
        let mut attempt = self.attempt(any_mode(rng));
        if !query.is_repeatable {
            // Each count is a right one, so the bound has to hold for both.
            let other = attempt.rows(self.session, &counting, &native).map_err(|fault| faults.push(fault));
            return Some(other.map_or(count, |rows| count_in(&rows).max(count)));
        }
        faults.extend(attempt.compare(self.session, &counting, &native).err());
        let listing =
            Statement::query(if count <= MOST_FETCHED { query.sql.clone() } else { compare::digest(&query.sql) });
        if let Some(native) = listing.native(self.session, NATIVE_LIMIT) {
            self.tally.compared += 1;
            for settings in [any_mode(rng), any_switch(rng)] {
                faults.extend(self.attempt(settings).compare(self.session, &listing, &native).err());
            }
        }
        let other = match rng.usize(..12) {
            _ if count > MOST_FETCHED => None,
            0 | 1 => Some(Statement::fetched(&query.sql)),
            2 | 3 => {
                let readers = [None, Some("SELECT count(*) FROM added"), Some("TABLE added LIMIT 2")];
                Some(Statement::inserted(&query.sql, readers[rng.usize(..3)]))
            }
            _ => None,
        };
        if let Some((other, native)) =
            other.as_ref().and_then(|own| Some((own, own.native(self.session, NATIVE_LIMIT)?)))
        {
            let compared = self.attempt(any_switch(rng)).compare(self.session, other, &native);
            faults.extend(compared.err().map(|fault| format!("{fault}, in: {}", other.sql.replace(&query.sql, "…"))));
        }
        Some(count)
    }

    pub fn check_bound(&mut self, query: &str, count: f64, rng: &mut Rng) -> Result<(), String> {
        let norms = if rng.usize(..5) == 0 {
            ["'{1}'", "'{1,Infinity}'", "'{2}'", "'{0,1.5,3}'"][rng.usize(..4)]
        } else {
            "NULL"
        };
        let arguments = format!("$query${query}$query$, {norms}");
        let row =
            match self.session.try_rows(&format!("SELECT lpbound_estimate({arguments}), lpbound_explain({arguments})"))
            {
                Ok(mut rows) => rows.remove(0),
                Err(error) => {
                    // The count did not need the select list, in which mode `off` may find the same fault of the query's own.
                    let native = self.session.try_rows(&format!("SET LOCAL lpbound.mode = off; EXPLAIN {query}")).err();
                    let is_native = native.is_some_and(|native| native.code() == error.code());
                    self.tally.skipped += usize::from(is_native);
                    return if is_native { Ok(()) } else { Err(format!("{error:?}")) };
                }
            };
        let bound: f64 = row[0].parse().expect("a bound");
        let explained: Value = row[1].parse().expect("JSON");
        self.tally.checked += 1;
        self.tally.exact += usize::from(bound == count && count > 0.0);
        if bound.is_nan() || bound < count {
            return Err(format!("bound {bound} is below {count} with norms {norms}: {explained}"));
        }
        if bound != number(&explained["bound"]) || !is_proved(&explained) {
            return Err(format!("bound {bound} is not proved with norms {norms}: {explained}"));
        }
        Ok(())
    }
}
