//! Our own errors, and the one place that words them.

use crate::pg::error::Report;
use crate::pg::lookup::Class;
use crate::pg::{Oid, sys};
use crate::settings;
use lpbound_core::model::MAX_RELATIONS;
use pgrx::PgSqlErrorCode as Code;

#[derive(Clone)]
pub enum Error {
    NotOneStatement(usize),
    NotAQuery,
    NotBoundable,
    /// One number would hide that a SELECT writes.
    WritesUnseen,
    /// A p that no norm has; `None` for NULL.
    BadNorm(Option<f64>),
    NoNorms,
    NoQueryId,
    NoSuchPlan(String),
    BadTimeLimit(i64),
    TooManyRelations(usize),
    TooDeep,
    /// For planning: a table has none that may be used.
    NoStatistics,
    /// The caller may not read a table that the query reads.
    Denied,
    NoSuchTable(Oid),
    NotOwner(Class),
    TooLarge(Class),
    NotCollectable(Class),
    NotInstalled,
    /// The database has the SQL objects of this version.
    NotUpdated(String),
    OnlySuperusers,
    CatalogLocked,
    /// A collection leaves a table or a database to a session that wants it.
    GaveWay,
    /// A second plan lacks rows that a cursor has given, has them in another order, or has more than it may compute now.
    OtherRows,
    /// An attempt's time is up, or nearly so.
    OutOfTime,
    /// A scan has detoasted more than its size limit allows.
    TooMuchToast,
    LongKey,
    /// A join has more rows than a count can hold.
    TooManyRows,
    /// A sum of finite floats is not.
    FloatOverflow,
}

/// Why a table has no statistics that can be used.
#[derive(Clone, Debug, PartialEq)]
pub enum Missing {
    NotCollected,
    System,
    /// Collection was tried, and this is why it stored nothing.
    Skipped(String),
    Rewritten,
    Damaged,
    NewerFormat(i32),
    /// Another session has locked `lpbound_statistic`, and planning does not wait for it.
    Locked,
}

impl std::fmt::Display for Missing {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Missing::NotCollected => out.write_str("not collected"),
            Missing::System => out.write_str("system catalog"),
            Missing::Skipped(why) => out.write_str(why),
            Missing::Rewritten => out.write_str("truncated or rewritten since collection"),
            Missing::Damaged => out.write_str("the stored statistics are damaged"),
            Missing::NewerFormat(format) => {
                write!(out, "the stored statistics have format {format}, from a newer lpbound")
            }
            Missing::Locked => out.write_str("lpbound_statistic is locked"),
        }
    }
}

impl Error {
    pub fn raise(self) -> ! {
        self.report().raise()
    }

