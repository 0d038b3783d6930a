//! The grids of borrowed columns, which are far more than a row has time for.
//!
//! So the columns that one key decides are packed into *bundles* of few combinations. Rows are counted by pairs of
//! bundles, and the grids are summed from those. Two bundles of one key need only each key's rows. Every pair of columns
//! gets its excess, and those for which that is loosest get their grid.

use super::FilterColumn;
use super::runs::Runs;
use crate::summary::excess::ExcessesBuilder;
use crate::summary::{SectionWriter, grid};
use rustc_hash::{FxHashMap, FxHashSet};

/// Each connection indexes all sections of a table that it uses.
const MOST_GRIDS: usize = 600;
/// Of a bundle of several columns.
const MOST_COMBINATIONS: usize = 160;
/// How much less a pair is worth for a column of a second hop, or for a key.
const FURTHER_HOP: usize = 63;
/// Counting a crossing takes a step for each row. A table may take this many, or five for each row and pair of references.
const MOST_STEPS: f64 = 1e8;

/// For each number of a [`super::KeyIndex`], the bucket in each of some columns.
#[derive(Default)]
pub struct BucketTable {
    pub width: usize,
    pub buckets: Vec<u8>,
}

impl BucketTable {
    #[inline]
    pub fn row(&self, number: usize) -> &[u8] {
        &self.buckets[number * self.width..][..self.width]
    }
}

#[derive(Default)]
struct Bundle {
    /// `None` for one of the table's own columns.
    reference: Option<usize>,
    /// For each number of the key, or each bucket of an own column, its combination.
    codes: Vec<u8>,
    /// Places among the filter columns, each with its bucket in each combination.
    columns: Vec<(usize, Vec<u8>)>,
    /// The combinations of the rows that are still to be counted.
    rows: Vec<u8>,
    /// The counted rows in each combination.
    totals: Vec<u32>,
}

impl Bundle {
    fn combinations(&self) -> usize {
        self.columns.first().map_or(1, |column| column.1.len())
    }

    /// Takes in a column unless that makes too many combinations.
    fn absorb(&mut self, place: usize, buckets: impl Iterator<Item = u8>) -> bool {
        let (mut numbers, mut pairs, mut codes) = (vec![0u16; self.combinations() << 8], Vec::new(), Vec::new());
        for (&code, bucket) in self.codes.iter().zip(buckets) {
            let number = &mut numbers[usize::from(code) << 8 | usize::from(bucket)];
            if *number == 0 {
                if pairs.len() >= MOST_COMBINATIONS && !self.columns.is_empty() {
                    return false;
                }
                pairs.push((usize::from(code), bucket));
                *number = pairs.len() as u16;
            }
            codes.push((*number - 1) as u8);
        }
        self.columns.iter_mut().for_each(|(_, old)| *old = pairs.iter().map(|pair| old[pair.0]).collect());
        self.columns.push((place, pairs.iter().map(|pair| pair.1).collect()));
        self.codes = codes;
        true
    }

    fn buckets(&self, place: usize) -> &[u8] {
        self.columns.iter().find(|column| column.0 == place).map_or(&[], |column| &column.1)
    }
}

/// The rows in each combination of two bundles, and the pairs of columns that are summed from them.
struct Crossing {
    bundles: [usize; 2],
    counts: Vec<u32>,
    grids: Vec<[usize; 2]>,
    /// The one of the two whose key is missing from most rows. Those rows are not counted, but found as a difference.
    sparse: Option<usize>,
}

impl Crossing {
    fn add_missing(&mut self, sparse: usize, [a, b]: [&Bundle; 2]) {
        let width = b.combinations();
        let ([keyed, other], strides) = if sparse == 0 { ([a, b], [width, 1]) } else { ([b, a], [1, width]) };
        for (combination, &total) in other.totals.iter().enumerate() {
            let place = |code: usize| code * strides[0] + combination * strides[1];
            let counted: u32 = (0..keyed.combinations()).map(|code| self.counts[place(code)]).sum();
            self.counts[place(keyed.codes[0].into())] += total - counted;
        }
    }
}

