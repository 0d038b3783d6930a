//! What is done in a pause of the first plan: making the second plan, and running it as far as that has no effect.

use super::given::{Given, Owed};
use super::race::{Race, State, Waste};
use super::shelter::{self, Loss};
use super::winner::{Winner, change_over};
use super::{Node, Slot, clock, is_row};
use crate::error::Error;
use crate::pg::c::{
    ExecFetchSlotMinimalTuple, ExecForceStoreMinimalTuple, MemoryContextReset, standard_ExecutorStart,
    tuplestore_gettupleslot, tuplestore_puttupleslot,
};
use crate::pg::error::{forward, guard};
use crate::pg::node::{Ptr, cells, oids};
use crate::pg::planning::plan::Statement;
use crate::pg::resources::Resources;
use crate::pg::running::audit::unaudited;
use crate::pg::running::execution::{Execution, Memory};
use crate::pg::running::worker;
use crate::pg::{check_interrupts, memory, sys};
use crate::settings;
use std::ptr::null_mut;
use std::time::Duration;

/// A first plan that waits between two of its nodes.
pub struct Pause<'a> {
    /// Its work so far.
    pub steps: u64,
    pub waste: Waste,
    pub(super) given: Option<&'a Given>,
    pub(super) execution: Execution,
    pub(super) race: &'a Race,
    pub(super) contexts: &'a dyn Fn() -> Vec<*mut sys::ParallelContext>,
}

/// A run of a second plan.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub statement: Statement,
    /// How many of its nodes have effects, or lie above one that has. Those are not run.
    pub depth: usize,
    /// In seconds.
    pub limit: f64,
    /// It is lost if it has this many rows.
    pub too_many_rows: u64,
    /// For tests.
    pub is_endless: bool,
}

impl Pause<'_> {
    /// Runs `work` in the shelter. The first plan's workers wait meanwhile, since they might take its processor.
    fn shelter<T>(
        &self,
        limit: f64,
        work: impl FnOnce() -> T,
        accept: impl FnOnce() -> bool,
    ) -> Result<(T, Resources), Loss> {
        self.race.pause();
        // SAFETY: a plan holds no lightweight lock between its nodes, and no trial begins in parallel mode.
        let outcome = unsafe { shelter::run(&(self.contexts)(), limit, work, accept) };
        self.race.resume();
        outcome
    }

    /// Runs a second planning within `limit` seconds.
    pub fn plan<T>(&self, limit: f64, work: impl FnOnce() -> T) -> Result<T, Loss> {
        let limit = if settings::has_step_clock() { f64::INFINITY } else { limit };
        let (planned, resources) = self.shelter(limit, || unaudited(work), || true)?;
        resources.release();
        Ok(planned)
    }

    /// If the attempt ends in time, the first plan is dropped.
    pub fn attempt(&self, attempt: Attempt) -> Result<Winner, Loss> {
        let counts_steps = settings::has_step_clock() && !attempt.is_endless;
        let limit = if counts_steps { f64::INFINITY } else { attempt.limit };
        self.execution.with_memory(|memory| {
            let work = || self.run(attempt, memory, counts_steps);
            let ((second, store), resources) = self.shelter(limit, work, || self.race.decide(State::Dropped))?;
            Ok(Winner { second, store, resources })
        })
    }

    fn run(&self, attempt: Attempt, memory: &Memory, counts_steps: bool) -> (Execution, *mut sys::Tuplestorestate) {
        let second = memory.make(|| self.execution.with_snapshot(|| start(self.execution, attempt.statement)));
        let store = match counts_steps {
            true => clock::limit(second, attempt.limit, || store_rows(second, attempt, self.given)),
            false => store_rows(second, attempt, self.given),
        };
        if attempt.is_endless {
            wait_until_cancelled();
        }
        (second, store)
    }
}

fn wait_until_cancelled() -> ! {
    loop {
        check_interrupts();
        worker::nap(Duration::from_secs(1));
    }
}

/// Calls `work` with a pause before an execution's first run, if there can be one.
pub fn before_run<T>(execution: Execution, work: impl FnOnce(&Pause) -> T) -> Option<T> {
    let (race, contexts) = (&Race::default(), &Vec::new);
    let (steps, waste, given) = Default::default();
    shelter::is_available().then(|| work(&Pause { steps, waste, given, execution, race, contexts }))
}

/// Gives an execution that has not run another plan of its query.
pub fn replace_plan(execution: Execution, statement: Statement) {
    change_over(execution, execution.with_snapshot(|| start(execution, statement)));
}

/// Locks every index that planning will open, unless that needs a wait. A cached plan has locked only those that it uses.
pub fn lock_indexes(first: Statement) -> bool {
    let lock_all = |entry: Ptr<sys::RangeTblEntry>| {
        // SAFETY: a table that the first plan has locked, and its own list of indexes.
        unsafe {
            let table = sys::relation_open(entry.relid, sys::NoLock as i32);
            let indexes = sys::RelationGetIndexList(table);
            sys::relation_close(table, sys::NoLock as i32);
            oids(indexes).all(|index| sys::ConditionalLockRelationOid(index, entry.rellockmode))
        }
    };
    // PostgreSQL has not locked a partition that it has pruned from a cached plan.
    let is_locked = |entry: &Ptr<sys::RangeTblEntry>| {
        // SAFETY: plain values.
        unsafe { sys::ConditionalLockRelationOid(entry.relid, entry.rellockmode) }
    };
    let mut tables = first.rtable().filter(|entry| entry.rtekind == sys::RTEKind::RTE_RELATION);
    tables.all(|entry| is_locked(&entry) && lock_all(entry))
}

