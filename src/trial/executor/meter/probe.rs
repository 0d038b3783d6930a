//! The functions that stand in for those of a metered plan's nodes.
//!
//! SAFETY, for all that take a node: it has a [`Probe`], whose meter is alive. They run between the executor's own frames and
//! hold nothing to drop, since errors and our own jumps pass over them.

use super::{Holding, Meter};
use crate::pg::c::{ExecSetExecProcNode, InstrStartNode, InstrStopNode, check_stack_depth};
use crate::pg::error::guard;
use crate::pg::sys;
use crate::trial::executor::gather::Leader;
use crate::trial::executor::hold::Hold;
use crate::trial::executor::late::Late;
use crate::trial::executor::task::{Process, Stop, Task, is_parallel_hash_join};
use crate::trial::executor::{Node, Slot, is_row};
use std::ptr::null_mut;

/// A scan looks at the trial whenever it has rejected this many rows.
const REJECTIONS: u64 = 256;

/// Stands in for a node's instrumentation. The executor counts rejected rows only where there is some.
#[repr(C)]
pub(super) struct Probe {
    pub counts: sys::Instrumentation,
    pub meter: *const Meter<'static>,
    pub task: Task,
    /// Whether the counts are also EXPLAIN's.
    pub is_instrumented: bool,
    pub is_new: bool,
    pub projection: sys::ExprStateEvalFunc,
    pub leader: Leader,
    /// The rows that it has given, and those that its filter has rejected.
    pub given: u64,
    pub rejected: u64,
    /// Stands in for a scan's filter, which is its private value.
    pub filter: sys::ExprState,
    /// For the node whose rows are held. They outlast the meter if a WITH that writes has yet to take some when the run ends.
    pub held: *mut Held,
}

/// The held rows, and what completes them.
#[derive(Default)]
pub(super) struct Held {
    pub rows: Hold,
    pub late: Option<Late>,
    /// Whether they are being given.
    pub is_replaying: bool,
}

impl Held {
    /// Frees the rows, and gives their node its own function and its own outputs back.
    pub unsafe fn end(&mut self, task: &Task) {
        self.rows.clear();
        self.is_replaying = false;
        // SAFETY: see the module's comment. The node is not running.
        unsafe {
            remove(task);
            self.late.take().inspect(|late| late.end(task.node));
        }
    }
}

pub(super) unsafe fn probe<'a>(node: Node) -> (*mut Probe, &'a Meter<'a>) {
    // SAFETY: see the module's comment.
    unsafe { ((*node).instrument.cast(), &*(*(*node).instrument.cast::<Probe>()).meter) }
}

/// The node's next row, counted.
#[inline]
unsafe fn step(node: Node, probe: *mut Probe, meter: &Meter) -> Slot {
    // SAFETY: see the module's comment. Every node has its function.
    unsafe {
        let next = (*node).ExecProcNodeReal.unwrap_unchecked();
        let slot = if (*probe).is_instrumented {
            InstrStartNode(probe.cast());
            let slot = next(node);
            InstrStopNode(probe.cast(), f64::from(is_row(slot)));
            slot
        } else {
            next(node)
        };
        (*probe).given += u64::from(is_row(slot));
        meter.countdown.set(meter.countdown.get() - 1);
        if meter.countdown.get() > 0 && meter.race.may_run() {
            slot
        } else {
            meter.pause_or_stop((*probe).task.stop, slot)
        }
    }
}

/// The function of a node that only counts.
unsafe extern "C-unwind" fn exec_plain(node: Node) -> Slot {
    // SAFETY: see the module's comment.
    unsafe {
        let (probe, meter) = probe(node);
        step(node, probe, meter)
    }
}

/// The same for a node that may be a Gather, or keep the plan.
unsafe fn next_row(node: Node, probe: *mut Probe, meter: &Meter) -> Slot {
    // SAFETY: see the module's comment.
    unsafe {
        let slot = meter.gathering(probe, || step(node, probe, meter));
        if (*probe).task.keeps_on_return {
            meter.keep();
        }
        slot
    }
}

/// The same for one that may hold its rows.
unsafe fn held_or_next_row(node: Node, probe: *mut Probe, meter: &Meter) -> Slot {
    // SAFETY: see the module's comment.
    unsafe {
        match meter.terms.holding {
            _ if !(*probe).task.holds => next_row(node, probe, meter),
            Holding::Held => meter.hold_rows(node, || next_row(node, probe, meter)),
            Holding::Counted => meter.count_row(node, || next_row(node, probe, meter)),
        }
    }
}

