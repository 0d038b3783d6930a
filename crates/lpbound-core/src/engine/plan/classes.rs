//! The columns that inner joins make identical. Any of them can stand for the others, so a table keeps only one.

use super::query::{Block, Condition, Query};
use crate::evaluate::Set;

pub(super) struct Classes {
    /// For each column, the first of its class. That is the class's name.
    first: Vec<usize>,
    /// By that name: its columns in order, each with its input, and all those inputs.
    members: Vec<Vec<(usize, Set)>>,
    inputs: Vec<Set>,
}

impl Classes {
    /// Takes the equalities that they stand for out of the query, whose other conditions get new numbers.
    pub fn take_from(query: &mut Query) -> Classes {
        let inputs: Vec<Set> = query.columns.iter().map(|column| 1 << column.input).collect();
        let members = inputs.iter().enumerate().map(|(column, &input)| vec![(column, input)]).collect();
        let mut classes = Classes { first: (0..inputs.len()).collect(), members, inputs };
        let mut block = std::mem::take(&mut query.block);
        let mut others = Vec::new();
        classes.take_from_block(query, &mut block, false, &mut others);
        query.block = block;
        query.conditions = others;
        classes
    }

    fn take_from_block(&mut self, query: &Query, block: &mut Block, is_nested: bool, others: &mut Vec<Condition>) {
        // Above an outer join, computed columns that were equal within it need not be.
        let is_fit = |column: &usize| {
            query.inputs_of(&[*column]) & block.inputs != 0 && (!is_nested || query.columns[*column].is_plain)
        };
        let equated = |at: usize| query.conditions[at].equated().filter(|pair| pair.iter().all(is_fit));
        block.conditions.retain(|&at| !equated(at).is_some_and(|pair| self.unite(pair)));
        let specials = block.specials.iter_mut().flat_map(|special| &mut special.conditions);
        for at in block.conditions.iter_mut().chain(specials) {
            others.push(query.conditions[*at].clone());
            *at = others.len() - 1;
        }
        for special in &mut block.specials {
            self.take_from_block(query, &mut special.right, true, others);
        }
    }

    /// Says whether the columns are now of one class. No class has two columns of one input.
    fn unite(&mut self, pair: [usize; 2]) -> bool {
        let [a, b] = pair.map(|column| self.first[column]);
        if self.inputs[a] & self.inputs[b] != 0 {
            return a == b;
        }
        let (kept, gone) = (a.min(b), a.max(b));
        for member in std::mem::take(&mut self.members[gone]) {
            self.first[member.0] = kept;
            self.members[kept].push(member);
        }
        self.members[kept].sort_unstable();
        self.inputs[kept] |= std::mem::take(&mut self.inputs[gone]);
        true
    }

    pub fn of(&self, column: usize) -> usize {
        self.first[column]
    }

    /// The column that stands for another in the join of some inputs, which has one of its class.
    pub fn within(&self, column: usize, inputs: Set) -> usize {
        let mut members = self.members[self.of(column)].iter();
        members.find(|member| member.1 & inputs != 0).expect("a column of the class").0
    }

    /// Those that have columns in both of two sets of inputs.
    pub fn between(&self, a: Set, b: Set) -> impl Iterator<Item = usize> {
        (0..self.inputs.len()).filter(move |&class| self.inputs[class] & a != 0 && self.inputs[class] & b != 0)
    }
}
