//! Finds a value's place in a histogram.

use crate::pg::scalar::{self, Comparator, Scalar};
use lpbound_core::model::SECOND_ORDER;
use lpbound_core::summary::{ColumnId, FIRST_CELL, Histogram, MAX_VALUE_BYTES, UNKNOWN_CELL};
use rustc_hash::FxHashMap;

/// Maps values to cells, or to buckets.
pub enum Locator {
    Words(Vec<i64>),
    Images { lows: Vec<Box<[u8]>>, comparator: Comparator, recent: FxHashMap<Box<[u8]>, usize> },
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
        if scalar.is_word() {
            return Locator::Words(lows.map(scalar::word).collect());
        }
        let comparator = Comparator::new(if id >= SECOND_ORDER { scalar } else { scalar.as_collected() });
        Locator::Images { lows: lows.map(Box::from).collect(), comparator, recent: FxHashMap::default() }
    }

    /// The last place whose least value is not above this one; the unknown place if there is none.
    #[inline]
    pub fn locate(&mut self, image: &[u8]) -> usize {
        const MOST_RECENT: usize = 512;
        match self {
            Locator::Words(lows) => {
                let word = scalar::word(image);
                UNKNOWN_CELL + lows.partition_point(|&low| low <= word)
            }
            Locator::Images { .. } if image.len() > MAX_VALUE_BYTES => UNKNOWN_CELL,
            Locator::Images { lows, comparator, recent } => recent.get(image).copied().unwrap_or_else(|| {
                let place = UNKNOWN_CELL + lows.partition_point(|low| comparator.images(low, image).is_le());
                if recent.len() >= MOST_RECENT {
                    recent.clear();
                }
                recent.insert(image.into(), place);
                place
            }),
        }
    }
}
