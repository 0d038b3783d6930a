//! Runs a plan on trial: counts its work, holds its rows back, pauses it, and stops it if it is dropped.
//!
//! Each node's function is replaced by one of ours, which calls it. Once the plan is kept they are
//! put back, so that the rest of the run costs nothing extra.
//!
//! SAFETY, for all functions here that take a node: it has a [`Probe`], whose meter is alive. They
//! run between the executor's own frames and hold nothing to drop, since errors and our own jumps
//! pass over them.

mod install;
mod probe;
mod rows;
mod run;
mod waste;

use super::attempt::Pause;
use super::clock::{STEPS_PER_PAGE, pages_read};
use super::gather;
use super::given::Given;
use super::race::{Race, State};
use super::task::{Process, Stop, Task};
use super::winner::Winner;
use super::{Node, Slot};
use crate::pg::c::GetCurrentCommandId;
use crate::pg::error::guard;
use crate::pg::running::execution::Execution;
use crate::pg::sys;
use probe::{Held, Probe, probe, remove, wake_leader};
use std::cell::{Cell, RefCell};
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;

pub use run::{run_in_worker, run_on_trial};

/// What has become of a plan in one run.
pub enum Outcome {
    /// It has found all its rows while it could still be dropped.
    Finished,
    /// It could not be dropped any more, or the judge had no more to try.
    Kept,
    /// It has given the rows that were asked for, and may be on trial again in the next run.
    Suspended,
    Dropped(Winner),
}

/// What to do with a paused plan.
pub enum Verdict {
    Keep,
    Drop(Winner),
    /// Go on, and ask again at this many steps in all, if not before.
    Wait(u64),
}

/// What becomes of a plan's rows while it may yet be dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holding {
    Held,
    /// They are given at once, since it is only watched. It is kept when they would have filled their memory.
    Counted,
}

pub struct Terms<'a> {
    pub holding: Holding,
    /// The steps at which `judge` is first asked, at the latest. It is asked at the end of each interval in any case.
    pub ask_by: u64,
    /// Whether the plan's target lists may call volatile functions.
    pub volatile: bool,
    /// How many times the rows that fit in `work_mem` may be held in a file beside them.
    pub spills: f64,
    /// The rows of a cursor's earlier runs, if its trial may go on from one to the next.
    pub given: Option<&'a Given>,
    /// Is asked every few hundred rows, in the leader.
    pub judge: &'a dyn Fn(&Pause) -> Verdict,
}

struct Meter<'a> {
    /// The calls of nodes until the work is next summed up.
    countdown: Cell<i64>,
    race: &'a Race,
    execution: Execution,
    process: Process,
    winner: Cell<Option<Winner>>,
    terms: Terms<'a>,
    tasks: Vec<Task>,
    parallel_joins: Vec<Node>,
    is_installed: Cell<bool>,
    /// What the countdown began at.
    interval: Cell<u64>,
    /// The rejected rows and the pages, in steps, when they were last summed up.
    unseen: Cell<u64>,
    landing: Cell<cee_scape::SigJmpBuf>,
    /// PostgreSQL's innermost error handler at that landing. Within another, as in XMLTABLE, the plan is neither paused nor stopped.
    handler: Cell<*mut sys::sigjmp_buf>,
    /// This process's own steps, and those at which it next looks for wasted rows.
    own_steps: Cell<u64>,
    next_look: Cell<u64>,
    /// The transaction's command when the plan began to read. BEFORE STATEMENT triggers come before
    /// that, and PostgreSQL does not fire them again for a second plan.
    command: Cell<Option<sys::CommandId>>,
    /// Whether the node that holds its rows has been called. Other work, as beside a WITH that writes, an attempt would not spare.
    has_begun: Cell<bool>,
    held: RefCell<Held>,
    is_suspended: Cell<bool>,
    is_finished: Cell<bool>,
    most_rows: u64,
}

fn command() -> sys::CommandId {
    // SAFETY: reads a variable of this process.
    unsafe { GetCurrentCommandId(false) }
}

