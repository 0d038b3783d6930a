//! Upper bounds on the size of a join, from the ℓp-norms of its columns' degree sequences.
//!
//! [`Norms`] summarise a column, a [`Curve`] prepares them for the solvers, and a [`Program`] is
//! the linear program of one join. The method is that of Abo Khamis, Nakos, Olteanu and Suciu,
//! "Join Size Bounds using ℓp-Norms on Degree Sequences" (arXiv 2306.14075).
//!
//! The items in this documentation are stable. The hidden ones serve the PostgreSQL extension,
//! and may change in any release.

mod norms;
mod solver;

#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod evaluate;
#[doc(hidden)]
pub mod model;
#[doc(hidden)]
pub mod sort;
#[doc(hidden)]
pub mod summary;

pub use norms::{DegreeSequence, Norms};
pub use solver::{Curve, Program, Variable};
