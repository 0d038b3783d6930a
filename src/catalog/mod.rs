//! The table `lpbound_statistic`, which has one row for each collected table, and each session's
//! cache of it.

mod cache;
mod origin;
mod store;

pub use cache::{Statistics, invalidate, is_installed, is_own_table, lookup};
pub use origin::{Changes, Origin};
pub use store::{Catalog, Collected, before_truncation, forget};

use crate::pg::Oid;

/// What a column's norms depend on, beside its rows.
pub fn signature(type_id: Oid, collation: Oid) -> [u32; 2] {
    [type_id.to_u32(), collation.to_u32()]
}

/// Why a table has no statistics that can be used.
#[derive(Clone, Debug, PartialEq)]
pub enum Missing {
    NotCollected,
    System,
    /// Collection was tried, and this is why it stored nothing.
    Skipped(String),
    Rewritten,
    Damaged,
    NewerFormat(i32),
    /// Another session has locked `lpbound_statistic`, and planning does not wait for it.
    Locked,
}

impl std::fmt::Display for Missing {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Missing::NotCollected => out.write_str("not collected"),
            Missing::System => out.write_str("system catalog"),
            Missing::Skipped(why) => out.write_str(why),
            Missing::Rewritten => out.write_str("truncated or rewritten since collection"),
            Missing::Damaged => out.write_str("the stored statistics are damaged"),
            Missing::NewerFormat(format) => {
                write!(out, "the stored statistics have format {format}, from a newer lpbound")
            }
            Missing::Locked => out.write_str("lpbound_statistic is locked"),
        }
    }
}
