//! Charges a join for the rows that it forms and the pairs that it tests, by our estimates.
//!
//! PostgreSQL costs a join from its inputs and its own selectivities, whatever the join's estimate is.

use super::estimator::Estimator;
use crate::pg::node::Clause;
use crate::pg::planning::charges::JoinPath;
use crate::pg::planning::paths::{JoinCall, rows_of_one_process, unit_costs};
use crate::pg::sys::{self, JoinType, NodeTag};
use crate::settings::Mode;

/// A charge of less than this share of a path's cost is not worth the time that comparing the paths again takes.
const NEGLIGIBLE: f64 = 0.05;

/// The pairs that match on some of a join's clauses.
fn pairs(estimator: &Estimator, call: JoinCall, keys: &[Clause]) -> f64 {
    let others: Vec<Clause> = call.extra.restrictlist().filter(|clause| !keys.contains(clause)).collect();
    let filters =
        !matches!(call.extra.sjinfo().jointype, JoinType::JOIN_INNER | JoinType::JOIN_LEFT | JoinType::JOIN_FULL);
    let level = &estimator.model.level;
    let sides = [call.outer, call.inner].map(|side| level.places(side.relids()));
    let is_bound = estimator.policy.mode == Mode::Bound
        && call.rel.reloptkind == sys::RelOptKind::RELOPT_JOINREL
        && level.has_statistics(sides[0] | sides[1]);
    // Without another clause, a semi or anti join stops at its first pair.
    if others.is_empty() || !is_bound {
        return if filters { 0.0 } else { call.rel.rows };
    }
    // The bound rests on the equalities alone.
    let (in_classes, of_outer_joins): (Vec<Clause>, Vec<Clause>) = others
        .into_iter()
        .filter(|clause| clause.equated().is_some() && clause.can_join)
        .partition(|clause| !clause.parent_ec.is_null());
    let classes: Vec<usize> = keys.iter().map(|key| key.parent_ec.addr()).collect();
    let bound = level.pairs(sides, (!in_classes.is_empty()).then_some(&classes));
    let share: f64 = of_outer_joins.into_iter().map(|clause| clause.selectivity(call.root)).product();
    // The inputs' estimates may be PostgreSQL's, and far lower than the join's own allows for.
    (bound / share).min(call.outer.rows * call.inner.rows).max(if filters { 0.0 } else { call.rel.rows })
}

/// What a path costs beyond that which PostgreSQL has found. `pairs` gives those that match on some keys.
fn surcharge(call: JoinCall, path: JoinPath, pairs: &mut impl FnMut(&[Clause]) -> f64) -> f64 {
    let [outer, inner] = path.inputs();
    let share = rows_of_one_process(1e6, path.path.parallel_workers) / 1e6;
    let (tested, costed, others) = match path.keys() {
        Some(keys) => {
            let costed = call.outer.rows * call.inner.rows * call.costed_share(&keys);
            (pairs(&keys) * share, costed * share, call.extra.restrictlist().count().saturating_sub(keys.len()))
        }
        None => (path.path.rows, outer.rows * inner.rows, 0),
    };
    let (tuple, operator) = unit_costs();
    (tested - costed).max(0.0) * (tuple + operator * others as f64)
}

/// Charges the paths that one pair of inputs has just added. `None` if no path of the join has been charged so far.
pub fn charge(estimator: &Estimator, call: JoinCall) -> Option<()> {
    // A foreign server's paths are its own.
    if !call.rel.fdwroutine.is_null() || call.rel.is_empty() {
        return None;
    }
    let mut known: Vec<(Vec<Clause>, f64)> = Vec::new();
    let mut pairs = |keys: &[Clause]| {
        let is_same = |own: &[Clause]| own.len() == keys.len() && own.iter().all(|key| keys.contains(key));
        known.iter().find(|own| is_same(&own.0)).map(|own| own.1).unwrap_or_else(|| {
            known.push((keys.to_vec(), pairs(estimator, call, keys)));
            known[known.len() - 1].1
        })
    };
    let charges: Vec<(JoinPath, f64)> =
        call.own_paths().into_iter().map(|path| (path, surcharge(call, path, &mut pairs))).collect();
    if !call.rel.has_paths_aside() && charges.iter().all(|(path, cost)| *cost < NEGLIGIBLE * path.path.total_cost) {
        return None;
    }
    charges.iter().for_each(|&(path, cost)| path.add_cost(cost));
    // A merge join on some of the keys may have seemed cheaper than the hash join on all, and driven that out.
    let equalities = call.extra.restrictlist().filter(|clause| clause.can_join && clause.equated().is_some()).count();
    let is_partial_merge = |&(path, cost): &(JoinPath, f64)| {
        path.path.type_ == NodeTag::T_MergePath
            && path.keys().is_some_and(|keys| keys.len() < equalities)
            && 2.0 * cost > path.path.total_cost
    };
    let common = call.rel.rows * unit_costs().0;
    if charges.iter().any(is_partial_merge) {
        call.rel.compare_paths(common);
        call.rel.set_paths_aside();
        estimator.redoing(|| call.redo_without_merging());
        call.own_paths().into_iter().for_each(|path| path.add_cost(surcharge(call, path, &mut pairs)));
    }
    call.rel.compare_paths(common);
    Some(())
}
