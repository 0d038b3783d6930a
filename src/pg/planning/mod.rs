//! Reading and changing the planner's state, and its finished plans.

pub mod attachment;
pub mod charges;
pub mod costs;
pub mod deparse;
pub mod effects;
mod expr;
pub mod level;
mod memoize;
mod names;
pub mod paths;
pub mod plan;
pub mod query;
mod scan;
pub mod statistic;
mod values;
