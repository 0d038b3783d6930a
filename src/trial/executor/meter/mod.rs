//! Runs a plan on trial: counts its work, holds its rows back, pauses it, and stops it if it is dropped.
//!
//! Each node's function is replaced by one of ours, which calls it. Once the plan is kept they are
//! put back, so that the rest of the run costs nothing extra.
//!
//! SAFETY, for all functions here that take a node: it has a [`Probe`], whose meter is alive. They
//! run between the executor's own frames and hold nothing to drop, since errors and our own jumps
//! pass over them.

mod probe;
mod waste;

use super::attempt::Pause;
use super::clock::{STEPS_PER_PAGE, pages_read};
use super::gather::{self, Leader};
use super::given::Given;
use super::late::Late;
use super::race::{Race, Segment, State};
use super::role::{Process, Role, Stop, is_parallel_hash_join, roles};
use super::winner::Winner;
use super::{Node, Slot, is_row, quiet, shelter};
use crate::pg::c::GetCurrentCommandId;
use crate::pg::error::{guard, listening};
use crate::pg::running::execution::{Execution, Run};
use crate::pg::{memory, sys};
use probe::{Held, Probe, filter, probe, project, remove, replay, special, wake_leader};
use std::cell::{Cell, RefCell};
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::Relaxed;

/// A plan that ends within this many calls of its nodes is never looked at.
const FIRST_INTERVAL: u64 = 128;
/// A process looks for wasted rows after this many steps of its own, and then whenever those have grown by a quarter.
const LEAST_WASTE: u64 = 10_000;

/// About the bytes that a held row takes beside its values.
const ROW_OVERHEAD: usize = 40;

/// What has become of a plan in one run.
pub enum Outcome {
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
    /// The steps at which `judge` is first asked, at the latest.
    pub budget: u64,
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
    roles: Vec<Role>,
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
    most_rows: u64,
}

fn command() -> sys::CommandId {
    // SAFETY: reads a variable of this process.
    unsafe { GetCurrentCommandId(false) }
}

