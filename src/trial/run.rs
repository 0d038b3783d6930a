//! The first run of an execution, in which its plan is on trial.

use super::course::Course;
use super::executor::{self, Loss, Pause, Terms, Verdict, Winner};
use super::history::{self, History};
use super::policy::{self, Action, First, Progress, Second};
use super::record::Record;
use super::second::SecondPlan;
use super::{estimates, record, show, unsearched};
use crate::catalog::pins::Pin;
use crate::error::Error;
use crate::explain::TrialNote;
use crate::pg::error::catch;
use crate::pg::memory::{self, Context};
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::running::execution::Run;
use crate::pg::sys::{BLCKSZ, CmdType, NodeTag};
use crate::planner::{Goal, Hazard, Recipe};
use crate::settings;
use once_cell::unsync::OnceCell;
use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

/// The held rows in a file may be this many times as large as the statement's tables.
const HELD_READINGS: f64 = 16.0;

// The time of all plannings and attempts of this process. A statement's allowance also pays for those of its functions' statements.
thread_local!(static PAUSED: Cell<Duration> = const { Cell::new(Duration::ZERO) });

struct Trial {
    run: Run,
    first: Statement,
    recipe: Recipe,
    goal: Goal,
    estimate: OnceCell<First>,
    start: Instant,
    paused_before: Duration,
    /// With the memory that it is in.
    second: RefCell<Option<(SecondPlan, Context)>>,
    losses: Cell<u32>,
    last_limit: Cell<f64>,
    last_pages: Cell<u64>,
    history: History,
    course: Course,
    /// Whether the query has been planned again, whether an attempt was left out for `watch`, and when one won.
    is_replanned: Cell<bool>,
    is_watched: Cell<bool>,
    won: Cell<Option<Instant>>,
}

/// Called for the first run of an execution whose plan carries something of ours.
pub fn run(run: Run) {
    let mut recipe = Recipe::of(run.execution.statement());
    if let Some(unsearched) = recipe.filter(|recipe| recipe.hazard == Hazard::Unsearched)
        && unsearched::prepare(run, unsearched).is_some()
    {
        if let Some(resources) = record::resources(run.execution) {
            return resources.run(|| run.go());
        }
        recipe = Recipe::of(run.execution.statement());
    }
    let tried = match recipe.and_then(|recipe| Trial::new(run, recipe)) {
        Some(trial) => trial.hold(),
        None => executor::run_in_worker(run),
    };
    if tried.is_none() {
        run.go();
    }
}

/// Whether WHERE CURRENT OF may ask a cursor with this plan for the place of its scan.
fn is_updatable(plan: Plan) -> bool {
    let passes_on =
        [NodeTag::T_Result, NodeTag::T_Limit, NodeTag::T_SubqueryScan, NodeTag::T_Append].contains(&plan.type_);
    if passes_on { plan.children().into_iter().any(is_updatable) } else { !plan.scanned().is_empty() }
}

fn only_watches() -> bool {
    settings::trial() == settings::Trial::Watch
}

impl Trial {
    fn new(run: Run, recipe: Recipe) -> Option<Trial> {
        let (first, goal) = (run.execution.statement(), Goal::second().filter(|_| run.is_first())?);
        let pin = history::pin_of(run.execution, &recipe);
        let is_tried = recipe.goal == Goal::NativePlan && show::obstacle(&recipe).is_none() && pin != Some(Pin::Native);
        is_tried.then(|| Trial {
            run,
            first,
            recipe,
            goal,
            estimate: OnceCell::new(),
            start: Instant::now(),
            paused_before: PAUSED.get(),
            second: RefCell::new(None),
            losses: Cell::new(0),
            last_limit: Cell::new(0.0),
            last_pages: Cell::new(0),
            history: History::new(run.execution, first, recipe),
            course: Course::new(pin == Some(Pin::Bound) && !only_watches(), run.is_parallel()),
            is_replanned: Cell::new(false),
            is_watched: Cell::new(false),
            won: Cell::new(None),
        })
    }

