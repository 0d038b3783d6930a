//! Gives the aggregates of a finished plan each row's *weight*, the number of rows that it stands for.
//!
//! This adds no call of a function to the plan, since the user might have no right to it. `running/weights.rs` does the rest.

use super::custom::list;
use super::plan::Plan;
use crate::pg::node::{Node, Ptr, nodes};
use crate::pg::{Oid, sys, text};
use std::ptr::null_mut;

pub type Aggregate = Ptr<sys::Aggref>;

/// The kind of an aggregate that is not of an ordered set.
const NORMAL: u8 = b'n';

/// What repeated rows do to an aggregate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Unaffected,
    Count,
    Sum,
    Average,
}

impl Aggregate {
    /// `None` if its result cannot be had exactly from weights, as that of a sum of floats cannot.
    pub fn kind(self) -> Option<Kind> {
        // SAFETY: a function that exists; the result is a C string.
        let name = || unsafe { text::from_c(sys::get_func_name(self.aggfnoid)) }.unwrap_or_default();
        let is_extreme = || ["min", "max", "bool_and", "bool_or", "every", "bit_and", "bit_or"].contains(&&*name());
        let kind = match self.aggfnoid.to_u32() {
            _ if self.aggkind as u8 != NORMAL || self.node().has_subplans() => return None,
            _ if !self.aggdistinct.is_null() => return Some(Kind::Unaffected),
            sys::F_COUNT_ | sys::F_COUNT_ANY => Kind::Count,
            sys::F_SUM_INT2 | sys::F_SUM_INT4 | sys::F_SUM_INT8 | sys::F_SUM_NUMERIC => Kind::Sum,
            sys::F_AVG_INT2 | sys::F_AVG_INT4 | sys::F_AVG_INT8 | sys::F_AVG_NUMERIC => Kind::Average,
            id if id < sys::FirstGenbkiObjectId && is_extreme() => Kind::Unaffected,
            _ => return None,
        };
        self.aggorder.is_null().then_some(kind)
    }

    /// Names its weight, by that one's number in the Agg node's input. Rows whose weight is NULL are for other aggregates.
    pub fn set_weight(self, number: i16) {
        // SAFETY: an aggregate of a new statement, in which each mention of it is a node of its own.
        unsafe {
            let weight = sys::makeVar(sys::OUTER_VAR, number, sys::INT8OID, -1, Oid::INVALID, 0);
            let own = (!self.aggfilter.is_null()).then_some(self.aggfilter);
            let filters = std::iter::once(is_not_null(weight.cast())).chain(own);
            (*self.raw()).aggfilter = sys::make_ands_explicit(list(filters));
        }
    }

    /// The place in the Agg node's input of the weight that was set.
    pub(in crate::pg) fn weight_place(self) -> usize {
        // SAFETY: null or a valid expression.
        let filter = unsafe { Node::new(self.aggfilter.cast()) }.expect("a filter");
        let first = filter.cast::<sys::BoolExpr>().and_then(|both| both.args().next()).unwrap_or(filter);
        let weight = first.cast::<sys::NullTest>().and_then(|test| test.arg().cast::<sys::Var>());
        weight.expect("a weight").varattno as usize - 1
    }
}

fn made<T>(node: T) -> *mut T {
    // SAFETY: new memory of its size.
    unsafe {
        let place = sys::palloc(size_of::<T>()).cast::<T>();
        place.write(node);
        place
    }
}

fn is_not_null(arg: *mut sys::Expr) -> *mut sys::Expr {
    let (xpr, nulltesttype) = (sys::Expr { type_: sys::NodeTag::T_NullTest }, sys::NullTestType::IS_NOT_NULL);
    made(sys::NullTest { xpr, arg, nulltesttype, argisrow: false, location: -1 }).cast()
}

/// # Safety
/// A target list that may grow, and a valid expression.
unsafe fn append(targets: &mut *mut sys::List, value: *mut sys::Expr) -> i16 {
    // SAFETY: the caller's promise.
    unsafe {
        let number = nodes::<sys::TargetEntry>(*targets).count() as i16 + 1;
        *targets =
            sys::lappend(sys::list_copy(*targets), sys::makeTargetEntry(value, number, null_mut(), false).cast());
        number
    }
}

impl Plan {
    /// The expressions of its output and of its filter.
    pub fn outputs_and_filters(self) -> (Vec<Node>, Vec<Node>) {
        // SAFETY: a target list, and a list of expressions.
        unsafe {
            (nodes::<sys::TargetEntry>(self.targetlist).map(|entry| entry.expr()).collect(), nodes(self.qual).collect())
        }
    }

    /// The places in its input by which an Agg node groups, unless it is a stage of aggregation or has grouping sets.
    pub fn grouped_places(self) -> Option<Vec<usize>> {
        // SAFETY: the cast follows the tag, and the array has this length.
        unsafe {
            let node = (self.type_ == sys::NodeTag::T_Agg).then(|| &*self.raw().cast::<sys::Agg>())?;
            (node.aggsplit == sys::AggSplit::AGGSPLIT_SIMPLE && node.groupingSets.is_null())
                .then(|| (0..node.numCols as usize).map(|at| *node.grpColIdx.add(at) as usize - 1).collect())
        }
    }

    /// Gives our node one more weight, which the nodes `above` it pass on in turn. Returns its number in the last one's output.
    pub fn add_weight(self, above: &[Plan]) -> i16 {
        let column = |level: i32, number: i16| {
            // SAFETY: makes a new node.
            unsafe { sys::makeVar(level, number, sys::INT8OID, -1, Oid::INVALID, 0).cast::<sys::Expr>() }
        };
        // It is never computed, only printed.
        let count = sys::Aggref {
            xpr: sys::Expr { type_: sys::NodeTag::T_Aggref },
            aggfnoid: sys::F_COUNT_.into(),
            aggtype: sys::INT8OID,
            aggstar: true,
            aggkind: NORMAL as _,
            location: -1,
            ..Default::default()
        };
        // SAFETY: nodes of a new statement, each of which has the one before it as its input.
        unsafe {
            let number = append(&mut (*self.as_own().expect("our node")).custom_scan_tlist, made(count).cast());
            let number = append(&mut (*self.raw()).targetlist, column(sys::INDEX_VAR, number));
            above
                .iter()
                .fold(number, |number, plan| append(&mut (*plan.raw()).targetlist, column(sys::OUTER_VAR, number)))
        }
    }

    /// Whether it is our node, and has been given a weight.
    pub(in crate::pg) fn has_weights(self) -> bool {
        // SAFETY: a target list. The inputs' columns come first, and none is an aggregate of this level.
        let last = self.as_own().and_then(|own| unsafe { nodes::<sys::TargetEntry>((*own).custom_scan_tlist) }.last());
        last.is_some_and(|entry| entry.expr().cast::<sys::Aggref>().is_some())
    }

    /// The nodes through which an Agg node's rows pass unchanged, from the one that makes them upwards.
    pub fn aggregated_nodes(self) -> Vec<Plan> {
        let input = |plan: &Plan| {
            plan.children().pop().filter(|_| matches!(plan.type_, sys::NodeTag::T_Sort | sys::NodeTag::T_Gather))
        };
        let mut chain: Vec<Plan> = std::iter::successors(self.children().pop(), input).collect();
        chain.reverse();
        chain
    }
}
