//! Sorting by PostgreSQL's tuplesort, which keeps within its memory by spilling to temporary files.

use super::table::Row;
use crate::pg::scalar::{Buffer, Scalar};
use crate::pg::{Datum, sys};
use std::ptr::{null, null_mut};

/// Sorts records of some keys, none NULL, and some words that ride along.
pub struct Sorter {
    state: *mut sys::Tuplesortstate,
    input: *mut sys::TupleTableSlot,
    output: *mut sys::TupleTableSlot,
    keys: Vec<Scalar>,
    words: usize,
    buffers: Vec<Buffer>,
}

impl Sorter {
    pub fn new(keys: &[Scalar], words: usize, bytes: usize) -> Sorter {
        let mut numbers: Vec<i16> = (1..=keys.len() as i16).collect();
        let mut operators: Vec<sys::Oid> = keys.iter().map(|key| key.less).collect();
        let mut collations: Vec<sys::Oid> = keys.iter().map(|key| key.collation).collect();
        let mut nulls_first = vec![false; keys.len()];
        let kilobytes = (bytes / 1024).clamp(64, i32::MAX as usize) as i32;
        // SAFETY: the description has an attribute for each key and word, and the arrays an entry
        // for each key. All lives in the current memory context.
        unsafe {
            let description = sys::CreateTemplateTupleDesc((keys.len() + words) as i32);
            let types = keys.iter().map(|key| key.type_id).chain(std::iter::repeat_n(sys::INT8OID, words));
            for (number, type_id) in (1..).zip(types) {
                sys::TupleDescInitEntry(description, number, null(), type_id, -1, 0);
            }
            let (numbers, operators, collations) =
                (numbers.as_mut_ptr(), operators.as_mut_ptr(), collations.as_mut_ptr());
            let state = sys::tuplesort_begin_heap(
                description,
                keys.len() as i32,
                numbers,
                operators,
                collations,
                nulls_first.as_mut_ptr(),
                kilobytes,
                null_mut(),
                0,
            );
            let input = sys::MakeSingleTupleTableSlot(description, &raw const sys::TTSOpsVirtual);
            let output = sys::MakeSingleTupleTableSlot(description, &raw const sys::TTSOpsMinimalTuple);
            (*input).tts_isnull.write_bytes(0, keys.len() + words);
            sys::ExecStoreVirtualTuple(input);
            Sorter {
                state,
                input,
                output,
                keys: keys.to_vec(),
                words,
                buffers: keys.iter().map(|_| Buffer::default()).collect(),
            }
        }
    }

    /// Sets a key of the next record from its image.
    pub fn set_key(&mut self, at: usize, image: &[u8]) {
        let datum = self.keys[at].datum(image, &mut self.buffers[at]);
        // SAFETY: `at` is one of the slot's keys.
        unsafe { *(*self.input).tts_values.add(at) = datum };
    }

    /// Adds the record whose keys were set.
    pub fn put(&mut self, words: &[u64]) {
        assert_eq!(words.len(), self.words);
        // SAFETY: the slot has room for the words, and the sort copies it.
        unsafe {
            (*self.input)
                .tts_values
                .add(self.keys.len())
                .copy_from_nonoverlapping(words.as_ptr().cast::<Datum>(), words.len());
            sys::tuplesort_puttupleslot(self.state, self.input);
        }
    }

    /// Visits the records in order, with their words, and frees the sort.
    pub fn drain(self, mut visit: impl FnMut(&Row, &[u64])) {
        let (keys, columns) = (self.keys.len(), self.keys.len() + self.words);
        let scratch = crate::pg::memory::Context::new();
        // SAFETY: the slot holds each record, fully deformed, until the next is fetched, and
        // `visit` keeps no datum.
        unsafe {
            sys::tuplesort_performsort(self.state);
            for count in 1u64.. {
                if !sys::tuplesort_gettupleslot(self.state, true, false, self.output, null_mut()) {
                    break;
                }
                sys::slot_getsomeattrs_int(self.output, columns as i32);
                let words = std::slice::from_raw_parts((*self.output).tts_values.add(keys).cast::<u64>(), self.words);
                scratch.run(|| visit(&Row::new(self.output, &self.keys, None), words));
                if count % 256 == 0 {
                    scratch.reset();
                }
            }
        }
    }
}

impl Drop for Sorter {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: these are ours. After an error, the rollback frees them and their files.
            unsafe {
                sys::ExecDropSingleTupleTableSlot(self.input);
                sys::ExecDropSingleTupleTableSlot(self.output);
                sys::tuplesort_end(self.state);
            }
        }
    }
}
