//! The first pass: the exact degrees of each column and each group of columns.

use super::column::Column;
use super::monitor::{Monitor, Phase};
use super::runs::{Runs, batches};
use crate::pg::scalar::{self, Comparator, Hasher, Scalar};
use crate::pg::storage::sort::Sorter;
use crate::pg::storage::table::{Row, Snapshot, Table};
use lpbound_core::summary::choice::Counted;
use lpbound_core::summary::{Candidates, ColumnSummary, HistogramBuilder, MAX_VALUE_BYTES};
use lpbound_core::{DegreeSequence, Norms};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

/// Past this many distinct strings, sorting them a second time, by their collation, is too slow.
const MOST_COLLATED: u64 = 200_000;

/// Counts a column's values. Repeats are added up in a small table before they reach the sort.
struct Counter {
    scalar: Scalar,
    sorter: Sorter,
    words: FxHashMap<i64, u64>,
    images: FxHashMap<Box<[u8]>, u64>,
    bytes: usize,
    most_bytes: usize,
    nulls: u64,
}

impl Counter {
    /// What an entry takes in a hash table, beside its image.
    const ENTRY: usize = 48;

    fn new(scalar: Scalar, memory: usize) -> Counter {
        let (scalar, most_bytes) = (scalar.as_collected(), (memory / 8).min(1 << 20));
        let sorter = Sorter::new(&[scalar], 1, memory - most_bytes);
        Counter {
            scalar,
            sorter,
            words: FxHashMap::default(),
            images: FxHashMap::default(),
            bytes: 0,
            most_bytes,
            nulls: 0,
        }
    }

    #[inline]
    fn add(&mut self, image: &[u8]) {
        if self.scalar.is_word() {
            *self.words.entry(scalar::word(image)).or_default() += 1;
            self.bytes = self.words.len() * Counter::ENTRY;
        } else if let Some(count) = self.images.get_mut(image) {
            *count += 1;
        } else {
            self.images.insert(image.into(), 1);
            self.bytes += 2 * Counter::ENTRY + image.len();
        }
        if self.bytes > self.most_bytes {
            self.flush();
        }
    }

    fn flush(&mut self) {
        // In order, so that a column that was ascending reaches the sort ascending.
        let mut words: Vec<(i64, u64)> = self.words.drain().collect();
        words.sort_unstable_by_key(|&(word, _)| word);
        let mut put = |image: &[u8], count: u64| {
            self.sorter.set_key(0, image);
            self.sorter.put(&[count]);
        };
        words.into_iter().for_each(|(word, count)| put(&word.to_le_bytes(), count));
        self.images.drain().for_each(|(image, count)| put(&image, count));
        self.bytes = 0;
    }

    fn finish(mut self, column: &Column, cells: usize, memory: usize, monitor: &Monitor) -> Counted {
        self.flush();
        let (mut degrees, mut heavy, mut hasher) =
            (DegreeSequence::default(), Candidates::default(), Hasher::new(self.scalar));
        let mut histograms = self.scalar.has_histogram().then(|| Histograms::new(column.scalar, cells, memory));
        // Equal values may differ in length, so a value's rows are split by whether they fit a histogram.
        let current = RefCell::new((Vec::new(), [0u64; 2]));
        let mut end = |image: &[u8]| {
            let (short_image, rows) = &mut *current.borrow_mut();
            let [short, long] = std::mem::take(rows);
            degrees.add(short + long, 1);
            if let Some(hasher) = &mut hasher {
                heavy.offer(short + long, || hasher.fingerprint(image));
            }
            if let Some(histograms) = &mut histograms {
                histograms.add(short_image, short, long);
            }
        };
        let mut runs = Runs::new(&[self.scalar]);
        self.sorter.drain(|row, count| {
            monitor.tick();
            runs.advance(row, &mut end);
            row.image(0, |image| {
                let ((short_image, rows), long) = (&mut *current.borrow_mut(), image.len() > MAX_VALUE_BYTES);
                rows[usize::from(long)] += count[0];
                if !long {
                    image.clone_into(short_image);
                }
            });
        });
        runs.finish(end);
        let norms = degrees.norms();
        let collated = histograms.as_ref().is_some_and(|histograms| histograms.in_order);
        let (histogram, collated_histogram) =
            histograms.map(|histograms| histograms.finish(self.nulls, monitor)).unzip();
        let summary = ColumnSummary { collated, ..column.summary(self.nulls, norms) };
        Counted { summary, heavy: heavy.finish(), histogram, collated_histogram: collated_histogram.flatten() }
    }
}

/// Builds a column's histogram in the order of collection, and in its collation's if that differs.
struct Histograms {
    first: HistogramBuilder,
    second: Option<(HistogramBuilder, Sorter, Comparator)>,
    /// Whether the values so far are in the collation's order too.
    in_order: bool,
    last: Vec<u8>,
    distinct: u64,
}

