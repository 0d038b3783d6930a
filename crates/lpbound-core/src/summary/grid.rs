//! The rows in each pair of buckets of two filter columns. They bound a conjunction, and tell
//! which values of one column a filter on the other leaves.

use super::codec::{Damaged, Reader, Writer};
use super::{ColumnId, Section, SectionWriter};
use std::ops::Range;

/// Counts the grids of some pairs of a table's filter columns.
pub struct GridsBuilder {
    ids: Vec<ColumnId>,
    /// The places of two filter columns, the second's number of buckets, and the counts.
    grids: Vec<(usize, usize, usize, Vec<u64>)>,
    /// The buckets of rows that are still to be counted.
    rows: Vec<u8>,
}

impl GridsBuilder {
    /// `filters` are the columns with their numbers of buckets, and `pairs` are places among them.
    pub fn new(filters: &[(ColumnId, usize)], pairs: &[(usize, usize)]) -> GridsBuilder {
        let grid = |&(a, b): &(usize, usize)| (a, b, filters[b].1, vec![0; filters[a].1 * filters[b].1]);
        GridsBuilder {
            ids: filters.iter().map(|filter| filter.0).collect(),
            grids: pairs.iter().map(grid).collect(),
            rows: Vec::new(),
        }
    }

    /// The most bytes that a grid takes, with this many cells in a table of this many rows.
    pub fn size(cells: usize, rows: u64) -> usize {
        // A count takes another byte at each power of 128, and only so many counts can reach it.
        16 + cells + (1..9).map(|power| cells.min((rows >> (7 * power)) as usize)).sum::<usize>()
    }

    /// Adds a row, given as its bucket in each filter column.
    #[inline]
    pub fn add_row(&mut self, buckets: &[u8]) {
        self.rows.extend_from_slice(&buckets[..self.ids.len()]);
        if self.rows.len() > 1 << 16 {
            self.count_rows();
        }
    }

    /// Counts one grid at a time, which fits in the processor's cache.
    fn count_rows(&mut self) {
        for (a, b, width, counts) in &mut self.grids {
            for row in self.rows.chunks_exact(self.ids.len()) {
                counts[usize::from(row[*a]) * *width + usize::from(row[*b])] += 1;
            }
        }
        self.rows.clear();
    }

    pub fn finish(mut self, sections: &mut SectionWriter) {
        self.count_rows();
        for (a, b, _, counts) in self.grids {
            write([self.ids[a], self.ids[b]], &counts, sections);
        }
    }
}

/// `counts` has the second column's buckets for each bucket of the first.
pub(super) fn write(ids: [ColumnId; 2], counts: &[impl Copy + Into<u64>], sections: &mut SectionWriter) {
    let mut out = Writer::default();
    counts.iter().for_each(|&rows| out.number(rows.into()));
    sections.add(Section::Grid(ids[0], ids[1]), &out.0);
}

#[derive(Debug)]
pub(crate) struct Grid {
    width: usize,
    /// The rows that lie before each pair of buckets in both columns.
    before: Vec<f64>,
}

impl Grid {
    pub(super) fn decode(input: &mut Reader, first: usize, second: usize) -> Result<Grid, Damaged> {
        let width = second + 1;
        let mut before = vec![0.0; (first + 1) * width];
        for a in 1..=first {
            let mut line = 0.0;
            for b in 1..=second {
                line += input.count()?;
                before[a * width + b] = before[(a - 1) * width + b] + line;
            }
        }
        Ok(Grid { width, before })
    }
}

/// A grid, with its columns in the order asked for.
#[derive(Clone, Copy)]
pub(crate) struct GridView<'a> {
    pub(super) grid: &'a Grid,
    pub(super) swapped: bool,
}

impl GridView<'_> {
    pub fn rows(&self, first: &Range<usize>, second: &Range<usize>) -> f64 {
        let (a, b) = if self.swapped { (second, first) } else { (first, second) };
        let before = |a: usize, b: usize| self.grid.before[a * self.grid.width + b];
        before(a.end, b.end) - before(a.start, b.end) - before(a.end, b.start) + before(a.start, b.start)
    }
}
