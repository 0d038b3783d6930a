//! Follows references: the histogram of each borrowed column, weighted by the rows that refer to its values, and each key's buckets.

use super::guess::{Guess, Target};
use crate::collect::column::Column;
use crate::collect::columns::digest;
use crate::collect::counter::Counter;
use crate::collect::keys::KeyReader;
use crate::collect::locator::Locator;
use crate::collect::monitor::{Monitor, Phase};
use crate::collect::source::Source;
use crate::pg::memory;
use crate::pg::storage::scan::Batch;
use lpbound_core::Norms;
use lpbound_core::summary::borrowing::{BucketTable, KeyIndex};
use lpbound_core::summary::choice::Hint;
use lpbound_core::summary::{
    ColumnId, ColumnSummary, FIRST_BORROWED, FIRST_CELL, Histogram, HistogramBuilder, JoinColumnBuilder, NULL_CELL,
    Reference, ReferringColumn, SECOND_ORDER, Section, SectionWriter,
};
use std::rc::Rc;

pub struct BorrowedColumn {
    pub id: ColumnId,
    pub histogram: Rc<Histogram>,
    pub rank: usize,
}

/// A reference that the rows bear out.
pub struct Hop {
    pub columns: Vec<Column>,
    /// Tells the key referred to from others.
    pub key: u64,
    pub index: KeyIndex,
    /// Its own columns, and then those of the hops that go on from it.
    pub borrowed: Vec<BorrowedColumn>,
    pub buckets: BucketTable,
}

/// The referring values of a guess, while they are counted.
struct Tally {
    reader: KeyReader,
    index: KeyIndex,
}

/// Appends each group of columns to those of a scan, and gives a reader for each.
pub fn readers<'a>(scanned: &mut Vec<&'a Column>, groups: impl Iterator<Item = &'a Vec<Column>>) -> Vec<KeyReader> {
    let reader = |columns: &'a Vec<Column>| {
        scanned.extend(columns);
        KeyReader::new((scanned.len() - columns.len()..).zip(columns)).expect("a key's hash")
    };
    groups.map(reader).collect()
}

fn tallies<'a>(scanned: &mut Vec<&'a Column>, guesses: &'a [Guess]) -> Vec<Tally> {
    let readers = readers(scanned, guesses.iter().map(|guess| &guess.columns)).into_iter();
    readers.zip(guesses).map(|(reader, guess)| Tally { reader, index: KeyIndex::new(guess.spread) }).collect()
}

/// The rows of a batch whose keys the index has, and their keys' numbers.
fn matches(reader: &mut KeyReader, index: &KeyIndex, batch: &Batch) -> (Vec<usize>, Vec<usize>) {
    let (mut rows, mut numbers, mut count) = (vec![0; batch.rows], vec![0; batch.rows], 0);
    for (row, key) in reader.read(batch).iter().enumerate() {
        (rows[count], numbers[count]) = (row, key.map_or(0, |key| index.number(key)));
        count += usize::from(numbers[count] > 0);
    }
    rows.truncate(count);
    numbers.truncate(count);
    (rows, numbers)
}

/// Visits some columns in the rows of a table whose `key` the index has, with the number of each row's key.
fn scan_matches(
    source: &Source,
    key: &[Column],
    index: &KeyIndex,
    columns: &[&Column],
    monitor: &Monitor,
    visit: impl FnMut(&Batch, &[usize]),
) {
    let mut reader = KeyReader::new(key.iter().enumerate()).expect("a key's hash");
    monitor.begin(Phase::FindingKeys);
    let key: Vec<&Column> = key.iter().collect();
    source.scan_selected(&key, |batch| matches(&mut reader, index, batch), columns, monitor, visit);
}

pub struct Follower<'a> {
    monitor: &'a Monitor<'a>,
    /// The borrowing table's.
    rows: u64,
    cells: usize,
    /// The most bytes for histograms, and the size up to which the current reference may take them for large ones.
    budget: usize,
    share: usize,
    next_id: ColumnId,
    references: Vec<Reference>,
    sections: SectionWriter,
}

