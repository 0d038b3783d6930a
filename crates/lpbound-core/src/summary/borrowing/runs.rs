//! Neighbouring rows that refer to the same keys, as the lines of an order do to its customer and its date. They are counted together.

use rustc_hash::FxHashMap;

/// Counting a run takes as long as counting this many single rows.
const RUN_COST: usize = 2;

/// Among some rows, and for each pair of references that has few: the first row of each run, and its length.
pub(super) struct Runs {
    rows: usize,
    pairs: FxHashMap<[usize; 2], Vec<(u32, u32)>>,
}

impl Runs {
    /// For each reference, `numbers` has the number of each row's key.
    pub fn new(numbers: &[Vec<u32>]) -> Runs {
        let rows = numbers[0].len();
        let starts = |numbers: &Vec<u32>| {
            let changes = (1..rows).filter(|&row| numbers[row] != numbers[row - 1]);
            let starts: Vec<u32> = changes.map(|row| row as u32).take(rows / RUN_COST).collect();
            (starts.len() < rows / RUN_COST).then_some(starts)
        };
        let starts: Vec<Option<Vec<u32>>> = numbers.iter().map(starts).collect();
        let runs = |[a, b]: [usize; 2]| {
            let runs = merge(starts[a].as_ref()?, starts[b].as_ref()?, rows as u32);
            (runs.len() < rows / RUN_COST).then_some(([a, b], runs))
        };
        let pairs = (0..numbers.len()).flat_map(|b| (0..b).map(move |a| [a, b]));
        Runs { rows, pairs: pairs.filter_map(runs).collect() }
    }

    pub fn of(&self, a: Option<usize>, b: Option<usize>) -> Option<&[(u32, u32)]> {
        self.pairs.get(&[a?.min(b?), a?.max(b?)]).map(Vec::as_slice)
    }

    /// The time to count a pair, as a share of that for all single rows.
    pub fn cost(&self, a: Option<usize>, b: Option<usize>) -> f64 {
        self.of(a, b).map_or(1.0, |runs| (RUN_COST * runs.len()) as f64 / self.rows as f64)
    }
}

/// The runs between the rows that are in either of two ascending lists.
fn merge(mut a: &[u32], mut b: &[u32], rows: u32) -> Vec<(u32, u32)> {
    let (mut runs, mut start) = (Vec::with_capacity(a.len().max(b.len()) + 1), 0);
    while start < rows {
        let [next_a, next_b] = [a, b].map(|list| list.first().copied().unwrap_or(u32::MAX));
        let end = next_a.min(next_b).min(rows);
        (a, b) = (&a[usize::from(next_a == end)..], &b[usize::from(next_b == end)..]);
        runs.push((start, end - start));
        start = end;
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_ends_where_either_key_changes() {
        let by = |length: u32| (0..60).map(|row| row / length).collect::<Vec<u32>>();
        let runs = Runs::new(&[by(20), by(30), by(1)]);
        assert_eq!(runs.of(Some(1), Some(0)), Some(&[(0, 20), (20, 10), (30, 10), (40, 20)][..]));
        assert_eq!((runs.of(Some(0), Some(2)), runs.of(Some(0), None)), (None, None));
    }
}
