//! A tree of joins, and what is wanted of its rows.

use super::program::{Comparison, Kind, Order, Role};
use crate::evaluate::Set;

/// A value that is computed from each row of one input.
#[derive(Clone, Debug)]
pub struct Column {
    pub input: usize,
    pub is_long: bool,
    /// Estimates of its distinct values, and of the words that one takes.
    pub distinct: f64,
    pub words: f64,
    pub is_boolean: bool,
}

/// One of the host's expressions, on some columns.
#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub expression: usize,
    pub columns: Vec<usize>,
    pub is_long: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Term {
    /// Its sum is the number of rows.
    One,
    Column(usize),
    /// It is computed only for the rows of the whole join.
    Call(Call),
}

impl Term {
    pub(super) fn columns(&self) -> &[usize] {
        match self {
            Term::One => &[],
            Term::Column(column) => std::slice::from_ref(column),
            Term::Call(call) => &call.columns,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Condition {
    /// It holds where this is a word other than zero.
    pub test: Term,
    /// If it only compares its first column with its second.
    pub comparison: Option<(Comparison, Order)>,
    /// The inputs without a row of which it cannot hold.
    pub strict: Set,
}

/// The product of some inputs, then joined to some right sides in turn, and then filtered.
#[derive(Clone, Debug, Default)]
pub struct Block {
    pub inputs: Set,
    pub specials: Vec<Special>,
    pub conditions: Vec<usize>,
}

/// A left, semi or anti join.
#[derive(Clone, Debug)]
pub struct Special {
    pub kind: Kind,
    pub right: Block,
    pub conditions: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Need {
    pub term: Term,
    pub role: Role,
}

/// One pass over the join. Its records have the fields of a group, and then these.
#[derive(Clone, Debug, Default)]
pub struct Stream {
    pub needs: Vec<Need>,
    /// A column that is to be summed over its input's rows, each taken once in a group however often the join repeats it.
    /// That sum is that of the field after the needs, over all records of the group.
    pub summed_once: Option<usize>,
}

#[derive(Clone, Debug, Default)]
pub struct Query {
    pub columns: Vec<Column>,
    /// At most as many as a [`Set`] holds.
    pub conditions: Vec<Condition>,
    pub block: Block,
    pub groups: Vec<(Term, Order)>,
    pub streams: Vec<Stream>,
}

impl Block {
    /// With those of its right sides.
    pub fn all_inputs(&self) -> Set {
        self.specials.iter().fold(self.inputs, |inputs, special| inputs | special.right.all_inputs())
    }

    pub fn all_conditions(&self) -> Set {
        let below = self.specials.iter().map(|special| set_of(&special.conditions) | special.right.all_conditions());
        below.fold(set_of(&self.conditions), |all, own| all | own)
    }
}

pub(super) fn set_of(numbers: &[usize]) -> Set {
    numbers.iter().fold(0, |set, number| set | 1 << number)
}

impl Query {
    pub fn inputs_of(&self, columns: &[usize]) -> Set {
        columns.iter().fold(0, |set, &column| set | 1 << self.columns[column].input)
    }

    pub fn tested_by(&self, conditions: &[usize]) -> Set {
        conditions.iter().fold(0, |set, &at| set | self.inputs_of(self.conditions[at].test.columns()))
    }

    /// Restates the conditions of a later left join on the right side of an earlier one alone, if they need a row of that.
    fn restated(&self, earlier: &Special, later: &Special) -> Option<Vec<Condition>> {
        let own = earlier.right.all_inputs();
        let visible = own | later.right.all_inputs();
        let is_strict = later.conditions.iter().any(|&at| self.conditions[at].strict & own != 0);
        // Where the earlier join has matched, the sides of its equalities are identical.
        let replacement = |column: usize| {
            let conditions = earlier.conditions.iter().map(|&at| &self.conditions[at]);
            let equalities = conditions.filter(|own| own.comparison == Some((Comparison::Equal, Order::Identity)));
            let pairs = equalities.map(|equality| equality.test.columns());
            let others = pairs.filter_map(|pair| Some(pair[1 - pair.iter().position(|&side| side == column)?]));
            std::iter::once(column).chain(others).find(|&column| self.inputs_of(&[column]) & visible != 0)
        };
        let restate = |&at: &usize| {
            let condition = &self.conditions[at];
            let columns: Vec<usize> =
                condition.test.columns().iter().copied().map(replacement).collect::<Option<_>>()?;
            let test = match &condition.test {
                Term::Call(call) => Term::Call(Call { columns, ..*call }),
                _ => Term::Column(columns[0]),
            };
            Some(Condition { test, ..*condition })
        };
        let are_left = earlier.kind == Kind::Left && later.kind == Kind::Left;
        later.conditions.iter().map(restate).collect::<Option<_>>().filter(|_| are_left && is_strict)
    }

    /// Turns (A ⟕ B) ⟕ C into A ⟕ (B ⟕ C) wherever that is the same, so that C can be counted into B first.
    pub(super) fn nest(&mut self, mut block: Block) -> Block {
        let mut specials: Vec<Special> = Vec::new();
        for later in std::mem::take(&mut block.specials) {
            match specials.iter_mut().find_map(|earlier| Some((self.restated(earlier, &later)?, earlier))) {
                Some((conditions, earlier)) => {
                    later.conditions.iter().zip(conditions).for_each(|(&at, restated)| self.conditions[at] = restated);
                    earlier.right.specials.push(later);
                }
                None => specials.push(later),
            }
        }
        block.specials = specials.into_iter().map(|own| Special { right: self.nest(own.right), ..own }).collect();
        block
    }

    /// Leaves out the left joins that only repeat rows, unless repeats are `counted`. The inputs that are `needed` stay.
    pub(super) fn pruned(&self, block: &Block, mut needed: Set, counted: bool) -> Block {
        needed |= self.tested_by(&block.conditions);
        let mut specials = Vec::new();
        for special in block.specials.iter().rev() {
            let is_left = special.kind == Kind::Left;
            if !is_left || counted || special.right.all_inputs() & needed != 0 {
                needed |= self.tested_by(&special.conditions);
                let right = self.pruned(&special.right, needed, counted && is_left);
                specials.insert(0, Special { kind: special.kind, right, conditions: special.conditions.clone() });
            }
        }
        Block { inputs: block.inputs, specials, conditions: block.conditions.clone() }
    }
}
