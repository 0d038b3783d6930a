//! Checks the arguments of the functions that take a query.

use crate::error::Error;
use crate::pg::node::{Node, Ptr, Root};
use crate::pg::planning::query::{self, Query};
use crate::pg::scalar::Scalar;
use crate::pg::{sys, text, xact};
use crate::planner::{self, Goal};
use lpbound_core::model::MAX_RELATIONS;
use std::ffi::CString;

/// The one query of a text, with views expanded, if the current user may run it.
pub fn query(bytes: Vec<u8>) -> Query {
    analyzed(bytes, false).0
}

pub struct Statement {
    pub as_read: Query,
    /// With a parameter in the place of each literal such as `'now'`, which will be read as another value when the statement is sent.
    pub for_later: Query,
}

/// The same, but it may write.
pub fn statement(bytes: Vec<u8>) -> Statement {
    let (query, text) = analyzed(bytes, true);
    let text = text.to_bytes().to_ascii_lowercase();
    if !names_a_day(&text) {
        return Statement { as_read: query, for_later: query };
    }
    let copy = query.copy();
    let nodes = copy.node().descendants();
    let last = nodes.iter().filter_map(|node| node.cast::<sys::Param>()).map(|parameter| parameter.paramid).max();
    let literals = nodes.into_iter().filter_map(Node::cast).filter(|&constant| follows_the_clock(constant, &text));
    literals.zip(last.unwrap_or(0) + 1..).for_each(|(constant, number)| constant.make_parameter(number));
    Statement { as_read: query, for_later: copy }
}

fn names_a_day(text: &[u8]) -> bool {
    let mut words = text.split(|byte| !byte.is_ascii_alphabetic());
    words.any(|word| matches!(word, b"now" | b"today" | b"tomorrow" | b"yesterday"))
}

/// The constants of a view have no place in the text, and were read when it was made.
fn follows_the_clock(constant: Ptr<sys::Const>, text: &[u8]) -> bool {
    let rest = usize::try_from(constant.location).ok().and_then(|start| text.get(start..)).unwrap_or_default();
    let quote = if rest.starts_with(b"$") { b'$' } else { b'\'' };
    let literal = rest.split(|&byte| byte == quote).nth(if quote == b'$' { 2 } else { 1 });
    let may_hold_time =
        Scalar::of(constant.consttype, constant.constcollid).is_some_and(|scalar| scalar.may_hold_time());
    may_hold_time && literal.is_some_and(names_a_day)
}

fn analyzed(mut bytes: Vec<u8>, may_write: bool) -> (Query, CString) {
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
    let rewritten = analyzed
        .filter(|query| (may_write && query.commandType != sys::CmdType::CMD_UTILITY) || only_reads(query))
        .map_or(Vec::new(), Query::rewritten);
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
    (query, text)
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
