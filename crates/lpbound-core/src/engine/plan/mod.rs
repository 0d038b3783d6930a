//! From a query to its program.
//!
//! The needs are divided among *streams*, each of which is one pass over the join. [`order`] chooses a stream's joins, [`compile`]
//! gives each table its fields, and [`schedule`] says when each is filled.

mod classes;
mod closing;
mod compile;
mod order;
mod pairing;
mod query;
mod schedule;
mod sides;
mod streams;

pub use order::{Declined, Sizes};
pub use query::{Block, Call, Column, Condition, Input, Need, Query, Special, Term};
pub use streams::{Compiled, compile};
