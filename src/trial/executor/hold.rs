//! Rows that are held back until a plan is kept.
//!
//! This runs between the executor's own frames, so it calls PostgreSQL without pgrx's wrapper.

use crate::pg::c::{
    AllocSetContextCreateInternal, ExecFetchSlotMinimalTuple, ExecForceStoreMinimalTuple, ExecInitExtraTupleSlot,
    MemoryContextDelete, palloc, tuplestore_begin_heap, tuplestore_gettupleslot, tuplestore_puttupleslot,
};
use crate::pg::error::guard;
use crate::pg::sys;
use std::collections::VecDeque;

#[derive(Default)]
pub(super) struct Hold {
    rows: VecDeque<sys::MinimalTuple>,
    context: sys::MemoryContext,
    /// Of the same kind as the node's own, since its parent's expressions are made for that.
    slot: *mut sys::TupleTableSlot,
    /// The rows after those, if any are in a file, and a slot that it can fill.
    file: Option<(*mut sys::Tuplestorestate, *mut sys::TupleTableSlot)>,
    /// What the node gave last, still in its own slot: a row, or the end.
    pub last: *mut sys::TupleTableSlot,
}

impl Hold {
    pub fn rows(&self) -> u64 {
        self.rows.len() as u64
    }

    /// The memory that the rows take.
    pub fn bytes(&self) -> usize {
        // SAFETY: null or our own context.
        unsafe { self.context.as_ref() }.map_or(0, |context| context.mem_allocated) + 8 * self.rows.capacity()
    }

    /// # Safety
    /// `row` is a row that a node of this execution has just given. An error may jump over the caller.
    pub unsafe fn add(&mut self, row: *mut sys::TupleTableSlot, state: *mut sys::EState) {
        // SAFETY: the caller's promise.
        unsafe {
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, (*state).es_query_cxt);
            if self.context.is_null() {
                self.slot = ExecInitExtraTupleSlot(state, (*row).tts_tupleDescriptor, (*row).tts_ops);
                self.context = AllocSetContextCreateInternal(
                    (*state).es_query_cxt,
                    c"lpbound held rows".as_ptr(),
                    0,
                    8 << 10,
                    16 << 10,
                );
            }
            sys::CurrentMemoryContext = self.context;
            let mut is_copy = false;
            let mut tuple = ExecFetchSlotMinimalTuple(row, &mut is_copy);
            if !is_copy {
                let original = tuple;
                let size = (*original).t_len as usize;
                tuple = palloc(size).cast();
                tuple.cast::<u8>().copy_from_nonoverlapping(original.cast(), size);
            }
            sys::CurrentMemoryContext = caller;
            if self.rows.len() == self.rows.capacity() {
                guard(|| self.rows.reserve(32));
            }
            self.rows.push_back(tuple);
        }
    }

    /// Adds a row to those in a temporary file.
    ///
    /// # Safety
    /// As for [`Self::add`], which has been called before and is not called again.
    pub unsafe fn spill(&mut self, row: *mut sys::TupleTableSlot, state: *mut sys::EState) {
        // SAFETY: the caller's promise.
        unsafe {
            let (store, _) = *self.file.get_or_insert_with(|| {
                let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, (*state).es_query_cxt);
                let slot =
                    ExecInitExtraTupleSlot(state, (*row).tts_tupleDescriptor, &raw const sys::TTSOpsMinimalTuple);
                let store = tuplestore_begin_heap(false, false, 64);
                sys::CurrentMemoryContext = caller;
                (store, slot)
            });
            tuplestore_puttupleslot(store, row);
        }
    }

    /// # Safety
    /// An error may jump over the caller.
    unsafe fn next_in_file(&self) -> Option<sys::MinimalTuple> {
        let (store, slot) = self.file?;
        // SAFETY: a store, and a slot that it can fill.
        unsafe {
            tuplestore_gettupleslot(store, true, false, slot).then(|| ExecFetchSlotMinimalTuple(slot, &mut false))
        }
    }

    /// The next held row, which is valid until [`Self::clear`].
    ///
    /// # Safety
    /// An error may jump over the caller.
    pub unsafe fn next(&mut self) -> Option<*mut sys::TupleTableSlot> {
        // SAFETY: a row of the slot's description.
        unsafe {
            ExecForceStoreMinimalTuple(self.rows.pop_front().or_else(|| self.next_in_file())?, self.slot, false);
        }
        Some(self.slot)
    }

    /// Frees the rows.
    pub fn clear(&mut self) {
        if !self.context.is_null() {
            // SAFETY: our own slot and context. No call can fail.
            unsafe {
                (*(*self.slot).tts_ops).clear.unwrap_unchecked()(self.slot);
                if let Some((store, slot)) = self.file {
                    sys::ExecClearTuple(slot);
                    sys::tuplestore_end(store);
                }
                MemoryContextDelete(self.context);
            }
        }
        *self = Hold::default();
    }
}
