//! `LpBoundSkipScan`: skips through a B-tree to the first row of each group.
//!
//! It is for a level of one table that needs only that row: one with DISTINCT or DISTINCT ON, or with a GROUP BY whose aggregates are
//! all `min` or all `max` of one column. It gives some of the table's rows, among which are all that matter, and may give one twice.
//! The nodes above it are PostgreSQL's usual ones.

mod exec;
mod layout;
mod plan;

pub use exec::SkipScan;
pub use layout::may_skip;
pub use plan::{offer, skip_plan};
