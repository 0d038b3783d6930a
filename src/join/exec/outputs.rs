//! Makes the columns of the scan tuple from a record of the engine's result.

use super::expression::datum;
use super::host::Types;
use super::numbers;
use super::transition::Transition;
use crate::error::Error;
use crate::join::plan::aggregates::Aggregate;
use crate::join::plan::blueprint::{Output, SortKey};
use crate::pg::node::Node;
use crate::pg::{Datum, check_interrupts, compat, sys};
use lpbound_core::engine::{Batch, FLOAT_OVERFLOW, Host, OVERFLOW, Order, Role, Value};
use std::cmp::Ordering;

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub batch: &'a Batch,
    pub row: usize,
}

impl<'a> Record<'a> {
    fn get(self, field: usize) -> Value<'a> {
        self.batch.columns[field].get(self.row)
    }

    /// The value of a field that is a sum of words.
    pub fn sum(self, field: usize) -> i64 {
        let sum = self.batch.columns[field].words[self.row] as i64;
        if sum == OVERFLOW { Error::TooManyRows.raise() } else { sum }
    }

    fn list(self, field: usize) -> Vec<Value<'a>> {
        if let Value::Long(list) = self.get(field) { Value::listed(list).collect() } else { Vec::new() }
    }
}

pub struct Column {
    output: Output,
    is_real: bool,
    /// For an aggregate that is computed by its own functions.
    transition: Option<Transition>,
}

fn compare(key: &SortKey, a: Value, b: Value, types: &Types) -> Ordering {
    match (a, b, key.order) {
        (Value::Null, ..) | (_, Value::Null, _) => {
            ((a == Value::Null) != key.nulls_first).cmp(&((b == Value::Null) != key.nulls_first))
        }
        (_, _, Order::By(order)) => types.compare(order, a, b),
        (Value::Word(a), Value::Word(b), Order::Identity) => (a as i64).cmp(&(b as i64)),
        _ => unreachable!("only words are sorted as they are"),
    }
}

impl Column {
    /// Checks the right to an aggregate.
    ///
    /// # Safety
    /// As for [`Transition::new`].
    pub unsafe fn new(expression: Node, output: Output, context: *mut sys::ExprContext) -> Column {
        let aggregate: Option<Aggregate> = expression.cast();
        aggregate.inspect(|aggregate| compat::check_aggregate(aggregate.aggfnoid));
        let own = aggregate.filter(|_| matches!(output, Output::Collection { .. }));
        // SAFETY: the caller's promise.
        let transition = own.map(|aggregate| unsafe { Transition::new(aggregate, context) });
        Column { output, is_real: expression.type_id() == sys::FLOAT4OID, transition }
    }

    /// The value is allocated in the current context, or lies in the record.
    pub fn compute(&mut self, record: Record, types: &Types) -> Option<Datum> {
        match self.output {
            Output::Field(field) => datum(record.get(field)),
            Output::Count(field) => Some(record.sum(field).into()),
            Output::Sum { sum, role, count, is_average } => {
                let count = Some(record.sum(count)).filter(|&count| count > 0)?;
                let total = match (role, record.get(sum)) {
                    (Role::FloatSum, Value::Word(bits)) => {
                        return Some(self.of_floats(bits, is_average.then_some(count)));
                    }
                    (Role::Sum, _) => record.sum(sum).into(),
                    (Role::WideSum, Value::Long(&[low, high])) => {
                        numbers::of_integer(i128::from(high) << 64 | i128::from(low))
                    }
                    (_, number) => datum(number)?,
                };
                // SAFETY: the sum for an average is a `numeric`.
                Some(if is_average { unsafe { numbers::divided(total, count) } } else { total })
            }
            Output::Collection { filter, ref arguments, ref sorted_by } => {
                let lists: Vec<Vec<Value>> = arguments.iter().map(|&field| record.list(field)).collect();
                let passes = filter.map(|field| record.list(field));
                let mut entries: Vec<usize> = (0..lists[0].len()).collect();
                entries.retain(|&entry| passes.as_ref().is_none_or(|passes| passes[entry] == Value::Word(1)));
                entries.sort_unstable_by(|&a, &b| {
                    check_interrupts();
                    let mut orderings =
                        sorted_by.iter().map(|key| compare(key, lists[key.argument][a], lists[key.argument][b], types));
                    orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
                });
                let transition = self.transition.as_mut().expect("an aggregate's functions");
                transition.begin();
                for entry in entries {
                    // SAFETY: these lists have the aggregate's arguments.
                    types.scratch.run(|| unsafe { transition.add(lists.iter().map(|list| datum(list[entry]))) });
                }
                transition.finish()
            }
        }
    }

    /// A sum, or with a count, an average.
    fn of_floats(&self, bits: u64, count: Option<i64>) -> Datum {
        let sum = f64::from_bits(bits);
        if bits == FLOAT_OVERFLOW || (self.is_real && sum.is_finite() && (sum as f32).is_infinite()) {
            Error::FloatOverflow.raise();
        }
        match count {
            // An average starts from zero, which has no sign.
            Some(count) => ((0.0 + sum) / count as f64).to_bits().into(),
            None if self.is_real => ((sum as f32).to_bits() as i32).into(),
            None => bits.into(),
        }
    }
}
