//! Puts bounds in the place of the planner's row estimates.

mod estimator;
mod trace;

pub use trace::{JoinFacts, joins};

use crate::pg::error::catch;
use crate::pg::node::{Rel, Root};
use crate::pg::planning::paths::JoinCall;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::{memory, sys};
use crate::settings::{ENABLE_JOIN, MODE, Mode};
use crate::translate::{Purpose, Stage, Translator};
use crate::{catalog, join};
use estimator::Estimator;
use std::cell::Cell;

thread_local!(static RAISED: Cell<u64> = const { Cell::new(0) });

fn mode(root: Root) -> Option<Mode> {
    Some(MODE.get()).filter(|&mode| {
        mode != Mode::Off && root.goal().is_none() && !trace::ignores_bounds(root) && catalog::is_installed()
    })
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

/// Called after each pair of inputs has added its paths to a join. Says whether they were built again.
///
/// A join that already has its estimate is left alone. That needs no record of the joins seen, so
/// it holds when the genetic optimizer builds a join again.
pub fn estimate_join(call: JoinCall) -> bool {
    trace::observe(call);
    let Some(mode) = mode(call.root) else { return false };
    let Some(estimator) = safely(|| Estimator::of(call.root, mode)).filter(|estimator| !estimator.is_redoing()) else {
        return false;
    };
    let Some(estimate) = safely(|| estimator.estimate(call.rel)) else { return false };
    let rows = estimate.rows;
    let changes = if mode == Mode::Clamp { rows < call.rel.rows } else { rows != call.rel.rows };
    if rows > call.rel.rows && changes && rows > most_hashed_rows(call.rel.width()) {
        RAISED.set(RAISED.get() + 1);
    }
    let redone = changes && !call.relabel(rows);
    if redone {
        estimator.redoing(|| call.redo(rows));
    }
    if ENABLE_JOIN.get() {
        // The offer does not depend on the pair of inputs, so once is enough. A join gets its
        // estimate with its first pair, unless PostgreSQL's was the same.
        let offer =
            safely(|| (changes || !estimate.repeated).then(|| join::offer(call.root, call.rel, estimate.bound))?);
        offer.inspect(|offer| call.rel.add_custom_path(call.root, offer));
    }
    redone
}

/// Called when the paths for a GROUP BY or a DISTINCT are built. It is too late to change how
/// they group, but the steps above them, and an outer query, see the new count.
pub fn estimate_groups(root: Root, rel: Rel, distinct: bool) {
    let query = root.parse();
    // The hook is also called for each partition that is grouped by itself.
    let whole = rel.reloptkind == sys::RelOptKind::RELOPT_UPPER_REL;
    let bare = !distinct && query.groupClause().next().is_none();
    let Some(mode) = mode(root).filter(|_| whole && !bare && query.setOperations().is_none() && !rel.is_empty()) else {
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

/// How often this session has raised an estimate above [`most_hashed_rows`].
pub fn raised_estimates() -> u64 {
    RAISED.get()
}

/// A hash join opens a temporary file, with a buffer outside `work_mem`, for each batch that its
/// estimate calls for. A loose bound could call for a million. So it starts with at most about a
/// thousand, and adds more by itself if the rows do come.
pub fn limit_hash_batches(statement: Statement) {
    let nodes = statement.plans().into_iter().flat_map(Plan::descendants);
    for hash in nodes.filter(|node| node.type_ == sys::NodeTag::T_Hash) {
        // The estimate for a table is PostgreSQL's own.
        if hash.descendants().into_iter().any(|node| node.is_join() || node.type_ == sys::NodeTag::T_CteScan) {
            hash.limit_hashed_rows(most_hashed_rows(hash.plan_width.max(0) as usize));
        }
    }
}
