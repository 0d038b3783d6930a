//! The records on the right of a step that have one key, or as many of them as fit in memory.

use super::program::Comparison;
use super::record::{Layout, compare, length};
use super::{Host, Value};
use std::ops::Range;

/// A range of at most this many records is combined one by one.
const SHORT: usize = 8;

#[derive(Default)]
pub(super) struct Chunk {
    words: Vec<u64>,
    starts: Vec<usize>,
    /// With a range: the records at which any but the last key changes. Those up to the next are a *series*.
    breaks: Vec<usize>,
    /// A segment tree, once one is needed: where each node's record starts, which combines those of its two children.
    tree: Vec<usize>,
    holes: Vec<usize>,
    room: Vec<u64>,
}

impl Chunk {
    #[inline]
    pub fn clear(&mut self) {
        self.words.clear();
        self.starts.clear();
        self.breaks.clear();
        self.tree.clear();
    }

    pub fn bytes(&self) -> usize {
        8 * (self.words.len() + self.starts.len())
    }

    fn at(&self, start: usize) -> &[u64] {
        &self.words[start..][..length(&self.words[start..])]
    }

    #[inline]
    pub fn records(&self) -> impl Iterator<Item = &[u64]> {
        self.starts.iter().map(|&start| self.at(start))
    }

    #[inline]
    pub fn push(&mut self, record: &[u64]) {
        self.starts.push(self.words.len());
        self.words.extend_from_slice(record);
    }

    /// Adds a record whose last key is to be in a range. If that is NULL, it is in none.
    pub fn push_ranged(&mut self, record: &[u64], layout: &Layout, host: &impl Host) {
        let others = layout.keys.len() - 1;
        if layout.keys[others].0.is_null(record) {
            return;
        }
        let differs = |&last: &usize| layout.compare_with(others, self.at(last), layout, record, host).is_ne();
        if self.starts.last().is_none_or(differs) {
            self.breaks.push(self.starts.len());
        }
        self.push(record);
    }

    pub fn series_count(&self) -> usize {
        self.breaks.len()
    }

    fn build_tree(&mut self, layout: &Layout, host: &impl Host) {
        let (count, mut other) = (self.starts.len(), Vec::new());
        self.tree.resize(count, 0);
        self.tree.extend_from_slice(&self.starts);
        for node in (1..count).rev() {
            let (first, mut start) = (self.tree[2 * node], self.words.len());
            other.clear();
            other.extend_from_slice(self.at(self.tree[2 * node + 1]));
            self.words.extend_from_within(first..first + length(&self.words[first..]));
            layout.combine(&mut self.words, &mut start, &other, host, &mut self.room);
            self.tree[node] = start;
        }
    }

    /// Combines some records into `sum`, which may be empty.
    fn add_up(&mut self, records: Range<usize>, sum: &mut Vec<u64>, layout: &Layout, host: &impl Host) {
        let count = if layout.has_aggregates() { records.len() } else { records.len().min(1) };
        if count > SHORT && self.tree.is_empty() {
            self.build_tree(layout, host);
        }
        let mut add = |start: usize| {
            let record = &self.words[start..][..length(&self.words[start..])];
            if sum.is_empty() {
                sum.extend_from_slice(record)
            } else {
                layout.combine(sum, &mut 0, record, host, &mut self.room)
            }
        };
        if count <= SHORT {
            return self.starts[records][..count].iter().copied().for_each(add);
        }
        let (mut low, mut high) = (records.start + self.starts.len(), records.end + self.starts.len());
        while low < high {
            if low % 2 == 1 {
                add(self.tree[low]);
            }
            if high % 2 == 1 {
                add(self.tree[high - 1]);
            }
            (low, high) = (low.div_ceil(2), high / 2);
        }
    }

    /// Combines the records of one series whose last key compares with some values in these ways. With none, `sum` is empty.
    pub fn combine_range<'a>(
        &mut self,
        series: usize,
        limits: impl Iterator<Item = (Comparison, Value<'a>)>,
        sum: &mut Vec<u64>,
        layout: &Layout,
        host: &impl Host,
    ) {
        sum.clear();
        self.holes.clear();
        let (slot, order) = layout.keys[layout.keys.len() - 1];
        let (mut low, mut high) =
            (self.breaks[series], self.breaks.get(series + 1).copied().unwrap_or(self.starts.len()));
        for (comparison, limit) in limits {
            if limit == Value::Null {
                return;
            }
            let ordering = |&start: &usize| compare(order, slot.get(&self.words[start..]), limit, host);
            // No two records of a series have the same last key.
            let found = self.starts[low..high].binary_search_by(ordering);
            let less = low + found.unwrap_or_else(|place| place);
            let at_most = less + usize::from(found.is_ok());
            match comparison {
                Comparison::Less => high = less,
                Comparison::AtMost => high = at_most,
                Comparison::Equal => (low, high) = (less, at_most),
                Comparison::AtLeast => low = less,
                Comparison::Greater => low = at_most,
                Comparison::Unequal => self.holes.extend(found.is_ok().then_some(less)),
            }
        }
        self.holes.sort_unstable();
        for at in 0..self.holes.len() {
            let hole = self.holes[at];
            if (low..high).contains(&hole) {
                self.add_up(low..hole, sum, layout, host);
                low = hole + 1;
            }
        }
        self.add_up(low..high, sum, layout, host);
    }
}
