//! Gives the aggregates of a finished plan each row's *weight*, the number of rows that it stands for.
//!
//! This adds no call of a function to the plan, since the user might have no right to it. `exec/weights.rs` does the rest.

use super::aggregates::{Aggregate, NORMAL};
use super::custom::{Provider, list, made};
use crate::pg::node::{Node, nodes};
use crate::pg::planning::plan::Plan;
use crate::pg::{Oid, sys};
use std::ptr::null_mut;

impl Aggregate {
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
    pub(in crate::join) fn weight_place(self) -> usize {
        // SAFETY: null or a valid expression.
        let filter = unsafe { Node::new(self.aggfilter.cast()) }.expect("a filter");
        let first = filter.cast::<sys::BoolExpr>().and_then(|both| both.args().next()).unwrap_or(filter);
        let weight = first.cast::<sys::NullTest>().and_then(|test| test.arg().cast::<sys::Var>());
        weight.expect("a weight").varattno as usize - 1
    }
}

pub(super) fn is_not_null(arg: *mut sys::Expr) -> *mut sys::Expr {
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
            let number = append(
                &mut (*self.as_own(Provider::Multiway).expect("our node")).custom_scan_tlist,
                made(count).cast(),
            );
            let number = append(&mut (*self.raw()).targetlist, column(sys::INDEX_VAR, number));
            above
                .iter()
                .fold(number, |number, plan| append(&mut (*plan.raw()).targetlist, column(sys::OUTER_VAR, number)))
        }
    }

    /// Whether it is our node, and has been given a weight.
    pub(in crate::join) fn has_weights(self) -> bool {
        // SAFETY: a target list. The inputs' columns come first, and none is an aggregate of this level.
        let last = self
            .as_own(Provider::Multiway)
            .and_then(|own| unsafe { nodes::<sys::TargetEntry>((*own).custom_scan_tlist) }.last());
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
