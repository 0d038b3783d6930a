//! The state of a running node for eager aggregation.

mod host;
mod numbers;
mod transition;

use super::source::project_if_wanted;
use crate::error::Error;
use crate::join::plan::aggregates::Aggregate;
use crate::join::plan::custom::list;
use crate::join::plan::eager::{Blueprint, Output};
use crate::pg::node::{Node, Ptr, nodes};
use crate::pg::{Datum, compat, memory, sys};
use host::{Executor, datum};
use lpbound_core::eager::{Evaluation, OVERFLOW, Row, Value};
use std::ptr::null_mut;
use transition::Transition;

pub struct Eager {
    node: *mut sys::CustomScanState,
    blueprint: Blueprint,
    executor: Executor,
    /// For each output that has an aggregate's own functions.
    transitions: Vec<Option<Transition>>,
    evaluation: Option<Evaluation<Executor>>,
    /// How often the current group is yet to be given.
    owed: i64,
}

/// The value of a field that is a sum of words. A query without groups or rows has no record, and so a sum of zero.
fn sum(row: Row, field: usize) -> i64 {
    match row.get(field) {
        Value::Word(word) if word as i64 == OVERFLOW => Error::TooManyRows.raise(),
        Value::Word(word) => word as i64,
        _ => 0,
    }
}

/// An output of the current group. It is allocated in the current context, or lies in the evaluation's memory.
fn compute(
    output: &Output,
    evaluation: &mut Evaluation<Executor>,
    executor: &Executor,
    transition: Option<&mut Transition>,
) -> Option<Datum> {
    let mut count = 0;
    match *output {
        Output::Field(field) => return datum(evaluation.group().get(field)),
        Output::Count(field) => count = sum(evaluation.group(), field),
        Output::Sum { sum: field, count, is_numeric, is_average } => {
            let count = Some(sum(evaluation.group(), count)).filter(|&count| count > 0)?;
            let total = match evaluation.group().get(field) {
                Value::Long(&[low, high]) if !is_numeric => {
                    numbers::of_integer(i128::from(high) << 64 | i128::from(low))
                }
                Value::Word(_) => sum(evaluation.group(), field).into(),
                number => datum(number)?,
            };
            // SAFETY: the sum for an average is a `numeric`.
            return Some(if is_average { unsafe { numbers::divided(total, count) } } else { total });
        }
        Output::CountOf { stream, field } => {
            evaluation.drain(stream, executor, |row| count += i64::from(row.get(field) != Value::Null))
        }
        Output::SumOf { stream, field } => evaluation.drain(stream, executor, |row| count += sum(row, field)),
        Output::Aggregate { stream, filter, ref arguments } => {
            let transition = transition.expect("an aggregate's functions");
            transition.begin();
            evaluation.drain(stream, executor, |row| {
                if filter.is_none_or(|filter| row.get(filter) == Value::Word(1)) {
                    // SAFETY: these fields have the aggregate's arguments.
                    executor
                        .in_scratch(|| unsafe { transition.add(arguments.iter().map(|&field| datum(row.get(field)))) });
                }
            });
            return transition.finish();
        }
    }
    Some(count.into())
}

impl Eager {
    /// Starts the inputs, and checks the rights to the aggregates.
    ///
    /// # Safety
    /// `node` is the state of a plan for eager aggregation, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32) -> Eager {
        // SAFETY: the caller's promise.
        unsafe {
            let plan = (*node).ss.ps.plan;
            let blueprint = Ptr::new(plan).and_then(Blueprint::of).expect("our plan");
            let columns = nodes::<sys::TargetEntry>((*plan.cast::<sys::CustomScan>()).custom_scan_tlist);
            let transition = |(column, output): (Ptr<sys::TargetEntry>, &Output)| {
                let aggregate: Aggregate = column.expr().cast()?;
                compat::check_aggregate(aggregate.aggfnoid);
                matches!(output, Output::Aggregate { .. })
                    .then(|| Transition::new(aggregate, (*node).ss.ps.ps_ExprContext))
            };
            let transitions = columns.zip(&blueprint.outputs).map(transition).collect();
            Eager {
                node,
                executor: Executor::begin(node, flags, &blueprint),
                blueprint,
                transitions,
                evaluation: None,
                owed: 0,
            }
        }
    }

    /// Puts the next group in the scan tuple, or the current one again. `None` at the end.
    ///
    /// # Safety
    /// The current context is the node's own for one row.
    unsafe fn fill(&mut self) -> Option<()> {
        let (evaluation, blueprint) = (self.evaluation.as_mut()?, &self.blueprint);
        if self.owed == 0 {
            evaluation.advance().then_some(())?;
            self.owed = blueprint.repeats.map_or(1, |field| sum(evaluation.group(), field));
            if blueprint.has_main_stream {
                evaluation.drain(0, &self.executor, |_| ());
            }
            if self.owed == 0 {
                return None;
            }
        }
        self.owed -= 1;
        // SAFETY: a virtual slot of this node, with a place for each output and one more.
        unsafe {
            let slot = (*self.node).ss.ss_ScanTupleSlot;
            sys::ExecClearTuple(slot);
            for (place, (output, transition)) in blueprint.outputs.iter().zip(&mut self.transitions).enumerate() {
                let value = compute(output, evaluation, &self.executor, transition.as_mut());
                (*(*slot).tts_values.add(place), *(*slot).tts_isnull.add(place)) =
                    (value.unwrap_or(Datum::null()), value.is_none());
            }
            *(*slot).tts_isnull.add(blueprint.outputs.len()) = true;
            (*(*self.node).ss.ps.ps_ExprContext).ecxt_scantuple = sys::ExecStoreVirtualTuple(slot);
        }
        Some(())
    }

    /// The next row, or null at the end.
    pub fn next_row(&mut self) -> *mut sys::TupleTableSlot {
        if self.evaluation.is_none() {
            self.evaluation = Some(Evaluation::new(&self.blueprint.program, memory::hash_bytes(), &self.executor));
        }
        // SAFETY: the node's own context, filter and projection, which read the scan tuple.
        unsafe {
            let context = (*self.node).ss.ps.ps_ExprContext;
            loop {
                crate::pg::check_interrupts();
                sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
                let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, (*context).ecxt_per_tuple_memory);
                let filled = self.fill();
                sys::CurrentMemoryContext = caller;
                if filled.is_none() {
                    return null_mut();
                } else if let Some(row) = project_if_wanted(self.node) {
                    return row;
                }
            }
        }
    }

    /// Frees the records and the temporary files. The next row asked for reads the inputs again.
    pub fn reset(&mut self) {
        self.owed = 0;
        self.evaluation.take().into_iter().for_each(Evaluation::close);
    }

    /// The keys of its joins, and their other conditions.
    pub fn conditions(&self) -> [Option<Node>; 2] {
        // SAFETY: the last column is a conjunction of them, with a constant after each kind.
        unsafe {
            let columns =
                nodes::<sys::TargetEntry>((*(*self.node).ss.ps.plan.cast::<sys::CustomScan>()).custom_scan_tlist);
            let all = columns.last().and_then(|last| last.expr().cast::<sys::BoolExpr>()).expect("the conditions");
            let all: Vec<Node> = all.args().collect();
            let mut kinds = all.split(|own| own.type_ == sys::NodeTag::T_Const);
            std::array::from_fn(|_| {
                let own = kinds.next().filter(|own| !own.is_empty())?;
                Node::new(sys::make_ands_explicit(list(own.iter().map(|node| node.raw()))).cast())
            })
        }
    }
}
