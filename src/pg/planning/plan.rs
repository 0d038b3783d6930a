//! Finished plans: their joins, and running them for their row counts.

use super::query::Query;
use crate::pg::node::{Ptr, cells, members};
use crate::pg::{compat, sys, text};
use std::ffi::c_void;
use std::ptr::null_mut;

pub type Statement = Ptr<sys::PlannedStmt>;
pub type Plan = Ptr<sys::Plan>;

/// What a query is planned with, beside itself.
#[derive(Clone, Copy)]
pub struct Arguments {
    pub options: i32,
    pub parameters: sys::ParamListInfo,
}

impl Arguments {
    /// Without parameters or parallel workers.
    pub const SERIAL: Arguments = Arguments { options: 0, parameters: null_mut() };

    /// Plans a query, which is changed, as any statement is planned.
    pub fn plan(self, query: Query) -> Statement {
        // SAFETY: a valid query, and parameters that are null or EXPLAIN's own.
        unsafe { Ptr::new(sys::pg_plan_query(query.raw(), c"".as_ptr(), self.options, self.parameters)) }
            .expect("a plan")
    }
}

/// # Safety
/// `list` is null or a list of plans, some of which may be null.
unsafe fn plans(list: *mut sys::List) -> Vec<Plan> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().filter_map(|cell| Ptr::new(cell.ptr_value.cast())).collect() }
}

impl Plan {
    pub fn children(self) -> Vec<Plan> {
        use sys::NodeTag::{T_Append, T_CustomScan, T_MergeAppend, T_SubqueryScan};
        let plan = self.raw();
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            match self.type_ {
                T_Append => plans((*plan.cast::<sys::Append>()).appendplans),
                T_MergeAppend => plans((*plan.cast::<sys::MergeAppend>()).mergeplans),
                T_CustomScan => plans((*plan.cast::<sys::CustomScan>()).custom_plans),
                T_SubqueryScan => Ptr::new((*plan.cast::<sys::SubqueryScan>()).subplan).into_iter().collect(),
                _ => [self.lefttree, self.righttree].into_iter().filter_map(|child| Ptr::new(child)).collect(),
            }
        }
    }

    pub fn is_join(self) -> bool {
        use sys::NodeTag::{T_CustomScan, T_HashJoin, T_MergeJoin, T_NestLoop};
        matches!(self.type_, T_NestLoop | T_MergeJoin | T_HashJoin)
            || (self.type_ == T_CustomScan && self.children().len() > 1)
    }

    /// The indexes in the statement's range table of what this node itself scans.
    fn scanned(self) -> Vec<usize> {
        use sys::NodeTag::*;
        let is_scan = matches!(
            self.type_,
            T_SeqScan
                | T_SampleScan
                | T_IndexScan
                | T_IndexOnlyScan
                | T_BitmapHeapScan
                | T_TidScan
                | T_TidRangeScan
                | T_SubqueryScan
                | T_FunctionScan
                | T_ValuesScan
                | T_TableFuncScan
                | T_CteScan
                | T_NamedTuplestoreScan
                | T_WorkTableScan
                | T_CustomScan
        );
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            match self.type_ {
                T_ForeignScan => members((*self.raw().cast::<sys::ForeignScan>()).fs_relids).collect(),
                _ => is_scan
                    .then(|| (*self.raw().cast::<sys::Scan>()).scanrelid as usize)
                    .filter(|&index| index > 0)
                    .into_iter()
                    .collect(),
            }
        }
    }

    /// Lowers the rows for which a Hash node first lays out its batches.
    pub fn limit_hashed_rows(self, most: f64) {
        // SAFETY: the node is cast only to what its tag says, and a Hash has an input.
        unsafe {
            if let Some(hash) = self.raw().cast::<sys::Hash>().as_mut().filter(|_| self.type_ == sys::NodeTag::T_Hash) {
                hash.rows_total = hash.rows_total.min(most);
                (*hash.plan.lefttree).plan_rows = (*hash.plan.lefttree).plan_rows.min(most);
            }
        }
    }

    /// This node and all below it, parents first.
    pub fn descendants(self) -> Vec<Plan> {
        let (mut found, mut waiting) = (Vec::new(), vec![self]);
        while let Some(plan) = waiting.pop() {
            found.push(plan);
            waiting.extend(plan.children().into_iter().rev());
        }
        found
    }
}

impl Statement {
    /// The main plan, and those of subqueries that are run apart from it.
    pub fn plans(self) -> Vec<Plan> {
        // SAFETY: a valid statement.
        unsafe { Ptr::new(self.planTree).into_iter().chain(plans(self.subplans)).collect() }
    }

    /// What is scanned at or below a node. A range table entry keeps its alias from the planner's
    /// state into the statement, so the alias's address tells which it was.
    pub fn aliases_below(self, plan: Plan) -> Vec<usize> {
        // SAFETY: a list of range table entries.
        let alias = |index: usize| unsafe {
            cells(self.rtable).get(index - 1).map(|cell| (*cell.ptr_value.cast::<sys::RangeTblEntry>()).eref.addr())
        };
        plan.descendants().into_iter().flat_map(Plan::scanned).filter_map(alias).collect()
    }

    /// Runs the plan and discards its rows. Gives each node that ran by its id, with its rows per run.
    pub fn run(self, source: &str) -> Vec<(i32, f64)> {
        extern "C-unwind" fn note(state: *mut sys::PlanState, found: *mut c_void) -> bool {
            // SAFETY: `found` is the list below.
            unsafe { (*found.cast::<Vec<*mut sys::PlanState>>()).push(state) };
            false
        }
        let source = text::encode(source);
        // SAFETY: the executor's usual sequence, under the caller's snapshot. Each state has
        // instrumentation, which is read before the executor ends.
        unsafe {
            let (snapshot, counting) = (sys::GetActiveSnapshot(), sys::InstrumentOption::INSTRUMENT_ROWS as i32);
            let source = sys::pstrdup(source.as_ptr());
            let query = sys::CreateQueryDesc(
                self.raw(),
                source,
                snapshot,
                null_mut(),
                sys::None_Receiver,
                null_mut(),
                null_mut(),
                counting,
            );
            sys::ExecutorStart(query, 0);
            compat::run_to_end(query);
            sys::ExecutorFinish(query);
            let (mut waiting, mut counts) = (vec![(*query).planstate], Vec::new());
            while let Some(state) = waiting.pop() {
                sys::planstate_tree_walker(state, Some(note), (&raw mut waiting).cast());
                sys::InstrEndLoop((*state).instrument);
                let counted = &*(*state).instrument;
                counts.extend(
                    (counted.nloops > 0.0).then(|| ((*(*state).plan).plan_node_id, counted.ntuples / counted.nloops)),
                );
            }
            sys::ExecutorEnd(query);
            sys::FreeQueryDesc(query);
            counts
        }
    }
}
