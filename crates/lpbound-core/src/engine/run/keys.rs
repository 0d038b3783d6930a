//! Numbers the distinct keys of some rows: in an array while they are words that lie close together, and else in a hash table.

use crate::engine::host::Host;
use crate::engine::program::Order;
use crate::engine::vector::{BATCH, Value, Vector};
use std::cmp::Ordering;
use std::ops::Range;
use std::rc::Rc;

/// The number of a key that is not there.
pub(super) const ABSENT: u32 = u32::MAX;

/// An entry of the hash table has one more than a key's number in these bits, and a part of its hash in the others.
const NUMBER: u32 = (1 << 26) - 1;
pub(super) const MOST_KEYS: usize = NUMBER as usize / 2;

/// An array may have this many places for each key.
const SPARSENESS: usize = 16;

/// NULL is before all values.
#[inline]
pub(super) fn compare(order: Order, a: Value, b: Value, host: &dyn Host) -> Ordering {
    match (a, b, order) {
        (Value::Word(a), Value::Word(b), Order::Identity) => (a as i64).cmp(&(b as i64)),
        (Value::Long(a), Value::Long(b), Order::Identity) => a.cmp(b),
        (Value::Null, ..) | (_, Value::Null, _) => (a != Value::Null).cmp(&(b != Value::Null)),
        (_, _, Order::By(order)) => host.compare(order, a, b),
        _ => unreachable!("a word is compared with a long value"),
    }
}

#[inline]
pub(super) fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

#[inline]
pub(super) fn hash_of(value: Value) -> u64 {
    match value {
        Value::Null => 0,
        Value::Word(word) => word,
        Value::Long(words) => words.iter().copied().fold(0, mix),
    }
}

/// For each of some rows, a hash that is the same for equal keys.
fn hashes(keys: &[(&Vector, Order)], rows: Range<usize>, host: &dyn Host) -> Vec<u64> {
    let mut hashes = vec![0x5bd1_e995; rows.len()];
    for &(values, order) in keys {
        let word = |row: usize| match (order, values.get(row)) {
            (Order::By(order), value) if value != Value::Null => host.hash(order, value),
            (_, value) => hash_of(value),
        };
        if order == Order::Identity && !values.is_long() {
            hashes.iter_mut().zip(&values.words[rows.clone()]).for_each(|(hash, &word)| *hash = mix(*hash, word));
        } else {
            hashes.iter_mut().zip(rows.clone()).for_each(|(hash, row)| *hash = mix(*hash, word(row)));
        }
    }
    hashes
}

/// The same for all rows of a table, without the memory for all their hashes.
pub(super) fn all_hashes(keys: &[(&Vector, Order)], rows: usize, host: &dyn Host) -> impl Iterator<Item = u64> {
    (0..rows).step_by(BATCH).flat_map(move |start| hashes(keys, start..rows.min(start + BATCH), host))
}

/// Entries are one more than a key's number, or zero.
enum Index {
    /// One for each word from `least` on, and one for NULL.
    Array {
        least: i64,
        entries: Vec<u32>,
        null: u32,
    },
    Hashed(Vec<u32>),
}

pub(super) struct Keys {
    orders: Vec<Order>,
    /// The distinct keys, by their numbers.
    pub columns: Vec<Rc<Vector>>,
    pub count: usize,
    index: Index,
    /// The most places of an array.
    most_places: usize,
}

/// What some rows are to a set of keys.
pub(super) struct Numbered {
    /// The number of each one's key.
    pub numbers: Vec<u32>,
    /// The first row of each new key.
    pub new: Vec<u32>,
}

/// Whether a row has the same key as one that is stored.
#[inline]
fn is_same(
    orders: &[Order],
    stored: &[Rc<Vector>],
    number: usize,
    keys: &[&Vector],
    row: usize,
    host: &dyn Host,
) -> bool {
    orders.iter().zip(stored).zip(keys).all(|((&order, own), theirs)| match order {
        Order::Identity => own.get(number) == theirs.get(row),
        _ => compare(order, own.get(number), theirs.get(row), host).is_eq(),
    })
}

