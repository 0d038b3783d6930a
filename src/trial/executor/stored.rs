//! Runs the part of a second plan that has no effects, and puts its rows in a tuplestore. Its top node then gives those rows again.

use super::given::{Given, Owed};
use super::{Node, Slot, is_row};
use crate::error::Error;
use crate::pg::c::{
    ExecFetchSlotMinimalTuple, ExecForceStoreMinimalTuple, MemoryContextReset, tuplestore_gettupleslot,
    tuplestore_puttupleslot,
};
use crate::pg::error::{forward, guard};
use crate::pg::node::cells;
use crate::pg::running::execution::Execution;
use crate::pg::{memory, sys};
use std::ptr::null_mut;

type Store = *mut sys::Tuplestorestate;
type SlotKind = *const sys::TupleTableSlotOps;

/// Stands in for the instrumentation of a node whose rows have been stored.
#[repr(C)]
struct Stored {
    counts: sys::Instrumentation,
    store: Store,
    /// A slot that the store can fill, and one of the kind that the node's parent expects.
    minimal_slot: Slot,
    result_slot: Slot,
}

/// The `ExecProcNode` of such a node.
unsafe extern "C-unwind" fn next_stored_row(node: Node) -> Slot {
    // SAFETY: `replace_by_store` has prepared the node. This frame holds nothing to drop.
    unsafe {
        let Stored { store, minimal_slot, result_slot, .. } = *(*node).instrument.cast();
        if !tuplestore_gettupleslot(store, true, false, minimal_slot) {
            return null_mut();
        }
        ExecForceStoreMinimalTuple(ExecFetchSlotMinimalTuple(minimal_slot, &mut false), result_slot, false);
        result_slot
    }
}

/// The node that is so many below the first writer, or else below the top, and the instrumentation of those above it.
///
/// # Safety
/// A started execution, here and below.
unsafe fn node_at_depth(second: Execution, depth: usize) -> (Node, Vec<*mut sys::Instrumentation>) {
    let writer_in_with = second.statement().writer().and_then(|writer| writer.subplan);
    let mut above = Vec::new();
    // SAFETY: the caller's promise. The cast follows the tag.
    unsafe {
        let mut node = match writer_in_with {
            Some(at) => cells((*second.estate).es_subplanstates)[at].ptr_value.cast(),
            None => second.planstate,
        };
        for _ in 0..depth {
            above.extend((*node).instrument.as_mut().map(std::ptr::from_mut));
            let is_subquery = (*node).type_ == sys::NodeTag::T_SubqueryScanState;
            node = if is_subquery { (*node.cast::<sys::SubqueryScanState>()).subplan } else { (*node).lefttree };
            assert!(!node.is_null(), "a node with one input");
        }
        (node, above)
    }
}

/// The loop of `ExecutePlan`. It stores all rows but those that a cursor has given, and returns the kind of their slot. `None` if there
/// are too many. An error may jump over it.
unsafe fn fill_store(node: Node, store: Store, too_many_rows: u64, owed: &mut Owed) -> Option<SlotKind> {
    let mut kind = &raw const sys::TTSOpsMinimalTuple;
    // SAFETY: the caller's promise. Every node has its function.
    unsafe {
        for _ in 0..too_many_rows {
            if let Some(row_context) = (*(*node).state).es_per_tuple_exprcontext.as_ref() {
                MemoryContextReset(row_context.ecxt_per_tuple_memory);
            }
            let row = (*node).ExecProcNode.unwrap_unchecked()(node);
            if !is_row(row) {
                return Some(kind);
            }
            kind = (*row).tts_ops;
            let was_given = !owed.is_empty() && guard(|| owed.settle(row).unwrap_or_else(|| Error::OtherRows.raise()));
            if !was_given {
                tuplestore_puttupleslot(store, row);
            }
        }
    }
    None
}

/// Ends all that a plan's nodes have under way: their parallel workers, and their calls of functions that return sets. None of that
/// survives the subtransaction in which it began. Neither the node nor a subplan that has begun may run again.
unsafe fn shut_down(node: Node) {
    // SAFETY: the caller's promise. The lists have the states of plans, some of which may be null, and contexts.
    unsafe {
        let state = (*node).state;
        sys::ExecShutdownNode(node);
        for subplan in cells((*state).es_subplanstates) {
            sys::ExecShutdownNode(subplan.ptr_value.cast());
        }
        let contexts = cells((*state).es_exprcontexts).iter().map(|cell| cell.ptr_value.cast::<sys::ExprContext>());
        let calling: Vec<_> = contexts.filter(|&context| !(*context).ecxt_callbacks.is_null()).collect();
        calling.into_iter().for_each(|context| sys::ReScanExprContext(context));
    }
}

/// Makes a node give the rows of a store from now on, in slots of this kind.
unsafe fn replace_by_store(node: Node, store: Store, kind: SlotKind) {
    // SAFETY: the caller's promise. `Stored` begins with the counts, which is all that the executor reads of it.
    unsafe {
        let sys::PlanState { state, ps_ResultTupleDesc: description, instrument, .. } = *node;
        let stored = sys::palloc(size_of::<Stored>()).cast::<Stored>();
        stored.write(Stored {
            counts: instrument.as_ref().copied().unwrap_or_default(),
            store,
            minimal_slot: sys::ExecInitExtraTupleSlot(state, description, &raw const sys::TTSOpsMinimalTuple),
            result_slot: sys::ExecInitExtraTupleSlot(state, description, kind),
        });
        (*node).instrument = stored.cast();
        (*node).ExecProcNode = Some(next_stored_row);
    }
}

/// Runs the node at this depth of a plan that has just been started. It fails if that has too many rows, or lacks some that were `given`.
pub(super) fn store_rows(second: Execution, depth: usize, too_many_rows: u64, given: Option<&Given>) -> Store {
    let state = second.estate;
    let is_parallel = second.statement().parallelModeNeeded;
    // SAFETY: what `ExecutorRun` does, for a part of a plan.
    unsafe {
        let mut owed = Owed::new(given, second);
        let (node, above) = node_at_depth(second, depth);
        let outer_context = sys::MemoryContextSwitchTo((*state).es_query_cxt);
        let store = sys::tuplestore_begin_heap(false, false, (memory::work_bytes() / 1024) as i32);
        (*state).es_use_parallel_mode = is_parallel;
        if is_parallel {
            sys::EnterParallelMode();
        }
        above.iter().for_each(|&counts| sys::InstrStartNode(counts));
        let kind = forward(|| fill_store(node, store, too_many_rows, &mut owed));
        let kind = kind.filter(|_| owed.is_empty()).unwrap_or_else(|| Error::OtherRows.raise());
        above.iter().for_each(|&counts| sys::InstrStopNode(counts, 0.0));
        shut_down(node);
        (*state).es_use_parallel_mode = false;
        if is_parallel {
            sys::ExitParallelMode();
        }
        replace_by_store(node, store, kind);
        sys::MemoryContextSwitchTo(outer_context);
        store
    }
}
