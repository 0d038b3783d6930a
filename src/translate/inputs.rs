//! The relations of one level of a query, and the columns that its join needs of each.

use super::column::{Column, Var, as_collected};
use crate::error::Error;
use crate::pg::node::{Node, Ptr, Rel, Root};
use crate::pg::{Oid, lookup, sys};
use lpbound_core::model::{ColumnRef, MAX_RELATIONS, RelationSet};

/// A level's base relations, and the columns that are wanted of each.
pub(super) struct Inputs {
    pub root: Root,
    pub rels: Vec<Rel>,
    /// Each relation's place among `rels`, by its index in the range table.
    places: Vec<Option<usize>>,
    pub wanted: Vec<Vec<Option<Var>>>,
    /// The wanted columns that are the `ctid` of a table, which no two of its rows share.
    pub row_places: Vec<ColumnRef>,
    /// Relations that may give other rows each time they are read. Only their size is of use.
    unsteady: RelationSet,
}

impl Inputs {
    pub fn new(root: Root) -> Result<Inputs, Error> {
        let rels: Vec<Rel> = root.base_rels().collect();
        if rels.len() > MAX_RELATIONS {
            return Err(Error::TooManyRelations(rels.len()));
        }
        let mut places = vec![None; rels.last().map_or(0, |last| last.relid as usize + 1)];
        rels.iter().enumerate().for_each(|(place, rel)| places[rel.relid as usize] = Some(place));
        let is_unsteady = |rel: Rel| match root.entry(rel) {
            entry if entry.rtekind == sys::RTEKind::RTE_RELATION => false,
            entry if entry.rtekind == sys::RTEKind::RTE_CTE => false,
            entry if entry.rtekind == sys::RTEKind::RTE_FUNCTION => {
                rel.lateral_relids().next().is_some() || entry.functions().any(|call| call.funcexpr().may_vary(root))
            }
            entry if entry.rtekind == sys::RTEKind::RTE_VALUES => {
                rel.lateral_relids().next().is_some() || entry.values_lists().any(|row| row.may_vary(root))
            }
            entry => {
                rel.lateral_relids().next().is_some() || entry.subquery().is_none_or(|query| query.node().is_volatile())
            }
        };
        let unsteady = (0..rels.len()).filter(|&place| rels.len() > 1 && is_unsteady(rels[place])).collect();
        Ok(Inputs { root, wanted: vec![Vec::new(); rels.len()], rels, places, row_places: Vec::new(), unsteady })
    }

    fn place(&self, index: usize) -> Option<usize> {
        self.places.get(index).copied().flatten()
    }

    /// The place of a column's relation, if that has the same rows whenever it is read.
    pub fn steady(&self, var: Var) -> Option<usize> {
        self.place(var.varno as usize).filter(|&place| !self.unsteady.contains(place))
    }

    /// Whether a relation may give other rows each time it is read, even for the same lateral values.
    pub fn is_volatile(&self, place: usize) -> bool {
        let entry = self.root.entry(self.rels[place]);
        let expressions = entry.functions().map(|call| call.funcexpr()).chain(entry.values_lists());
        self.unsteady.contains(place)
            && expressions.chain(entry.subquery().map(Ptr::node)).any(|part| part.may_vary(self.root))
    }

    pub fn set(&self, indexes: impl Iterator<Item = usize>) -> RelationSet {
        indexes.filter_map(|index| self.place(index)).collect()
    }

    fn want(&mut self, relation: usize, var: Option<Var>) -> ColumnRef {
        let wanted = &mut self.wanted[relation];
        let known = wanted.iter().position(|other| other.zip(var).is_some_and(|(a, b)| a.varattno == b.varattno));
        let column = known.unwrap_or(wanted.len());
        wanted.extend(known.is_none().then_some(var));
        ColumnRef { relation, column }
    }

    pub fn column(&mut self, column: Column) -> Option<ColumnRef> {
        Some(self.want(self.steady(column.var)?, Some(column.var)))
    }

    /// The two sides of an equality of a B-tree family, as far as they can be modelled.
    pub fn equated(&mut self, operator: Oid, collation: Oid, sides: [Node; 2]) -> [Option<ColumnRef>; 2] {
        let (types, families) = (lookup::operand_types(operator), lookup::equality_families(operator));
        let zoned = types.0 == sys::TIMESTAMPTZOID || types.1 == sys::TIMESTAMPTZOID;
        sides.map(|side| {
            let column = Column::compared(as_collected(self.root, side), families.iter().copied(), collation);
            let relations = self.set(side.columns().filter(|var| var.varlevelsup == 0).map(|var| var.varno as usize));
            let relations = if families.is_empty() || side.has_subplans() { RelationSet::EMPTY } else { relations };
            self.operand(side, column.filter(|column| !(zoned && column.is_local_time())), relations)
        })
    }

    /// One side of an equality: a column, or else an expression that one relation's row determines.
    pub fn operand(&mut self, expression: Node, column: Option<Column>, relations: RelationSet) -> Option<ColumnRef> {
        if let Some(column) = column {
            return self.column(column);
        }
        let place =
            (relations - self.unsteady).only().filter(|_| relations.len() == 1 && !has_placeholder(expression))?;
        let wanted = self.want(place, None);
        let is_ctid = expression
            .cast::<sys::Var>()
            .is_some_and(|var| i32::from(var.varattno) == sys::SelfItemPointerAttributeNumber);
        self.row_places.extend((is_ctid && self.rels[place].is_stored_table(self.root)).then_some(wanted));
        Some(wanted)
    }
}

/// A placeholder's value depends on which outer joins found a match, and on lateral references.
pub(super) fn has_placeholder(expression: Node) -> bool {
    expression.descendants().into_iter().any(|node| node.cast::<sys::PlaceHolderVar>().is_some())
}
