//! The plan nodes that only a rewritten plan has. Each is offered to the planner as a path, and keeps all of the query's meaning.
//!
//! | Node | Does |
//! |---|---|
//! | [`lookup`] | Reads a relation once, and then finds the rows for each value by a hash or a search |
//! | [`memoize`] | Remembers the rows of a correlated subquery for each of its arguments |
//! | [`skip`] | Skips through an index to the first row of each group |

pub mod lookup;
pub mod memoize;
mod relay;
pub mod skip;
