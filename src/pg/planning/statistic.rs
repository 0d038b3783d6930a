//! Giving the planner a column's own statistics, with another count of distinct values.

use crate::pg::c::heap_freetuple;
use crate::pg::node::{Ptr, Rel, Root};
use crate::pg::{lookup, sys};
use std::cell::Cell;

/// The planner's question for the statistics of a table's column.
#[derive(Clone, Copy)]
pub struct StatisticCall {
    pub root: Root,
    pub entry: Ptr<sys::RangeTblEntry>,
    pub column: i16,
    answer: *mut sys::VariableStatData,
}

thread_local!(static ASKING: Cell<bool> = const { Cell::new(false) });

impl StatisticCall {
    /// `None` for the question that [`Self::answer`] asks in turn.
    ///
    /// # Safety
    /// The arguments are those of the hook.
    pub unsafe fn new(
        root: *mut sys::PlannerInfo,
        entry: *mut sys::RangeTblEntry,
        column: i16,
        answer: *mut sys::VariableStatData,
    ) -> Option<StatisticCall> {
        // SAFETY: the caller's promise.
        let (root, entry) = unsafe { (Ptr::new(root)?, Ptr::new(entry)?) };
        (!ASKING.get()).then_some(StatisticCall { root, entry, column, answer })
    }

    pub fn rel(self) -> Option<Rel> {
        let root = self.root;
        // SAFETY: the array has this size.
        let has_entry = |&index: &usize| unsafe { *root.simple_rte_array.add(index) } == self.entry.raw();
        root.rel((1..root.simple_rel_array_size as usize).find(has_entry)?)
    }

    /// Answers with what PostgreSQL would have found, its check of privileges included, but with
    /// this `n_distinct`.
    pub fn answer(self, rel: Rel, distinct: f32) -> Option<()> {
        struct Asking;
        impl Drop for Asking {
            fn drop(&mut self) {
                ASKING.set(false);
            }
        }
        let (type_id, collation) = lookup::column_type(self.entry.relid, self.column)?;
        let (mut found, _asking) = (sys::VariableStatData::default(), Asking);
        ASKING.set(true);
        // SAFETY: a column of a relation of this level. The tuple is a row of pg_statistic, and only
        // a copy is changed, which the planner frees.
        unsafe {
            let column = sys::makeVar(rel.relid as _, self.column, type_id, -1, collation, 0);
            sys::examine_variable(self.root.raw(), column.cast(), 0, &mut found);
            let release = found.freefunc.filter(|_| !found.statsTuple.is_null())?;
            let copy = sys::heap_copytuple(found.statsTuple);
            release(found.statsTuple);
            (*sys::heap_tuple_get_struct::<sys::FormData_pg_statistic>(copy)).stadistinct = distinct;
            let answer = &mut *self.answer;
            (answer.statsTuple, answer.acl_ok) = (copy, found.acl_ok);
            answer.freefunc = Some(heap_freetuple);
        }
        Some(())
    }
}
