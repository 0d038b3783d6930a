//! The conditions of a join, apart from its relations.

use super::RelationSet;

/// The most relations in one join.
pub const MAX_RELATIONS: usize = 128;

/// A column of one of a join's relations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ColumnRef {
    pub relation: usize,
    pub column: usize,
}

/// A column equals an expression over several other relations.
#[derive(Clone, Copy, Debug)]
pub struct Lookup {
    pub column: ColumnRef,
    pub needs: RelationSet,
}

/// A condition of an inner join that holds only if all equalities of some arm do.
#[derive(Clone, Debug)]
pub struct Disjunction {
    pub needs: RelationSet,
    pub arms: Vec<Vec<[ColumnRef; 2]>>,
}

/// The conditions of a join. Leaving one out only adds rows.
#[derive(Clone, Debug, Default)]
pub struct Shape {
    /// Sets of columns that are equal, and so not NULL, wherever two of their relations meet.
    pub classes: Vec<Vec<ColumnRef>>,
    /// Each comes after those that are nested in it.
    pub outer_joins: Vec<OuterJoin>,
    pub lookups: Vec<Lookup>,
    pub disjunctions: Vec<Disjunction>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Left,
    Full,
    Semi,
    Anti,
}

/// An equality in the ON clause of a left, full or anti join. `None` is a value that depends on its
/// side of the join in some other way than through one relation's row.
#[derive(Clone, Copy, Debug)]
pub struct Condition {
    pub left: Option<ColumnRef>,
    pub right: Option<ColumnRef>,
}

/// A join that is not an inner join. The equalities of a semi join are among the classes.
#[derive(Clone, Debug)]
pub struct OuterJoin {
    pub kind: JoinKind,
    /// The two sides as written.
    pub left: RelationSet,
    pub right: RelationSet,
    /// The join is performed in every set that has all of these.
    pub needs: RelationSet,
    pub conditions: Vec<Condition>,
}
