//! A plan node that joins several relations at once, in time near their bound.
//!
//! It reads PostgreSQL's own scans, reduces each join key to a word, and hands the words to the
//! evaluator of `lpbound_core`. A key that is not an integer becomes its hash, and its equality is
//! checked again on each result. It reads no statistics, so stale ones can only mislead the planner.

mod execute;
mod keys;
mod path;

pub use execute::Execution;
pub use keys::key_sources;
pub use path::offer;
