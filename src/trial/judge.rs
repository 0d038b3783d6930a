//! What is done whenever a plan on trial is paused.

use super::course::{Course, Step};
use super::executor::{self, Loss, Pause, Verdict, Winner};
use super::history::History;
use super::kind::Kind;
use super::policy::{self, Action, First, Progress};
use super::record::Record;
use super::rivals::Rivals;
use super::{estimates, second};
use crate::error::Error;
use crate::explain::TrialNote;
use crate::pg::error::{Report, catch};
use crate::pg::planning::plan::Statement;
use crate::pg::running::execution::{Execution, Run};
use crate::pg::sys::NodeTag;
use crate::planner::Recipe;
use crate::settings;
use once_cell::unsync::OnceCell;
use std::cell::{Cell, LazyCell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

// The time of all plannings and attempts of this process. A statement's allowance also pays for those of its functions' statements.
thread_local!(static PAUSED: Cell<Duration> = const { Cell::new(Duration::ZERO) });

/// All that lasts for one trial. It may be dropped with the execution's memory, so it owns nothing of PostgreSQL's.
pub struct Trial {
    execution: Execution,
    first: Statement,
    pub recipe: Recipe,
    estimate: OnceCell<First>,
    rivals: LazyCell<Box<RefCell<Rivals>>>,
    losses: Cell<u32>,
    history: History,
    course: Course,
    /// Whether the query has been planned again, and whether an attempt was left out for `watch`.
    is_replanned: Cell<bool>,
    is_watched: Cell<bool>,
    /// The time of a cursor's earlier fetches, and the part of that which went into plannings and attempts.
    earlier: Cell<[Duration; 2]>,
}

fn only_watches() -> bool {
    settings::trial() == settings::Trial::Watch
}

impl Trial {
    pub fn new(run: Run, recipe: Recipe, pinned: Option<Kind>) -> Trial {
        let (execution, first) = (run.execution, run.execution.statement());
        Trial {
            execution,
            first,
            recipe,
            estimate: OnceCell::new(),
            rivals: LazyCell::new(|| Box::new(RefCell::new(Rivals::new()))),
            losses: Cell::new(0),
            history: History::new(execution, first, recipe),
            course: Course::new(pinned.filter(|_| !only_watches()), run.is_parallel()),
            is_replanned: Cell::new(false),
            is_watched: Cell::new(false),
            earlier: Cell::default(),
        }
    }

    pub fn record(&self) -> Rc<Record> {
        Record::ensure(self.execution, self.first, self.recipe)
    }

    fn must_lose(&self) -> bool {
        self.losses.get() < settings::forced_losses()
    }

    /// For tests. An attempt that must be lost has a microsecond for each step so far, and so ends at a point of its own.
    fn force(&self, first_at: u64, pause: &Pause) -> Option<Step> {
        let (rivals, losses) = (self.rivals.borrow(), self.losses.get());
        let due = (first_at + 1).saturating_mul(1 << losses.min(40)) - 1;
        let turn = [Kind::Bounds, Kind::Bounds, Kind::Indexes, Kind::Widest][losses as usize % 4];
        let is_left = |&kind: &Kind| !rivals.is_made(kind) || rivals.plan(kind).is_some();
        // A wider search may have taken the place of the first.
        let wider = rivals.plan(Kind::Widest).map(|_| Kind::Widest);
        let kind = [turn, Kind::Bounds].into_iter().find(is_left).or(wider)?;
        let action = match rivals.is_made(kind) {
            false if pause.is_full => Action::Plan(f64::INFINITY),
            _ if pause.steps < due => Action::Wait(due as f64),
            false => Action::Plan(f64::INFINITY),
            true if self.must_lose() => Action::Attempt(pause.steps as f64 * 1e-6),
            true => Action::Replace,
        };
        Some((kind, action))
    }
}

/// The trial within one run.
pub struct Judge<'a> {
    trial: &'a Trial,
    run: Run,
    start: Instant,
    paused_before: Duration,
    won: Cell<Option<Instant>>,
}