fn tag(hash: u64) -> u32 {
    (hash >> 32) as u32 & !NUMBER
}

/// The place of the entry for which `is_wanted` holds, or else of the free one where it would be.
#[inline]
fn seek(entries: &[u32], hash: u64, mut is_wanted: impl FnMut(usize) -> bool) -> usize {
    let mut place = hash as usize & (entries.len() - 1);
    loop {
        let entry = entries[place];
        if entry == 0 || (entry & !NUMBER == tag(hash) && is_wanted((entry & NUMBER) as usize - 1)) {
            return place;
        }
        place = (place + 1) & (entries.len() - 1);
    }
}

/// The least and the greatest word that is not NULL.
pub(super) fn extent(values: &Vector) -> Option<[i64; 2]> {
    let widen = |[least, most]: [i64; 2], word: u64| [least.min(word as i64), most.max(word as i64)];
    let (maybe_null, rest) = values.words.split_at(values.nulls.len());
    let present = maybe_null.iter().zip(&values.nulls).filter(|(_, is_null)| !**is_null).map(|(&word, _)| word);
    let extent = rest.iter().copied().fold(present.fold([i64::MAX, i64::MIN], widen), widen);
    (extent[0] <= extent[1]).then_some(extent)
}

impl Keys {
    /// For about so many keys. An array takes no more than these bytes.
    pub fn new(orders: Vec<Order>, expected: usize, bytes: usize) -> Keys {
        let index = match orders[..] {
            [Order::Identity] => Index::Array { least: 0, entries: Vec::new(), null: 0 },
            _ => Index::Hashed(vec![0; 2]),
        };
        let most_places = expected.max(BATCH).saturating_mul(SPARSENESS).min(bytes / 4);
        Keys { columns: orders.iter().map(|_| Rc::default()).collect(), orders, count: 0, index, most_places }
    }

    pub fn index_bytes(&self) -> usize {
        let (Index::Array { entries, .. } | Index::Hashed(entries)) = &self.index;
        4 * entries.len()
    }

    fn hashes(&self, keys: &[&Vector], rows: usize, host: &dyn Host) -> Vec<u64> {
        hashes(&Vec::from_iter(keys.iter().copied().zip(self.orders.iter().copied())), 0..rows, host)
    }

    /// Makes the index a hash table with room for so many more keys.
    fn rehash(&mut self, more: usize, host: &dyn Host) {
        // The old one is freed first.
        self.index = Index::Hashed(Vec::new());
        let mut entries = vec![0; (2 * (self.count + more)).next_power_of_two()];
        let stored = Vec::from_iter(self.columns.iter().map(|column| &**column).zip(self.orders.iter().copied()));
        all_hashes(&stored, self.count, host).zip(1..).for_each(|(hash, number)| {
            let place = seek(&entries, hash, |_| false);
            entries[place] = tag(hash) | number;
        });
        self.index = Index::Hashed(entries);
    }

    /// Widens the array to hold some values, and says whether it can.
    fn widen(&mut self, values: &Vector) -> bool {
        let Index::Array { least, entries, .. } = &mut self.index else { return false };
        let Some([from, to]) = extent(values).filter(|_| !values.is_long()) else { return !values.is_long() };
        let [from, end] = [i128::from(from), i128::from(to) + 1];
        let old_from = if entries.is_empty() { from } else { (*least).into() };
        let old_end = old_from + entries.len() as i128;
        let [from, end] = [from.min(old_from), end.max(old_end)];
        let spare = self.most_places as i128 - (end - from);
        if spare < 0 || [from, end] == [old_from, old_end] {
            return spare >= 0;
        }
        let slack = |grows: bool| if grows { (spare / 2).min((end - from) / 4) } else { 0 };
        let from = (from - slack(from < old_from)).max(i64::MIN.into());
        let end = (end + slack(end > old_end)).min(i128::from(i64::MAX) + 1);
        entries.splice(..0, std::iter::repeat_n(0, (old_from - from) as usize));
        entries.resize((end - from) as usize, 0);
        *least = from as i64;
        true
    }

