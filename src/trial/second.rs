//! The second plan of a statement: one that means what the first does, and can be run without any effect.

use super::estimates;
use super::executor::lock_indexes;
use super::policy;
use super::show;
use crate::error::Error;
use crate::join::plan::Provider;
use crate::pg::memory::Context;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::running::execution::Execution;
use crate::pg::sys::{self, NodeTag};
use crate::planner::{self, Goal, Hazard, Planned, Recipe};
use crate::{catalog, settings};

pub struct SecondPlan {
    pub statement: Statement,
    /// How many nodes lie above the one whose rows an attempt stores. Those run only once it has won.
    pub depth: usize,
    pub estimate: policy::Second,
    /// Whether it updates or deletes, and gives each row to be written once, however many matches that has.
    pub merges_matches: bool,
    /// The estimate of its largest join.
    pub rows: f64,
}

/// The nodes from the top down to the last that writes, locks rows or calls a volatile function. `None` unless each has one input.
fn nodes_with_effects(statement: Statement, hazard: Hazard) -> Option<usize> {
    let is_volatile = |plan: Plan| plan.targetlist().is_some_and(|outputs| outputs.is_volatile());
    let has_effect = |plan: &Plan| {
        matches!(plan.type_, NodeTag::T_ModifyTable | NodeTag::T_LockRows)
            || (hazard == Hazard::VolatileOutput && is_volatile(*plan))
    };
    let (mut top, mut depth) = (statement.planTree(), 0);
    while top.descendants().iter().any(has_effect) {
        let [only] = top.children()[..] else { return None };
        (top, depth) = (only, depth + 1);
    }
    let mut of_subqueries = statement.plans().into_iter().skip(1).flat_map(Plan::descendants);
    (!of_subqueries.any(|plan| has_effect(&plan))).then_some(depth)
}

impl SecondPlan {
    /// `None` if there is no plan that is worth an attempt.
    pub fn new(execution: Execution, recipe: &Recipe, goal: Goal) -> Option<SecondPlan> {
        let first = execution.statement();
        if !catalog::is_installed() {
            return None;
        } else if !lock_indexes(first) {
            Error::GaveWay.raise();
        }
        let recipe = &Recipe { options: recipe.options & !(sys::CURSOR_OPT_SCROLL as i32), ..*recipe };
        let scratch = Context::new();
        let Planned { statement, meaning } =
            scratch.run(|| planner::plan(recipe.query, show::arguments(execution, recipe, goal), goal));
        let is_new = settings::forced_budget().is_some() || !statement.has_shape_of(first);
        if meaning != recipe.tally.meaning || !is_new {
            return None;
        }
        let statement = statement.copy();
        // Compiling cannot be interrupted.
        statement.limit_jit(0);
        let (estimate, depth) = (estimates::of_second(statement), nodes_with_effects(statement, recipe.hazard)?);
        // The stored rows are read only forwards.
        let scrolls = execution.may_scroll();
        if scrolls {
            statement.materialize();
        }
        let top = statement.planTree();
        let merges_matches =
            top.type_ == NodeTag::T_ModifyTable && top.children().iter().any(|input| input.is_of(Provider::Eager));
        let rows = statement
            .nodes()
            .filter(|node| node.is_join())
            .map(|node| node.plan_rows)
            .fold(estimate.spared.unwrap_or(0.0), f64::max);
        Some(SecondPlan { statement, depth: depth + usize::from(scrolls), estimate, merges_matches, rows })
    }
}
