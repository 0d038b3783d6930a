//! The join engine. It groups rows as early as it can, and gives each record a *weight*: the number of rows that it stands for.
//! `docs/engine.md` has the idea.
//!
//! A [`Query`] is compiled to a [`Program`] of *tables*. Each table is filled by a pipeline, which *scans* a source, *probes* earlier
//! tables and *groups* the result, all on [`Batch`]es of columns. An [`Evaluation`] runs the pipelines a step at a time.
//! A [`Host`] does all that needs to know a type.

mod formula;
mod host;
mod plan;
mod program;
mod run;
mod vector;

pub use formula::Formula;
pub use host::Host;
pub use plan::{Block, Call, Column, Compiled, Condition, Declined, Input, Need, Query, Sizes, Special, Term, compile};
pub use program::{Comparison, Kind, Order, Program, Role};
pub use run::{Evaluation, FLOAT_OVERFLOW, Inputs, Means, OVERFLOW, Passes, Scan, Step};
pub use vector::{BATCH, Batch, Value, Vector, keep_rows};