    /// NULL is a key like any other.
    pub fn insert(&mut self, keys: &[&Vector], rows: usize, host: &dyn Host) -> Numbered {
        let Some(&first) = keys.first() else {
            let new = Vec::from_iter((std::mem::replace(&mut self.count, 1) == 0).then_some(0));
            return Numbered { numbers: vec![0; rows], new };
        };
        let has_room = matches!(&self.index, Index::Hashed(entries) if 3 * (self.count + rows) <= 2 * entries.len());
        if !has_room && !self.widen(first) {
            self.rehash(rows, host);
        }
        let mut new = Vec::new();
        let numbers = match self.index {
            Index::Array { .. } => self.insert_words(first, &mut new),
            Index::Hashed(_) => self.insert_hashed(keys, rows, &mut new, host),
        };
        self.count += new.len();
        Numbered { numbers, new }
    }

    fn insert_words(&mut self, values: &Vector, new: &mut Vec<u32>) -> Vec<u32> {
        let Index::Array { least, entries, null } = &mut self.index else { unreachable!("an array") };
        let (least, entries, mut count) = (*least as u64, &mut entries[..], self.count as u32);
        // Each row is noted as new, and the next overwrites that unless it is. So there is no branch.
        new.resize(values.rows() + 1, 0);
        let number = |(row, &word): (usize, &u64)| {
            let entry = if values.is_null(row) { &mut *null } else { &mut entries[word.wrapping_sub(least) as usize] };
            new[count as usize - self.count] = row as u32;
            count += u32::from(*entry == 0);
            *entry = std::hint::select_unpredictable(*entry == 0, count, *entry);
            *entry - 1
        };
        let numbers = values.words.iter().enumerate().map(number).collect();
        new.truncate(count as usize - self.count);
        Rc::make_mut(&mut self.columns[0]).extend(values, new);
        numbers
    }

    fn insert_hashed(&mut self, keys: &[&Vector], rows: usize, new: &mut Vec<u32>, host: &dyn Host) -> Vec<u32> {
        let hashes = self.hashes(keys, rows, host);
        let Keys { orders, columns, count, index: Index::Hashed(entries), .. } = self else {
            unreachable!("a hash table")
        };
        let number = |(row, hash): (usize, u64)| {
            let place = seek(entries, hash, |number| is_same(orders, columns, number, keys, row, host));
            if entries[place] == 0 {
                new.push(row as u32);
                entries[place] = tag(hash) | (*count + new.len()) as u32;
                columns.iter_mut().zip(keys).for_each(|(own, theirs)| Rc::make_mut(own).push(theirs.get(row)));
            }
            (entries[place] & NUMBER) - 1
        };
        hashes.into_iter().enumerate().map(number).collect()
    }

    /// The number of each row's key. One with a NULL is [`ABSENT`].
    pub fn find(&self, keys: &[&Vector], rows: usize, host: &dyn Host) -> Vec<u32> {
        let mut numbers: Vec<u32> = match &self.index {
            _ if keys.is_empty() => vec![(self.count as u32).wrapping_sub(1); rows],
            Index::Array { least, entries, .. } => {
                let entry = |word: u64| entries.get(word.wrapping_sub(*least as u64) as usize).copied().unwrap_or(0);
                keys[0].words.iter().map(|&word| entry(word).wrapping_sub(1)).collect()
            }
            Index::Hashed(entries) => {
                let number = |(row, hash): (usize, u64)| {
                    let place =
                        seek(entries, hash, |number| is_same(&self.orders, &self.columns, number, keys, row, host));
                    (entries[place] & NUMBER).wrapping_sub(1)
                };
                self.hashes(keys, rows, host).into_iter().enumerate().map(number).collect()
            }
        };
        for values in keys {
            numbers.iter_mut().zip(&values.nulls).for_each(|(number, &is_null)| *number |= u32::from(is_null) * ABSENT);
        }
        numbers
    }
}
