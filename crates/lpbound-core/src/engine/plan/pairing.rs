//! One join of two parts: how its conditions are tested, and the pairs of records that it forms.

use super::classes::Classes;
use super::query::{Block, Query, set_of};
use crate::engine::program::{Comparison, Kind, Order};
use crate::evaluate::{Set, members};

/// A record may meet those that differ in this many booleans, for a join to count as linear.
const FEW_BOOLEANS: usize = 2;

/// The join of some inputs.
pub(super) struct Part {
    pub inputs: Set,
    /// The conditions that have been tested within it.
    pub tested: Set,
    /// Estimates of the rows that its pipeline gives, and of the records that grouping leaves of those.
    pub flow: f64,
    pub records: f64,
    /// Sets of classes, in each of which no two of its rows agree.
    pub unique: Vec<Vec<usize>>,
    pub join: Join,
}

pub(super) enum Join {
    None,
    Pair(Box<[Part; 2]>, Pairing),
    /// With the conditions that are tested on its result.
    Search(Vec<Part>, Vec<usize>),
}

pub(super) struct Pairing {
    pub kind: Kind,
    /// A column of each side.
    pub equal: Vec<([usize; 2], Order)>,
    /// A column on the right, and how it compares with some on the left.
    pub ranged: Option<(usize, Order)>,
    pub range: Vec<(Comparison, usize)>,
    pub conditions: Vec<usize>,
    pub filters: Vec<usize>,
    pub tested: Set,
    pub spreads: [Spread; 2],
    /// An estimate of the pairs of records that it forms, and whether those are sure to be linear in the inputs.
    pub pairs: f64,
    pub is_linear: bool,
    /// Whether the left side need not be grouped first.
    pub streams_left: bool,
}

/// How the records of one side of a join differ, where they have the same key.
pub(super) struct Spread {
    /// Whether no two of the side's rows have the same key.
    pub is_unique: bool,
    /// Whether grouping would combine none of its rows.
    pub is_distinct: bool,
    /// The columns in which they differ. `None` if each row is a record.
    pub columns: Option<Vec<usize>>,
}

impl Spread {
    pub fn is_single(&self) -> bool {
        self.columns.as_ref().is_some_and(Vec::is_empty)
    }
}

/// One pass over a join.
pub(super) struct Stream<'a> {
    pub query: &'a Query,
    pub classes: &'a Classes,
    pub conditions: Set,
    /// The columns by which its last table tells records apart, and the inputs of which it has each row.
    pub keys: Vec<usize>,
    pub listed: Set,
}

