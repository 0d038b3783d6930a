//! The state of a running node.

use super::table::Table;
use crate::join::plan::custom::private_lists;
use crate::pg::error::forward;
use crate::pg::node::{Node, Ptr, nodes};
use crate::pg::{Datum, check_interrupts, memory, sys};
use crate::rewrite::nodes::relay::{Relay, Slot};
use std::ops::Range;
use std::ptr::null_mut;

type Expression = *mut sys::ExprState;

/// One side of an equality, with the function that hashes it.
struct Side {
    value: Expression,
    function: *mut sys::FmgrInfo,
    collation: sys::Oid,
}

impl Side {
    /// # Safety
    /// A hashable equality of a node that is being started.
    unsafe fn new(key: Ptr<sys::OpExpr>, at: usize, node: *mut sys::PlanState) -> Side {
        let mut functions = [sys::Oid::INVALID; 2];
        // SAFETY: the caller's promise.
        unsafe {
            assert!(sys::get_op_hash_functions(key.opno, &raw mut functions[0], &raw mut functions[1]));
            let function = sys::palloc0(size_of::<sys::FmgrInfo>()).cast();
            sys::fmgr_info(functions[at], function);
            let value = sys::ExecInitExpr(key.node().arguments()[at].raw().cast(), node);
            Side { value, function, collation: key.inputcollid }
        }
    }
}

pub struct Lookup {
    relay: Relay,
    /// The sides that read the relation's row, and those that give the wanted values.
    sides: [Vec<Side>; 2],
    /// The conditions at which a range starts, those at which it ends, and the column by which the input is sorted.
    range: [Vec<Expression>; 3],
    table: Option<Table>,
    /// The places of the rows that are yet to be tested for the present values.
    found: Option<Range<usize>>,
}

impl Lookup {
    /// # Safety
    /// `node` is the state of a plan of this node, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32) -> Lookup {
        // SAFETY: the caller's promise.
        unsafe {
            let (relay, state) = (Relay::begin(node, flags), node.cast::<sys::PlanState>());
            let [keys, range @ ..] = private_lists::<4>(relay.plan().custom_exprs);
            let sides = [0, 1].map(|at| nodes(keys).map(|key| Side::new(key, at, state)).collect());
            let range =
                range.map(|list| nodes(list).map(|own: Node| sys::ExecInitExpr(own.raw().cast(), state)).collect());
            Lookup { relay, sides, range, table: None, found: None }
        }
    }

    /// `None` for NULL.
    fn compute(&self, expression: Expression) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: one of the node's own expressions. A row is shown if it reads one.
        let value = unsafe {
            forward(|| (*expression).evalfunc.unwrap_unchecked()(expression, self.relay.context(), &mut is_null))
        };
        (!is_null).then_some(value)
    }

    /// `None` if a value is NULL, and so equals nothing.
    fn hash(&self, sides: &[Side]) -> Option<u32> {
        sides.iter().try_fold(0u32, |hash, side| {
            // SAFETY: the hash function for the value's type.
            let own = unsafe { sys::FunctionCall1Coll(side.function, side.collation, self.compute(side.value)?) };
            Some(hash.rotate_left(1) ^ own.value() as u32)
        })
    }

    fn read_input(&self, add: &mut dyn FnMut(u32, &[u64])) {
        let mut words: Vec<u64> = Vec::new();
        while self.relay.read() {
            self.relay.in_scratch(|| {
                let is_in_order = self.range[2].iter().all(|&column| self.compute(column).is_some());
                let Some(hash) = self.hash(&self.sides[0]).filter(|_| is_in_order) else { return };
                words.clear();
                self.relay.store(&mut words);
                add(hash, &words);
            });
        }
    }

    fn show(&mut self, place: usize) {
        let row = self.table.as_mut().expect("a table").row(place);
        // SAFETY: the table has what `read_input` has stored.
        unsafe { self.relay.show_stored(&row) };
    }

    /// Whether the row that is shown meets one of the lists of conditions in `range`.
    fn meets(&self, list: usize) -> bool {
        let holds = |&condition: &Expression| self.compute(condition).is_some_and(|truth| truth.value() as u8 != 0);
        self.range[list].is_empty() || self.relay.in_scratch(|| self.range[list].iter().all(holds))
    }

    /// The places of the rows that may have the present values, from the start of their range on.
    fn find(&mut self) -> Range<usize> {
        let Some(hash) = self.relay.in_scratch(|| self.hash(&self.sides[1])) else { return 0..0 };
        if self.table.is_none() {
            self.table = Some(Table::build(memory::hash_bytes(), |add| self.read_input(add)));
        }
        let Range { mut start, end } = self.table.as_mut().expect("a table").places(hash);
        let mut beyond = if self.range[0].is_empty() { start } else { end };
        while start < beyond {
            let middle = start.midpoint(beyond);
            self.show(middle);
            if self.meets(0) { beyond = middle } else { start = middle + 1 }
        }
        start..end
    }

    /// The next row, or null at the end.
    pub fn next_row(&mut self) -> Slot {
        let mut found = self.found.take().unwrap_or_else(|| self.find());
        let mut result = None;
        while result.is_none()
            && let Some(place) = found.next()
        {
            check_interrupts();
            self.show(place);
            match self.meets(1) {
                true => result = self.relay.output(),
                false => found = 0..0,
            }
        }
        self.found = Some(found);
        result.unwrap_or(null_mut())
    }

    /// Readies it for other values. The rows are read again only if they depend on a parameter that has changed.
    pub fn rescan(&mut self) {
        self.found = None;
        if self.relay.pass_on_changes() {
            self.reset();
        }
    }

    /// Frees the rows and the temporary files.
    pub fn reset(&mut self) {
        self.table.take().into_iter().for_each(Table::close);
    }
}
