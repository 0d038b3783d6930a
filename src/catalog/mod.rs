//! The stored statistics, one row for each collected table; each session's cache of them; and the
//! counts of what has been written since.

mod cache;
mod chunks;
pub mod counters;
mod edit;
pub mod emptied;
mod horizon;
mod local;
mod origin;
mod own;
pub mod pins;
mod states;
mod store;
pub mod transaction;
pub mod updates;

pub use cache::{Statistics, invalidate, lookup};
pub use edit::{before_drop, before_truncation, edit_by_hand};
pub use horizon::{Recount, Recounts};
pub use origin::{Changes, Origin};
pub use own::{is_installed, is_own_table, may_be_installed, require_updated};
pub use states::{Described, state_of};
pub use store::{Attempt, Catalog, Collected};

use crate::pg::Oid;

/// What a column's norms depend on, beside its rows.
pub fn signature(type_id: Oid, collation: Oid) -> [u32; 2] {
    [type_id.to_u32(), collation.to_u32()]
}
