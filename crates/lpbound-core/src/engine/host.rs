//! What the engine asks about values whose types it does not know.

use super::vector::{Batch, Value, Vector};
use std::cmp::Ordering;

pub trait Host {
    /// The one value of an input's column where an outer join finds no row of that input.
    fn on_nulls(&self, input: usize, place: usize) -> Vector;
    /// Computes an expression for each row. Where the results are long, it may stop after any row.
    fn call(&self, expression: usize, arguments: &Batch) -> Vector;
    /// Both are for values that are not NULL, by [`super::Order::By`].
    fn compare(&self, order: usize, a: Value, b: Value) -> Ordering;
    fn hash(&self, order: usize, value: Value) -> u64;
    /// The arithmetic of [`super::Role::NumericSum`]. The result replaces what `room` has.
    fn add(&self, a: &[u64], b: &[u64], room: &mut Vec<u64>);
    fn multiply(&self, number: &[u64], weight: i64, room: &mut Vec<u64>);
    /// Called often. It may unwind, to cancel.
    fn interrupt(&self);
}
