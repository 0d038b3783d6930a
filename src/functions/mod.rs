//! The SQL functions.

mod bound;
mod compare;
mod request;
mod statistic;
mod switches;
mod views;

use crate::collect;
use crate::pg::running::fmgr::{Call, Returned};

pub use bound::{estimate, explain};
pub use compare::compare;
pub use statistic::{edit_statistic, redirect, statistic, statistic_changed};
pub use switches::{pin, reset_switches, switches, trials};
pub use views::{table_stats, table_status};

pub fn analyze(call: &Call) -> Returned {
    collect::analyze(call.oid(0));
    Returned::VOID
}

pub fn shard_statistics(call: &Call) -> Returned {
    call.oid(0).and_then(collect::hand_over).map_or(Returned::NULL, |bytes| Returned::bytes(&bytes))
}
