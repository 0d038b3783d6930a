//! Rows that have been counted, and not taken from statistics.
//!
//! The keys of one relation's rows pick those of another that can join them. Such a count holds only in a join that has the first
//! relation. There it stands in the place of the whole relation, as after a semi-join.

use super::relation::{Column, Degrees};
use super::{Bound, Name, Relation, RelationSet, Subject};
use crate::Norms;
use std::rc::Rc;

/// All rows of a relation that can be in a join with the relations that it `needs`.
pub struct Reduction {
    pub relation: usize,
    pub needs: RelationSet,
    pub rows: Relation,
}

/// A column of some counted rows.
pub struct Counted {
    /// Of the values that are not NULL. Two values may have been taken for one.
    pub degrees: Vec<u64>,
    /// One value may have been taken for two.
    pub distinct: usize,
}

impl Relation {
    /// So many rows that were found by an index. `None` is a column that was not read. `name` is for proofs.
    pub fn counted(rows: usize, columns: Vec<Option<Counted>>, name: Option<&Name>) -> Relation {
        let rows = rows as f64;
        let subject = |column: Option<usize>| {
            let columns = column.and_then(|at| name?.columns.get(at).cloned()).into_iter().collect();
            let names = vec![Name { columns, ..name?.clone() }];
            Some(Rc::new(Subject { names, note: Some("counted in an index") }))
        };
        let columns = columns.into_iter().enumerate().map(|(at, counted)| {
            let unknown = Column::unknown(rows, subject(Some(at)));
            let Some(Counted { degrees, distinct }) = counted else { return unknown };
            let norms = Norms { distinct: distinct as f64, ..Norms::of(degrees) };
            Column { degrees: Degrees::new(norms, subject(Some(at))), nulls: rows - norms.rows(), ..unknown }
        });
        Relation::new(Bound::counted(rows, 1.0, subject(None)), columns.collect(), Vec::new())
    }
}
