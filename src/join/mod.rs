//! The join engine as a plan node. It does all joins of a query level at once, with the level's grouping, and does not form the rows
//! that the query has no need to see.
//!
//! [`plan`] states the level as a query for `lpbound_core::engine`, and [`exec`] gives that its rows and the functions of their types.
//! A running node reads no statistics, so stale ones can only mislead the planner.

#[allow(unsafe_code)]
pub mod exec;
mod formula;
pub mod plan;
