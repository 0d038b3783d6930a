//! The large part of a table's statistics, in sections that are decoded when first used.

use super::codec::{Damaged, Reader};
use super::grid::{Grid, GridView};
use super::slices::Slices;
use super::{ColumnId, HeavyKeys, Histogram, Witnesses};
use once_cell::unsync::OnceCell;
use rustc_hash::FxHashMap;
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

struct Lazy<T> {
    blob: usize,
    range: Range<usize>,
    value: OnceCell<Option<Rc<T>>>,
}

/// Histograms, heavy keys, slices, grids and witnesses of one table. A section that does not decode
/// counts as absent, which only loosens bounds.
#[derive(Default)]
pub struct Detail {
    blobs: Vec<Vec<u8>>,
    histograms: FxHashMap<ColumnId, Lazy<Histogram>>,
    heavy_keys: FxHashMap<ColumnId, Lazy<HeavyKeys>>,
    slices: FxHashMap<(ColumnId, ColumnId), Lazy<Slices>>,
    witnesses: FxHashMap<ColumnId, Lazy<Witnesses>>,
    grids: FxHashMap<(ColumnId, ColumnId), Lazy<Grid>>,
    decoded_bytes: Cell<usize>,
}

impl Detail {
    /// Checks the results of one or more [`super::SectionWriter`]s, and finds their sections.
    pub fn decode(blobs: Vec<Vec<u8>>) -> Result<Detail, Damaged> {
        fn lazy<T>(blob: usize, range: Range<usize>) -> Lazy<T> {
            Lazy { blob, range, value: OnceCell::new() }
        }
        let mut detail = Detail::default();
        for (blob, bytes) in blobs.iter().enumerate() {
            let mut input = Reader::unseal(bytes)?;
            let total = input.0.len();
            while !input.0.is_empty() {
                let (kind, a, b): (u16, ColumnId, ColumnId) = (input.number()?, input.number()?, input.number()?);
                let length = input.bytes()?.len();
                let end = total - input.0.len();
                let range = end - length..end;
                match kind {
                    0 => drop(detail.histograms.insert(a, lazy(blob, range))),
                    1 => drop(detail.heavy_keys.insert(a, lazy(blob, range))),
                    2 => drop(detail.slices.insert((a, b), lazy(blob, range))),
                    3 => drop(detail.witnesses.insert(a, lazy(blob, range))),
                    4 => drop(detail.grids.insert((a, b), lazy(blob, range))),
                    _ => return Err(Damaged),
                }
            }
        }
        detail.blobs = blobs;
        Ok(detail)
    }

    fn get<'a, T>(
        &'a self,
        section: Option<&'a Lazy<T>>,
        decode: impl FnOnce(&mut Reader) -> Result<T, Damaged>,
    ) -> Option<&'a Rc<T>> {
        /// No section grows by more when it is decoded.
        const GROWTH: usize = 8;
        let section = section?;
        let value = section.value.get_or_init(|| {
            self.decoded_bytes.set(self.decoded_bytes.get() + GROWTH * section.range.len());
            decode(&mut Reader(&self.blobs[section.blob][section.range.clone()])).ok().map(Rc::new)
        });
        value.as_ref()
    }

    pub fn histogram(&self, column: ColumnId) -> Option<&Rc<Histogram>> {
        self.get(self.histograms.get(&column), Histogram::decode)
    }

    /// The fingerprints of a column's heavy keys, heaviest first, or of all its keys if they are few.
    pub fn listed_keys(&self, column: ColumnId) -> Option<&[u64]> {
        let list = self.heavy_keys(column).map(|keys| &keys.list).or_else(|| Some(&self.witnesses(column)?.list))?;
        list.heavy.then_some(&list.fingerprints)
    }

    pub(crate) fn heavy_keys(&self, column: ColumnId) -> Option<&Rc<HeavyKeys>> {
        self.get(self.heavy_keys.get(&column), HeavyKeys::decode)
    }

    pub fn witnesses(&self, column: ColumnId) -> Option<&Rc<Witnesses>> {
        self.get(self.witnesses.get(&column), Witnesses::decode)
    }

    pub(crate) fn slices(&self, filter: ColumnId, join: ColumnId) -> Option<&Rc<Slices>> {
        let section = self.slices.get(&(filter, join))?;
        let (buckets, top) = (self.histogram(filter)?.buckets(), self.heavy_keys(join)?.list.top);
        self.get(Some(section), |input| Slices::decode(input, buckets, top))
    }

    pub(crate) fn grid(&self, first: ColumnId, second: ColumnId) -> Option<GridView<'_>> {
        let swapped = !self.grids.contains_key(&(first, second));
        let (a, b) = if swapped { (second, first) } else { (first, second) };
        let section = self.grids.get(&(a, b))?;
        let (a, b) = (self.histogram(a)?.buckets(), self.histogram(b)?.buckets());
        Some(GridView { grid: self.get(Some(section), |input| Grid::decode(input, a, b))?, swapped })
    }

    /// The ids of the histograms, in the order in which they were written.
    pub fn histograms(&self) -> Vec<ColumnId> {
        let mut ids: Vec<ColumnId> = self.histograms.keys().copied().collect();
        ids.sort_by_key(|id| self.histograms[id].range.start);
        ids
    }

    /// Whether filters on any column narrow the norms of this one.
    pub fn has_heavy_keys(&self, column: ColumnId) -> bool {
        self.heavy_keys.contains_key(&column)
    }

    /// About how much memory this holds now.
    pub fn memory(&self) -> usize {
        self.blobs.iter().map(Vec::len).sum::<usize>() + self.decoded_bytes.get()
    }
}
