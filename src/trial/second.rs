//! The second plan of a statement: one that means what the first does, and can be run without any effect.

use super::estimates;
use super::executor::lock_indexes;
use super::policy;
use super::show;
use crate::error::Error;
use crate::join::plan::Provider;
use crate::pg::memory::Context;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::planning::query::Query;
use crate::pg::running::execution::Execution;
use crate::pg::sys::{self, NodeTag};
use crate::planner::{self, Goal, Planned, Recipe, Restriction};
use crate::{catalog, settings};

#[derive(Clone, Copy)]
pub struct SecondPlan {
    pub statement: Statement,
    /// How many nodes of its plan lie above the one whose rows an attempt stores. Those run only once it has won.
    pub depth: usize,
    pub estimate: policy::Second,
    /// Whether it updates or deletes, and gives each row to be written once, however many matches that has.
    pub merges_matches: bool,
    /// The estimate of its largest join.
    pub rows: f64,
}

/// The nodes from the first writer, or else the top, down to the last that writes, locks rows or calls a volatile function. `None`
/// unless each has one input.
fn nodes_with_effects(statement: Statement, restriction: Restriction) -> Option<usize> {
    let has_effect = |plan: &Plan| {
        matches!(plan.type_, NodeTag::T_ModifyTable | NodeTag::T_LockRows)
            || (restriction == Restriction::VolatileOutput && plan.has_volatile_output())
    };
    let (mut top, mut depth) = (statement.writer().map_or(statement.planTree(), |writer| writer.plan), 0);
    while top.descendants().iter().any(has_effect) {
        let [only] = top.children()[..] else { return None };
        (top, depth) = (only, depth + 1);
    }
    // A WITH clause cannot read those that write after it.
    let subqueries = statement.plans().into_iter().skip(1).filter(|plan| plan.type_ != NodeTag::T_ModifyTable);
    (!subqueries.flat_map(Plan::descendants).any(|plan| has_effect(&plan))).then_some(depth)
}

/// What a planning has come to.
pub struct Found {
    /// `None` if there is no plan that is worth an attempt.
    pub plan: Option<SecondPlan>,
    /// Whether a wider search for a join order might find another.
    pub is_split: bool,
}

pub fn find(execution: Execution, recipe: &Recipe, goal: Goal) -> Found {
    let first = execution.statement();
    if !catalog::is_installed() {
        return Found { plan: None, is_split: false };
    } else if !lock_indexes(first) {
        Error::GaveWay.raise();
    }
    let recipe = &Recipe { options: recipe.options & !(sys::CURSOR_OPT_SCROLL as i32), ..*recipe };
    let scratch = Context::new();
    let plan = |query: Query, goal: Goal| planner::plan(query, show::arguments(execution, recipe, goal), goal);
    let (Planned { statement, is_split, .. }, meaning) = scratch.run(|| {
        let query = show::query(recipe, goal);
        let planned = plan(query, goal);
        // A rewritten query has a fingerprint of its own.
        (planned, if query == recipe.query { planned } else { plan(recipe.query, Goal::NativePlan) }.meaning)
    });
    let is_new = settings::forced_budget().is_some() || !statement.has_shape_of(first);
    // What follows a write is not within the attempt, so it has to be what the first plan would do.
    let ends_alike = statement.nodes_after_writer().map(Plan::shape).eq(first.nodes_after_writer().map(Plan::shape));
    let is_same_query = meaning == recipe.tally.meaning;
    let plan =
        (is_same_query && is_new && ends_alike).then(|| SecondPlan::new(execution, statement.copy(), recipe, goal));
    Found { plan: plan.flatten(), is_split: is_split && is_same_query }
}

impl SecondPlan {
    fn new(execution: Execution, statement: Statement, recipe: &Recipe, goal: Goal) -> Option<SecondPlan> {
        // Compiling cannot be interrupted.
        statement.limit_jit(0);
        if recipe.restriction == Restriction::VolatileOutput {
            statement.compute_late();
        }
        let depth = nodes_with_effects(statement, recipe.restriction)?;
        let estimate =
            if goal == Goal::IndexPlan { estimates::of_bet(statement) } else { estimates::of_second(statement) };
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
