//! What the costs of two plans say of their work, in steps.

use super::executor::clock::STEPS_PER_PAGE;
use super::policy::{First, Second};
use crate::join::plan::{self as join, Provider};
use crate::pg::planning::paths::unit_costs;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::sys::NodeTag;
use crate::planner::{Recipe, WHOLE_SCAN_PENALTY};

/// The work of planning one scan, and one pair of inputs for a join.
const STEPS_PER_SCAN: f64 = 1000.0;
const STEPS_PER_PAIR: f64 = 200.0;
/// The first plan is compiled as if it read its tables this many times, if it expects more.
const READINGS_TO_COMPILE_FOR: f64 = 4.0;

/// A scan costs about twice `cpu_tuple_cost` for each row, with its pages.
fn cost_per_step() -> f64 {
    (2.0 * unit_costs().0).max(1e-6)
}

/// The work of a parallel plan as a multiple of its cost, which is that of one process.
fn processes(statement: Statement) -> f64 {
    let workers = statement.parallelModeNeeded.then(|| statement.nodes().filter_map(Plan::workers).max());
    workers.flatten().map_or(1.0, |workers| 1.0 + f64::from(workers) / 2.0)
}

/// The plan that gives a statement's rows, or that of the WITH clause which writes first.
fn main_plan(statement: Statement) -> Plan {
    statement.writer().map_or(statement.planTree(), |writer| writer.plan)
}

/// The scans that a plan runs to their end unless one of its hash tables is empty, where each has the cost that `cost_of` gives.
/// `is_whole` says that all its rows are wanted.
fn unavoidable(statement: Statement, is_whole: bool, cost_of: impl Fn(Plan) -> f64) -> f64 {
    let (mut cost, mut waiting) = (0.0, vec![(main_plan(statement), is_whole)]);
    let processes = processes(statement);
    while let Some((plan, is_whole)) = waiting.pop() {
        let children = plan.children();
        if children.is_empty() && is_whole {
            cost += cost_of(plan) * if plan.parallel_aware { processes } else { 1.0 };
        }
        let is_whole = match plan.type_ {
            NodeTag::T_Limit | NodeTag::T_MergeJoin => false,
            _ => is_whole || plan.reads_all_at_once(),
        };
        let count = if plan.type_ == NodeTag::T_NestLoop { 1 } else { children.len() };
        waiting.extend(children[..count].iter().map(|&child| (child, is_whole)));
    }
    cost / cost_per_step()
}

fn reading(recipe: &Recipe) -> f64 {
    recipe.tally.rows + STEPS_PER_PAGE as f64 * recipe.tally.pages
}

pub fn of_first(recipe: &Recipe, first: Statement, is_whole: bool) -> First {
    First {
        expected: first.planTree().total_cost / cost_per_step() * processes(first),
        unavoidable: unavoidable(first, is_whole, |scan| scan.total_cost),
        reading: reading(recipe),
        pages: recipe.tally.pages,
        planning: STEPS_PER_SCAN * f64::from(recipe.tally.scans) + STEPS_PER_PAIR * f64::from(recipe.tally.pairs),
        is_parallel: first.parallelModeNeeded && is_whole,
    }
}

pub fn of_second(second: Statement) -> Second {
    // No bound limits the time of a subquery, or of a function that is not a plain comparison.
    let has_plain_filters = |plan: Plan| !plan.outputs_and_filters().1.into_iter().any(|filter| filter.may_fail());
    let is_plain = second.subplans.is_null() && second.nodes().all(has_plain_filters);
    let spared = join::spared_rows(second);
    // Workers may read for eager aggregation, but do none of it.
    let processes = if spared.is_some() { 1.0 } else { processes(second) };
    // The planner knows only the cost of one lookup, and not that of reading the rows for all.
    let lookups = second.nodes().filter(|node| node.is_of(Provider::Lookup)).flat_map(Plan::children);
    let hashing = lookups.map(|input| input.total_cost).sum::<f64>() / cost_per_step();
    Second {
        worst: second.planTree().total_cost / cost_per_step() * processes + hashing,
        unavoidable: unavoidable(second, true, |scan| scan.total_cost) + hashing,
        processes,
        spared,
        is_proved: is_plain && join::is_sure(second),
    }
}

/// Nothing is known of a plan by indexes but the whole scans that it could not avoid.
pub fn of_bet(second: Statement) -> Second {
    let unavoidable = unavoidable(second, true, |scan| if scan.reads_whole() { scan.total_cost } else { 0.0 });
    let unavoidable = unavoidable / WHOLE_SCAN_PENALTY;
    Second { worst: f64::INFINITY, unavoidable, processes: 1.0, spared: None, is_proved: false }
}

/// The scans of a plan that PostgreSQL has not searched for.
pub fn spared_scans(recipe: &Recipe) -> f64 {
    recipe.tally.spared_scans / cost_per_step()
}

/// Compiling takes its time however few rows come, so a plan over small tables does without, whatever it expects.
pub fn cost_to_compile_for(recipe: &Recipe) -> f64 {
    READINGS_TO_COMPILE_FOR * reading(recipe) * cost_per_step()
}
