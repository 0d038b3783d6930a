//! The plan with which an execution begins.

use super::policy::{self, Action, Progress};
use super::record::Record;
use super::{estimates, show};
use crate::explain::{self, TrialNote};
use crate::pg::memory::Context;
use crate::pg::planning::plan::{Statement, jit_flags_for};
use crate::pg::running::execution::Execution;
use crate::pg::sys;
use crate::planner::{self, Goal, Hazard, Recipe};
use crate::{catalog, settings};

/// Called to start an execution, which `next` does.
pub fn start(execution: Execution, flags: i32, next: impl FnOnce()) {
    let given = execution.statement();
    let Some(mut recipe) = Recipe::of(given) else { return next() };
    let only_explained = flags & sys::EXEC_FLAG_EXPLAIN_ONLY as i32 != 0;
    if flags & sys::EXEC_FLAG_BACKWARD as i32 != 0 {
        recipe.options |= sys::CURSOR_OPT_SCROLL as i32;
    }
    // A cached plan that is from other settings serves for no more than its recipe.
    let goal = if recipe.hazard == Hazard::Disabled { Goal::without_trial() } else { Goal::first() };
    let is_outdated = recipe.goal != goal || (recipe.hazard == Hazard::Unsearched && !settings::allows_multiway());
    if is_outdated {
        Statement::forget_tagged(recipe.tag);
    }
    let is_shown_otherwise = || Goal::second().is_some() || is_outdated || show::differs_from_plan(&recipe);
    let is_replaced = only_explained && is_shown_otherwise() && catalog::is_installed();
    let jit = lesser_jit(&recipe, given);
    if !is_replaced && !is_outdated && jit.is_none() {
        return next();
    }
    let context = Context::new();
    let statement = context.run(|| {
        let first = || if is_outdated { replan(execution, &recipe) } else { given.with_same_nodes() };
        if is_replaced { explained(execution, &recipe, first) } else { first() }
    });
    if let Some(flags) = jit {
        statement.limit_jit(flags);
    }
    execution.set_statement(statement);
    next();
    execution.adopt(context);
    Record::ensure(
        execution,
        given,
        Recipe {
            goal: if is_outdated { Goal::first() } else { goal },
            held_back: recipe.held_back || is_outdated,
            ..recipe
        },
    );
}

/// The plan that a plain EXPLAIN shows: the one from the bounds.
fn explained(execution: Execution, recipe: &Recipe, first: impl FnOnce() -> Statement) -> Statement {
    // A statement that cannot switch has no second plan.
    let second = Goal::second().filter(|_| show::obstacle(recipe).is_none());
    let description = show::describe(execution, recipe, second.unwrap_or_else(Goal::without_trial));
    let statement = description.planned.statement;
    if let Some((explaining, _)) = explain::current().zip(Goal::second()) {
        let first = first();
        statement.limit_jit(if second.is_some() { 0 } else { first.jitFlags });
        explaining.trial.set(forecast(recipe, first, statement));
    }
    show::present(&description, statement);
    statement
}

fn replan(execution: Execution, recipe: &Recipe) -> Statement {
    planner::plan(recipe.query, show::arguments(execution, recipe, Goal::first()), Goal::first()).statement
}

/// What the compiler may do for a first plan, if that is less than PostgreSQL has asked for.
fn lesser_jit(recipe: &Recipe, first: Statement) -> Option<i32> {
    let is_tried = first.jitFlags != 0 && Goal::second().is_some() && show::obstacle(recipe).is_none();
    let flags = is_tried.then(|| jit_flags_for(estimates::cost_to_compile_for(recipe)))?;
    (first.jitFlags & !flags != 0 && catalog::is_installed()).then_some(flags)
}

/// What the trial would do. Nothing is said if both plans are the same.
fn forecast(recipe: &Recipe, first: Statement, second: Statement) -> Option<TrialNote> {
    let steps = settings::forced_budget().unwrap_or_else(|| {
        let (first, second) = (estimates::of_first(recipe, first, true), estimates::of_second(second));
        let decide = |second| policy::decide(&first, second, &Progress::default());
        let steps_until = |action| if let Action::Wait(steps) = action { steps as u64 } else { 0 };
        steps_until(decide(None)).max(steps_until(decide(Some(&second))))
    });
    match show::without_trial(recipe) {
        Some(note) => Some(note),
        None if first.has_shape_of(second) => None,
        None if steps == 0 => Some(TrialNote::skipped()),
        None => Some(TrialNote::runs_first(steps)),
    }
}
