//! Copies of some rows in a heap's format, and the walk through their attributes.
//!
//! PostgreSQL takes one row apart at a time, with a branch for each NULL. This takes one attribute of all rows at
//! a time, with none, which is several times quicker. The format is that of `htup_details.h` and `varatt.h`.

use crate::pg::{Oid, sys};
use std::mem::offset_of;

const _: () = assert!(cfg!(target_endian = "little"), "the headers of values are read as little-endian");

/// The walk may read a word past the last row's end, after aligning.
const PADDING: usize = 3;

pub struct Tuples {
    pub(super) table: Oid,
    /// Words, so that each row is aligned as it was in its page.
    words: Vec<u64>,
    used: usize,
    /// Where each row starts, and its length, in bytes.
    pub(super) rows: Vec<[u32; 2]>,
}

impl Tuples {
    pub(super) fn new(table: Oid) -> Tuples {
        Tuples { table, words: Vec::new(), used: 0, rows: Vec::new() }
    }

    /// Copies a page, or one row, in which the rows are at these offsets and have these lengths.
    pub(super) fn add(&mut self, bytes: &[u8], rows: &[[u32; 2]]) {
        let (start, end) = (self.used, self.used + bytes.len().div_ceil(8));
        self.words.resize(self.words.len().max(end + PADDING), 0);
        // SAFETY: the words from `start` on have room for the bytes.
        unsafe { self.words[start..].as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        self.rows.extend(rows.iter().map(|&[offset, length]| [8 * start as u32 + offset, length]));
        self.used = end;
    }

    /// Whether more would no longer stay in the processor's cache.
    pub(super) fn is_full(&self) -> bool {
        8 * self.used >= 96 << 10
    }

    pub(super) fn clear(&mut self) {
        self.used = 0;
        self.rows.clear();
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// Keeps only the rows at these places, which ascend.
    pub fn keep(&mut self, places: &[usize]) {
        places.iter().enumerate().for_each(|(to, &from)| self.rows[to] = self.rows[from]);
        self.rows.truncate(places.len());
    }

    pub(super) fn bytes(&self) -> &[u8] {
        // SAFETY: any word is eight bytes.
        unsafe { std::slice::from_raw_parts(self.words.as_ptr().cast(), 8 * self.words.len()) }
    }

    /// The attributes that a row has. Those that were added to the table later are not among them.
    pub(super) fn attributes(&self, row: usize) -> usize {
        let at = self.rows[row][0] as usize + offset_of!(sys::HeapTupleHeaderData, t_infomask2);
        (word(self.bytes(), at) as u32 & sys::HEAP_NATTS_MASK) as usize
    }
}

#[inline]
fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*bytes[at..at + 8].as_array().expect("eight bytes"))
}

/// How an attribute is laid out.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// -1 for a varlena.
    length: i16,
    by_value: bool,
    /// One less than its alignment.
    slack: u32,
}

impl Layout {
    pub fn of(form: &sys::FormData_pg_attribute) -> Layout {
        assert!(form.attlen >= -1, "no column is a C string");
        let alignment = match form.attalign as u8 {
            sys::TYPALIGN_CHAR => 1,
            sys::TYPALIGN_SHORT => 2,
            sys::TYPALIGN_INT => 4,
            _ => 8,
        };
        Layout { length: form.attlen, by_value: form.attbyval, slack: alignment - 1 }
    }

    /// Where a value that comes after `end` starts, and its size. If there is no value, they mean nothing.
    #[inline]
    fn varlena(self, bytes: &[u8], end: u32) -> (u32, u32) {
        /// The header of a pointer to TOAST, and the tag and size of one on disk. Any other is a pointer in memory.
        const EXTERNAL: u32 = 1;
        const ON_DISK: u32 = sys::vartag_external::VARTAG_ONDISK;
        // A header of one byte is not aligned, and is never zero, as padding is.
        let start = if bytes[end as usize] == 0 { (end + self.slack) & !self.slack } else { end };
        let header = word(bytes, start as usize) as u32;
        let size = match header & 0xff {
            EXTERNAL if header >> 8 & 0xff == ON_DISK => 18,
            EXTERNAL => 10,
            first => std::hint::select_unpredictable(first & 1 == 1, first >> 1, header >> 2),
        };
        (start, size)
    }
}

