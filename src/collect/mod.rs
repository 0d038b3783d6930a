//! From a table's rows to its statistics.
//!
//! A first pass sorts each column, for its norms, histogram and heavy keys. A second sorts the rows
//! by each join column, for its norms within each slice of the filter columns. When all tables of
//! a command are done, a third looks up in each table the keys that are heavy in the others, and
//! a fourth borrows columns from the tables that it refers to.
//!
//! Values are sorted as words wherever they can be packed into one.

mod borrow;
mod column;
mod columns;
mod command;
mod composite;
mod counter;
mod groups;
mod keys;
mod locator;
mod memory;
mod monitor;
mod packing;
mod plan;
mod remote;
mod shard;
mod slices;
mod source;
mod table;
mod targets;
mod witnesses;
mod worker;

pub use shard::hand_over;
pub use targets::{after_vacuum, analyze};
pub use worker::{launcher, worker};
