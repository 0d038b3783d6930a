//! A plan that the multiway join has spared PostgreSQL the search for.
//!
//! No bound proves that it is quick. So it is an attempt itself, which has the time that the search would have taken. If it loses, that
//! time is estimated more carefully. If it loses again, or fails, PostgreSQL plans the query after all, and that plan has a trial like any other.

use super::executor::{self, Loss, lock_indexes};
use super::policy::{self, Progress};
use super::record::Record;
use super::{estimates, show};
use crate::error::Error;
use crate::pg::memory::Context;
use crate::pg::planning::plan::{Arguments, Statement};
use crate::pg::running::execution::Run;
use crate::pg::{sys, xact};
use crate::planner::{self, Goal, Recipe, Restriction};
use crate::settings;
use std::time::Instant;

const MOST_ATTEMPTS: u32 = 4;

/// The seconds since `start`, less all that this process has ever waited for a processor.
fn own_time(start: Instant) -> f64 {
    let counts = std::fs::read_to_string("/proc/self/schedstat").unwrap_or_default();
    let waited = counts.split(' ').nth(1).and_then(|nanoseconds| nanoseconds.parse::<f64>().ok());
    start.elapsed().as_secs_f64() - 1e-9 * waited.unwrap_or(0.0)
}

/// PostgreSQL's own plan, with its recipe.
fn search(recipe: &Recipe, given: Statement, arguments: Arguments) -> Option<Statement> {
    let plan = || xact::with_settings(&[(c"lpbound.enable_join", c"off")], || arguments.plan(recipe.query.copy()));
    let native = lock_indexes(given).then(plan)?;
    (Recipe::of(native)?.tally.meaning == recipe.tally.meaning).then_some(native)
}

/// Called before an execution's first run. Leaves it with a plan that has finished, or with PostgreSQL's, or else as it was.
pub fn prepare(run: Run, recipe: Recipe) -> Option<()> {
    let (execution, given) = (run.execution, run.execution.statement());
    Goal::second()?;
    let only_reads =
        given.commandType == sys::CmdType::CMD_SELECT && given.rowMarks.is_null() && !given.hasModifyingCTE;
    if !only_reads
        || execution.may_scroll()
        || xact::is_serializable()
        || Restriction::of(recipe.query, given) != Restriction::None
    {
        return None;
    }
    executor::before_run(execution, |pause| {
        let (record, context) = (Record::ensure(execution, given, recipe), execution.context());
        let statement = context.run(|| given.with_same_nodes());
        statement.limit_jit(0);
        let (clock, scans) = (Instant::now(), estimates::spared_scans(&recipe));
        let start = own_time(clock);
        let (mut search_time, mut last_limit) = (recipe.tally.spared_time, 0.0);
        let arguments = show::arguments(execution, &recipe, Goal::NativePlan);
        let sample =
            || lock_indexes(given).then(|| Context::new().run(|| planner::time_of_search(recipe.query, arguments)));
        for attempt in 0..MOST_ATTEMPTS {
            if attempt == 1 {
                search_time = search_time.max(pause.plan(f64::INFINITY, sample).ok()??);
            }
            // On a busy server the search would have waited for a processor too, so that time is not counted.
            let before = own_time(clock);
            let now = Progress { lost: before - start, last_limit, ..Progress::default() };
            let Some(limit) = policy::in_place_of(search_time, scans, &now) else { break };
            match pause.attempt(statement, 0, limit, settings::forced_losses() > 0) {
                Ok(winner) => {
                    record.taken.set(Some(winner.take_over(execution)));
                    execution.adopt(context);
                    return Some(());
                }
                Err(Loss::Time) => last_limit = own_time(clock) - before,
                // PostgreSQL's plan would come to that count too, though perhaps after years.
                Err(Loss::Error(report)) if report.is_like(&Error::TooManyRows.report()) => return None,
                Err(Loss::Error(_) | Loss::Effect) => break,
            }
        }
        let native = pause.plan(f64::INFINITY, || context.run(|| search(&recipe, given, arguments))).ok()??;
        context.run(|| executor::replace_plan(execution, native));
        execution.adopt(context);
        Some(())
    })?
}
