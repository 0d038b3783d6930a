//! Where the nodes are right, what they cost, and their plans. [`eager`] is for the one, and most of the rest for the multiway join.

#[allow(unsafe_code)]
pub(super) mod aggregates;
pub(super) mod blueprint;
mod cost;
#[allow(unsafe_code)]
pub(super) mod custom;
mod demand;
pub mod eager;
mod estimate;
mod finish;
#[allow(unsafe_code)]
mod node;
mod path;
mod reading;
#[allow(unsafe_code)]
mod search;
mod shape;
mod shortcut;
#[allow(unsafe_code)]
mod weights;

pub use custom::{Methods, Provider};
pub use demand::is_whole;
pub use estimate::Estimate;
pub use finish::{finish, gives_groups, is_sure, spared_rows};
pub use node::multiway_plan;
pub use path::{Place, offer};
pub use search::{listed_rels, own_search};
pub use shortcut::{MANY, orders, spared_search};
