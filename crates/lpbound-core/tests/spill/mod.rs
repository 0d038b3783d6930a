//! A spill file in memory, which counts the words that this thread has written.

use lpbound_core::sort::SpillFile;
use std::cell::Cell;

thread_local!(pub static SPILLED: Cell<usize> = const { Cell::new(0) });

#[derive(Default)]
pub struct File(Vec<u64>);

impl SpillFile for File {
    type Place = usize;

    fn append(&mut self, words: &[u64]) -> usize {
        SPILLED.set(SPILLED.get() + words.len());
        self.0.extend(words);
        self.0.len() - words.len()
    }

    fn read(&mut self, place: usize, words: usize) -> Vec<u64> {
        self.0[place..][..words].to_vec()
    }

    fn close(self) {}
    fn interrupt() {}
}
