//! Queries as the bound sees them.
//!
//! A [`Table`] under a [`Filter`] gives a [`Relation`]: a bag of rows known only by upper bounds.
//! A [`Join`] of relations gives a [`Bound`] for any subset of them, and again a relation.

mod block;
mod composite;
mod counted;
mod either;
mod filter;
mod grouping;
mod join;
mod keys;
mod layout;
mod mirrors;
mod narrowing;
mod options;
mod outer;
mod proof;
mod reductions;
mod relation;
mod repeats;
mod set;
mod shape;
mod star;
mod table;

pub use crate::summary::SECOND_ORDER;
pub use counted::{Counted, Reduction};
pub use filter::{Filter, Selection};
pub use grouping::GroupKey;
pub use join::Join;
pub use narrowing::{Loan, MAX_LOANS, Mirror, Narrowing, Width};
pub use options::Options;
pub use proof::{Bound, Factor, Name, Source, Subject};
pub use relation::Relation;
pub use set::RelationSet;
pub use shape::{ColumnRef, Condition, Disjunction, JoinKind, Lookup, MAX_RELATIONS, OuterJoin, Shape};
pub use table::{Drift, Table};
