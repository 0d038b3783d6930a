//! Readies a plan for EXPLAIN and `auto_explain`. Whichever plan it is, its joins show the mode's estimates.

use super::history;
use super::reason::{Kept, SLOW};
use super::record::Record;
use crate::catalog::{self, pins::Pin};
use crate::explain::{self, JoinNote, TrialNote};
use crate::pg::memory::Context;
use crate::pg::planning::plan::{Arguments, Plan, Statement};
use crate::pg::planning::query::Query;
use crate::pg::running::execution::Execution;
use crate::pg::{sys, xact};
use crate::planner::{self, Description, Detail, Goal, JoinFacts, Recipe};
use crate::rewrite::{Rewritten, Rules};
use crate::safety::{self, Reason};
use crate::settings::{self, Trial};
use std::time::{Duration, Instant};

/// What a plan for `goal` is made with. A second plan may look at the values that a generic one could not.
pub fn arguments(execution: Execution, recipe: &Recipe, goal: Goal) -> Arguments {
    // PostgreSQL lets a cursor move back if its first plan happens to allow that.
    let scroll = if execution.may_scroll() { sys::CURSOR_OPT_SCROLL as i32 } else { 0 };
    // Workers are of no use for a few rows.
    let parallel = if goal == Goal::IndexPlan { sys::CURSOR_OPT_PARALLEL_OK as i32 } else { 0 };
    let arguments = execution.arguments(recipe.options & !parallel | scroll);
    match goal {
        _ if !recipe.is_generic => arguments,
        goal if goal.is_second() => arguments.with_parameters_as_hints(&recipe.query.plain_parameters()),
        _ => arguments.without_parameters(),
    }
}

/// The query from which a plan for `goal` is made.
pub fn rewritten(recipe: &Recipe, goal: Goal) -> Rewritten {
    let (for_large_in, others) = match goal {
        Goal::SecondPlan(..) => (Some(Rules::HASHED_IN), None),
        Goal::IndexPlan => (Some(Rules::INDEXED_IN), None),
        Goal::Narrowed => (None, Some(Rules::NARROWING)),
        Goal::Unnested(_) => (Some(Rules::HASHED_IN), Some(Rules::UNNESTING)),
        Goal::Structure | Goal::NativePlan | Goal::ModePlan(_) => (None, None),
    };
    let rules = for_large_in.filter(|_| recipe.tally.rereads).into_iter().chain(others);
    rules.fold(Rewritten { query: recipe.query, refusal: None }, |before, rules| rules.apply(before))
}

pub fn wants_notes() -> bool {
    explain::current().is_some_and(|explaining| explaining.wants_joins)
}

/// Whether there is more to show than a plan that was made for the present mode has in itself.
pub fn differs_from_plan(recipe: &Recipe) -> bool {
    recipe.held_back || wants_notes()
}

pub fn describe(execution: Execution, recipe: &Recipe, goal: Goal) -> Description {
    let detail = match wants_notes() {
        true if recipe.query.levels().all(Query::is_permitted) => Detail::Bounds,
        true => Detail::Native,
        false => Detail::Estimates,
    };
    without_repeated_notice(recipe, || {
        planner::describe(rewritten(recipe, goal).query, arguments(execution, recipe, goal), goal, detail)
    })
}

/// Runs `plan`, which plans a query again outside an attempt.
pub fn without_repeated_notice<T>(recipe: &Recipe, plan: impl FnOnce() -> T) -> T {
    match recipe.safety.obstacle {
        Some(Reason::Notice) => xact::with_settings(&[(c"client_min_messages", c"error")], plan),
        _ => plan(),
    }
}

