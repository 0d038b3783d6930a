//! The table `lpbound_statistic`, which has one row for each collected table, and each session's
//! cache of it.

mod cache;
mod origin;
mod own;
mod store;

pub use cache::{Statistics, invalidate, lookup};
pub use origin::{Changes, Origin};
pub use own::{is_installed, is_own_table, may_be_installed};
pub use store::{Catalog, Collected, before_truncation, forget};

use crate::pg::Oid;

/// What a column's norms depend on, beside its rows.
pub fn signature(type_id: Oid, collation: Oid) -> [u32; 2] {
    [type_id.to_u32(), collation.to_u32()]
}
