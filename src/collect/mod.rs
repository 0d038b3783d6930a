//! From a table's rows to its statistics.
//!
//! A first pass sorts each column, for its norms, histogram and heavy keys. A second sorts the rows
//! by each join column, for its norms within each slice of the filter columns. When all tables of
//! a command are done, a third looks up in each table the keys that are heavy in the others.

mod column;
mod columns;
mod command;
mod locator;
mod monitor;
mod remote;
mod runs;
mod slices;
mod table;
mod witnesses;
mod worker;

pub use command::{after_vacuum, analyze};
pub use worker::{launcher, worker};
