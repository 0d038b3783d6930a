//! What a custom node does with the plans below it, and with its own filter and projection.

use crate::pg::node::cells;
use crate::pg::running::states::add_children;
use crate::pg::sys;

/// # Safety
/// `node` is being started with these flags.
pub unsafe fn begin_children(node: *mut sys::CustomScanState, flags: i32) -> Vec<*mut sys::PlanState> {
    let flags = flags & !(sys::EXEC_FLAG_BACKWARD | sys::EXEC_FLAG_MARK) as i32;
    // SAFETY: the caller's promise.
    unsafe {
        for child in cells((*(*node).ss.ps.plan.cast::<sys::CustomScan>()).custom_plans) {
            let state = sys::ExecInitNode(child.ptr_value.cast(), (*node).ss.ps.state, flags);
            (*node).custom_ps = sys::lappend((*node).custom_ps, state.cast());
        }
        children(node).collect()
    }
}

/// # Safety
/// `node` has been started, here and below.
pub unsafe fn children(node: *mut sys::CustomScanState) -> impl Iterator<Item = *mut sys::PlanState> {
    // SAFETY: the caller's promise.
    unsafe { cells((*node).custom_ps).iter().map(|cell| cell.ptr_value.cast()) }
}

/// Readies them to be read again.
pub unsafe fn rewind_children(node: *mut sys::CustomScanState) {
    // SAFETY: the caller's promise.
    unsafe {
        let changed = (*node).ss.ps.chgParam;
        for child in children(node) {
            if !changed.is_null() {
                sys::UpdateChangedParamSet(child, changed);
            }
            // A child whose parameters changed starts again when it is next read.
            if (*child).chgParam.is_null() {
                sys::ExecReScan(child);
            }
        }
    }
}

/// The node's output for its scan tuple, unless its filter rejects that.
pub unsafe fn project_if_wanted(node: *mut sys::CustomScanState) -> Option<*mut sys::TupleTableSlot> {
    // SAFETY: the caller's promise. These are the node's own context, filter and projection.
    unsafe {
        let (state, context) = (&raw mut (*node).ss.ps, (*node).ss.ps.ps_ExprContext);
        if (*state).qual.is_null() || sys::ExecQual((*state).qual, context) {
            return Some((*state).ps_ProjInfo.as_mut().map_or((*context).ecxt_scantuple, |own| sys::ExecProject(own)));
        } else if let Some(counts) = (*state).instrument.as_mut() {
            counts.nfiltered1 += 1.0;
        }
        None
    }
}

/// While an updated row is rechecked, each table has one row, which only its first scan would get. Another child may have
/// scanned the same table.
///
/// # Safety
/// A valid state that is about to be read from its start.
pub(super) unsafe fn renew_rechecked_rows(child: *mut sys::PlanState) {
    use sys::NodeTag::*;
    // SAFETY: the caller's promise. The cast follows the tag.
    unsafe {
        let mut waiting = if (*(*child).state).es_epq_active.is_null() { Vec::new() } else { vec![child] };
        while let Some(state) = waiting.pop() {
            match (*state).type_ {
                T_SeqScanState
                | T_IndexScanState
                | T_IndexOnlyScanState
                | T_BitmapHeapScanState
                | T_TidScanState
                | T_TidRangeScanState => sys::ExecScanReScan(state.cast()),
                _ => add_children(state, &mut waiting),
            }
        }
    }
}
