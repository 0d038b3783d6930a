//! What each node of a plan does while the plan is on trial.
//!
//! A dropped plan stops where a node has just given a row or its end. No lock on a page is held
//! there, and the plan can be ended as after a LIMIT. Control jumps to the top, so that no node above
//! takes what it has seen for all its input.
//!
//! A parallel hash join is different: its processes wait for each other while they read its inputs.
//! So those inputs end early instead, and the join stops when it next returns.

use super::Node;
use crate::pg::node::{Ptr, cells};
use crate::pg::planning::plan::Plan;
use crate::pg::running::execution::Execution;
use crate::pg::running::states::add_children;
use crate::pg::sys;
use rustc_hash::FxHashSet;
use std::ptr::null_mut;
use sys::NodeTag::*;

/// How a node stops once the plan is dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    Jump,
    /// It gives no more rows. Nothing below it jumps.
    End,
    /// It gives no more rows, and jumps from below land here.
    Land,
    /// It runs on, until a node above it stops.
    Never,
}

#[derive(Clone, Copy)]
pub(super) struct Task {
    pub node: Node,
    pub stop: Stop,
    /// Its rows are the ones held back.
    pub holds: bool,
    /// Its volatile outputs are computed only as those are released.
    pub computes_late: bool,
    /// It reads a table, and may reject any number of rows before it returns.
    pub filters: bool,
    /// The plan is kept when it returns, since its parent then does what cannot be undone.
    pub keeps_on_return: bool,
    /// The plan is kept before it computes its own output.
    pub keeps_on_output: bool,
    /// It is a Gather or a Gather Merge in the leader; and the one whose input it is, or null.
    pub gathers: bool,
    pub gather: Node,
}

impl Task {
    fn new(node: Node, stop: Stop) -> Task {
        Task {
            node,
            stop,
            holds: false,
            computes_late: false,
            filters: false,
            keeps_on_return: false,
            keeps_on_output: false,
            gathers: false,
            gather: null_mut(),
        }
    }

    /// Whether it does no more than count.
    pub fn is_plain(&self) -> bool {
        self.stop != Stop::Land && !self.holds && !self.keeps_on_return && !self.gathers && self.gather.is_null()
    }

    /// Whether its parent asks it for one row at a time.
    pub fn gives_rows(&self) -> bool {
        // SAFETY: a valid state.
        !matches!(
            unsafe { (*self.node).type_ },
            T_HashState | T_BitmapIndexScanState | T_BitmapAndState | T_BitmapOrState
        )
    }
}

/// Where a plan runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Process {
    Alone,
    Leader,
    Worker,
}

/// # Safety
/// A valid state, here and below.
pub(super) unsafe fn is_parallel_hash_join(node: Node) -> bool {
    // SAFETY: the caller's promise.
    unsafe { (*node).type_ == T_HashJoinState && (*(*node).plan).parallel_aware }
}

unsafe fn is_subplan_of(node: Node, child: Node) -> bool {
    // SAFETY: the caller's promise; both are lists of subplans.
    unsafe {
        let mut subplans = cells((*node).initPlan).iter().chain(cells((*node).subPlan));
        subplans.any(|cell| (*cell.ptr_value.cast::<sys::SubPlanState>()).planstate == child)
    }
}

/// How an input of a parallel hash join stops.
unsafe fn stop_of_input(join: Node, input: Node) -> Stop {
    // SAFETY: the caller's promise, and `join` is a hash join.
    unsafe {
        // A right or full join would take the rows that were not read to have no match.
        if !(*join.cast::<sys::HashJoinState>()).hj_NullOuterTupleSlot.is_null() {
            return Stop::Never;
        }
        let is_leaf =
            matches!((*input).type_, T_SeqScanState | T_IndexScanState | T_IndexOnlyScanState | T_BitmapHeapScanState);
        if is_leaf || is_parallel_hash_join(input) { Stop::End } else { Stop::Land }
    }
}

