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
pub(crate) trait Records {
    /// The length of the record that these words begin with.
    fn length(&self, words: &[u64]) -> usize;
    fn is_before(&mut self, a: &[u64], b: &[u64]) -> bool;
}

pub(crate) struct Runs<'a, File: SpillFile> {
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

    fn next_block(&mut self, cursor: &mut Cursor<File>) {
        (self.pause)();
        cursor.at = 0;
        cursor.block = match cursor.run.pop_front() {
            Some(Block::Held(block)) => block,
            Some(Block::Stored(place, words)) => self.file.read(place, words),
            None => Vec::new(),
        };
    }

    /// Readies all records to be read in order.
    pub fn into_merge(mut self, records: &mut impl Records) -> Merge<'a, File> {
        let most = (self.memory / self.longest).max(2);
        while self.runs.len() > most {
            let count = most.min(self.runs.len() + 1 - most);
            let mut tournament = Tournament::new(&mut self, count, records);
            while let Some(record) = tournament.first(records) {
                let length = record.len();
                self.push(record);
                tournament.skip(length, &mut self, records);
            }
            self.end_run();
        }
        let count = self.runs.len();
        Merge { tournament: Tournament::new(&mut self, count, records), runs: self }
    }

    /// Visits all records in order.
    pub fn merge(self, records: &mut impl Records, mut visit: impl FnMut(&[u64])) {
        let mut merge = self.into_merge(records);
        while let Some(record) = merge.first(records) {
            let length = record.len();
            visit(record);
            merge.skip(length, records);
        }
    }
}

/// Merges some runs through a tree in which each inner node has the loser of its match.
struct Tournament<File: SpillFile> {
    cursors: Vec<Cursor<File>>,
    losers: Vec<usize>,
    winner: usize,
}

#[inline]
fn wins<File: SpillFile>(records: &mut impl Records, a: &Cursor<File>, b: &Cursor<File>) -> bool {
    b.block.is_empty() || (!a.block.is_empty() && records.is_before(&a.block[a.at..], &b.block[b.at..]))
}

impl<File: SpillFile> Tournament<File> {
    /// Of the first `count` runs.
    fn new(runs: &mut Runs<File>, count: usize, records: &mut impl Records) -> Self {
        let mut cursors: Vec<Cursor<File>> =
            runs.runs.drain(..count).map(|run| Cursor { run, block: Vec::new(), at: 0 }).collect();
        cursors.iter_mut().for_each(|cursor| runs.next_block(cursor));
        let mut losers = vec![0; count];
        let mut winners: Vec<usize> = (0..count).chain(0..count).collect();
        for node in (1..count).rev() {
            let (a, b) = (winners[2 * node], winners[2 * node + 1]);
            (winners[node], losers[node]) = if wins(records, &cursors[a], &cursors[b]) { (a, b) } else { (b, a) };
        }
        Tournament { cursors, losers, winner: winners.get(1).copied().unwrap_or(0) }
    }

    #[inline]
    fn first(&self, records: &impl Records) -> Option<&[u64]> {
        let cursor = self.cursors.get(self.winner).filter(|cursor| !cursor.block.is_empty())?;
        let words = &cursor.block[cursor.at..];
        Some(&words[..records.length(words)])
    }

    #[inline]
    fn skip(&mut self, length: usize, runs: &mut Runs<File>, records: &mut impl Records) {
        let mut winner = self.winner;
        let cursor = &mut self.cursors[winner];
        cursor.at += length;
        if cursor.at == cursor.block.len() {
            runs.next_block(cursor);
        }
        let mut node = (winner + self.cursors.len()) / 2;
        while node > 0 {
            let other = self.losers[node];
            let is_beaten = wins(records, &self.cursors[other], &self.cursors[winner]);
            (winner, self.losers[node]) = std::hint::select_unpredictable(is_beaten, (other, winner), (winner, other));
            node /= 2;
        }
        self.winner = winner;
    }
}

/// The records of all runs, in order.
pub(crate) struct Merge<'a, File: SpillFile> {
    runs: Runs<'a, File>,
    tournament: Tournament<File>,
}

impl<File: SpillFile> Merge<'_, File> {
    #[inline]
    pub fn first(&self, records: &impl Records) -> Option<&[u64]> {
        self.tournament.first(records)
    }

    /// Moves past the first record, which has this length.
    #[inline]
    pub fn skip(&mut self, length: usize, records: &mut impl Records) {
        self.tournament.skip(length, &mut self.runs, records);
    }
}

impl<File: SpillFile> Drop for Runs<'_, File> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            std::mem::take(&mut self.file).close();
        }
    }
}
