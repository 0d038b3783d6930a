//! The engine's worst-case optimal join of many inputs at once. `README.md` has the argument.
//!
//! The inputs are taken in as [`records`]. All that hangs off the join like a tree is then
//! *reduced* away by passes over them. What is left is searched, counting what the caller does not need to see; or, if it is
//! cyclic and all of it is needed, listed in time near its bound. Where neither keeps to that bound, [`panda`] does, with stored tables.

pub mod batches;
mod bound;
mod fingerprints;
mod intake;
mod listing;
mod merge;
mod multiway;
mod panda;
mod records;
mod reduce;
mod search;
mod sets;
pub mod shares;
mod tally;
mod team;
mod work;

pub use bound::agm_bound;
pub use fingerprints::Fingerprints;
pub use intake::Intake;
pub use listing::{Evaluation, Input, MAX_VARIABLES};
pub use multiway::Multiway;
pub use reduce::cyclic_core;
pub use sets::{Set, all_below, members};
pub use team::{Parcel, Stored, Team};
pub use work::Work;
