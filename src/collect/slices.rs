//! The second pass: each join column's heavy keys, its degrees within slices of the table, and
//! the grids of the filter columns.

use super::column::Column;
use super::locator::Locator;
use super::monitor::{Monitor, Phase};
use super::runs::{Runs, batches};
use crate::pg::scalar::{Hasher, Scalar};
use crate::pg::storage::sort::Sorter;
use crate::pg::storage::table::{Snapshot, Table};
use lpbound_core::summary::choice::{Choice, Counted, MOST_FILTERS};
use lpbound_core::summary::{ColumnId, GridsBuilder, JoinColumnBuilder, NULL_CELL, SectionWriter};
use std::cell::RefCell;

/// Sorts the rows by each join column, with their buckets, and adds up each key's rows by bucket.
pub fn count_slices(
    table: &Table,
    snapshot: &Snapshot,
    (columns, counted): (&[Column], &[Counted]),
    choice: &Choice,
    sections: &mut SectionWriter,
    monitor: &Monitor,
) {
    let shape: Vec<(ColumnId, usize)> =
        choice.filters.iter().map(|filter| (filter.id, filter.histogram.buckets())).collect();
    let words = shape.len().div_ceil(8);
    let mut grids = Some(GridsBuilder::new(&shape, &choice.grids));
    let grids_alone = (choice.joins.is_empty() && !choice.grids.is_empty()).then_some((&choice.joins[..], 0));
    for (batch, memory) in batches(table, &choice.joins).chain(grids_alone) {
        let key = |join: usize| [columns[join].scalar.as_collected()];
        let mut sorters: Vec<Sorter> = batch.iter().map(|&join| Sorter::new(&key(join), words, memory)).collect();
        let mut locators: Vec<Locator> = choice
            .filters
            .iter()
            .map(|filter| Locator::of_buckets(columns[filter.column].scalar, filter.id, &filter.histogram))
            .collect();
        let scanned = choice.filters.iter().map(|filter| filter.column).chain(batch.iter().copied());
        let scanned: Vec<(i16, Scalar)> = scanned.map(|at| (columns[at].number, columns[at].scalar)).collect();
        monitor.begin(Phase::ScanningSlices);
        table.scan(snapshot, &scanned, |row| {
            monitor.tick();
            let mut buckets = [[0; 8]; MOST_FILTERS / 8];
            for (at, locator) in locators.iter_mut().enumerate() {
                buckets[at / 8][at % 8] = row.image(at, |image| locator.locate(image)).unwrap_or(NULL_CELL) as u8;
            }
            grids.iter_mut().for_each(|grids| grids.add_row(buckets.as_flattened()));
            for (at, sorter) in (locators.len()..).zip(&mut sorters) {
                if row.image(at, |image| sorter.set_key(0, image)).is_some() {
                    sorter.put(&buckets.map(u64::from_le_bytes)[..words]);
                }
            }
        });
        if let Some(grids) = grids.take() {
            grids.finish(sections);
        }
        monitor.begin(Phase::CountingSlices);
        for (&join, sorter) in batch.iter().zip(sorters) {
            let mut hasher = Hasher::new(columns[join].scalar);
            let domain = hasher.as_ref().map_or(0, |hasher| hasher.domain);
            let builder =
                RefCell::new(JoinColumnBuilder::new(columns[join].id(), domain, counted[join].heavy.clone(), &shape));
            let mut end = |image: &[u8]| {
                builder.borrow_mut().end_key(hasher.as_mut().map_or(0, |hasher| hasher.fingerprint(image)))
            };
            let mut runs = Runs::new(&key(join));
            sorter.drain(|row, words| {
                monitor.tick();
                runs.advance(row, &mut end);
                let buckets: [[u8; 8]; MOST_FILTERS / 8] =
                    std::array::from_fn(|at| words.get(at).map_or([0; 8], |word| word.to_le_bytes()));
                builder.borrow_mut().add_row(buckets.as_flattened());
            });
            runs.finish(end);
            builder.into_inner().finish(sections);
        }
    }
}
