//! Plans a query, and tells what is known of each join of that plan.

use super::planning::{Goal, Planned, Planning};
use super::trace::{JoinFacts, Trace};
use crate::join::plan::gives_groups;
use crate::pg::planning::paths::{as_estimate, rows_of_one_process};
use crate::pg::planning::plan::{Arguments, Plan, Statement};
use crate::pg::planning::query::Query;
use crate::pg::sys;
use crate::settings::Mode;
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// How much is wanted. Each further fact may take another planning.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Detail {
    /// The mode's estimates.
    Estimates,
    /// Also PostgreSQL's own.
    Native,
    /// Also the bounds on the rows there are now.
    Bounds,
    /// The same, of a plan whose joins are not merged with the grouping above them.
    EachJoin,
}

pub struct Description {
    pub planned: Planned,
    /// Parents first.
    pub joins: Vec<JoinFacts>,
}

pub fn describe(query: Query, arguments: Arguments, goal: Goal, detail: Detail) -> Description {
    let watch = |goal: Goal, trace: Trace| {
        let is_blind = arguments.has_hints && !goal.is_second();
        let arguments = if is_blind { arguments.without_parameters() } else { arguments };
        let planning = Rc::new(Planning::watched(goal, trace, detail == Detail::EachJoin));
        let planned = planning.plan(query, arguments);
        let trace = planning.trace.as_ref().expect("a trace").take();
        (planned, trace, planning)
    };
    let native =
        (detail >= Detail::Native && goal != Goal::NativePlan).then(|| watch(Goal::NativePlan, Trace::default()).1);
    let (planned, trace, planning) = watch(goal, Trace::new(native, detail >= Detail::Bounds));
    let mut joins = trace.joins(planned.statement);
    if !joins.is_empty() && (arguments.has_hints || !planning.follows_the_mode()) {
        let (_, trace, planning) = watch(Goal::without_trial(), Trace::default());
        for facts in &mut joins {
            let estimate = trace.estimate(&facts.join).or_else(|| estimate_of_unseen(&planning, &trace, facts));
            facts.estimate = estimate.unwrap_or(facts.estimate);
        }
    }
    Description { planned, joins }
}

/// The genetic optimizer does not consider the same joins in each planning.
fn estimate_of_unseen(planning: &Planning, trace: &Trace, facts: &JoinFacts) -> Option<f64> {
    let (join, estimator) = (&facts.join, planning.known_estimator(*trace.levels.get(facts.join.level)?)??);
    let set = estimator.model.level.set(join.parents.as_ref().unwrap_or(&join.indexes).iter().copied())?;
    let bound = as_estimate(estimator.bound(set, if join.parents.is_some() { &join.indexes } else { &[] })?);
    Some(if estimator.policy.mode == Mode::Bound { bound } else { bound.min(facts.estimate) })
}

impl Description {
    /// The joins of `statement` that are described. It is this plan, or was planned in the same way.
    pub fn matches(&self, statement: Statement) -> Vec<(Plan, &JoinFacts)> {
        let joins: FxHashMap<i32, &JoinFacts> = self.joins.iter().map(|join| (join.node.plan_node_id, join)).collect();
        let facts = |node: Plan| Some((node, *joins.get(&node.plan_node_id)?));
        let agrees =
            |(node, join): &(Plan, &JoinFacts)| node.type_ == join.node.type_ && node.plan_rows == join.node.plan_rows;
        statement.nodes().filter_map(facts).filter(agrees).collect()
    }

    /// The rows that nodes of `statement` are to show, so that each join shows the mode's estimate.
    pub fn labels(&self, statement: Statement) -> Vec<(Plan, f64)> {
        use sys::NodeTag::*;
        let nodes: Vec<Plan> = statement.nodes().collect();
        let workers: Vec<i32> = std::iter::once(0).chain(nodes.iter().filter_map(|node| node.workers())).collect();
        let joins = self
            .matches(statement)
            .into_iter()
            .filter(|(node, join)| join.estimate != join.planned && !gives_groups(*node));
        let mut sources: FxHashMap<usize, &JoinFacts> = joins.map(|(node, join)| (node.address(), join)).collect();
        let mut labels: Vec<(Plan, f64)> = Vec::new();
        for node in nodes.into_iter().rev() {
            if matches!(node.type_, T_Append | T_MergeAppend) {
                let change =
                    |child: Plan| labels.iter().rfind(|label| label.0 == child).map(|label| label.1 - child.plan_rows);
                let changes = node.children().into_iter().filter_map(change).reduce(|sum, change| sum + change);
                labels.extend(changes.map(|changes| (node, as_estimate(node.plan_rows + changes))));
            }
            let passes_on = matches!(
                node.type_,
                T_Gather | T_GatherMerge | T_Hash | T_IncrementalSort | T_LockRows | T_Material | T_Result | T_Sort
            );
            let source = if passes_on { node.lefttree.addr() } else { node.address() };
            let Some(&join) = sources.get(&source) else { continue };
            sources.insert(node.address(), join);
            // A node has all of a join's rows, or one process's share, or those for one value of a parameter.
            let shared_by =
                workers.iter().find(|&&workers| rows_of_one_process(join.planned, workers) == node.plan_rows);
            labels.push((
                node,
                shared_by
                    .map_or(node.plan_rows.min(join.estimate), |&workers| rows_of_one_process(join.estimate, workers)),
            ));
        }
        labels
    }
}
