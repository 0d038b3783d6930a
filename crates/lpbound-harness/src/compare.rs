//! Runs a statement with mode `off` and with lpbound, and compares the rows. Nothing else is ever taken for the truth.

use crate::{Session, nodes};
use postgres::SimpleQueryMessage;
use postgres::error::SqlState;
use serde_json::Value;
use std::time::{Duration, Instant};

/// In the order of their text.
pub type Rows = Vec<Vec<Option<String>>>;

/// How long a statement may take with lpbound, where mode `off` took a second or so at most.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// How much longer than mode `off` a plan may take before it is looked at.
const GRACE: Duration = Duration::from_millis(60);

/// Too many combinations of rows to form.
const LOOP_ROWS: f64 = 1e8;

/// Only these settings promise that a statement is not much slower than with mode `off`. Where workers cost nothing, PostgreSQL
/// may start them again for each row of a loop.
const UNFORCED: &str = "SET enable_hashjoin = on; SET enable_mergejoin = on; SET enable_nestloop = on; \
     SET parallel_setup_cost = 1000; SET cpu_operator_cost = 0.0025; SET cpu_tuple_cost = 0.01; \
     SET join_collapse_limit = 8; SET from_collapse_limit = 8; SET lpbound.trial = on; SET lpbound.debug_switch_after = -1";

/// After two lost attempts, a forced switch is to the plan by indexes. That has loops wherever it can, and then no limit.
const BY_INDEXES: &str = "lpbound.debug_lost_attempts = 2";

/// With this, PostgreSQL's plan runs to its end, however bad the other settings have made it.
const NEVER_WINS: &str = "lpbound.debug_lost_attempts = 1000";

pub struct Statement {
    pub sql: String,
    /// For a statement that writes, a query that shows what it has done. It is then rolled back.
    pub effect: Option<String>,
}

/// What mode `off` gave.
pub struct Native {
    pub rows: Rows,
    time: Duration,
}

/// How a statement is run with lpbound.
pub struct Attempt {
    pub settings: String,
    /// Whether the tables are so small that no nested loop can be slow.
    pub is_tiny: bool,
    pub patience: Duration,
}

fn is_timeout(error: &postgres::Error) -> bool {
    error.code() == Some(&SqlState::QUERY_CANCELED)
}

impl Statement {
    pub fn query(sql: impl Into<String>) -> Statement {
        Statement { sql: sql.into(), effect: None }
    }

    /// A query's rows by way of a cursor, in ever larger fetches.
    pub fn fetched(query: &str) -> Statement {
        let fetches = ["1", "1", "2", "5", "20", "100", "ALL"].map(|count| format!("FETCH {count} c"));
        Statement { sql: format!("DECLARE c NO SCROLL CURSOR FOR {query}"), effect: Some(fetches.join("; ")) }
    }

    /// The same by way of a table with a serial key, of which no value may be lost. With a `reader`, the INSERT is in a WITH
    /// clause `added` of that query.
    pub fn inserted(query: &str, reader: Option<&str>) -> Statement {
        let insert = format!("INSERT INTO sink (line) SELECT given::text FROM ({query}) given");
        let sql = reader.map_or(insert.clone(), |reader| format!("WITH added AS ({insert} RETURNING id) {reader}"));
        let table = "CREATE TEMPORARY TABLE sink (id serial, line text, tag uuid DEFAULT gen_random_uuid())";
        let effect = "SELECT line FROM sink; SELECT nextval('sink_id_seq'), sum(id), count(DISTINCT tag) FROM sink";
        Statement { sql: format!("{table};\n{sql}"), effect: Some(effect.into()) }
    }

    /// The same under EXPLAIN. Lines before the last prepare for it.
    pub fn explained(&self, options: &str) -> Statement {
        let (before, main) = self.sql.rsplit_once(";\n").unwrap_or(("", &self.sql));
        Statement {
            sql: format!("{before}; EXPLAIN ({options}) {main}"),
            effect: self.effect.as_ref().map(|_| String::new()),
        }
    }

    fn run(&self, session: &mut Session, settings: &str, limit: Duration) -> Result<Rows, postgres::Error> {
        let limit = limit.as_millis();
        let settings = format!("{settings}; SET statement_timeout = {limit}").replace("SET", "SET LOCAL");
        let sql = match &self.effect {
            None => format!("{settings}; {}", self.sql),
            Some(effect) => format!("BEGIN; {settings}; {}; {effect}", self.sql),
        };
        let start = Instant::now();
        let messages = session.client.simple_query(&sql);
        // A timeout that comes just as a statement ends cancels the next one.
        if start.elapsed().as_millis() >= limit {
            let _ = session.try_rows("SELECT");
        }
        if self.effect.is_some() && !session.client.is_closed() {
            session.run("ROLLBACK");
        }
        let row = |message: SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|at| row.get(at).map(String::from)).collect()),
            _ => None,
        };
        let mut rows: Rows = messages?.into_iter().filter_map(row).collect();
        rows.sort();
        Ok(rows)
    }

    /// `None` if PostgreSQL rejects it, or takes too long.
    pub fn native(&self, session: &mut Session, limit: Duration) -> Option<Native> {
        let start = Instant::now();
        let rows = self.run(session, "SET lpbound.mode = off", limit).ok()?;
        Some(Native { rows, time: start.elapsed() })
    }
}

