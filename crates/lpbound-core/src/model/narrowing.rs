//! What a table that borrows columns knows of its join with the tables that they come from.
//!
//! It knows which of its rows refer to rows that pass a referenced table's filters. That holds only in a join that has the referenced table, so
//! each set of referenced tables gives the table another relation. It also *mirrors* columns by which the referenced table is joined or grouped.

use super::{ColumnRef, Relation, RelationSet};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// The most loans of one relation.
pub const MAX_LOANS: usize = u64::BITS as usize;

/// When a relation may use what it has borrowed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loan {
    /// Each row of the join has matching rows in all of these.
    Matched(RelationSet),
    /// An anti join with this relation is performed.
    Unmatched(usize),
}

/// A referenced table's column that the borrower has too, in a join with all that it `needs`.
#[derive(Clone, Debug)]
pub struct Mirror {
    pub of: ColumnRef,
    pub needs: RelationSet,
    /// The referenced table's columns that are referred to.
    pub key: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Width {
    Own,
    /// The mirrors come after the relation's own columns.
    WithMirrors,
}

/// Is given the loans that hold, as bits. Bounds the rows that the join can use.
type Build = dyn Fn(u64, Width) -> Relation;

pub struct Narrowing {
    loans: Vec<Loan>,
    pub(super) mirrors: Vec<Mirror>,
    build: Box<Build>,
    known: RefCell<FxHashMap<(u64, Width), Rc<Relation>>>,
}

impl Narrowing {
    pub fn new(
        loans: Vec<Loan>,
        mirrors: Vec<Mirror>,
        build: impl Fn(u64, Width) -> Relation + 'static,
    ) -> Rc<Narrowing> {
        assert!(loans.len() <= MAX_LOANS);
        Rc::new(Narrowing { loans, mirrors, build: Box::new(build), known: RefCell::default() })
    }

    pub(super) fn relation(
        &self,
        whole: &Rc<Relation>,
        required: RelationSet,
        absent: RelationSet,
        width: Width,
    ) -> Rc<Relation> {
        let holds = |loan: &Loan| match *loan {
            Loan::Matched(needs) => needs.is_within(required),
            Loan::Unmatched(other) => absent.contains(other),
        };
        let loans = self.loans.iter().rfold(0, |bits, loan| bits << 1 | u64::from(holds(loan)));
        if loans == 0 && width == Width::Own {
            return whole.clone();
        }
        let mut known = self.known.borrow_mut();
        known.entry((loans, width)).or_insert_with(|| Rc::new(whole.min((self.build)(loans, width)))).clone()
    }
}
