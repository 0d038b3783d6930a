//! The keys of finished tables, as filters for later scans.

use super::keys::{extent, hash_of, mix};
use crate::engine::vector::{Batch, Vector, keep_rows};
use std::rc::Rc;

/// The bits for each key, where keys are hashed. Where they are words, an exact filter may take up to this many bits in any case.
const BITS: usize = 16;
const EXACT_BITS: usize = 1 << 20;
/// A filter is given up if more than this share of its first rows pass.
const USELESS: f64 = 0.9;
const FIRST_ROWS: usize = 1 << 16;

/// A bit for each key of a table.
pub(super) struct KeySet {
    /// The word that the first bit is for. With none, keys are hashed, and some others pass too.
    least: Option<u64>,
    bits: Vec<u64>,
}

impl KeySet {
    /// `each` visits the so many keys. `None` if they need more bytes than these.
    pub fn new(count: usize, memory: usize, each: impl Fn(&mut dyn FnMut(&Vector))) -> Option<KeySet> {
        let [mut least, mut most] = [i64::MAX, i64::MIN];
        each(&mut |values| {
            let own = if values.is_long() { Some([i64::MIN, i64::MAX]) } else { extent(values) };
            own.inspect(|own| [least, most] = [least.min(own[0]), most.max(own[1])]);
        });
        let span = if least > most { 0 } else { most.abs_diff(least).saturating_add(1) as usize };
        let hashed = (BITS * count).next_power_of_two().max(64);
        let is_exact = span <= hashed.max(EXACT_BITS).min(8 * memory);
        let size = Some(if is_exact { span } else { hashed }).filter(|&size| size <= 8 * memory)?;
        let mut set = KeySet { least: is_exact.then_some(least as u64), bits: vec![0; size.div_ceil(64)] };
        each(&mut |values| {
            for row in (0..values.rows()).filter(|&row| !values.is_null(row)) {
                let place = set.place(values, row);
                set.bits[place / 64] |= 1 << (place % 64);
            }
        });
        Some(set)
    }

    #[inline]
    fn place(&self, values: &Vector, row: usize) -> usize {
        match self.least {
            Some(least) => values.words[row].wrapping_sub(least) as usize,
            None => mix(hash_of(values.get(row)), 1) as usize & (64 * self.bits.len() - 1),
        }
    }
}

#[inline]
fn has(bits: &[u64], place: usize) -> bool {
    bits.get(place / 64).copied().unwrap_or(0) >> (place % 64) & 1 == 1
}

#[derive(Clone)]
pub(super) struct Filter {
    place: usize,
    keys: Rc<KeySet>,
    /// The rows that it has tested, and those that have passed.
    tested: usize,
    passed: usize,
    /// Whether the reader of the input applies it.
    is_early: bool,
}

impl Filter {
    pub fn new(place: usize, keys: Rc<KeySet>) -> Filter {
        Filter { place, keys, tested: 0, passed: 0, is_early: false }
    }

    fn is_useless(&self) -> bool {
        self.tested > FIRST_ROWS && self.passed as f64 > USELESS * self.tested as f64
    }

    fn apply(&mut self, values: &Vector, rows: &mut Vec<u32>) {
        self.tested += rows.len();
        let keys = &*self.keys;
        match keys.least {
            Some(least) => {
                let (words, bits) = (&values.words[..], &keys.bits[..]);
                keep_rows(rows, move |row| has(bits, words[row].wrapping_sub(least) as usize))
            }
            None => keep_rows(rows, |row| has(&keys.bits, keys.place(values, row))),
        }
        self.passed += rows.len();
    }
}

/// The reading of one input.
pub struct Scan {
    pub input: usize,
    pub(super) filters: Vec<Filter>,
}

/// What some filters have made of all rows of one batch, for the other scans that read it. Each is known by its keys and its column.
#[derive(Default)]
pub struct Passes<'a>(Vec<(Rc<KeySet>, &'a Vector, Vec<u32>)>);

impl Passes<'_> {
    fn of(&self, filter: &Filter, values: &Vector) -> Option<&Vec<u32>> {
        let known =
            self.0.iter().find(|(keys, column, _)| Rc::ptr_eq(keys, &filter.keys) && std::ptr::eq(*column, values));
        known.map(|(.., rows)| rows)
    }
}

impl Scan {
    /// Lets a reader leave out rows of a batch before it computes their columns. `column` gives those that it has at hand, by their
    /// places. `None` stands for all rows.
    pub fn filter_early<'a>(
        &mut self,
        rows: &mut Option<Vec<u32>>,
        column: impl Fn(usize) -> Option<&'a Vector>,
        passes: &mut Passes<'a>,
    ) {
        let at_hand = self.filters.iter_mut().filter_map(|filter| Some((column(filter.place)?, filter)));
        let mut filters: Vec<(&Vector, &mut Filter)> = at_hand.collect();
        filters.sort_by_key(|(values, filter)| passes.of(filter, values).is_none());
        for (values, filter) in filters {
            filter.is_early = true;
            match (rows.as_mut(), passes.of(filter, values)) {
                _ if filter.is_useless() => {}
                (Some(rows), _) => filter.apply(values, rows),
                (None, Some(known)) => *rows = Some(known.clone()),
                (None, None) => {
                    let own = rows.insert((0..values.rows() as u32).collect());
                    filter.apply(values, own);
                    passes.0.push((filter.keys.clone(), values, own.clone()));
                }
            }
        }
    }

    pub(super) fn filtered(&mut self, batch: Batch) -> Batch {
        let mut rows = None;
        for filter in self.filters.iter_mut().filter(|filter| !filter.is_early && !filter.is_useless()) {
            filter.apply(&batch.columns[filter.place], rows.get_or_insert_with(|| batch.all_rows()));
        }
        match rows {
            Some(rows) if rows.len() < batch.rows => batch.pick(&rows),
            _ => batch,
        }
    }
}