impl Attempt {
    /// Any error is a fault.
    pub fn finish(&self, session: &mut Session, statement: &Statement) -> Result<Rows, String> {
        statement
            .run(session, &self.settings, self.patience)
            .map_err(|error| format!("{error:?} with {}", self.settings))
    }

    /// Whether time may go into loops over all pairs of rows that only the settings have let run. With its hash and merge joins
    /// forbidden, PostgreSQL uses one for all that the engine cannot take. A plan from the bounds may have one too, which
    /// the trial would stop. A SubPlan, or a first plan that is never dropped, counts as one if the settings take mode `off` over
    /// the `limit` too.
    fn may_force_loops(&self, session: &mut Session, statement: &Statement, limit: Duration) -> Result<bool, String> {
        let forbids = ["hashjoin", "nestloop"].iter().any(|join| self.settings.contains(&format!("{join} = off")));
        if self.is_tiny {
            return Ok(false);
        } else if self.settings.contains(BY_INDEXES) {
            return Ok(true);
        }
        let explain = |session: &mut Session, more: &str| -> Result<Value, String> {
            let attempt = Attempt { settings: format!("{}; {more}", self.settings), ..*self };
            let texts = attempt.finish(session, &statement.explained("FORMAT JSON"))?.into_iter().flatten().flatten();
            Ok(texts.filter_map(|text| text.parse().ok()).find(Value::is_array).expect("a plan"))
        };
        // A second plan is shown only if it starts at once.
        let (explained, second) = (explain(session, "")?, explain(session, "SET lpbound.debug_switch_after = 0")?);
        let nodes = [nodes(&explained[0]["Plan"]), nodes(&second[0]["Plan"])].concat();
        let is_ours = |node: &&Value| node["Custom Plan Provider"].is_string();
        let is_loop = |node: &&Value| node["Node Type"] == "Nested Loop";
        // A join by keys that most rows share is no better. A plan with one of our nodes still has to finish.
        let is_vast = |node: &&Value| node["Join Type"].is_string() && node["Plan Rows"].as_f64() > Some(LOOP_ROWS);
        let forms_pairs = nodes.iter().any(is_vast) && !nodes.iter().any(is_ours);
        let has_first = explained[0]["Trial"].as_str().is_some_and(|trial| trial.starts_with("runs"))
            || self.settings.contains("debug_switch_after");
        let natively = format!("{}; SET lpbound.mode = off", self.settings);
        let has_subplan = nodes.iter().any(|node| node["Parent Relationship"] == "SubPlan");
        let is_slow_natively = (has_subplan || self.settings.contains(NEVER_WINS))
            && statement.run(session, &natively, limit).is_err_and(|error| is_timeout(&error));
        Ok(nodes.iter().any(is_loop)
            || forms_pairs
            || is_slow_natively
            || (forbids && (has_first || !nodes.iter().any(is_ours))))
    }

    /// The rows with lpbound. A slow plan with such loops is given up, and the settings then force nothing. Any other plan
    /// has to finish, so a node of ours that hangs is a fault.
    pub fn rows(&mut self, session: &mut Session, statement: &Statement, native: &Native) -> Result<Rows, String> {
        let limit = 2 * native.time + GRACE;
        match statement.run(session, &self.settings, limit) {
            Err(error) if is_timeout(&error) => {}
            result => return result.map_err(|error| format!("{error:?} with {}", self.settings)),
        }
        if self.may_force_loops(session, statement, limit)? {
            self.settings = format!("{}; {UNFORCED}", self.settings);
        }
        self.finish(session, statement)
    }

    /// Whether forced nested loops were given up.
    pub fn was_eased(&self) -> bool {
        self.settings.ends_with(UNFORCED)
    }

    pub fn compare(&mut self, session: &mut Session, statement: &Statement, native: &Native) -> Result<(), String> {
        let (found, expected) = (self.rows(session, statement, native)?, &native.rows);
        if found == *expected {
            return Ok(());
        }
        let at = found.iter().zip(expected).take_while(|(own, other)| own == other).count();
        Err(format!(
            "other rows: {} with {:?}, where mode off has {} with {:?}, under {}",
            found.len(),
            found.get(at),
            expected.len(),
            expected.get(at),
            self.settings
        ))
    }
}

/// A query of one row, which has the number of another's rows and a sum of their hashes.
pub fn digest(query: &str) -> String {
    format!("SELECT count(*), sum(hashtextextended(digested::text COLLATE \"C\", 0)) FROM ({query}) digested")
}

/// Prints a fault at once, since a long run may not come to its end, and keeps it.
pub fn report(faults: &mut Vec<String>, seed: u64, fault: &str, sql: &str) {
    let fault = format!("seed {seed}: {fault}\n    {sql}");
    println!("{fault}");
    faults.push(fault);
}
