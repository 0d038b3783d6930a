//! The records of a table, as words.
//!
//! The low half of the first word is the record's length. A bit for each field that is NULL follows, then a word for each field,
//! and then the long values. The word of a long value has its offset in the high half, and its length in the low one.

use super::program::{Field, Order, Role};
use super::{Host, Value};
use std::cmp::Ordering;

/// A [`Role::Sum`] that has overflowed keeps this value.
pub const OVERFLOW: i64 = i64::MIN;

#[inline]
pub(super) fn length(words: &[u64]) -> usize {
    words[0] as u32 as usize
}

#[inline]
fn add(a: u64, b: u64) -> u64 {
    let (a, b) = (a as i64, b as i64);
    a.checked_add(b).filter(|_| a != OVERFLOW && b != OVERFLOW).unwrap_or(OVERFLOW) as u64
}

/// An overflow stays one, since a weight is at least one.
#[inline]
pub(super) fn times(value: i64, weight: i64) -> i64 {
    value.checked_mul(weight).filter(|_| weight != OVERFLOW || value == 0).unwrap_or(OVERFLOW)
}

/// It may wrap around only where the number of its values has overflowed.
fn wide(value: Value) -> i128 {
    match value {
        Value::Null => 0,
        Value::Word(word) => (word as i64).into(),
        Value::Long(words) => i128::from(words[1]) << 64 | i128::from(words[0]),
    }
}

fn halves(number: i128) -> [u64; 2] {
    [number as u64, (number >> 64) as u64]
}

#[inline]
pub(super) fn compare(order: Order, a: Value, b: Value, host: &impl Host) -> Ordering {
    match (a, b, order) {
        (Value::Word(a), Value::Word(b), Order::Identity) => (a as i64).cmp(&(b as i64)),
        (Value::Long(a), Value::Long(b), Order::Identity) => a.cmp(b),
        (Value::Null, ..) | (_, Value::Null, _) => (a != Value::Null).cmp(&(b != Value::Null)),
        (_, _, Order::By(order)) => host.compare(order, a, b),
        _ => unreachable!("a word is compared with a long value"),
    }
}

/// Where a field is in a record.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    word: usize,
    /// Its bit among those at the start.
    bit: usize,
    is_long: bool,
    pub role: Role,
}

impl Slot {
    #[inline]
    pub fn is_null(&self, record: &[u64]) -> bool {
        record[self.bit / 64] >> (self.bit % 64) & 1 == 1
    }

    #[inline]
    pub fn get<'a>(&self, record: &'a [u64]) -> Value<'a> {
        let word = record[self.word];
        match self.is_long {
            _ if self.is_null(record) => Value::Null,
            true => Value::Long(&record[(word >> 32) as usize..][..word as u32 as usize]),
            false => Value::Word(word),
        }
    }

    /// The value of a [`Role::Sum`].
    #[inline]
    pub fn sum(&self, record: &[u64]) -> i64 {
        record[self.word] as i64
    }

    /// Gives the field a value, in the record at `start` that ends `words`.
    #[inline]
    fn store(&self, words: &mut Vec<u64>, start: usize, value: Value) {
        match value {
            Value::Null => words[start + self.bit / 64] |= 1 << (self.bit % 64),
            Value::Word(word) => words[start + self.word] = word,
            Value::Long(long) => {
                words[start + self.word] = ((words.len() - start) << 32 | long.len()) as u64;
                words[start] += long.len() as u64;
                words.extend_from_slice(long);
            }
        }
    }

    /// Fills the field of a new record. A sum is multiplied by `weight`.
    #[inline]
    pub fn fill(&self, record: &mut Vec<u64>, value: Value, weight: i64, host: &impl Host, room: &mut Vec<u64>) {
        match (self.role, value) {
            (Role::Sum, Value::Word(word)) => record[self.word] = times(word as i64, weight) as u64,
            (Role::Sum, _) => {}
            (Role::WideSum, _) => self.store(record, 0, Value::Long(&halves(wide(value).wrapping_mul(weight.into())))),
            (Role::NumericSum, Value::Long(number)) if weight != 1 => {
                host.multiply(number, weight, room);
                self.store(record, 0, Value::Long(room));
            }
            _ => self.store(record, 0, value),
        }
    }

    /// Replaces the field's value with one that is not NULL. If that is longer, the record moves to the end of `words`.
    fn replace(&self, words: &mut Vec<u64>, start: &mut usize, value: Value) {
        let old = words[*start + self.word];
        words[*start + self.bit / 64] &= !(1 << (self.bit % 64));
        match value {
            Value::Long(long) if long.len() <= old as u32 as usize => {
                words[*start + (old >> 32) as usize..][..long.len()].copy_from_slice(long)
            }
            Value::Long(_) if *start + length(&words[*start..]) < words.len() => {
                let record = *start..*start + length(&words[*start..]);
                *start = words.len();
                words.extend_from_within(record);
                self.store(words, *start, value);
            }
            _ => self.store(words, *start, value),
        }
    }
}

