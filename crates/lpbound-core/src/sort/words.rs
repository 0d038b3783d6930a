//! Sorting records whose key is one word, by radix.

use super::SpillFile;
use super::runs::{Records, Runs};

/// A buffer and its scratch copy should stay in the processor's cache.
const MOST_BUFFER_BYTES: usize = 4 << 20;

/// The bits in which some keys differ.
#[derive(Clone, Copy)]
struct Span {
    least: u64,
    /// The low bits that are the same in all.
    shift: u32,
    /// The greatest key's [`Self::offset`].
    most: u64,
}

impl Span {
    fn of<const WORDS: usize>(records: &[[u64; WORDS]]) -> Span {
        let first = records.first().map_or(0, |record| record[0]);
        let (mut least, mut greatest, mut varying) = (first, first, 0);
        for &key in records.iter().map(|record| &record[0]) {
            (least, greatest, varying) = (least.min(key), greatest.max(key), varying | (key ^ first));
        }
        let shift = varying.trailing_zeros() % 64;
        Span { least, shift, most: (greatest - least) >> shift }
    }

    #[inline]
    fn offset(self, key: u64) -> u64 {
        (key - self.least) >> self.shift
    }
}

/// Sorts records by their first words: by radix as far as that tells most of them apart, and then each group that is left.
fn sort<const WORDS: usize>(records: &mut [[u64; WORDS]], scratch: &mut Vec<[u64; WORDS]>) {
    const MOST_BITS: u32 = 11;
    if records.len() < 512 {
        return records.sort_unstable_by_key(|record| record[0]);
    } else if records.is_sorted_by_key(|record| record[0]) {
        return;
    }
    let span = Span::of(records);
    let bits = span.most.ilog2() + 1;
    let width = bits.div_ceil(2).min(MOST_BITS).min(records.len().ilog2());
    let unsorted = bits.saturating_sub(2 * width);
    let digits = |record: &[u64; WORDS]| {
        let high = (span.offset(record[0]) >> unsorted) as usize;
        [high & ((1 << width) - 1), high >> width].map(|digit| digit % (1 << MOST_BITS))
    };
    let mut starts = [[0u32; 1 << MOST_BITS]; 2];
    for [low, high] in records.iter().map(digits) {
        starts[0][low] += 1;
        starts[1][high] += 1;
    }
    let mut scatter = |pass: usize, from: &[[u64; WORDS]], to: &mut [[u64; WORDS]]| {
        starts[pass][..1 << width].iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        for record in from {
            let start = &mut starts[pass][digits(record)[pass]];
            to[*start as usize] = *record;
            *start += 1;
        }
    };
    scratch.resize(scratch.len().max(records.len()), [0; WORDS]);
    scatter(0, records, scratch);
    scatter(1, &scratch[..records.len()], records);
    if unsorted > 0 {
        let groups = records.chunk_by_mut(|a, b| span.offset(a[0]) >> unsorted == span.offset(b[0]) >> unsorted);
        groups.filter(|group| group.len() > 1).for_each(|group| sort(group, scratch));
    }
}

/// Visits each key once, in order, with its count. A record's second word, if it has one, is what it counts for.
#[inline]
fn count<const WORDS: usize>(records: &mut [[u64; WORDS]], mut visit: impl FnMut(u64, u64)) {
    let (span, weight) = (Span::of(records), |record: &[u64; WORDS]| record.get(1).copied().unwrap_or(1));
    // Keys that lie close together need no sort, and their counts no more room than its scratch copy.
    if span.most < (WORDS * records.len()) as u64 {
        let mut counts = vec![0; span.most as usize + 1];
        records.iter().for_each(|record| counts[span.offset(record[0]) as usize] += weight(record));
        let found = (0..).zip(counts).filter(|&(_, count)| count > 0);
        found.for_each(|(offset, count): (u64, u64)| visit(span.least + (offset << span.shift), count));
    } else {
        sort(records, &mut Vec::new());
        records.chunk_by(|a, b| a[0] == b[0]).for_each(|same| visit(same[0][0], same.iter().map(weight).sum()));
    }
}

/// Appends the records that come with `true`, without a branch for each. The vector doubles up to `most` records, and
/// takes only what it must beyond.
#[inline]
fn append<const WORDS: usize>(
    records: &mut Vec<[u64; WORDS]>,
    most: usize,
    new: impl ExactSizeIterator<Item = ([u64; WORDS], bool)>,
) {
    let (mut end, room) = (records.len(), records.len() + new.len());
    if room > records.capacity() {
        records.reserve_exact(room.max((2 * end).clamp(64, most.max(64))) - end);
    }
    records.resize(room, [0; WORDS]);
    for (record, is_wanted) in new {
        records[end] = record;
        end += usize::from(is_wanted);
    }
    records.truncate(end);
}

/// Records of one length, ordered by their first `KEYS` words.
struct Fixed<const WORDS: usize, const KEYS: usize>;

impl<const WORDS: usize, const KEYS: usize> Records for Fixed<WORDS, KEYS> {
    #[inline]
    fn length(&self, _: &[u64]) -> usize {
        WORDS
    }

    #[inline]
    fn is_before(&mut self, a: &[u64], b: &[u64]) -> bool {
        if KEYS == 1 { a[0] < b[0] } else { a[..KEYS] < b[..KEYS] }
    }
}

