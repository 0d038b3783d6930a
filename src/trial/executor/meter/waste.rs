//! Whether a plan's work goes into rows that one of its nodes rejects.
//!
//! SAFETY, for all functions here that take a node: it is one of a plan whose nodes have their probes, if they give rows.

use super::probe::probe;
use crate::pg::node::{Ptr, cells};
use crate::pg::sys::{self, NodeTag};
use crate::trial::executor::Node;
use crate::trial::executor::race::Waste;

/// A node wastes rows if it reads one for every few steps of the plan, and gives only one of very many.
const STEPS_PER_READ: f64 = 8.0;
const READS_PER_ROW: f64 = 100.0;
/// PostgreSQL's estimate is wrong if it expects this many times as many, and more than a few.
const SHORTFALL: f64 = 10.0;
const FEW_ROWS: f64 = 3.0;

unsafe fn given(node: Node) -> f64 {
    // SAFETY: see the module's comment.
    unsafe { (*probe(node).0).given as f64 }
}

/// An input that a node reads row by row.
#[derive(Clone, Copy)]
struct Input {
    rows_read: f64,
    /// Those that PostgreSQL takes it to have.
    plan_rows: f64,
}

unsafe fn child_input(child: Node) -> Option<Input> {
    // SAFETY: see the module's comment.
    unsafe { Some(Input { rows_read: given(child), plan_rows: (*(*child).plan).plan_rows }) }
}

unsafe fn inputs(node: Node) -> [Option<Input>; 2] {
    // SAFETY: see the module's comment. The cast follows the tag.
    unsafe {
        let probe = &*probe(node).0;
        match (*node).type_ {
            NodeTag::T_NestLoopState | NodeTag::T_HashJoinState => [child_input((*node).lefttree), None],
            NodeTag::T_MergeJoinState => [child_input((*node).lefttree), child_input((*node).righttree)],
            _ if probe.task.filters => {
                let table = &*(*(*node.cast::<sys::ScanState>()).ss_currentRelation).rd_rel;
                [
                    Some(Input { rows_read: (probe.given + probe.rejected) as f64, plan_rows: table.reltuples.into() }),
                    None,
                ]
            }
            _ => [None; 2],
        }
    }
}

fn is_much(rows: f64, steps: f64) -> bool {
    STEPS_PER_READ * rows >= steps
}

/// For a node that has `found` some rows, and is `expected` to find so many in all.
fn waste_of(input: Input, found: f64, expected: f64, steps: f64) -> Waste {
    let expected_so_far = input.rows_read * (expected / input.plan_rows.max(1.0)).min(1.0);
    if !is_much(input.rows_read, steps) || READS_PER_ROW * found > input.rows_read {
        Waste::None
    } else if expected_so_far > SHORTFALL * (found + FEW_ROWS) {
        Waste::Needless
    } else {
        Waste::Expected
    }
}

/// `steps` are this process's own.
pub(super) unsafe fn waste_in(node: Node, steps: f64) -> Waste {
    // SAFETY: see the module's comment. The list has the states of subplans.
    unsafe {
        for cell in cells((*node).subPlan) {
            let state = &*cell.ptr_value.cast::<sys::SubPlanState>();
            if Ptr::new(state.subplan).is_some_and(Ptr::is_reread) && is_much(given(state.planstate), steps) {
                return Waste::Needless;
            }
        }
        let expected = (*(*node).plan).plan_rows;
        inputs(node)
            .into_iter()
            .flatten()
            .map(|input| waste_of(input, given(node), expected, steps))
            .max()
            .unwrap_or_default()
    }
}
