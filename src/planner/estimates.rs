//! What the hooks do with the estimate of each scan, join and grouping.

use super::batches::most_hashed_rows;
use super::charges;
use super::engine::offer_for_groups;
use super::faults::safely;
use super::low;
use super::planning::{Goal, Planning};
use super::scans;
use crate::pg::node::{Rel, Root};
use crate::pg::planning::level::Fence;
use crate::pg::planning::paths::JoinCall;
use crate::pg::planning::statistic::StatisticCall;
use crate::pg::{check_interrupts, sys};
use crate::rewrite::nodes::{lookup, memoize, skip};
use crate::settings::{self, Mode};
use crate::translate::{Stage, Translator};
use std::rc::Rc;

/// What became of a join's paths.
#[derive(PartialEq, Eq)]
pub enum Paths {
    Kept,
    /// They have passed through every extension's hook again.
    BuiltAgain,
}

/// Called when the planner wants a column's statistics. `None` leaves it to find them itself.
pub fn estimate_distinct(call: StatisticCall) -> Option<()> {
    // PostgreSQL asks for each value of a long list, and heeds no cancellation meanwhile.
    check_interrupts();
    Planning::of(call.root).filter(|planning| planning.goal.fears_the_worst())?;
    safely(|| scans::give_exact_distinct(call))
}

/// Called when the paths of a scan are built. By then all scans of its level have their estimates.
pub fn estimate_scan(root: Root, rel: Rel) {
    let Some(planning) = Planning::of(root) else { return };
    check_interrupts();
    planning.count(|tally| {
        tally.scans += 1;
        // The tables behind these are counted where they are scanned.
        if !rel.is_empty() && !root.entry(rel).inh && root.source_of(rel).is_none() {
            (tally.rows, tally.pages) = (tally.rows + rel.tuples.max(0.0), tally.pages + f64::from(rel.pages));
        }
    });
    if !planning.has_choice.get() && planning.goal != Goal::Structure {
        planning.has_choice.set(scans::has_choice(root, rel));
    }
    let is_forced = settings::forced_rewrite().is_some();
    match planning.goal {
        Goal::Structure => rel.keep_one_path(),
        Goal::NativePlan => planning.count(|tally| tally.skips |= skip::may_skip(root, rel, is_forced)),
        Goal::IndexPlan => scans::avoid_whole_scans(root, rel),
        Goal::Narrowed => {}
        Goal::ModePlan(_) | Goal::SecondPlan(..) | Goal::Unnested(_) => bound_scan(&planning, root, rel),
    }
    if planning.goal.is_rewritten() {
        skip::offer(root, rel, is_forced);
    }
    if planning.goal.is_rewritten() || rel.subroot().is_some_and(|source| source.is_fenced(Fence::ReadOnce)) {
        lookup::offer(root, rel, lookup::Terms { may_fail: planning.may_fail.get(), is_forced });
    }
}

fn bound_scan(planning: &Planning, root: Root, rel: Rel) {
    let bounds_scans = planning.policy(root).is_some_and(|policy| policy.bounds_scans);
    // Where the matches are taken to come last, more of them is no longer the hopeful estimate.
    let fears_the_worst = bounds_scans && root.stops_early() && root.source_of(rel).is_none();
    let mut estimator = None;
    if low::wants_low_input(root) && root.base_rels().nth(1).is_none() && !fears_the_worst {
        let rows = planning.outputs.low_rows(root, rel);
        if rows < rel.rows {
            rel.set_scan_rows(rows);
        }
    } else if bounds_scans {
        let is_first = planning.known_estimator(root).is_none();
        estimator = safely(|| planning.estimator(root));
        if let Some(estimator) = estimator.as_ref().filter(|_| is_first) {
            scans::bound_all(root, &estimator.model, rel);
            planning.raised.set(true);
        }
    }
    if planning.goal.fears_the_worst() {
        scans::put_matches_last(root, rel);
    }
    safely(|| estimator.map(|estimator| scans::correct_probes(&estimator.model, rel)));
}

