//! Moves values between the slots of a custom node's inputs, records of words, and its scan tuple.
//!
//! A record is a word for each key. If the node uses columns of the input, their length follows,
//! then a bit for each that is NULL, a word for each, and the bytes of those passed by reference,
//! whose words are offsets.

use crate::pg::node::{Node, Ptr, cells, nodes};
use crate::pg::scalar::{Hasher, Scalar};
use crate::pg::{Datum, Oid, compat, sys};
use std::ops::Range;

struct Key {
    variable: usize,
    scalar: Scalar,
    hasher: Hasher,
    /// The place in the scan tuple of a key that is a column, or else its expression.
    source: Result<usize, *mut sys::ExprState>,
}

struct Column {
    place: usize,
    length: i16,
    by_value: bool,
}

struct Input {
    state: *mut sys::PlanState,
    /// Its columns in the scan tuple.
    places: Range<usize>,
    keys: Vec<Key>,
    /// Those that the node's filter and output use.
    columns: Vec<Column>,
}

/// The value that an input gives a variable. The plan has one expression for each.
pub struct KeySource {
    pub input: usize,
    pub variable: usize,
    pub collation: Oid,
}

/// The executor's side of a custom node.
pub struct Scan {
    slot: *mut sys::TupleTableSlot,
    context: *mut sys::ExprContext,
    inputs: Vec<Input>,
    stale: bool,
}

