//! The large part of a table's statistics, in sections that are decoded when first used.

use super::codec::{Damaged, Reader};
use super::excess::{Envelope, Excesses};
use super::grid::{Grid, GridView};
use super::moments;
use super::pairs::PairView;
use super::slices::Slices;
use super::{ColumnId, ColumnSummary, EXPONENTS, HeavyKeys, Histogram, Reference, Section, States, Witnesses};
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

/// The sections of one table. One that does not decode counts as absent, which only loosens bounds.
#[derive(Default)]
pub struct Detail {
    blobs: Vec<Vec<u8>>,
    histograms: FxHashMap<ColumnId, Lazy<Histogram>>,
    heavy_keys: FxHashMap<ColumnId, Lazy<HeavyKeys>>,
    slices: FxHashMap<(ColumnId, ColumnId), Lazy<Slices>>,
    witnesses: FxHashMap<ColumnId, Lazy<Witnesses>>,
    grids: FxHashMap<(ColumnId, ColumnId), Lazy<Grid>>,
    /// Pair slices and moments, which are searched where they lie.
    by_cell: FxHashMap<Section, Lazy<()>>,
    references: Option<Lazy<Vec<Reference>>>,
    partitions: Option<Lazy<States>>,
    excesses: Option<Lazy<Excesses>>,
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
            Section::each(bytes, |section, range| match section {
                Section::Histogram(id) => drop(detail.histograms.insert(id, lazy(blob, range))),
                Section::HeavyKeys(id) => drop(detail.heavy_keys.insert(id, lazy(blob, range))),
                Section::Slices { filter, join } => drop(detail.slices.insert((filter, join), lazy(blob, range))),
                Section::Witnesses(id) => drop(detail.witnesses.insert(id, lazy(blob, range))),
                Section::Grid(a, b) => drop(detail.grids.insert((a, b), lazy(blob, range))),
                Section::PairSlices { .. } | Section::Moments { .. } => {
                    detail.by_cell.insert(section, lazy(blob, range));
                }
                Section::References => detail.references = Some(lazy(blob, range)),
                Section::Excesses => detail.excesses = Some(lazy(blob, range)),
                Section::Partitions => detail.partitions = Some(lazy(blob, range)),
            })?;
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

    pub(crate) fn envelope(&self, first: ColumnId, second: ColumnId) -> Option<Envelope> {
        self.get(self.excesses.as_ref(), Excesses::decode)?.envelope(first, second)
    }

    fn by_cell(&self, section: Section) -> Option<&[u8]> {
        self.by_cell.get(&section).map(|found| &self.blobs[found.blob][found.range.clone()])
    }

    pub(crate) fn has_pairs(&self) -> bool {
        !self.by_cell.is_empty()
    }

    /// The filter columns must be in the order in which they were collected.
    pub(crate) fn pair_slices(&self, filters: [ColumnId; 2], join: ColumnId) -> Option<PairView<'_>> {
        self.by_cell(Section::PairSlices { filters, join }).map(PairView)
    }

    /// For each of [`EXPONENTS`], the moment of the rows in one pair of buckets.
    pub(crate) fn moments(
        &self,
        filters: [ColumnId; 2],
        buckets: [usize; 2],
        joins: [ColumnId; 2],
    ) -> Option<[f64; EXPONENTS.len()]> {
        moments::find(self.by_cell(Section::Moments { filters, joins })?, buckets)
    }

    /// The tables from which this one borrows columns. Each comes after the one through which it is reached.
    pub fn references(&self) -> &[Reference] {
        self.get(self.references.as_ref(), Reference::decode_all).map_or(&[], |references| &references[..])
    }

    /// The tables on whose rows any of this depends, beside its own. One may be listed twice.
    /// `None` if its witnesses do not name theirs.
    pub fn other_tables(&self) -> Option<Vec<u32>> {
        let witnesses = self.witnesses.keys().filter_map(|&column| self.witnesses(column));
        let mut tables = witnesses.map(|witnesses| witnesses.sources()).collect::<Option<Vec<_>>>()?.concat();
        tables.extend(self.references().iter().map(|reference| reference.table));
        Some(tables)
    }

    pub(crate) fn borrowed(&self, id: ColumnId) -> Option<&ColumnSummary> {
        let mut columns = self.references().iter().flat_map(|reference| &reference.columns);
        columns.find(|(_, summary)| summary.id == id).map(|(_, summary)| summary)
    }

    pub fn partitions(&self) -> Option<&States> {
        self.get(self.partitions.as_ref(), States::decode).map(|states| &**states)
    }

    /// The ids of the histograms, in the order in which they were written.
    pub fn histograms(&self) -> Vec<ColumnId> {
        let mut ids: Vec<ColumnId> = self.histograms.keys().copied().collect();
        ids.sort_by_key(|id| (self.histograms[id].blob, self.histograms[id].range.start));
        ids
    }

    /// The bytes that each writer gave.
    pub fn blobs(&self) -> &[Vec<u8>] {
        &self.blobs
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
