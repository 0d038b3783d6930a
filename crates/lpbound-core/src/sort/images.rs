//! Counting values of any length, in an order that the caller gives.

use super::SpillFile;
use super::runs::{Records, Runs};
use rustc_hash::FxBuildHasher;
use std::cell::RefCell;
use std::cmp::Ordering;
use std::hash::BuildHasher;

/// An order of values, each given as its bytes.
pub trait Order {
    /// Whether it is that of the bytes themselves.
    const IS_BYTEWISE: bool = false;

    fn compare(&mut self, a: &[u8], b: &[u8]) -> Ordering;
}

pub struct Bytewise;

impl Order for Bytewise {
    const IS_BYTEWISE: bool = true;

    fn compare(&mut self, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }
}

/// A record is a count, a length in bytes, and those bytes, eight to a word from its high end. So
/// words are ordered as their bytes are.
const HEAD: usize = 2;

fn length(record: &[u64]) -> usize {
    HEAD + (record[1] as usize).div_ceil(8)
}

fn append(words: &mut Vec<u64>, count: u64, image: &[u8]) {
    let (whole, rest) = image.as_chunks();
    words.extend([count, image.len() as u64]);
    words.extend(whole.iter().map(|&bytes| u64::from_be_bytes(bytes)));
    words.extend(
        (!rest.is_empty())
            .then(|| rest.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)) << (64 - 8 * rest.len())),
    );
}

fn unpack(record: &[u64], image: &mut Vec<u8>) {
    image.clear();
    record[HEAD..length(record)].iter().for_each(|word| image.extend(word.to_be_bytes()));
    image.truncate(record[1] as usize);
}

struct Images<'a, O> {
    order: O,
    buffers: [Vec<u8>; 2],
    /// The bytes that the caller's order has been given since the last pause.
    compared: usize,
    pause: &'a dyn Fn(),
}

impl<O: Order> Images<'_, O> {
    #[inline]
    fn compare(&mut self, a: &[u64], b: &[u64]) -> Ordering {
        if O::IS_BYTEWISE {
            // Where one is the other with zeros after it, the lengths decide.
            return a[HEAD..length(a)].cmp(&b[HEAD..length(b)]).then(a[1].cmp(&b[1]));
        }
        let [first, second] = &mut self.buffers;
        unpack(a, first);
        unpack(b, second);
        self.compared += 64 + first.len();
        if self.compared > 1 << 16 {
            self.compared = 0;
            (self.pause)();
        }
        self.order.compare(first, second)
    }
}

/// Counts values. Repeats are added up as they come, by a table that keeps one record for each hash.
pub struct ImageCounter<'a, O, File: SpillFile> {
    images: Images<'a, O>,
    words: Vec<u64>,
    /// For each record, its first sixteen bytes if those order it, and where it starts.
    index: Vec<(u128, usize)>,
    /// A hash, and one more than where its record starts.
    recent: Vec<(u32, u32)>,
    most_bytes: usize,
    runs: Runs<'a, File>,
}

impl<'a, O: Order, File: SpillFile> ImageCounter<'a, O, File> {
    pub fn new(order: O, memory: usize, pause: &'a dyn Fn()) -> Self {
        // Growing vectors may take twice what they hold.
        let most_bytes = (memory / 3).min(4 << 20);
        let runs = Runs::new(memory - 3 * most_bytes + most_bytes / 2, 2 * most_bytes, pause);
        let images = Images { order, buffers: Default::default(), compared: 0, pause };
        ImageCounter { images, words: Vec::new(), index: Vec::new(), recent: Vec::new(), most_bytes, runs }
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty() && self.runs.is_empty()
    }

    #[inline]
    pub fn add(&mut self, image: &[u8], count: u64) {
        if self.recent.len() <= 4 * self.index.len() && 128 * self.recent.len() < self.most_bytes.max(1) {
            self.recent = vec![(0, 0); (4 * self.recent.len()).max(64)];
        }
        let (start, hash, places) = (self.words.len(), FxBuildHasher.hash_one(image), self.recent.len());
        append(&mut self.words, count, image);
        let (known, (earlier, record)) =
            (&mut self.recent[hash as usize & (places - 1)], self.words.split_at_mut(start));
        if known.0 == (hash >> 32) as u32 && known.1 > 0 && earlier[known.1 as usize..].starts_with(&record[1..]) {
            earlier[known.1 as usize - 1] += count;
            return self.words.truncate(start);
        }
        *known = ((hash >> 32) as u32, start as u32 + 1);
        let word = |at: usize| u128::from(record.get(HEAD + at).copied().filter(|_| O::IS_BYTEWISE).unwrap_or(0));
        self.index.push((word(0) << 64 | word(1), start));
        if 8 * self.words.len() + 32 * self.index.len() > self.most_bytes {
            self.end_run();
        }
    }

    fn end_run(&mut self) {
        let ImageCounter { images, words, index, runs, .. } = self;
        index.sort_unstable_by_key(|entry| entry.0);
        for alike in index.chunk_by_mut(|a, b| a.0 == b.0) {
            alike.sort_unstable_by(|a, b| images.compare(&words[a.1..], &words[b.1..]));
        }
        index.drain(..).for_each(|(_, start)| runs.push(&words[start..][..length(&words[start..])]));
        runs.end_run();
        words.clear();
        self.recent.fill((0, 0));
    }

    /// Visits the values in order, with their counts, and whether each equals the one before it.
    pub fn drain(mut self, mut visit: impl FnMut(&[u8], u64, bool)) {
        self.end_run();
        drop((self.words, self.index, self.recent));
        let (images, mut last, mut image) = (RefCell::new(self.images), Vec::new(), Vec::new());
        self.runs.merge(&mut &images, |record| {
            let is_identical = last.get(1..) == Some(&record[1..]);
            let is_equal = is_identical
                || (!O::IS_BYTEWISE && !last.is_empty() && images.borrow_mut().compare(&last, record).is_eq());
            record.clone_into(&mut last);
            unpack(record, &mut image);
            visit(&image, record[0], is_equal);
        });
    }
}

impl<O: Order> Records for &RefCell<Images<'_, O>> {
    #[inline]
    fn length(&self, words: &[u64]) -> usize {
        length(words)
    }

    #[inline]
    fn is_before(&mut self, a: &[u64], b: &[u64]) -> bool {
        self.borrow_mut().compare(a, b).is_lt()
    }
}
