//! Sorts the records of a table and combines those with equal keys, within a limit on memory.
//!
//! Records are combined as they come, by a hash table, and a full buffer is sorted into a run. While they come in order, as from
//! a join on the same key, there is neither hashing nor sorting.

use super::Host;
use super::program::Order;
use super::record::{Layout, length};
use crate::sort::SpillFile;
use crate::sort::runs::{Merge, Records, Runs};
use std::cmp::Ordering;
use std::rc::Rc;

/// The words that a record in the buffer takes beside its own: in the hash table, and while it is sorted.
const OVERHEAD: usize = 6;
/// The most words in the buffer. A larger one would only miss the processor's caches more often.
const MOST_WORDS: usize = 1 << 22;

/// This many records are looked up together, so that the processor waits for their places in memory at the same time.
const BATCH: usize = 32;

struct Ordered<'a, H>(&'a Layout, &'a H);

impl<H: Host> Records for Ordered<'_, H> {
    #[inline]
    fn length(&self, words: &[u64]) -> usize {
        length(words)
    }

    #[inline]
    fn is_before(&mut self, a: &[u64], b: &[u64]) -> bool {
        self.0.compare(a, b, self.1).is_lt()
    }
}

/// The bytes that a table may take: to be sorted, to be kept, and to be read.
#[derive(Clone, Copy)]
pub(super) struct Memory {
    pub buffer: usize,
    pub held: usize,
    pub merging: usize,
}

pub(super) struct Sorter<H: Host> {
    pub layout: Rc<Layout>,
    words: Vec<u64>,
    records: usize,
    /// Where the last record starts, while all have come in order.
    last: Option<usize>,
    /// Empty until a record is out of order. An entry has a hash in its high half, and one more than the record's start.
    index: Vec<u64>,
    /// Records that are yet to be looked up, and their hashes.
    batch: Vec<u64>,
    hashes: Vec<u32>,
    /// Whether some record has grown, and left its old words behind.
    has_gaps: bool,
    memory: Memory,
    runs: Runs<'static, H::File>,
    room: Vec<u64>,
}

/// The records of a table, which can be read once.
pub(super) struct Sorted<H: Host> {
    layout: Rc<Layout>,
    runs: Runs<'static, H::File>,
    /// The bytes that they take in memory.
    pub held: usize,
}

impl<H: Host> Sorted<H> {
    pub fn is_empty(&self) -> bool {
        self.runs.count() == 0
    }
}

impl<H: Host + 'static> Sorter<H> {
    pub fn new(layout: Rc<Layout>, memory: Memory) -> Self {
        let runs = Runs::new(memory.held, memory.merging, &H::File::interrupt);
        let (words, index, batch, hashes, room) = Default::default();
        Sorter { layout, words, records: 0, last: None, index, batch, hashes, has_gaps: false, memory, runs, room }
    }

    fn most_words(&self) -> usize {
        (self.memory.buffer / 8).min(MOST_WORDS)
    }

    #[inline]
    fn append(&mut self, record: &[u64]) -> usize {
        let start = self.words.len();
        if start + record.len() > self.words.capacity() {
            self.words.reserve_exact(start.max(64).min(self.most_words() / 4) + record.len());
        }
        self.words.extend_from_slice(record);
        self.records += 1;
        start
    }

    #[inline]
    pub fn add(&mut self, record: &[u64], host: &H) {
        if self.index.is_empty() {
            return self.add_in_order(record, host);
        }
        self.batch.extend_from_slice(record);
        self.hashes.push(self.layout.hash(record));
        if self.hashes.len() == BATCH || self.batch.len() > self.most_words() / 16 {
            self.add_batch(host);
        }
    }

    fn add_batch(&mut self, host: &H) {
        let (mut batch, mut hashes) = (std::mem::take(&mut self.batch), std::mem::take(&mut self.hashes));
        let mut entries = [0; BATCH];
        entries
            .iter_mut()
            .zip(&hashes)
            .for_each(|(entry, &hash)| *entry = self.index[hash as usize & (self.index.len() - 1)]);
        let likely = entries
            .iter()
            .zip(&hashes)
            .map(|(&entry, &hash)| if (entry >> 32) as u32 == hash { entry as u32 } else { 0 });
        std::hint::black_box(likely.fold(0, |all, start| all ^ self.words.get(start as usize).unwrap_or(&0)));
        let mut rest = &batch[..];
        for hash in hashes.drain(..) {
            let record;
            (record, rest) = rest.split_at(length(rest));
            self.add_by_hash(record, hash.into(), host);
        }
        batch.clear();
        (self.batch, self.hashes) = (batch, hashes);
    }

    #[inline]
    fn add_in_order(&mut self, record: &[u64], host: &H) {
        match self.last.map_or(Ordering::Less, |last| self.layout.compare(&self.words[last..], record, host)) {
            Ordering::Equal => {
                self.layout.combine(&mut self.words, self.last.get_or_insert(0), record, host, &mut self.room)
            }
            Ordering::Less => {
                // A few records may be in order by chance, and are not worth a run.
                if self.words.len() + OVERHEAD * self.records > self.most_words() / 16 {
                    self.push_in_order();
                }
                self.last = Some(self.append(record));
            }
            Ordering::Greater => {
                self.runs.end_run();
                self.build_index();
                self.add_by_hash(record, self.layout.hash(record).into(), host);
            }
        }
    }

    /// Where the records start, if there are no gaps.
    fn starts(&self) -> impl Iterator<Item = usize> {
        let mut end = 0;
        (0..self.records).map(move |_| {
            let start = end;
            end += length(&self.words[start..]);
            start
        })
    }

    fn push_in_order(&mut self) {
        let mut rest = &self.words[..];
        while !rest.is_empty() {
            let record;
            (record, rest) = rest.split_at(length(rest));
            self.runs.push(record);
        }
        self.words.clear();
        self.records = 0;
    }

    #[cold]
    fn build_index(&mut self) {
        let entries =
            self.starts().map(|start| u64::from(self.layout.hash(&self.words[start..])) << 32 | (start as u64 + 1));
        self.index = indexed(entries, self.records);
    }

    #[inline]
    fn add_by_hash(&mut self, record: &[u64], hash: u64, host: &H) {
        let mut place = hash as usize & (self.index.len() - 1);
        let start = loop {
            let entry = self.index[place];
            if entry == 0 {
                break self.append(record);
            }
            let mut start = entry as u32 as usize - 1;
            if entry >> 32 == hash && self.layout.are_identical(&self.words[start..], record) {
                self.layout.combine(&mut self.words, &mut start, record, host, &mut self.room);
                self.has_gaps |= start + 1 != entry as u32 as usize;
                break start;
            }
            place = (place + 1) & (self.index.len() - 1);
        };
        self.index[place] = hash << 32 | (start as u64 + 1);
        if self.words.len() + OVERHEAD * self.records > self.most_words() {
            self.sort_buffer(host);
        } else if 3 * self.records > 2 * self.index.len() {
            self.index = indexed(self.index.iter().copied().filter(|&entry| entry != 0), self.records);
        }
    }

    fn sort_buffer(&mut self, host: &H) {
        let (layout, words) = (&self.layout, &self.words);
        let mut entries: Vec<([u64; 2], usize)> = Vec::with_capacity(self.records);
        let starts = self.index.iter().filter(|&&entry| entry != 0).map(|&entry| entry as u32 as usize - 1);
        let entry = |start: usize| (layout.prefix(&words[start..]), start);
        if std::mem::take(&mut self.has_gaps) {
            entries.extend(starts.map(entry))
        } else {
            entries.extend(self.starts().map(entry))
        }
        entries.sort_unstable_by_key(|&([high, low], _)| u128::from(high) << 64 | u128::from(low));
        for alike in entries.chunk_by_mut(|a, b| a.0 == b.0).filter(|alike| alike.len() > 1) {
            alike.sort_unstable_by(|a, b| {
                H::File::interrupt();
                layout.compare(&words[a.1..], &words[b.1..], host)
            });
        }
        for batch in entries.chunks(BATCH) {
            std::hint::black_box(batch.iter().fold(0, |all, &(_, start)| all ^ words[start]));
            batch.iter().for_each(|&(_, start)| self.runs.push(&words[start..][..length(&words[start..])]));
        }
        self.runs.end_run();
        self.words.clear();
        self.index.fill(0);
        self.records = 0;
    }

    pub fn finish(mut self, host: &H) -> Sorted<H> {
        if self.index.is_empty() {
            self.push_in_order();
            self.runs.end_run();
        } else {
            self.add_batch(host);
            self.sort_buffer(host);
        }
        Sorted { layout: self.layout, held: self.memory.held - self.runs.room(), runs: self.runs }
    }
}