/// The place that each row's walk has reached.
#[derive(Default)]
pub(super) struct Walk {
    attribute: usize,
    /// Where the last value that each row had ends.
    ends: Vec<u32>,
    /// For each row, which of the current 64 attributes it has a value in.
    present: Vec<u64>,
}

impl Walk {
    pub fn start(&mut self, tuples: &Tuples) {
        let (bytes, header_length) = (tuples.bytes(), offset_of!(sys::HeapTupleHeaderData, t_hoff));
        self.attribute = 0;
        self.ends.clear();
        self.ends
            .extend(tuples.rows.iter().map(|&[start, _]| start + u32::from(bytes[start as usize + header_length])));
    }

    fn read_bitmaps(&mut self, tuples: &Tuples) {
        let (bytes, first) = (tuples.bytes(), self.attribute);
        let present = |(row, &[start, _]): (usize, &[u32; 2])| {
            let (start, count) = (start as usize, tuples.attributes(row).saturating_sub(first));
            if count == 0 {
                return 0;
            }
            let has_nulls =
                word(bytes, start + offset_of!(sys::HeapTupleHeaderData, t_infomask)) as u32 & sys::HEAP_HASNULL;
            let bitmap = word(bytes, start + offset_of!(sys::HeapTupleHeaderData, t_bits) + first / 8);
            (bitmap | u64::from(has_nulls).wrapping_sub(1)) & u64::MAX >> (64 - count.min(64))
        };
        self.present.clear();
        self.present.extend(tuples.rows.iter().enumerate().map(present));
    }

    /// Goes over the next attribute, and gives `visit` each row's place, whether it has a value, and where that starts.
    #[inline]
    fn step(&mut self, tuples: &Tuples, layout: Layout, mut visit: impl FnMut(usize, bool, u32)) {
        if self.attribute.is_multiple_of(64) {
            self.read_bitmaps(tuples);
        }
        let (bytes, bit) = (tuples.bytes(), self.attribute % 64);
        let mut each = |locate: &dyn Fn(u32) -> (u32, u32), row: usize, end: &mut u32, present: u64| {
            let (is_present, (start, size)) = (present >> bit & 1 == 1, locate(*end));
            *end = std::hint::select_unpredictable(is_present, start + size, *end);
            visit(row, is_present, start);
        };
        let rows = self.ends.iter_mut().zip(&self.present).enumerate();
        if layout.length < 0 {
            let locate = |end: u32| layout.varlena(bytes, end);
            rows.for_each(|(row, (end, &present))| each(&locate, row, end, present));
        } else {
            let locate = |end: u32| ((end + layout.slack) & !layout.slack, layout.length as u32);
            rows.for_each(|(row, (end, &present))| each(&locate, row, end, present));
        }
        self.attribute += 1;
    }

    pub fn skip(&mut self, tuples: &Tuples, layout: Layout) {
        self.step(tuples, layout, |_, _, _| {});
    }

    /// Reads the next attribute as datums. One that is passed by value has its sign extended, and any other points into `tuples`.
    pub fn read(&mut self, tuples: &Tuples, layout: Layout, datums: &mut [i64], nulls: &mut [bool]) {
        let (bytes, count) = (tuples.bytes(), self.ends.len());
        let (datums, nulls) = (&mut datums[..count], &mut nulls[..count]);
        if layout.by_value {
            let unused = 64 - 8 * layout.length as u32;
            self.step(tuples, layout, |row, is_present, start| {
                datums[row] = (word(bytes, start as usize) as i64) << unused >> unused;
                nulls[row] = !is_present;
            });
        } else {
            let base = bytes.as_ptr().expose_provenance() as i64;
            self.step(tuples, layout, |row, is_present, start| {
                datums[row] = base + i64::from(start);
                nulls[row] = !is_present;
            });
        }
    }
}
