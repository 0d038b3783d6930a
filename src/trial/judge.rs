//! What is done whenever a plan on trial is paused.

use super::estimates;
use super::executor::{Attempt, Loss, Pause, Verdict, Winner, clock};
use super::history::{Ending, History, Win};
use super::kind::Kind;
use super::policy::Account;
use super::reason::{Kept, SLOW};
use super::record::Record;
use super::rivals::{Action, Rivals};
use super::schedule::{Schedule, Step};
use super::second::{self, Declined};
use crate::error::Error;
use crate::explain::TrialNote;
use crate::join::exec::KeptWork;
use crate::pg::error::{Report, catch};
use crate::pg::planning::plan::Statement;
use crate::pg::running::execution::{Execution, Run};
use crate::pg::sys::NodeTag;
use crate::planner::Recipe;
use crate::safety::Switch;
use crate::settings::{self, Rewrite};
use once_cell::unsync::OnceCell;
use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;
use std::time::Duration;

/// While it waits, the policy is asked again once the first plan's time has grown by this share, and by at least so much.
const WAIT_SHARE: f64 = 0.02;
const LEAST_WAIT: f64 = 100e-6;

// The time of all plannings and attempts of this process. A statement's allowance also pays for those of its functions' statements.
thread_local!(static PAUSED: Cell<Duration> = const { Cell::new(Duration::ZERO) });

/// All that lasts for one trial. It may be dropped with the execution's memory, so it owns nothing of PostgreSQL's.
pub struct Trial {
    execution: Execution,
    first: Statement,
    pub recipe: Recipe,
    pub switch: Switch,
    /// Whether `lpbound.trial` was `watch` when it began. Its rows are then not held, so it must never switch.
    pub only_watches: bool,
    pinned: Option<Kind>,
    is_parallel: bool,
    /// It is made at the first pause.
    schedule: OnceCell<Box<RefCell<Schedule>>>,
    /// The first plan's time before which the policy is not asked again.
    next_look: Cell<f64>,
    losses: Cell<u32>,
    history: History,
    /// Whether the query has been planned again, and whether an attempt was left out for `watch`.
    is_replanned: Cell<bool>,
    is_watched: Cell<bool>,
    /// The time of a cursor's earlier fetches, and the part of that which went into plannings and attempts.
    earlier: Cell<[Duration; 2]>,
    /// The first plan's steps at the last pause.
    steps: Cell<u64>,
}

impl Trial {
    pub fn new(run: Run, recipe: Recipe, switch: Switch, pinned: Option<Kind>) -> Trial {
        let only_watches = settings::trial() == settings::Trial::Watch;
        let (execution, first) = (run.execution, run.execution.statement());
        Trial {
            execution,
            first,
            recipe,
            switch,
            only_watches,
            pinned: pinned.filter(|_| !only_watches),
            is_parallel: run.is_parallel(),
            schedule: OnceCell::new(),
            next_look: Cell::new(0.0),
            losses: Cell::new(0),
            history: History::new(execution, first, recipe),
            is_replanned: Cell::new(false),
            is_watched: Cell::new(false),
            earlier: Cell::default(),
            steps: Cell::new(0),
        }
    }

    pub fn record(&self) -> Rc<Record> {
        Record::ensure(self.execution, self.first, self.recipe)
    }

    fn schedule(&self) -> RefMut<'_, Schedule> {
        self.schedule.get_or_init(|| Box::new(RefCell::new(self.new_schedule()))).borrow_mut()
    }

    fn new_schedule(&self) -> Schedule {
        let planning_time = if settings::has_step_clock() { 0.0 } else { self.recipe.planning_time };
        Schedule::new(Rivals::new(planning_time, self.recipe.tally.correlates), self.pinned, self.is_parallel)
    }

    fn must_lose(&self) -> bool {
        self.losses.get() < settings::forced_losses()
    }

    /// For tests. An attempt that must be lost has a microsecond for each step so far, and so ends at a point of its own.
    fn force(&self, first_at: u64, pause: &Pause) -> Result<Action, Verdict> {
        let rivals = &self.schedule().rivals;
        let losses = self.losses.get();
        let due = (first_at + 1).saturating_mul(1 << losses.min(40)) - 1;
        let turn = [Kind::Bounds, Kind::Bounds, Kind::Indexes, Kind::Widest][losses as usize % 4];
        // A wider search may have taken the place of the first.
        let wider = rivals.plan(Kind::Widest).map(|_| Kind::Widest);
        let rewrite = settings::forced_rewrite()
            .map(|own| if own == Rewrite::Narrowed { Kind::Narrowed } else { Kind::Unnested });
        let kind = rewrite
            .into_iter()
            .chain([turn, Kind::Bounds])
            .find(|&kind| rivals.is_left(kind))
            .or(wider)
            .ok_or(Verdict::Keep)?;
        let limit = if rivals.is_made(kind) && self.must_lose() { pause.steps as f64 * 1e-6 } else { f64::INFINITY };
        if pause.steps < due { Err(Verdict::Wait(due)) } else { Ok(rivals.action(kind, limit)) }
    }
}

