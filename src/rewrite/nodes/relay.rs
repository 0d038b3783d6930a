//! What the nodes have in common: each has one input, and gives some of its rows as they are.

use crate::join::exec::{begin_children, project_if_wanted};
use crate::join::plan::Provider;
use crate::join::plan::custom::{self, Parts};
use crate::pg::node::{Ptr, cells};
use crate::pg::planning::plan::Plan;
use crate::pg::sys;

pub(super) type Slot = *mut sys::TupleTableSlot;

/// # Safety
/// A list of one plan.
pub(super) unsafe fn only_child(children: *mut sys::List) -> Plan {
    // SAFETY: the caller's promise.
    unsafe { Ptr::new(cells(children)[0].ptr_value.cast()) }.expect("an input")
}

/// A node whose scan tuple is the row of its input. `parts` has all else.
pub(super) fn plan(provider: Provider, input: Plan, parts: Parts) -> *mut sys::Plan {
    let columns = input.targetlist().map_or(std::ptr::null_mut(), |columns| columns.copy().raw().cast());
    custom::plan(provider, Parts { children: custom::list([input.raw()]), columns, ..parts })
}

/// The state of such a node.
pub(super) struct Relay {
    pub node: *mut sys::CustomScanState,
    pub input: *mut sys::PlanState,
    /// The stored row that is shown, and a slot that can read it.
    row: Vec<u64>,
    stored: Slot,
}

impl Relay {
    /// # Safety
    /// `node` is the state of such a plan, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32) -> Relay {
        // SAFETY: the caller's promise.
        unsafe {
            let input = begin_children(node, flags & !sys::EXEC_FLAG_REWIND as i32)[0];
            let description = (*(*node).ss.ss_ScanTupleSlot).tts_tupleDescriptor;
            let stored =
                sys::ExecInitExtraTupleSlot((*node).ss.ps.state, description, &raw const sys::TTSOpsMinimalTuple);
            Relay { node, input, row: Vec::new(), stored }
        }
    }

    pub fn plan(&self) -> &sys::CustomScan {
        // SAFETY: the node's own plan.
        unsafe { &*(*self.node).ss.ps.plan.cast() }
    }

    pub fn context(&self) -> *mut sys::ExprContext {
        // SAFETY: a valid state.
        unsafe { (*self.node).ss.ps.ps_ExprContext }
    }

    /// Makes the scan tuple show a row's columns, for as long as that row lasts.
    ///
    /// # Safety
    /// `row` has the input's columns.
    unsafe fn show(&self, row: Slot) {
        // SAFETY: the caller's promise. The scan tuple is a virtual one with the same columns.
        unsafe {
            let (slot, count) = ((*self.node).ss.ss_ScanTupleSlot, (*(*row).tts_tupleDescriptor).natts);
            if i32::from((*row).tts_nvalid) < count {
                sys::slot_getsomeattrs_int(row, count);
            }
            sys::ExecClearTuple(slot);
            (*slot).tts_values.copy_from_nonoverlapping((*row).tts_values, count as usize);
            (*slot).tts_isnull.copy_from_nonoverlapping((*row).tts_isnull, count as usize);
            (*self.context()).ecxt_scantuple = sys::ExecStoreVirtualTuple(slot);
        }
    }

    /// Shows the input's next row, and says whether there is one.
    pub fn read(&self) -> bool {
        // SAFETY: the node's own input.
        unsafe {
            let row = sys::ExecProcNode(self.input).as_mut();
            let row = row.filter(|row| u32::from(row.tts_flags) & sys::TTS_FLAG_EMPTY == 0);
            row.map(|row| self.show(row)).is_some()
        }
    }

    /// Appends the row that is shown to some words. It allocates in the current context.
    pub fn store(&self, words: &mut Vec<u64>) {
        // SAFETY: the tuple has its length, and the words have room for it.
        unsafe {
            let tuple = sys::ExecFetchSlotMinimalTuple((*self.node).ss.ss_ScanTupleSlot, &mut false);
            let (start, bytes) = (words.len(), (*tuple).t_len as usize);
            words.resize(start + bytes.div_ceil(8), 0);
            words[start..].as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(tuple.cast(), bytes);
        }
    }

    /// Shows the first row of some words, and gives the number of its own.
    ///
    /// # Safety
    /// They begin with a row that this node has stored.
    pub unsafe fn show_stored(&mut self, words: &[u64]) -> usize {
        // SAFETY: the caller's promise. The copy lasts until another row is shown.
        unsafe {
            let length = ((*words.as_ptr().cast::<sys::MinimalTupleData>()).t_len as usize).div_ceil(8);
            words[..length].clone_into(&mut self.row);
            let row = sys::ExecStoreMinimalTuple(self.row.as_mut_ptr().cast(), self.stored, false);
            self.show(row);
            length
        }
    }

    /// Runs `work` in the node's memory for one row, which is emptied first.
    pub fn in_scratch<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the node's own context. After an error, PostgreSQL resets the current one.
        unsafe {
            let scratch = (*self.context()).ecxt_per_tuple_memory;
            sys::MemoryContextReset(scratch);
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, scratch);
            let result = work();
            sys::CurrentMemoryContext = caller;
            result
        }
    }

    /// The node's output for the row that is shown, unless its filter rejects that.
    pub fn output(&self) -> Option<Slot> {
        // SAFETY: a started node, whose scan tuple has a row.
        self.in_scratch(|| unsafe { project_if_wanted(self.node) })
    }

    /// Tells the input of the parameters that have changed, and says whether it depends on any. It then starts again when it is next read.
    pub fn pass_on_changes(&self) -> bool {
        // SAFETY: the node's own input.
        unsafe {
            let changed = (*self.node).ss.ps.chgParam;
            if !changed.is_null() {
                sys::UpdateChangedParamSet(self.input, changed);
            }
            !(*self.input).chgParam.is_null()
        }
    }
}