    /// `None` if nothing has run.
    fn hold(self) -> Option<()> {
        let execution = self.run.execution;
        if !only_watches() && show::may_be_printed(execution) {
            Record::ensure(execution, self.first, self.recipe).trial.set(Some(TrialNote::kept()));
        }
        let budget = if self.course.is_pinned {
            0
        } else {
            settings::forced_budget().unwrap_or(if self.run.is_parallel() { 0 } else { u64::MAX })
        };
        let volatile = self.recipe.hazard == Hazard::VolatileOutput;
        let winner = executor::run_on_trial(
            self.run,
            Terms { budget, volatile, spills: self.spills(), judge: &|pause| self.judge(pause) },
        )?;
        if let Some((winner, won)) = winner.zip(self.won.get()) {
            Record::ensure(execution, self.first, self.recipe).taken.set(Some(winner.take_over(execution)));
            self.history.note_delivery(won.elapsed());
        } else if self.is_replanned.get() || self.course.has_asked() {
            self.history.note_first_plan(
                self.spent(),
                self.is_watched.get(),
                self.is_replanned.get() && !self.course.is_pinned,
            );
        }
        Some(())
    }

    /// An UPDATE or a DELETE may find the same few rows again and again. So its rows may go to a file, of a few times the size
    /// of its tables. That has to count against no limit.
    fn spills(&self) -> f64 {
        let writes = [CmdType::CMD_UPDATE, CmdType::CMD_DELETE].contains(&self.first.commandType);
        let bytes = HELD_READINGS * self.recipe.tally.pages * f64::from(BLCKSZ);
        if writes && !memory::limits_temporary_files() { bytes / memory::work_bytes() as f64 } else { 0.0 }
    }

    /// The first plan's own time.
    fn spent(&self) -> Duration {
        self.start.elapsed().saturating_sub(PAUSED.get() - self.paused_before)
    }

    fn decide(&self, pause: &Pause) -> Action {
        let second = self.second.borrow().as_ref().map(|(second, _)| second.estimate);
        if let Some(forced) = settings::forced_budget().filter(|_| !self.course.is_pinned) {
            return self.force(forced, pause, second.is_some());
        }
        let lost = PAUSED.get() - self.paused_before;
        let now = Progress {
            steps: pause.steps as f64,
            results: if self.merges_matches() { 0.0 } else { pause.results as f64 },
            spent: self.spent().as_secs_f64(),
            lost: lost.as_secs_f64(),
            last_limit: self.last_limit.get(),
            last_pages: self.last_pages.get() as f64,
        };
        let first =
            self.estimate.get_or_init(|| estimates::of_first(&self.recipe, self.first, self.run.rows().is_none()));
        let second = second.map(|second| Second { is_proved: second.is_proved && !self.must_lose(), ..second });
        let usual = match second {
            None if pause.is_full => policy::last_chance(&now),
            _ => policy::decide(first, second.as_ref(), &now),
        };
        self.course.adjust(usual, &now, self.second.borrow().as_ref().map(|(second, _)| second.rows), &self.history)
    }

    /// Whether the second plan writes a row once for all its matches.
    fn merges_matches(&self) -> bool {
        self.second.borrow().as_ref().is_some_and(|(second, _)| second.merges_matches)
    }

    /// For tests. An attempt that must be lost has a microsecond for each step so far, and so ends at a point of its own.
    fn force(&self, first_at: u64, pause: &Pause, is_planned: bool) -> Action {
        let due = (first_at + 1).saturating_mul(1 << self.losses.get().min(40)) - 1;
        match is_planned {
            false if pause.is_full => Action::Plan(f64::INFINITY),
            _ if pause.steps < due => Action::Wait(due as f64),
            false => Action::Plan(f64::INFINITY),
            true if self.must_lose() => Action::Attempt(pause.steps as f64 * 1e-6),
            true => Action::Replace,
        }
    }

    fn must_lose(&self) -> bool {
        self.losses.get() < settings::forced_losses()
    }

