//! A plan that the engine has spared PostgreSQL the search for.
//!
//! No bound proves that it is quick. So it is an attempt itself, which has the time that the search would have taken. If it loses, that
//! time is estimated more carefully. If it loses again, or fails, PostgreSQL plans the query after all, and that plan has a trial like any other.

use super::executor::{self, Attempt, Loss, Pause, clock, lock_indexes};
use super::policy::Account;
use super::record::Record;
use super::{estimates, show};
use crate::error::Error;
use crate::join::exec::KeptWork;
use crate::pg::memory::Context;
use crate::pg::running::audit::unaudited;
use crate::pg::running::execution::{Execution, Run};
use crate::pg::xact;
use crate::planner::{self, Goal, Recipe};
use crate::safety::{self, Switch};
use crate::settings;
use std::rc::Rc;

enum Outcome {
    Won,
    Lost,
    /// PostgreSQL's plan would come to the same error, though perhaps after years.
    FailsAnyway,
}

/// Called before an execution's first run. Leaves it with a plan that has finished, or with PostgreSQL's, or else as it was.
pub fn prepare(run: Run, recipe: Recipe) -> Option<()> {
    Goal::second()?;
    let execution = run.execution;
    let given = execution.statement();
    let record = Record::ensure(execution, given, recipe);
    // All of it has to run within the attempt, whose rows are read only forwards.
    let is_attempted_whole =
        !execution.may_scroll() && !given.has_foreign_table() && safety::check_second(execution, given) == Ok(0);
    let switch = safety::check_run(&recipe.safety, run).ok().filter(|_| is_attempted_whole);
    let outcome =
        switch.and_then(|switch| executor::before_run(execution, |pause| attempt(execution, &record, switch, pause)));
    match outcome.unwrap_or(Outcome::Lost) {
        Outcome::Won => Some(()),
        Outcome::Lost => execution.make(|| search(execution, &recipe)),
        Outcome::FailsAnyway => None,
    }
}

/// Gives the execution PostgreSQL's own plan, with its recipe, unless that would be of another query by now.
fn search(execution: Execution, recipe: &Recipe) -> Option<()> {
    let arguments = show::arguments(execution, recipe, Goal::NativePlan);
    let plan = || xact::with_settings(&[(c"lpbound.enable_join", c"off")], || arguments.plan(recipe.query.copy()));
    let native = execution.with_snapshot(|| unaudited(plan));
    Recipe::of(native)?.meaning(native).check_same(recipe.meaning(execution.statement())).ok()?;
    safety::check_own_plan(&recipe.safety, execution, native).ok()?;
    executor::replace_plan(execution, native);
    Some(())
}

/// A more careful estimate of the time that the search would take.
fn sample_search(execution: Execution, recipe: &Recipe) -> Option<f64> {
    let arguments = show::arguments(execution, recipe, Goal::NativePlan);
    lock_indexes(execution.statement()).then(|| Context::scratch(|| planner::time_of_search(recipe.query, arguments)))
}

fn attempt(execution: Execution, record: &Record, switch: Switch, pause: &Pause) -> Outcome {
    let recipe = &record.recipe;
    let statement = execution.make(|| execution.statement().with_same_nodes());
    statement.limit_jit(0);
    let (start, kept) = (clock::now(), Rc::new(KeptWork::default()));
    let within = |search_time: f64| {
        let known = search_time + estimates::spared_scans(recipe);
        let limit = Account { known, paid: clock::since(start).as_secs_f64(), ..Account::default() }.balance();
        let is_endless = settings::forced_losses() > 0;
        let attempt = Attempt { statement, depth: 0, limit, too_many_rows: switch.too_many_rows(), is_endless };
        kept.during(statement, Some(limit).filter(|_| !settings::has_step_clock()), || pause.attempt(attempt))
    };
    let mut outcome = within(recipe.tally.spared_time);
    if matches!(outcome, Err(Loss::Time))
        && let Ok(Some(sampled)) = pause.plan(f64::INFINITY, || sample_search(execution, recipe))
    {
        kept.settle();
        outcome = within(sampled.max(recipe.tally.spared_time));
    }
    kept.release();
    match outcome {
        Ok(winner) => {
            record.taken.set(Some(winner.take_over(execution)));
            Outcome::Won
        }
        Err(Loss::Error(report)) if report.is_like(&Error::TooManyRows.report()) => Outcome::FailsAnyway,
        Err(_) => Outcome::Lost,
    }
}
