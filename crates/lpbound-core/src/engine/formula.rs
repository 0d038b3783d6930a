//! Expressions on words that cannot fail, computed for a whole batch at a time. A boolean is one, zero or NULL, as in SQL.

use super::program::Comparison;
use super::vector::{Batch, Vector};
use std::rc::Rc;

#[derive(Clone, Debug)]
pub enum Formula {
    Column(usize),
    Constant(Option<u64>),
    /// As signed numbers.
    Compare(Comparison, Box<[Formula; 2]>),
    /// The list is sorted.
    IsIn(Box<Formula>, Vec<u64>),
    IsNull(Box<Formula>),
    Not(Box<Formula>),
    And(Box<[Formula; 2]>),
    /// A condition, the value where that is true, and the value elsewhere.
    If(Box<[Formula; 3]>),
}

impl Formula {
    pub fn negated(self) -> Formula {
        match self {
            Formula::Not(formula) => *formula,
            formula => Formula::Not(formula.into()),
        }
    }

    pub fn and(self, other: Formula) -> Formula {
        Formula::And([self, other].into())
    }

    pub fn or(self, other: Formula) -> Formula {
        self.negated().and(other.negated()).negated()
    }

    pub fn evaluate(&self, batch: &Batch) -> Rc<Vector> {
        let result = match self {
            Formula::Column(place) => return batch.columns[*place].clone(),
            Formula::Constant(word) => Vector::constant(*word, batch.rows),
            Formula::Compare(comparison, sides) => match &**sides {
                [values, Formula::Constant(Some(limit))] => {
                    let values = values.evaluate(batch);
                    let results = compare(*comparison, values.words.iter().map(|&word| (word, *limit)));
                    unless_null(results, &[&values])
                }
                [a, b] => compare_words(*comparison, &a.evaluate(batch), &b.evaluate(batch)),
            },
            Formula::IsIn(values, list) => {
                let values = values.evaluate(batch);
                let results = values.words.iter().map(|word| list.binary_search(word).is_ok().into());
                unless_null(results.collect(), &[&values])
            }
            Formula::IsNull(values) => {
                let mut results: Vec<u64> = values.evaluate(batch).nulls.iter().map(|&own| own.into()).collect();
                results.resize(batch.rows, 0);
                Vector::of_words(results)
            }
            Formula::Not(values) => {
                let values = values.evaluate(batch);
                unless_null(values.words.iter().map(|&word| (word == 0).into()).collect(), &[&values])
            }
            Formula::And(sides) => both(&sides[0].evaluate(batch), &sides[1].evaluate(batch)),
            Formula::If(parts) => {
                let [condition, then, otherwise] = parts.each_ref().map(|part| part.evaluate(batch));
                choose(&condition, &then, &otherwise)
            }
        };
        Rc::new(result)
    }
}

fn compare(comparison: Comparison, pairs: impl Iterator<Item = (u64, u64)>) -> Vec<u64> {
    let pairs = pairs.map(|(a, b)| (a as i64, b as i64));
    match comparison {
        Comparison::Less => pairs.map(|(a, b)| (a < b).into()).collect(),
        Comparison::AtMost => pairs.map(|(a, b)| (a <= b).into()).collect(),
        Comparison::Equal => pairs.map(|(a, b)| (a == b).into()).collect(),
        Comparison::AtLeast => pairs.map(|(a, b)| (a >= b).into()).collect(),
        Comparison::Greater => pairs.map(|(a, b)| (a > b).into()).collect(),
        Comparison::Unequal => pairs.map(|(a, b)| (a != b).into()).collect(),
    }
}

fn compare_words(comparison: Comparison, a: &Vector, b: &Vector) -> Vector {
    let pairs = a.words.iter().copied().zip(b.words.iter().copied());
    unless_null(compare(comparison, pairs), &[a, b])
}

/// The results of a strict function of some arguments.
fn unless_null(mut results: Vec<u64>, arguments: &[&Vector]) -> Vector {
    let mut nulls = vec![false; arguments.iter().map(|argument| argument.nulls.len()).max().unwrap_or(0)];
    for argument in arguments {
        nulls.iter_mut().zip(&argument.nulls).for_each(|(own, &theirs)| *own |= theirs);
    }
    results.iter_mut().zip(&nulls).for_each(|(result, &is_null)| *result &= u64::from(is_null).wrapping_sub(1));
    Vector::new(results, nulls)
}

fn both(a: &Vector, b: &Vector) -> Vector {
    let results: Vec<u64> = a.words.iter().zip(&b.words).map(|(a, b)| a & b).collect();
    let may_be_true = |side: &Vector, row: usize| (side.words[row] != 0) | side.is_null(row);
    let is_null = |row: usize| (results[row] == 0) & may_be_true(a, row) & may_be_true(b, row);
    let nulls = (0..a.nulls.len().max(b.nulls.len())).map(is_null).collect();
    Vector::new(results, nulls)
}

fn choose(condition: &Vector, then: &Vector, otherwise: &Vector) -> Vector {
    let choices = condition.words.iter().zip(&then.words).zip(&otherwise.words);
    let words = choices.map(|((&holds, &then), &otherwise)| if holds != 0 { then } else { otherwise }).collect();
    let is_null = |row: usize| {
        std::hint::select_unpredictable(condition.words[row] != 0, then.is_null(row), otherwise.is_null(row))
    };
    Vector::new(words, (0..then.nulls.len().max(otherwise.nulls.len())).map(is_null).collect())
}
