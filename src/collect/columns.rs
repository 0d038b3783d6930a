//! The first pass: the exact degrees of each column and each group of columns.

use super::column::Column;
use super::counter::{Counter, Part};
use super::groups::GroupCounter;
use super::memory;
use super::monitor::{Monitor, Phase};
use super::source::Source;
use crate::pg::scalar::{Comparator, Hasher, Scalar};
use crate::pg::storage::file::TempFile;
use lpbound_core::sort::ImageCounter;
use lpbound_core::summary::choice::Counted;
use lpbound_core::summary::{Candidates, ColumnSummary, HistogramBuilder, MAX_VALUE_BYTES, Unread};
use lpbound_core::{DegreeSequence, Norms};

/// Past this many distinct strings, sorting them a second time, by their collation, is too slow.
const MOST_COLLATED: u64 = 200_000;

#[derive(Default)]
pub struct Counts {
    pub rows: u64,
    pub columns: Vec<Counted>,
    pub groups: Vec<Norms>,
}

/// The groups are given by their columns' places. Each histogram has at most `cells` cells.
pub fn count(source: &Source, columns: &[Column], groups: &[Vec<usize>], cells: usize, monitor: &Monitor) -> Counts {
    let (mut counts, pause) = (Counts::default(), || monitor.pause());
    for (sorts, memory) in memory::scans(source, columns.len() + groups.len()) {
        let own_columns = &columns[sorts.start.min(columns.len())..sorts.end.min(columns.len())];
        let own_groups = &groups[sorts.start.saturating_sub(columns.len())..sorts.end.saturating_sub(columns.len())];
        let mut scanned: Vec<&Column> = own_columns.iter().collect();
        let counter = |column: &Column| Counter::new(column.scalar.as_collected(), memory, &pause);
        let group_counter = |group: &Vec<usize>| {
            let scalars: Vec<Scalar> = group.iter().map(|&at| columns[at].scalar).collect();
            scanned.extend(group.iter().map(|&at| &columns[at]));
            GroupCounter::new(scanned.len() - group.len()..scanned.len(), &scalars, memory, &pause)
        };
        let mut counters: Vec<Counter> = own_columns.iter().map(counter).collect();
        let mut group_counters: Vec<GroupCounter> = own_groups.iter().map(group_counter).collect();
        monitor.begin(Phase::ScanningColumns);
        counts.rows = 0;
        source.scan(&scanned, monitor, |batch| {
            counts.rows += batch.rows as u64;
            counters.iter_mut().enumerate().for_each(|(at, counter)| counter.add(batch, at));
            group_counters.iter_mut().for_each(|counter| counter.add(batch));
        });
        monitor.begin(Phase::CountingDegrees);
        counts.groups.extend(group_counters.into_iter().map(GroupCounter::finish));
        for (column, counter) in own_columns.iter().zip(counters) {
            counts.columns.push(digest(column, counter, counts.rows, cells, memory / 4, monitor));
        }
    }
    counts
}

/// Of the table's `rows`, those that the counter has not been given are NULL.
pub fn digest(column: &Column, counter: Counter, rows: u64, cells: usize, memory: usize, monitor: &Monitor) -> Counted {
    let (pause, mut nulls) = (|| monitor.pause(), rows);
    let mut digest = Digest::new(column, cells, memory, &pause);
    let unread = counter.drain(
        #[inline(always)]
        |image, rows, part| {
            monitor.count(rows);
            nulls -= rows;
            digest.add(image, rows, part);
        },
    );
    digest.finish(column, nulls - unread.rows(), &unread)
}

/// Takes a column's values in order, and makes its norms, heavy keys and histograms.
struct Digest<'a> {
    degrees: DegreeSequence,
    heavy: Candidates,
    hasher: Option<Hasher>,
    histograms: Option<Histograms<'a>>,
    /// The current value, as a short image if it has one.
    image: Vec<u8>,
    /// Equal values may differ in length, so its rows are split by whether they fit a histogram.
    rows: [u64; 2],
}