impl Meter<'_> {
    fn counted(&self) -> impl Iterator<Item = &Task> {
        self.tasks.iter().filter(|task| task.gives_rows())
    }

    fn unseen_steps(&self) -> u64 {
        // SAFETY: each of these nodes has its probe.
        let counts = self.counted().map(|task| unsafe { &*(*task.node).instrument });
        counts.map(|counts| counts.nfiltered1 + counts.nfiltered2).sum::<f64>() as u64 + STEPS_PER_PAGE * pages_read()
    }

    /// Adds the work since this was last done to that of all processes, and returns it.
    fn sum_up(&self) -> u64 {
        let calls = self.interval.get() as i64 - self.countdown.get();
        let unseen = self.unseen_steps();
        let steps = calls.max(0) as u64 + unseen.saturating_sub(self.unseen.replace(unseen));
        self.countdown.set(self.interval.get() as i64);
        self.own_steps.set(self.own_steps.get() + steps);
        self.race.steps.fetch_add(steps, Relaxed);
        steps
    }

    /// Keeps the plan, unless another process has dropped it.
    fn keep(&self) {
        self.race.decide(State::Kept);
        if self.race.is(State::Kept) && self.is_installed.replace(false) {
            self.sum_up();
            self.countdown.set(i64::MAX);
            // SAFETY: these nodes have their probes.
            self.counted().filter(|task| !task.holds).for_each(|task| unsafe { remove(task) });
        }
    }

    /// Calls `next` for a node, and does what a Gather or its input has to beside that.
    #[inline]
    unsafe fn gathering(&self, node_probe: *mut Probe, next: impl Fn() -> Slot) -> Slot {
        // SAFETY: see the module's comment. A Gather has its probe for as long as its input does. Their two calls never use
        // the `Leader` at once.
        unsafe {
            let Task { node, stop, gathers, gather, .. } = (*node_probe).task;
            if gathers {
                (*node_probe).leader.before_row(node);
                let slot = next();
                (*node_probe).leader.after_row(node, self.race, self.is_installed.get());
                slot
            } else if !gather.is_null() {
                (*probe(gather).0).leader.input_row(gather, self.race, next, || self.is_still_open(stop))
            } else {
                next()
            }
        }
    }

    unsafe fn is_still_open(&self, stop: Stop) -> bool {
        // SAFETY: see the module's comment.
        unsafe { self.pause_or_stop(stop, null_mut()) };
        self.race.is(State::Open)
    }

    /// Called when a node has just given `slot`. It may ask the judge, which may run a whole attempt. If the plan is then dropped, it
    /// mostly jumps to [`Self::landing_for`], and does not return.
    #[cold]
    unsafe fn pause_or_stop(&self, stop: Stop, slot: Slot) -> Slot {
        // SAFETY: see the module's comment.
        unsafe {
            if sys::PG_exception_stack != self.handler.get() {
                return slot;
            } else if self.race.is(State::Open) {
                guard(|| self.end_interval());
            }
            while self.race.is(State::Paused) {
                gather::nap(1);
            }
        }
        if self.race.is(State::Kept) {
            self.keep();
        }
        if !self.race.is(State::Dropped) {
            return slot;
        }
        if self.is_installed.replace(false) {
            self.sum_up();
            // SAFETY: valid nodes. Those that are jumped over never stop their clocks.
            for counts in self.tasks.iter().filter_map(|task| unsafe { (*task.node).instrument.as_mut() }) {
                (counts.need_timer, counts.starttime) = (false, sys::instr_time::default());
            }
        }
        match stop {
            Stop::Never => slot,
            Stop::End => null_mut(),
            // SAFETY: the top node is a landing, and no frame up to it holds anything to drop.
            Stop::Jump | Stop::Land => unsafe { cee_scape::siglongjmp(self.landing.get(), 1) },
        }
    }

    fn parallel_contexts(&self) -> Vec<*mut sys::ParallelContext> {
        // SAFETY: these nodes are Gathers in the leader.
        self.tasks
            .iter()
            .filter(|task| task.gathers)
            .filter_map(|task| unsafe { gather::launch_of(task.node).2 })
            .collect()
    }

    fn look_for_waste(&self) {
        let steps = self.own_steps.get();
        if steps >= self.next_look.get() {
            self.next_look.set(steps + steps / 4);
            // SAFETY: the plan is open, so these nodes have their probes.
            let found = self.counted().map(|task| unsafe { waste::waste_in(task.node, steps as f64) });
            self.race.set_waste(found.max().unwrap_or_default());
        }
    }

    /// Pauses the plan for the judge, and does what that decides.
    fn ask_judge(&self, steps: u64) {
        let pause = Pause {
            steps,
            waste: self.race.waste(),
            given: self.terms.given,
            execution: self.execution,
            race: self.race,
            contexts: &|| self.parallel_contexts(),
        };
        let pages = pages_read();
        let verdict = (self.terms.judge)(&pause);
        // The pause's pages are not the plan's, and the end of a subtransaction may begin a new command.
        self.unseen.set(self.unseen.get() + STEPS_PER_PAGE * (pages_read() - pages));
        self.command.set(Some(command()));
        match verdict {
            Verdict::Keep => self.keep(),
            // `Pause::attempt` has already marked the plan as dropped, so our caller jumps.
            Verdict::Drop(winner) => self.winner.set(Some(winner)),
            Verdict::Wait(ask_by) => self.race.ask_by.store(ask_by, Relaxed),
        }
    }

    /// Summing up visits every node, so it is done seldom, but sooner as the judge's next look comes near.
    fn restart_countdown(&self, steps: u64, steps_per_call: u64) {
        let steps_left = self.race.ask_by.load(Relaxed).checked_sub(steps);
        let calls = steps_left.map_or(u64::MAX, |left| left / steps_per_call / 2);
        let longest = (2 * self.interval.get()).min(256 + 4 * self.tasks.len() as u64);
        self.interval.set(calls.clamp(1, longest));
        self.countdown.set(self.interval.get() as i64);
    }

    /// Called when the countdown of an open plan has run out.
    fn end_interval(&self) {
        let steps_per_call = (self.sum_up() / self.interval.get()).max(1);
        let steps = self.race.steps.load(Relaxed);
        self.look_for_waste();
        // A function that claims to be stable may have written all the same.
        if !self.has_begun.get() || self.command.get() != Some(command()) {
            self.keep();
        } else if self.process != Process::Worker {
            self.ask_judge(steps);
        } else if steps >= self.race.ask_by.load(Relaxed) {
            // SAFETY: this is a worker.
            unsafe { wake_leader() }
        }
        if self.race.is(State::Open) {
            self.restart_countdown(steps, steps_per_call);
        }
    }

    /// Calls `next`, and gives no row if it jumps.
    unsafe fn landing_for(&self, next: impl FnOnce() -> Slot) -> Slot {
        let mut slot = null_mut();
        // SAFETY: the jump buffer is in use only while this frame lives. No error handler is jumped over.
        unsafe {
            let outer = self.landing.get();
            let outer_handler = self.handler.replace(sys::PG_exception_stack);
            let context = sys::CurrentMemoryContext;
            let callbacks = sys::error_context_stack;
            cee_scape::call_with_sigsetjmp(false, |buffer| {
                self.landing.set(buffer);
                slot = next();
                0
            });
            sys::CurrentMemoryContext = context;
            sys::error_context_stack = callbacks;
            self.landing.set(outer);
            self.handler.set(outer_handler);
        }
        slot
    }
}
