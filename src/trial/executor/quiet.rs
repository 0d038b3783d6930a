//! Keeps the server's log free of the parallel workers of lost attempts.
//!
//! A rollback terminates them, and each would report that. One that is only starting knows nothing but its leader's process ID, so
//! the leader leaves that in shared memory while it rolls back.

use crate::pg::shared::SharedWords;
use crate::pg::sys;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

const SLOTS: usize = 1024;

/// Two leaders that share a slot only get some lines in the log.
pub static LEADERS: SharedWords = SharedWords::new(c"lpbound lost attempts", SLOTS);

static RUNS_FIRST_PLAN: AtomicBool = AtomicBool::new(false);

/// Called in a worker of a plan on trial. It has the same leader as those of an attempt, but its errors are the statement's.
pub(super) fn note_first_plan() {
    RUNS_FIRST_PLAN.store(true, SeqCst);
}

/// `None` where the library is not preloaded.
fn slot_of(process: i32) -> Option<&'static AtomicU64> {
    Some(&LEADERS.get()?[process as usize % SLOTS])
}

/// Runs a rollback, which waits for the workers that it ends.
pub(super) fn roll_back(rollback: impl FnOnce()) {
    let process = std::process::id() as i32;
    let slot = slot_of(process);
    slot.inspect(|slot| slot.store(process as u64, SeqCst));
    rollback();
    slot.inspect(|slot| slot.store(0, SeqCst));
}

fn is_abandoned(leader: i32) -> bool {
    slot_of(leader).is_some_and(|slot| slot.load(SeqCst) == leader as u64)
}

/// Called before a report of this level is logged. A worker whose attempt is being rolled back exits instead.
pub fn before_report(level: u32) {
    // SAFETY: reads variables of this process. A worker may exit at any error, and its leader is waiting for that.
    unsafe {
        let worker =
            sys::MyBgworkerEntry.as_ref().filter(|entry| entry.bgw_flags as u32 & sys::BGWORKER_CLASS_PARALLEL != 0);
        if matches!(level, sys::PGERROR | sys::FATAL)
            && !RUNS_FIRST_PLAN.load(SeqCst)
            && worker.is_some_and(|entry| entry.bgw_notify_pid > 0 && is_abandoned(entry.bgw_notify_pid))
        {
            sys::FlushErrorState();
            sys::proc_exit(0);
        }
    }
}
