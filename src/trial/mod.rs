//! The trial: PostgreSQL's own plan runs first, and the plan from the bounds only if that fails.
//!
//! A first plan is in one of these states:
//!
//! - *Open.* Its work is counted, and its rows are held back. When its [`budget`] is used up, the
//!   query is planned again.
//! - *Kept.* It has ended, or has filled `work_mem`, or has all the rows that were asked for, or is
//!   about to do what cannot be undone, or the second plan is the same. The held rows are delivered,
//!   and it runs on like any plan.
//! - *Dropped.* It is ended, and the second plan takes its place in the same execution.
//!
//! [`start`] picks the plan that an execution begins with, [`run`] holds the trial, and [`finish`]
//! readies the plan for those who print it.

mod budget;
mod circumstances;
mod record;
mod run;
mod show;
mod start;
pub mod switches;

pub use circumstances::{note_function_change, note_relation_change};
pub use record::{end, is_concerned};
pub use run::run;
pub use show::finish;
pub use start::start;
