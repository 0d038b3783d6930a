//! Running plans, SQL functions and background workers.

pub mod alarm;
pub mod exchange;
pub mod execution;
pub mod explain;
pub mod fmgr;
pub mod parallel;
pub mod records;
pub mod resources;
mod source;
pub mod states;
pub mod utility;
pub mod weights;
pub mod worker;
