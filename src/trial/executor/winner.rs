//! A second plan that has finished, and how it takes the place of the first.
//!
//! The run in which it has won goes on, with its rows in place of the first plan's. After that run the execution is changed over
//! to it. So other extensions see one start, the runs that were asked for, and one end.

use super::{Slot, is_row};
use crate::pg::c::{ExecFilterJunk, standard_ExecutorEnd};
use crate::pg::error::forward;
use crate::pg::node::cells;
use crate::pg::resources::Resources;
use crate::pg::running::execution::Execution;
use crate::pg::running::states::add_children;
use crate::pg::{compat, sys};
use std::ptr::null_mut;

#[derive(Clone, Copy)]
pub struct Winner {
    pub(super) second: Execution,
    pub(super) store: *mut sys::Tuplestorestate,
    /// What the second plan has opened. Whoever runs or ends it has to do so with these.
    pub(super) resources: Resources,
}

impl Winner {
    /// The next row for the run of `first`, which has not been changed over yet.
    ///
    /// # Safety
    /// Called in place of its top node. An error may jump over the caller.
    pub(super) unsafe fn next_row(self, first: Execution) -> Slot {
        let top = self.second.planstate;
        let old = first.estate;
        let new = self.second.estate;
        // SAFETY: what the executor does for each row. After an error, PostgreSQL resets the owner and the context.
        unsafe {
            let owner = self.resources.enter();
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, (*new).es_query_cxt);
            let mut row = (*top).ExecProcNode.unwrap_unchecked()(top);
            (*old).es_junkFilter = null_mut();
            if is_row(row) && !(*new).es_junkFilter.is_null() {
                row = ExecFilterJunk((*new).es_junkFilter, row);
            }
            // The run counts the rows of a query, and the plan those that it writes.
            if first.operation != sys::CmdType::CMD_SELECT {
                (*old).es_processed = (*new).es_processed;
            }
            sys::CurrentMemoryContext = caller;
            owner.enter();
            row
        }
    }

    pub fn take_over(self, first: Execution) -> Taken {
        change_over(first, self.second);
        Taken { store: self.store, resources: self.resources }
    }
}

/// Ends an execution's plan, and gives it that of another which has been started beside it.
pub(super) fn change_over(first: Execution, second: Execution) {
    let query = first.raw();
    // SAFETY: a plan may be ended wherever it has stopped. The old context stays, since the portal, the receiver and other
    // extensions have things in it, and know the execution by it. The second plan's is within it.
    unsafe {
        let old = &mut *first.estate;
        let new = &mut *second.estate;
        let context = old.es_query_cxt;
        let total_time = first.totaltime;
        compat::copy_row_counts(old, new);
        copy_trigger_counts(old, new);
        let tables = hashed_subqueries(first);
        let doomed = sys::AllocSetContextCreateInternal(context, c"lpbound".as_ptr(), 0, 1 << 10, 8 << 10);
        // `ExecutorEnd` deletes this context in the place of the real one.
        old.es_query_cxt = doomed;
        old.es_finished = true;
        forward(|| standard_ExecutorEnd(query));
        tables.into_iter().for_each(|table| sys::MemoryContextReset(table));
        new.es_query_cxt = context;
        (*query).plannedstmt = second.plannedstmt;
        (*query).estate = second.estate;
        (*query).planstate = second.planstate;
        (*query).tupDesc = second.tupDesc;
        (*query).totaltime = total_time;
    }
}

/// What an execution that has switched plans has to give back at its end.
#[derive(Clone, Copy)]
pub struct Taken {
    store: *mut sys::Tuplestorestate,
    pub resources: Resources,
}

impl Taken {
    /// Ends the execution, which `next` does.
    pub fn end(self, next: impl FnOnce()) {
        self.resources.run(|| {
            // SAFETY: no row is asked for any more.
            unsafe { sys::tuplestore_end(self.store) };
            next();
        });
        self.resources.release();
    }
}

/// The memory of a plan's hashed subqueries, which ending its nodes does not free.
///
/// # Safety
/// A started execution.
unsafe fn hashed_subqueries(execution: Execution) -> Vec<sys::MemoryContext> {
    let (mut waiting, mut tables) = (vec![execution.planstate], Vec::new());
    while let Some(node) = waiting.pop() {
        // SAFETY: the caller's promise.
        unsafe {
            let subplans = cells((*node).subPlan).iter().map(|cell| cell.ptr_value.cast::<sys::SubPlanState>());
            tables.extend(subplans.map(|subplan| (*subplan).hashtablecxt).filter(|table| !table.is_null()));
            add_children(node, &mut waiting);
        }
    }
    tables
}

fn instrumented_targets(state: &sys::EState) -> impl Iterator<Item = &sys::ResultRelInfo> {
    // SAFETY: a list of those, which last as long as the state.
    let all = unsafe {
        cells(state.es_opened_result_relations).iter().map(|cell| &*cell.ptr_value.cast::<sys::ResultRelInfo>())
    };
    all.filter(|target| !target.ri_TrigInstrument.is_null())
}

/// For EXPLAIN: BEFORE STATEMENT triggers have fired under the first plan, and are not fired again.
///
/// # Safety
/// The states of two plans of one statement.
unsafe fn copy_trigger_counts(old: &sys::EState, new: &sys::EState) {
    // SAFETY: the caller's promise. A target that is instrumented has counts for each of its triggers.
    unsafe {
        for (from, to) in instrumented_targets(old).flat_map(|from| instrumented_targets(new).map(move |to| (from, to)))
        {
            let count = (*from.ri_TrigDesc).numtriggers.min((*to.ri_TrigDesc).numtriggers) as usize;
            for at in (0..count).filter(|_| from.ri_RelationDesc == to.ri_RelationDesc) {
                if (*from.ri_TrigInstrument.add(at)).running {
                    to.ri_TrigInstrument.add(at).write(*from.ri_TrigInstrument.add(at));
                }
            }
        }
    }
}