/// Called when a level has all its paths.
pub fn end_level(root: Root) {
    if let Some(planning) = Planning::of(root) {
        planning.count(|tally| {
            tally.rereads |= root.rereads_subquery();
            tally.correlates |= root.is_correlated() && root.rels().next().is_some();
        });
        if planning.goal.is_rewritten() {
            memoize::offer(root, settings::forced_rewrite().is_some());
        }
        planning.levels.iter().for_each(|levels| levels.add(root));
    }
}

/// Called after each pair of inputs has added its paths to a join.
///
/// A join that already has its estimate is left alone. That needs no record of the joins seen, so
/// it holds when the genetic optimizer builds a join again.
pub fn estimate_join(call: JoinCall) -> Paths {
    let Some(planning) = Planning::of(call.root) else { return Paths::Kept };
    check_interrupts();
    planning.count(|tally| tally.pairs = tally.pairs.saturating_add(1));
    if let Some(trace) = &planning.trace {
        trace.borrow_mut().observe(call);
    }
    if planning.goal.mode().is_none() {
        return Paths::Kept;
    }
    let estimator = safely(|| planning.estimator(call.root)).filter(|estimator| !estimator.is_redoing());
    let Some(estimator) = estimator else { return Paths::Kept };
    let Some(estimate) = safely(|| Some(estimator.estimate(call, &planning.outputs))) else { return Paths::Kept };
    if let Some(trace) = &planning.trace {
        trace.borrow_mut().settle(call, estimate.planned, estimate.rows);
    }
    let (rows, before) = (estimate.planned, call.rel.rows);
    planning.held_back.set(planning.held_back.get() || rows < estimate.rows);
    if rows > before {
        planning.raised.set(true);
        planning.overfills_hashes.set(planning.overfills_hashes.get() || rows > most_hashed_rows(call.rel.width()));
    }
    let redone = rows != before && !call.relabel(rows);
    if redone {
        estimator.redoing(|| call.redo(rows));
    }
    let is_charged = estimate.is_ours && safely(|| charges::charge(&estimator, call)).is_some();
    if is_charged {
        call.rel.set_paths_aside();
    }
    if redone { Paths::BuiltAgain } else { Paths::Kept }
}

/// Called when the paths for a GROUP BY or a DISTINCT are built. It is too late to change how
/// they group, but the steps above them, and an outer query, see the new count.
pub fn estimate_groups(root: Root, input: Rel, rel: Rel, stage: Stage) {
    bound_groups(root, rel, stage);
    let is_ours = |planning: &Rc<Planning>| planning.policy(root).is_some() || planning.unsearched.get() == Some(root);
    if let Some(planning) = Planning::of(root).filter(is_ours) {
        offer_for_groups(&planning, root, input, rel, stage == Stage::Distinct);
    }
}

fn bound_groups(root: Root, rel: Rel, stage: Stage) {
    let query = root.parse();
    // The hook is also called for each partition that is grouped by itself.
    let whole = rel.reloptkind == sys::RelOptKind::RELOPT_UPPER_REL;
    let bare = stage == Stage::Grouping && query.groupClause().next().is_none();
    let wanted = whole && !bare && query.setOperations().is_none() && !rel.is_empty();
    let Some((planning, before)) = Planning::of(root).zip(rel.path_rows()).filter(|_| wanted) else { return };
    planning.count(|tally| tally.groupings += 1);
    let Some(policy) = planning.policy(root) else { return };
    let bound = safely(|| Translator::for_planning(&planning.translations).groups(root, stage).ok());
    let bound = bound.filter(|bound| bound.is_finite() && *bound > 0.0);
    let low = planning.outputs.low_groups(root, before);
    let most = if low::wants_low_output(root) && low < before { low } else { f64::INFINITY };
    match bound {
        Some(bound) if policy.mode == Mode::Bound && !low::wants_low_output(root) => rel.set_path_rows(|_| bound),
        _ => rel.set_path_rows(|rows| rows.min(bound.unwrap_or(f64::INFINITY)).min(most)),
    }
    let rows = rel.path_rows().unwrap_or(before);
    planning.raised.set(planning.raised.get() || rows > before);
    planning.outputs.set(root, low, rows);
}
