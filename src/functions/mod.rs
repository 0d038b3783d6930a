//! The SQL functions.

mod bound;
mod compare;
mod request;
mod switches;
mod views;

use crate::collect;
use crate::pg::running::fmgr::{Call, Returned};
use crate::pg::xact;

pub use bound::{estimate, explain};
pub use compare::compare;
pub use switches::{reset_switches, switches};
pub use views::{table_stats, table_status};

pub fn analyze(call: &Call) -> Returned {
    collect::analyze(call.oid(0));
    Returned::VOID
}

/// The trigger that tells all sessions when someone edits `lpbound_statistic` by hand.
pub fn statistic_changed(_: &Call) -> Returned {
    xact::invalidate_all();
    Returned::VOID
}
