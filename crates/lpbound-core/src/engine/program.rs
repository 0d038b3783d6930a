//! What the planner tells the executor.

use serde::{Deserialize, Serialize};

/// Which values are equal, and their order.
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
    /// None are: each row keeps its own value.
    Each,
    /// All such fields keep the values of one and the same record.
    Any,
    /// Any value that is not NULL.
    Present,
    /// A sum of words, in which NULL is zero.
    Sum,
    /// The same in two words, the low one first.
    WideSum,
    /// A sum by the host. It is NULL if all its values are.
    NumericSum,
    /// A sum of `f64`s, in which NULL is zero.
    FloatSum,
    Least(Order),
    Greatest(Order),
    BitAnd,
    BitOr,
    /// All values, as [`super::Value::listed`] reads them. All such fields have their records in one order.
    List,
}

impl Role {
    /// Whether it depends on how often a row is repeated.
    pub fn is_sum(self) -> bool {
        matches!(self, Role::Sum | Role::WideSum | Role::NumericSum | Role::FloatSum)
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Field {
    pub role: Role,
    /// Its input, and its place among that one's columns. A weight has none, and nor has what is computed after a join.
    pub column: Option<(usize, usize)>,
}

/// How a value follows from a record of each of some *sides*. A probe has the left side and the right.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Source {
    Field {
        side: usize,
        field: usize,
    },
    Constant(Option<u64>),
    /// One of the host's expressions.
    Call(usize, Vec<Source>),
    Comparison(Comparison, Order, Box<[Source; 2]>),
    /// A sum of this role, times a weight.
    Times(Role, Box<[Source; 2]>),
    /// One, or zero for NULL.
    Count(Box<Source>),
    /// A list of this one value.
    Listed(Box<Source>),
}

/// A join with an earlier table, which is its right side.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Probe {
    pub table: usize,
    pub kind: Kind,
    /// The fields on the left that have to equal the first ones on the right.
    pub keys: Vec<usize>,
    /// How the last field on the right has to compare with some on the left. Records that differ in no other key match as one.
    pub range: Vec<(Comparison, usize)>,
    /// The other conditions of the join, and those on its result.
    pub conditions: Vec<Source>,
    pub filters: Vec<Source>,
    /// For each field of the result.
    pub sources: Vec<Source>,
}

/// A table in a [`Search`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Member {
    pub table: usize,
    /// Those of its first fields.
    pub variables: Vec<usize>,
    /// The field with its weight, if the search is to multiply by that.
    pub weight: Option<usize>,
    /// The fields that make its side. With none, it is only counted.
    pub shown: Vec<usize>,
}

/// A worst-case optimal join of several tables. It has a side for each, and last one with the rows that a combination stands for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Search {
    pub members: Vec<Member>,
    pub filters: Vec<Source>,
    pub sources: Vec<Source>,
}

/// Where a pipeline's rows come from, and the fields that it starts with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Origin {
    Input(usize, Vec<Source>),
    /// The records of some tables, one after another.
    Tables(Vec<(usize, Vec<Source>)>),
    Search(Search),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Pipeline {
    pub origin: Origin,
    pub probes: Vec<Probe>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Table {
    pub pipeline: Pipeline,
    pub fields: Vec<Field>,
    /// Whether records with equal keys are combined.
    pub is_grouped: bool,
    /// If it is probed, the number of fields at its start that are compared.
    pub probed_by: Option<usize>,
    /// An estimate of its records.
    pub records: f64,
}

/// Says that a row of an input is of no use unless a field of an earlier table has the value of one of its columns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Transfer {
    pub table: usize,
    pub field: usize,
    pub input: usize,
    pub place: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Program {
    /// Each comes after those that it reads. The last is the result: the fields of a group, and then one for each need.
    pub(super) tables: Vec<Table>,
    /// The tables that are filled at the same time. If they are several, their inputs are read together.
    pub(super) rounds: Vec<Vec<usize>>,
    pub(super) transfers: Vec<Transfer>,
    /// The inputs and places of the columns by which records are told apart.
    pub(super) compared: Vec<(usize, usize)>,
    /// Whether a record of the result is left out if its last field is zero.
    pub(super) drops_empty_groups: bool,
}

impl Pipeline {
    pub fn input(&self) -> Option<usize> {
        if let Origin::Input(input, _) = self.origin { Some(input) } else { None }
    }

    /// The number of fields that come to one of its probes.
    pub fn fields_before(&self, probe: usize) -> usize {
        match (probe.checked_sub(1), &self.origin) {
            (Some(last), _) => self.probes[last].sources.len(),
            (None, Origin::Input(_, sources) | Origin::Search(Search { sources, .. })) => sources.len(),
            (None, Origin::Tables(tables)) => tables[0].1.len(),
        }
    }

    pub fn tables_read(&self) -> Vec<usize> {
        let mut tables: Vec<usize> = self.probes.iter().map(|probe| probe.table).collect();
        match &self.origin {
            Origin::Input(..) => {}
            Origin::Tables(own) => tables.extend(own.iter().map(|(table, _)| table)),
            Origin::Search(search) => tables.extend(search.members.iter().map(|member| member.table)),
        }
        tables
    }
}

impl Table {
    /// Each field that is a key, with its order.
    pub fn keys(&self) -> Vec<(usize, Order)> {
        let key =
            |(at, field): (usize, &Field)| if let Role::Key(order) = field.role { Some((at, order)) } else { None };
        self.fields.iter().enumerate().filter_map(key).collect()
    }
}

impl Program {
    /// Whether records are told apart by a column, so that its long values must have one form.
    pub fn compares(&self, input: usize, place: usize) -> bool {
        self.compared.contains(&(input, place))
    }

    pub(super) fn result(&self) -> &Table {
        self.tables.last().expect("a table")
    }

    /// Whether rows are given while the last pipeline runs.
    pub fn streams(&self) -> bool {
        !self.result().is_grouped
    }

    pub(super) fn is_searched(&self, table: usize) -> bool {
        let has_it = |search: &Search| search.members.iter().any(|member| member.table == table);
        self.tables.iter().any(|own| matches!(&own.pipeline.origin, Origin::Search(search) if has_it(search)))
    }

    pub fn searches(&self) -> bool {
        (0..self.tables.len()).any(|table| self.is_searched(table))
    }

    pub fn rounds(&self) -> usize {
        self.rounds.len()
    }

    /// The most times that processes which share it have to wait for each other.
    pub fn meetings(&self) -> usize {
        2 * self.rounds.len()
    }
}
