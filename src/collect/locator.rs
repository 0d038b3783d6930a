//! Finds a value's place in a histogram.

use super::packing::{self, Packing};
use crate::pg::scalar::{Comparator, Scalar};
use crate::pg::storage::scan::{Absent, Batch, Head};
use lpbound_core::model::SECOND_ORDER;
use lpbound_core::summary::{ColumnId, FIRST_CELL, Histogram, MAX_VALUE_BYTES, NULL_CELL, UNKNOWN_CELL};
use rustc_hash::FxHashMap;
use std::hint::select_unpredictable;

/// What is searched in place of the values themselves.
#[derive(Clone, Copy)]
enum Words {
    Packed(Packing),
    /// The first eight bytes. Where those are equal, the rest decide.
    Prefixes,
    None,
}

/// Maps values to cells, or to buckets.
pub struct Locator {
    /// The least value of each place, and its word.
    lows: Vec<Box<[u8]>>,
    words: Vec<u64>,
    kind: Words,
    is_text: bool,
    comparator: Comparator,
    recent: FxHashMap<Box<[u8]>, usize>,
}

fn prefix(image: &[u8]) -> u64 {
    match image.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => image
            .iter()
            .fold(0u64, |word, &byte| word << 8 | u64::from(byte))
            .unbounded_shl(64 - 8 * image.len() as u32),
    }
}

impl Locator {
    pub fn of_cells(scalar: Scalar, id: ColumnId, histogram: &Histogram) -> Locator {
        Locator::new(scalar, id, (FIRST_CELL..histogram.cells()).map(|cell| histogram.low(cell)))
    }

    pub fn of_buckets(scalar: Scalar, id: ColumnId, histogram: &Histogram) -> Locator {
        Locator::new(
            scalar,
            id,
            (FIRST_CELL..histogram.buckets()).map(|bucket| histogram.low(histogram.bucket_start(bucket))),
        )
    }

    fn new<'a>(scalar: Scalar, id: ColumnId, lows: impl Iterator<Item = &'a [u8]>) -> Locator {
        // A histogram of format 1 has padded values.
        let unpadded = |low: &'a [u8]| {
            &low[..low.len() - low.iter().rev().take_while(|&&byte| byte == b' ' && scalar.is_padded()).count()]
        };
        let lows: Vec<Box<[u8]>> = lows.map(unpadded).map(Box::from).collect();
        let packed = Packing::of(scalar)
            .and_then(|packing| Some((packing, lows.iter().map(|low| packing.pack(low)).collect::<Option<_>>()?)));
        let (kind, words) = match packed {
            Some((packing, words)) => (Words::Packed(packing), words),
            None if id < SECOND_ORDER && scalar.is_ordered_by_bytes() => {
                (Words::Prefixes, lows.iter().map(|low| prefix(low)).collect())
            }
            None => (Words::None, Vec::new()),
        };
        let comparator = Comparator::new(if id >= SECOND_ORDER { scalar } else { scalar.as_collected() });
        Locator { lows, words, kind, is_text: scalar.is_bytewise(), comparator, recent: FxHashMap::default() }
    }

    #[inline]
    fn words_up_to(&self, word: u64) -> usize {
        self.words.partition_point(|&low| low <= word)
    }

    /// The last place whose least value is not above this one; the unknown place if there is none.
    #[inline]
    fn place_of(&mut self, image: &[u8]) -> usize {
        UNKNOWN_CELL
            + match self.kind {
                _ if image.len() > MAX_VALUE_BYTES => 0,
                Words::Packed(packing) => {
                    packing.pack(image).map(|word| self.words_up_to(word)).unwrap_or_else(|| self.compare(image))
                }
                // A short value is all in its prefix, and no string has a zero byte.
                Words::Prefixes if image.len() < 8 && self.is_text => self.words_up_to(prefix(image)),
                Words::Prefixes => {
                    let (word, mut end) = (prefix(image), self.words_up_to(prefix(image)));
                    if end > 1 && self.words[end - 2] == word {
                        end = self.lows[..end].partition_point(|low| **low <= *image);
                    } else if end > 0 && self.words[end - 1] == word && *self.lows[end - 1] > *image {
                        end -= 1;
                    }
                    end
                }
                Words::None => self.compare(image),
            }
    }

    fn compare(&mut self, image: &[u8]) -> usize {
        const MOST_RECENT: usize = 512;
        self.recent.get(image).copied().unwrap_or_else(|| {
            let place = self.lows.partition_point(|low| self.comparator.images(low, image).is_le());
            if self.recent.len() >= MOST_RECENT {
                self.recent.clear();
            }
            self.recent.insert(image.into(), place);
            place
        })
    }

    /// The place of a column's value in one row of a batch.
    #[inline]
    pub fn locate(&mut self, batch: &Batch, row: usize, column: usize) -> usize {
        match batch.image(row, column, |image| self.place_of(image)) {
            Ok(place) => place,
            Err(Absent::Null) => NULL_CELL,
            Err(Absent::Long(_)) => UNKNOWN_CELL,
        }
    }

    /// [`Self::words_up_to`] for many words. All take each step of the search together, so that none waits for its last.
    fn search_all(&self, words: &[u64]) -> Vec<usize> {
        let (mut starts, mut length) = (vec![0; words.len()], self.words.len());
        while length > 0 {
            let step = length.div_ceil(2);
            for (start, &word) in starts.iter_mut().zip(words) {
                *start = select_unpredictable(self.words[*start + step - 1] <= word, *start + step, *start);
            }
            length -= step;
        }
        starts
    }

    /// Passes on the place of a column's value in each row of a batch, in no order and perhaps twice. The last one counts.
    #[inline]
    pub fn locate_all(&mut self, batch: &Batch, column: usize, mut put: impl FnMut(usize, usize)) {
        let each_word = |&word: &i64| (packing::of_word(word), true);
        let each_prefix = |head: Head| (head.bytes.swap_bytes(), head.length as usize <= MAX_VALUE_BYTES);
        let (words, have_word): (Vec<u64>, Vec<bool>) = match self.kind {
            Words::Packed(Packing::Word) => batch.words_and_nulls(column).0.iter().map(each_word).unzip(),
            Words::Packed(Packing::Numeric) => batch.heads(column).map(packing::of_short_numeric).unzip(),
            Words::Prefixes if self.is_text => batch.heads(column).map(each_prefix).unzip(),
            _ => return (0..batch.rows).for_each(|row| put(row, self.locate(batch, row, column))),
        };
        let (ends, nulls) = (self.search_all(&words), batch.nulls(column));
        for (row, (&end, &is_null)) in ends.iter().zip(nulls).enumerate() {
            put(row, select_unpredictable(is_null, NULL_CELL, UNKNOWN_CELL + end));
        }
        let is_prefix = matches!(self.kind, Words::Prefixes);
        for row in 0..batch.rows {
            // A string that ends within its prefix is all there.
            let is_tied =
                is_prefix && (words[row] as u8 != 0) & (self.words.get(ends[row].wrapping_sub(1)) == Some(&words[row]));
            if !nulls[row] & (is_tied | !have_word[row]) {
                put(row, self.locate(batch, row, column));
            }
        }
    }
}
