//! The second pass: each join column's heavy keys, its degrees within slices of the table, and
//! the grids of the filter columns.

use super::column::Column;
use super::locator::Locator;
use super::monitor::{Monitor, Phase};
use super::packing::{self, Packing};
use super::share::Share;
use crate::pg::scalar::{Hasher, Scalar};
use crate::pg::storage::file::TempFile;
use crate::pg::storage::scan::Batch;
use crate::pg::storage::table::Table;
use lpbound_core::sort::WordSorter;
use lpbound_core::summary::choice::{Choice, Counted, FilterColumn};
use lpbound_core::summary::{Buckets, ColumnId, GridsBuilder, JoinColumnBuilder, SectionWriter};

/// The rows of a table, each as a word for its key in one join column, and its buckets.
struct Keyed<'a> {
    column: usize,
    hasher: Hasher,
    /// Without one, the word is the key's fingerprint.
    packing: Option<Packing>,
    rows: WordSorter<'a, 3, 1, TempFile>,
}

impl Keyed<'_> {
    fn add(&mut self, batch: &Batch, buckets: &[Buckets]) {
        let Keyed { column, hasher, packing, rows } = self;
        let mut add = |key: Option<u64>, buckets: &Buckets| {
            let buckets = u128::from_le_bytes(*buckets);
            key.into_iter().for_each(|key| rows.add([key, buckets as u64, (buckets >> 64) as u64]));
        };
        if *packing == Some(Packing::Word) {
            return batch
                .words(*column)
                .zip(buckets)
                .for_each(|(word, buckets)| add(word.map(packing::of_word), buckets));
        }
        let mut key =
            |image: &[u8]| packing.and_then(|packing| packing.pack(image)).unwrap_or_else(|| hasher.fingerprint(image));
        buckets.iter().enumerate().for_each(|(row, buckets)| add(batch.image(row, *column, &mut key), buckets));
    }

    fn finish(
        mut self,
        counted: &Counted,
        shape: &[(ColumnId, usize)],
        sections: &mut SectionWriter,
        monitor: &Monitor,
    ) {
        let (summary, mut image) = (&counted.summary, Vec::new());
        let most = summary.norms.get(f64::INFINITY) as u64;
        let mut builder =
            JoinColumnBuilder::with_most(most, summary.id, self.hasher.domain, counted.heavy.clone(), shape);
        let mut fingerprint = |key: u64| {
            self.packing.map_or(key, |packing| {
                packing.unpack(key, &mut image);
                self.hasher.fingerprint(&image)
            })
        };
        let mut current = None;
        self.rows.drain(|&[key, low, high]| {
            monitor.count(1);
            if let Some(last) = current.replace(key).filter(|&last| last != key) {
                builder.end_key(fingerprint(last));
            }
            builder.add_row(&(u128::from(high) << 64 | u128::from(low)).to_le_bytes());
        });
        current.into_iter().for_each(|last| builder.end_key(fingerprint(last)));
        // Two keys with one fingerprint would have been counted as one.
        if builder.keys() as f64 == summary.norms.get(0.0) {
            builder.finish(sections);
        }
    }
}

/// Sorts the rows by each of this process's join columns, with their buckets, and adds up each key's
/// rows by bucket. The last process counts the grids.
pub fn count(
    table: &Table,
    columns: &[Column],
    counted: &[Counted],
    choice: &Choice,
    share: Share,
    monitor: &Monitor,
) -> SectionWriter {
    let shape: Vec<(ColumnId, usize)> =
        choice.filters.iter().map(|filter| (filter.id, filter.histogram.buckets())).collect();
    let scanned: Vec<(i16, Scalar)> = columns.iter().map(|column| (column.number, column.scalar)).collect();
    let locator =
        |filter: &FilterColumn| Locator::of_buckets(columns[filter.column].scalar, filter.id, &filter.histogram);
    let (mut sections, pause) = (SectionWriter::default(), || monitor.pause());
    let mut grids =
        (share.part + 1 == share.parts && !choice.grids.is_empty()).then(|| GridsBuilder::new(&shape, &choice.grids));
    let mut batches = share.batches(table, choice.joins.len());
    batches.extend((batches.is_empty() && grids.is_some()).then(Default::default));
    for (batch, memory) in batches {
        let keyed = |&at: &usize| {
            let (column, scalar) = (choice.joins[at], columns[choice.joins[at]].scalar);
            // Not every number has a word.
            let packing = Packing::of(scalar).filter(|&packing| packing != Packing::Numeric);
            Some(Keyed { column, hasher: Hasher::new(scalar)?, packing, rows: WordSorter::new(memory, &pause) })
        };
        let mut joins: Vec<Keyed> = batch.iter().filter_map(keyed).collect();
        let (mut locators, mut buckets): (Vec<Locator>, Vec<Buckets>) =
            (choice.filters.iter().map(locator).collect(), Vec::new());
        monitor.begin(Phase::ScanningSlices);
        table.scan(&scanned, &pause, |batch| {
            monitor.count(batch.rows as u64);
            buckets.resize(batch.rows, Buckets::default());
            for (at, (locator, filter)) in locators.iter_mut().zip(&choice.filters).enumerate() {
                locator.locate_all(batch, filter.column, |row, bucket| buckets[row][at] = bucket as u8);
            }
            if let Some(grids) = &mut grids {
                buckets.iter().for_each(|row| grids.add_row(row));
            }
            joins.iter_mut().for_each(|join| join.add(batch, &buckets));
        });
        if let Some(grids) = grids.take() {
            grids.finish(&mut sections);
        }
        monitor.begin(Phase::CountingSlices);
        for join in joins {
            let counted = &counted[join.column];
            join.finish(counted, &shape, &mut sections, monitor);
        }
    }
    sections
}
