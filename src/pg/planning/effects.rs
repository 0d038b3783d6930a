//! Where a finished plan does what cannot be undone, and moving its volatile functions out of its joins.

use super::plan::{Plan, Statement};
use crate::pg::node::{Node, Ptr, cells, nodes};
use crate::pg::sys::{self, NodeTag};
use std::ptr::null_mut;

/// The node that writes first.
#[derive(Clone, Copy)]
pub struct Writer {
    pub plan: Plan,
    /// Its place among the subplans, if it is in a WITH.
    pub subplan: Option<usize>,
}

impl Plan {
    pub fn has_volatile_output(self) -> bool {
        self.targetlist().is_some_and(Node::is_volatile)
    }

    fn is_or_has_volatile(self) -> bool {
        self.descendants().into_iter().any(Plan::has_volatile_output)
    }

    /// Whether its volatile outputs can be computed from copies of its columns, after further rows have been found.
    fn can_compute_late(self) -> bool {
        let mut volatile = self.outputs_and_filters().0.into_iter().filter(|output| output.is_volatile());
        let projects = !matches!(self.type_, NodeTag::T_WindowAgg | NodeTag::T_ProjectSet);
        let has_aggregates = |output: Node| {
            output.descendants().iter().any(|own| matches!(own.type_, NodeTag::T_Aggref | NodeTag::T_GroupingFunc))
        };
        projects
            && self.has_volatile_output()
            && !volatile.any(|output| output.has_subplans() || has_aggregates(output))
    }

    /// Two new target lists in the place of its own. The second reads the first, and calls all volatile functions.
    pub fn split_outputs(self) -> [*mut sys::List; 2] {
        let (mut early, mut late) = (null_mut(), null_mut());
        // SAFETY: a target list, of which only copies are changed.
        unsafe {
            let mut compute_early = |expression: Node| {
                let entry = sys::makeTargetEntry(expression.copy().raw().cast(), 0, null_mut(), false);
                early = sys::lappend(early, entry.cast());
                (*entry).resno = cells(early).len() as i16;
                sys::makeVarFromTargetEntry(sys::OUTER_VAR as _, entry)
            };
            for entry in nodes::<sys::TargetEntry>(self.targetlist) {
                let entry = entry.node().copy().cast::<sys::TargetEntry>().expect("an entry");
                if entry.expr().is_volatile() {
                    entry.expr().columns().for_each(|var| var.raw().write(*compute_early(var.node())));
                } else if entry.expr().cast::<sys::Const>().is_none() {
                    // An INSERT wants to see the constant for a dropped column.
                    (*entry.raw()).expr = compute_early(entry.expr()).cast();
                }
                late = sys::lappend(late, entry.raw().cast());
            }
        }
        [early, late]
    }
}

impl Statement {
    pub fn writer(self) -> Option<Writer> {
        let writes = |writer: &Writer| writer.plan.type_ == NodeTag::T_ModifyTable;
        // SAFETY: a list of plans, some of which may be null.
        let subplans = unsafe { cells(self.subplans).iter().map(|cell| Ptr::new(cell.ptr_value.cast())) };
        let in_with = subplans.enumerate().filter_map(|(at, plan)| Some(Writer { plan: plan?, subplan: Some(at) }));
        in_with.chain([Writer { plan: self.planTree(), subplan: None }]).find(writes)
    }

    /// The lowest node that calls volatile functions, if those can wait until it has all its rows: they are about to be inserted, or
    /// to be sorted. Its parent is first.
    pub fn late_outputs(self) -> Option<[Plan; 2]> {
        use NodeTag::{T_Limit, T_Result, T_Sort, T_SubqueryScan};
        let top = self.writer().map_or(self.planTree(), |writer| writer.plan);
        // SAFETY: the cast follows the tag.
        let operation = self.writer().map(|_| unsafe { (*top.raw().cast::<sys::ModifyTable>()).operation });
        let mut takes_all = match operation {
            None | Some(sys::CmdType::CMD_INSERT) => operation.is_some(),
            Some(_) => return None,
        };
        let (mut parent, mut node) = (top, if takes_all { *top.children().first()? } else { top });
        while let Some(child) = node.children().into_iter().find(|child| child.is_or_has_volatile()) {
            takes_all = match node.type_ {
                T_SubqueryScan | T_Result => takes_all,
                T_Sort | T_Limit => node.type_ == T_Sort,
                _ => return None,
            };
            (parent, node) = (node, child);
        }
        takes_all.then_some(())?;
        let mut subqueries = self.plans().into_iter().skip(1).filter(|plan| plan.type_ != NodeTag::T_ModifyTable);
        (node.can_compute_late() && !subqueries.any(Plan::is_or_has_volatile)).then_some([parent, node])
    }

    /// In a new statement, leaves the volatile functions of that node to a Result above it.
    pub fn compute_late(self) {
        let Some([parent, node]) = self.late_outputs() else { return };
        let [early, late] = node.split_outputs();
        // SAFETY: a finished plan. The parent gets the same columns as before, and the casts follow the tags.
        unsafe {
            (*node.raw()).targetlist = early;
            let result = node.under_new::<sys::Result>(NodeTag::T_Result, late);
            match parent.type_ {
                NodeTag::T_SubqueryScan => (*parent.raw().cast::<sys::SubqueryScan>()).subplan = result,
                _ => (*parent.raw()).lefttree = result,
            }
        }
    }

    /// The subplans that only a writing WITH needs, by their count: all before it, unless a later plan reads one of those.
    fn subplans_of_writer(self, writer: usize) -> usize {
        let is_earlier = |plan: Plan| {
            // SAFETY: the cast follows the tag. Plans are numbered from 1.
            plan.type_ == NodeTag::T_CteScan
                && unsafe { (*plan.raw().cast::<sys::CteScan>()).ctePlanId } as usize <= writer
        };
        if self.plans_beside(writer, writer).flat_map(Plan::descendants).any(is_earlier) { 0 } else { writer }
    }

    /// The main plan and the subplans from `start` on, but for one.
    fn plans_beside(self, other: usize, start: usize) -> impl Iterator<Item = Plan> {
        // SAFETY: a list of plans, some of which may be null.
        let subplans = unsafe { cells(self.subplans).iter().map(|cell| Ptr::new(cell.ptr_value.cast())) };
        let subplans = subplans.enumerate().skip(start).filter(move |&(at, _)| at != other);
        subplans.filter_map(|(_, plan)| plan).chain([self.planTree()])
    }

    /// All that may run after a WITH has begun to write, but for that clause itself. It is empty if there is no such clause.
    pub fn nodes_after_writer(self) -> impl Iterator<Item = Plan> {
        let writer = self.writer().and_then(|writer| writer.subplan).into_iter();
        writer.flat_map(move |at| self.plans_beside(at, self.subplans_of_writer(at))).flat_map(Plan::descendants)
    }
}