/// The function of each node at its first call, and of those with more to do.
pub(super) unsafe extern "C-unwind" fn exec_special(node: Node) -> Slot {
    // SAFETY: see the module's comment.
    unsafe {
        let (probe, meter) = probe(node);
        let task = (*probe).task;
        let is_new = std::mem::take(&mut (*probe).is_new);
        if is_new {
            check_stack_depth();
            // These took their own functions back when the workers were launched.
            meter.parallel_joins.iter().for_each(|&join| (*join).ExecProcNode = Some(exec_special));
        }
        if task.is_plain() {
            (*node).ExecProcNode = Some(exec_plain);
        }
        let slot = match task.stop {
            Stop::Land => meter.landing_for(|| held_or_next_row(node, probe, meter)),
            _ => held_or_next_row(node, probe, meter),
        };
        if node != meter.execution.planstate {
            slot
        } else if meter.winner.get().is_some() {
            // The jump of a dropped plan has landed above, with no row. From now on the top node gives the winner's rows.
            (*node).ExecProcNode = Some(exec_winner);
            exec_winner(node)
        } else {
            if is_new && meter.process == Process::Worker {
                meter.race.expect_workers((*(*node).plan).plan_node_id, -1);
                wake_leader();
            }
            slot
        }
    }
}

/// The function of the top node of a plan that has been dropped.
unsafe extern "C-unwind" fn exec_winner(node: Node) -> Slot {
    // SAFETY: see the module's comment. There is a winner.
    unsafe {
        let meter = probe(node).1;
        meter.winner.get().unwrap_unchecked().next_row(meter.execution)
    }
}

/// # Safety
/// In a parallel worker.
pub(super) unsafe fn wake_leader() {
    // SAFETY: a worker is in its leader's lock group. Setting a latch raises no error.
    unsafe { sys::SetLatch(&raw mut (*(*sys::MyProc).lockGroupLeader).procLatch) }
}

/// The function of the node whose rows were held, until it has given them.
pub(super) unsafe extern "C-unwind" fn exec_held(node: Node) -> Slot {
    // SAFETY: see the module's comment, but the meter may be gone. Storing a row in a slot raises no error.
    unsafe {
        let probe = (*node).instrument.cast::<Probe>();
        let (held, meter) = (&mut *(*probe).held, (*probe).meter.as_ref());
        let late = held.late;
        let row = held.rows.next().unwrap_or_else(|| {
            let (last, task) = (held.rows.last, (*probe).task);
            held.end(&task);
            last
        });
        if !is_row(row) {
            return row;
        } else if let Some(meter) = meter.filter(|meter| meter.is_suspended.get()) {
            meter.terms.given.inspect(|given| guard(|| given.add(meter.execution, row)));
        }
        late.map_or(row, |late| late.complete(row))
    }
}

/// Stands in for a scan's filter, so that the plan can be paused among the rows that it rejects.
pub(super) unsafe extern "C-unwind" fn filter(
    stand_in: *mut sys::ExprState,
    context: *mut sys::ExprContext,
    null: *mut bool,
) -> sys::Datum {
    // SAFETY: see the module's comment. The expression is within a probe, which a running scan may use after it has been removed.
    // A scan holds no lock on its page while it tests a row.
    unsafe {
        let original = (*stand_in).evalfunc_private.cast::<sys::ExprState>();
        let passes = (*original).evalfunc.unwrap_unchecked()(original, context, null);
        if passes.value() == 0 {
            let probe = stand_in.byte_sub(std::mem::offset_of!(Probe, filter)).cast::<Probe>();
            (*probe).rejected += 1;
            if (*probe).rejected.is_multiple_of(REJECTIONS) {
                look_up_from_filter(probe, context);
            }
        }
        passes
    }
}

#[cold]
unsafe fn look_up_from_filter(probe: *mut Probe, context: *mut sys::ExprContext) {
    // SAFETY: as for the caller. The current memory is that for one row.
    unsafe {
        let meter = &*(*probe).meter;
        if meter.is_installed.get() {
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, (*context).ecxt_per_query_memory);
            meter.pause_or_stop((*probe).task.stop, null_mut());
            sys::CurrentMemoryContext = caller;
        }
    }
}

/// Stands in for the first computing of a node's output.
pub(super) unsafe extern "C-unwind" fn project(
    expression: *mut sys::ExprState,
    context: *mut sys::ExprContext,
    null: *mut bool,
) -> sys::Datum {
    // SAFETY: see the module's comment. The expression is its parent's projection.
    unsafe {
        let (probe, meter) = probe((*expression).parent);
        (*expression).evalfunc = (*probe).projection.take();
        meter.keep();
        (*expression).evalfunc.unwrap_unchecked()(expression, context, null)
    }
}

/// Gives a node its own function back, unless it has it.
pub(super) unsafe fn remove(task: &Task) {
    // SAFETY: the node has a probe, or no instrumentation any more.
    unsafe {
        let Some(probe) = (*task.node).instrument.cast::<Probe>().as_mut() else { return };
        if let Some(projection) = probe.projection.take() {
            (*(*task.node).ps_ProjInfo).pi_state.evalfunc = Some(projection);
        }
        if (*task.node).qual == &raw mut probe.filter {
            (*task.node).qual = probe.filter.evalfunc_private.cast();
        }
        // A parallel hash join may be within the executor's own wrapper, which counts when it returns.
        if !probe.is_instrumented && !is_parallel_hash_join(task.node) {
            (*task.node).instrument = null_mut();
        }
        ExecSetExecProcNode(task.node, (*task.node).ExecProcNodeReal);
    }
}
