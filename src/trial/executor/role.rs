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
use crate::pg::running::execution::Execution;
use crate::pg::running::states::add_children;
use crate::pg::sys;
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
pub(super) struct Role {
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

impl Role {
    fn new(node: Node, stop: Stop) -> Role {
        let (holds, computes_late, filters, keeps_on_return, keeps_on_output) = Default::default();
        let (gathers, gather) = Default::default();
        Role { node, stop, holds, computes_late, filters, keeps_on_return, keeps_on_output, gathers, gather }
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

/// The role of each node, the top's first. `None` if the plan could not be stopped.
/// With `volatile`, its target lists may call volatile functions.
pub(super) fn roles(execution: Execution, process: Process, volatile: bool) -> Option<Vec<Role>> {
    let (top, statement) = (execution.planstate, execution.statement());
    let writer = statement.writer().map(|writer| writer.plan);
    let late = volatile.then(|| statement.late_outputs()).flatten().map(|[_, node]| node.raw());
    let held = late.or(writer.map(|writer| writer.lefttree)).unwrap_or(statement.planTree);
    // SAFETY: the states of a started plan.
    unsafe {
        // Beside a WITH that writes, the statement's own rows are not held.
        let keeps_on_return = writer.is_some_and(|writer| writer != statement.planTree());
        let first = Role { keeps_on_return, ..Role::new(top, Stop::Land) };
        let (mut roles, mut waiting, mut children) =
            (Vec::with_capacity(16), Vec::with_capacity(8), Vec::with_capacity(4));
        waiting.push((first, process == Process::Worker));
        // Several nodes may run the same subplan.
        let mut subplans = rustc_hash::FxHashSet::default();
        while let Some((mut role, is_shared)) = waiting.pop() {
            let (node, kind) = (role.node, (*role.node).type_);
            if matches!(kind, T_CustomScanState | T_ForeignScanState) {
                return None;
            }
            let plan = Ptr::new((*node).plan)?;
            role.holds = plan.raw() == held && process != Process::Worker;
            role.computes_late = Some(plan.raw()) == late;
            role.filters = plan.filters_table() && !(*node).qual.is_null();
            let is_volatile =
                volatile && kind != T_ModifyTableState && !role.computes_late && plan.has_volatile_output();
            // These call functions before they compute their output, or do so in a way of their own.
            let calls_early = matches!(kind, T_AggState | T_WindowAggState | T_ProjectSetState);
            role.keeps_on_output = is_volatile && !calls_early;
            if (role.keeps_on_output || role.computes_late) && (*node).ps_ProjInfo.is_null() {
                return None;
            }
            role.gathers = process == Process::Leader && matches!(kind, T_GatherState | T_GatherMergeState);
            roles.push(role);
            add_children(node, &mut children);
            for child in children.drain(..) {
                let is_subplan = is_subplan_of(node, child);
                if is_subplan && !subplans.insert(child) {
                    continue;
                }
                let stop = match (is_shared, is_subplan) {
                    _ if role.stop == Stop::Never => Stop::Never,
                    // It may be computing a key for a parallel hash join.
                    (true, true) => Stop::Never,
                    (true, false) if kind == T_HashState && role.stop != Stop::Jump => role.stop,
                    (true, false) if is_parallel_hash_join(node) => {
                        stop_of_input(node, if (*child).type_ == T_HashState { (*child).lefttree } else { child })
                    }
                    _ => Stop::Jump,
                };
                let has_effect = kind == T_LockRowsState || (kind == T_ModifyTableState && Some(plan) != writer);
                let keeps_on_return = !is_subplan && (has_effect || (is_volatile && calls_early));
                let gathers = role.gathers && !is_subplan;
                let gather = if gathers { node } else { std::ptr::null_mut() };
                waiting.push((Role { keeps_on_return, gather, ..Role::new(child, stop) }, is_shared || gathers));
            }
        }
        Some(roles)
    }
}
