//! What is done whenever a plan on trial is paused.

use super::course::{Course, Step};
use super::estimates;
use super::executor::{Attempt, Loss, Pause, Verdict, Winner, clock};
use super::history::History;
use super::kind::Kind;
use super::policy::{self, Action, First, Progress};
use super::record::Record;
use super::rivals::Rivals;
use super::second::{self, Declined};
use crate::error::Error;
use crate::explain::TrialNote;
use crate::pg::error::{Report, catch};
use crate::pg::planning::plan::Statement;
use crate::pg::running::execution::{Execution, Run};
use crate::pg::sys::NodeTag;
use crate::planner::Recipe;
use crate::safety::Switch;
use crate::settings;
use once_cell::unsync::OnceCell;
use std::cell::{Cell, LazyCell, RefCell};
use std::rc::Rc;
use std::time::Duration;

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
            estimate: OnceCell::new(),
            rivals: LazyCell::new(|| Box::new(RefCell::new(Rivals::new()))),
            losses: Cell::new(0),
            history: History::new(execution, first, recipe),
            course: Course::new(pinned.filter(|_| !only_watches), run.is_parallel()),
            is_replanned: Cell::new(false),
            is_watched: Cell::new(false),
            earlier: Cell::default(),
            steps: Cell::new(0),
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
            true => Action::Attempt(f64::INFINITY),
        };
        Some((kind, action))
    }
}

/// The trial within one run.
pub struct Judge<'a> {
    trial: &'a Trial,
    run: Run,
    start: Duration,
    paused_before: Duration,
    won: Cell<Option<Duration>>,
}

impl Judge<'_> {
    pub fn new(trial: &Trial, run: Run) -> Judge<'_> {
        Judge { trial, run, start: clock::now(), paused_before: PAUSED.get(), won: Cell::new(None) }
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
            planning_time: if settings::has_step_clock() { 0.0 } else { trial.recipe.planning_time },
            lost: self.lost().as_secs_f64(),
            ..Progress::default()
        };
        let usual = match pause.is_full && !rivals.is_made(Kind::Bounds) {
            true => Some((Kind::Bounds, policy::last_chance(&rivals.progress(Kind::Bounds, &now)))),
            false => rivals.decide(self.first_estimate(), &now),
        };
        trial.course.adjust(usual, &now, &rivals, &trial.history)
    }

    fn first_estimate(&self) -> &First {
        let Trial { estimate, recipe, first, .. } = self.trial;
        estimate.get_or_init(|| estimates::of_first(recipe, *first, self.run.rows().is_none()))
    }

    /// Whether the second plan writes a row once for all its matches.
    fn merges_matches(&self) -> bool {
        self.trial.rivals.borrow().of_bounds().is_some_and(|second| second.merges_matches)
    }

    pub fn judge(&self, pause: &Pause) -> Verdict {
        let trial = self.trial;
        clock::advance(pause.steps - trial.steps.replace(pause.steps));
        while let Some((kind, action)) = self.decide(pause) {
            let (start, pages) = (clock::now(), clock::pages_read());
            let (limit, outcome) = match action {
                Action::Wait(_) if pause.is_full && !self.merges_matches() => break,
                Action::Wait(steps) => return Verdict::Wait(steps as u64),
                Action::Attempt(_) if trial.only_watches => return self.watch(),
                Action::Plan(limit) => (limit, self.plan(pause, kind, limit).map(|()| None)),
                Action::Attempt(limit) => (limit, self.attempt(pause, kind, limit).map(Some)),
            };
            PAUSED.set(PAUSED.get() + clock::since(start));
            if outcome.is_err() && matches!(action, Action::Attempt(_)) {
                trial.history.note_lost_attempt(clock::since(start), trial.course.is_early());
            }
            match outcome {
                Ok(Some(winner)) => return self.switch(winner, kind, pause.steps, start),
                Ok(None) => {}
                Err(Loss::Error(report)) if self.is_certain(&report) => report.raise(),
                Err(Loss::Error(report)) if !matches!(report.cause(), Some(Error::GaveWay)) => break,
                Err(Loss::Effect) => break,
                Err(Loss::Time | Loss::Error(_)) => {
                    trial.losses.set(trial.losses.get() + 1);
                    trial.rivals.borrow_mut().note_loss(kind, limit, (clock::pages_read() - pages) as f64);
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
        let (Trial { execution, recipe, .. }, start) = (self.trial, clock::now());
        self.trial.is_replanned.set(true);
        let found = execution.with_memory(|memory| {
            pause.plan(limit, || memory.make(|| second::find(*execution, recipe, kind.goal())))
        })?;
        if let Err(Declined::Unsafe(reason)) = found.plan {
            self.trial.record().trial.update(|note| note.map(|note| note.since(reason.text())));
        }
        clock::advance(self.first_estimate().planning as u64);
        self.trial.rivals.borrow_mut().note_planning(kind, found, clock::since(start).as_secs_f64());
        Ok(())
    }

    fn attempt(&self, pause: &Pause, kind: Kind, limit: f64) -> Result<Winner, Loss> {
        let second = self.trial.rivals.borrow().plan(kind).expect("a second plan");
        let attempt = Attempt {
            statement: second.statement,
            depth: second.depth,
            limit,
            too_many_rows: self.trial.switch.too_many_rows(),
            is_endless: self.trial.must_lose(),
        };
        let start = clock::now();
        catch(|| pause.attempt(attempt)).unwrap_or_else(|cancellation| {
            self.trial.history.note_unfinished_attempt(clock::since(start));
            cancellation.raise()
        })
    }

    fn switch(&self, winner: Winner, kind: Kind, steps: u64, start: Duration) -> Verdict {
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
            [self.spent().min(lost), lost, clock::since(start)],
            (kind, rows),
            trial.course.is_early(),
        );
        self.won.set(Some(clock::now()));
        Verdict::Drop(winner)
    }

    /// Called after a run in which the first plan was dropped.
    pub fn deliver(self, winner: Winner) {
        self.trial.record().taken.set(Some(winner.take_over(self.trial.execution)));
        self.trial.history.note_delivery(clock::since(self.won.get().expect("a win")));
    }

    /// Called after one that another may follow.
    pub fn suspend(self) {
        self.trial.earlier.set([self.time_until(clock::now()), self.lost()]);
    }

    /// Called after one in which it was kept.
    pub fn close(self) {
        let Trial { is_replanned, is_watched, course, history, .. } = self.trial;
        if is_replanned.get() || course.has_asked() {
            history.note_first_plan(self.spent(), is_watched.get(), is_replanned.get() && !course.is_pinned());
        }
    }
}
