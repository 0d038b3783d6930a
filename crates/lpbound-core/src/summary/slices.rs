//! The degrees of a join column within slices of its table: each bucket of a filter column, and
//! each prefix and suffix of the buckets' order.
//!
//! The top keys have exact counts by bucket. The other keys have their norms, rounded up to 16 bits.

use super::codec::{Damaged, Reader, Writer};
use super::{ColumnId, KeyList, NULL_CELL, Section, SectionWriter, TOP_KEYS};
use crate::norms::{DegreeSequence, MAX_P, Norms};
use once_cell::sync::Lazy;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// Steps of the rounded logarithm in one doubling, so that rounding adds at most 0.07%.
const STEPS: usize = 1024;
const NORMS_BYTES: usize = 2 * (MAX_P + 2);

static STEP_VALUES: Lazy<Vec<f64>> = Lazy::new(|| (0..STEPS).map(|step| (step as f64 / STEPS as f64).exp2()).collect());

fn expand(code: u16) -> f64 {
    match usize::from(code).checked_sub(1) {
        Some(steps) => STEP_VALUES[steps % STEPS] * (1u64 << (steps / STEPS)) as f64,
        None => 0.0,
    }
}

/// The least code that expands to at least `value`, with room for the error of the sums behind it.
fn round_up(value: f64) -> u16 {
    if value < 0.5 {
        return 0;
    }
    let margin = if value == 1.0 { 0.0 } else { 1e-4 };
    ((value.log2().max(0.0) * STEPS as f64 + margin).ceil() + 1.0) as u16
}

/// Changes to the power sums of a degree sequence, as keys move from one degree to another.
#[derive(Clone, Default)]
struct Changes {
    /// The net number of keys that arrived at each small degree.
    small: [i64; 32],
    large: [f64; MAX_P],
    keys: f64,
    max: u64,
}

impl Changes {
    fn record(&mut self, from: u64, to: u64) {
        self.keys += f64::from(from == 0);
        self.max = self.max.max(to);
        if let Some(arrivals) = self.small.get_mut(to as usize) {
            *arrivals += 1;
            self.small[from as usize] -= 1;
            return;
        }
        let (mut old, mut new) = (1.0, 1.0);
        for sum in &mut self.large {
            (old, new) = (old * from as f64, new * to as f64);
            *sum += new - old;
        }
    }

    fn absorb(&mut self, other: &Changes) {
        self.small.iter_mut().zip(other.small).for_each(|(sum, part)| *sum += part);
        self.large.iter_mut().zip(other.large).for_each(|(sum, part)| *sum += part);
        self.keys += other.keys;
        self.max = self.max.max(other.max);
    }

    fn encode(&self, out: &mut Writer) {
        let mut powers = self.large;
        for (degree, &keys) in self.small.iter().enumerate().filter(|(_, keys)| **keys != 0) {
            let mut power = keys as f64;
            for sum in &mut powers {
                power *= degree as f64;
                *sum += power;
            }
        }
        let norms = Norms::from_powers(self.keys, powers, self.max as f64);
        for &value in [norms.distinct].iter().chain(&norms.lp).chain([&norms.max]) {
            out.0.extend(round_up(value).to_le_bytes());
        }
    }
}

/// The slices of one join column by one filter column, while they are counted.
struct SlicesBuilder {
    filter: ColumnId,
    /// For each bucket: itself, what it adds to the prefix before it, and to the suffix after it.
    changes: Vec<[Changes; 3]>,
    top: Vec<[u64; TOP_KEYS]>,
    /// The current key's rows in each bucket, and the buckets in which it has any.
    counts: [u64; 256],
    seen: [u64; 4],
}

impl SlicesBuilder {
    fn end_key(&mut self, degree: u64, top: Option<usize>) {
        let ordered = degree - self.counts[NULL_CELL];
        let mut before = 0;
        for (word, mut bits) in std::mem::take(&mut self.seen).into_iter().enumerate() {
            while bits != 0 {
                let bucket = 64 * word + bits.trailing_zeros() as usize;
                bits &= bits - 1;
                let rows = std::mem::take(&mut self.counts[bucket]);
                if let Some(key) = top {
                    self.top[bucket][key] += rows;
                    continue;
                }
                let [alone, prefix, suffix] = &mut self.changes[bucket];
                alone.record(0, rows);
                if bucket != NULL_CELL {
                    prefix.record(before, before + rows);
                    suffix.record(ordered - before - rows, ordered - before);
                    before += rows;
                }
            }
        }
    }

