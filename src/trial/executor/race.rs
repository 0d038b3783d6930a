//! What the processes that run a plan on trial share: their work, and the plan's state.

use crate::pg::planning::attachment;
use crate::pg::running::execution::Execution;
use crate::pg::{sys, text};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64};

/// Whether much of the first plan's work goes into rows that one of its nodes rejects.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waste {
    #[default]
    None,
    Expected,
    /// PostgreSQL has expected far more of them to pass, or reads a subquery again and again.
    Needless,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Open,
    Kept,
    Paused,
    Dropped,
}

/// Each row reads the state, so it does not share a cache line with the count.
#[derive(Default)]
#[repr(C)]
pub(super) struct Race {
    state: AtomicU32,
    apart: [u64; 15],
    pub steps: AtomicU64,
    /// The steps at which the leader wants to look at the trial.
    pub ask_by: AtomicU64,
    /// What some process has last seen of it.
    waste: AtomicU32,
    /// The workers that have been launched but have given no row yet, by the number of their top node.
    silent: [AtomicI32; 32],
}

impl Race {
    #[inline]
    pub fn is(&self, state: State) -> bool {
        self.state.load(Acquire) == state as u32
    }

    /// Whether the plan is neither paused nor dropped.
    #[inline]
    pub fn may_run(&self) -> bool {
        self.state.load(Acquire) < State::Paused as u32
    }

    fn change(&self, from: State, to: State) -> bool {
        self.state.compare_exchange(from as u32, to as u32, AcqRel, Acquire).is_ok()
    }

    /// Keeps or drops the plan, unless some process has already.
    pub fn decide(&self, state: State) -> bool {
        const UNDECIDED: [u32; 2] = [State::Open as u32, State::Paused as u32];
        self.state.fetch_update(AcqRel, Acquire, |old| UNDECIDED.contains(&old).then_some(state as u32)).is_ok()
    }

    pub fn waste(&self) -> Waste {
        [Waste::None, Waste::Expected, Waste::Needless][self.waste.load(Relaxed) as usize]
    }

    pub fn set_waste(&self, waste: Waste) {
        self.waste.store(waste as u32, Relaxed);
    }

    pub fn pause(&self) {
        self.change(State::Open, State::Paused);
    }

    pub fn resume(&self) {
        self.change(State::Paused, State::Open);
    }

    /// Counts workers that have been launched for a node, or with -1, one that has given its first row or its end.
    pub fn expect_workers(&self, node: i32, workers: i32) {
        self.silent[node as usize % self.silent.len()].fetch_add(workers, AcqRel);
    }

    pub fn awaits_workers(&self, node: i32) -> bool {
        self.silent[node as usize % self.silent.len()].load(Acquire) > 0
    }
}

/// A [`Race`] in shared memory. After an error, the rollback detaches it.
pub(super) struct Segment(*mut sys::dsm_segment);

/// Begins the name of the range table entry that tells workers of the segment. It is longer than
/// any name that a query can have.
const NAME: &str = "lpbound runs this plan on trial, and counts its work in the shared memory segment ";

impl Segment {
    /// Makes one that the execution's workers will find, if the server has one to spare.
    pub fn create(execution: Execution) -> Option<Segment> {
        // SAFETY: the segment has room for a `Race`. The range table is copied before its last
        // entry, which is ours, is replaced.
        unsafe {
            let segment = sys::dsm_create(size_of::<Race>(), sys::DSM_CREATE_NULL_IF_MAXSEGMENTS as i32).as_mut()?;
            sys::dsm_segment_address(segment).cast::<Race>().write(Race::default());
            let state = &mut *execution.estate;
            let caller = sys::MemoryContextSwitchTo(state.es_query_cxt);
            let entries = sys::list_delete_last(sys::list_copy(state.es_range_table));
            let entry = attachment::entry(&text::encode(&format!("{NAME}{}", sys::dsm_segment_handle(segment))));
            state.es_range_table = sys::lappend(entries, entry.cast());
            sys::MemoryContextSwitchTo(caller);
            Some(Segment(segment))
        }
    }

    /// In a worker, the one that its leader made.
    pub fn attach(execution: Execution) -> Option<Segment> {
        // SAFETY: reads a variable of this process.
        let entry = execution.statement().last_entry().filter(|_| unsafe { sys::ParallelWorkerNumber } >= 0)?;
        let handle = entry.eref().aliasname().strip_prefix(NAME)?.parse().ok()?;
        // SAFETY: the leader keeps the segment until its workers have ended.
        Some(Segment(unsafe { sys::dsm_attach(handle).as_mut() }?))
    }

    pub fn race(&self) -> &Race {
        // SAFETY: the segment holds one, and is attached while it is borrowed.
        unsafe { &*sys::dsm_segment_address(self.0).cast() }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: it is attached.
            unsafe { sys::dsm_detach(self.0) }
        }
    }
}
