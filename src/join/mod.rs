//! Two plan nodes that join several relations at once, and do not form the rows that the query has no need to see.
//!
//! The *multiway join* reduces each join key to a word, and counts or lists rows in time near their bound, also where the join is
//! cyclic. The node for *eager aggregation* also groups and aggregates, below its joins. Both read PostgreSQL's own scans and hand
//! the values to `lpbound_core`. They read no statistics, so stale ones can only mislead the planner.
//!
//! A third node, in [`lookup`], answers an IN whose subquery is too large to hash in memory.

#[allow(unsafe_code)]
pub mod exec;
#[allow(unsafe_code)]
pub mod lookup;
pub mod plan;