    fn encode(mut self, top: usize) -> Vec<u8> {
        let buckets = self.changes.len();
        for at in 1..buckets {
            let (prefix, suffix) = (self.changes[at - 1][1].clone(), self.changes[buckets - at][2].clone());
            self.changes[at][1].absorb(&prefix);
            self.changes[buckets - at - 1][2].absorb(&suffix);
        }
        let mut out = Writer::default();
        self.changes.iter().flatten().for_each(|changes| changes.encode(&mut out));
        self.top.iter().flat_map(|counts| &counts[..top]).for_each(|&rows| out.number(rows));
        out.0
    }
}

/// Builds the heavy keys and all slices of one join column, from its rows grouped by key.
pub struct JoinColumnBuilder {
    column: ColumnId,
    domain: u64,
    fingerprints: Vec<u64>,
    places: FxHashMap<u64, usize>,
    degrees: Vec<u64>,
    collided: bool,
    tail: DegreeSequence,
    rest: DegreeSequence,
    filters: Vec<SlicesBuilder>,
    degree: u64,
}

impl JoinColumnBuilder {
    /// `fingerprints` are the heavy keys, heaviest first, and `filters` the filter columns with
    /// their numbers of buckets.
    pub fn new(column: ColumnId, domain: u64, fingerprints: Vec<u64>, filters: &[(ColumnId, usize)]) -> Self {
        let slices = |&(filter, buckets): &(ColumnId, usize)| SlicesBuilder {
            filter,
            changes: vec![Default::default(); buckets],
            top: vec![[0; TOP_KEYS]; buckets],
            counts: [0; 256],
            seen: [0; 4],
        };
        JoinColumnBuilder {
            column,
            domain,
            places: fingerprints.iter().copied().zip(0..).collect(),
            degrees: vec![0; fingerprints.len()],
            fingerprints,
            collided: false,
            tail: DegreeSequence::default(),
            rest: DegreeSequence::default(),
            filters: filters.iter().map(slices).collect(),
            degree: 0,
        }
    }

    /// About how many bytes the slices by a filter column with this many buckets take.
    pub fn slices_size(buckets: usize) -> usize {
        buckets * (3 * NORMS_BYTES + TOP_KEYS + 8)
    }

    /// Adds a row of the current key, given as its bucket in each filter column.
    pub fn add_row(&mut self, buckets: &[u8]) {
        self.degree += 1;
        for (slices, &bucket) in self.filters.iter_mut().zip(buckets) {
            slices.counts[usize::from(bucket)] += 1;
            slices.seen[usize::from(bucket / 64)] |= 1 << (bucket % 64);
        }
    }

    /// Ends the current key. Its fingerprint matters only if there are heavy keys.
    pub fn end_key(&mut self, fingerprint: u64) {
        let degree = std::mem::take(&mut self.degree);
        let place = self.places.get(&fingerprint).copied();
        match place {
            Some(place) => self.collided |= std::mem::replace(&mut self.degrees[place], degree) > 0,
            None => self.rest.add(degree, 1),
        }
        let top = place.filter(|&place| place < TOP_KEYS);
        if top.is_none() {
            self.tail.add(degree, 1);
        }
        self.filters.iter_mut().for_each(|slices| slices.end_key(degree, top));
    }

    /// Writes the sections, unless two values shared a heavy key's fingerprint.
    pub fn finish(self, sections: &mut SectionWriter) {
        if self.collided {
            return;
        }
        let mut out = Writer::default();
        KeyList::encode(&mut out, self.domain, &self.fingerprints);
        out.length(self.degrees.len());
        self.degrees.iter().for_each(|&degree| out.number(degree));
        out.norms(&self.tail.norms());
        out.norms(&self.rest.norms());
        sections.add(Section::HeavyKeys(self.column), &out.0);
        for slices in self.filters {
            let section = Section::Slices { filter: slices.filter, join: self.column };
            sections.add(section, &slices.encode(self.degrees.len().min(TOP_KEYS)));
        }
    }
}

