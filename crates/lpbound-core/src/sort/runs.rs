//! Sorted runs of records, and their merging.

use super::SpillFile;
use std::collections::VecDeque;

/// The words in a block, unless one record has more.
const BLOCK: usize = 2048;

enum Block<Place> {
    Held(Vec<u64>),
    Stored(Place, usize),
}

type Run<File> = VecDeque<Block<<File as SpillFile>::Place>>;

/// How records, each some words, are told apart and ordered.
pub(super) trait Records {
    /// The length of the record that these words begin with.
    fn length(&self, words: &[u64]) -> usize;
    fn is_before(&mut self, a: &[u64], b: &[u64]) -> bool;
}

pub(super) struct Runs<'a, File: SpillFile> {
    runs: VecDeque<Run<File>>,
    /// The run being written, and its last block.
    open: Run<File>,
    block: Vec<u64>,
    file: File,
    /// The words that blocks in memory may yet take.
    room: usize,
    memory: usize,
    longest: usize,
    pub pause: &'a dyn Fn(),
}

struct Cursor<File: SpillFile> {
    run: Run<File>,
    block: Vec<u64>,
    at: usize,
}

impl<'a, File: SpillFile> Runs<'a, File> {
    /// `held` bytes are for runs, and `merging` more for reading them back.
    pub fn new(held: usize, merging: usize, pause: &'a dyn Fn()) -> Self {
        let (runs, open) = Default::default();
        Runs {
            runs,
            open,
            block: Vec::new(),
            file: File::default(),
            room: held / 8,
            memory: merging / 8,
            longest: BLOCK,
            pause,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Adds a record, which is not before the last, to the open run.
    #[inline]
    pub fn push(&mut self, record: &[u64]) {
        if self.block.len() + record.len() > BLOCK {
            self.end_block();
            self.block.reserve(BLOCK);
        }
        self.block.extend_from_slice(record);
    }

    fn end_block(&mut self) {
        (self.pause)();
        let words = self.block.len();
        self.longest = self.longest.max(words);
        if words > self.room {
            self.open.push_back(Block::Stored(self.file.append(&self.block), words));
        } else if words > 0 {
            self.room -= words;
            self.open.push_back(Block::Held(self.block.clone()));
        }
        self.block.clear();
    }

    pub fn end_run(&mut self) {
        self.end_block();
        self.block = Vec::new();
        self.runs.extend(Some(std::mem::take(&mut self.open)).filter(|run| !run.is_empty()));
    }

    fn next_block(&mut self, cursor: &mut Cursor<File>) -> bool {
        (self.pause)();
        cursor.at = 0;
        cursor.block = match cursor.run.pop_front() {
            Some(Block::Held(block)) => block,
            Some(Block::Stored(place, words)) => self.file.read(place, words),
            None => Vec::new(),
        };
        !cursor.block.is_empty()
    }

    /// Merges the first runs through a tournament tree: each inner node has the loser of its match.
    fn merge_some(&mut self, count: usize, records: &mut impl Records, mut visit: impl FnMut(&mut Self, &[u64])) {
        let mut cursors: Vec<Cursor<File>> =
            self.runs.drain(..count).map(|run| Cursor { run, block: Vec::new(), at: 0 }).collect();
        cursors.iter_mut().for_each(|cursor| _ = self.next_block(cursor));
        fn wins<File: SpillFile>(records: &mut impl Records, a: &Cursor<File>, b: &Cursor<File>) -> bool {
            b.block.is_empty() || (!a.block.is_empty() && records.is_before(&a.block[a.at..], &b.block[b.at..]))
        }
        let (mut losers, mut winners): (Vec<usize>, Vec<usize>) =
            (vec![0; count], (0..count).chain(0..count).collect());
        for node in (1..count).rev() {
            let (a, b) = (winners[2 * node], winners[2 * node + 1]);
            (winners[node], losers[node]) = if wins(records, &cursors[a], &cursors[b]) { (a, b) } else { (b, a) };
        }
        let mut winner = winners[1];
        while !cursors[winner].block.is_empty() {
            let cursor = &mut cursors[winner];
            let end = cursor.at + records.length(&cursor.block[cursor.at..]);
            visit(self, &cursor.block[cursor.at..end]);
            cursor.at = end;
            if end == cursor.block.len() {
                self.next_block(cursor);
            }
            let mut node = (winner + count) / 2;
            while node > 0 {
                let other = losers[node];
                let is_beaten = wins(records, &cursors[other], &cursors[winner]);
                (winner, losers[node]) = std::hint::select_unpredictable(is_beaten, (other, winner), (winner, other));
                node /= 2;
            }
        }
    }

    /// Visits all records in order.
    pub fn merge(mut self, records: &mut impl Records, mut visit: impl FnMut(&[u64])) {
        let most = (self.memory / self.longest).max(2);
        while self.runs.len() > most {
            self.merge_some(most.min(self.runs.len() + 1 - most), records, Runs::push);
            self.end_run();
        }
        if !self.is_empty() {
            self.merge_some(self.runs.len(), records, |_, record| visit(record));
        }
    }
}

impl<File: SpillFile> Drop for Runs<'_, File> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            std::mem::take(&mut self.file).close();
        }
    }
}
