//! Keeps the leader of a parallel plan able to pause it, while only its workers have work.
//!
//! A Gather that has no rows of its own waits for its workers where we get no control. So while the plan is open it is made to
//! ask its input once more, and the waiting is done there. A Gather Merge waits for each worker's first row in the same way.
//!
//! SAFETY, for all functions here: `gather` is a Gather or a Gather Merge in the leader. They run between the executor's own frames,
//! and hold nothing to drop.

use super::race::Race;
use super::task::is_parallel_hash_join;
use super::{Node, Slot, is_row};
use crate::pg::c::{
    ExecStoreMinimalTuple, ParallelExecutorInfo, ProcessInterrupts, ResetLatch, TupleQueueReaderNext,
    WaitForParallelWorkersToAttach, WaitLatch,
};
use crate::pg::sys;
use std::ptr::null_mut;

/// Where a leader is with one Gather or Gather Merge.
#[derive(Clone, Copy, Default)]
pub(super) struct Leader {
    /// The workers are being launched, and the input has not been asked for a row since.
    is_launching: bool,
    /// `parallel_leader_participation` has been turned on for that, so that the input is asked at all.
    is_pretending: bool,
    /// The leader has no more rows of its own.
    is_idle: bool,
}

/// Waits until a signal comes, or for some milliseconds.
pub(super) unsafe fn nap(milliseconds: i32) {
    let events = sys::WL_LATCH_SET | sys::WL_TIMEOUT | sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the usual wait on this process's own latch.
    unsafe {
        WaitLatch(sys::MyLatch, events as i32, milliseconds.into(), sys::WaitEventIPC::WAIT_EVENT_EXECUTE_GATHER);
        ResetLatch(sys::MyLatch);
        if sys::InterruptPending != 0 {
            ProcessInterrupts();
        }
    }
}

unsafe fn as_gather<'a>(gather: Node) -> Option<&'a mut sys::GatherState> {
    // SAFETY: the cast follows the tag.
    unsafe { ((*gather).type_ == sys::NodeTag::T_GatherState).then(|| &mut *gather.cast()) }
}

/// Whether it has begun, the workers that it has then launched, and their context.
pub(super) unsafe fn launch_of(gather: Node) -> (bool, i32, Option<*mut sys::ParallelContext>) {
    // SAFETY: the cast follows the tag.
    unsafe {
        let (has_begun, workers, parallel) = match as_gather(gather) {
            Some(state) => (state.initialized, state.nworkers_launched, state.pei),
            None => {
                let state = &*gather.cast::<sys::GatherMergeState>();
                (state.initialized, state.nworkers_launched, state.pei)
            }
        };
        (
            has_begun,
            workers,
            parallel.cast::<ParallelExecutorInfo>().as_ref().map(|info| info.pcxt).filter(|context| !context.is_null()),
        )
    }
}

impl Leader {
    /// Called before each call of `gather`.
    pub unsafe fn before_row(&mut self, gather: Node) {
        // SAFETY: see the module's comment.
        unsafe {
            if !launch_of(gather).0 {
                // A parallel hash join takes its own function back at the launch, so it would really run.
                let is_pretending = !sys::parallel_leader_participation && !is_parallel_hash_join((*gather).lefttree);
                *self = Leader { is_launching: true, is_pretending, is_idle: false };
                sys::parallel_leader_participation |= is_pretending;
            } else if let Some(state) = as_gather(gather).filter(|_| self.is_idle) {
                state.need_to_scan_locally = true;
            }
        }
    }

    /// Called after it. Unless `is_metered`, the input may have been called at the launch without our knowing.
    pub unsafe fn after_row(&mut self, gather: Node, race: &Race, is_metered: bool) {
        // SAFETY: see the module's comment.
        unsafe {
            if self.end_launch(gather, race) && !is_metered {
                self.is_idle = false;
            }
            if let Some(state) = as_gather(gather).filter(|_| self.is_idle) {
                state.need_to_scan_locally = false;
            }
        }
    }

    /// Says whether there was a launch to end.
    unsafe fn end_launch(&mut self, gather: Node, race: &Race) -> bool {
        let was_launching = std::mem::take(&mut self.is_launching);
        if was_launching {
            // SAFETY: see the module's comment.
            unsafe {
                let workers = launch_of(gather).1;
                race.expect_workers((*(*(*gather).lefttree).plan).plan_node_id, workers);
                sys::parallel_leader_participation &= !self.is_pretending;
                self.is_idle = self.is_pretending && workers > 0;
            }
        }
        was_launching
    }

    /// Stands in for the input of `gather`, whose own rows come from `next`. `is_open` looks at the trial, and may pause the plan.
    pub unsafe fn input_row(
        &mut self,
        gather: Node,
        race: &Race,
        next: impl Fn() -> Slot,
        is_open: impl Fn() -> bool,
    ) -> Slot {
        /// Workers wake the leader when their steps call for a look. This is for a look at the clock.
        const MILLISECONDS: i32 = 5;
        // SAFETY: see the module's comment.
        unsafe {
            let is_first = self.end_launch(gather, race);
            let row = if self.is_idle { null_mut() } else { next() };
            if as_gather(gather).is_none() {
                if let Some(context) = launch_of(gather).2.filter(|_| is_first && is_open()) {
                    WaitForParallelWorkersToAttach(context);
                    while is_open() && race.awaits_workers((*(*(*gather).lefttree).plan).plan_node_id) {
                        nap(MILLISECONDS);
                    }
                }
                return row;
            } else if is_row(row) {
                return row;
            }
            self.is_idle = true;
            while is_open() {
                match row_of_worker(gather) {
                    Some(row) => return row,
                    None => nap(MILLISECONDS),
                }
            }
            null_mut()
        }
    }
}

/// A row that a worker of a Gather has sent, or a null pointer if all have ended. The Gather finds that out for itself.
unsafe fn row_of_worker(gather: Node) -> Option<Slot> {
    // SAFETY: see the module's comment. The array has a reader for each worker that the Gather has not seen to end.
    unsafe {
        let (state, mut are_done) = (as_gather(gather)?, true);
        for at in 0..state.nreaders as usize {
            let mut is_done = false;
            let tuple = TupleQueueReaderNext(*state.reader.add(at), true, &mut is_done);
            if !tuple.is_null() {
                state.need_to_scan_locally = false;
                return Some(ExecStoreMinimalTuple(tuple, state.funnel_slot, false));
            }
            are_done &= is_done;
        }
        are_done.then_some(null_mut())
    }
}
