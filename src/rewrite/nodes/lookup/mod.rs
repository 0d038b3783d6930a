//! `LpBoundLookup`: an index that lasts for one execution. It is for a relation that would be read again for each row of another.
//!
//! It reads the relation once, with the filters that are the same each time, into a [`table`] that may be in temporary files. For each
//! value it then finds rows by their hash, or by a search among sorted ones, or both. [`uses`] says how a condition serves for that.
//! All other filters are tested on the rows that it finds, so it only has to find no fewer than pass them.

mod exec;
mod plan;
mod table;
mod uses;

pub use exec::Lookup;
pub use plan::{Terms, lookup_plan, offer};
pub use uses::may_limit;