impl Histograms {
    fn new(scalar: Scalar, cells: usize, memory: usize) -> Histograms {
        let differs = scalar.collation != scalar.as_collected().collation;
        let second = differs
            .then(|| (HistogramBuilder::new(cells), Sorter::new(&[scalar], 1, memory / 4), Comparator::new(scalar)));
        Histograms { first: HistogramBuilder::new(cells), second, in_order: true, last: Vec::new(), distinct: 0 }
    }

    fn add(&mut self, image: &[u8], short: u64, long: u64) {
        if long > 0 {
            self.first.add_unknown(long);
            self.second.iter_mut().for_each(|(builder, ..)| builder.add_unknown(long));
        }
        if short == 0 {
            return;
        }
        self.first.add(image, short);
        self.distinct += 1;
        if let Some((_, sorter, comparator)) = &mut self.second {
            self.in_order = self.in_order && (self.distinct == 1 || comparator.images(&self.last, image).is_lt());
            image.clone_into(&mut self.last);
            if self.distinct <= MOST_COLLATED {
                sorter.set_key(0, image);
                sorter.put(&[short]);
            }
        }
    }

    fn finish(self, nulls: u64, monitor: &Monitor) -> (Vec<u8>, Option<Vec<u8>>) {
        // A column of few values gets a bucket for each.
        let buckets = if self.distinct <= 128 { 128 } else { 64 };
        let second =
            self.second.filter(|_| !self.in_order && self.distinct <= MOST_COLLATED).map(|(mut builder, sorter, _)| {
                sorter.drain(|row, count| {
                    monitor.tick();
                    row.image(0, |image| builder.add(image, count[0]));
                });
                builder.finish(nulls, buckets)
            });
        (self.first.finish(nulls, buckets), second)
    }
}

fn scanned<'a>(columns: impl IntoIterator<Item = &'a Column>) -> Vec<(i16, Scalar)> {
    columns.into_iter().map(|column| (column.number, column.scalar)).collect()
}

/// Counts the table's rows, and each column with at most `cells` cells in its histogram.
pub fn count_columns(
    table: &Table,
    snapshot: &Snapshot,
    columns: &[Column],
    cells: usize,
    monitor: &Monitor,
) -> (u64, Vec<Counted>) {
    let (mut rows, mut counted) = (0, Vec::new());
    let none = columns.is_empty().then_some((columns, 0));
    for (batch, memory) in batches(table, columns).chain(none) {
        let mut counters: Vec<Counter> = batch.iter().map(|column| Counter::new(column.scalar, memory)).collect();
        monitor.begin(Phase::ScanningColumns);
        rows = 0;
        table.scan(snapshot, &scanned(batch), |row| {
            monitor.tick();
            rows += 1;
            for (at, counter) in counters.iter_mut().enumerate() {
                if row.image(at, |image| counter.add(image)).is_none() {
                    counter.nulls += 1;
                }
            }
        });
        monitor.begin(Phase::CountingDegrees);
        counted.extend(
            counters.into_iter().zip(batch).map(|(counter, column)| counter.finish(column, cells, memory, monitor)),
        );
    }
    (rows, counted)
}

/// The norms of each group of columns, over the rows in which none of them is NULL.
pub fn count_groups(table: &Table, snapshot: &Snapshot, groups: &[Vec<&Column>], monitor: &Monitor) -> Vec<Norms> {
    let keys = |group: &[&Column]| -> Vec<Scalar> { group.iter().map(|column| column.scalar.as_collected()).collect() };
    let mut norms = Vec::new();
    for (batch, memory) in batches(table, groups) {
        let mut sorters: Vec<Sorter> = batch.iter().map(|group| Sorter::new(&keys(group), 0, memory)).collect();
        monitor.begin(Phase::ScanningColumns);
        table.scan(snapshot, &scanned(batch.iter().flatten().copied()), |row: &Row| {
            monitor.tick();
            let mut first = 0;
            for (group, sorter) in batch.iter().zip(&mut sorters) {
                if (0..group.len()).all(|key| row.image(first + key, |image| sorter.set_key(key, image)).is_some()) {
                    sorter.put(&[]);
                }
                first += group.len();
            }
        });
        monitor.begin(Phase::CountingDegrees);
        for (group, sorter) in batch.iter().zip(sorters) {
            let (mut degrees, mut runs, mut degree) = (DegreeSequence::default(), Runs::new(&keys(group)), 0);
            sorter.drain(|row, _| {
                monitor.tick();
                runs.advance(row, |_| degrees.add(std::mem::take(&mut degree), 1));
                degree += 1;
            });
            degrees.add(degree, 1);
            norms.push(degrees.norms());
        }
    }
    norms
}
