//! The SQL functions.

mod bound;
mod compare;
mod plans;
mod request;
mod statistic;
mod switches;
mod views;

use crate::error::Error;
use crate::pg::running::fmgr::{Call, Returned};
use crate::{catalog, collect};

pub use bound::{estimate, explain};
pub use compare::compare;
pub use plans::plans;
pub use statistic::{edit_statistic, statistic};
pub use switches::{pin, reset_switches, trials};
pub use views::{table_stats, table_status};

/// Calls a function, unless the extension has yet to be updated in this database.
pub fn once_updated(call: &Call, function: fn(&Call) -> Returned) -> Returned {
    catalog::require_updated();
    function(call)
}

/// Stands for a function that this version does not have.
pub fn dropped(_: &Call) -> Returned {
    Error::NotInstalled.raise()
}

pub fn analyze(call: &Call) -> Returned {
    collect::analyze(call.oid(0));
    Returned::VOID
}

pub fn shard_statistics(call: &Call) -> Returned {
    call.oid(0).and_then(collect::hand_over).map_or(Returned::NULL, |bytes| Returned::bytes(&bytes))
}
