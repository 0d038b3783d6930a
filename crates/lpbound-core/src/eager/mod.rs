//! Eager aggregation (Yan and Larson, VLDB 1995): joins whose rows are grouped as early as they can be. `docs/aggregation.md` has the idea.
//!
//! A [`Query`] is compiled to a [`Program`] of *tables*. A table has the rows of one input, or the join of two tables, with only
//! the fields that are still needed. It is sorted, and its records with equal keys are combined into one, whose *weight* is the
//! number of rows that it stands for. An [`Evaluation`] builds the tables, and a [`Host`] does all that needs to know a type.

mod chunk;
mod compile;
mod evaluation;
mod order;
mod program;
mod query;
mod record;
mod step;
mod table;

pub use compile::{Compiled, compile};
pub use evaluation::{Evaluation, Row};
pub use order::Sizes;
pub use program::{Comparison, Kind, Order, Program, Role};
pub use query::{Block, Call, Column, Condition, Need, Query, Special, Stream, Term};
pub use record::OVERFLOW;

use crate::sort::SpillFile;
use std::cmp::Ordering;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    Word(u64),
    /// A value that is passed by reference. It knows its own length, and more words may follow it.
    Long(&'a [u64]),
}

pub trait Host {
    type File: SpillFile;

    /// Visits each row of an input, as the values of its columns.
    fn read(&self, input: usize, visit: &mut dyn FnMut(&[Value]));
    /// The value of one of those columns where an outer join finds no row of the input.
    fn on_nulls<'a>(&self, input: usize, place: usize, room: &'a mut Vec<u64>) -> Value<'a>;
    /// Computes an expression. `room` is for a long result.
    fn call<'a>(
        &self,
        expression: usize,
        arguments: &mut dyn Iterator<Item = Value>,
        room: &'a mut Vec<u64>,
    ) -> Value<'a>;
    /// Compares two values that are not NULL, by [`Order::By`].
    fn compare(&self, order: usize, a: Value, b: Value) -> Ordering;
    /// The arithmetic of [`Role::NumericSum`]. The result replaces what `room` has.
    fn add(&self, a: &[u64], b: &[u64], room: &mut Vec<u64>);
    fn multiply(&self, number: &[u64], weight: i64, room: &mut Vec<u64>);
}
