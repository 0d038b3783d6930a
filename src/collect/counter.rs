//! Counts the values of one column, in the quickest way that its type allows.

use super::packing::{self, Packing};
use crate::pg::scalar::{Comparator, Scalar};
use crate::pg::storage::file::TempFile;
use crate::pg::storage::scan::{Absent, Batch};
use lpbound_core::sort::{Bytewise, ImageCounter, Order, WordCounter};
use lpbound_core::summary::Unread;
use std::cmp::Ordering;

impl Order for Comparator {
    fn compare(&mut self, a: &[u8], b: &[u8]) -> Ordering {
        self.images(a, b)
    }
}

enum Values<'a> {
    /// The second has the few values without a word.
    Packed(Packing, Box<WordCounter<'a, TempFile>>, ImageCounter<'a, Comparator, TempFile>),
    Bytes(ImageCounter<'a, Bytewise, TempFile>),
    Compared(ImageCounter<'a, Comparator, TempFile>),
}

/// Equal values may differ in their bytes, and so come in several parts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// All rows of a short value.
    Whole,
    First,
    Further,
}

pub struct Counter<'a> {
    values: Values<'a>,
    unread: Unread,
    /// Whether equal values have equal lengths.
    has_one_length: bool,
}

impl<'a> Counter<'a> {
    /// `scalar` has the order of collection.
    pub fn new(scalar: Scalar, memory: usize, pause: &'a dyn Fn()) -> Counter<'a> {
        let compared = |memory: usize| ImageCounter::new(Comparator::new(scalar), memory, pause);
        let values = match Packing::of(scalar) {
            Some(Packing::Numeric) => Values::Packed(
                Packing::Numeric,
                Box::new(WordCounter::new(memory / 4 * 3, pause)),
                compared(memory / 4),
            ),
            Some(packing) => Values::Packed(packing, Box::new(WordCounter::new(memory, pause)), compared(0)),
            None if scalar.is_ordered_by_bytes() => Values::Bytes(ImageCounter::new(Bytewise, memory, pause)),
            None => Values::Compared(compared(memory)),
        };
        Counter { values, unread: Unread::default(), has_one_length: scalar.is_ordered_by_bytes() }
    }

    pub fn add(&mut self, batch: &Batch, field: usize) {
        let each_once = |row: usize| (row, 1);
        match &mut self.values {
            Values::Packed(Packing::Word, words, _) => {
                let (values, nulls) = batch.words_and_nulls(field);
                words.add_all(values.iter().zip(nulls).map(|(&word, &is_null)| (packing::of_word(word), !is_null)));
            }
            Values::Packed(Packing::Numeric, words, _) => {
                let (mut others, nulls) = (Vec::new(), batch.nulls(field));
                words.add_all(batch.heads(field).map(packing::of_short_numeric).enumerate().map(|(row, packed)| {
                    if !packed.1 & !nulls[row] {
                        others.push(row);
                    }
                    packed
                }));
                self.add_images(batch, field, others.into_iter().map(each_once), |words, word, _| words.add(word));
            }
            _ => self.add_images(batch, field, (0..batch.rows).map(each_once), |words, word, _| words.add(word)),
        }
    }

    /// Adds each row's value as that of many rows.
    pub fn add_weighted(&mut self, batch: &Batch, field: usize, weights: &[u64]) {
        match &mut self.values {
            Values::Packed(Packing::Word, words, _) => {
                let (values, nulls) = batch.words_and_nulls(field);
                let weighted =
                    |((&word, &is_null), &rows): ((&i64, &bool), &u64)| ([packing::of_word(word), rows], !is_null);
                words.add_all_counted(values.iter().zip(nulls).zip(weights).map(weighted));
            }
            _ => self.add_images(batch, field, weights.iter().copied().enumerate(), WordCounter::add_many),
        }
    }

    /// Adds some of a batch's rows, each given by its place and its weight.
    #[inline]
    fn add_images(
        &mut self,
        batch: &Batch,
        field: usize,
        weighted: impl Iterator<Item = (usize, u64)>,
        add_word: impl Fn(&mut WordCounter<'a, TempFile>, u64, u64),
    ) {
        for (row, rows) in weighted {
            let add = |image: &[u8]| match &mut self.values {
                Values::Packed(packing, words, others) => match packing.pack(image) {
                    Some(word) => add_word(words, word, rows),
                    None => others.add(image, rows),
                },
                Values::Bytes(images) => images.add(image, rows),
                Values::Compared(images) => images.add(image, rows),
            };
            if let Err(Absent::Long(length)) = batch.image(row, field, add) {
                self.unread.add(if self.has_one_length { length } else { 0 }, rows);
            }
        }
    }

    /// Visits the values in order, with their rows. Returns those that were not read.
    #[inline]
    pub fn drain(self, mut visit: impl FnMut(&[u8], u64, Part)) -> Unread {
        let part = |is_same: bool| if is_same { Part::Further } else { Part::First };
        match self.values {
            Values::Bytes(images) => images.drain(|image, rows, is_same| visit(image, rows, part(is_same))),
            Values::Compared(images) => images.drain(|image, rows, is_same| visit(image, rows, part(is_same))),
            Values::Packed(Packing::Word, words, _) => {
                words.drain(|word, rows| visit(&packing::to_word(word).to_le_bytes(), rows, Part::Whole))
            }
            Values::Packed(packing, words, mut others) => {
                let (mut image, is_mixed) = (Vec::new(), !others.is_empty());
                words.drain(|word, rows| {
                    packing.unpack(word, &mut image);
                    if is_mixed { others.add(&image, rows) } else { visit(&image, rows, Part::Whole) }
                });
                others.drain(|image, rows, is_same| visit(image, rows, part(is_same)));
            }
        }
        self.unread
    }
}