pub(super) struct Layout {
    pub slots: Vec<Slot>,
    pub keys: Vec<(Slot, Order)>,
    /// The words of the [`Role::Sum`]s, and the other fields that combining may change.
    sums: Vec<usize>,
    others: Vec<Slot>,
    /// The words of a record without long values.
    fixed: usize,
}

impl Layout {
    pub fn new(fields: &[Field]) -> Layout {
        let header = (32 + fields.len()).div_ceil(64);
        let slot = |(at, field): (usize, &Field)| {
            let is_long = field.role == Role::WideSum || (field.is_long && field.role != Role::Sum);
            Slot { word: header + at, bit: 32 + at, is_long, role: field.role }
        };
        let slots: Vec<Slot> = fields.iter().enumerate().map(slot).collect();
        let key = |&slot: &Slot| if let Role::Key(order) = slot.role { Some((slot, order)) } else { None };
        let is_other = |slot: &Slot| !matches!(slot.role, Role::Key(_) | Role::Any | Role::Sum);
        Layout {
            keys: slots.iter().filter_map(key).collect(),
            sums: slots.iter().filter(|slot| slot.role == Role::Sum).map(|slot| slot.word).collect(),
            others: slots.iter().copied().filter(is_other).collect(),
            fixed: header + fields.len(),
            slots,
        }
    }

    /// Whether combining records changes anything.
    pub fn has_aggregates(&self) -> bool {
        !self.sums.is_empty() || !self.others.is_empty()
    }

    /// Starts a new record, whose fields are then filled.
    #[inline]
    pub fn begin(&self, record: &mut Vec<u64>) {
        record.clear();
        record.resize(self.fixed, 0);
        record[0] = self.fixed as u64;
    }

    /// Compares some keys at the start with those of a record of another layout.
    #[inline]
    pub fn compare_with(
        &self,
        count: usize,
        own: &[u64],
        layout: &Layout,
        other: &[u64],
        host: &impl Host,
    ) -> Ordering {
        for ((a, order), (b, _)) in self.keys[..count].iter().zip(&layout.keys) {
            let ordering = compare(*order, a.get(own), b.get(other), host);
            if ordering.is_ne() {
                return ordering;
            }
        }
        Ordering::Equal
    }

    #[inline]
    pub fn compare(&self, a: &[u64], b: &[u64], host: &impl Host) -> Ordering {
        self.compare_with(self.keys.len(), a, self, b, host)
    }

    #[inline]
    pub fn are_identical(&self, a: &[u64], b: &[u64]) -> bool {
        self.keys.iter().all(|(slot, _)| slot.get(a) == slot.get(b))
    }

    /// It is the same for identical keys.
    #[inline]
    pub fn hash(&self, record: &[u64]) -> u32 {
        let mix = |hash: u64, word: u64| (hash.rotate_left(26) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let add = |hash: u64, (slot, _): &(Slot, Order)| match slot.get(record) {
            Value::Null => mix(hash, 0x5bd1_e995),
            Value::Word(word) => mix(hash, word),
            Value::Long(words) => words.iter().copied().fold(hash, mix),
        };
        (mix(self.keys.iter().fold(0, add), 0) >> 32) as u32
    }

    /// Two words in whose order the records are, unless both are the same.
    #[inline]
    pub fn prefix(&self, record: &[u64]) -> [u64; 2] {
        let mut prefix = [0; 2];
        for (word, (slot, order)) in prefix.iter_mut().zip(&self.keys) {
            *word = match slot.get(record) {
                Value::Null => continue,
                _ if *order != Order::Identity => 1,
                Value::Word(word) => (word ^ 1 << 63).max(1),
                Value::Long(words) => words[0].max(1),
            };
            // Other values have this word too, so a later key says nothing.
            if *word == 1 || slot.is_long {
                break;
            }
        }
        prefix
    }

    /// Combines a record into the one at `start` of `words`, which may move to their end.
    #[inline]
    pub fn combine(
        &self,
        words: &mut Vec<u64>,
        start: &mut usize,
        other: &[u64],
        host: &impl Host,
        room: &mut Vec<u64>,
    ) {
        self.sums.iter().for_each(|&word| words[*start + word] = add(words[*start + word], other[word]));
        for slot in &self.others {
            match (slot.role, slot.get(&words[*start..]), slot.get(other)) {
                (_, _, Value::Null) => {}
                (_, Value::Null, theirs) => slot.replace(words, start, theirs),
                (Role::WideSum, own, theirs) => {
                    let sum = halves(wide(own).wrapping_add(wide(theirs)));
                    slot.replace(words, start, Value::Long(&sum));
                }
                (Role::NumericSum, Value::Long(own), Value::Long(theirs)) => {
                    host.add(own, theirs, room);
                    slot.replace(words, start, Value::Long(room));
                }
                (Role::Least(order), own, theirs) if compare(order, theirs, own, host).is_lt() => {
                    slot.replace(words, start, theirs)
                }
                (Role::Greatest(order), own, theirs) if compare(order, theirs, own, host).is_gt() => {
                    slot.replace(words, start, theirs)
                }
                _ => {}
            }
        }
    }
}
