//! A set of a join's relations, restated as an inner join.

use super::block::Block;
use super::{ColumnRef, JoinKind, MAX_RELATIONS, RelationSet};

/// An outer join as it is performed in one set.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub join: usize,
    pub kind: JoinKind,
    /// The relations whose rows the result may lack.
    pub hidden: RelationSet,
}

/// A set of relations as an inner join.
#[derive(Clone)]
pub(crate) struct Layout {
    /// Its first inputs are the `plain` relations, in order.
    pub block: Block,
    /// The relations that give a row to each row of the result.
    pub plain: RelationSet,
    /// The input of each of them.
    pub inputs: [u8; MAX_RELATIONS],
    /// Those, and the ones that a semi join requires to have a matching row.
    pub required: RelationSet,
    /// The outermost steps.
    pub steps: Vec<Step>,
    /// The class of each of the block's first variables.
    pub classes: Vec<usize>,
    /// The inputs that stand for hidden relations, with all their columns.
    pub derived: Vec<(RelationSet, usize)>,
    /// The columns of semi joins' right sides, with their inputs and places there.
    pub keys: Vec<(ColumnRef, usize, usize)>,
}

impl Layout {
    /// The input of a plain relation.
    pub fn input(&self, relation: usize) -> usize {
        self.inputs[relation].into()
    }

    /// The input and column by which a member of a class is joined.
    pub fn joinable(&self, member: ColumnRef) -> Option<(usize, usize)> {
        if self.plain.contains(member.relation) {
            return Some((self.input(member.relation), member.column));
        }
        self.keys.iter().find(|key| key.0 == member).map(|&(_, input, column)| (input, column))
    }
}
