//! A connection, with the questions that tests ask most.

use postgres::error::DbError;
use postgres::{Client, Config, NoTls, SimpleQueryMessage};
use serde_json::Value;
use std::path::Path;
use std::str::FromStr;
use std::sync::{Arc, Mutex};

pub struct Session {
    pub client: Client,
    notices: Arc<Mutex<Vec<DbError>>>,
}

/// A node of a JSON plan and all below it, parents first.
pub fn nodes(plan: &Value) -> Vec<&Value> {
    let children = plan["Plans"].as_array().into_iter().flatten();
    std::iter::once(plan).chain(children.flat_map(nodes)).collect()
}

impl Session {
    pub(crate) fn connect(socket: &Path, database: &str, user: &str) -> Result<Session, postgres::Error> {
        let notices: Arc<Mutex<Vec<DbError>>> = Arc::default();
        let inbox = notices.clone();
        let mut config = Config::new();
        config
            .host_path(socket)
            .dbname(database)
            .user(user)
            .notice_callback(move |notice| inbox.lock().expect("the notices").push(notice));
        Ok(Session { client: config.connect(NoTls)?, notices })
    }

    /// The rows of one or more statements as text, with NULL as an empty string.
    pub fn try_rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>, postgres::Error> {
        let row = |message: SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|at| row.get(at).unwrap_or_default().to_owned()).collect())
            }
            _ => None,
        };
        Ok(self.client.simple_query(sql)?.into_iter().filter_map(row).collect())
    }

    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        match self.try_rows(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{error:?}\nin: {sql}"),
        }
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    /// The rows as `psql -At` prints them.
    #[track_caller]
    pub fn text(&mut self, sql: &str) -> String {
        self.rows(sql).iter().map(|row| row.join("|")).collect::<Vec<_>>().join("\n")
    }

    #[track_caller]
    pub fn value<T: FromStr>(&mut self, sql: &str) -> T {
        let text = self.text(sql);
        match text.parse() {
            Ok(value) => value,
            Err(_) => panic!("unexpected result {text:?} of: {sql}"),
        }
    }

    /// The error of a statement that must fail.
    #[track_caller]
    pub fn error(&mut self, sql: &str) -> DbError {
        match self.try_rows(sql) {
            Ok(rows) => panic!("expected an error, but got {rows:?} from: {sql}"),
            Err(error) => error.as_db_error().expect("an error from the server").clone(),
        }
    }

    /// The notices and warnings since this was last called.
    pub fn notices(&mut self) -> Vec<DbError> {
        std::mem::take(&mut self.notices.lock().expect("the notices"))
    }

    /// Their messages, one to a line.
    pub fn messages(&mut self) -> String {
        self.notices().iter().map(|notice| format!("{}: {}\n", notice.severity(), notice.message())).collect()
    }

    #[track_caller]
    pub fn estimate(&mut self, query: &str) -> f64 {
        self.value(&format!("SELECT lpbound_estimate($query${query}$query$)"))
    }

    /// The bound from the norms in an array such as `{1,Infinity}`.
    #[track_caller]
    pub fn estimate_with(&mut self, query: &str, norms: &str) -> f64 {
        self.value(&format!("SELECT lpbound_estimate($query${query}$query$, '{norms}')"))
    }

    #[track_caller]
    pub fn explain(&mut self, query: &str) -> Value {
        self.value(&format!("SELECT lpbound_explain($query${query}$query$)"))
    }

    #[track_caller]
    pub fn count(&mut self, query: &str) -> f64 {
        self.value(&format!("SELECT count(*) FROM ({query}) counted"))
    }

    /// The top node of a statement's plan.
    #[track_caller]
    pub fn plan(&mut self, statement: &str) -> Value {
        self.value::<Value>(&format!("EXPLAIN (FORMAT JSON) {statement}"))[0]["Plan"].take()
    }

    /// What EXPLAIN ANALYZE says of a statement.
    #[track_caller]
    pub fn analyzed(&mut self, statement: &str) -> Value {
        self.value::<Value>(&format!("EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {statement}"))[0].take()
    }

    /// The rows of a statement, in order of their text.
    #[track_caller]
    pub fn sorted_rows(&mut self, statement: &str) -> Vec<Vec<String>> {
        let mut rows = self.rows(statement);
        rows.sort();
        rows
    }

    /// How often any statement has switched plans.
    pub fn switches(&mut self) -> u64 {
        self.value("SELECT coalesce(sum(switches), 0) FROM lpbound_switches")
    }

    /// The planner's estimate of a query's rows.
    #[track_caller]
    pub fn planned_rows(&mut self, query: &str) -> f64 {
        let top = self.rows(&format!("EXPLAIN {query}")).swap_remove(0).concat();
        top.split("rows=").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok()).expect("a row estimate")
    }

    #[track_caller]
    pub fn set_mode(&mut self, mode: &str) {
        self.run(&format!("SET lpbound.mode = {mode}"));
    }

    pub fn major_version(&mut self) -> u32 {
        self.value::<u32>("SHOW server_version_num") / 10_000
    }

    /// A size in bytes from `/proc/PID/status` for this session's server process, such as `RssAnon`.
    pub fn memory(&mut self, field: &str) -> u64 {
        self.value(&format!(
            "SELECT 1024 * substring(pg_read_file('/proc/self/status', 0, 9999) FROM '{field}:\\s*(\\d+)')::bigint"
        ))
    }
}
