//! The runs of an execution in which its plan is on trial: the first, and a cursor's next ones.

use super::executor::{self, Given, Holding, Outcome, Terms};
use super::history::{self, History};
use super::judge::{Judge, Trial};
use super::reason::SLOW;
use super::record::{self, Record};
use super::{show, unsearched};
use crate::catalog::pins::Pin;
use crate::explain::TrialNote;
use crate::pg::error::noting_cancellation;
use crate::pg::memory;
use crate::pg::running::execution::Run;
use crate::pg::sys::{BLCKSZ, CmdType};
use crate::planner::{Goal, Recipe, Skipped};
use crate::safety::{self, Reason, Switch};
use crate::settings;
use std::time::Instant;

/// The held rows in a file may be this many times as large as the statement's tables.
const HELD_READINGS: f64 = 16.0;
/// Each fetch on trial takes some time of its own, which a small one does not earn.
const MOST_FETCHES: u32 = 500;

/// A cursor's trial, between two fetches.
struct Suspended {
    trial: Trial,
    given: Given,
    fetches: u32,
}

/// Called for a run of an execution whose plan carries something of ours, unless its trial is over.
pub fn run(run: Run) {
    let tried = if run.execution.already_executed { resume(run) } else { begin(run) };
    if tried.is_none() {
        run.go();
    }
}

/// `None` if nothing has run, here and below. The caller then runs the plan as usual.
fn begin(run: Run) -> Option<()> {
    let mut recipe = Recipe::of(run.execution.statement());
    if let Some(unsearched) = recipe.filter(|recipe| recipe.skipped == Some(Skipped::Unsearched))
        && unsearched::prepare(run, unsearched).is_some()
    {
        if let Some(resources) = record::resources(run.execution) {
            resources.run(|| run.go());
            return Some(());
        }
        recipe = Recipe::of(run.execution.statement());
    }
    let Some(recipe) = recipe.filter(|recipe| is_tried(run, recipe)) else { return executor::run_in_worker(run) };
    let pin = history::pin_of(run.execution, &recipe);
    let trial = match safety::check_run(&recipe.safety, run) {
        _ if pin == Some(Pin::Native) => return None,
        Ok(switch) => Trial::new(run, recipe, switch, pin.and_then(Pin::kind)),
        Err(reason) => return run_alone(run, recipe, reason),
    };
    if !trial.only_watches && show::may_be_printed(run.execution) {
        trial.record().trial.set(Some(TrialNote::kept()));
    }
    let may_go_on = trial.switch == Switch::InAnyRun && run.rows().is_some() && run.execution.has_portal();
    let is_ordered = || trial.recipe.query.levels().any(|level| !level.sortClause.is_null());
    let given = may_go_on.then(|| Given::new(is_ordered()));
    run_with_judge(run, trial, given, 0)
}

fn resume(run: Run) -> Option<()> {
    // A fetch of no rows leaves the trial as it is.
    let record = Record::of(run.execution).filter(|_| run.is_forward())?;
    let Suspended { trial, given, fetches } = *record.suspended.take()?.downcast().ok()?;
    Goal::second().filter(|_| history::pin_of(run.execution, &trial.recipe) != Some(Pin::Native))?;
    if trial.only_watches != (settings::trial() == settings::Trial::Watch) {
        return None;
    }
    run_with_judge(run, trial, Some(given), fetches)
}

fn is_tried(run: Run, recipe: &Recipe) -> bool {
    run.is_forward() && recipe.goal == Goal::NativePlan && recipe.skipped.is_none() && Goal::second().is_some()
}

/// Runs a plan that must not switch. If it is slow, the reason is recorded.
fn run_alone(run: Run, recipe: Recipe, reason: Reason) -> Option<()> {
    let (execution, first) = (run.execution, run.execution.statement());
    if show::may_be_printed(execution) {
        Record::ensure(execution, first, recipe).trial.set(Some(TrialNote::runs_alone(reason.cause_in(first))));
    }
    let history = History::new(execution, first, recipe);
    let start = Instant::now();
    let note_if_slow = || {
        if start.elapsed() >= SLOW && executor::is_available() {
            history.note_slow_run(start.elapsed(), reason.cause_in(first));
        }
    };
    noting_cancellation(|| run.go(), note_if_slow);
    note_if_slow();
    Some(())
}

/// An UPDATE or a DELETE may find the same few rows again and again. So its rows may go to a file, of a few times the size
/// of its tables. That has to count against no limit.
fn spills(run: Run, recipe: &Recipe) -> f64 {
    let writes = [CmdType::CMD_UPDATE, CmdType::CMD_DELETE].contains(&run.execution.statement().commandType);
    let bytes = HELD_READINGS * recipe.tally.pages * f64::from(BLCKSZ);
    let is_allowed = writes && recipe.has_join && !memory::limits_temporary_files();
    if is_allowed { bytes / memory::work_bytes() as f64 } else { 0.0 }
}

fn run_with_judge(run: Run, trial: Trial, given: Option<Given>, fetches: u32) -> Option<()> {
    let judge = Judge::new(&trial, run);
    let terms = Terms {
        ask_by: judge.first_look(),
        holding: if trial.only_watches { Holding::Counted } else { Holding::Held },
        volatile: trial.recipe.safety.has_volatile_outputs,
        spills: spills(run, &trial.recipe),
        given: given.as_ref(),
        judge: &|pause| judge.judge(pause),
    };
    let outcome = noting_cancellation(|| executor::run_on_trial(run, terms), || judge.note_cancellation())?;
    match (outcome, given) {
        (Outcome::Dropped(winner), _) => judge.finish_switch(winner),
        (Outcome::Suspended, Some(given)) if fetches < MOST_FETCHES => {
            judge.suspend();
            trial.record().suspended.replace(Some(Box::new(Suspended { trial, given, fetches: fetches + 1 })));
        }
        (outcome, _) => judge.close(matches!(outcome, Outcome::Kept)),
    }
    Some(())
}
