//! The rows that a cursor has given while its plan was on trial.
//!
//! A second plan takes over only if its result has each of them, byte for byte. These and the rest of that result are then all of
//! it, whatever the query is. Where the query asks for an order, they also have to be the first.

use super::Slot;
use crate::pg::node::nodes;
use crate::pg::running::execution::Execution;
use crate::pg::scalar::extended;
use crate::pg::{compat, memory, sys};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_void};

pub struct Given {
    is_ordered: bool,
    /// The rows one after another, and where each ends.
    bytes: RefCell<Vec<u8>>,
    ends: RefCell<Vec<usize>>,
    /// The work so far.
    pub(super) steps: Cell<u64>,
    /// The memory for the probes of the plan's nodes, which each fetch uses again.
    pub(super) probes: Cell<*mut c_void>,
}

/// The columns that the client gets, which come before any that are only sorted by.
///
/// # Safety
/// A started execution.
unsafe fn shown_columns(execution: Execution) -> usize {
    // SAFETY: the caller's promise.
    unsafe {
        nodes::<sys::TargetEntry>((*(*execution.planstate).plan).targetlist).filter(|entry| !entry.resjunk).count()
    }
}

/// Appends the first columns of a row, in a form that does not depend on the slot that it is in.
///
/// # Safety
/// A slot with a row of at least that many columns.
unsafe fn encode(row: Slot, columns: usize, bytes: &mut Vec<u8>) {
    // SAFETY: the caller's promise. Each value is read as its column's type says.
    unsafe {
        if ((*row).tts_nvalid as usize) < columns {
            sys::slot_getsomeattrs_int(row, columns as i32);
        }
        for at in 0..columns {
            let column = compat::attribute((*row).tts_tupleDescriptor, at as i32);
            let value = *(*row).tts_values.add(at);
            match column.attlen {
                _ if *(*row).tts_isnull.add(at) => append(bytes, Form::Null, &[]),
                length if column.attbyval => append(bytes, Form::Plain, &extended(value, length).value().to_le_bytes()),
                -2 => append(bytes, Form::Plain, CStr::from_ptr(value.cast_mut_ptr()).to_bytes()),
                -1 => append_varlena(bytes, value.cast_mut_ptr()),
                length => append(bytes, Form::Plain, std::slice::from_raw_parts(value.cast_mut_ptr(), length as usize)),
            }
        }
    }
}

enum Form {
    Null,
    Plain,
    Toasted,
}

fn append(bytes: &mut Vec<u8>, form: Form, value: &[u8]) {
    bytes.push(form as u8);
    bytes.extend((value.len() as u32).to_le_bytes());
    bytes.extend(value);
}

/// # Safety
/// A valid value.
unsafe fn append_varlena(bytes: &mut Vec<u8>, value: *mut sys::varlena) {
    // SAFETY: the caller's promise. A pointer to memory says nothing, but one to a TOAST table names its value.
    unsafe {
        let is_external = pgrx::varatt_is_1b_e(value);
        if is_external && u32::from(pgrx::vartag_external(value)) != sys::vartag_external::VARTAG_ONDISK {
            let whole = sys::pg_detoast_datum(value);
            append(bytes, Form::Plain, pgrx::varlena_to_byte_slice(whole));
            sys::pfree(whole.cast());
        } else if is_external || pgrx::varatt_is_4b_c(value) {
            append(bytes, Form::Toasted, std::slice::from_raw_parts(value.cast(), pgrx::varsize_any(value)));
        } else {
            append(bytes, Form::Plain, pgrx::varlena_to_byte_slice(value));
        }
    }
}

impl Given {
    pub fn new(is_ordered: bool) -> Given {
        let (bytes, ends, steps, probes) = Default::default();
        Given { is_ordered, bytes, ends, steps, probes }
    }

    /// Whether further rows may be added.
    pub(super) fn has_room(&self) -> bool {
        // An attempt puts them in a hash table.
        self.bytes.borrow().capacity() + 64 * self.ends.borrow().len() < memory::work_bytes()
    }

    /// # Safety
    /// A row of the execution's top node.
    pub(super) unsafe fn add(&self, execution: Execution, row: Slot) {
        let mut bytes = self.bytes.borrow_mut();
        // SAFETY: the caller's promise.
        unsafe { encode(row, shown_columns(execution), &mut bytes) };
        self.ends.borrow_mut().push(bytes.len());
    }
}

/// Those of the given rows that a second plan has yet to come to.
pub(super) struct Owed {
    rows: FxHashMap<Box<[u8]>, usize>,
    is_ordered: bool,
    columns: usize,
    scratch: Vec<u8>,
}

impl Owed {
    /// # Safety
    /// `second` has been started.
    pub unsafe fn new(given: Option<&Given>, second: Execution) -> Owed {
        let mut rows = FxHashMap::default();
        if let Some(given) = given {
            let bytes = given.bytes.borrow();
            given.ends.borrow().iter().fold(0, |start, &end| {
                *rows.entry(bytes[start..end].into()).or_default() += 1;
                end
            });
        }
        // SAFETY: the caller's promise.
        let columns = unsafe { shown_columns(second) };
        Owed { rows, is_ordered: given.is_some_and(|given| given.is_ordered), columns, scratch: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Says whether a row is one of them, and then crosses it off. `None` if it shows that the plans do not agree.
    ///
    /// # Safety
    /// A row of the second plan's top node.
    pub unsafe fn settle(&mut self, row: Slot) -> Option<bool> {
        self.scratch.clear();
        // SAFETY: the caller's promise.
        unsafe { encode(row, self.columns, &mut self.scratch) };
        let Some(count) = self.rows.get_mut(&self.scratch[..]) else { return (!self.is_ordered).then_some(false) };
        *count -= 1;
        if *count == 0 {
            self.rows.remove(&self.scratch[..]);
        }
        Some(true)
    }
}