impl Stream<'_> {
    /// The keys of some inputs that are still needed, once they have been joined to some `others` and some conditions have been tested.
    pub fn carried(&self, inputs: Set, others: Set, tested: Set) -> Vec<usize> {
        let later = members(self.conditions & !tested).flat_map(|at| self.query.conditions[at].test.columns());
        let own = later.chain(&self.keys).copied().filter(|&column| self.query.inputs_of(&[column]) & inputs != 0);
        let joined = self.classes.between(inputs, !(inputs | others));
        let mut columns: Vec<usize> = own.chain(joined).map(|column| self.classes.within(column, inputs)).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// An estimate of the distinct combinations of some columns.
    pub fn combinations(&self, columns: &[usize]) -> f64 {
        let of_input = |input: usize| {
            let own = columns.iter().map(|&column| &self.query.columns[column]).filter(|own| own.input == input);
            own.map(|column| column.distinct).product::<f64>().min(self.query.inputs[input].rows)
        };
        members(self.query.inputs_of(columns)).map(of_input).product()
    }

    /// The conditions of a block that can be tested on the join of some inputs, and have not been.
    pub fn due(&self, block: &Block, inputs: Set, tested: Set) -> Vec<usize> {
        let is_due = |&at: &usize| tested >> at & 1 == 0 && self.query.tested_by(&[at]) & !inputs == 0;
        block.conditions.iter().copied().filter(is_due).collect()
    }

    /// A comparison between two sides, as the columns of the left and the right, and how the right one compares.
    fn across(&self, condition: usize, [left, right]: [Set; 2]) -> Option<([usize; 2], Comparison, Order)> {
        let condition = &self.query.conditions[condition];
        let (comparison, order) = condition.comparison?;
        let &[a, b] = condition.test.columns() else { return None };
        let is_of = |column: usize, side: Set| self.query.inputs_of(&[column]) & side != 0;
        let (a, b, comparison) = if is_of(a, left) { (a, b, comparison.mirrored()) } else { (b, a, comparison) };
        let columns = || [self.classes.within(a, left), self.classes.within(b, right)];
        (is_of(a, left) && is_of(b, right)).then(|| (columns(), comparison, order))
    }

    /// `keys` are the side's columns that the join finds identical to the `other` side's.
    fn spread(&self, side: &Part, other: Set, keys: &[usize], tested: Set) -> Spread {
        let mut columns = self.carried(side.inputs, other, tested);
        columns.retain(|column| !keys.contains(column));
        let is_among = |class: &usize, own: &[usize]| own.iter().any(|&column| self.classes.of(column) == *class);
        let is_unique_with = |more: &[usize]| {
            side.unique.iter().any(|set| set.iter().all(|class| is_among(class, keys) || is_among(class, more)))
        };
        let is_unique = is_unique_with(&[]);
        let is_listed = side.inputs & self.listed != 0;
        let is_distinct = is_listed || is_unique_with(&columns);
        let columns = if is_unique { Some(Vec::new()) } else { Some(columns).filter(|_| !is_listed) };
        Spread { is_unique, is_distinct, columns }
    }

    fn is_few(&self, spread: &Spread) -> bool {
        let are_booleans = |columns: &[usize]| columns.iter().all(|&column| self.query.columns[column].is_boolean);
        spread.columns.as_ref().is_some_and(|columns| columns.len() <= FEW_BOOLEANS && are_booleans(columns))
    }

    /// An estimate of a side's records for each key.
    fn fan(&self, side: &Part, spread: &Spread) -> f64 {
        spread.columns.as_ref().map_or(side.records, |columns| self.combinations(columns).min(side.records))
    }

    /// `on` are the conditions of a special join, and `block` has those that are tested as soon as they can be.
    pub fn pairing(&self, [left, right]: [&Part; 2], kind: Kind, on: &[usize], block: &Block) -> Pairing {
        let sides = [left.inputs, right.inputs];
        let due = self.due(block, left.inputs | right.inputs, left.tested | right.tested);
        let tested = left.tested | right.tested | set_of(on) | set_of(&due);
        let (mut conditions, filters) = if kind == Kind::Inner { (due, Vec::new()) } else { (on.to_vec(), due) };
        let across = |at: usize| self.across(at, sides);

        let of_class = |class: usize| (sides.map(|side| self.classes.within(class, side)), Order::Identity);
        let mut equal: Vec<([usize; 2], Order)> = self.classes.between(sides[0], sides[1]).map(of_class).collect();
        conditions.retain(|&at| {
            let equality = across(at).filter(|found| found.1 == Comparison::Equal);
            equal.extend(equality.map(|(columns, _, order)| (columns, order)));
            equality.is_none()
        });
        let spread = |side: usize, conditions: &[usize]| {
            let keys: Vec<usize> = equal.iter().filter(|key| key.1 == Order::Identity).map(|key| key.0[side]).collect();
            let untested = set_of(conditions) | set_of(&filters);
            self.spread([left, right][side], sides[1 - side], &keys, tested & !untested)
        };

        // A column on the right that is only compared here needs no pairs: the records in its range are combined.
        let ranged_by = |at: usize| across(at).map(|([_, column], _, order)| (column, order));
        let beside = |ranged: (usize, Order)| -> Vec<usize> {
            conditions.iter().copied().filter(|&at| ranged_by(at) != Some(ranged)).collect()
        };
        let is_then_unneeded = |&ranged: &(usize, Order)| {
            let rest = spread(1, &beside(ranged));
            let is_key = equal.iter().any(|(columns, _)| columns[1] == ranged.0);
            !is_key && !rest.is_unique && rest.columns.is_some_and(|columns| !columns.contains(&ranged.0))
        };
        let ranged = conditions.iter().filter_map(|&at| ranged_by(at)).find(is_then_unneeded);
        let in_range = conditions.iter().filter(|&&at| ranged_by(at) == ranged).filter_map(|&at| across(at));
        let range = in_range.map(|([column, _], comparison, _)| (comparison, column)).collect();
        let on_the_left = spread(0, &conditions);
        let conditions = ranged.map_or(conditions.clone(), beside);
        let spreads = [on_the_left, spread(1, &conditions)];

        let pairs = (left.records * self.fan(right, &spreads[1])).min(right.records * self.fan(left, &spreads[0]));
        Pairing {
            kind,
            pairs: pairs.max(if kind == Kind::Inner { 1.0 } else { left.records }),
            is_linear: spreads.iter().any(|spread| self.is_few(spread)),
            streams_left: spreads[1].is_single() || spreads[0].is_distinct,
            equal,
            ranged,
            range,
            conditions,
            filters,
            tested,
            spreads,
        }
    }
}