/// A hash table of so many entries, at most half full.
fn indexed(entries: impl Iterator<Item = u64>, count: usize) -> Vec<u64> {
    let mut index = vec![0; (2 * count).next_power_of_two().max(64)];
    for entry in entries {
        let mut place = (entry >> 32) as usize & (index.len() - 1);
        while index[place] != 0 {
            place = (place + 1) & (index.len() - 1);
        }
        index[place] = entry;
    }
    index
}

/// Gives a table's records in order, one for each key.
pub(super) struct Reader<H: Host> {
    pub layout: Rc<Layout>,
    merge: Merge<'static, H::File>,
    /// If the runs may have equal keys: the first record, with its equals combined into it. It is empty at the end.
    combined: Option<Vec<u64>>,
    room: Vec<u64>,
}

/// Tells records apart, but does not order them.
pub(super) struct Lengths;

impl Records for Lengths {
    #[inline]
    fn length(&self, words: &[u64]) -> usize {
        length(words)
    }

    fn is_before(&mut self, _: &[u64], _: &[u64]) -> bool {
        unreachable!("one run is not merged")
    }
}

impl<H: Host> Reader<H> {
    pub fn new(Sorted { layout, runs, .. }: Sorted<H>, host: &H) -> Self {
        let may_repeat = runs.count() > 1 || layout.keys.iter().any(|(_, order)| *order != Order::Identity);
        let merge = runs.into_merge(&mut Ordered(&layout, host));
        let mut reader = Reader { layout, merge, combined: may_repeat.then(Vec::new), room: Vec::new() };
        if may_repeat {
            reader.advance(host);
        }
        reader
    }

    #[inline]
    pub fn first(&self) -> Option<&[u64]> {
        match &self.combined {
            Some(combined) => Some(&combined[..]).filter(|record| !record.is_empty()),
            None => self.merge.first(&Lengths),
        }
    }

    #[inline]
    pub fn advance(&mut self, host: &H) {
        let order = &mut Ordered(&self.layout, host);
        let Some(combined) = &mut self.combined else {
            let length = self.merge.first(order).map_or(0, <[u64]>::len);
            return self.merge.skip(length, order);
        };
        combined.clear();
        while let Some(record) = self.merge.first(order) {
            if combined.is_empty() {
                combined.extend_from_slice(record);
            } else if self.layout.compare(combined, record, host).is_eq() {
                self.layout.combine(combined, &mut 0, record, host, &mut self.room);
            } else {
                return;
            }
            self.merge.skip(record.len(), order);
        }
    }

    pub fn abandon(&mut self) {
        self.merge.abandon();
    }
}