impl<'a> Digest<'a> {
    fn new(column: &Column, cells: usize, memory: usize, pause: &'a dyn Fn()) -> Digest<'a> {
        Digest {
            degrees: DegreeSequence::default(),
            heavy: Candidates::default(),
            hasher: Hasher::new(column.scalar),
            histograms: column.scalar.has_histogram().then(|| Histograms::new(column.scalar, cells, memory, pause)),
            image: Vec::new(),
            rows: [0; 2],
        }
    }

    #[inline(always)]
    fn add(&mut self, image: &[u8], rows: u64, part: Part) {
        if part == Part::Whole {
            return self.add_value(image, rows, 0);
        } else if part == Part::First {
            self.end_value();
        }
        let is_long = image.len() > MAX_VALUE_BYTES;
        if part == Part::First || !is_long {
            image.clone_into(&mut self.image);
        }
        self.rows[usize::from(is_long)] += rows;
    }

    fn end_value(&mut self) {
        let ([short, long], image) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.image));
        if short + long > 0 {
            self.add_value(&image, short, long);
        }
        self.image = image;
    }

    #[inline(always)]
    fn add_value(&mut self, image: &[u8], short: u64, long: u64) {
        self.degrees.add(short + long, 1);
        if let Some(hasher) = &mut self.hasher {
            self.heavy.offer(short + long, || hasher.fingerprint(image));
        }
        if let Some(histograms) = &mut self.histograms {
            histograms.add(image, short, long);
        }
    }

    fn finish(mut self, column: &Column, nulls: u64, unread: &Unread) -> Counted {
        self.end_value();
        let collated = self.histograms.as_ref().is_some_and(|histograms| histograms.in_order);
        let (histogram, collated_histogram) =
            self.histograms.map(|histograms| histograms.finish(nulls, unread)).unzip();
        let summary = ColumnSummary { collated, ..column.summary(nulls, unread.widen(self.degrees.norms())) };
        Counted {
            summary,
            is_exact: unread.rows() == 0,
            heavy: self.heavy.finish(),
            histogram,
            collated_histogram: collated_histogram.flatten(),
        }
    }
}

/// Builds a column's histogram in the order of collection, and in its collation's if that differs.
struct Histograms<'a> {
    first: HistogramBuilder,
    second: Option<(HistogramBuilder, ImageCounter<'a, Comparator, TempFile>, Comparator)>,
    /// Whether the values so far are in the collation's order too.
    in_order: bool,
    last: Vec<u8>,
    distinct: u64,
}

impl<'a> Histograms<'a> {
    fn new(scalar: Scalar, cells: usize, memory: usize, pause: &'a dyn Fn()) -> Histograms<'a> {
        let differs = scalar.collation != scalar.as_collected().collation;
        let second = differs.then(|| {
            (
                HistogramBuilder::new(cells),
                ImageCounter::new(Comparator::new(scalar), memory, pause),
                Comparator::new(scalar),
            )
        });
        Histograms { first: HistogramBuilder::new(cells), second, in_order: true, last: Vec::new(), distinct: 0 }
    }

    #[inline(always)]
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
            if self.in_order {
                image.clone_into(&mut self.last);
            }
            if self.distinct <= MOST_COLLATED {
                sorter.add(image, short);
            }
        }
    }

    fn finish(mut self, nulls: u64, unread: &Unread) -> (Vec<u8>, Option<Vec<u8>>) {
        // A column of few values gets a bucket for each.
        let buckets = if self.distinct <= 128 { 128 } else { 64 };
        let second =
            self.second.filter(|_| !self.in_order && self.distinct <= MOST_COLLATED).map(|(mut builder, sorter, _)| {
                sorter.drain(|image, rows, _| builder.add(image, rows));
                builder.add_unread(unread);
                builder.finish(nulls, buckets)
            });
        self.first.add_unread(unread);
        (self.first.finish(nulls, buckets), second)
    }
}
