//! Running plans, SQL functions and background workers.

pub mod alarm;
pub mod audit;
pub mod execution;
pub mod explain;
pub mod fmgr;
pub mod parallel;
mod preview;
pub mod states;
pub mod targets;
pub mod worker;
