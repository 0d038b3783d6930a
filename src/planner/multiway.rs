//! When the planner is offered the multiway join.

use super::planning::{Goal, Planning};
use super::safety::safely;
use crate::catalog;
use crate::join::{self, Estimate, Place, is_whole};
use crate::pg::node::{Rel, Root};
use crate::pg::planning::plan::Arguments;
use crate::pg::planning::query::Query;
use crate::settings;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// The time that building a further order takes, as a share of that for the first, which finds the caches cold.
const LATER_ORDERS: f64 = 0.4;
/// A sample of a search has at most this many orders, and begins none after this time.
const SAMPLED_ORDERS: u32 = 16;
const SAMPLING: Duration = Duration::from_millis(30);

fn offer(planning: &Planning, root: Root, rel: Rel, place: Place) -> Option<()> {
    let estimator = planning.known_estimator(root).flatten();
    let known = estimator.as_ref().map(|estimator| (estimator, estimator.model.level.places(rel.relids())));
    let known = known.filter(|(estimator, set)| estimator.model.level.has_statistics(*set));
    let bound = |classes: Option<&[usize]>| {
        let (estimator, set) = known?;
        classes.map_or_else(|| estimator.bound(set, &[]), |classes| Some(estimator.model.level.bound_by(set, classes)))
    };
    let is_blind = known.is_none() && matches!(planning.goal, Goal::SecondPlan(_)) && !root.runs_repeatedly();
    safely(|| join::offer(root, rel, place, Estimate { bound: &bound, is_blind }))?;
    planning.has_multiway.set(true);
    Some(())
}

/// Called when a join has got its estimate, and its first paths.
pub(super) fn offer_within(planning: &Planning, root: Root, rel: Rel) {
    if settings::ENABLE_JOIN.get() && !root.searches_genetically() && !is_whole(root, rel) {
        offer(planning, root, rel, Place::Within);
    }
}

/// Called when the planner has found the paths for some of a level's relations.
pub fn end_search(root: Root, rel: Rel) {
    let planning = Planning::of(root).filter(|planning| planning.policy(root).is_some());
    if let Some(planning) = planning.filter(|_| settings::ENABLE_JOIN.get() && is_whole(root, rel)) {
        offer(&planning, root, rel, Place::Top);
    }
}

/// Called before it looks for them. Gives their join where one node is to take all relations of the level.
pub fn skip_search(root: Root, rels: &[Rel]) -> Option<Rel> {
    let planning = Planning::of(root)
        .filter(|_| root.simple_rel_array_size as usize > join::MANY && settings::allows_multiway())?;
    // A first plan with the node cannot be paused, so it must have no other join.
    let is_free = match planning.goal {
        Goal::Structure => false,
        Goal::NativePlan => root.parent_root().is_none() && planning.tally.get().pairs == 0,
        Goal::ModePlan(_) | Goal::SecondPlan(_) => true,
    };
    if planning.unsearched.get() != Some(root) {
        let spared =
            safely(|| is_free.then(|| join::spared_search(root, rels.len()))?.filter(|_| catalog::is_installed()))?;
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
        offer(&planning, root, rel, Place::Instead);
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
