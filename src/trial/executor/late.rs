//! Leaves the volatile outputs of a node until its held rows are released, so that a dropped plan has called none.

use super::{Node, Slot};
use crate::pg::c::MemoryContextReset;
use crate::pg::node::Ptr;
use crate::pg::running::audit::unaudited;
use crate::pg::sys;
use std::ptr::null_mut;

#[derive(Clone, Copy)]
pub(super) struct Late {
    /// The node's own projection, and the one that makes the same output of a held row.
    own: *mut sys::ProjectionInfo,
    rest: *mut sys::ProjectionInfo,
}

impl Late {
    /// Makes a node give, from now on, only what its outputs are computed from.
    ///
    /// # Safety
    /// The node has a projection, is not running, and is that of `Statement::late_outputs`.
    pub unsafe fn new(node: Node) -> Late {
        // SAFETY: the caller's promise. All is made in the execution's memory.
        unsafe {
            let state = (*node).state;
            let caller = sys::MemoryContextSwitchTo((*state).es_query_cxt);
            let [early, late] = Ptr::new((*node).plan).expect("a plan").split_outputs();
            let slot = sys::ExecInitExtraTupleSlot(state, sys::ExecTypeFromTL(early), &raw const sys::TTSOpsVirtual);
            let (context, result) = (sys::CreateExprContext(state), (*node).ps_ResultTupleSlot);
            let (first, rest) = unaudited(|| {
                let first = sys::ExecBuildProjectionInfo(early, (*node).ps_ExprContext, slot, node, null_mut());
                (first, sys::ExecBuildProjectionInfo(late, context, result, null_mut(), null_mut()))
            });
            sys::MemoryContextSwitchTo(caller);
            Late { own: std::mem::replace(&mut (*node).ps_ProjInfo, first), rest }
        }
    }

    /// The node's output for such a row.
    ///
    /// # Safety
    /// An error may jump over the caller.
    pub unsafe fn complete(self, row: Slot) -> Slot {
        // SAFETY: what `ExecProject` does. The result is a virtual slot.
        unsafe {
            let (context, expression) = ((*self.rest).pi_exprContext, &raw mut (*self.rest).pi_state);
            let result = (*expression).resultslot;
            (*(*result).tts_ops).clear.unwrap_unchecked()(result);
            MemoryContextReset((*context).ecxt_per_tuple_memory);
            (*context).ecxt_outertuple = row;
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, (*context).ecxt_per_tuple_memory);
            (*expression).evalfunc.unwrap_unchecked()(expression, context, &mut false);
            sys::CurrentMemoryContext = caller;
            (*result).tts_flags &= !(sys::TTS_FLAG_EMPTY as u16);
            (*result).tts_nvalid = (*(*result).tts_tupleDescriptor).natts as i16;
            result
        }
    }

    /// # Safety
    /// The node that it was made for, which is not running.
    pub unsafe fn end(self, node: Node) {
        // SAFETY: the caller's promise.
        unsafe { (*node).ps_ProjInfo = self.own }
    }
}
