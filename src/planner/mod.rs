//! Puts bounds in the place of the planner's row estimates.

mod estimator;
mod planning;
mod trace;

pub use planning::{Goal, build_paths};
pub use trace::JoinFacts;

use crate::pg::error::catch;
use crate::pg::node::{Rel, Root};
use crate::pg::planning::paths::JoinCall;
use crate::pg::planning::plan::{Arguments, Plan, Statement};
use crate::pg::planning::query::Query;
use crate::pg::{memory, sys};
use crate::settings::{ENABLE_JOIN, MODE, Mode};
use crate::translate::{Purpose, Stage, Translator};
use crate::{catalog, join};
use planning::Planning;
use std::rc::Rc;
use trace::Trace;

fn mode(planning: &Planning) -> Option<Mode> {
    Some(MODE.get()).filter(|&mode| mode != Mode::Off && planning.goal == Goal::ModePlan && catalog::is_installed())
}

/// Called to plan a statement, which `plan` does.
pub fn plan_statement(query: Query, plan: impl FnOnce() -> Statement) -> Statement {
    let planning = Planning::awaiting(query).unwrap_or_else(|| Rc::new(Planning::new(Goal::ModePlan)));
    let statement = planning.run(plan);
    if planning.overfills_hashes.get() {
        limit_hash_batches(statement);
    }
    statement
}

/// Plans a query in the current mode, and describes its joins, parents first. Without
/// `may_see_bounds` there are none.
pub fn joins(query: Query, arguments: Arguments, may_see_bounds: bool) -> (Statement, Vec<JoinFacts>) {
    let watch = |goal: Goal, trace: Trace| {
        let planning = Rc::new(Planning::watched(goal, trace));
        (planning.plan(query, arguments), planning.trace.as_ref().expect("a trace").take())
    };
    let native = (MODE.get() != Mode::Off).then(|| watch(Goal::NativePlan, Trace::default()).1);
    let (statement, trace) = watch(Goal::ModePlan, Trace::new(native, may_see_bounds));
    (statement, trace.joins(statement))
}

/// Called when the paths of a scan are built.
pub fn estimate_scan(root: Root, rel: Rel) {
    if Planning::of(root).is_some_and(|planning| planning.goal == Goal::Structure) {
        rel.keep_one_path();
    }
}

/// Runs our part of planning. A bug of ours leaves PostgreSQL's estimate, with a warning.
fn safely<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    catch(work).unwrap_or_else(|report| {
        if !report.is_panic {
            report.raise();
        }
        report.send(sys::WARNING);
        None
    })
}

/// What became of a join's paths.
#[derive(PartialEq, Eq)]
pub enum Paths {
    Kept,
    /// They have passed through every extension's hook again.
    BuiltAgain,
}

/// Called after each pair of inputs has added its paths to a join.
///
/// A join that already has its estimate is left alone. That needs no record of the joins seen, so
/// it holds when the genetic optimizer builds a join again.
pub fn estimate_join(call: JoinCall) -> Paths {
    let Some(planning) = Planning::of(call.root) else { return Paths::Kept };
    if let Some(trace) = &planning.trace {
        trace.borrow_mut().observe(call);
    }
    let Some(mode) = mode(&planning) else { return Paths::Kept };
    let Some(estimator) = safely(|| planning.estimator(call.root, mode)).filter(|estimator| !estimator.is_redoing())
    else {
        return Paths::Kept;
    };
    let Some(estimate) = safely(|| estimator.estimate(call.rel)) else { return Paths::Kept };
    let rows = estimate.rows;
    let changes = if mode == Mode::Clamp { rows < call.rel.rows } else { rows != call.rel.rows };
    if rows > call.rel.rows && changes && rows > most_hashed_rows(call.rel.width()) {
        planning.overfills_hashes.set(true);
    }
    let redone = changes && !call.relabel(rows);
    if redone {
        estimator.redoing(|| call.redo(rows));
    }
    // The offer does not depend on the pair of inputs, so once is enough. A join gets its
    // estimate with its first pair, unless PostgreSQL's was the same.
    let is_first = changes || !estimate.repeated;
    if ENABLE_JOIN.get()
        && is_first
        && let Some(offer) = safely(|| join::offer(call.root, call.rel, estimate.bound))
    {
        call.rel.add_custom_path(call.root, &offer);
    }
    if redone { Paths::BuiltAgain } else { Paths::Kept }
}

/// Called when the paths for a GROUP BY or a DISTINCT are built. It is too late to change how
/// they group, but the steps above them, and an outer query, see the new count.
pub fn estimate_groups(root: Root, rel: Rel, distinct: bool) {
    let query = root.parse();
    // The hook is also called for each partition that is grouped by itself.
    let whole = rel.reloptkind == sys::RelOptKind::RELOPT_UPPER_REL;
    let bare = !distinct && query.groupClause().next().is_none();
    let Some(mode) = Planning::of(root)
        .and_then(|planning| mode(&planning))
        .filter(|_| whole && !bare && query.setOperations().is_none() && !rel.is_empty())
    else {
        return;
    };
    let stage = if distinct { Stage::Distinct } else { Stage::Grouping };
    let bound = safely(|| Translator::new(Purpose::Planning, None, false).groups(root, stage).ok());
    if let Some(bound) = bound.filter(|bound| bound.is_finite() && *bound > 0.0) {
        rel.set_path_rows(|rows| if mode == Mode::Bound { bound } else { rows.min(bound) });
    }
}

/// The rows of this width that fill about a thousand batches of a hash join.
fn most_hashed_rows(width: usize) -> f64 {
    /// What the hash table needs for a row, beside its columns.
    const OVERHEAD: usize = 48;
    (1024.0 * memory::hash_bytes() as f64 / (width + OVERHEAD) as f64).floor()
}

/// A hash join opens a temporary file, with a buffer outside `work_mem`, for each batch that its
/// estimate calls for. A loose bound could call for a million. So it starts with at most about a
/// thousand, and adds more by itself if the rows do come.
fn limit_hash_batches(statement: Statement) {
    let nodes = statement.plans().into_iter().flat_map(Plan::descendants);
    for hash in nodes.filter(|node| node.type_ == sys::NodeTag::T_Hash) {
        // The estimate for a table is PostgreSQL's own.
        if hash.descendants().into_iter().any(|node| node.is_join() || node.type_ == sys::NodeTag::T_CteScan) {
            hash.limit_hashed_rows(most_hashed_rows(hash.plan_width.max(0) as usize));
        }
    }
}
