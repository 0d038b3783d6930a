//! Queries as the bound sees them.
//!
//! A [`Table`] under a [`Filter`] gives a [`Relation`]: a bag of rows known only by upper bounds.
//! A [`Join`] of relations gives a [`Bound`] for any subset of them, and again a relation.

mod block;
mod composite;
mod filter;
mod grouping;
mod join;
mod outer;
mod proof;
mod relation;
mod set;
mod star;
mod table;

pub use filter::{Filter, SECOND_ORDER, Selection};
pub use grouping::GroupKey;
pub use join::{ColumnRef, Join, Lookup, MAX_RELATIONS, Options, Shape};
pub use outer::{Condition, JoinKind, OuterJoin};
pub use proof::{Bound, Factor, Name, Source, Subject};
pub use relation::Relation;
pub use set::RelationSet;
pub use table::{Drift, Table};