/// Neighbouring rows often share a cell, and each would wait for the last one's sum. So four parts of the list take turns.
fn count_cells(cells: &[u16], counts: &mut [u32]) {
    let length = cells.len() / 4;
    let parts = [0, 1, 2, 3].map(|part| &cells[part * length..][..length]);
    for at in 0..length {
        parts.iter().for_each(|part| counts[usize::from(part[at])] += 1);
    }
    cells[4 * length..].iter().for_each(|&cell| counts[usize::from(cell)] += 1);
}

/// Two filter columns by their places, and their bundles.
struct Candidate {
    places: [usize; 2],
    bundles: [usize; 2],
}

pub struct GridCounter<'a> {
    filters: &'a [FilterColumn],
    /// Those of the filter columns that may be paired, the likeliest to be filtered first.
    places: Vec<usize>,
    bundles: Vec<Bundle>,
    crossings: Vec<Crossing>,
    degrees: &'a [&'a [u64]],
    /// Until the first rows have come: the pairs of columns, and the memory for their crossings.
    candidates: Option<(Vec<Candidate>, usize)>,
    /// For each reference, the numbers of the rows that are still to be counted.
    numbers: Vec<Vec<u32>>,
}

impl<'a> GridCounter<'a> {
    /// Takes the smallest grids first, since columns of few values are filtered most. They are counted in `memory`.
    /// `degrees` are the rows of each number of each reference.
    pub fn new(filters: &'a [FilterColumn], tables: &[&BucketTable], degrees: &'a [&'a [u64]], memory: usize) -> Self {
        let rows: u64 = degrees[0].iter().sum();
        let mut places: Vec<usize> =
            (0..filters.len()).filter(|&at| filters[at].is_telling() && rows < 1 << 31).collect();
        // A column is the less likely to be filtered, the more buckets it has and the further away it is.
        let cost = |filter: &FilterColumn| {
            filter.histogram.buckets()
                * (1 + FURTHER_HOP * (filter.rank / 100) + usize::from(filter.borrowed.is_none()))
        };
        let costs: Vec<usize> = filters.iter().map(cost).collect();
        places.sort_by_key(|&at| costs[at]);
        let (mut bundles, mut homes) = (Vec::<Bundle>::new(), vec![0; filters.len()]);
        for &at in &places {
            let (reference, buckets) =
                (filters[at].borrowed.map(|(reference, _)| reference), filters[at].histogram.buckets());
            let values: Vec<u8> = match filters[at].borrowed {
                Some((reference, column)) => {
                    tables[reference].buckets[column..].iter().step_by(tables[reference].width).copied().collect()
                }
                None => (0..buckets).map(|bucket| bucket as u8).collect(),
            };
            let is_alike = |bundle: &Bundle| {
                // All columns of a small table fit into one bundle.
                let is_same_rank = filters[bundle.columns[0].0].rank / 100 == filters[at].rank / 100;
                bundle.reference == reference && (is_same_rank || values.len() <= MOST_COMBINATIONS)
            };
            let takes = |bundle: &mut Bundle| {
                reference.is_some() && is_alike(bundle) && bundle.absorb(at, values.iter().copied())
            };
            homes[at] = bundles.iter_mut().position(takes).unwrap_or_else(|| {
                let mut bundle = Bundle { reference, codes: vec![0; values.len()], ..Bundle::default() };
                bundle.absorb(at, values.iter().copied());
                bundles.push(bundle);
                bundles.len() - 1
            });
        }
        bundles.iter_mut().for_each(|bundle| bundle.totals = vec![0; bundle.combinations()]);

        let mut pairs: Vec<[usize; 2]> =
            (0..places.len()).flat_map(|b| (0..b).map(move |a| [a, b])).map(|pair| pair.map(|at| places[at])).collect();
        pairs.retain(|pair| pair.iter().any(|&at| filters[at].borrowed.is_some()));
        pairs.sort_by_key(|&[a, b]| costs[a] * costs[b]);
        let candidate = |mut pair: [usize; 2]| {
            pair.sort_by_key(|&at| homes[at]);
            Candidate { places: pair, bundles: pair.map(|at| homes[at]) }
        };
        let candidates = Some((pairs.into_iter().map(candidate).collect(), memory));
        let numbers = vec![Vec::new(); tables.len()];
        GridCounter { filters, places, bundles, crossings: Vec::new(), degrees, candidates, numbers }
    }

    /// Takes the pairs in their order, while there is memory and time for their crossings. The first rows tell the time.
    fn choose(&mut self, pairs: Vec<Candidate>, mut memory: usize, runs: &Runs) {
        let (rows, references) = (self.degrees[0].iter().sum::<u64>(), self.degrees.len());
        let mut steps = (MOST_STEPS / rows.max(1) as f64).max((5 * references * references) as f64);
        let mut known = FxHashMap::default();
        for Candidate { places, bundles } in pairs {
            if let Some(&at) = known.get(&bundles) {
                let crossing: &mut Crossing = &mut self.crossings[at];
                crossing.grids.push(places);
                continue;
            }
            let [a, b] = bundles.map(|at| &self.bundles[at]);
            let (count, is_by_row) = (a.combinations() * b.combinations(), a.reference != b.reference);
            let missing = [a, b].map(|bundle| bundle.reference.map_or(0, |reference| self.degrees[reference][0]));
            let side = usize::from(missing[1] > missing[0]);
            let sparse = (is_by_row && missing[side] > rows / 3).then_some(side);
            let cost = if is_by_row { runs.cost(a.reference, b.reference) } else { 0.0 };
            if 4 * count <= memory && cost <= steps {
                (memory, steps) = (memory - 4 * count, steps - cost);
                known.insert(bundles, self.crossings.len());
                self.crossings.push(Crossing { bundles, counts: vec![0; count], grids: vec![places], sparse });
            }
        }
    }

    /// Whether it needs the buckets of one of the table's own columns.
    pub fn needs(&self, place: usize) -> bool {
        self.places.contains(&place)
    }

    /// Adds rows, given as their numbers in each reference's index, and their buckets in each own column that it needs.
    pub fn add(&mut self, numbers: &[Vec<u32>], own: &[Vec<u8>]) {
        self.numbers.iter_mut().zip(numbers).for_each(|(waiting, new)| waiting.extend(new));
        for Bundle { codes, columns, rows, .. } in self.bundles.iter_mut().filter(|bundle| bundle.reference.is_none()) {
            rows.extend(own[columns[0].0].iter().map(|&bucket| codes[usize::from(bucket)]));
        }
        if self.numbers[0].len() > 1 << 15 {
            self.count_rows();
        }
    }

    /// Takes one bundle or crossing at a time, which fits in the processor's cache.
    fn count_rows(&mut self) {
        let runs = Runs::new(&self.numbers);
        if let Some((pairs, memory)) = self.candidates.take() {
            self.choose(pairs, memory, &runs);
        }
        for (at, Bundle { reference, codes, rows, totals, .. }) in self.bundles.iter_mut().enumerate() {
            if let Some(reference) = *reference {
                rows.extend(self.numbers[reference].iter().map(|&number| codes[number as usize]));
            }
            if self
                .crossings
                .iter()
                .any(|crossing| crossing.sparse.is_some_and(|side| crossing.bundles[1 - side] == at))
            {
                rows.iter().for_each(|&code| totals[usize::from(code)] += 1);
            }
        }
        let with_key = |numbers: &Vec<u32>| (0..).zip(numbers).filter(|row| *row.1 > 0).map(|row| row.0).collect();
        let with_key: Vec<Vec<u32>> = self.numbers.iter().map(with_key).collect();
        let mut cells: Vec<u16> = Vec::new();
        for Crossing { bundles, counts, sparse, .. } in &mut self.crossings {
            let [a, b] = bundles.map(|at| &self.bundles[at]);
            let width = b.combinations() as u16;
            let cell = |a: u8, b: u8| u16::from(a) * width + u16::from(b);
            cells.clear();
            if let Some(reference) = sparse.and_then(|side| [a, b][side].reference) {
                cells.extend(with_key[reference].iter().map(|&row| cell(a.rows[row as usize], b.rows[row as usize])));
            } else if let Some(runs) = runs.of(a.reference, b.reference) {
                for &(row, rows) in runs {
                    counts[usize::from(cell(a.rows[row as usize], b.rows[row as usize]))] += rows;
                }
            } else if a.reference != b.reference {
                cells.extend(a.rows.iter().zip(&b.rows).map(|(&a, &b)| cell(a, b)));
            }
            count_cells(&cells, counts);
        }
        self.bundles.iter_mut().for_each(|bundle| bundle.rows.clear());
        self.numbers.iter_mut().for_each(Vec::clear);
    }

    /// Visits the grids of a crossing that are wanted.
    fn each_grid(
        &self,
        crossing: &Crossing,
        is_wanted: impl Fn(&[usize; 2]) -> bool,
        mut visit: impl FnMut([usize; 2], &[u32]),
    ) {
        let ([a, b], mut cells) = (crossing.bundles.map(|at| &self.bundles[at]), Vec::new());
        let (width, buckets) = (b.combinations(), |at: usize| self.filters[at].histogram.buckets());
        for (first, rows) in &a.columns {
            let mut grids = crossing.grids.iter().filter(|grid| grid[0] == *first && is_wanted(grid)).peekable();
            let mut lines = vec![0u32; if grids.peek().is_some() { buckets(*first) * width } else { continue }];
            for (&row, line) in rows.iter().zip(crossing.counts.chunks(width)) {
                lines[usize::from(row) * width..].iter_mut().zip(line).for_each(|(sum, rows)| *sum += rows);
            }
            for &[first, second] in grids {
                cells.clear();
                cells.resize(buckets(first) * buckets(second), 0);
                let columns = b.buckets(second);
                for (cells, line) in cells.chunks_mut(buckets(second)).zip(lines.chunks(width)) {
                    columns.iter().zip(line).for_each(|(&column, &rows)| cells[usize::from(column)] += rows);
                }
                visit([first, second], &cells);
            }
        }
    }

    /// What is written fits into `room`.
    pub fn finish(mut self, mut room: usize, sections: &mut SectionWriter, pause: &dyn Fn()) {
        self.count_rows();
        for crossing in &mut self.crossings {
            let [a, b] = crossing.bundles.map(|at| &self.bundles[at]);
            if let Some(side) = crossing.sparse {
                crossing.add_missing(side, [a, b]);
            } else if let Some(reference) = a.reference.filter(|_| a.reference == b.reference) {
                let (keys, width) = (a.codes.iter().zip(&b.codes).zip(self.degrees[reference]), b.combinations());
                let counts = &mut crossing.counts;
                keys.for_each(|((&a, &b), &rows)| counts[usize::from(a) * width + usize::from(b)] += rows as u32);
                pause();
            }
        }
        let columns = self.filters.iter().map(|filter| (filter.id, &*filter.histogram));
        let (mut excesses, mut gains) = (ExcessesBuilder::new(columns, self.degrees[0].iter().sum()), Vec::new());
        for crossing in &self.crossings {
            self.each_grid(
                crossing,
                |_| true,
                |pair, cells| {
                    let bytes = |rows: u32| (1..5).fold(1, |bytes, at| bytes + u32::from(rows >> (7 * at) > 0));
                    let size = 16 + cells.iter().copied().map(bytes).sum::<u32>() as usize;
                    let rank = 1 + pair.iter().map(|&at| self.filters[at].rank / 100).sum::<usize>();
                    gains.push((excesses.add(pair, cells).ln() / (size * rank) as f64, size, pair));
                },
            );
            pause();
        }
        if !gains.is_empty() {
            room -= excesses.finish(&self.places, room, sections);
        }
        gains.sort_by(|a, b| b.0.total_cmp(&a.0));
        gains.retain(|&(_, size, _)| room.checked_sub(size).map(|left| room = left).is_some());
        let chosen: FxHashSet<[usize; 2]> = gains.into_iter().take(MOST_GRIDS).map(|(.., pair)| pair).collect();
        for crossing in &self.crossings {
            self.each_grid(
                crossing,
                |pair| chosen.contains(pair),
                |pair, cells| grid::write(pair.map(|at| self.filters[at].id), cells, sections),
            );
        }
    }
}
