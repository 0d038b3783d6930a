//! The multiway join as a custom scan: its path and plan, and its node in the executor.

mod plan;
mod scan;
mod state;

pub use plan::{Key, Offer, unit_costs};
pub use scan::Scan;

use super::sys;
use std::ffi::CStr;

const NAME: &CStr = c"LpBoundJoin";

/// A table of callbacks, which holds only pointers to static things.
struct Methods<T>(T);

// SAFETY: it is never changed.
unsafe impl<T> Sync for Methods<T> {}

static SCAN_METHODS: Methods<sys::CustomScanMethods> =
    Methods(sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(state::create) });

/// Lets a plan with this node be written out and read back, as for a parallel worker.
pub(super) fn register() {
    // SAFETY: the methods are static.
    unsafe { sys::RegisterCustomScanMethods(&SCAN_METHODS.0) }
}