/// Leaves a plan's notes for EXPLAIN, and labels it unless it is only watched. Returns the rows that its nodes had.
pub fn present(description: &Description, statement: Statement) -> Vec<(Plan, f64)> {
    if let Some(explaining) = explain::current().filter(|explaining| explaining.wants_joins) {
        let note = |(node, join): (Plan, &JoinFacts)| JoinNote {
            node: node.address(),
            relations: join.relations.join(", "),
            native: join.native,
            bound: join.bound.as_ref().ok().copied().filter(|bound| bound.is_finite()),
        };
        let notes: Vec<JoinNote> = description.matches(statement).into_iter().map(note).collect();
        explaining.joins.borrow_mut().extend(notes);
    }
    if only_watches() {
        return Vec::new();
    }
    let relabel = |(node, rows): (Plan, f64)| {
        let before = node.plan_rows;
        node.set_rows(rows);
        (node, before)
    };
    description.labels(statement).into_iter().map(relabel).collect()
}

/// Why the DBA wants nothing but PostgreSQL's plan to run, exactly as it is.
pub fn restraint(execution: Execution, recipe: &Recipe) -> Option<Kept> {
    if only_watches() {
        return Some(Kept::Watched);
    }
    (history::pin_of(execution, recipe) == Some(Pin::Native)).then_some(Kept::Pinned)
}

pub fn only_watches() -> bool {
    settings::trial() == Trial::Watch
}

/// What is said of a statement that has no trial.
pub fn without_trial(execution: Execution, recipe: &Recipe) -> Option<TrialNote> {
    if let Some(reason) = restraint(execution, recipe) {
        return Some(TrialNote::runs_alone(reason.cause()));
    } else if let Some(skipped) = recipe.skipped {
        return Some(TrialNote::skipped().since(skipped.cause()));
    }
    let allowed = safety::check_execution(&recipe.safety)
        .and_then(|()| safety::check_own_plan(&recipe.safety, execution, execution.statement()));
    allowed.err().map(|reason| TrialNote::runs_alone(reason.cause_in(execution.statement())))
}

/// Whether an EXPLAIN ANALYZE runs it.
pub fn is_explained(execution: Execution) -> bool {
    execution.instrument_options != 0 && !execution.is_nested() && explain::current().is_some()
}

/// Whether that, or `auto_explain`, may print it.
pub fn may_be_printed(execution: Execution) -> bool {
    is_explained(execution) || logged_after(execution).is_some()
}

/// The time from which `auto_explain` logs this execution, if it may.
fn logged_after(execution: Execution) -> Option<Duration> {
    let setting =
        (!execution.totaltime.is_null()).then(|| xact::optional_setting(c"auto_explain.log_min_duration"))??;
    setting.parse().ok().map(Duration::from_millis)
}

/// Called when an execution has done all its work.
pub fn finish(execution: Execution) {
    let (statement, record) = (execution.statement(), Record::of(execution));
    let Some(recipe) = record.as_ref().map(|record| record.recipe).or_else(|| Recipe::of(statement)) else { return };
    let is_explained = is_explained(execution);
    let is_logged = logged_after(execution).is_some_and(|least| execution.elapsed() >= Some(least));
    if !is_explained && !is_logged {
        return;
    }
    let (start, record) = (Instant::now(), Record::ensure(execution, statement, recipe));
    let goal = record.goal.get();
    let differs =
        if only_watches() { wants_notes() } else { goal != Goal::without_trial() || differs_from_plan(&recipe) };
    if recipe.has_join && differs && catalog::is_installed() {
        Context::scratch(|| {
            let description = execution.with_snapshot(|| describe(execution, &recipe, goal));
            record.relabelled.replace(present(&description, statement));
        });
    }
    let alone = Goal::second().and_then(|_| without_trial(execution, &recipe));
    let note = record.trial.get().or(alone).filter(|_| catalog::is_installed());
    if let Some(note) = note.filter(|_| is_logged) {
        execution.keep(explain::logged::expect(note));
    }
    if let Some(explaining) = explain::current().filter(|_| is_explained) {
        explaining.trial.set(note);
        explaining.overhead.set(start.elapsed());
    }
}

/// For an EXPLAIN ANALYZE that has taken some time, of a plan that has no recipe.
pub fn without_recipe(time: Duration) -> Option<TrialNote> {
    let is_wanted = time >= SLOW && Goal::second().is_some() && catalog::is_installed();
    is_wanted.then(|| TrialNote::runs_alone(Kept::NoChoice.cause()))
}
