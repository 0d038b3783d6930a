//! A tree of joins, and what is wanted of its rows.

use crate::engine::program::{Comparison, Kind, Order, Role};
use crate::evaluate::Set;

#[derive(Clone, Debug, Default)]
pub struct Input {
    pub rows: f64,
    /// Whether it has only a small share of its table's rows.
    pub is_filtered: bool,
    /// Inputs with the same number can be read together.
    pub table: Option<u32>,
    /// Some columns in which no two rows agree, if it has such.
    pub key: Option<Vec<usize>>,
}

/// A value that is computed from each row of one input.
#[derive(Clone, Debug, Default)]
pub struct Column {
    pub input: usize,
    /// Estimates of its distinct values, and of the words that one takes.
    pub distinct: f64,
    pub words: f64,
    pub is_boolean: bool,
    /// Whether it is NULL where an outer join finds no row of its input.
    pub is_plain: bool,
}

/// One of the host's expressions, on some columns.
#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub expression: usize,
    pub columns: Vec<usize>,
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

/// What is wanted of the rows of each group.
#[derive(Clone, Debug, PartialEq)]
pub enum Need {
    All(Term, Role),
    /// One of some keys, taken once for each of their distinct combinations.
    Distinct {
        keys: Vec<(Term, Order)>,
        at: usize,
        role: Role,
    },
    /// The number of a key's distinct values. If each is of another row of one input, the column `rows` is one for those and else zero.
    CountDistinct {
        key: (Term, Order),
        rows: Option<usize>,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Query {
    pub inputs: Vec<Input>,
    pub columns: Vec<Column>,
    pub conditions: Vec<Condition>,
    pub block: Block,
    pub groups: Vec<(Term, Order)>,
    pub needs: Vec<Need>,
    /// The inputs of which rows that agree in all their columns count as one.
    pub sets: Set,
}

impl Condition {
    /// Its columns, if it says that they are identical.
    pub(super) fn equated(&self) -> Option<[usize; 2]> {
        let is_equality = self.comparison == Some((Comparison::Equal, Order::Identity));
        self.test.columns().try_into().ok().filter(|_| is_equality)
    }
}

impl Block {
    /// With those of its right sides.
    pub fn all_inputs(&self) -> Set {
        self.specials.iter().fold(self.inputs, |inputs, special| inputs | special.right.all_inputs())
    }

    pub(super) fn all_conditions(&self) -> Set {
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

    /// A column's input, and its place among that one's columns.
    pub(super) fn place_of(&self, column: usize) -> (usize, usize) {
        let input = self.columns[column].input;
        (input, self.columns[..column].iter().filter(|earlier| earlier.input == input).count())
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
            let pairs = conditions.filter_map(Condition::equated);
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
