//! Sorting within the memory allowed, and finding where a sorted stream's key changes.

use crate::pg::memory;
use crate::pg::scalar::{Comparator, Scalar};
use crate::pg::storage::table::{Row, Table};

/// Splits sorts into batches that share one scan, and gives the bytes for each sort of a batch.
///
/// Another scan is cheaper than another merge pass, so each sort gets enough to merge only once.
pub fn batches<'a, T>(table: &Table, sorts: &'a [T]) -> impl Iterator<Item = (&'a [T], usize)> + use<'a, T> {
    /// What tuplesort needs for a short record, and for each run that it merges.
    const RECORD: f64 = 72.0;
    const RUN: f64 = 280e3;
    // The rest is for buffers, and for what is built from the sorted records.
    let memory = memory::maintenance_bytes() / 10 * 8;
    let rows = f64::from(table.class().reltuples).max(table.pages() as f64 * 50.0);
    let most = (memory / ((rows * RECORD * RUN).sqrt() as usize).max(1 << 19)).max(1);
    let size = sorts.len().div_ceil(sorts.len().div_ceil(most).max(1)).max(1);
    sorts.chunks(size).map(move |batch| (batch, memory / batch.len()))
}

/// Follows the key of a sorted stream.
pub struct Runs {
    /// For each key column, its last image, and how to compare images that differ but may be equal.
    columns: Vec<(Vec<u8>, Option<Comparator>)>,
    started: bool,
}

impl Runs {
    pub fn new(keys: &[Scalar]) -> Runs {
        let column = |key: &Scalar| (Vec::new(), (!key.equal_is_identical()).then(|| Comparator::new(*key)));
        Runs { columns: keys.iter().map(column).collect(), started: false }
    }

    /// Takes the next record. If it ends a run, first calls `end` with that run's first key column.
    #[inline]
    pub fn advance(&mut self, row: &Row, end: impl FnOnce(&[u8])) {
        let differs = |(at, (last, comparator)): (usize, &mut (Vec<u8>, Option<Comparator>))| {
            let test = |image: &[u8]| {
                image != &last[..] && comparator.as_mut().is_none_or(|by| by.images(last, image).is_ne())
            };
            row.image(at, test) == Some(true)
        };
        if self.started {
            if !self.columns.iter_mut().enumerate().any(differs) {
                return;
            }
            end(&self.columns[0].0);
        }
        self.started = true;
        for (at, (last, _)) in self.columns.iter_mut().enumerate() {
            row.image(at, |image| image.clone_into(last));
        }
    }

    /// Ends the last run, if there was any.
    pub fn finish(self, end: impl FnOnce(&[u8])) {
        if self.started {
            end(&self.columns[0].0);
        }
    }
}
