//! Running plans, SQL functions and background workers.

pub mod explain;
pub mod fmgr;
pub mod records;
pub mod worker;
