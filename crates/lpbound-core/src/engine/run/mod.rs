//! Running a program.
//!
//! | File | Does |
//! |---|---|
//! | [`evaluation`] | Runs the rounds in turn, shares out the memory, and gives the result |
//! | [`round`] | Reads the source of some pipelines, which may be a [`search`]. Their scans have [`filters`]. |
//! | [`pipeline`] | Passes a batch through each probe, by a [`lookup`] and perhaps its [`ranges`], and computes its [`sources`] |
//! | [`table`] | Groups records by their [`keys`], [`fold`]s their other fields, and spills them by partition |

mod evaluation;
mod filters;
mod fold;
mod keys;
mod lookup;
mod pipeline;
mod ranges;
mod round;
mod search;
mod sources;
mod table;

pub use evaluation::{Evaluation, Means, Step};
pub use filters::{Passes, Scan};
pub use fold::{FLOAT_OVERFLOW, OVERFLOW};
pub use round::Inputs;
