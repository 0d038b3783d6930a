//! Counts the combinations of several columns' values, in the rows where none is NULL.

use super::packing;
use crate::pg::scalar::{Comparator, Scalar};
use crate::pg::storage::file::TempFile;
use crate::pg::storage::scan::{Absent, Batch};
use lpbound_core::sort::{Bytewise, ImageCounter, Order, WordSorter};
use lpbound_core::summary::Unread;
use lpbound_core::{DegreeSequence, Norms};
use std::cmp::Ordering;
use std::ops::Range;

/// Orders images that are each several values, each after its length.
struct ByColumns(Vec<Comparator>);

fn take_value<'a>(image: &mut &'a [u8]) -> &'a [u8] {
    let (length, rest) = image.split_first_chunk().expect("a length");
    let value;
    (value, *image) = rest.split_at(u32::from_le_bytes(*length) as usize);
    value
}

impl Order for ByColumns {
    fn compare(&mut self, mut a: &[u8], mut b: &[u8]) -> Ordering {
        let mut orders = self.0.iter_mut().map(|by| by.images(take_value(&mut a), take_value(&mut b)));
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }
}

enum Combinations<'a> {
    Pairs(WordSorter<'a, 2, 2, TempFile>),
    Bytes(ImageCounter<'a, Bytewise, TempFile>),
    Compared(ImageCounter<'a, ByColumns, TempFile>),
}

pub struct GroupCounter<'a> {
    /// The columns' places in a batch.
    columns: Range<usize>,
    combinations: Combinations<'a>,
    unread: Unread,
    image: Vec<u8>,
}

impl<'a> GroupCounter<'a> {
    pub fn new(columns: Range<usize>, scalars: &[Scalar], memory: usize, pause: &'a dyn Fn()) -> GroupCounter<'a> {
        let combinations = if scalars.len() == 2 && scalars.iter().all(Scalar::is_word) {
            Combinations::Pairs(WordSorter::new(memory, pause))
        } else if scalars.iter().all(|scalar| scalar.equal_is_identical() || scalar.is_ordered_by_bytes()) {
            Combinations::Bytes(ImageCounter::new(Bytewise, memory, pause))
        } else {
            let order = ByColumns(scalars.iter().map(|scalar| Comparator::new(scalar.as_collected())).collect());
            Combinations::Compared(ImageCounter::new(order, memory, pause))
        };
        GroupCounter { columns, combinations, unread: Unread::default(), image: Vec::new() }
    }

    pub fn add(&mut self, batch: &Batch) {
        if let Combinations::Pairs(pairs) = &mut self.combinations {
            let both = batch.words(self.columns.start).zip(batch.words(self.columns.start + 1));
            return both.filter_map(|(a, b)| Some([a?, b?])).for_each(|pair| pairs.add(pair.map(packing::of_word)));
        }
        for row in 0..batch.rows {
            self.image.clear();
            let mut append = |value: &[u8]| self.image.extend((value.len() as u32).to_le_bytes().iter().chain(value));
            let (mut has_null, mut has_long) = (false, false);
            for absent in self.columns.clone().filter_map(|column| batch.image(row, column, &mut append).err()) {
                has_null |= absent == Absent::Null;
                has_long |= absent != Absent::Null;
            }
            match &mut self.combinations {
                _ if has_null => {}
                _ if has_long => self.unread.add(0, 1),
                Combinations::Bytes(images) => images.add(&self.image, 1),
                Combinations::Compared(images) => images.add(&self.image, 1),
                Combinations::Pairs(_) => {}
            }
        }
    }

    pub fn finish(self) -> Norms {
        let (mut degrees, mut degree) = (DegreeSequence::default(), 0);
        let mut count = |rows: u64, is_same: bool| {
            if !is_same {
                degrees.add(std::mem::take(&mut degree), 1);
            }
            degree += rows;
        };
        match self.combinations {
            Combinations::Pairs(pairs) => {
                let mut last = None;
                pairs.drain(|&pair| count(1, last.replace(pair) == Some(pair)));
            }
            Combinations::Bytes(images) => images.drain(|_, rows, is_same| count(rows, is_same)),
            Combinations::Compared(images) => images.drain(|_, rows, is_same| count(rows, is_same)),
        }
        count(0, false);
        self.unread.widen(degrees.norms())
    }
}