    pub fn report(self) -> Report {
        let norms_hint = "Use 0 for the distinct count, any p of at least 1, or Infinity.";
        let report = match self.clone() {
            Error::NotOneStatement(count) => {
                Report::new(Code::ERRCODE_SYNTAX_ERROR, &format!("expected one query, but found {count} statements"))
            }
            Error::NotAQuery => Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "statement is not a query")
                .with_hint("Pass a SELECT, VALUES or TABLE statement that changes no data."),
            Error::NotBoundable => Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "statement is not a query")
                .with_hint("Pass a query that changes no data, or an INSERT, UPDATE, DELETE or MERGE."),
            Error::WritesUnseen => {
                Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "query has a WITH clause that writes")
                    .with_hint("Use lpbound_explain, whose key \"writes\" has a bound for each table.")
            }
            Error::BadNorm(p) => {
                let p = p.map_or_else(|| String::from("NULL"), |p| p.to_string());
                Report::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, &format!("there is no norm for p = {p}"))
                    .with_hint(norms_hint)
            }
            Error::NoNorms => {
                Report::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "the list of norms is empty").with_hint(norms_hint)
            }
            Error::NoQueryId => Report::new(Code::ERRCODE_NULL_VALUE_NOT_ALLOWED, "the query id is NULL"),
            Error::BadTimeLimit(limit) => Report::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, &format!("time limit {limit} is not positive"))
                .with_hint("Pass the milliseconds that each plan may take."),
            Error::NoSuchPlan(name) => {
                Report::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, &format!("there is no plan \"{name}\" to pin"))
                    .with_hint(
                        "Pass 'native', 'bound' for the plan that has last won, a kind that lpbound_plans lists, or NULL to unpin.",
                    )
            }
            Error::TooManyRelations(count) => {
                let message = format!("query joins {count} relations, but at most {MAX_RELATIONS} can be bounded");
                Report::new(Code::ERRCODE_STATEMENT_TOO_COMPLEX, &message).with_hint("Bound its parts separately.")
            }
            Error::TooDeep => {
                Report::new(Code::ERRCODE_STATEMENT_TOO_COMPLEX, "query is nested too deeply to be bounded")
            }
            Error::NoStatistics => {
                Report::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "a table has no lpbound statistics")
            }
            Error::Denied => {
                Report::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, "permission denied for a table that the query reads")
            }
            Error::NoSuchTable(id) => {
                Report::new(Code::ERRCODE_UNDEFINED_TABLE, &format!("relation with OID {} does not exist", id.to_u32()))
            }
            Error::TooLarge(table) => {
                let otherwise =
                    if settings::limits_the_worker() { "" } else { ", or leave it to the background worker" };
                let message = format!("lpbound skips \"{}\": it is larger than lpbound.max_table_size", table.name());
                Report::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, &message)
                    .with_hint(&format!("Run {}{otherwise}.", analyze_call(&table)))
            }
            Error::NotOwner(table) => Report::new(
                Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
                &format!("permission denied to analyze \"{}\"", table.name()),
            ),
            Error::NotCollectable(relation) => {
                let detail = match relation.kind() {
                    _ if relation.is_system() => "It is a system catalog.",
                    _ if relation.is_foreign_temporary() => "It is a temporary table of another session.",
                    sys::RELKIND_RELATION | sys::RELKIND_MATVIEW => "It holds the statistics.",
                    _ => "It is not a table or a materialized view.",
                };
                Report::new(
                    Code::ERRCODE_WRONG_OBJECT_TYPE,
                    &format!("cannot collect statistics for \"{}\"", relation.name()),
                )
                .with_detail(detail)
            }
            Error::NotInstalled => Report::new(
                Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                "table \"lpbound_statistic\" is missing or altered",
            )
            .with_hint("Drop the extension and create it again."),
            Error::NotUpdated(version) => {
                let library = env!("CARGO_PKG_VERSION");
                let message =
                    format!("extension \"lpbound\" has version {version}, but its library has version {library}");
                Report::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, &message)
                    .with_hint("Run ALTER EXTENSION lpbound UPDATE.")
            }
            Error::OnlySuperusers => {
                Report::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, "permission denied for lpbound_statistic")
                    .with_detail("It holds values of every table, so only superusers may use it.")
                    .with_hint("Read lpbound_stats instead.")
            }
            Error::CatalogLocked => Report::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, &Missing::Locked.to_string()),
            Error::TooManyRows => Report::new(Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, "bigint out of range"),
            Error::FloatOverflow => {
                Report::new(Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow")
            }
            Error::GaveWay => Report::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, "collection gave way to another session"),
            Error::OtherRows => Report::new(Code::ERRCODE_DATA_EXCEPTION, "the second plan gives other rows"),
            Error::OutOfTime => Report::new(Code::ERRCODE_QUERY_CANCELED, "the attempt has used up its time"),
            Error::TooMuchToast => {
                Report::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "collection would read too many TOASTed values")
            }
            Error::LongKey => {
                Report::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "an expression's value is too long for a key")
            }
        };
        report.with_cause(self)
    }
}

fn analyze_call(table: &Class) -> String {
    format!("SELECT lpbound_analyze('{}')", table.qualified_name().replace('\'', "''"))
}

pub fn warning(message: &str, hint: &str) {
    Report::new(Code::ERRCODE_WARNING, message).with_hint(hint).send(sys::WARNING);
}

/// Writes one line to the server's log.
pub fn log(message: &str) {
    Report::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).log_alone();
}

/// Sends a message at a level such as `sys::NOTICE`.
pub fn say(level: u32, message: &str) {
    Report::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).send(level);
}
