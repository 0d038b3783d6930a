//! One `ExecutorRun` of a plan on trial, in the leader or in a parallel worker.

use super::{Holding, Meter, Outcome, Terms, Verdict, command};
use crate::pg::error::listening;
use crate::pg::running::execution::Run;
use crate::pg::sys;
use crate::trial::executor::race::{Race, Segment, State};
use crate::trial::executor::task::{Process, Task, is_parallel_hash_join, tasks};
use crate::trial::executor::{Node, quiet, subtransaction};
use std::cell::{Cell, RefCell};
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::Relaxed;

/// A plan that ends within this many calls of its nodes is never looked at.
const FIRST_INTERVAL: u64 = 128;
/// A process looks for wasted rows after this many steps of its own, and then whenever those have grown by a quarter.
const LEAST_WASTE: u64 = 10_000;

/// Puts `parallel_leader_participation` back. A Gather changes it for a moment, and may be jumped out of meanwhile.
struct RestoreParticipation(bool);

impl Drop for RestoreParticipation {
    fn drop(&mut self) {
        // SAFETY: sets a variable of this process, to what its setting says.
        unsafe { sys::parallel_leader_participation = self.0 }
    }
}

/// Runs the plan on trial. `None` if it cannot be tried, and so has not run.
pub fn run_on_trial(run: Run, terms: Terms) -> Option<Outcome> {
    let process = if run.is_parallel() { Process::Leader } else { Process::Alone };
    let tasks = tasks(run.execution, process, terms.volatile).filter(|_| subtransaction::is_available())?;
    let local_race = Race::default();
    let segment = if run.is_parallel() { Some(Segment::create(run.execution)?) } else { None };
    let race = segment.as_ref().map_or(&local_race, Segment::race);
    race.steps.store(terms.given.map_or(0, |given| given.steps.get()), Relaxed);
    race.ask_by.store(terms.ask_by, Relaxed);
    // SAFETY: reads a variable of this process.
    let _restore = run.is_parallel().then(|| RestoreParticipation(unsafe { sys::parallel_leader_participation }));
    Some(Meter::new(run, race, tasks, terms, process).run(run))
}

/// In a parallel worker, runs its part of a plan that is on trial. `None` if there is none.
pub fn run_in_worker(run: Run) -> Option<()> {
    let segment = Segment::attach(run.execution)?;
    quiet::note_first_plan();
    let Some(tasks) = tasks(run.execution, Process::Worker, false) else {
        segment.race().decide(State::Kept);
        return None;
    };
    let ask_by = segment.race().ask_by.load(Relaxed);
    let terms =
        Terms { holding: Holding::Held, ask_by, volatile: false, spills: 0.0, given: None, judge: &|_| Verdict::Keep };
    Meter::new(run, segment.race(), tasks, terms, Process::Worker).run(run);
    Some(())
}

fn parallel_joins(tasks: &[Task]) -> Vec<Node> {
    // SAFETY: valid nodes.
    tasks.iter().map(|task| task.node).filter(|&node| unsafe { is_parallel_hash_join(node) }).collect()
}

impl<'a> Meter<'a> {
    fn new(run: Run, race: &'a Race, tasks: Vec<Task>, terms: Terms<'a>, process: Process) -> Meter<'a> {
        let writes_in_with = run.execution.statement().hasModifyingCTE;
        let interval = if writes_in_with { 1 } else { terms.ask_by.clamp(1, FIRST_INTERVAL) };
        // A volatile function may look at the rows that the statement has written so far.
        let may_hold = !terms.volatile || tasks.iter().any(|task| task.computes_late);
        Meter {
            countdown: Cell::new(interval as i64),
            race,
            execution: run.execution,
            process,
            winner: Cell::new(None),
            most_rows: if may_hold { run.rows().filter(|_| tasks[0].holds).unwrap_or(u64::MAX) } else { 1 },
            terms,
            parallel_joins: if process == Process::Leader { parallel_joins(&tasks) } else { Vec::new() },
            tasks,
            is_installed: Cell::new(true),
            interval: Cell::new(interval),
            unseen: Cell::new(0),
            landing: Cell::new(null()),
            handler: Cell::new(null_mut()),
            own_steps: Cell::new(0),
            next_look: Cell::new(LEAST_WASTE),
            // The rest of such a statement may call functions before the WITH begins.
            command: Cell::new((process == Process::Worker || writes_in_with).then(command)),
            has_begun: Cell::new(process == Process::Worker),
            held: RefCell::default(),
            is_suspended: Cell::new(false),
            is_finished: Cell::new(false),
        }
    }

    /// A notice must not be sent twice. One from a BEFORE STATEMENT trigger would not be.
    fn note_notice(&self) {
        if self.command.get().is_some() {
            self.race.decide(State::Kept);
        }
    }

    fn run(&self, run: Run) -> Outcome {
        // SAFETY: the meter is borrowed until the run has ended. After an error, the plan is never run again.
        unsafe { self.install() };
        // PostgreSQL's `ExecutorRun` comes back to us at the top node, in `exec_special`.
        listening(&|| self.note_notice(), || run.go());
        if self.is_installed.get() {
            self.sum_up();
        }
        // SAFETY: the run has ended.
        unsafe { self.uninstall() };
        self.terms.given.inspect(|given| given.steps.set(self.race.steps.load(Relaxed)));
        match self.winner.get() {
            Some(winner) => Outcome::Dropped(winner),
            None if self.is_suspended.get() => Outcome::Suspended,
            None if self.is_finished.get() => Outcome::Finished,
            None => Outcome::Kept,
        }
    }
}
