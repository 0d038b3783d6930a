//! The trial within PostgreSQL's executor.
//!
//! [`meter`] runs the first plan, with a [`role`] for each node, and pauses it. [`shelter`] keeps what goes wrong in a pause
//! from the statement. [`attempt`] runs the second plan there, and [`winner`] puts it in the place of the first.

mod attempt;
pub mod clock;
mod gather;
mod given;
mod hold;
mod late;
mod meter;
pub mod quiet;
mod race;
mod role;
mod shelter;
mod winner;

pub use attempt::{Attempt, Pause, before_run, lock_indexes, replace_plan};
pub use given::Given;
pub use meter::{Holding, Outcome, Terms, Verdict, run_in_worker, run_on_trial};
pub use race::Waste;
pub use shelter::Loss;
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
