//! For pairs of columns that have no grid: how far any pair of buckets exceeds what independent columns would have.
//!
//! With μ the rows that independence gives a pair of buckets, none has more than μ + z·√μ + z². The *excess* z is measured,
//! not assumed, and takes one byte. It is small where the columns are about independent, as a star's dimensions mostly are.
//! It says nothing of the NULL buckets, since rows that lack one reference often lack others too.

use super::codec::{Damaged, Reader, Writer};
use super::{ColumnId, Histogram, NULL_CELL, Section, SectionWriter};
use rustc_hash::FxHashMap;
use std::ops::Range;

const UNKNOWN: u8 = u8::MAX;

fn expand(code: u8) -> f64 {
    (f64::from(code) / 8.0 - 4.0).exp2()
}

/// For some buckets: their rows, the sum of the roots of those, and their number.
#[derive(Clone, Copy, Default)]
struct Margin([f64; 3]);

impl Margin {
    /// Of those of the buckets that are not the NULL one.
    fn of(histogram: &Histogram, ranges: &[Range<usize>]) -> Margin {
        let buckets = ranges.iter().cloned().flatten().filter(|&bucket| bucket != NULL_CELL);
        let rows = buckets.map(|bucket| histogram.rows(&histogram.bucket_cells(bucket)));
        Margin(rows.fold([0.0; 3], |[sum, roots, count], rows| [sum + rows, roots + rows.sqrt(), count + 1.0]))
    }

    fn each(histogram: &Histogram) -> Vec<Margin> {
        (0..histogram.buckets())
            .map(|bucket| Margin::of(histogram, std::slice::from_ref(&(bucket..bucket + 1))))
            .collect()
    }
}

/// The bound for one excess in a table of some size.
#[derive(Clone, Copy)]
pub(crate) struct Envelope([f64; 3]);

impl Envelope {
    fn new(code: u8, rows: u64) -> Envelope {
        let (excess, rows) = (expand(code), rows.max(1) as f64);
        Envelope([1.0 / rows, excess / rows.sqrt(), excess * excess])
    }

    #[inline]
    fn within(self, first: Margin, second: Margin) -> f64 {
        (0..3).map(|at| self.0[at] * first.0[at] * second.0[at]).sum()
    }

    /// The most rows in some buckets of one column, and some of the other.
    pub fn rows(self, sides: [(&Histogram, &[Range<usize>]); 2]) -> f64 {
        let nulls = |(histogram, ranges): (&Histogram, &[Range<usize>])| {
            let has_nulls = ranges.iter().any(|range| range.contains(&NULL_CELL));
            if has_nulls { histogram.rows(&histogram.bucket_cells(NULL_CELL)) } else { 0.0 }
        };
        let [first, second] = sides.map(|(histogram, ranges)| Margin::of(histogram, ranges));
        self.within(first, second) + nulls(sides[0]) + nulls(sides[1])
    }
}

/// The excess of some pairs among some columns.
#[derive(Debug)]
pub(crate) struct Excesses {
    rows: u64,
    places: FxHashMap<ColumnId, usize>,
    /// A triangle, row by row.
    codes: Vec<u8>,
}

fn place(a: usize, b: usize) -> usize {
    a.max(b) * (a.max(b) + 1) / 2 + a.min(b)
}

impl Excesses {
    pub(super) fn decode(input: &mut Reader) -> Result<Excesses, Damaged> {
        let (rows, mut ids): (u64, Vec<ColumnId>) = (input.rows()?, input.list(Reader::number)?);
        // The first list is for excesses that hold for the NULL buckets too, as release 0.2.0 measured them.
        if ids.is_empty() {
            ids = input.list(Reader::number)?;
        }
        Ok(Excesses {
            rows,
            codes: input.take(place(ids.len(), 0))?.to_vec(),
            places: ids.into_iter().zip(0..).collect(),
        })
    }

    pub fn envelope(&self, first: ColumnId, second: ColumnId) -> Option<Envelope> {
        let code = self.codes[place(*self.places.get(&first)?, *self.places.get(&second)?)];
        (code != UNKNOWN).then(|| Envelope::new(code, self.rows))
    }
}

pub(super) struct ExcessesBuilder {
    rows: u64,
    ids: Vec<ColumnId>,
    margins: Vec<Vec<Margin>>,
    codes: Vec<u8>,
    /// Room for a grid's pairs of buckets that have rows, with those.
    filled: Vec<([u16; 2], u32)>,
}

impl ExcessesBuilder {
    pub fn new<'a>(columns: impl Iterator<Item = (ColumnId, &'a Histogram)>, rows: u64) -> ExcessesBuilder {
        let (ids, margins): (Vec<ColumnId>, _) = columns.map(|(id, histogram)| (id, Margin::each(histogram))).unzip();
        ExcessesBuilder { rows, codes: vec![UNKNOWN; place(ids.len(), 0)], ids, margins, filled: Vec::new() }
    }

    /// Measures the grid of the columns at two places. Returns how many times too high bounds are without that grid: that on
    /// the rows in a random row's buckets, times that on the combinations.
    pub fn add(&mut self, [first, second]: [usize; 2], grid: &[u32]) -> f64 {
        let (across, down) = (&self.margins[second], &self.margins[first]);
        // Most pairs of buckets are empty where the columns have many.
        self.filled.resize(grid.len(), ([0; 2], 0));
        let mut present = 0;
        for (a, line) in grid.chunks(across.len()).enumerate().skip(NULL_CELL + 1) {
            for (b, &rows) in line.iter().enumerate().skip(NULL_CELL + 1) {
                self.filled[present] = ([a as u16, b as u16], rows);
                present += usize::from(rows > 0);
            }
        }
        let cell = |&([a, b], rows): &([u16; 2], u32)| (down[usize::from(a)], across[usize::from(b)], f64::from(rows));
        let cells = || self.filled[..present].iter().map(cell);
        let (mut code, mut envelope) = (0, Envelope::new(0, self.rows));
        for (a, b, rows) in cells() {
            // The margin is for the rounding of the sums that will be made of these.
            while code < UNKNOWN && envelope.within(a, b) < rows * (1.0 + 1e-9) {
                code += 1;
                envelope = Envelope::new(code, self.rows);
            }
        }
        self.codes[place(first, second)] = code;
        let lesser = |a: f64, b: f64| if a < b { a } else { b };
        let bounds: f64 = cells().map(|(a, b, _)| lesser(envelope.within(a, b), lesser(a.0[0], b.0[0]))).sum();
        let used = |margins: &[Margin]| margins.iter().filter(|margin| margin.0[0] > 0.0).count();
        let rows: f64 = cells().map(|(.., rows)| rows).sum();
        (bounds / rows.max(1.0) * (used(down) * used(across)) as f64 / present.max(1) as f64).max(1.0)
    }

    /// Writes the excesses among as many of the columns at the `wanted` places as fit into `room`. Returns the bytes taken.
    pub fn finish(self, wanted: &[usize], room: usize, sections: &mut SectionWriter) -> usize {
        let size = |count: usize| 32 + 2 * count + place(count, 0);
        let Some(count) = (2..=wanted.len()).take_while(|&count| size(count) <= room).last() else { return 0 };
        let mut out = Writer::default();
        out.number(self.rows);
        out.length(0);
        out.length(count);
        wanted[..count].iter().for_each(|&at| out.number(self.ids[at]));
        out.0.extend(
            (0..count).flat_map(|a| (0..=a).map(move |b| (a, b))).map(|(a, b)| self.codes[place(wanted[a], wanted[b])]),
        );
        sections.add(Section::Excesses, &out.0);
        size(count)
    }
}
