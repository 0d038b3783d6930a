//! Puts bounds in the place of the planner's row estimates.

mod batches;
mod charges;
mod describe;
mod engine;
mod estimates;
mod estimator;
mod faults;
mod low;
mod planning;
mod recipe;
mod scaling;
mod scans;
mod statement;
mod trace;

pub use describe::{Description, Detail, describe};
pub use engine::{end_search, skip_search, time_of_search};
pub use estimates::{Paths, end_level, estimate_distinct, estimate_groups, estimate_join, estimate_scan};
pub use planning::{Goal, Planned, Planning, Search, build_paths};
pub use recipe::{Recipe, Skipped};
pub use scans::WHOLE_SCAN_PENALTY;
pub use statement::{leaves_alone, plan, plan_statement};
pub use trace::JoinFacts;
