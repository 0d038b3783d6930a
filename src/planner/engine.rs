//! When the planner is offered the engine.

use super::estimator::Estimator;
use super::faults::safely;
use super::planning::{Goal, Planning};
use crate::join::plan::{self as join, Declined, Estimate, Level, is_whole};
use crate::pg::node::{Rel, Root};
use crate::pg::planning::paths::Path;
use crate::pg::planning::plan::Arguments;
use crate::pg::planning::query::Query;
use crate::pg::{sys, xact};
use crate::settings::{self, Trial};
use crate::{catalog, error};
use lpbound_core::model::RelationSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// The time that building a further order takes, as a share of that for the first, which finds the caches cold.
const LATER_ORDERS: f64 = 0.4;
/// A sample of a search has at most this many orders, and begins none after this time.
const SAMPLED_ORDERS: u32 = 16;
const SAMPLING: Duration = Duration::from_millis(30);

struct Statistics {
    estimator: Option<Rc<Estimator>>,
    fears_the_worst: bool,
}

impl Statistics {
    fn new(planning: &Planning, root: Root) -> Statistics {
        let fears_the_worst = planning.goal.fears_the_worst() && !root.runs_repeatedly();
        Statistics { estimator: planning.known_estimator(root).flatten(), fears_the_worst }
    }

    /// `None` unless all these relations have statistics.
    fn of(&self, rels: &[Rel]) -> Option<(&Estimator, RelationSet)> {
        let estimator = self.estimator.as_deref()?;
        Some((estimator, estimator.model.level.set(rels.iter().flat_map(|rel| rel.relids()))?))
    }
}

impl Estimate for Statistics {
    fn bound(&self, rels: &[Rel]) -> Option<f64> {
        self.of(rels).and_then(|(estimator, set)| estimator.bound(set, &[]))
    }

    fn pairs(&self, left: &[Rel], right: &[Rel]) -> Option<f64> {
        let ((estimator, left), (_, right)) = self.of(left).zip(self.of(right))?;
        Some(estimator.model.level.pairs([left, right], None))
    }

    fn is_blind(&self, rel: Rel) -> bool {
        self.fears_the_worst && self.of(&[rel]).is_none()
    }
}

fn with_level<T>(planning: &Planning, root: Root, work: impl FnOnce(&Level) -> T) -> Option<T> {
    let level = Level {
        root,
        estimate: &Statistics::new(planning, root),
        may_fail: planning.may_fail.get(),
        takes_one_table: planning.goal.is_second() && !planning.keeps_joins,
        is_forced: planning.unsearched.get() == Some(root),
        keeps_joins: planning.keeps_joins,
    };
    safely(|| Some(work(&level)))
}

fn note_refusal(planning: &Planning, root: Root, reason: Declined) {
    error::say(sys::DEBUG1, &format!("lpbound's join engine declines, since {}", reason.cause().reason));
    // That of the groups comes last, and says most.
    if planning.goal.is_second() && reason != Declined::Costlier {
        planning.engine_refusal.set(Some(reason.cause_in(root)));
    }
}

/// Says whether the engine has been offered.
fn offer(planning: &Planning, root: Root, offer: impl FnOnce(&Level) -> Result<(), Declined>) -> bool {
    let outcome = settings::ENABLE_JOIN.get().then(|| with_level(planning, root, offer)).flatten();
    match outcome {
        Some(Ok(())) => planning.has_engine.set(true),
        None | Some(Err(Declined::NothingToDo)) => {}
        Some(Err(reason)) => note_refusal(planning, root, reason),
    }
    outcome == Some(Ok(()))
}

/// Called when the paths for a GROUP BY or a DISTINCT are built, on those of `input`.
pub(super) fn offer_for_groups(planning: &Planning, root: Root, input: Rel, rel: Rel, is_distinct: bool) {
    offer(planning, root, |level| join::offer_for_groups(level, input, rel, is_distinct));
}

/// Called when the join of all a level's relations has its paths.
fn offer_for_rows(planning: &Planning, root: Root, rel: Rel) {
    if offer(planning, root, |level| join::offer_for_rows(level, rel)) {
        rel.choose_paths();
    }
}

/// Called when the planner has found the paths for some of a level's relations.
pub fn end_search(root: Root, rel: Rel) {
    let Some(planning) = Planning::of(root).filter(|planning| planning.policy(root).is_some()) else { return };
    if !is_whole(root, rel) {
        return planning.is_split.set(true);
    } else if planning.goal.fears_the_worst() && root.tuple_fraction > 0.0 {
        rel.searching_paths().for_each(Path::put_matches_last);
        rel.choose_paths();
    }
    offer_for_rows(&planning, root, rel);
}

/// Whether all of a plan for this query is likely to run within an attempt, which alone limits its time.
fn can_be_attempted(query: Query) -> bool {
    let only_reads =
        query.commandType == sys::CmdType::CMD_SELECT && query.rowMarks.is_null() && !query.hasModifyingCTE;
    only_reads && !query.node().is_volatile() && !xact::is_serializable()
}

/// Called before it looks for them. Gives their join where one node is to take all relations of the level.
pub fn skip_search(root: Root, rels: &[Rel]) -> Option<Rel> {
    let planning =
        Planning::of(root).filter(|_| root.simple_rel_array_size as usize > join::MANY && settings::allows_engine())?;
    // A first plan with the node cannot be paused, so it must have no other join.
    let is_free = match planning.goal {
        Goal::Structure | Goal::IndexPlan | Goal::Narrowed => false,
        Goal::NativePlan if settings::trial() == Trial::Watch => false,
        Goal::NativePlan => {
            root.parent_root().is_none() && planning.tally.get().pairs == 0 && can_be_attempted(root.parse())
        }
        Goal::ModePlan(_) | Goal::SecondPlan(..) | Goal::Unnested(_) => true,
    };
    if planning.unsearched.get() != Some(root) {
        let spared =
            is_free.then(|| with_level(&planning, root, |level| join::spared_search(level, rels.len())))???;
        catalog::is_installed().then_some(())?;
        planning.count(|tally| tally.spared_scans = spared);
        planning.unsearched.set(Some(root));
    }
    let (start, mut orders) = (Instant::now(), 1);
    while orders <= planning.sampled_orders && start.elapsed() < SAMPLING {
        root.try_order(rels, orders);
        orders += 1;
    }
    let rel = root.join_in_order(rels)?;
    let time = start.elapsed().as_secs_f64() / f64::from(orders) * LATER_ORDERS * join::orders(rels.len());
    planning.count(|tally| tally.spared_time += time);
    if is_whole(root, rel) {
        offer_for_rows(&planning, root, rel);
    }
    Some(rel)
}

/// About the seconds that a search which was left out would take. The order in the query, which has been timed already, may be
/// a hundred times as quick to plan as random ones.
pub fn time_of_search(query: Query, arguments: Arguments) -> f64 {
    let mut planning = Planning::new(Goal::NativePlan);
    planning.sampled_orders = SAMPLED_ORDERS;
    let planning = Rc::new(planning);
    planning.plan(query, arguments);
    planning.tally.get().spared_time
}
