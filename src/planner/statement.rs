//! Planning a whole statement.

use super::planning::{Goal, Planned, Planning};
use super::recipe::{Recipe, Skipped};
use crate::pg::error::listening;
use crate::pg::planning::plan::{Arguments, Plan, Statement};
use crate::pg::planning::query::Query;
use crate::safety::{Assessment, Levels, Reason};
use crate::{catalog, explain, settings};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Instant;

/// Plans a copy of a query, with no recipe.
pub fn plan(query: Query, arguments: Arguments, goal: Goal) -> Planned {
    Rc::new(Planning::compared(goal, query)).plan(query, arguments)
}

/// Whether another plan might do much better than the first. An error may jump over it.
#[inline]
fn may_be_tried(query: Query) -> bool {
    (query.may_join() || query.may_choose_index()) && settings::wants_recipes()
}

/// Whether PostgreSQL plans a statement all by itself, as it does most short ones. An error may jump over it.
#[inline]
pub fn leaves_alone(query: Query) -> bool {
    let is_plain = !Planning::is_under_way() && Goal::first() == Goal::NativePlan && explain::current().is_none();
    is_plain && !query.may_join() && !may_be_tried(query)
}

/// Called to plan a statement, which `next` does.
pub fn plan_statement(query: Query, arguments: Arguments, next: impl FnOnce() -> Statement) -> Statement {
    if let Some(planning) = Planning::awaiting(query) {
        return planning.run(next);
    }
    let is_explained = explain::current().is_some();
    if !(is_explained || may_be_tried(query)) || !catalog::may_be_installed() {
        let planning = Rc::new(Planning::new(Goal::first()));
        let statement = planning.run(next);
        planning.finish(statement, None, arguments);
        return statement;
    }
    let planning = Rc::new(Planning::compared(Goal::first(), query));
    let original = query.preserved();
    let noticed = Cell::new(false);
    let start = Instant::now();
    let statement = listening(&|| noticed.set(true), || planning.run(next));
    let planning_time = start.elapsed().as_secs_f64();
    planning.finish(statement, Some(original), arguments);
    let tally = planning.tally.get();
    // PostgreSQL 15 and 16 do not show us every join.
    let has_join = tally.pairs > 0 || (tally.scans > 1 && statement.nodes().any(Plan::is_join));
    let is_relabelled =
        is_explained && settings::trial() != settings::Trial::Watch && planning.goal != Goal::without_trial();
    if !has_join && is_relabelled && tally.groupings > 0 && !noticed.get() {
        show_groups(statement, original, arguments);
    }
    // An index scan that tests no rows has done no work in vain.
    let has_choice = planning.has_choice.get() && statement.nodes().any(Plan::filters_table);
    if !(has_join || has_choice || tally.rereads || tally.correlates || tally.skips) {
        return statement;
    }
    let mut safety = Assessment::of(statement);
    if noticed.get() {
        safety.obstacle = Some(Reason::Notice);
    }
    let is_unsearched = planning.unsearched.get().is_some() && planning.goal == Goal::NativePlan;
    let recipe = Recipe {
        query: original,
        levels: planning.levels.as_ref().and_then(Levels::node),
        goal: planning.goal,
        options: arguments.options,
        is_generic: !arguments.has_parameters(),
        safety,
        skipped: is_unsearched.then_some(Skipped::Unsearched),
        held_back: planning.held_back.get(),
        has_join,
        tally,
        planning_time,
        tag: new_tag(),
    };
    let other = has_join.then(|| less_disabled(statement, &recipe, arguments)).flatten();
    let (statement, recipe) = other.unwrap_or((statement, recipe));
    recipe.attach(statement);
    statement
}

/// Without a join too, EXPLAIN shows the bound on the groups.
fn show_groups(statement: Statement, query: Query, arguments: Arguments) {
    let shown = plan(query, arguments, Goal::without_trial()).statement;
    if shown.has_shape_of(statement) {
        statement.nodes().zip(shown.nodes()).for_each(|(node, shown)| node.set_rows(shown.plan_rows));
    }
}

/// The plan from the mode's estimates, if that does less than PostgreSQL's of what the user has disabled.
fn less_disabled(first: Statement, recipe: &Recipe, arguments: Arguments) -> Option<(Statement, Recipe)> {
    let may_switch = recipe.safety.obstacle.is_none() && recipe.skipped.is_none();
    let is_tried = Goal::second().is_some() && may_switch && settings::forced_budget().is_none();
    if !is_tried || settings::trial() == settings::Trial::Watch || first.disabled() == 0 || !catalog::is_installed() {
        return None;
    }
    let goal = Goal::without_trial();
    let statement = plan(recipe.query, arguments, goal).statement;
    let recipe = Recipe { goal, skipped: Some(Skipped::Disabled), held_back: true, ..*recipe };
    (statement.disabled() < first.disabled()).then_some((statement, recipe))
}

fn new_tag() -> u32 {
    thread_local!(static PLANS: Cell<u32> = const { Cell::new(0) });
    // Zero would stand for all.
    PLANS.set(PLANS.get().wrapping_add(1).max(1));
    PLANS.get()
}
