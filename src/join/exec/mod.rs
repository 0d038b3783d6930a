//! Running the engine's node.
//!
//! | File | Does |
//! |---|---|
//! | [`engine`] | The node's state: steps the evaluation, and gives its rows |
//! | [`inputs`] | Reads the plans below it, in batches |
//! | [`host`], [`expression`] | Compute expressions, and compare and add values |
//! | [`outputs`], [`transition`], [`numbers`] | Finish the aggregates |
//! | [`exchange`] | Shares the work among processes |
//! | [`kept`] | Keeps the work of a lost attempt for the next |

mod children;
mod engine;
mod exchange;
mod expression;
mod host;
mod inputs;
mod kept;
mod numbers;
mod outputs;
mod transition;

pub use children::{begin_children, children, project_if_wanted, rewind_children};
pub use engine::Engine;
pub use exchange::{Exchange, Shared};
pub use kept::KeptWork;
