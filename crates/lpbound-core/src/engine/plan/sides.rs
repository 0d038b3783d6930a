//! Gathers the fields that each side of a join must have, for those that are wanted of its result.

use super::classes::Classes;
use super::query::{Query, Term};
use crate::engine::program::{Order, Role, Source};
use crate::evaluate::Set;

/// A field, before it is known where it comes from.
#[derive(Clone, PartialEq)]
pub(super) struct Wanted {
    pub term: Term,
    pub role: Role,
    /// For a sum: whether it takes each row of its input once, however often the join repeats that.
    pub is_once: bool,
}

pub(super) const WEIGHT: Wanted = Wanted { term: Term::One, role: Role::Sum, is_once: false };

impl Wanted {
    pub fn new(term: Term, role: Role) -> Wanted {
        Wanted { term, role, is_once: false }
    }

    pub fn key(column: usize, order: Order) -> Wanted {
        Wanted::new(Term::Column(column), Role::Key(order))
    }

    pub fn is_weighted(&self) -> bool {
        self.role.is_sum() && !self.is_once
    }
}

/// The place of a field, which is added if it is missing.
pub(super) fn place(fields: &mut Vec<Wanted>, wanted: Wanted) -> usize {
    fields.iter().position(|own| *own == wanted).unwrap_or_else(|| {
        fields.push(wanted);
        fields.len() - 1
    })
}

pub(super) struct Side {
    pub inputs: Set,
    pub fields: Vec<Wanted>,
    /// Whether a record may stand for several rows of the result.
    pub has_weights: bool,
}

pub(super) struct Sides<'a> {
    pub query: &'a Query,
    pub classes: &'a Classes,
    pub sides: Vec<Side>,
}

impl Sides<'_> {
    pub fn field(&mut self, side: usize, wanted: Wanted) -> Source {
        Source::Field { side, field: place(&mut self.sides[side].fields, wanted) }
    }

    /// The side that has a column.
    fn side_of(&self, column: usize) -> usize {
        let input = self.query.inputs_of(&[column]);
        self.sides.iter().position(|side| side.inputs & input != 0).expect("a side")
    }

    /// A sum is multiplied by the weights of all sides that have not done that themselves.
    pub fn source(&mut self, wanted: &Wanted) -> Source {
        let (mut source, own) = match wanted.term {
            Term::One => (Source::Constant(Some(1)), None),
            Term::Call(ref call) => {
                let arguments = call.columns.iter().map(|&column| self.source(&Wanted::key(column, Order::Identity)));
                (Source::Call(call.expression, arguments.collect()), None)
            }
            Term::Column(mut column) => {
                let side = self.side_of(column);
                if wanted.role == Role::Key(Order::Identity) {
                    column = self.classes.within(column, self.sides[side].inputs);
                }
                (self.field(side, Wanted { term: Term::Column(column), ..*wanted }), Some(side))
            }
        };
        for side in 0..self.sides.len() {
            if wanted.is_weighted() && self.sides[side].has_weights && own != Some(side) {
                let weight = self.field(side, WEIGHT);
                let is_one = source == Source::Constant(Some(1));
                source = if is_one { weight } else { Source::Times(wanted.role, [source, weight].into()) };
            }
        }
        source
    }

    pub fn tests(&mut self, conditions: &[usize]) -> Vec<Source> {
        let query = self.query;
        let test = |&at: &usize| Wanted::new(query.conditions[at].test.clone(), Role::Key(Order::Identity));
        conditions.iter().map(test).map(|wanted| self.source(&wanted)).collect()
    }
}
