//! The keys of a batch's rows, and the rows sorted by one.

use super::column::Column;
use super::monitor::Monitor;
use crate::error::Error;
use crate::pg::scalar::Hasher;
use crate::pg::storage::file::TempFile;
use crate::pg::storage::scan::{Absent, Batch};
use lpbound_core::sort::WordSorter;
use lpbound_core::summary::{Buckets, JoinColumnBuilder, MomentsBuilder};

/// The fingerprint of a value, unless it is NULL.
#[inline]
pub fn fingerprint(batch: &Batch, row: usize, field: usize, hasher: &mut Hasher) -> Option<u64> {
    match batch.fingerprint(row, field, hasher) {
        Ok(fingerprint) => Some(fingerprint),
        Err(Absent::Null) => None,
        Err(Absent::Long(_)) => Error::LongKey.raise(),
    }
}

/// Gives each row the fingerprint of its values in some columns, unless one is NULL.
pub struct KeyReader {
    /// Each by its place in a batch. A word is its own fingerprint.
    columns: Vec<(usize, Option<Hasher>)>,
    pub domain: u64,
    pub keys: Vec<Option<u64>>,
}

impl KeyReader {
    pub fn new<'a>(columns: impl IntoIterator<Item = (usize, &'a Column)>) -> Option<KeyReader> {
        let mut domain = 0;
        let reader = |(place, column): (usize, &Column)| {
            let hasher = Hasher::new(column.scalar)?;
            domain = hasher.domain;
            Some((place, (!column.scalar.is_word()).then_some(hasher)))
        };
        Some(KeyReader { columns: columns.into_iter().map(reader).collect::<Option<_>>()?, domain, keys: Vec::new() })
    }

    pub fn read(&mut self, batch: &Batch) -> &[Option<u64>] {
        let mix =
            |key: Option<u64>, next: Option<u64>| Some(key?.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(next?));
        self.keys.clear();
        self.keys.resize(batch.rows, Some(0));
        for (place, hasher) in &mut self.columns {
            let keys = self.keys.iter_mut();
            match hasher {
                None => {
                    keys.zip(batch.words(*place)).for_each(|(key, word)| *key = mix(*key, word.map(|word| word as u64)))
                }
                Some(hasher) => {
                    keys.enumerate().for_each(|(row, key)| *key = mix(*key, fingerprint(batch, row, *place, hasher)))
                }
            }
        }
        &self.keys
    }
}

/// The rows of a table, each as its key in one join column, and its buckets.
pub struct Keyed<'a> {
    pub reader: KeyReader,
    rows: WordSorter<'a, 3, 1, TempFile>,
}

impl<'a> Keyed<'a> {
    pub fn new(place: usize, column: &Column, memory: usize, pause: &'a dyn Fn()) -> Option<Keyed<'a>> {
        Some(Keyed { reader: KeyReader::new([(place, column)])?, rows: WordSorter::new(memory, pause) })
    }

    pub fn add(&mut self, batch: &Batch, buckets: &[Buckets]) {
        self.rows.add_all(self.reader.read(batch).iter().zip(buckets).map(|(key, buckets)| {
            let buckets = u128::from_le_bytes(*buckets);
            ([key.unwrap_or(0), buckets as u64, (buckets >> 64) as u64], key.is_some())
        }));
    }

    /// Gives a builder the rows, key by key.
    pub fn drain(self, builder: &mut JoinColumnBuilder, monitor: &Monitor) {
        let mut current = None;
        self.rows.drain(|&[key, low, high]| {
            monitor.count(1);
            if let Some(last) = current.replace(key).filter(|&last| last != key) {
                builder.end_key(last);
            }
            builder.add_row(&(u128::from(high) << 64 | u128::from(low)).to_le_bytes());
        });
        current.into_iter().for_each(|last| builder.end_key(last));
    }
}

/// Adds the rows of which two readers have just read the keys.
pub fn add_moments(moments: &mut MomentsBuilder<TempFile>, readers: [&KeyReader; 2], buckets: &[Buckets]) {
    for ((first, second), buckets) in readers[0].keys.iter().zip(&readers[1].keys).zip(buckets) {
        first.zip(*second).into_iter().for_each(|keys| moments.add(keys.into(), buckets));
    }
}