/// Bounds on a join column's degrees in some rows of its table.
#[derive(Clone, Debug)]
pub(crate) struct Slice {
    pub top: [f64; TOP_KEYS],
    /// The norms of all keys but the top ones.
    pub tail: Norms,
}

impl Slice {
    pub const EMPTY: Slice = Slice { top: [0.0; TOP_KEYS], tail: Norms::EMPTY };

    pub fn zip(mut self, other: &Slice, f: impl Fn(f64, f64) -> f64) -> Slice {
        self.top.iter_mut().zip(&other.top).for_each(|(a, &b)| *a = f(*a, b));
        self.tail = self.tail.zip(&other.tail, f);
        self
    }
}

/// The decoded slices of one join column by one filter column.
#[derive(Debug)]
pub(crate) struct Slices {
    norms: Vec<u8>,
    /// The rows of each top key before each bucket, and after the last.
    before: Vec<[f64; TOP_KEYS]>,
}

impl Slices {
    pub(super) fn decode(input: &mut Reader, buckets: usize, top: usize) -> Result<Slices, Damaged> {
        let norms = input.take(buckets * 3 * NORMS_BYTES)?.to_vec();
        let mut before = vec![[0.0; TOP_KEYS]; buckets + 1];
        for bucket in 0..buckets {
            before[bucket + 1] = before[bucket];
            for rows in &mut before[bucket + 1][..top] {
                *rows += input.count()?;
            }
        }
        Ok(Slices { norms, before })
    }

    fn norms(&self, bucket: usize, which: usize) -> Norms {
        let bytes = &self.norms[(3 * bucket + which) * NORMS_BYTES..][..NORMS_BYTES];
        let at = |i: usize| expand(u16::from_le_bytes([bytes[2 * i], bytes[2 * i + 1]]));
        Norms { distinct: at(0), lp: std::array::from_fn(|i| at(i + 1)), max: at(MAX_P + 1) }
    }

    /// The rows in a range of buckets, which is either the NULL bucket or has none of it.
    pub fn range(&self, buckets: Range<usize>) -> Slice {
        /// Past this many buckets, their sum seldom beats the prefix and the suffix.
        const MOST_SUMMED: usize = 24;
        let (first, end) = (&self.before[buckets.start], &self.before[buckets.end]);
        let mut tail = Norms::at_most(f64::INFINITY);
        if buckets.len() > 1 {
            tail = self.norms(buckets.end - 1, 1).min(&self.norms(buckets.start, 2));
        }
        if buckets.len() <= MOST_SUMMED {
            tail = tail.min(&buckets.fold(Norms::EMPTY, |sum, bucket| sum.plus(&self.norms(bucket, 0))));
        }
        Slice { top: std::array::from_fn(|key| end[key] - first[key]), tail }
    }

    /// The worst case of the rows that have any one value.
    pub fn any_value(&self) -> Slice {
        use super::{FIRST_CELL, UNKNOWN_CELL};
        let ordered = (FIRST_CELL..self.before.len() - 1).map(|bucket| self.range(bucket..bucket + 1));
        let worst = ordered.fold(Slice::EMPTY, |worst, slice| worst.zip(&slice, f64::max));
        // Equal values of different lengths may lie on both sides of the length limit.
        worst.zip(&self.range(UNKNOWN_CELL..FIRST_CELL), |a, b| a + b)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_goes_up_and_not_far() {
        let mut value = 1.0;
        while value < 1e18 {
            let rounded = expand(round_up(value));
            assert!(rounded >= value && rounded <= value * 1.0007, "{value} became {rounded}");
            value = if value < 5000.0 { value + 0.25 } else { value * 1.0001 };
        }
        assert_eq!(expand(round_up(0.0)), 0.0);
        assert_eq!(expand(round_up(1.0)), 1.0);
    }
}
