//! Sorting within a limit on memory, for counting degrees and for joins.
//!
//! Records are sorted a cache-sized buffer at a time, into *runs*, which are then merged. Runs stay in
//! memory while they fit, and else go to a temporary file. No step is long, so a caller can give way
//! at any time: `pause` is called between them, and may unwind.

mod images;
pub(crate) mod runs;
mod words;

pub use images::{Bytewise, ImageCounter, Order};
pub use words::{WordCounter, WordSorter};

/// A temporary file of words. The default one is empty.
pub trait SpillFile: Default {
    /// Where some words begin.
    type Place: Copy;

    /// An empty one that lasts as long.
    fn another(&self) -> Self {
        Self::default()
    }

    fn append(&mut self, words: &[u64]) -> Self::Place;
    fn read(&mut self, place: Self::Place, words: usize) -> Vec<u64>;
    fn close(self);
    /// Called often during long work. It may unwind, to cancel.
    fn interrupt();
}
