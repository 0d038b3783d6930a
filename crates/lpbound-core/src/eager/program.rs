//! What the planner tells the executor.

use serde::{Deserialize, Serialize};

/// Which values are equal, and their order. NULL comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Only identical ones. Words are in the order of signed numbers, and long values in one that means nothing.
    Identity,
    /// The host's order with this number.
    By(usize),
}

/// What becomes of a field when records are combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Only records that agree in it are.
    Key(Order),
    /// All such fields keep the values of one and the same record.
    Any,
    /// A sum of words, in which NULL is zero.
    Sum,
    /// The same in two words, the low one first.
    WideSum,
    /// A sum by the host. It is NULL if all its values are.
    NumericSum,
    Least(Order),
    Greatest(Order),
}

impl Role {
    /// Whether it depends on how often a row is repeated.
    pub fn is_sum(self) -> bool {
        matches!(self, Role::Sum | Role::WideSum | Role::NumericSum)
    }

    pub fn is_key(self) -> bool {
        matches!(self, Role::Key(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Inner,
    Left,
    Semi,
    Anti,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Comparison {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    Unequal,
}

impl Comparison {
    pub(super) fn holds(self, ordering: std::cmp::Ordering) -> bool {
        match self {
            Comparison::Less => ordering.is_lt(),
            Comparison::AtMost => ordering.is_le(),
            Comparison::Equal => ordering.is_eq(),
            Comparison::AtLeast => ordering.is_ge(),
            Comparison::Greater => ordering.is_gt(),
            Comparison::Unequal => ordering.is_ne(),
        }
    }

    /// Of many values, the one that compares in this way if any does.
    pub(super) fn likeliest(self, order: Order) -> Option<Role> {
        match self {
            Comparison::Less | Comparison::AtMost => Some(Role::Least(order)),
            Comparison::AtLeast | Comparison::Greater => Some(Role::Greatest(order)),
            Comparison::Equal | Comparison::Unequal => None,
        }
    }

    /// The same with its sides exchanged.
    pub(super) fn mirrored(self) -> Comparison {
        match self {
            Comparison::Less => Comparison::Greater,
            Comparison::AtMost => Comparison::AtLeast,
            Comparison::AtLeast => Comparison::AtMost,
            Comparison::Greater => Comparison::Less,
            symmetric => symmetric,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Field {
    pub role: Role,
    /// Whether its source's values are.
    pub is_long: bool,
    /// Its input, and its place among that one's columns. A weight has none, and nor has what a step computes.
    pub column: Option<(usize, usize)>,
}

/// Where a step finds a value.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Source {
    /// A field of the left table, or of the right.
    Left(usize),
    Right(usize),
    /// One of the host's expressions.
    Call(usize, Vec<Source>),
    /// Whether a field on the right compares in this way with one on the left.
    Comparison {
        right: usize,
        comparison: Comparison,
        left: usize,
        order: Order,
    },
}

/// A merge join of two tables.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Step {
    pub tables: [usize; 2],
    pub kind: Kind,
    /// This many fields at the start of both tables have to be equal.
    pub equal: usize,
    /// How the last key on the right has to compare with some fields on the left. Records that differ only in it match as one.
    pub range: Vec<(Comparison, usize)>,
    /// The other conditions of the join, and those on its result.
    pub conditions: Vec<Source>,
    pub filters: Vec<Source>,
    /// For each field of the result.
    pub sources: Vec<Source>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Origin {
    Input(usize),
    Step(Step),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Table {
    /// It is sorted by those that are keys, in this order.
    pub fields: Vec<Field>,
    /// The field that has the weight, if the number of rows matters.
    pub weight: Option<usize>,
    pub origin: Origin,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Program {
    /// Each comes after those that it joins, and is read once.
    pub(super) tables: Vec<Table>,
    /// The last table of each stream. All begin with the fields of a group.
    pub(super) streams: Vec<usize>,
    pub(super) group_fields: usize,
}

impl Program {
    /// Whether records are told apart by a column, so that its long values must have one form.
    pub fn has_key(&self, input: usize, place: usize) -> bool {
        let mut fields = self.tables.iter().flat_map(|table| &table.fields);
        fields.any(|field| field.column == Some((input, place)) && field.role.is_key())
    }
}
