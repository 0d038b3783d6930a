//! Reading and changing the planner's state, and its finished plans.

pub mod custom;
mod deparse;
mod expr;
pub mod paths;
pub mod plan;
pub mod query;