/// Records that wait to be sorted into a run.
struct Buffer<'a, const WORDS: usize, File: SpillFile> {
    records: Vec<[u64; WORDS]>,
    most: usize,
    runs: Runs<'a, File>,
}

impl<'a, const WORDS: usize, File: SpillFile> Buffer<'a, WORDS, File> {
    fn new(memory: usize, pause: &'a dyn Fn()) -> Self {
        // The scratch copy is as large again, and is gone when the runs are merged.
        let bytes = (memory / 2).min(MOST_BUFFER_BYTES);
        Buffer {
            records: Vec::new(),
            most: (bytes / 8 / WORDS).max(64),
            runs: Runs::new(memory - 2 * bytes + bytes / 2, bytes, pause),
        }
    }

    /// Says whether it is full.
    #[inline]
    fn extend(&mut self, new: impl ExactSizeIterator<Item = ([u64; WORDS], bool)>) -> bool {
        append(&mut self.records, self.most, new);
        self.records.len() >= self.most
    }
}

/// Counts how often each word occurs. Its words come either one by one, or each with a count.
pub struct WordCounter<'a, File: SpillFile> {
    single: Buffer<'a, 1, File>,
    counted: Vec<[u64; 2]>,
}

impl<'a, File: SpillFile> WordCounter<'a, File> {
    pub fn new(memory: usize, pause: &'a dyn Fn()) -> Self {
        WordCounter { single: Buffer::new(memory, pause), counted: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, word: u64) {
        self.add_all([(word, true)].into_iter());
    }

    /// Adds the words that come with `true`.
    #[inline]
    pub fn add_all(&mut self, words: impl ExactSizeIterator<Item = (u64, bool)>) {
        if self.single.extend(words.map(|(word, is_wanted)| ([word], is_wanted))) {
            self.end_runs();
        }
    }

    #[inline]
    pub fn add_many(&mut self, word: u64, count: u64) {
        self.add_all_counted([([word, count], true)].into_iter());
    }

    /// Adds the pairs of a word and a count that come with `true`.
    #[inline]
    pub fn add_all_counted(&mut self, pairs: impl ExactSizeIterator<Item = ([u64; 2], bool)>) {
        let most = self.single.most / 2;
        append(&mut self.counted, most, pairs);
        if self.counted.len() >= most {
            self.end_runs();
        }
    }

    fn end_runs(&mut self) {
        let Buffer { records, runs, .. } = &mut self.single;
        count(records, |word, count| runs.push(&[word, count]));
        runs.end_run();
        records.clear();
        count(&mut self.counted, |word, count| runs.push(&[word, count]));
        runs.end_run();
        self.counted.clear();
    }

    /// Visits each word once, in order, with its count.
    #[inline]
    pub fn drain(mut self, mut visit: impl FnMut(u64, u64)) {
        if self.single.runs.is_empty() && self.counted.is_empty() {
            return count(&mut self.single.records, visit);
        } else if self.single.runs.is_empty() && self.single.records.is_empty() {
            return count(&mut self.counted, visit);
        }
        self.end_runs();
        drop((self.single.records, self.counted));
        let (mut word, mut count) = (0, 0);
        self.single.runs.merge(&mut Fixed::<2, 1>, |record| {
            if record[0] != word && count > 0 {
                visit(word, std::mem::take(&mut count));
            }
            (word, count) = (record[0], count + record[1]);
        });
        visit(word, count);
    }
}

/// Sorts records by their first `KEYS` words.
pub struct WordSorter<'a, const WORDS: usize, const KEYS: usize, File: SpillFile>(Buffer<'a, WORDS, File>);

impl<'a, const WORDS: usize, const KEYS: usize, File: SpillFile> WordSorter<'a, WORDS, KEYS, File> {
    pub fn new(memory: usize, pause: &'a dyn Fn()) -> Self {
        WordSorter(Buffer::new(memory, pause))
    }

    #[inline]
    pub fn add(&mut self, record: [u64; WORDS]) {
        self.add_all([(record, true)].into_iter());
    }

    /// Adds the records that come with `true`.
    #[inline]
    pub fn add_all(&mut self, records: impl ExactSizeIterator<Item = ([u64; WORDS], bool)>) {
        if self.0.extend(records) {
            self.end_run();
        }
    }

    fn sort(&mut self) {
        sort(&mut self.0.records, &mut Vec::new());
        if KEYS > 1 {
            self.0.records.chunk_by_mut(|a, b| a[0] == b[0]).for_each(<[_]>::sort_unstable);
        }
    }

    fn end_run(&mut self) {
        self.sort();
        let Buffer { records, runs, .. } = &mut self.0;
        records.drain(..).for_each(|record| runs.push(&record));
        runs.end_run();
    }

    pub fn drain(mut self, mut visit: impl FnMut(&[u64; WORDS])) {
        if self.0.runs.is_empty() {
            self.sort();
            for part in self.0.records.chunks(1024) {
                (self.0.runs.pause)();
                part.iter().for_each(&mut visit);
            }
            return;
        }
        self.end_run();
        drop(self.0.records);
        self.0.runs.merge(&mut Fixed::<WORDS, KEYS>, |record| visit(record.try_into().expect("a whole record")));
    }
}
