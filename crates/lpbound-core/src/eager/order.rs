//! Chooses the order of one stream's joins: each time, the one that forms the fewest pairs of records.

use super::program::{Comparison, Kind, Order};
use super::query::{Block, Query, set_of};
use crate::evaluate::{Set, members};

/// What is known of the inputs.
pub trait Sizes {
    fn rows(&self, input: usize) -> f64;
    /// A bound on the pairs of rows, of the joins of two sets of inputs, whose keys are equal. It may be infinite.
    fn pairs(&self, left: Set, right: Set) -> f64;
}

/// A boolean may also be NULL.
const BOOLEANS: f64 = 3.0;
/// A record may meet this many for a step to count as linear.
const FEW: f64 = 9.0;

/// The join of some inputs.
pub(super) struct Part {
    pub inputs: Set,
    /// The conditions that have been tested within it.
    tested: Set,
    /// An estimate of its records.
    pub records: f64,
    pub join: Option<(Box<[Part; 2]>, Pairing)>,
}

/// How two parts are joined.
pub(super) struct Pairing {
    pub kind: Kind,
    /// A column of each side.
    pub equal: Vec<([usize; 2], Order)>,
    /// A column on the right, and how it compares with some on the left.
    pub ranged: Option<(usize, Order)>,
    pub range: Vec<(Comparison, usize)>,
    pub conditions: Vec<usize>,
    pub filters: Vec<usize>,
    /// An estimate of the pairs of records that it forms, and whether those are sure to be linear in the inputs.
    pub pairs: f64,
    pub is_linear: bool,
    tested: Set,
}

pub(super) struct Search<'a> {
    pub query: &'a Query,
    pub sizes: &'a dyn Sizes,
    /// The stream's conditions, and the columns by which its last table tells records apart.
    pub conditions: Set,
    pub keys: Vec<usize>,
}

