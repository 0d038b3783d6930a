//! The rows that index entries lead to: those that are visible and meet the conditions, with their join columns.

use super::conditions::{Comparison, Condition, MOST_VALUES};
use super::values::Values;
use crate::pg::scalar::{Comparator, Constant, Scalar};
use crate::pg::storage::scan::{Absent, Batch, Field, Reader, Tuples};
use crate::pg::storage::table::Table;
use crate::pg::{check_interrupts, node::Node};
use crate::translate::column::{Column, Test, Var, is_computed};
use std::rc::Rc;

pub(super) struct Rows {
    pub count: usize,
    /// For each wanted column, if it has been read.
    pub columns: Vec<Option<Values>>,
}

/// A condition, ready for the rows of a batch.
enum Check {
    Compared { field: usize, test: Test, comparator: Comparator, values: Rc<[Constant]> },
    Null { field: usize, is_null: bool },
    Any(Vec<Vec<Check>>),
}

impl Check {
    fn passes(&mut self, batch: &Batch, row: usize) -> bool {
        match self {
            Check::Compared { field, test, comparator, values } => {
                let passes =
                    |image: &[u8]| values.iter().any(|&value| test.passes(comparator.with_constant(image, value)));
                batch.image(row, *field, passes).unwrap_or_else(|absent| absent != Absent::Null)
            }
            Check::Null { field, is_null } => batch.nulls(*field)[row] == *is_null,
            Check::Any(arms) => arms.iter_mut().any(|arm| arm.iter_mut().all(|check| check.passes(batch, row))),
        }
    }
}

/// The columns that are to be read of the table with some index in the range table.
struct Fields {
    table: u32,
    list: Vec<(Field, Scalar)>,
}

impl Fields {
    fn add(&mut self, column: Column) -> Option<usize> {
        let is_stored = column.var.varno as u32 == self.table && !is_computed(column.var);
        self.list.extend(is_stored.then_some((Field::Attribute(column.var.varattno), column.scalar)));
        is_stored.then(|| self.list.len() - 1)
    }

    fn add_operand(&mut self, operand: Node) -> Option<usize> {
        self.add(Column::of(operand)?)
    }

    fn compared(&mut self, comparison: &Comparison) -> Option<Check> {
        let (column, test, comparator) = comparison.test().filter(|_| comparison.values.len() <= MOST_VALUES)?;
        Some(Check::Compared { field: self.add(column)?, test, comparator, values: comparison.values.clone() })
    }

    fn check(&mut self, condition: &Condition) -> Option<Check> {
        match condition {
            Condition::Compared(comparison) => self.compared(comparison),
            &Condition::Null { operand, is_null } => Some(Check::Null { field: self.add_operand(operand)?, is_null }),
            Condition::Any(arms) if arms.len() > MOST_VALUES => None,
            Condition::Any(arms) => {
                let checks = arms.iter().map(|arm| arm.iter().filter_map(|condition| self.check(condition)).collect());
                Some(Check::Any(checks.collect()))
            }
        }
    }
}

impl Rows {
    pub fn none(wanted: &[Option<Var>]) -> Rows {
        Rows { count: 0, columns: wanted.iter().map(|&var| Values::new(Column::of(var?.node())?.scalar)).collect() }
    }

    /// Adds the tuples of one table or partition, which has `index` in the range table. Gives the places of the conditions that they were
    /// tested for.
    pub fn add(
        &mut self,
        table: &Table,
        index: u32,
        tuples: &Tuples,
        conditions: &[&Condition],
        wanted: &[Option<Var>],
    ) -> Vec<usize> {
        let mut fields = Fields { table: index, list: Vec::new() };
        let checks = conditions.iter().enumerate().filter_map(|(at, condition)| Some((at, fields.check(condition)?)));
        let (tested, mut checks): (Vec<usize>, Vec<Check>) = checks.unzip();
        let places: Vec<Option<usize>> = wanted.iter().map(|&var| fields.add_operand(var?.node())).collect();
        let mut reader = Reader::new(table, &fields.list, &|_| check_interrupts());
        let batch = reader.read(tuples);
        let passing: Vec<usize> =
            (0..batch.rows).filter(|&row| checks.iter_mut().all(|check| check.passes(batch, row))).collect();
        self.count += passing.len();
        for (values, field) in self.columns.iter_mut().zip(places) {
            *values = values.take().and_then(|values| values.extended(batch, field?, &passing));
        }
        tested
    }

    /// Drops the rows whose value in a column is not among some. Says whether there were any.
    pub fn keep_among(&mut self, column: usize, others: &Values) -> bool {
        let marks = self.columns[column].as_ref().and_then(|values| values.matches(others));
        let Some(marks) = marks.filter(|marks| marks.contains(&false)) else { return false };
        self.count = marks.iter().filter(|&&is_kept| is_kept).count();
        self.columns.iter_mut().flatten().for_each(|values| *values = values.kept(&marks));
        true
    }
}
