//! Words for strings that are equal exactly when the strings are, in bounded memory.
//!
//! Each is hashed, and sorted beside its hash. If two turn out to share one, the caller
//! starts again with another seed.

use super::tally::hash;
use crate::sort::{Bytewise, ImageCounter, SpillFile};

pub struct Fingerprints<File: SpillFile> {
    seed: u64,
    /// The bits of the hash that are used.
    mask: u64,
    seen: ImageCounter<'static, Bytewise, File>,
    image: Vec<u8>,
}

impl<File: SpillFile> Fingerprints<File> {
    /// Tests use fewer `bits` than 62.
    pub fn new(seed: u64, bits: u32, memory: usize, interrupt: &'static dyn Fn()) -> Self {
        Fingerprints {
            seed,
            mask: (1 << bits.min(62)) - 1,
            seen: ImageCounter::new(Bytewise, memory, interrupt),
            image: Vec::new(),
        }
    }

    #[inline]
    pub fn word(&mut self, string: &[u64]) -> u64 {
        let word = hash(string.iter().copied().chain([self.seed]), self.seed + 1) & self.mask;
        self.image.clear();
        self.image.extend(word.to_be_bytes());
        self.image.extend(string.iter().flat_map(|word| word.to_le_bytes()));
        self.seen.add(&self.image, 1);
        word
    }

    /// Whether different strings have got different words.
    pub fn are_exact(self) -> bool {
        let (mut last, mut are_exact) = (None, true);
        self.seen.drain(|image, _, is_same| {
            are_exact &=
                last.replace(image.first_chunk::<8>().copied()) != Some(image.first_chunk().copied()) || is_same
        });
        are_exact
    }
}