impl Scan {
    /// Starts the inputs. `keys` reads the plan's numbers.
    ///
    /// # Safety
    /// `node` is the state of one of our plans, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32, keys: fn(&[i32]) -> Vec<KeySource>) -> Scan {
        // SAFETY: the caller's promise. The plan is as `custom.rs` made it, with its columns turned
        // into references to the scan tuple.
        unsafe {
            let (parent, slot) = (&raw mut (*node).ss.ps, (*node).ss.ss_ScanTupleSlot);
            let plan = &*(*parent).plan.cast::<sys::CustomScan>();
            let place = |node: Node| node.cast::<sys::Var>().map(|var| var.varattno as usize - 1);
            let outputs = [plan.scan.plan.targetlist, plan.scan.plan.qual]
                .into_iter()
                .filter_map(|list| Ptr::new(list.cast::<sys::Node>()));
            let used: Vec<usize> = outputs.flat_map(Node::descendants).filter_map(place).collect();
            let mut inputs: Vec<Input> = Vec::new();
            for child in cells(plan.custom_plans).iter().map(|cell| cell.ptr_value.cast::<sys::Plan>()) {
                let state = sys::ExecInitNode(
                    child,
                    (*parent).state,
                    flags & !(sys::EXEC_FLAG_BACKWARD | sys::EXEC_FLAG_MARK) as i32,
                );
                (*node).custom_ps = sys::lappend((*node).custom_ps, state.cast());
                let first = inputs.last().map_or(0, |last| last.places.end);
                let places = first..first + cells((*child).targetlist).len();
                let column = |place: usize| {
                    let form = compat::attribute((*slot).tts_tupleDescriptor, place as i32);
                    Column { place, length: form.attlen, by_value: form.attbyval }
                };
                inputs.push(Input {
                    state,
                    keys: Vec::new(),
                    columns: places.clone().filter(|place| used.contains(place)).map(column).collect(),
                    places,
                });
            }
            let numbers: Vec<i32> = cells(plan.custom_private).iter().map(|cell| cell.int_value).collect();
            for (expression, KeySource { input, variable, collation }) in
                nodes::<sys::Node>(plan.custom_exprs).zip(keys(&numbers))
            {
                let scalar = Scalar::of(expression.type_id(), collation).expect("a key's type");
                let source =
                    place(expression.unlabelled()).ok_or_else(|| sys::ExecInitExpr(expression.raw().cast(), parent));
                let key = Key { variable, scalar, hasher: Hasher::new(scalar).expect("a key's hash"), source };
                inputs[input].keys.push(key);
            }
            Scan { slot, context: (*parent).ps_ExprContext, inputs, stale: true }
        }
    }

    /// For each input, the variables of its keys, and whether its records have columns.
    pub fn inputs(&self) -> impl Iterator<Item = (Vec<usize>, bool)> {
        self.inputs.iter().map(|input| (input.keys.iter().map(|key| key.variable).collect(), !input.columns.is_empty()))
    }

    pub fn children(&self) -> impl Iterator<Item = *mut sys::PlanState> {
        self.inputs.iter().map(|input| input.state)
    }

    /// Readies the scan tuple to be filled in place, and frees what the last row's expressions made.
    #[inline]
    pub fn prepare(&mut self) {
        // SAFETY: a virtual slot and an expression context of this node. A parent may have made the
        // slot copy its values, or cleared it.
        unsafe {
            if u32::from((*self.slot).tts_flags) & (sys::TTS_FLAG_EMPTY | sys::TTS_FLAG_SHOULDFREE) != 0 {
                sys::ExecClearTuple(self.slot);
                (*self.slot).tts_isnull.write_bytes(1, (*(*self.slot).tts_tupleDescriptor).natts as usize);
                sys::ExecStoreVirtualTuple(self.slot);
                ((*self.context).ecxt_scantuple, self.stale) = (self.slot, true);
            }
            // An expanded array has a context of its own below this one.
            let memory = &*(*self.context).ecxt_per_tuple_memory;
            if !memory.isReset || !memory.firstchild.is_null() {
                sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory);
            }
        }
    }

    /// Whether the scan tuple may have lost what was last shown in it.
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// Says that every input's columns have been shown.
    #[inline]
    pub fn set_filled(&mut self) {
        self.stale = false;
    }

    /// Visits the records of all rows of an input that have no NULL key.
    pub fn read(&mut self, at: usize, mut visit: impl FnMut(&[u64])) {
        let mut record = Vec::new();
        // SAFETY: the child's slot has the input's columns, and holds them until its next row.
        // Keys are computed from the scan tuple, in memory that is freed for each row.
        unsafe {
            let (state, places) = (self.inputs[at].state, self.inputs[at].places.clone());
            while let Some(row) =
                sys::ExecProcNode(state).as_mut().filter(|row| u32::from(row.tts_flags) & sys::TTS_FLAG_EMPTY == 0)
            {
                self.prepare();
                if (row.tts_nvalid as usize) < places.len() {
                    sys::slot_getsomeattrs_int(row, places.len() as i32);
                }
                (*self.slot).tts_values.add(places.start).copy_from_nonoverlapping(row.tts_values, places.len());
                (*self.slot).tts_isnull.add(places.start).copy_from_nonoverlapping(row.tts_isnull, places.len());
                let outer = sys::MemoryContextSwitchTo((*self.context).ecxt_per_tuple_memory);
                let complete = self.encode(at, &mut record);
                sys::MemoryContextSwitchTo(outer);
                if complete.is_some() {
                    visit(&record);
                }
            }
            (*self.slot).tts_isnull.add(places.start).write_bytes(1, places.len());
        }
    }

    /// # Safety
    /// The scan tuple has a row of this input.
    #[inline]
    unsafe fn encode(&mut self, at: usize, record: &mut Vec<u64>) -> Option<()> {
        let (input, slot) = (&mut self.inputs[at], self.slot);
        record.clear();
        // SAFETY: the caller's promise. Each datum is of its key's or its column's type.
        unsafe {
            let value = |place: usize| (!*(*slot).tts_isnull.add(place)).then(|| *(*slot).tts_values.add(place));
            for key in &mut input.keys {
                let datum = key.source.map_or_else(
                    |expression| {
                        let mut null = false;
                        Some(sys::ExecEvalExpr(expression, self.context, &mut null)).filter(|_| !null)
                    },
                    value,
                )?;
                record.push(key.scalar.with_image(datum, |image| key.hasher.fingerprint(image)));
            }
            if input.columns.is_empty() {
                return Some(());
            }
            let (start, bitmap) = (record.len() + 1, input.columns.len().div_ceil(64));
            record.resize(start + bitmap + input.columns.len(), 0);
            for (number, column) in input.columns.iter().enumerate() {
                let Some(datum) = value(column.place) else {
                    record[start + number / 64] |= 1 << (number % 64);
                    continue;
                };
                record[start + bitmap + number] = if column.by_value {
                    datum.value() as u64
                } else {
                    (append(record, datum, column.length) - start) as u64
                };
            }
            record[start - 1] = (record.len() - start) as u64;
        }
        Some(())
    }

    /// Puts an input's columns in the scan tuple. `words` begin with them, as [`Self::read`] gave
    /// them, and the caller keeps them in place until it next shows this input.
    #[inline]
    pub fn show(&mut self, at: usize, words: &[u64]) {
        let columns = &self.inputs[at].columns;
        let values = &words[columns.len().div_ceil(64)..][..columns.len()];
        for (number, (column, &word)) in columns.iter().zip(values).enumerate() {
            let datum = if column.by_value { Datum::from(word) } else { Datum::from(words[word as usize..].as_ptr()) };
            // SAFETY: a place within the scan tuple.
            unsafe {
                *(*self.slot).tts_values.add(column.place) = datum;
                *(*self.slot).tts_isnull.add(column.place) = words[number / 64] >> (number % 64) & 1 == 1;
            }
        }
    }
}

/// Copies a value that is passed by reference to the end of a record, and returns where it starts.
///
/// # Safety
/// `datum` is of a type with this length.
unsafe fn append(record: &mut Vec<u64>, mut datum: Datum, length: i16) -> usize {
    // SAFETY: the caller's promise, and the record is made long enough. A pointer to a value on
    // disk stays good for the query, but one into another node's memory does not.
    unsafe {
        if length == -1
            && pgrx::varatt_is_1b_e(datum.cast_mut_ptr())
            && u32::from(pgrx::vartag_external(datum.cast_mut_ptr())) != sys::vartag_external::VARTAG_ONDISK
        {
            datum = sys::detoast_external_attr(datum.cast_mut_ptr()).into();
        }
        let size = match length {
            -1 => pgrx::varsize_any(datum.cast_mut_ptr()),
            -2 => std::ffi::CStr::from_ptr(datum.cast_mut_ptr()).count_bytes() + 1,
            length => length as usize,
        };
        let start = record.len();
        record.resize(start + size.div_ceil(8), 0);
        record.as_mut_ptr().add(start).cast::<u8>().copy_from_nonoverlapping(datum.cast_mut_ptr(), size);
        start
    }
}
