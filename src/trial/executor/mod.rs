//! The trial within PostgreSQL's executor.
//!
//! | Step | File |
//! |---|---|
//! | Each node of the first plan gets a [`task`], and a function of ours that counts its rows | [`meter`] |
//! | The top node's rows are held back | `meter/rows.rs`, [`hold`], [`late`] |
//! | Every few hundred rows, the plan is paused and the judge is asked | `Meter::ask_judge` |
//! | The judge may plan the query again, or run a second plan | [`attempt`], within a [`subtransaction`] |
//! | A second plan that finishes has its rows in a tuplestore | [`stored`] |
//! | The first plan is left by a `siglongjmp`, and the second takes its place | `Meter::pause_or_stop`, [`winner`] |
//!
//! [`race`] is the state that parallel workers share. [`gather`], [`given`] and [`shards`] are for parallel plans, cursors and foreign tables.

mod attempt;
mod beside;
pub mod clock;
mod gather;
mod given;
mod hold;
mod late;
mod meter;
pub mod quiet;
mod race;
pub mod shards;
mod stored;
mod subtransaction;
mod task;
mod winner;

pub use attempt::{Attempt, Pause, before_run, lock_indexes, replace_plan};
pub use given::Given;
pub use meter::{Holding, Outcome, Terms, Verdict, run_in_worker, run_on_trial};
pub use race::Waste;
pub use subtransaction::{Loss, is_available};
pub use winner::{Taken, Winner};

use crate::pg::sys;

type Node = *mut sys::PlanState;
type Slot = *mut sys::TupleTableSlot;

/// # Safety
/// Null, or a valid slot.
unsafe fn is_row(slot: Slot) -> bool {
    // SAFETY: the caller's promise.
    unsafe { slot.as_ref() }.is_some_and(|slot| u32::from(slot.tts_flags) & sys::TTS_FLAG_EMPTY == 0)
}
