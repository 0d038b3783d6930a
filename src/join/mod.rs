//! A plan node that joins several relations at once, and counts the rows that the query has no need to see.
//!
//! It reads PostgreSQL's own scans, reduces each join key to a word, and hands the words to the evaluator of `lpbound_core`.
//! It reads no statistics, so stale ones can only mislead the planner.

mod blueprint;
mod cost;
mod demand;
mod execute;
mod finish;
mod path;
mod read;
mod reading;
mod shape;
mod shortcut;

pub use blueprint::Blueprint;
pub use demand::is_whole;
pub use execute::Execution;
pub use finish::{finish, is_sure};
pub use path::{Estimate, Place, offer};
pub use shortcut::{MANY, orders, spared_search};
