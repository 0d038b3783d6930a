//! The plan with which an execution begins.

use super::executor::clock::STEP;
use super::history::{self, History};
use super::kind::Kind;
use super::policy::{Account, Bid};
use super::record::Record;
use super::{estimates, show};
use crate::catalog::{self, pins::Pin};
use crate::explain::{self, TrialNote};
use crate::pg::planning::plan::{Statement, jit_flags_for};
use crate::pg::running::execution::Execution;
use crate::pg::{sys, xact};
use crate::planner::{self, Description, Goal, Recipe, Skipped};
use crate::safety;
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
    let goal = if recipe.skipped == Some(Skipped::Disabled) { Goal::without_trial() } else { Goal::first() };
    let is_ours = recipe.skipped.is_some() || recipe.goal != Goal::NativePlan || goal != Goal::NativePlan;
    if is_ours && settings::MODE.get() != settings::Mode::Off && !may_run_ours(execution, &recipe) {
        return start_native(execution, recipe, next);
    }
    let is_outdated =
        recipe.goal != goal || (recipe.skipped == Some(Skipped::Unsearched) && !settings::allows_engine());
    if is_outdated {
        Statement::forget_tagged(recipe.tag);
    }
    let is_shown_otherwise = || Goal::second().is_some() || is_outdated || show::differs_from_plan(&recipe);
    let is_replaced = only_explained && is_shown_otherwise() && catalog::is_installed();
    let jit = lesser_jit(execution, &recipe, given);
    if !is_replaced && !is_outdated && jit.is_none() {
        return next();
    }
    let make = || {
        let first = || if is_outdated { replan(execution, &recipe) } else { given.with_same_nodes() };
        let statement = if is_replaced { explained(execution, &recipe, first) } else { first() };
        statement.limit_jit(jit.unwrap_or(!0));
        statement
    };
    execution.start_with(make, next);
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

/// Whether an execution may begin with a plan of ours. One for which no join order was searched has to be attempted.
fn may_run_ours(execution: Execution, recipe: &Recipe) -> bool {
    let can_be_attempted =
        recipe.skipped != Some(Skipped::Unsearched) || safety::check_execution(&recipe.safety).is_ok();
    can_be_attempted
        && show::restraint(execution, recipe).is_none()
        && safety::check_own_plan(&recipe.safety, execution, execution.statement()).is_ok()
}

/// Gives an execution PostgreSQL's own plan in the place of one of ours.
fn start_native(execution: Execution, recipe: Recipe, next: impl FnOnce()) {
    let given = execution.statement();
    let recipe = Recipe { goal: Goal::NativePlan, skipped: None, ..recipe };
    let note = show::without_trial(execution, &recipe);
    let plan = || {
        planner::plan(recipe.query, show::arguments(execution, &recipe, Goal::NativePlan), Goal::NativePlan).statement
    };
    let search = || xact::with_settings(&[(c"lpbound.enable_join", c"off")], plan);
    execution.start_with(|| show::without_repeated_notice(&recipe, search), next);
    explain::current().into_iter().for_each(|explaining| explaining.trial.set(note));
    Record::ensure(execution, given, recipe).trial.set(note);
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
    let forecast = steps.filter(|_| differs).map(|steps| {
        if steps == 0 {
            TrialNote::skipped().for_rewrite(pinned.and_then(Kind::rewrite))
        } else {
            TrialNote::runs_first(steps)
        }
    });
    explain::current().into_iter().for_each(|explaining| explaining.trial.set(alone.or(forecast)));
    let is_skipped = differs && steps == Some(0);
    if (!recipe.has_join && !is_skipped) || (show::only_watches() && !show::wants_notes()) {
        return first;
    }
    let (description, jit) = match second.filter(|_| is_skipped || !differs) {
        Some(second) => (second, if differs { 0 } else { first.jitFlags }),
        None if recipe.skipped == Some(Skipped::Disabled) => (describe(Goal::without_trial()), first.jitFlags),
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
    let expected = estimates::of_first(first);
    let due = |from: f64, expected: f64, bid: Bid| {
        let mut times = std::iter::successors(Some(from), |time| Some(1.02 * time)).take(2000);
        times
            .find(|&spent| Account { spent, expected, ..Account::default() }.limit(bid).is_some())
            .unwrap_or(f64::INFINITY)
    };
    let planned = due(1e-4, expected, Bid::of_planning(estimates::steps_of_planning(recipe) as f64 * STEP));
    let attempted = due(planned, expected.max(estimates::of_spared_work(second)), estimates::bid_of_second(second));
    settings::forced_budget().unwrap_or((attempted / STEP) as u64)
}