    fn judge(&self, pause: &Pause) -> Verdict {
        loop {
            let (action, start) = (self.decide(pause), Instant::now());
            let pages = executor::pages_read();
            let (limit, outcome) = match action {
                Action::Wait(_) if pause.is_full && !self.merges_matches() => return Verdict::Keep,
                Action::Wait(steps) => return Verdict::Wait(steps as u64),
                Action::Attempt(_) | Action::Replace if only_watches() => return self.watch(),
                Action::Plan(limit) => (limit, self.plan(pause, limit).map(|()| None)),
                Action::Attempt(limit) => (limit, self.attempt(pause, limit).map(Some)),
                Action::Replace => (f64::INFINITY, self.attempt(pause, f64::INFINITY).map(Some)),
            };
            PAUSED.set(PAUSED.get() + start.elapsed());
            if outcome.is_err() && matches!(action, Action::Attempt(_) | Action::Replace) {
                self.history.note_lost_attempt(start.elapsed(), self.course.is_early());
            }
            match outcome {
                Ok(Some(winner)) => return self.switch(winner, pause.steps, start),
                Ok(None) if self.second.borrow().is_none() => return Verdict::Keep,
                Ok(None) => self.last_limit.set(0.0),
                Err(Loss::Error(report)) if self.is_certain(&report) => report.raise(),
                Err(Loss::Error(report)) if !matches!(report.cause(), Some(Error::GaveWay)) => return Verdict::Keep,
                Err(Loss::Effect) => return Verdict::Keep,
                Err(Loss::Time | Loss::Error(_)) => {
                    self.losses.set(self.losses.get() + 1);
                    self.last_limit.set(limit);
                    self.last_pages.set(executor::pages_read() - pages);
                }
            }
        }
    }

    fn watch(&self) -> Verdict {
        self.is_watched.set(true);
        self.history.note_watched();
        Verdict::Keep
    }

    /// Whether the first plan would come to the second's error too, though perhaps after years: that of a count beyond `bigint`.
    fn is_certain(&self, report: &crate::pg::error::Report) -> bool {
        let may_stop = !self.first.subplans.is_null() || self.first.nodes().any(|plan| plan.type_ == NodeTag::T_Limit);
        report.is_like(&Error::TooManyRows.report()) && !may_stop && self.run.rows().is_none()
    }

    fn plan(&self, pause: &Pause, limit: f64) -> Result<(), Loss> {
        let execution = self.run.execution;
        if self.run.rows().is_some() && self.first.rowMarks.is_null() && is_updatable(self.first.planTree()) {
            return Ok(());
        }
        self.is_replanned.set(true);
        let context = execution.context();
        let second = pause.plan(limit, || context.run(|| SecondPlan::new(execution, &self.recipe, self.goal)))?;
        self.second.replace(second.map(|second| (second, context)));
        Ok(())
    }

    fn attempt(&self, pause: &Pause, limit: f64) -> Result<Winner, Loss> {
        let (statement, depth) =
            self.second.borrow().as_ref().map(|(second, _)| (second.statement, second.depth)).expect("a second plan");
        let start = Instant::now();
        catch(|| pause.attempt(statement, depth, limit, self.must_lose())).unwrap_or_else(|cancellation| {
            self.history.note_unfinished_attempt(start.elapsed());
            cancellation.raise()
        })
    }

    fn switch(&self, winner: Winner, steps: u64, start: Instant) -> Verdict {
        let (execution, lost) = (self.run.execution, start - self.start);
        let (second, context) = self.second.take().expect("a second plan");
        execution.adopt(context);
        let record = Record::ensure(execution, self.first, self.recipe);
        record.goal.set(self.goal);
        let skipped = if self.course.is_pinned {
            TrialNote::skipped().since("the other is pinned")
        } else {
            TrialNote::skipped()
        };
        record.trial.set(Some(if steps == 0 { skipped } else { TrialNote::dropped(steps, lost) }));
        let times = [self.spent().min(lost), lost, start.elapsed()];
        self.history.note_switch(times, second.rows, self.course.is_early());
        self.won.set(Some(Instant::now()));
        Verdict::Drop(winner)
    }
}
