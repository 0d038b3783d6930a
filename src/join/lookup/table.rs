//! Rows by their hashes, in memory as far as they fit and else in temporary files.

use crate::pg::check_interrupts;
use crate::pg::storage::file::{Place, TempFile};
use lpbound_core::sort::{SpillFile, WordSorter};
use std::borrow::Cow;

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

/// A row's hash above its length, and then where it begins.
type Entry = [u64; 2];

pub struct Table {
    rows: Spool,
    /// The entries in order, and the first word of each block of them.
    index: Spool,
    firsts: Vec<u64>,
}

/// Where a search for the rows with one hash has come to.
pub struct Search {
    hash: u64,
    next_block: usize,
    /// Those of the last block that are yet to be given, from the end.
    found: Vec<Entry>,
}

impl Table {
    /// `fill` is to pass each row with its hash. Beside `bytes`, the table takes a word for every [`BLOCK`] rows.
    pub fn build(bytes: usize, fill: impl FnOnce(&mut dyn FnMut(u32, &[u64]))) -> Table {
        // A vector may have twice the room that it uses.
        let (mut rows, mut index) = (Spool::new(bytes / 8), Spool::new(bytes / 8));
        let mut entries = WordSorter::<2, 1, TempFile>::new(bytes / 2, &check_interrupts);
        fill(&mut |hash, row| entries.add([u64::from(hash) << 32 | row.len() as u64, rows.push(row) as u64]));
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

    pub fn search(&self, hash: u32) -> Search {
        let hash = u64::from(hash);
        let next_block = self.firsts.partition_point(|first| first >> 32 < hash).saturating_sub(1);
        Search { hash, next_block, found: Vec::new() }
    }

    /// The next row with that hash.
    pub fn next(&mut self, search: &mut Search) -> Option<Cow<'_, [u64]>> {
        while search.found.is_empty() {
            self.firsts.get(search.next_block).filter(|&first| first >> 32 <= search.hash)?;
            let start = 2 * BLOCK * search.next_block;
            let block = self.index.read(start, (self.index.length - start).min(2 * BLOCK));
            let entries: &[Entry] = block.as_chunks().0;
            let from = &entries[entries.partition_point(|entry| entry[0] >> 32 < search.hash)..];
            search.found.extend(from.iter().take_while(|entry| entry[0] >> 32 == search.hash));
            search.next_block += 1;
        }
        let [head, start] = search.found.pop()?;
        Some(self.rows.read(start as usize, head as u32 as usize))
    }

    pub fn close(self) {
        self.rows.file.close();
        self.index.file.close();
    }
}
