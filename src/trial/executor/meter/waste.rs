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

/// For each input that the node reads row by row: the rows read so far, and those that PostgreSQL takes it to have.
unsafe fn inputs(node: Node) -> [Option<[f64; 2]>; 2] {
    // SAFETY: see the module's comment. The cast follows the tag.
    unsafe {
        let of = |input: Node| Some([given(input), (*(*input).plan).plan_rows]);
        match (*node).type_ {
            NodeTag::T_NestLoopState | NodeTag::T_HashJoinState => [of((*node).lefttree), None],
            NodeTag::T_MergeJoinState => [of((*node).lefttree), of((*node).righttree)],
            _ if (*probe(node).0).role.filters => {
                let table = &*(*(*node.cast::<sys::ScanState>()).ss_currentRelation).rd_rel;
                let own = &*probe(node).0;
                [Some([(own.given + own.rejected) as f64, table.reltuples.into()]), None]
            }
            _ => [None; 2],
        }
    }
}

/// `steps` are this process's own.
pub(super) unsafe fn waste_in(node: Node, steps: f64) -> Waste {
    let is_much = |rows: f64| STEPS_PER_READ * rows >= steps;
    // SAFETY: see the module's comment. The list has the states of subplans.
    unsafe {
        let mut subplans = cells((*node).subPlan).iter().map(|cell| &*cell.ptr_value.cast::<sys::SubPlanState>());
        if subplans.any(|own| Ptr::new(own.subplan).is_some_and(Ptr::is_reread) && is_much(given(own.planstate))) {
            return Waste::Needless;
        }
        let (found, expected) = (given(node), (*(*node).plan).plan_rows);
        let of_input = |[read, all]: [f64; 2]| match read * (expected / all.max(1.0)).min(1.0) {
            _ if !is_much(read) || READS_PER_ROW * found > read => Waste::None,
            expected if expected > SHORTFALL * (found + FEW_ROWS) => Waste::Needless,
            _ => Waste::Expected,
        };
        inputs(node).into_iter().flatten().map(of_input).max().unwrap_or_default()
    }
}
