//! The values of some rows, column by column.
//!
//! A small table may hold any amount of data in TOAST. So a *long* value is not read: one of over [`LONG`] bytes
//! that is compressed, out of line, or longer than its whole row. What is read takes about as much room as it does in the table.

use crate::pg::scalar::{self, Hasher, Scalar};
use crate::pg::{Datum, sys};
use std::hint::select_unpredictable;

/// It is above the length of any value in a histogram.
const LONG: usize = 256;
const _: () = assert!(LONG >= lpbound_core::summary::MAX_VALUE_BYTES);

/// Why a row gives no value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Absent {
    Null,
    /// With its length, less any padding.
    Long(usize),
}

/// The start of a value.
#[derive(Clone, Copy)]
pub struct Head {
    /// Its first eight bytes, little-endian, with zeros after its end.
    pub bytes: u64,
    /// `u32::MAX` if it is NULL, or must be read by [`Batch::image`].
    pub length: u32,
}

pub(super) struct Column {
    pub scalar: Scalar,
    pub is_padded: bool,
    pub datums: Vec<i64>,
    pub nulls: Vec<bool>,
    /// For an expression: the lengths of its long results, whose datums are null pointers.
    pub long_lengths: Vec<usize>,
}

pub struct Batch<'a> {
    pub rows: usize,
    /// The place in `columns` of each field. Two fields may be one column.
    pub(super) places: Vec<usize>,
    pub(super) columns: Vec<Column>,
    pub(super) row_lengths: Vec<u32>,
    /// Is told the size of each value that is about to be fetched from TOAST, or is long and about to be decompressed.
    pub(super) detoasting: &'a dyn Fn(usize),
}

impl Column {
    pub fn new(scalar: Scalar) -> Column {
        Column {
            scalar,
            is_padded: scalar.is_padded(),
            datums: Vec::new(),
            nulls: Vec::new(),
            long_lengths: Vec::new(),
        }
    }
}

/// The length of a varlena's content, which is not read for that.
///
/// # Safety
/// `datum` is a varlena.
unsafe fn raw_length(datum: Datum) -> usize {
    // SAFETY: the caller's promise.
    unsafe { sys::toast_raw_datum_size(datum) - sys::VARHDRSZ }
}

impl Batch<'_> {
    /// The values of a column whose type is passed by value, and which of them are NULL and so mean nothing.
    #[inline]
    pub fn words_and_nulls(&self, field: usize) -> (&[i64], &[bool]) {
        let column = &self.columns[self.places[field]];
        assert!(column.scalar.by_value);
        (&column.datums[..self.rows], &column.nulls[..self.rows])
    }

    #[inline]
    pub fn words(&self, field: usize) -> impl Iterator<Item = Option<i64>> {
        let (words, nulls) = self.words_and_nulls(field);
        words.iter().zip(nulls).map(|(&word, &is_null)| (!is_null).then_some(word))
    }

    /// For each row, the start of a varlena that has a header of one byte, as most short ones do. No branch depends on the data.
    #[inline]
    pub fn heads(&self, field: usize) -> impl ExactSizeIterator<Item = Head> {
        static NO_VALUE: [u8; 9] = [0; 9];
        let column = &self.columns[self.places[field]];
        let is_apt = column.scalar.length < 0 && !column.is_padded;
        column.datums[..self.rows].iter().zip(&column.nulls).map(move |(&datum, &is_null)| {
            let has_value = is_apt & !is_null & (datum != 0);
            let start = select_unpredictable(has_value, std::ptr::with_exposed_provenance(datum as usize), &NO_VALUE);
            // SAFETY: a varlena in tuples or in a `Buffer`, both of which have a word to spare at their end.
            let [header, bytes @ ..] = unsafe { *start };
            let (is_short, length) = ((header & 1 == 1) & (header > 1), u32::from(header >> 1).wrapping_sub(1));
            let bytes = u64::from_le_bytes(bytes) & !u64::MAX.unbounded_shl(length.wrapping_mul(8));
            Head { bytes, length: select_unpredictable(is_short, length, u32::MAX) }
        })
    }

    #[inline]
    pub fn nulls(&self, field: usize) -> &[bool] {
        &self.columns[self.places[field]].nulls[..self.rows]
    }

    /// Calls `read` with the image of a value, unless it is NULL or long. Padding that means nothing is left out.
    #[inline(always)]
    pub fn image<T>(&self, row: usize, field: usize, read: impl FnOnce(&[u8]) -> T) -> Result<T, Absent> {
        let column = &self.columns[self.places[field]];
        if column.nulls[..self.rows][row] {
            return Err(Absent::Null);
        } else if column.scalar.length < 0 && column.datums[row] == 0 {
            return Err(Absent::Long(column.long_lengths[row]));
        }
        // SAFETY: a value of the column's type, in tuples that are borrowed as long as this batch is.
        unsafe { self.read_unless_long(column, row, Datum::from(column.datums[row]), read) }
    }

    /// # Safety
    /// `datum` is of the column's type.
    #[inline(always)]
    pub(super) unsafe fn read_unless_long<T>(
        &self,
        column: &Column,
        row: usize,
        datum: Datum,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<T, Absent> {
        // SAFETY: the caller's promise.
        unsafe {
            let is_toasted = column.scalar.length < 0 && scalar::is_toasted(datum);
            if is_toasted {
                let length = raw_length(datum);
                // A padded string may be all but empty.
                if length > LONG && !column.is_padded {
                    return Err(Absent::Long(length));
                }
                self.before_detoasting(datum);
            }
            column.scalar.with_image(datum, |image| {
                let image = if column.is_padded { scalar::unpadded(image) } else { image };
                let is_long = image.len() > LONG && (is_toasted || image.len() > self.row_lengths[row] as usize);
                if is_long { Err(Absent::Long(image.len())) } else { Ok(read(image)) }
            })
        }
    }

    /// # Safety
    /// `datum` is a varlena.
    pub(super) unsafe fn before_detoasting(&self, datum: Datum) {
        // SAFETY: the caller's promise.
        unsafe {
            if scalar::is_toasted(datum) && (pgrx::varatt_is_1b_e(datum.cast_mut_ptr()) || raw_length(datum) > LONG) {
                (self.detoasting)(raw_length(datum));
            }
        }
    }

    /// The fingerprint of a value. For that a long one is read after all, unless an expression has given it.
    #[inline]
    pub fn fingerprint(&self, row: usize, field: usize, hasher: &mut Hasher) -> Result<u64, Absent> {
        let column = &self.columns[self.places[field]];
        let datum = Datum::from(column.datums[row]);
        assert!(hasher.type_id() == column.scalar.type_id);
        if column.nulls[..self.rows][row] {
            return Err(Absent::Null);
        } else if column.scalar.length < 0 && datum.is_null() {
            return Err(Absent::Long(column.long_lengths[row]));
        }
        // SAFETY: a value of the column's type, in tuples that are borrowed as long as this batch is.
        unsafe {
            if column.scalar.length < 0 {
                self.before_detoasting(datum);
            }
            Ok(hasher.of_datum(datum))
        }
    }
}