/// The trial within one run.
pub struct Judge<'a> {
    trial: &'a Trial,
    run: Run,
    start: Duration,
    paused_before: Duration,
    won: Cell<Option<Duration>>,
    /// User code may run before the next run, so this lasts for one.
    saved_work: OnceCell<Rc<KeptWork>>,
}

impl Judge<'_> {
    pub fn new(trial: &Trial, run: Run) -> Judge<'_> {
        Judge {
            trial,
            run,
            start: clock::now(),
            paused_before: PAUSED.get(),
            won: Cell::new(None),
            saved_work: OnceCell::new(),
        }
    }

    /// The steps at which it wants to be asked, at the latest.
    pub fn first_look(&self) -> u64 {
        match settings::forced_budget() {
            _ if self.trial.pinned.is_some() => 0,
            Some(forced) => forced,
            None if self.run.is_parallel() => 0,
            None => u64::MAX,
        }
    }

    /// The time of the trial until `end`.
    fn time_until(&self, end: Duration) -> Duration {
        self.trial.earlier.get()[0] + end.saturating_sub(self.start)
    }

    /// That of all plannings and attempts.
    fn lost(&self) -> Duration {
        self.trial.earlier.get()[1] + (PAUSED.get() - self.paused_before)
    }

    /// The first plan's own.
    fn spent(&self) -> Duration {
        self.time_until(clock::now()).saturating_sub(self.lost())
    }

    /// The next action, or else what becomes of the pause.
    fn decide(&self, pause: &Pause) -> Result<Action, Verdict> {
        let trial = self.trial;
        if let Some(forced) = settings::forced_budget().filter(|_| trial.pinned.is_none()) {
            return trial.force(forced, pause);
        }
        let spent = self.spent().as_secs_f64();
        if spent >= trial.next_look.get() {
            let account = Account {
                spent,
                expected: estimates::of_first(trial.first),
                known: 0.0,
                paid: self.lost().as_secs_f64(),
            };
            match trial.schedule().next(account, pause, &trial.history) {
                Step::Act(action) => return Ok(action),
                Step::Keep => return Err(Verdict::Keep),
                Step::Wait => trial.next_look.set(spent + LEAST_WAIT.max(WAIT_SHARE * spent)),
            }
        }
        // A plan is paused often in any case, unless it waits for workers.
        let steps = pause.steps + ((trial.next_look.get() - spent) / clock::STEP) as u64;
        Err(Verdict::Wait(if trial.is_parallel { steps } else { u64::MAX }))
    }

    pub fn judge(&self, pause: &Pause) -> Verdict {
        let trial = self.trial;
        clock::advance(pause.steps - trial.steps.replace(pause.steps));
        loop {
            let verdict = match self.decide(pause) {
                Ok(Action::Attempt(..)) if trial.only_watches => Some(self.watch()),
                Ok(action) => self.act(action, pause),
                Err(verdict) => Some(verdict),
            };
            let Some(verdict) = verdict else { continue };
            if matches!(verdict, Verdict::Keep) {
                trial.schedule().has_given_up = true;
                self.release(None);
            }
            return verdict;
        }
    }

    /// `None` if the trial goes on.
    fn act(&self, action: Action, pause: &Pause) -> Option<Verdict> {
        let start = clock::now();
        let (Action::Plan(kind, limit) | Action::Attempt(kind, limit)) = action;
        let outcome = match action {
            Action::Plan(..) => self.plan(pause, kind, limit).map(|()| None),
            Action::Attempt(..) => self.attempt(pause, kind, limit).map(Some),
        };
        let time = clock::since(start);
        PAUSED.set(PAUSED.get() + time);
        match (action, &outcome) {
            (Action::Plan(..), _) => self.trial.schedule().planning_time += time,
            (Action::Attempt(..), Err(_)) => self.note_lost_attempt(kind, time),
            (Action::Attempt(..), Ok(_)) => {}
        }
        match outcome {
            Ok(winner) => winner.map(|winner| self.note_win(winner, kind, pause.steps, start)),
            Err(Loss::Time) => self.try_again_later(kind, time.as_secs_f64()),
            // One that has given way to a lock has to wait as if it had used its time.
            Err(Loss::Error(report)) if matches!(report.cause(), Some(Error::GaveWay)) => {
                self.try_again_later(kind, if limit.is_finite() { limit } else { time.as_secs_f64() })
            }
            Err(Loss::Error(report)) => self.after_error(kind, *report),
            Err(Loss::Effect) => {
                self.trial.schedule().obstacle = Some(Kept::HasEffect.cause());
                Some(Verdict::Keep)
            }
        }
    }

    fn try_again_later(&self, kind: Kind, time: f64) -> Option<Verdict> {
        let saved = if settings::has_step_clock() { 0.0 } else { self.saved_time(kind).as_secs_f64() };
        self.trial.schedule().note_loss(kind, time, saved);
        self.trial.losses.set(self.trial.losses.get() + 1);
        None
    }

    /// The first plan is likely to meet the same error, unless a rewrite has added it.
    fn after_error(&self, kind: Kind, report: Report) -> Option<Verdict> {
        if self.is_certain(&report) {
            report.raise();
        }
        let mut schedule = self.trial.schedule();
        // Its message may quote a value.
        schedule.obstacle = Some(Kept::Failed.cause().about(Some(format!("SQLSTATE {}", report.sqlstate()))));
        if kind.rewrite().is_none() {
            return Some(Verdict::Keep);
        }
        schedule.rivals.rule_out(kind);
        None
    }

    /// The time of the work on one plan that lost attempts have left.
    fn saved_time(&self, kind: Kind) -> Duration {
        let plan = self.trial.schedule().rivals.plan(kind);
        self.saved_work.get().zip(plan).map_or(Duration::ZERO, |(saved, plan)| saved.time(plan.statement))
    }

    /// An attempt whose work is kept does not count as lost yet.
    fn note_lost_attempt(&self, kind: Kind, time: Duration) {
        self.trial.schedule().has_lost_attempt = true;
        let before = self.saved_time(kind);
        self.saved_work.get().inspect(|saved| saved.settle());
        let after = self.saved_time(kind);
        self.trial.history.note_lost_attempts(u64::from(after <= before), (time + before).saturating_sub(after));
    }

    /// Frees the work of lost attempts, which is itself lost unless it was for the `winner`.
    fn release(&self, winner: Option<Kind>) {
        let Some(saved) = self.saved_work.get() else { return };
        for kind in Kind::ALL.into_iter().filter(|&kind| Some(kind) != winner && !self.saved_time(kind).is_zero()) {
            self.trial.history.note_lost_attempts(1, self.saved_time(kind));
        }
        saved.release();
    }

    fn watch(&self) -> Verdict {
        self.trial.is_watched.set(true);
        self.trial.history.note_watched();
        Verdict::Keep
    }

    /// Whether the first plan would come to the second's error too, though perhaps after years: that of a count beyond `bigint`.
    fn is_certain(&self, report: &Report) -> bool {
        let first = self.trial.first;
        let may_stop = !first.subplans.is_null() || first.nodes().any(|plan| plan.type_ == NodeTag::T_Limit);
        report.is_like(&Error::TooManyRows.report()) && !may_stop && self.run.rows().is_none()
    }

    fn plan(&self, pause: &Pause, kind: Kind, limit: f64) -> Result<(), Loss> {
        let (Trial { execution, recipe, .. }, start) = (self.trial, clock::now());
        let was_replanned = self.trial.is_replanned.replace(true);
        let found = execution.with_memory(|memory| {
            pause.plan(limit, || memory.make(|| second::find(*execution, recipe, kind.goal())))
        })?;
        match found.plan {
            Err(Declined::NoRewrite) => self.trial.is_replanned.set(was_replanned),
            Err(declined @ Declined::Unsafe(..)) => {
                let cause = declined.cause(self.trial.first);
                self.trial.schedule().obstacle = cause;
            }
            Err(Declined::NothingNew) | Ok(_) => clock::advance(estimates::steps_of_planning(recipe)),
        }
        let mut schedule = self.trial.schedule();
        schedule.refusal = found.refusal.or(schedule.refusal);
        schedule.rivals.note_planning(kind, found, clock::since(start).as_secs_f64());
        Ok(())
    }

    fn attempt(&self, pause: &Pause, kind: Kind, limit: f64) -> Result<Winner, Loss> {
        let second = self.trial.schedule().rivals.plan(kind).expect("a second plan");
        let attempt = Attempt {
            statement: second.statement,
            depth: second.depth,
            limit,
            too_many_rows: self.trial.switch.too_many_rows(),
            is_endless: self.trial.must_lose(),
        };
        let start = clock::now();
        let (saved, timed) =
            (self.saved_work.get_or_init(Rc::default), Some(limit).filter(|_| !settings::has_step_clock()));
        catch(|| saved.during(second.statement, timed, || pause.attempt(attempt))).unwrap_or_else(|cancellation| {
            PAUSED.set(PAUSED.get() + clock::since(start));
            self.trial.history.note_unfinished_attempt(clock::since(start));
            cancellation.raise()
        })
    }

    fn note_win(&self, winner: Winner, kind: Kind, steps: u64, start: Duration) -> Verdict {
        let trial = self.trial;
        let before_win = self.time_until(start);
        let record = trial.record();
        let saved = self.saved_time(kind);
        self.release(Some(kind));
        record.goal.set(kind.goal());
        let skipped = if trial.pinned.is_some() {
            TrialNote::skipped().since(Kept::OtherPinned.cause())
        } else {
            TrialNote::skipped()
        };
        let note = if steps == 0 { skipped } else { TrialNote::dropped(steps, before_win) };
        record.trial.set(Some(note.for_rewrite(kind.rewrite())));
        let time = clock::since(start) + if settings::has_step_clock() { Duration::ZERO } else { saved };
        let first = self.spent().min(before_win);
        let rows = trial.schedule().rivals.plan(kind).expect("a second plan").rows;
        trial.history.note_switch(
            [first, before_win.saturating_sub(saved).max(first), time],
            Win { kind, time: time.as_secs_f64(), rows },
        );
        self.won.set(Some(clock::now()));
        Verdict::Drop(winner)
    }

    /// Called after a run in which the first plan was dropped.
    pub fn finish_switch(self, winner: Winner) {
        self.trial.record().taken.set(Some(winner.take_over(self.trial.execution)));
        let planning_time = self.trial.schedule().planning_time;
        self.trial.history.note_delivery(clock::since(self.won.get().expect("a win")), planning_time);
    }

    /// Called after one that another may follow.
    pub fn suspend(self) {
        self.release(None);
        self.trial.earlier.set([self.time_until(clock::now()), self.lost()]);
    }

    /// Called if the statement is cancelled.
    pub fn note_cancellation(&self) {
        let trial = self.trial;
        if trial.is_watched.get() {
            trial.history.note_watched_time(self.spent());
        }
        if self.spent() >= SLOW && self.won.get().is_none() {
            let reason = if trial.only_watches { Kept::Watched } else { Kept::Cancelled };
            trial.history.note_slow_run(self.spent(), reason.cause());
        }
    }

    /// Called after a run in which the first plan has given the rows. `was_kept` says that it has not been open to its end.
    pub fn close(self, was_kept: bool) {
        let trial = self.trial;
        self.release(None);
        let time = self.spent();
        if trial.schedule.get().is_none() && time < SLOW {
            return;
        }
        let schedule = trial.schedule();
        let is_slow = time + self.lost() >= SLOW;
        let cause = if trial.is_watched.get() {
            Kept::Watched.cause()
        } else {
            schedule.cause(was_kept && !trial.only_watches)
        };
        if is_slow || schedule.obstacle.is_some() {
            trial.record().trial.update(|note| note.map(|note| note.since(cause)));
        }
        if trial.is_watched.get() {
            trial.history.note_watched_time(time);
        }
        if is_slow || trial.is_replanned.get() || schedule.has_asked() {
            let ending = Ending {
                was_watched: trial.is_watched.get(),
                was_replanned: trial.is_replanned.get() && trial.pinned.is_none(),
                had_credit: schedule.has_had_credit,
                planning_time: schedule.planning_time,
                cause,
            };
            trial.history.note_first_plan(time, ending);
        }
    }
}
