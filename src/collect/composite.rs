//! The degrees of column groups that no index or foreign key names, but on which queries are likely to join.
//!
//! Each value is numbered, and a row's numbers are packed into one word. That is several times quicker than the sort of a named group,
//! which is used only if the numbers do not fit in memory.

use super::column::Column;
use super::keys::KeyReader;
use super::monitor::{Monitor, Phase};
use super::source::Source;
use crate::pg::memory;
use crate::pg::storage::file::TempFile;
use lpbound_core::sort::WordCounter;
use lpbound_core::summary::GroupSummary;
use lpbound_core::summary::borrowing::{KeyIndex, Spread};
use lpbound_core::summary::choice::{Counted, Hint, KeyType};
use lpbound_core::{DegreeSequence, Norms};

/// The rows of all guessed groups of a table together. So a large table gets few groups, or none.
const MOST_ROWS: u64 = 1_500_000;
const MOST_GROUPS: usize = 8;
/// The most columns whose pairs and triples are tried.
const MOST_KEY_COLUMNS: usize = 4;
/// A column with fewer values is seldom part of a join key, unless it is among a table's first.
const FEWEST_VALUES: f64 = 16.0;
/// More would take too long to number. The numbers of three such columns fit in a word.
const MOST_VALUES: f64 = 100_000.0;

fn spread(counted: &Counted) -> Spread {
    Spread { distinct: counted.summary.norms.get(0.0), range: None }
}

/// The pairs and triples of the columns that look like keys, and the table's first two and three columns, which often are its
/// natural key. Each is given as its columns' places, and the likeliest come first.
fn guess(columns: &[Column], counted: &[Counted]) -> Vec<Vec<usize>> {
    let is_usable = |at: &usize| {
        let (declared, norms) = (columns[*at].declared(), &counted[*at].summary.norms);
        let repeats = norms.get(f64::INFINITY) > 1.0 && norms.get(0.0) <= MOST_VALUES;
        let is_key_type = declared.key_type == KeyType::Usual || columns[*at].scalar.is_time();
        repeats && is_key_type && declared.domain.is_some() && counted[*at].is_exact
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
    let scanned: Vec<Column> = places.iter().map(|&at| columns[at].clone()).collect();
    let spreads: Vec<Spread> = places.iter().map(|&at| spread(&counted[at])).collect();
    let fields = |group: &Vec<usize>| group.iter().map(|at| places.partition_point(|place| place < at)).collect();
    let groups: Vec<Vec<usize>> = groups.iter().map(fields).collect();
    let norms =
        if spreads.iter().map(|&spread| KeyIndex::bytes(spread, 0)).sum::<usize>() <= memory::maintenance_bytes() / 2 {
            count_numbered(source, &scanned, &spreads, &groups, monitor)
        } else {
            super::columns::count(source, &scanned, &groups, 0, monitor).groups.into_iter().map(Some).collect()
        };
    let summary = |(group, norms): (&Vec<usize>, Option<Norms>)| {
        Some(GroupSummary { columns: group.iter().map(|&at| scanned[at].id()).collect(), norms: norms? })
    };
    groups.iter().zip(norms).filter_map(summary).collect()
}

/// A group has no norms if two values of one of its columns share a fingerprint, since they would count as one.
fn count_numbered(
    source: &Source,
    columns: &[Column],
    spreads: &[Spread],
    groups: &[Vec<usize>],
    monitor: &Monitor,
) -> Vec<Option<Norms>> {
    let reader = |column: (usize, &Column)| KeyReader::new([column]).expect("a key's hash");
    let mut readers: Vec<KeyReader> = columns.iter().enumerate().map(reader).collect();
    let mut indexes: Vec<KeyIndex> = spreads.iter().copied().map(KeyIndex::new).collect();
    let (pause, memory) = (|| monitor.pause(), memory::maintenance_bytes() / 4 / groups.len());
    let mut counters: Vec<WordCounter<TempFile>> = groups.iter().map(|_| WordCounter::new(memory, &pause)).collect();
    // For each column, the numbers of a batch's values. NULL has 0.
    let mut numbers = vec![Vec::<u64>::new(); columns.len()];
    monitor.begin(Phase::ScanningColumns);
    source.scan(&columns.iter().collect::<Vec<_>>(), monitor, |batch| {
        for ((reader, index), numbers) in readers.iter_mut().zip(&mut indexes).zip(&mut numbers) {
            let mut number = |key: u64| {
                index.add(key, 1);
                index.number(key) as u64
            };
            numbers.clear();
            numbers.extend(reader.read(batch).iter().map(|key| key.map_or(0, &mut number)));
        }
        let pack = |row: usize, (word, is_whole): (u64, bool), at: usize| {
            (word * (spreads[at].distinct as u64 + 1) + numbers[at][row], is_whole && numbers[at][row] > 0)
        };
        for (counter, group) in counters.iter_mut().zip(groups) {
            counter.add_all((0..batch.rows).map(|row| group.iter().fold((0, true), |word, &at| pack(row, word, at))));
        }
    });

    monitor.begin(Phase::CountingDegrees);
    let is_exact = |&at: &usize| (indexes[at].keys.len() - 1) as f64 == spreads[at].distinct;
    let norms = |(group, counter): (&Vec<usize>, WordCounter<TempFile>)| {
        let mut degrees = DegreeSequence::default();
        counter.drain(|_, rows| degrees.add(rows, 1));
        group.iter().all(is_exact).then(|| degrees.norms())
    };
    groups.iter().zip(counters).map(norms).collect()
}
