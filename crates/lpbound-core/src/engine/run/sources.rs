//! Computes fields and conditions from the records that a join has put together.

use super::fold::multiplied;
use super::keys::compare;
use crate::engine::host::Host;
use crate::engine::program::Source;
use crate::engine::vector::{Batch, Value, Vector};
use std::ops::Range;
use std::rc::Rc;

/// One side of some combinations of records.
#[derive(Clone)]
pub(super) struct Side<'a> {
    pub batch: &'a Batch,
    /// The record in each combination. `None` stands for all in their order, which need not be copied.
    pub rows: Option<Vec<u32>>,
}

impl Side<'_> {
    pub fn whole(batch: &Batch) -> Side<'_> {
        Side { batch, rows: None }
    }

    pub fn of(batch: &Batch, rows: Vec<u32>) -> Side<'_> {
        Side { batch, rows: Some(rows) }
    }

    pub fn row(&self, at: usize) -> u32 {
        self.rows.as_ref().map_or(at as u32, |rows| rows[at])
    }
}

pub(super) struct Combinations<'a> {
    pub count: usize,
    pub sides: Vec<Side<'a>>,
    pub host: &'a dyn Host,
}

impl<'a> Combinations<'a> {
    /// Each record of a batch.
    pub fn of(batch: &'a Batch, host: &'a dyn Host) -> Combinations<'a> {
        Combinations { count: batch.rows, sides: vec![Side::whole(batch)], host }
    }

    /// It may give only the first values, as [`Host::call`] does.
    fn compute(&self, source: &Source, range: &Range<usize>) -> Rc<Vector> {
        let values = match source {
            &Source::Field { side, field } => {
                let Side { batch, rows } = &self.sides[side];
                match rows {
                    Some(rows) => batch.columns[field].pick(&rows[range.clone()]),
                    None if range.len() == batch.rows => return batch.columns[field].clone(),
                    None => batch.columns[field].pick(&Vec::from_iter(range.start as u32..range.end as u32)),
                }
            }
            Source::Constant(word) => Vector::constant(*word, range.len()),
            Source::Call(expression, arguments) => {
                let columns = arguments.iter().map(|argument| self.compute(argument, range)).collect();
                self.host.call(*expression, &Batch { rows: range.len(), columns })
            }
            Source::Comparison(comparison, order, sides) => {
                let [a, b] = sides.each_ref().map(|side| self.compute(side, range));
                let holds = |row: usize| {
                    !a.is_null(row)
                        && !b.is_null(row)
                        && comparison.holds(compare(*order, a.get(row), b.get(row), self.host))
                };
                Vector::of_words((0..range.len()).map(|row| holds(row).into()).collect())
            }
            Source::Times(role, factors) => {
                let [values, weights] = factors.each_ref().map(|factor| self.compute(factor, range));
                multiplied(*role, &values, &weights, self.host)
            }
            Source::Count(values) => {
                let values = self.compute(values, range);
                Vector::of_words((0..range.len()).map(|row| (!values.is_null(row)).into()).collect())
            }
            Source::Listed(values) => listed(&self.compute(values, range)),
        };
        Rc::new(values)
    }

    /// Keeps the combinations at these places.
    pub fn keep(&mut self, places: &[u32]) {
        if places.len() < self.count {
            self.count = places.len();
            for side in &mut self.sides {
                side.rows = Some(places.iter().map(|&at| side.row(at as usize)).collect());
            }
        }
    }

    /// Keeps those that pass some tests. None is computed for a combination that has failed an earlier one.
    pub fn filter(&mut self, tests: &[Source]) {
        for test in tests {
            if self.count > 0 {
                let results = self.compute(test, &(0..self.count));
                let mut places: Vec<u32> = (0..self.count as u32).collect();
                crate::engine::vector::keep_rows(&mut places, |at| results.words[at] != 0);
                self.keep(&places);
            }
        }
    }

    /// Visits the batches that have these fields. None is empty.
    pub fn project(&self, sources: &[Source], visit: &mut dyn FnMut(Batch)) {
        Batch::compute(self.count, sources.len(), |at, range| self.compute(&sources[at], &range), visit);
    }
}

fn listed(values: &Vector) -> Vector {
    let (mut lists, mut list) = (Vector::default(), Vec::new());
    for row in 0..values.rows() {
        list.clear();
        values.get(row).encode(&mut list);
        lists.push(Value::Long(&list));
    }
    lists
}
