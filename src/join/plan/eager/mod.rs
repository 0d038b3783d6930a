//! Plans eager aggregation: one node for all joins of a level of a query, with its grouping.
//!
//! [`joins`] reads the level's FROM clause as it was written, and [`outputs`] what is wanted of its rows. Both state that in
//! [`terms`]. `lpbound_core` makes a program of it, and [`offer`] a path.

mod blueprint;
#[allow(unsafe_code)]
mod expressions;
mod failure;
mod joins;
#[allow(unsafe_code)]
mod node;
mod offer;
mod outputs;
#[allow(unsafe_code)]
mod probes;
mod terms;

pub(in crate::join) use blueprint::{Blueprint, Output};
pub use node::eager_plan;
pub use offer::{Level, offer_for_groups, offer_for_rows};
