//! The state of a running node that looks values up in a subquery's rows.

use super::plan::key_of;
use super::table::{Search, Table};
use crate::join::exec::project_if_wanted;
use crate::pg::error::forward;
use crate::pg::node::{cells, nodes};
use crate::pg::{check_interrupts, memory, sys};
use std::ptr::null_mut;

type Slot = *mut sys::TupleTableSlot;

/// One side of an equality, with the function that hashes it.
struct Side {
    value: *mut sys::ExprState,
    function: *mut sys::FmgrInfo,
    collation: sys::Oid,
}

pub struct Lookup {
    node: *mut sys::CustomScanState,
    input: *mut sys::PlanState,
    /// The sides that read the subquery's row, and those that give the wanted values.
    sides: [Vec<Side>; 2],
    table: Option<Table>,
    search: Option<Search>,
    /// The row that was found last, and a slot that can read it.
    row: Vec<u64>,
    stored: Slot,
}

impl Lookup {
    /// # Safety
    /// `node` is the state of a plan of this node, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32) -> Lookup {
        // SAFETY: the caller's promise.
        unsafe {
            let (state, plan) = (&raw mut (*node).ss.ps, &*(*node).ss.ps.plan.cast::<sys::CustomScan>());
            let flags = flags & !(sys::EXEC_FLAG_REWIND | sys::EXEC_FLAG_BACKWARD | sys::EXEC_FLAG_MARK) as i32;
            let input = sys::ExecInitNode(cells(plan.custom_plans)[0].ptr_value.cast(), (*state).state, flags);
            (*node).custom_ps = sys::lappend(null_mut(), input.cast());
            let keys: Vec<_> = nodes(plan.scan.plan.qual).filter_map(key_of).collect();
            let side = |at: usize| {
                let sides = keys.iter().map(|key| {
                    let function = sys::palloc0(size_of::<sys::FmgrInfo>()).cast();
                    sys::fmgr_info(key.functions[at], function);
                    let value = sys::ExecInitExpr(key.sides[at].raw().cast(), state);
                    Side { value, function, collation: key.collation }
                });
                sides.collect()
            };
            let description = (*(*node).ss.ss_ScanTupleSlot).tts_tupleDescriptor;
            let stored = sys::ExecInitExtraTupleSlot((*state).state, description, &raw const sys::TTSOpsMinimalTuple);
            Lookup { node, input, sides: [side(0), side(1)], table: None, search: None, row: Vec::new(), stored }
        }
    }

    /// Makes the scan tuple show a row's columns, for as long as that row lasts.
    ///
    /// # Safety
    /// `row` has the input's columns.
    unsafe fn show(&self, row: Slot) -> Slot {
        // SAFETY: the caller's promise. The scan tuple is a virtual one with the same columns.
        unsafe {
            let (slot, count) = ((*self.node).ss.ss_ScanTupleSlot, (*(*row).tts_tupleDescriptor).natts);
            if i32::from((*row).tts_nvalid) < count {
                sys::slot_getsomeattrs_int(row, count);
            }
            sys::ExecClearTuple(slot);
            (*slot).tts_values.copy_from_nonoverlapping((*row).tts_values, count as usize);
            (*slot).tts_isnull.copy_from_nonoverlapping((*row).tts_isnull, count as usize);
            (*(*self.node).ss.ps.ps_ExprContext).ecxt_scantuple = sys::ExecStoreVirtualTuple(slot);
            slot
        }
    }

    /// Runs `work` in the node's memory for one row, which is emptied first.
    fn in_scratch<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the node's own context. After an error, PostgreSQL resets the current one.
        unsafe {
            let scratch = (*(*self.node).ss.ps.ps_ExprContext).ecxt_per_tuple_memory;
            sys::MemoryContextReset(scratch);
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, scratch);
            let result = work();
            sys::CurrentMemoryContext = caller;
            result
        }
    }

    /// `None` if a value is NULL, and so equals nothing.
    fn hash(&self, sides: &[Side]) -> Option<u32> {
        // SAFETY: the node's own expressions, each with the hash function for its type.
        sides.iter().try_fold(0u32, |hash, side| unsafe {
            let (context, mut is_null) = ((*self.node).ss.ps.ps_ExprContext, false);
            let value = forward(|| (*side.value).evalfunc.unwrap_unchecked()(side.value, context, &mut is_null));
            (!is_null).then(|| {
                hash.rotate_left(1) ^ sys::FunctionCall1Coll(side.function, side.collation, value).value() as u32
            })
        })
    }

    fn read_input(&self, add: &mut dyn FnMut(u32, &[u64])) {
        let mut words: Vec<u64> = Vec::new();
        // SAFETY: the node's own input. The tuple has its length, and the words have room for it.
        unsafe {
            while let Some(row) = sys::ExecProcNode(self.input).as_mut() {
                if u32::from(row.tts_flags) & sys::TTS_FLAG_EMPTY != 0 {
                    break;
                }
                self.in_scratch(|| {
                    let slot = self.show(row);
                    let Some(hash) = self.hash(&self.sides[0]) else { return };
                    let tuple = sys::ExecFetchSlotMinimalTuple(slot, &mut false);
                    words.resize(((*tuple).t_len as usize).div_ceil(8), 0);
                    words.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(tuple.cast(), (*tuple).t_len as usize);
                    add(hash, &words);
                });
            }
        }
    }

    /// The next row, or null at the end.
    pub fn next_row(&mut self) -> Slot {
        if self.search.is_none() {
            let Some(hash) = self.in_scratch(|| self.hash(&self.sides[1])) else { return null_mut() };
            if self.table.is_none() {
                self.table = Some(Table::build(memory::hash_bytes(), |add| self.read_input(add)));
            }
            self.search = self.table.as_ref().map(|table| table.search(hash));
        }
        loop {
            check_interrupts();
            let found = self.table.as_mut().zip(self.search.as_mut()).and_then(|(table, search)| table.next(search));
            let Some(row) = found else { return null_mut() };
            row.as_ref().clone_into(&mut self.row);
            // SAFETY: a tuple of the input's, which lasts until the next call.
            let result = self.in_scratch(|| unsafe {
                self.show(sys::ExecStoreMinimalTuple(self.row.as_ptr().cast_mut().cast(), self.stored, false));
                project_if_wanted(self.node)
            });
            if let Some(result) = result {
                return result;
            }
        }
    }

    /// Readies it for another value. The rows are read again only if they depend on a parameter that has changed.
    pub fn rescan(&mut self) {
        self.search = None;
        // SAFETY: the node's own input, which starts again when it is next read if its parameters have changed.
        unsafe {
            let changed = (*self.node).ss.ps.chgParam;
            if !changed.is_null() {
                sys::UpdateChangedParamSet(self.input, changed);
            }
            if !(*self.input).chgParam.is_null() {
                self.reset();
            }
        }
    }

    /// Frees the rows and the temporary files.
    pub fn reset(&mut self) {
        self.table.take().into_iter().for_each(Table::close);
    }
}