/// Starts a second plan beside the first, with its snapshot and parameters. No other extension hears of it.
fn start(first: Execution, second: Statement) -> Execution {
    // SAFETY: a copy of a started execution, less all that a start fills in.
    unsafe {
        let state = &*first.estate;
        let query = sys::palloc(size_of::<sys::QueryDesc>()).cast::<sys::QueryDesc>();
        let (estate, planstate, totaltime) = Default::default();
        query.write(sys::QueryDesc { plannedstmt: second.raw(), estate, planstate, totaltime, ..*first });
        // The statement has begun its level of AFTER triggers already, and will end it once.
        let flags = state.es_top_eflags | sys::EXEC_FLAG_SKIP_TRIGGERS as i32;
        unaudited(|| forward(|| standard_ExecutorStart(query, flags)));
        ((*(*query).estate).es_top_eflags, (*(*query).estate).es_output_cid) =
            (state.es_top_eflags, state.es_output_cid);
        Ptr::new(query).expect("an execution")
    }
}

/// Stands in for the instrumentation of a node whose rows have been stored.
#[repr(C)]
struct Stored {
    counts: sys::Instrumentation,
    store: *mut sys::Tuplestorestate,
    /// A slot that the store can fill, and one of the kind that the node's parent expects.
    slots: [Slot; 2],
}

/// The function of such a node.
unsafe extern "C-unwind" fn replay(node: Node) -> Slot {
    // SAFETY: `store_rows` has prepared the node. This frame holds nothing to drop.
    unsafe {
        let Stored { store, slots: [stored, given], .. } = *(*node).instrument.cast();
        if !tuplestore_gettupleslot(store, true, false, stored) {
            return null_mut();
        }
        ExecForceStoreMinimalTuple(ExecFetchSlotMinimalTuple(stored, &mut false), given, false);
        given
    }
}

/// Ends all that a plan's nodes have under way: their parallel workers, and their calls of functions that return sets. None of that
/// survives the subtransaction in which it began.
///
/// # Safety
/// `node` is of this execution, and neither it nor a subplan that has begun is run again.
unsafe fn shut_down(state: *mut sys::EState, node: Node) {
    // SAFETY: the caller's promise. The lists have the states of plans, some of which may be null, and contexts.
    unsafe {
        sys::ExecShutdownNode(node);
        for subplan in cells((*state).es_subplanstates) {
            sys::ExecShutdownNode(subplan.ptr_value.cast());
        }
        let contexts = cells((*state).es_exprcontexts).iter().map(|cell| cell.ptr_value.cast::<sys::ExprContext>());
        let calling: Vec<_> = contexts.filter(|&context| !(*context).ecxt_callbacks.is_null()).collect();
        calling.into_iter().for_each(|context| sys::ReScanExprContext(context));
    }
}

/// Runs the node that is at the attempt's depth below the first writer, or else the top, to its end. It then gives its rows again, less those
/// `given`, from the store that is returned.
fn store_rows(second: Execution, attempt: Attempt, given: Option<&Given>) -> *mut sys::Tuplestorestate {
    // SAFETY: what the executor does to run a plan, for a part of one that has just been started.
    unsafe {
        let (state, mut above, mut owed) = (second.estate, Vec::new(), Owed::new(given, second));
        let in_with = second.statement().writer().and_then(|writer| writer.subplan);
        let mut node = in_with.map_or(second.planstate, |at| cells((*state).es_subplanstates)[at].ptr_value.cast());
        for _ in 0..attempt.depth {
            above.extend((*node).instrument.as_mut().map(std::ptr::from_mut));
            let is_subquery = (*node).type_ == sys::NodeTag::T_SubqueryScanState;
            node = if is_subquery { (*node.cast::<sys::SubqueryScanState>()).subplan } else { (*node).lefttree };
            assert!(!node.is_null(), "a node with one input");
        }
        let caller = sys::MemoryContextSwitchTo((*state).es_query_cxt);
        let store = sys::tuplestore_begin_heap(false, false, (memory::work_bytes() / 1024) as i32);
        (*state).es_use_parallel_mode = second.statement().parallelModeNeeded;
        if (*state).es_use_parallel_mode {
            sys::EnterParallelMode();
        }
        above.iter().for_each(|&counts| sys::InstrStartNode(counts));
        let kind = forward(|| {
            let mut kind = &raw const sys::TTSOpsMinimalTuple;
            for _ in 0..attempt.too_many_rows {
                if let Some(row_context) = (*state).es_per_tuple_exprcontext.as_ref() {
                    MemoryContextReset(row_context.ecxt_per_tuple_memory);
                }
                let row = (*node).ExecProcNode.unwrap_unchecked()(node);
                if !is_row(row) {
                    return Some(kind);
                }
                kind = (*row).tts_ops;
                if owed.is_empty() || !guard(|| owed.settle(row).unwrap_or_else(|| Error::OtherRows.raise())) {
                    tuplestore_puttupleslot(store, row);
                }
            }
            None
        });
        let kind = kind.filter(|_| owed.is_empty()).unwrap_or_else(|| Error::OtherRows.raise());
        above.iter().for_each(|&counts| sys::InstrStopNode(counts, 0.0));
        shut_down(state, node);
        if std::mem::take(&mut (*state).es_use_parallel_mode) {
            sys::ExitParallelMode();
        }
        let slots = [&raw const sys::TTSOpsMinimalTuple, kind]
            .map(|kind| sys::ExecInitExtraTupleSlot(state, (*node).ps_ResultTupleDesc, kind));
        let stored = sys::palloc(size_of::<Stored>()).cast::<Stored>();
        stored.write(Stored { counts: (*node).instrument.as_ref().copied().unwrap_or_default(), store, slots });
        (*node).instrument = stored.cast();
        (*node).ExecProcNode = Some(replay);
        sys::MemoryContextSwitchTo(caller);
        store
    }
}
