//! Rows by their hashes, and within one hash in the order in which they came. They are in memory as far as they fit and else in temporary files.

use crate::pg::check_interrupts;
use crate::pg::storage::file::{Place, TempFile};
use lpbound_core::sort::{SpillFile, WordSorter};
use std::borrow::Cow;
use std::ops::Range;

/// The index is read this many entries at a time.
const BLOCK: usize = 256;

/// Pieces of words, one after another. The first are in memory.
struct Spool {
    words: Vec<u64>,
    most: usize,
    file: TempFile,
    length: usize,
}

impl Spool {
    fn new(bytes: usize) -> Spool {
        Spool { words: Vec::new(), most: bytes / 8, file: TempFile::default(), length: 0 }
    }

    /// Returns where the piece begins.
    fn push(&mut self, piece: &[u64]) -> usize {
        let start = self.length;
        self.length += piece.len();
        if self.length <= self.most {
            self.words.extend(piece);
        } else {
            self.file.append(piece);
        }
        start
    }

    fn read(&mut self, start: usize, length: usize) -> Cow<'_, [u64]> {
        match start.checked_sub(self.words.len()) {
            None => self.words[start..start + length].into(),
            Some(in_file) => self.file.read(Place::in_part(0, [0, 8 * in_file as u64]), length).into(),
        }
    }
}

/// A row's hash, and then where it begins above its length.
type Entry = [u64; 2];
/// No row has more words than these bits hold.
const LENGTH_BITS: u32 = 28;

pub struct Table {
    rows: Spool,
    /// The entries in order, and the first hash of each block of them.
    index: Spool,
    firsts: Vec<u64>,
}

impl Table {
    /// `fill` is to pass each row with its hash. Beside `bytes`, the table takes a word for every [`BLOCK`] rows.
    pub fn build(bytes: usize, fill: impl FnOnce(&mut dyn FnMut(u32, &[u64]))) -> Table {
        let (mut rows, mut index) = (Spool::new(bytes / 2), Spool::new(bytes / 4));
        let mut entries = WordSorter::<2, 2, TempFile>::new(bytes / 4, &check_interrupts);
        fill(&mut |hash, row| entries.add([hash.into(), (rows.push(row) as u64) << LENGTH_BITS | row.len() as u64]));
        let (mut firsts, mut block) = (Vec::new(), Vec::new());
        let mut end_block = |block: &mut Vec<u64>| {
            firsts.push(block[0]);
            index.push(block);
            block.clear();
        };
        entries.drain(|entry| {
            if block.len() == 2 * BLOCK {
                end_block(&mut block);
            }
            block.extend(entry);
        });
        if !block.is_empty() {
            end_block(&mut block);
        }
        Table { rows, index, firsts }
    }

    /// The number of rows whose hash is below some.
    fn rank(&mut self, hash: u64) -> usize {
        let Some(block) = self.firsts.partition_point(|&first| first < hash).checked_sub(1) else { return 0 };
        let start = 2 * BLOCK * block;
        let words = self.index.read(start, (self.index.length - start).min(2 * BLOCK));
        let entries: &[Entry] = words.as_chunks().0;
        BLOCK * block + entries.partition_point(|entry| entry[0] < hash)
    }

    /// Those of the rows with one hash.
    pub fn places(&mut self, hash: u32) -> Range<usize> {
        self.rank(hash.into())..self.rank(u64::from(hash) + 1)
    }

    pub fn row(&mut self, place: usize) -> Cow<'_, [u64]> {
        let word = self.index.read(2 * place + 1, 1)[0];
        self.rows.read((word >> LENGTH_BITS) as usize, (word & ((1 << LENGTH_BITS) - 1)) as usize)
    }

    pub fn close(self) {
        self.rows.file.close();
        self.index.file.close();
    }
}