impl Search<'_> {
    /// The columns of some inputs that are still needed once some conditions have been tested.
    fn carried(&self, inputs: Set, tested: Set) -> Vec<usize> {
        let later = members(self.conditions & !tested).flat_map(|at| self.query.conditions[at].test.columns());
        let mut columns: Vec<usize> = later.chain(&self.keys).copied().collect();
        columns.retain(|&column| self.query.inputs_of(&[column]) & inputs != 0);
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// An estimate of the distinct combinations of some columns.
    fn combinations(&self, columns: &[usize]) -> f64 {
        let of_input = |input: usize| {
            let own = columns.iter().map(|&column| &self.query.columns[column]).filter(|own| own.input == input);
            own.map(|column| column.distinct).product::<f64>().min(self.sizes.rows(input))
        };
        members(self.query.inputs_of(columns)).map(of_input).product()
    }

    fn are_few(&self, columns: &[usize]) -> bool {
        columns.iter().all(|&column| self.query.columns[column].is_boolean)
            && BOOLEANS.powi(columns.len() as i32) <= FEW
    }

    /// A comparison between the two sides, as the columns of the left and the right, and how the right one compares.
    fn across(&self, condition: usize, left: Set, right: Set) -> Option<([usize; 2], Comparison, Order)> {
        let condition = &self.query.conditions[condition];
        let (comparison, order) = condition.comparison?;
        let &[a, b] = condition.test.columns() else { return None };
        let is_across =
            |a: usize, b: usize| self.query.inputs_of(&[a]) & left != 0 && self.query.inputs_of(&[b]) & right != 0;
        let mirrored = is_across(a, b).then_some(([a, b], comparison.mirrored(), order));
        mirrored.or(is_across(b, a).then_some(([b, a], comparison, order)))
    }

    /// `on` are the conditions of a special join, and `block` has those that are tested as soon as they can be.
    fn pairing(&self, [left, right]: [&Part; 2], kind: Kind, on: &[usize], block: &Block) -> Pairing {
        let before = left.tested | right.tested;
        let is_due =
            |&at: &usize| before >> at & 1 == 0 && self.query.tested_by(&[at]) & !(left.inputs | right.inputs) == 0;
        let due: Vec<usize> = block.conditions.iter().copied().filter(is_due).collect();
        let tested = before | set_of(on) | set_of(&due);
        let (mut conditions, filters) = if kind == Kind::Inner { (due, Vec::new()) } else { (on.to_vec(), due) };
        let across = |at: usize| self.across(at, left.inputs, right.inputs);

        let mut equal: Vec<([usize; 2], Order)> = Vec::new();
        conditions.retain(|&at| {
            let equality = across(at).filter(|found| found.1 == Comparison::Equal);
            equal.extend(equality.map(|(columns, _, order)| (columns, order)));
            equality.is_none()
        });
        // The columns of one side by which its records with one key differ, if `conditions` are tested on each pair.
        let varying = |side: usize, conditions: &[usize]| {
            let mut columns =
                self.carried([left, right][side].inputs, tested & !set_of(conditions) & !set_of(&filters));
            columns
                .retain(|&column| equal.iter().all(|(keys, order)| keys[side] != column || *order != Order::Identity));
            columns
        };
        let ranged_by = |at: usize| across(at).map(|([_, column], _, order)| (column, order));
        let beside = |ranged: (usize, Order)| -> Vec<usize> {
            conditions.iter().copied().filter(|&at| ranged_by(at) != Some(ranged)).collect()
        };
        let is_then_unneeded = |&ranged: &(usize, Order)| {
            !varying(1, &beside(ranged)).contains(&ranged.0) && equal.iter().all(|(columns, _)| columns[1] != ranged.0)
        };
        let ranged = conditions.iter().filter_map(|&at| ranged_by(at)).find(is_then_unneeded);
        let in_range = conditions.iter().filter(|&&at| ranged_by(at) == ranged).filter_map(|&at| across(at));
        let range = in_range.map(|([column, _], comparison, _)| (comparison, column)).collect();
        let on_the_left = varying(0, &conditions);
        let conditions = ranged.map_or(conditions.clone(), beside);
        let on_the_right = varying(1, &conditions);

        let by_left = left.records * self.combinations(&on_the_right).min(right.records);
        let by_right = right.records * self.combinations(&on_the_left).min(left.records);
        let is_few = self.are_few(&on_the_right) || self.are_few(&on_the_left);
        let bound = if on_the_right.is_empty() || equal.is_empty() {
            f64::INFINITY
        } else {
            self.sizes.pairs(left.inputs, right.inputs)
        };
        let rows: f64 = members(left.inputs | right.inputs).map(|input| self.sizes.rows(input)).sum();
        let pairs = by_left.min(by_right).min(bound).max(if kind == Kind::Inner { 1.0 } else { left.records });
        Pairing { kind, equal, ranged, range, conditions, filters, pairs, is_linear: is_few || bound <= rows, tested }
    }

    fn joined(&self, sides: [Part; 2], pairing: Pairing) -> Part {
        let (inputs, tested) = (sides[0].inputs | sides[1].inputs, pairing.tested);
        let records = self.combinations(&self.carried(inputs, tested)).min(pairing.pairs);
        Part { inputs, tested, records, join: Some((Box::new(sides), pairing)) }
    }

    /// `None` if some condition has no join at which to be tested, or some join has no condition.
    pub fn best(&self, block: &Block) -> Option<Part> {
        let input = |at: usize| Part {
            inputs: 1 << at,
            tested: 0,
            records: self.combinations(&self.carried(1 << at, 0)),
            join: None,
        };
        let mut parts: Vec<Part> = members(block.inputs).map(input).collect();
        let mut rights = Vec::new();
        for special in &block.specials {
            rights.push((self.best(&special.right)?, special));
        }
        while parts.len() > 1 || !rights.is_empty() {
            let mut choices: Vec<(usize, usize, Pairing)> = Vec::new();
            for (at, left) in parts.iter().enumerate() {
                for (other, right) in parts.iter().enumerate().filter(|(other, _)| *other != at) {
                    choices.push((at, other, self.pairing([left, right], Kind::Inner, &[], block)));
                }
                for (other, (right, special)) in rights.iter().enumerate() {
                    if self.query.tested_by(&special.conditions) & !(left.inputs | right.inputs) == 0 {
                        choices.push((
                            at,
                            other,
                            self.pairing([left, right], special.kind, &special.conditions, block),
                        ));
                    }
                }
            }
            // A join without an equality is the last resort, since it keeps the keys of both sides.
            let is_product =
                |own: &Pairing| (own.equal.is_empty(), own.equal.len() + own.range.len() + own.conditions.len() == 0);
            let (at, other, pairing) = choices
                .into_iter()
                .min_by(|(.., a), (.., b)| is_product(a).cmp(&is_product(b)).then(a.pairs.total_cmp(&b.pairs)))?;
            if is_product(&pairing).1 {
                return None;
            }
            let is_inner = pairing.kind == Kind::Inner;
            let right = if is_inner { parts.remove(other) } else { rights.remove(other).0 };
            let left = parts.remove(at - usize::from(is_inner && other < at));
            parts.push(self.joined([left, right], pairing));
        }
        parts.pop().filter(|whole| whole.tested == block.all_conditions())
    }
}