/// How a child of a node stops. `is_shared` says that several processes run the node.
unsafe fn stop_of_child(parent: &Task, child: Node, is_subplan: bool, is_shared: bool) -> Stop {
    // SAFETY: the caller's promise.
    unsafe {
        match (is_shared, is_subplan) {
            _ if parent.stop == Stop::Never => Stop::Never,
            // It may be computing a key for a parallel hash join.
            (true, true) => Stop::Never,
            (true, false) if (*parent.node).type_ == T_HashState && parent.stop != Stop::Jump => parent.stop,
            (true, false) if is_parallel_hash_join(parent.node) => {
                stop_of_input(parent.node, if (*child).type_ == T_HashState { (*child).lefttree } else { child })
            }
            _ => Stop::Jump,
        }
    }
}

/// What is known of a whole plan as its nodes get their tasks.
struct Layout {
    process: Process,
    /// Whether its target lists may call volatile functions.
    is_volatile: bool,
    /// The first node that writes, the one whose rows are held, and the one that computes volatile values as those are released.
    writer: Option<Plan>,
    holder: *mut sys::Plan,
    late: Option<*mut sys::Plan>,
}

impl Layout {
    /// Fills in what a node does by itself. Says whether it does what cannot be undone with each row of its inputs.
    /// `None` if it cannot be watched.
    unsafe fn complete(&self, task: &mut Task) -> Option<bool> {
        // SAFETY: the caller's promise.
        let (node, plan) = unsafe { (&*task.node, Ptr::new((*task.node).plan)?) };
        let kind = node.type_;
        task.holds = plan.raw() == self.holder && self.process != Process::Worker;
        task.computes_late = Some(plan.raw()) == self.late;
        task.filters = plan.filters_table() && !node.qual.is_null();
        task.gathers = self.process == Process::Leader && matches!(kind, T_GatherState | T_GatherMergeState);
        let is_volatile =
            self.is_volatile && kind != T_ModifyTableState && !task.computes_late && plan.has_volatile_output();
        // These call functions before they compute their output, or do so in a way of their own.
        let calls_early = matches!(kind, T_AggState | T_WindowAggState | T_ProjectSetState);
        task.keeps_on_output = is_volatile && !calls_early;
        let lacks_projection = (task.keeps_on_output || task.computes_late) && node.ps_ProjInfo.is_null();
        let locks_or_writes = kind == T_LockRowsState || (kind == T_ModifyTableState && Some(plan) != self.writer);
        (kind != T_CustomScanState && !lacks_projection).then_some(locks_or_writes || (is_volatile && calls_early))
    }
}

/// The task of each node, the top's first. `None` if the plan could not be stopped.
/// With `is_volatile`, its target lists may call volatile functions.
pub(super) fn tasks(execution: Execution, process: Process, is_volatile: bool) -> Option<Vec<Task>> {
    let statement = execution.statement();
    let writer = statement.writer().map(|writer| writer.plan);
    let late = is_volatile.then(|| statement.late_outputs()).flatten().map(|[_, node]| node.raw());
    let holder = late.or(writer.map(|writer| writer.lefttree)).unwrap_or(statement.planTree);
    let layout = Layout { process, is_volatile, writer, holder, late };

    // Beside a WITH that writes, the statement's own rows are not held.
    let keeps_on_return = writer.is_some_and(|writer| writer != statement.planTree());
    let mut waiting = Vec::with_capacity(8);
    waiting.push((Task { keeps_on_return, ..Task::new(execution.planstate, Stop::Land) }, process == Process::Worker));
    let mut tasks = Vec::with_capacity(16);
    let mut children = Vec::with_capacity(4);
    // Several nodes may run the same subplan.
    let mut seen_subplans = FxHashSet::default();
    // SAFETY: the states of a started plan.
    unsafe {
        while let Some((mut task, is_shared)) = waiting.pop() {
            let has_effect = layout.complete(&mut task)?;
            tasks.push(task);
            add_children(task.node, &mut children);
            for child in children.drain(..) {
                let is_subplan = is_subplan_of(task.node, child);
                if is_subplan && !seen_subplans.insert(child) {
                    continue;
                }
                let is_gathered = task.gathers && !is_subplan;
                let child_task = Task {
                    keeps_on_return: has_effect && !is_subplan,
                    gather: if is_gathered { task.node } else { null_mut() },
                    ..Task::new(child, stop_of_child(&task, child, is_subplan, is_shared))
                };
                waiting.push((child_task, is_shared || is_gathered));
            }
        }
    }
    Some(tasks)
}
