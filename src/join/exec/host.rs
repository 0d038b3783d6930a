//! What the engine needs of PostgreSQL's types: its expressions, and comparing, hashing and adding values.

use super::expression::{Expression, Scratch, copy_into, datum};
use super::numbers;
use crate::join::plan::blueprint::{Blueprint, Ordering};
use crate::join::plan::custom::private_lists;
use crate::pg::node::{Node, cells, nodes};
use crate::pg::{Datum, check_interrupts, sys};
use lpbound_core::engine::{Batch, Host, Value, Vector};
use lpbound_core::evaluate::members;
use std::cell::Cell;
use std::rc::Rc;
use std::time::Instant;

/// The functions of one of the program's orders.
struct Order {
    sorting: *mut sys::SortSupportData,
    hashing: *mut sys::FmgrInfo,
}

impl Order {
    fn new(&Ordering { operator, collation, hash }: &Ordering) -> Order {
        // SAFETY: new memory of the query's, which these calls fill in.
        unsafe {
            let sorting = sys::palloc0(size_of::<sys::SortSupportData>()).cast::<sys::SortSupportData>();
            (*sorting).ssup_cxt = sys::CurrentMemoryContext;
            (*sorting).ssup_collation = collation;
            sys::PrepareSortSupportFromOrderingOp(operator, sorting);
            let hashing = sys::palloc0(size_of::<sys::FmgrInfo>()).cast();
            hash.inspect(|&function| sys::fmgr_info(function, hashing));
            Order { sorting, hashing }
        }
    }
}

pub struct Types {
    /// For each input: its number, and its columns on a row of NULLs.
    nulls: Vec<(usize, Vec<Expression>)>,
    calls: Vec<Expression>,
    orders: Vec<Order>,
    pub scratch: Scratch,
    /// Until then, the engine's own work is not interrupted.
    pub grace: Cell<Option<Instant>>,
}

impl Types {
    /// # Safety
    /// The plan is the engine's, with this blueprint, and is being started.
    pub unsafe fn new(plan: *mut sys::CustomScan, blueprint: &Blueprint, scratch: Scratch) -> Types {
        // SAFETY: the caller's promise. The private data is as `plan/node.rs` made it.
        unsafe {
            let [_, nulls, calls] = private_lists((*plan).custom_private);
            let of_input = |(input, columns): (usize, &sys::ListCell)| {
                let column = |(place, node): (usize, Node)| {
                    Expression::new(node, blueprint.program.compares(input, place), scratch)
                };
                (input, nodes(columns.ptr_value.cast()).enumerate().map(column).collect())
            };
            Types {
                nulls: members(blueprint.inputs).zip(cells(nulls)).map(of_input).collect(),
                calls: nodes(calls).map(|call| Expression::new(call, true, scratch).start()).collect(),
                orders: blueprint.orders.iter().map(Order::new).collect(),
                scratch,
                grace: Cell::new(None),
            }
        }
    }

    pub fn forget_parameters(&mut self) {
        let nulls = self.nulls.iter_mut().flat_map(|(_, columns)| columns);
        self.calls.iter_mut().chain(nulls).for_each(Expression::forget_parameters);
    }

    /// # Safety
    /// `result` gives a `numeric`.
    unsafe fn keep_number(&self, room: &mut Vec<u64>, result: impl FnOnce() -> Datum) {
        // SAFETY: the caller's promise.
        self.scratch.run(|| unsafe { copy_into(room, result(), -1) });
    }
}

/// An expression's columns are its arguments, in order.
fn call(expression: &Expression, arguments: &Batch) -> Vector {
    let numbers: Vec<i16> = (1..=arguments.columns.len() as i16).collect();
    // SAFETY: the planner has made it without subplans, and the program gives it values of the right types.
    Rc::unwrap_or_clone(unsafe { expression.evaluate(arguments, &numbers, 0..arguments.rows) })
}

impl Host for Types {
    fn on_nulls(&self, input: usize, place: usize) -> Vector {
        let (_, columns) = self.nulls.iter().find(|(number, _)| *number == input).expect("an input");
        call(&columns[place], &Batch::new(1, []))
    }

    fn call(&self, expression: usize, arguments: &Batch) -> Vector {
        call(&self.calls[expression], arguments)
    }

    fn compare(&self, order: usize, a: Value, b: Value) -> std::cmp::Ordering {
        let (support, [a, b]) = (self.orders[order].sorting, [a, b].map(|value| datum(value).expect("a value")));
        // SAFETY: the program compares by an order only values of its type.
        unsafe {
            let compare = || (*support).comparator.unwrap_unchecked()(a, b, support);
            let ordering = self.scratch.run(|| sys::ffi::pg_guard_ffi_boundary(compare)).cmp(&0);
            if (*support).ssup_reverse { ordering.reverse() } else { ordering }
        }
    }

    fn hash(&self, order: usize, value: Value) -> u64 {
        let Order { sorting, hashing } = self.orders[order];
        // SAFETY: as in `compare`. The planner has made keys only of orders that have a function for this.
        let hash = self.scratch.run(|| unsafe {
            sys::FunctionCall1Coll(hashing, (*sorting).ssup_collation, datum(value).expect("a value"))
        });
        (hash.value() as u32).into()
    }

    fn add(&self, a: &[u64], b: &[u64], room: &mut Vec<u64>) {
        // SAFETY: the program sums in this way only values of `numeric`.
        unsafe { self.keep_number(room, || numbers::sum(a.as_ptr().into(), b.as_ptr().into())) }
    }

    fn multiply(&self, number: &[u64], weight: i64, room: &mut Vec<u64>) {
        // SAFETY: as in `add`.
        unsafe { self.keep_number(room, || numbers::multiplied(number.as_ptr().into(), weight)) }
    }

    fn interrupt(&self) {
        if self.grace.get().is_none_or(|end| Instant::now() >= end) {
            check_interrupts();
        }
    }
}
