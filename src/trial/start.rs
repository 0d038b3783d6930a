//! The plan with which an execution begins.

use super::history::{self, History};
use super::kind::Kind;
use super::policy::{self, Action, Progress};
use super::record::Record;
use super::{estimates, show};
use crate::catalog::{self, pins::Pin};
use crate::explain::{self, TrialNote};
use crate::pg::memory::Context;
use crate::pg::planning::plan::{Statement, jit_flags_for};
use crate::pg::running::execution::Execution;
use crate::pg::{sys, xact};
use crate::planner::{self, Description, Goal, Recipe, Restriction};
use crate::settings;

/// Called to start an execution, which `next` does.
pub fn start(execution: Execution, flags: i32, next: impl FnOnce()) {
    let given = execution.statement();
    let Some(mut recipe) = Recipe::of(given) else { return next() };
    let only_explained = flags & sys::EXEC_FLAG_EXPLAIN_ONLY as i32 != 0;
    if flags & sys::EXEC_FLAG_BACKWARD as i32 != 0 {
        recipe.options |= sys::CURSOR_OPT_SCROLL as i32;
    }
    // A cached plan that is from other settings serves for no more than its recipe.
    let goal = if recipe.restriction == Restriction::Disabled { Goal::without_trial() } else { Goal::first() };
    let is_ours = matches!(recipe.restriction, Restriction::Unsearched | Restriction::Disabled)
        || recipe.goal != Goal::NativePlan;
    if is_ours && settings::MODE.get() != settings::Mode::Off && show::restraint(execution, &recipe).is_some() {
        return start_native(execution, recipe, next);
    }
    let is_outdated =
        recipe.goal != goal || (recipe.restriction == Restriction::Unsearched && !settings::allows_multiway());
    if is_outdated {
        Statement::forget_tagged(recipe.tag);
    }
    let is_shown_otherwise = || Goal::second().is_some() || is_outdated || show::differs_from_plan(&recipe);
    let is_replaced = only_explained && is_shown_otherwise() && catalog::is_installed();
    let jit = lesser_jit(execution, &recipe, given);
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

/// Gives an execution PostgreSQL's own plan in the place of one of ours.
fn start_native(execution: Execution, recipe: Recipe, next: impl FnOnce()) {
    let (given, context) = (execution.statement(), Context::new());
    let plan = || {
        planner::plan(recipe.query, show::arguments(execution, &recipe, Goal::NativePlan), Goal::NativePlan).statement
    };
    execution.set_statement(context.run(|| xact::with_settings(&[(c"lpbound.enable_join", c"off")], plan)));
    next();
    execution.adopt(context);
    let recipe = Recipe { goal: Goal::NativePlan, restriction: Restriction::None, ..recipe };
    explain::current().into_iter().for_each(|explaining| explaining.trial.set(show::without_trial(execution, &recipe)));
    Record::ensure(execution, given, recipe);
}

/// The plan that a plain EXPLAIN shows: the one that will start.
fn explained(execution: Execution, recipe: &Recipe, first: impl FnOnce() -> Statement) -> Statement {
    let describe = |goal: Goal| show::describe(execution, recipe, goal);
    let Some(goal) = Goal::second() else {
        return if recipe.has_join { presented(&describe(Goal::without_trial())) } else { first() };
    };
    let first = first();
    let alone = show::without_trial(execution, recipe);
    let pinned = history::pin_of(execution, recipe).and_then(Pin::kind);
    let second = alone.is_none().then(|| describe(pinned.map_or(goal, Kind::goal)));
    let steps = second.as_ref().map(|second| match pinned {
        Some(_) => 0,
        None => steps_until_attempt(recipe, first, second.planned.statement),
    });
    let differs = second.as_ref().is_some_and(|second| !first.has_shape_of(second.planned.statement));
    let forecast = steps
        .filter(|_| differs)
        .map(|steps| if steps == 0 { TrialNote::skipped() } else { TrialNote::runs_first(steps) });
    explain::current().into_iter().for_each(|explaining| explaining.trial.set(alone.or(forecast)));
    let is_skipped = differs && steps == Some(0);
    if !recipe.has_join && !is_skipped {
        return first;
    }
    let (description, jit) = match second.filter(|_| is_skipped || !differs) {
        Some(second) => (second, if differs { 0 } else { first.jitFlags }),
        None if recipe.restriction == Restriction::Disabled => (describe(Goal::without_trial()), first.jitFlags),
        None => (describe(Goal::NativePlan), first.jitFlags),
    };
    description.planned.statement.limit_jit(jit);
    presented(&description)
}

fn presented(description: &Description) -> Statement {
    show::present(description, description.planned.statement);
    description.planned.statement
}

fn replan(execution: Execution, recipe: &Recipe) -> Statement {
    planner::plan(recipe.query, show::arguments(execution, recipe, Goal::first()), Goal::first()).statement
}

/// What the compiler may do for a first plan, if that is less than PostgreSQL has asked for.
fn lesser_jit(execution: Execution, recipe: &Recipe, first: Statement) -> Option<i32> {
    let is_tried = first.jitFlags != 0 && Goal::second().is_some() && show::without_trial(execution, recipe).is_none();
    // Compiling a plan that is about to be dropped would only delay that.
    let is_soon_dropped =
        || history::pin_of(execution, recipe).is_some() || History::new(execution, first, *recipe).expects_to_win();
    let flags =
        is_tried.then(|| if is_soon_dropped() { 0 } else { jit_flags_for(estimates::cost_to_compile_for(recipe)) })?;
    (first.jitFlags & !flags != 0 && catalog::is_installed()).then_some(flags)
}

/// The steps after which a statement's first trial is likely to make its first attempt.
fn steps_until_attempt(recipe: &Recipe, first: Statement, second: Statement) -> u64 {
    settings::forced_budget().unwrap_or_else(|| {
        let (first, second) = (estimates::of_first(recipe, first, true), estimates::of_second(second));
        let decide = |second| policy::decide(&first, second, &Progress::default());
        let steps_until = |action| if let Action::Wait(steps) = action { steps as u64 } else { 0 };
        steps_until(decide(None)).max(steps_until(decide(Some(&second))))
    })
}