impl Meter<'_> {
    fn counted(&self) -> impl Iterator<Item = &Role> {
        self.roles.iter().filter(|role| role.gives_rows())
    }

    /// # Safety
    /// The meter stays in place until the run has ended.
    unsafe fn install(&self, context: sys::MemoryContext) {
        // SAFETY: the probes live in the execution's memory, and each node is valid.
        unsafe {
            let mut probes = self.terms.given.map_or(null_mut(), |given| given.probes.get()).cast::<Probe>();
            if probes.is_null() {
                probes = sys::MemoryContextAllocHuge(context, self.roles.len() * size_of::<Probe>()).cast();
                self.terms.given.inspect(|given| given.probes.set(probes.cast()));
            }
            for (at, &role) in self.counted().enumerate() {
                if role.computes_late && self.terms.holding == Holding::Held {
                    self.held.borrow_mut().late = Some(Late::new(role.node));
                }
                let node = &mut *role.node;
                let projection = role.keeps_on_output.then(|| (*node.ps_ProjInfo).pi_state.evalfunc.replace(project));
                probes.add(at).write(Probe {
                    counts: node.instrument.as_ref().copied().unwrap_or_default(),
                    meter: std::ptr::from_ref(self).cast(),
                    role,
                    is_instrumented: !node.instrument.is_null(),
                    is_new: true,
                    projection: projection.flatten(),
                    leader: Leader::default(),
                    given: 0,
                    rejected: 0,
                    filter: sys::ExprState::default(),
                    held: self.held.as_ptr(),
                });
                if role.filters {
                    let (stand_in, own) = (&mut (*probes.add(at)).filter, node.qual);
                    (stand_in.type_, stand_in.flags, stand_in.expr) = ((*own).type_, (*own).flags, (*own).expr);
                    stand_in.evalfunc = Some(filter);
                    stand_in.evalfunc_private = own.cast();
                    node.qual = stand_in;
                }
                node.instrument = probes.add(at).cast();
                node.ExecProcNode = Some(special);
            }
        }
        self.unseen.set(self.unseen_steps());
    }

    fn unseen_steps(&self) -> u64 {
        // SAFETY: each of these nodes has its probe.
        let counts = self.counted().map(|role| unsafe { &*(*role.node).instrument });
        counts.map(|counts| counts.nfiltered1 + counts.nfiltered2).sum::<f64>() as u64 + STEPS_PER_PAGE * pages_read()
    }

    /// Adds the work since this was last done to that of all processes, and returns it.
    fn sum_up(&self) -> u64 {
        let (calls, unseen) = (self.interval.get() as i64 - self.countdown.get(), self.unseen_steps());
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
            self.counted().filter(|role| !role.holds).for_each(|role| unsafe { remove(role) });
        }
    }

    /// Takes the probes away, but for that of a node which has yet to give some held rows.
    ///
    /// # Safety
    /// The run has ended.
    unsafe fn uninstall(&self) {
        let mut held = self.held.take();
        // SAFETY: the nodes have their probes, or have lost them. A node that is replaying has its own.
        unsafe {
            self.counted().filter(|role| !role.holds).for_each(|role| remove(role));
            let Some(role) = self.roles.iter().find(|role| role.holds) else { return };
            if !held.is_replaying {
                return held.end(role);
            }
            let own = probe(role.node).0;
            ((*own).held, (*own).meter) = (memory::keep_in((*self.execution.estate).es_query_cxt, held), null());
        }
    }

    /// Calls `next` for a node, and does what a Gather or its input has to beside that.
    #[inline]
    unsafe fn gathering(&self, own: *mut Probe, next: impl Fn() -> Slot) -> Slot {
        // SAFETY: see the module's comment. A Gather has its probe for as long as its input does. Their two calls never use
        // the `Leader` at once.
        unsafe {
            let Role { node, stop, gathers, gather, .. } = (*own).role;
            if gathers {
                (*own).leader.before_row(node);
                let slot = next();
                (*own).leader.after_row(node, self.race, self.is_installed.get());
                slot
            } else if !gather.is_null() {
                let is_open = || {
                    self.check(stop, null_mut());
                    self.race.is(State::Open)
                };
                (*probe(gather).0).leader.input_row(gather, self.race, next, is_open)
            } else {
                next()
            }
        }
    }

    /// Looks at the trial, and stops a node that has just given `slot` if the plan is dropped.
    #[cold]
    unsafe fn check(&self, stop: Stop, slot: Slot) -> Slot {
        // SAFETY: see the module's comment.
        unsafe {
            if sys::PG_exception_stack != self.handler.get() {
                return slot;
            } else if self.race.is(State::Open) {
                guard(|| self.weigh());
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
            for counts in self.roles.iter().filter_map(|role| unsafe { (*role.node).instrument.as_mut() }) {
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
        self.roles
            .iter()
            .filter(|role| role.gathers)
            .filter_map(|role| unsafe { gather::launch_of(role.node).2 })
            .collect()
    }

    fn look_for_waste(&self) {
        let steps = self.own_steps.get();
        if steps >= self.next_look.get() {
            self.next_look.set(steps + steps / 4);
            // SAFETY: the plan is open, so these nodes have their probes.
            let found = self.counted().map(|role| unsafe { waste::waste_in(role.node, steps as f64) });
            self.race.set_waste(found.max().unwrap_or_default());
        }
    }

    fn weigh(&self) {
        let per_call = (self.sum_up() / self.interval.get()).max(1);
        let steps = self.race.steps.load(Relaxed);
        self.look_for_waste();
        // A function that claims to be stable may have written all the same.
        if !self.has_begun.get() || self.command.get() != Some(command()) {
            self.keep();
        } else if self.process != Process::Worker {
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
                Verdict::Drop(winner) => self.winner.set(Some(winner)),
                Verdict::Wait(budget) => self.race.budget.store(budget, Relaxed),
            }
        } else if steps >= self.race.budget.load(Relaxed) {
            // SAFETY: this is a worker.
            unsafe { wake_leader() }
        }
        if self.race.is(State::Open) {
            // Summing up visits every node, so it is done seldom, but sooner as the budget runs out.
            let calls = self.race.budget.load(Relaxed).checked_sub(steps).map_or(u64::MAX, |left| left / per_call / 2);
            self.interval.set(calls.clamp(1, (2 * self.interval.get()).min(256 + 4 * self.roles.len() as u64)));
            self.countdown.set(self.interval.get() as i64);
        }
    }

    /// Calls `next`, and gives no row if it jumps.
    unsafe fn landing_for(&self, next: impl FnOnce() -> Slot) -> Slot {
        let mut slot = null_mut();
        // SAFETY: the jump buffer is in use only while this frame lives. No error handler is jumped over.
        unsafe {
            let outer = self.landing.get();
            let outer_handler = self.handler.replace(sys::PG_exception_stack);
            let (context, callbacks) = (sys::CurrentMemoryContext, sys::error_context_stack);
            cee_scape::call_with_sigsetjmp(false, |buffer| {
                self.landing.set(buffer);
                slot = next();
                0
            });
            (sys::CurrentMemoryContext, sys::error_context_stack) = (context, callbacks);
            self.landing.set(outer);
            self.handler.set(outer_handler);
        }
        slot
    }

    /// Stands in for [`Self::fill`] where the rows are only counted.
    unsafe fn pass(&self, node: Node, next: impl Fn() -> Slot) -> Slot {
        // Triggers may have run since the last row.
        self.command.set(Some(command()));
        // SAFETY: see the module's comment.
        unsafe {
            if !self.has_begun.replace(true) && self.terms.budget == 0 {
                self.check(Stop::Jump, null_mut());
            }
            let slot = next();
            let rows = (*probe(node).0).given;
            let bytes = rows as usize * ((*(*node).plan).plan_width as usize + ROW_OVERHEAD);
            let has_all = rows == self.most_rows;
            if !is_row(slot) || has_all || bytes >= memory::work_bytes() {
                self.is_suspended
                    .set(is_row(slot) && has_all && self.race.is(State::Open) && self.terms.given.is_some());
                self.keep();
            }
            slot
        }
    }

    /// Holds the node's rows until the plan is kept, and gives the first.
    unsafe fn fill(&self, node: Node, next: impl Fn() -> Slot) -> Slot {
        self.has_begun.set(true);
        self.command.set(self.command.get().or(Some(command())));
        // SAFETY: see the module's comment. Nothing else uses the hold while a row is added.
        unsafe {
            let hold = &raw mut (*self.held.as_ptr()).rows;
            let has_room = || (*hold).rows() + 1 < self.most_rows && (*hold).bytes() < memory::work_bytes();
            if self.terms.budget == 0 {
                self.check(Stop::Jump, null_mut());
            }
            let mut slot = next();
            while is_row(slot) && self.race.is(State::Open) && has_room() {
                (*hold).add(slot, (*node).state);
                slot = next();
            }
            if is_row(slot) && (*hold).rows() > 0 && self.terms.spills > 0.0 {
                let mut room = (self.terms.spills * (*hold).rows() as f64) as u64;
                while is_row(slot) && self.race.is(State::Open) && room > 0 {
                    (*hold).spill(slot, (*node).state);
                    (slot, room) = (next(), room - 1);
                }
            }
            let has_all = is_row(slot) && (*hold).rows() + 1 == self.most_rows && self.race.is(State::Open);
            let may_go_on = self.terms.given.is_some_and(Given::has_room) && self.command.get() == Some(command());
            self.is_suspended.set(has_all && may_go_on);
            self.keep();
            (*hold).last = self.check(Stop::Jump, slot);
            (*self.held.as_ptr()).is_replaying = true;
            (*node).ExecProcNode = Some(replay);
            replay(node)
        }
    }
}

/// Runs the plan on trial. `None` if it cannot be tried, and so has not run.
pub fn run_on_trial(run: Run, terms: Terms) -> Option<Outcome> {
    struct Participation(bool);
    impl Drop for Participation {
        fn drop(&mut self) {
            // SAFETY: sets a variable of this process, to what its setting says.
            unsafe { sys::parallel_leader_participation = self.0 }
        }
    }
    let process = if run.is_parallel() { Process::Leader } else { Process::Alone };
    let roles = roles(run.execution, process, terms.volatile).filter(|_| shelter::is_available())?;
    let (own, segment) =
        (Race::default(), if run.is_parallel() { Some(Segment::create(run.execution)?) } else { None });
    let race = segment.as_ref().map_or(&own, Segment::race);
    race.steps.store(terms.given.map_or(0, |given| given.steps.get()), Relaxed);
    race.budget.store(terms.budget, Relaxed);
    // SAFETY: reads a variable of this process, which a Gather may be jumped out of before it has been put back.
    let _participation = run.is_parallel().then(|| Participation(unsafe { sys::parallel_leader_participation }));
    Some(metered(run, race, roles, terms, process))
}

/// In a parallel worker, runs its part of a plan that is on trial. `None` if there is none.
pub fn run_in_worker(run: Run) -> Option<()> {
    let segment = Segment::attach(run.execution)?;
    quiet::note_first_plan();
    let Some(roles) = roles(run.execution, Process::Worker, false) else {
        segment.race().decide(State::Kept);
        return None;
    };
    let budget = segment.race().budget.load(Relaxed);
    let terms =
        Terms { holding: Holding::Held, budget, volatile: false, spills: 0.0, given: None, judge: &|_| Verdict::Keep };
    metered(run, segment.race(), roles, terms, Process::Worker);
    Some(())
}

fn metered(run: Run, race: &Race, roles: Vec<Role>, terms: Terms, process: Process) -> Outcome {
    let writes_in_with = run.execution.statement().hasModifyingCTE;
    let interval = if writes_in_with { 1 } else { terms.budget.clamp(1, FIRST_INTERVAL) };
    // A volatile function may look at the rows that the statement has written so far.
    let may_hold = !terms.volatile || roles.iter().any(|role| role.computes_late);
    // SAFETY: valid nodes.
    let joins = roles
        .iter()
        .map(|role| role.node)
        .filter(|&node| process == Process::Leader && unsafe { is_parallel_hash_join(node) });
    let meter = Meter {
        countdown: Cell::new(interval as i64),
        race,
        execution: run.execution,
        process,
        winner: Cell::new(None),
        most_rows: if may_hold { run.rows().filter(|_| roles[0].holds).unwrap_or(u64::MAX) } else { 1 },
        terms,
        parallel_joins: joins.collect(),
        roles,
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
    };
    // SAFETY: the execution has started. After an error its plan is never run again.
    unsafe { meter.install((*run.execution.estate).es_query_cxt) };
    // A notice must not be sent twice.
    let heard = || meter.command.get().into_iter().for_each(|_| _ = race.decide(State::Kept));
    listening(&heard, || run.go());
    if meter.is_installed.get() {
        meter.sum_up();
    }
    // SAFETY: the run has ended.
    unsafe { meter.uninstall() };
    meter.terms.given.inspect(|given| given.steps.set(race.steps.load(Relaxed)));
    meter
        .winner
        .get()
        .map_or(if meter.is_suspended.get() { Outcome::Suspended } else { Outcome::Kept }, Outcome::Dropped)
}
