//! Checks the arguments of the functions that take a query.

use crate::error::Error;
use crate::pg::node::Root;
use crate::pg::planning::query::{self, Query};
use crate::pg::{sys, text, xact};
use crate::planner::{self, Goal};
use lpbound_core::model::MAX_RELATIONS;
use std::ffi::CString;

/// The one query of a text, with views expanded, if the current user may run it.
pub fn query(bytes: Vec<u8>) -> Query {
    analyzed(bytes, false)
}

/// The same, but it may also be an INSERT, UPDATE, DELETE or MERGE.
pub fn statement(bytes: Vec<u8>) -> Query {
    analyzed(bytes, true)
}

fn analyzed(mut bytes: Vec<u8>, may_write: bool) -> Query {
    use sys::NodeTag::{T_DeleteStmt, T_InsertStmt, T_MergeStmt, T_SelectStmt, T_UpdateStmt};
    const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
    if bytes.starts_with(BYTE_ORDER_MARK) {
        // Spaces keep the positions in error messages right.
        bytes.splice(..BYTE_ORDER_MARK.len(), std::iter::repeat_n(b' ', if text::is_utf8() { 1 } else { 3 }));
    }
    let text = CString::new(bytes).unwrap_or_default();
    let statements = query::parse(&text);
    let [statement] = statements[..] else { Error::NotOneStatement(statements.len()).raise() };
    let writes =
        may_write && matches!(statement.stmt().type_, T_InsertStmt | T_UpdateStmt | T_DeleteStmt | T_MergeStmt);
    let only_reads = |query: &Query| query.commandType == sys::CmdType::CMD_SELECT && !query.hasModifyingCTE;
    let analyzed = (writes || statement.stmt().type_ == T_SelectStmt).then(|| query::analyze(statement, &text));
    let rewritten = analyzed.filter(|query| writes || only_reads(query)).map_or(Vec::new(), Query::rewritten);
    // Rules may add statements, which count as little as triggers do, or leave none that stands for this one.
    let Some(query) = rewritten.into_iter().find(|query| query.canSetTag) else {
        if may_write { Error::NotBoundable } else { Error::NotAQuery }.raise()
    };
    for level in query.levels() {
        level.check_privileges();
        // Planning a join far past the limit would take long before it failed.
        let joined = level.rtable().filter(|entry| entry.inFromCl && entry.rtekind != sys::RTEKind::RTE_JOIN).count();
        if joined > MAX_RELATIONS {
            Error::TooManyRelations(joined).raise();
        }
    }
    query
}

/// The planner's state for a query, with next to no search for a join order: a bound needs none.
pub fn prepared(query: Query) -> Root {
    let settings = [
        (c"geqo", c"on"),
        (c"geqo_threshold", c"6"),
        (c"geqo_pool_size", c"2"),
        (c"geqo_generations", c"1"),
        (c"enable_partitionwise_join", c"off"),
        // Costing one compares keys, which fails where their collations conflict.
        (c"enable_mergejoin", c"off"),
    ];
    xact::with_settings(&settings, || planner::build_paths(query, Goal::Structure))
}

/// The p that a caller allows.
pub fn norms(given: Option<Vec<Option<f64>>>) -> Option<Vec<f64>> {
    let checked = |p: Option<f64>| p.filter(|&p| p == 0.0 || p >= 1.0).unwrap_or_else(|| Error::BadNorm(p).raise());
    let mut norms: Vec<f64> = given?.into_iter().map(checked).collect();
    if norms.is_empty() {
        Error::NoNorms.raise();
    }
    norms.sort_by(f64::total_cmp);
    norms.dedup();
    Some(norms)
}
