//! The values of a filter column, in order, at two grains: fine *cells* with exact counts, and
//! coarse *buckets* of cells, for which the norms of other columns are kept.
//!
//! Values are opaque bytes here. Only the caller can compare them.

use super::Unread;
use super::codec::{Damaged, Reader, Writer, require};
use std::ops::Range;

/// The cell, and the bucket, of the rows that are NULL.
pub const NULL_CELL: usize = 0;
/// The cell, and the bucket, of values that have no place in the order. Any test may pass them.
pub const UNKNOWN_CELL: usize = 1;
/// The first of the ordered cells, and of the ordered buckets.
pub const FIRST_CELL: usize = 2;
/// Longer values are not stored, and belong to [`UNKNOWN_CELL`].
pub const MAX_VALUE_BYTES: usize = 128;

#[derive(Clone, Default)]
struct Cell {
    low: Vec<u8>,
    /// Meaningful only if the cell has several values.
    high: Vec<u8>,
    rows: u64,
    distinct: u64,
    max: u64,
}

/// Where each run starts, if neighbours are gathered into runs of at most `limit` rows.
fn runs(cells: &[Cell], limit: u64) -> impl Iterator<Item = usize> {
    let mut rows = u64::MAX;
    (0..cells.len()).filter(move |&at| {
        rows = rows.saturating_add(cells[at].rows);
        let starts = rows > limit;
        if starts {
            rows = cells[at].rows;
        }
        starts
    })
}

/// The smallest limit that gives at most `most` runs. A common value then has a run to itself.
fn limit_for(cells: &[Cell], most: usize) -> u64 {
    // Two neighbouring runs together exceed the limit.
    let (mut low, mut high) = (0, cells.iter().map(|cell| cell.rows).sum::<u64>() / (most as u64).div_ceil(2) + 1);
    while low < high {
        let middle = low + (high - low) / 2;
        if runs(cells, middle).count() <= most { high = middle } else { low = middle + 1 }
    }
    low
}

/// Builds a histogram from a column's values in ascending order, in bounded memory.
pub struct HistogramBuilder {
    most_cells: usize,
    limit: u64,
    cells: Vec<Cell>,
    unknown: Cell,
    /// The vectors of cells that were merged away, to be used again.
    spare: Vec<Vec<u8>>,
}

impl HistogramBuilder {
    pub fn new(most_cells: usize) -> HistogramBuilder {
        HistogramBuilder {
            most_cells: most_cells.max(2),
            limit: 0,
            cells: Vec::new(),
            unknown: Cell::default(),
            spare: Vec::new(),
        }
    }

    /// Adds the next distinct value, which `rows` rows have.
    #[inline]
    pub fn add(&mut self, value: &[u8], rows: u64) {
        match self.cells.last_mut() {
            Some(last) if last.rows + rows <= self.limit => {
                last.high.clear();
                last.high.extend_from_slice(value);
                last.count(rows, 1, rows);
            }
            _ => self.start_cell(value, rows),
        }
    }

    fn start_cell(&mut self, value: &[u8], rows: u64) {
        let [mut low, high] = [(); 2].map(|()| self.spare.pop().unwrap_or_default());
        value.clone_into(&mut low);
        self.cells.push(Cell { low, high, rows, distinct: 1, max: rows });
        if self.cells.len() > 4 * self.most_cells {
            self.compact(3 * self.most_cells);
        }
    }

    /// Adds a distinct value that is longer than [`MAX_VALUE_BYTES`].
    pub fn add_unknown(&mut self, rows: u64) {
        self.unknown.count(rows, 1, rows);
    }

    /// Adds the values that were not read, after all others. Each may be new, or one that is unknown already.
    pub fn add_unread(&mut self, unread: &Unread) {
        self.unknown.count(unread.rows(), unread.rows(), self.unknown.max + unread.max());
    }

    fn compact(&mut self, most: usize) {
        self.limit = limit_for(&self.cells, most);
        self.cells.dedup_by(|cell, last| {
            let fits = last.rows + cell.rows <= self.limit;
            if fits {
                last.count(cell.rows, cell.distinct, cell.max);
                std::mem::swap(&mut last.high, if cell.distinct > 1 { &mut cell.high } else { &mut cell.low });
                self.spare.extend([&mut cell.low, &mut cell.high].map(std::mem::take));
            }
            fits
        });
    }

    /// Encodes the histogram, with at most `most_buckets` ordered buckets.
    pub fn finish(mut self, nulls: u64, most_buckets: usize) -> Vec<u8> {
        self.compact(self.most_cells);
        let null = Cell { rows: nulls, max: nulls, ..Cell::default() };
        let mut out = Writer::default();
        out.length(FIRST_CELL + self.cells.len());
        for cell in [&null, &self.unknown].into_iter().chain(&self.cells) {
            [cell.rows, cell.distinct, cell.max].into_iter().for_each(|count| out.number(count));
            out.bytes(&cell.low);
            if cell.distinct > 1 {
                out.bytes(&cell.high);
            }
        }
        let starts: Vec<usize> = runs(&self.cells, limit_for(&self.cells, most_buckets.clamp(1, 250))).collect();
        out.length(starts.len());
        starts.into_iter().for_each(|start| out.length(FIRST_CELL + start));
        out.0
    }
}