impl Judge<'_> {
    pub fn new(trial: &Trial, run: Run) -> Judge<'_> {
        Judge { trial, run, start: Instant::now(), paused_before: PAUSED.get(), won: Cell::new(None) }
    }

    /// The steps at which it wants to be asked, at the latest.
    pub fn first_look(&self) -> u64 {
        match settings::forced_budget() {
            _ if self.trial.course.is_pinned() => 0,
            Some(forced) => forced,
            None if self.run.is_parallel() => 0,
            None => u64::MAX,
        }
    }

    /// The time of the trial until `end`.
    fn time_until(&self, end: Instant) -> Duration {
        self.trial.earlier.get()[0] + (end - self.start)
    }

    /// That of all plannings and attempts.
    fn lost(&self) -> Duration {
        self.trial.earlier.get()[1] + (PAUSED.get() - self.paused_before)
    }

    /// The first plan's own.
    fn spent(&self) -> Duration {
        self.time_until(Instant::now()).saturating_sub(self.lost())
    }

    /// `None` if there is no more to be done.
    fn decide(&self, pause: &Pause) -> Option<Step> {
        let (trial, rivals) = (self.trial, self.trial.rivals.borrow());
        if let Some(forced) = settings::forced_budget().filter(|_| !trial.course.is_pinned()) {
            return trial.force(forced, pause);
        }
        let now = Progress {
            steps: pause.steps as f64,
            results: if self.merges_matches() { 0.0 } else { pause.results as f64 },
            spent: self.spent().as_secs_f64(),
            waste: pause.waste,
            lost: self.lost().as_secs_f64(),
            ..Progress::default()
        };
        let first =
            trial.estimate.get_or_init(|| estimates::of_first(&trial.recipe, trial.first, self.run.rows().is_none()));
        let usual = match pause.is_full && !rivals.is_made(Kind::Bounds) {
            true => Some((Kind::Bounds, policy::last_chance(&rivals.progress(Kind::Bounds, &now)))),
            false => rivals.decide(first, &now, !trial.must_lose()),
        };
        trial.course.adjust(usual, &now, &rivals, &trial.history)
    }

    /// Whether the second plan writes a row once for all its matches.
    fn merges_matches(&self) -> bool {
        self.trial.rivals.borrow().of_bounds().is_some_and(|second| second.merges_matches)
    }

    pub fn judge(&self, pause: &Pause) -> Verdict {
        let trial = self.trial;
        while let Some((kind, action)) = self.decide(pause) {
            let (start, pages) = (Instant::now(), executor::pages_read());
            let (limit, outcome) = match action {
                Action::Wait(_) if pause.is_full && !self.merges_matches() => break,
                Action::Wait(steps) => return Verdict::Wait(steps as u64),
                Action::Attempt(_) | Action::Replace if only_watches() => return self.watch(),
                Action::Plan(limit) => (limit, self.plan(pause, kind, limit).map(|()| None)),
                Action::Attempt(limit) => (limit, self.attempt(pause, kind, limit).map(Some)),
                Action::Replace => (f64::INFINITY, self.attempt(pause, kind, f64::INFINITY).map(Some)),
            };
            PAUSED.set(PAUSED.get() + start.elapsed());
            if outcome.is_err() && matches!(action, Action::Attempt(_) | Action::Replace) {
                trial.history.note_lost_attempt(start.elapsed(), trial.course.is_early());
            }
            match outcome {
                Ok(Some(winner)) => return self.switch(winner, kind, pause.steps, start),
                Ok(None) => {}
                Err(Loss::Error(report)) if self.is_certain(&report) => report.raise(),
                Err(Loss::Error(report)) if !matches!(report.cause(), Some(Error::GaveWay)) => break,
                Err(Loss::Effect) => break,
                Err(Loss::Time | Loss::Error(_)) => {
                    trial.losses.set(trial.losses.get() + 1);
                    trial.rivals.borrow_mut().note_loss(kind, limit, (executor::pages_read() - pages) as f64);
                }
            }
        }
        Verdict::Keep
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
        let (Trial { execution, recipe, .. }, start) = (self.trial, Instant::now());
        self.trial.is_replanned.set(true);
        let context = execution.context();
        let found = pause.plan(limit, || context.run(|| second::find(*execution, recipe, kind.goal())))?;
        if found.plan.is_some() {
            execution.adopt(context);
        }
        self.trial.rivals.borrow_mut().note_planning(kind, found, start.elapsed().as_secs_f64());
        Ok(())
    }

    fn attempt(&self, pause: &Pause, kind: Kind, limit: f64) -> Result<Winner, Loss> {
        let (second, start) = (self.trial.rivals.borrow().plan(kind).expect("a second plan"), Instant::now());
        catch(|| pause.attempt(second.statement, second.depth, limit, self.trial.must_lose())).unwrap_or_else(
            |cancellation| {
                self.trial.history.note_unfinished_attempt(start.elapsed());
                cancellation.raise()
            },
        )
    }

    fn switch(&self, winner: Winner, kind: Kind, steps: u64, start: Instant) -> Verdict {
        let (trial, lost) = (self.trial, self.time_until(start));
        let (record, rows) = (trial.record(), trial.rivals.borrow().plan(kind).expect("a second plan").rows);
        record.goal.set(kind.goal());
        let skipped = if trial.course.is_pinned() {
            TrialNote::skipped().since("the other is pinned")
        } else {
            TrialNote::skipped()
        };
        record.trial.set(Some(if steps == 0 { skipped } else { TrialNote::dropped(steps, lost) }));
        trial.history.note_switch(
            [self.spent().min(lost), lost, start.elapsed()],
            (kind, rows),
            trial.course.is_early(),
        );
        self.won.set(Some(Instant::now()));
        Verdict::Drop(winner)
    }

    /// Called after a run in which the first plan was dropped.
    pub fn deliver(self, winner: Winner) {
        self.trial.record().taken.set(Some(winner.take_over(self.trial.execution)));
        self.trial.history.note_delivery(self.won.get().expect("a win").elapsed());
    }

    /// Called after one that another may follow.
    pub fn suspend(self) {
        self.trial.earlier.set([self.time_until(Instant::now()), self.lost()]);
    }

    /// Called after one in which it was kept.
    pub fn close(self) {
        let Trial { is_replanned, is_watched, course, history, .. } = self.trial;
        if is_replanned.get() || course.has_asked() {
            history.note_first_plan(self.spent(), is_watched.get(), is_replanned.get() && !course.is_pinned());
        }
    }
}
