//! Running plans, SQL functions and background workers.

pub mod exchange;
pub mod execution;
pub mod explain;
pub mod fmgr;
mod hold;
pub mod meter;
mod output;
mod probe;
mod race;
pub mod records;
mod source;
mod states;
pub mod utility;
pub mod weights;
pub mod worker;
