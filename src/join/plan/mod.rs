//! Where the engine is right, what it costs, and its plan.
//!
//! | File | Does |
//! |---|---|
//! | [`joins`] | Reads a level's FROM clause as it was written |
//! | [`outputs`] | Finds what is wanted of its rows |
//! | [`terms`] | States both in columns of the inputs, and calls on those |
//! | [`reading`] | Chooses the scan for each input |
//! | [`candidate`] | Has the core compile all that, and adds up its cost |
//! | [`offer`] | Gives the planner a path, for which [`node`] makes the plan |

pub mod aggregates;
pub(super) mod blueprint;
mod candidate;
#[allow(unsafe_code)]
pub mod custom;
mod declined;
mod estimate;
#[allow(unsafe_code)]
mod expressions;
mod failure;
mod finish;
mod joins;
#[allow(unsafe_code)]
mod node;
mod offer;
mod outputs;
#[allow(unsafe_code)]
mod reading;
#[allow(unsafe_code)]
mod search;
mod shortcut;
mod terms;

pub use candidate::Level;
pub use custom::{Methods, Provider};
pub use declined::Declined;
pub use estimate::Estimate;
pub use expressions::primary_key;
pub use failure::cannot_fail;
pub use finish::{finish, gives_groups, join_rows, spared_cost};
pub use node::engine_plan;
pub use offer::{offer_for_groups, offer_for_rows};
pub use search::{is_whole, listed_rels, own_search};
pub use shortcut::{MANY, orders, spared_search};
