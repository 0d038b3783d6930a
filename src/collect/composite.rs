//! The degrees of column groups that no index or foreign key names, but on which queries are likely to join.
//!
//! Each value is numbered, and a row's numbers are packed into one word. That is several times quicker than the sort of a named group.

use super::column::Column;
use super::keys::KeyReader;
use super::monitor::{Monitor, Phase};
use super::source::Source;
use crate::pg::memory;
use crate::pg::storage::file::TempFile;
use lpbound_core::DegreeSequence;
use lpbound_core::sort::WordCounter;
use lpbound_core::summary::GroupSummary;
use lpbound_core::summary::borrowing::{KeyIndex, Spread};
use lpbound_core::summary::choice::{Counted, Hint, KeyType};

/// The rows of all guessed groups of a table together. So a large table gets few groups, or none.
const MOST_ROWS: u64 = 1_500_000;
const MOST_GROUPS: usize = 8;
/// The most columns whose pairs and triples are tried.
const MOST_KEY_COLUMNS: usize = 4;
/// A column with fewer values is seldom part of a join key, unless it is among a table's first.
const FEWEST_VALUES: f64 = 16.0;

fn spread(counted: &Counted) -> Spread {
    Spread { distinct: counted.summary.norms.get(0.0), range: None }
}

/// The pairs and triples of the columns that look like keys, and the table's first two and three columns, which often are its
/// natural key. Each is given as its columns' places, and the likeliest come first.
fn guess(columns: &[Column], counted: &[Counted]) -> Vec<Vec<usize>> {
    let is_usable = |at: &usize| {
        let (declared, norms) = (columns[*at].declared(), &counted[*at].summary.norms);
        let fits = KeyIndex::bytes(spread(&counted[*at]), 0) <= memory::maintenance_bytes() / 16;
        let is_key_type = declared.key_type == KeyType::Usual || columns[*at].scalar.is_time();
        fits && is_key_type && declared.domain.is_some() && counted[*at].is_exact && norms.get(f64::INFINITY) > 1.0
    };
    let values = |at: usize| spread(&counted[at]).distinct;
    let mut keys: Vec<usize> = (0..columns.len()).filter(is_usable).collect();
    keys.retain(|&at| columns[at].hint > Hint::None && values(at) >= FEWEST_VALUES);
    keys.sort_by(|&a, &b| values(b).total_cmp(&values(a)));
    keys.truncate(MOST_KEY_COLUMNS);
    let subset =
        |bits: u32| keys.iter().enumerate().filter(|(at, _)| bits >> at & 1 == 1).map(|(_, &key)| key).collect();
    let mut groups: Vec<Vec<usize>> = (0..1 << keys.len()).map(subset).collect();
    let leading = (0..columns.len()).take_while(is_usable).count();
    let has_key = |group: &Vec<usize>| group.iter().any(|at| keys.contains(at));
    groups.extend((2..=leading.min(3)).map(|count| (0..count).collect()).filter(has_key));
    groups.retain(|group| (2..=3).contains(&group.len()));
    groups.sort_by_key(Vec::len);
    groups.iter_mut().for_each(|group| group.sort_unstable());
    groups
}

/// Counts the guessed groups that are not among the `named` ones, in a scan of its own.
pub fn count(
    source: &Source,
    columns: &[Column],
    counted: &[Counted],
    named: &[Vec<usize>],
    rows: u64,
    monitor: &Monitor,
) -> Vec<GroupSummary> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for group in guess(columns, counted) {
        groups.extend((!named.contains(&group) && !groups.contains(&group)).then_some(group));
    }
    // A table that has a key is mostly joined by that.
    let has_key = !named.is_empty() || counted.iter().any(|own| own.summary.norms.get(0.0) == rows as f64);
    let most_rows = if has_key { MOST_ROWS / 5 } else { MOST_ROWS };
    groups.truncate(MOST_GROUPS.min((most_rows / rows.max(1)) as usize));
    if groups.is_empty() {
        return Vec::new();
    }
    let places: Vec<usize> = (0..columns.len()).filter(|at| groups.iter().any(|group| group.contains(at))).collect();
    let scanned: Vec<&Column> = places.iter().map(|&at| &columns[at]).collect();
    let numbering = |(field, &at): (usize, &usize)| {
        (KeyReader::new([(field, &columns[at])]).expect("a key's hash"), KeyIndex::new(spread(&counted[at])))
    };
    let mut numberings: Vec<(KeyReader, KeyIndex)> = places.iter().enumerate().map(numbering).collect();
    let (pause, memory) = (|| monitor.pause(), memory::maintenance_bytes() / 4 / groups.len());
    let mut counters: Vec<WordCounter<TempFile>> = groups.iter().map(|_| WordCounter::new(memory, &pause)).collect();
    // For each column, the numbers of a batch's values. NULL has 0.
    let mut numbers = vec![Vec::<u64>::new(); columns.len()];
    monitor.begin(Phase::ScanningColumns);
    source.scan(&scanned, monitor, |batch| {
        for ((reader, index), &at) in numberings.iter_mut().zip(&places) {
            let mut number = |key: u64| {
                index.add(key, 1);
                index.number(key) as u64
            };
            numbers[at].clear();
            numbers[at].extend(reader.read(batch).iter().map(|key| key.map_or(0, &mut number)));
        }
        for (counter, group) in counters.iter_mut().zip(&groups) {
            // No column has 2²¹ values, so three fit in a word.
            let pack = |row: usize, (word, is_whole): (u64, bool), &at: &usize| {
                let (number, values) = (numbers[at][row], spread(&counted[at]).distinct as u64);
                (word * (values + 1) + number, is_whole && number > 0)
            };
            counter.add_all((0..batch.rows).map(|row| group.iter().fold((0, true), |word, at| pack(row, word, at))));
        }
    });

    monitor.begin(Phase::CountingDegrees);
    // Two values with one fingerprint would have been counted as one.
    let is_exact = |at: &usize| {
        let (_, index) = &numberings[places.partition_point(|place| place < at)];
        (index.keys.len() - 1) as f64 == spread(&counted[*at]).distinct
    };
    let summary = |(group, counter): (&Vec<usize>, WordCounter<TempFile>)| {
        let mut degrees = DegreeSequence::default();
        counter.drain(|_, rows| degrees.add(rows, 1));
        GroupSummary { columns: group.iter().map(|&at| columns[at].id()).collect(), norms: degrees.norms() }
    };
    groups.iter().zip(counters).filter(|(group, _)| group.iter().all(is_exact)).map(summary).collect()
}
