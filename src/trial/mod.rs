//! The trial: PostgreSQL's own plan runs first, and is given up only for a plan from the bounds that has finished.
//!
//! A first plan is in one of these states:
//!
//! - *Open.* It runs. Its work is counted, and its rows are held back. Now and then the [`policy`] is asked what to do.
//! - *Paused.* It waits between two of its nodes for an *attempt*: the second plan runs to its end within a limit on time,
//!   and its rows are stored. If it fails or its time is up, the attempt is *lost*, and the first plan is open again.
//! - *Suspended.* It is a cursor's, and has given the rows that were asked for. Those are noted, and the next fetch opens it again.
//! - *Kept.* It has ended, or has filled `work_mem`, or is about to do what cannot be undone, or there is no second plan
//!   worth trying. The held rows are delivered, and it runs on like any plan.
//! - *Dropped.* An attempt has *won*. The first plan is ended, and the second takes its place in the same execution.
//!
//! [`start`] picks the plan that an execution begins with, [`run`] holds the trial, the [`judge`] acts in its pauses, and [`finish`] readies the plan for
//! those who print it. [`executor`] does what these decide. The second plans are its [`rivals`]. The [`history`] of a
//! statement may give its account credit, or put its attempts off.

mod estimates;
#[allow(unsafe_code)]
mod executor;
pub mod history;
mod judge;
mod kind;
mod policy;
mod preview;
mod reason;
mod record;
mod rivals;
mod run;
mod schedule;
mod second;
mod show;
mod start;
mod unsearched;

pub use executor::quiet;
pub use preview::{Preview, previews};
pub use record::{end, has_record, is_concerned, is_undecided, resources};
pub use run::run;
pub use show::{finish, without_recipe};
pub use start::start;
