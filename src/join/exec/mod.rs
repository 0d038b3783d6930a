//! Running the nodes. [`eager`] is for the one, and most of the rest for the multiway join.

mod eager;
mod exchange;
mod multiway;
mod read;
mod records;
mod source;
mod weights;

pub use eager::Eager;
pub use exchange::{Exchange, Shared};
pub use multiway::Execution;
pub use source::{inputs, project_if_wanted, rewind_inputs};
pub use weights::{JoinState, start_with_weights};