impl<'a> Follower<'a> {
    pub fn new(guesses: &[Guess], budget: usize, monitor: &'a Monitor<'a>) -> Follower<'a> {
        fn columns(guesses: &[Guess]) -> usize {
            guesses
                .iter()
                .filter_map(|guess| guess.targets.first())
                .map(|target| target.borrowed.len() + columns(&target.onward))
                .sum()
        }
        let cells = (budget / 120 / columns(guesses).max(1)).clamp(128, 1024);
        let (references, sections) = Default::default();
        Follower {
            monitor,
            rows: 0,
            cells,
            budget: budget / 100 * 45,
            share: 0,
            next_id: FIRST_BORROWED,
            references,
            sections,
        }
    }

    /// The borrowing table's rows, its references, and the histograms.
    pub fn finish(self) -> (u64, Vec<Reference>, SectionWriter) {
        (self.rows, self.references, self.sections)
    }

    pub fn start(&mut self, source: &Source, guesses: Vec<Guess>) -> Vec<Hop> {
        let (mut scanned, monitor) = (Vec::new(), self.monitor);
        let mut tallies = tallies(&mut scanned, &guesses);
        monitor.begin(Phase::FindingKeys);
        source.scan(&scanned, monitor, |batch| {
            self.rows += batch.rows as u64;
            for Tally { reader, index } in &mut tallies {
                reader.read(batch).iter().flatten().for_each(|&key| index.add(key, 1));
            }
        });
        self.follow_all(guesses, tallies, None)
    }

    fn follow_all(&mut self, guesses: Vec<Guess>, tallies: Vec<Tally>, through: Option<usize>) -> Vec<Hop> {
        let (mut hops, mut left) = (Vec::new(), guesses.len());
        for (Guess { columns, targets, .. }, Tally { mut index, .. }) in
            guesses.into_iter().zip(tallies).filter(|(_, tally)| !tally.index.is_full())
        {
            if through.is_none() {
                self.share = self.sections.size() + (self.budget / 10 * 9).saturating_sub(self.sections.size()) / left;
                left -= 1;
            }
            index.rows[0] = self.rows - index.rows.iter().sum::<u64>();
            let found = targets.into_iter().find_map(|target| {
                let key = u64::from(target.table.source.class.oid.to_u32()) << 16 | u64::from(target.key[0].id());
                Some((key, self.follow(&columns, &index, target, through)?))
            });
            hops.extend(found.map(|(key, (borrowed, buckets))| Hop { columns, key, index, borrowed, buckets }));
        }
        hops
    }

    /// Stores a histogram under the next id, if there is room.
    fn keep(
        &mut self,
        histogram: &[u8],
        summary: ColumnSummary,
        rank: usize,
    ) -> Option<(BorrowedColumn, ColumnSummary)> {
        let (id, decoded) = (self.next_id, Histogram::from_bytes(histogram).ok()?);
        let is_second_hop = rank / 100 % 2 == 1;
        let room = if histogram.len() > if is_second_hop { 256 } else { 1024 } { self.share } else { self.budget };
        (id < SECOND_ORDER && self.sections.size() + histogram.len() <= room).then(|| {
            self.next_id += 1;
            self.sections.add(Section::Histogram(id), histogram);
            (BorrowedColumn { id, histogram: Rc::new(decoded), rank }, ColumnSummary { id, ..summary })
        })
    }

    /// For a borrowed column that refers in turn, and so is likely to be joined by.
    fn keep_heavy_keys(&mut self, summary: &ColumnSummary, heavy: Vec<u64>, Tally { reader, index }: &Tally) {
        // Two keys with one fingerprint would have been counted as one.
        if (index.keys.len() - 1) as f64 == summary.norms.get(0.0)
            && self.sections.size() + 12 * heavy.len() <= self.share
        {
            let mut builder = JoinColumnBuilder::new(summary.id, reader.domain, heavy, &[]);
            index.keys.iter().zip(&index.rows).skip(1).for_each(|(&key, &rows)| builder.add_degree(key, rows));
            builder.finish(&mut self.sections);
        }
    }

    /// `None` if the key is not unique, or too few rows refer to it.
    fn follow(
        &mut self,
        referring: &[Column],
        index: &KeyIndex,
        target: Target,
        through: Option<usize>,
    ) -> Option<(Vec<BorrowedColumn>, BucketTable)> {
        let (Target { table, key, least_share, borrowed, onward }, monitor) = (target, self.monitor);
        let (pause, memory) = (|| monitor.pause(), memory::maintenance_bytes() / 5 / borrowed.len().max(1));
        let mut scanned: Vec<&Column> = borrowed.iter().collect();
        let mut tallies = tallies(&mut scanned, &onward);
        let mut counters: Vec<Counter> =
            borrowed.iter().map(|column| Counter::new(column.scalar.as_collected(), memory, &pause)).collect();
        let (mut seen, mut is_unique, mut matched) = (vec![false; index.keys.len()], true, 0);
        scan_matches(&table.source, &key, index, &scanned, monitor, |batch, numbers| {
            numbers.iter().for_each(|&number| is_unique &= !std::mem::replace(&mut seen[number], true));
            if !is_unique {
                return;
            }
            let weights: Vec<u64> = numbers.iter().map(|&number| index.rows[number]).collect();
            matched += weights.iter().sum::<u64>();
            counters.iter_mut().enumerate().for_each(|(field, counter)| counter.add_weighted(batch, field, &weights));
            for Tally { reader, index } in &mut tallies {
                let keys = reader.read(batch).iter().zip(&weights);
                keys.filter_map(|(&key, &rows)| Some((key?, rows))).for_each(|(key, rows)| index.add(key, rows));
            }
        });
        if !is_unique || matched == 0 || (matched as f64) < least_share * (self.rows - index.rows[0]) as f64 {
            return None;
        }

        let first_rank = if through.is_some() { 100 } else { 0 };
        let mut presence = HistogramBuilder::new(2);
        presence.add(&[], matched);
        let summary = ColumnSummary {
            id: 0,
            signature: [0; 2],
            collated: false,
            nulls: self.rows - matched,
            norms: Norms::of([matched]),
        };
        let (presence, summary) = self.keep(&presence.finish(summary.nulls, 1), summary, first_rank)?;
        let (mut kept, mut columns, mut located) = (vec![presence], vec![(0, summary)], Vec::new());
        // Times are what ranges are asked of most, so they have the first claim to the space.
        let mut counters: Vec<(&Column, Counter)> = borrowed.iter().zip(counters).collect();
        counters.sort_by_key(|(column, _)| (!column.scalar.is_time(), column.hint == Hint::Name));
        for (column, counter) in counters {
            let counted = digest(column, counter, self.rows, self.cells, memory / 4, monitor);
            // A key is seldom filtered by a range, and an equality passes to the referring column by itself.
            let is_key = key.iter().any(|own| own.number == column.number)
                || onward.iter().any(|guess| guess.columns[0].number == column.number);
            let rank =
                if column.hint == Hint::Chosen { 0 } else { first_rank + kept.len() + if is_key { 200 } else { 0 } };
            if let Some((borrowed, summary)) =
                counted.histogram.and_then(|histogram| self.keep(&histogram, counted.summary, rank))
            {
                let tally = onward
                    .iter()
                    .zip(&tallies)
                    .find(|(guess, _)| matches!(&guess.columns[..], [only] if only.number == column.number));
                tally.into_iter().for_each(|(_, tally)| self.keep_heavy_keys(&summary, counted.heavy.clone(), tally));
                located.push((column, Locator::of_buckets(column.scalar, borrowed.id, &borrowed.histogram)));
                kept.push(borrowed);
                columns.push((column.id(), summary));
            }
        }
        let pair = |(own, key): (&Column, &Column)| ReferringColumn {
            own: (own.id(), own.signature()),
            key: (key.id(), key.signature()),
        };
        self.references.push(Reference {
            through,
            table: table.source.class.oid.to_u32(),
            states: table.states.clone(),
            key: referring.iter().zip(&key).map(pair).collect(),
            degrees: Norms::of(index.rows[1..].iter().copied()),
            columns,
        });
        let hops = self.follow_all(onward, tallies, Some(self.references.len() - 1));
        let buckets = self.locate(&table.source, &key, index, located, &hops);
        kept.extend(hops.into_iter().flat_map(|hop| hop.borrowed));
        Some((kept, buckets))
    }

    /// For each key, whether it is there, its buckets in the `located` columns, and those that it has by further hops.
    fn locate(
        &self,
        source: &Source,
        key: &[Column],
        index: &KeyIndex,
        located: Vec<(&Column, Locator)>,
        hops: &[Hop],
    ) -> BucketTable {
        let (mut scanned, mut locators): (Vec<&Column>, Vec<Locator>) = located.into_iter().unzip();
        let mut readers = readers(&mut scanned, hops.iter().map(|hop| &hop.columns));
        let width = 1 + locators.len() + hops.iter().map(|hop| hop.buckets.width).sum::<usize>();
        let mut buckets = vec![NULL_CELL as u8; width * index.keys.len()];
        scan_matches(source, key, index, &scanned, self.monitor, |batch, numbers| {
            numbers.iter().for_each(|&number| buckets[number * width] = FIRST_CELL as u8);
            for (column, locator) in locators.iter_mut().enumerate() {
                locator
                    .locate_all(batch, column, |row, bucket| buckets[numbers[row] * width + 1 + column] = bucket as u8);
            }
            let mut first = 1 + locators.len();
            for (hop, reader) in hops.iter().zip(&mut readers) {
                for (key, &number) in reader.read(batch).iter().zip(numbers) {
                    let onward = hop.buckets.row(key.map_or(0, |key| hop.index.number(key)));
                    buckets[number * width + first..][..onward.len()].copy_from_slice(onward);
                }
                first += hop.buckets.width;
            }
        });
        BucketTable { width, buckets }
    }
}