impl Cell {
    fn count(&mut self, rows: u64, distinct: u64, max: u64) {
        self.rows += rows;
        self.distinct += distinct;
        self.max = self.max.max(max);
    }
}

/// A decoded histogram.
#[derive(Debug)]
pub struct Histogram {
    /// The rows and the distinct values before each cell, and after the last.
    before: Vec<(f64, f64)>,
    max: Vec<f64>,
    values: Vec<u8>,
    bounds: Vec<[Range<u32>; 2]>,
    bucket_of: Vec<u8>,
    bucket_starts: Vec<usize>,
}

impl Histogram {
    /// Decodes the result of [`HistogramBuilder::finish`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Histogram, Damaged> {
        Histogram::decode(&mut Reader(bytes))
    }

    pub(super) fn decode(input: &mut Reader) -> Result<Histogram, Damaged> {
        let cells = input.length()?;
        require((FIRST_CELL..=usize::from(u16::MAX)).contains(&cells))?;
        let mut before = Vec::with_capacity(cells + 1);
        let (mut max, mut bounds) = (Vec::with_capacity(cells), Vec::with_capacity(cells));
        let mut values = Vec::with_capacity(input.0.len());
        let mut total = (0.0, 0.0);
        for _ in 0..cells {
            before.push(total);
            let (rows, distinct) = (input.count()?, input.count()?);
            total = (total.0 + rows, total.1 + distinct);
            max.push(input.count()?);
            let mut value = || -> Result<Range<u32>, Damaged> {
                let (start, bytes) = (values.len() as u32, input.bytes()?);
                require(bytes.len() <= MAX_VALUE_BYTES)?;
                values.extend(bytes);
                Ok(start..values.len() as u32)
            };
            let low = value()?;
            bounds.push([low.clone(), if distinct > 1.0 { value()? } else { low }]);
        }
        before.push(total);
        let mut bucket_starts = vec![NULL_CELL, UNKNOWN_CELL];
        bucket_starts.extend(input.list(Reader::number::<usize>)?);
        bucket_starts.push(cells);
        require(bucket_starts.is_sorted_by(|a, b| a < b) && bucket_starts[FIRST_CELL] == FIRST_CELL)?;
        require(bucket_starts.len() <= 256)?;
        let mut bucket_of = Vec::with_capacity(cells);
        for (bucket, &end) in bucket_starts[1..].iter().enumerate() {
            bucket_of.resize(end, bucket as u8);
        }
        Ok(Histogram { before, max, values, bounds, bucket_of, bucket_starts })
    }

    /// The number of cells, the two unordered ones included.
    pub fn cells(&self) -> usize {
        self.max.len()
    }

    /// The number of buckets, the two unordered ones included.
    pub fn buckets(&self) -> usize {
        self.bucket_starts.len() - 1
    }

    /// The first cell of a bucket.
    pub fn bucket_start(&self, bucket: usize) -> usize {
        self.bucket_starts[bucket]
    }

    pub(crate) fn bucket_cells(&self, bucket: usize) -> Range<usize> {
        self.bucket_starts[bucket]..self.bucket_starts[bucket + 1]
    }

    pub fn bucket_of(&self, cell: usize) -> usize {
        usize::from(self.bucket_of[cell])
    }

    /// The least value of an ordered cell.
    pub fn low(&self, cell: usize) -> &[u8] {
        self.value(cell, 0)
    }

    /// The greatest value of an ordered cell.
    pub fn high(&self, cell: usize) -> &[u8] {
        self.value(cell, 1)
    }

    fn value(&self, cell: usize, end: usize) -> &[u8] {
        let range = &self.bounds[cell][end];
        &self.values[range.start as usize..range.end as usize]
    }

    /// The first ordered cell that fails a test which cells pass up to some point.
    pub fn partition_point(&self, mut passes: impl FnMut(usize) -> bool) -> usize {
        let (mut low, mut high) = (FIRST_CELL, self.cells());
        while low < high {
            let middle = (low + high) / 2;
            if passes(middle) { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// The entropy of a row's bucket, in bits: about how much a filter on one bucket leaves out.
    pub(super) fn entropy(&self) -> f64 {
        let total = self.rows(&(0..self.cells()));
        let shares = (0..self.buckets()).map(|bucket| self.rows(&self.bucket_cells(bucket)) / total);
        shares.filter(|&share| share > 0.0).map(|share| -share * share.log2()).sum()
    }

    /// Whether each bucket has one value.
    pub(super) fn has_few_values(&self) -> bool {
        self.distinct(&(FIRST_CELL..self.cells())) <= (self.buckets() - FIRST_CELL) as f64
    }

    pub(crate) fn rows(&self, cells: &Range<usize>) -> f64 {
        self.before[cells.end].0 - self.before[cells.start].0
    }

    /// The number of values in these cells. NULL is not one.
    pub fn distinct(&self, cells: &Range<usize>) -> f64 {
        self.before[cells.end].1 - self.before[cells.start].1
    }

    /// The most rows that one value of these cells has.
    pub(crate) fn max(&self, cells: &Range<usize>) -> f64 {
        self.max[cells.clone()].iter().fold(0.0, |max, &rows| if rows > max { rows } else { max })
    }
}
