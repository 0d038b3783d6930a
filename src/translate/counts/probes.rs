//! The ways in which a table's indexes can find the rows that meet some conditions.

use super::conditions::{Comparison, Condition};
use crate::pg::node::Ptr;
use crate::pg::storage::scan::IndexKey;
use crate::pg::{lookup, sys, valid};
use std::cmp::Reverse;

pub(super) type Index = Ptr<sys::IndexOptInfo>;

/// One index with its keys: equalities on its first columns, and perhaps a range on the next. So each entry that is read counts.
#[derive(Clone)]
pub(super) struct Probe {
    pub index: Index,
    pub keys: Vec<IndexKey>,
    /// The places of the conditions that the keys are of.
    pub used: Vec<usize>,
}

/// The rows are among those that any of its probes finds.
pub(super) struct Search {
    pub probes: Vec<Probe>,
    pub used: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Equality,
    Range,
}

/// Whether a column of an index compares as a comparison does.
fn kind_of(index: Index, column: usize, comparison: &Comparison) -> Option<Kind> {
    let (family, collation) = index.order_of(column);
    if !index.has_key(column, comparison.operand) {
        return None;
    }
    match lookup::strategy(comparison.operator, family) as u32 {
        0 => None,
        strategy if index.relam == sys::HASH_AM_OID || strategy == sys::BTEqualStrategyNumber => {
            lookup::same_equality(collation, comparison.collation).then_some(Kind::Equality)
        }
        _ => (valid(collation).is_none() || collation == comparison.collation).then_some(Kind::Range),
    }
}

fn key_for(index: Index, column: usize, condition: &Condition) -> Option<(Kind, IndexKey)> {
    match condition {
        Condition::Compared(own) => {
            let kind = kind_of(index, column, own)?;
            Some((kind, IndexKey { column, comparison: Some((own.operator, own.values.clone())) }))
        }
        &Condition::Null { operand, is_null: true } if index.amsearchnulls && index.has_key(column, operand) => {
            Some((Kind::Equality, IndexKey { column, comparison: None }))
        }
        _ => None,
    }
}

impl Probe {
    /// It uses one of the first `required` conditions, if there are any. A partial index needs no key.
    fn new(index: Index, conditions: &[&Condition], required: usize) -> Option<Probe> {
        let mut probe = Probe { index, keys: Vec::new(), used: Vec::new() };
        for column in 0..index.nkeycolumns as usize {
            let keys = conditions
                .iter()
                .enumerate()
                .filter_map(|(at, condition)| Some((at, key_for(index, column, condition)?)));
            let (equalities, ranges): (Vec<_>, Vec<_>) = keys.partition(|(_, (kind, _))| *kind == Kind::Equality);
            let equality = equalities.into_iter().min_by_key(|(_, (_, key))| key.searches());
            let is_last = equality.is_none();
            for (at, (_, key)) in equality.map_or(ranges, |equality| vec![equality]) {
                probe.used.push(at);
                probe.keys.push(key);
            }
            if is_last {
                break;
            }
        }
        let is_narrow = !probe.keys.is_empty() || (index.amoptionalkey && !index.indpred.is_null());
        (is_narrow && (required == 0 || probe.used.iter().any(|&at| at < required))).then_some(probe)
    }

    /// How often it goes down the index.
    pub fn searches(&self) -> usize {
        self.keys.iter().map(IndexKey::searches).fold(1, usize::saturating_mul)
    }

    /// The least is likely to find the fewest entries.
    fn rank(&self) -> (bool, Reverse<usize>, usize) {
        let is_unique = self.index.unique && self.keys.len() == self.index.nkeycolumns as usize;
        (!is_unique, Reverse(self.keys.len()), self.searches())
    }
}

fn probes(indexes: &[Index], conditions: &[&Condition], required: usize) -> Vec<Probe> {
    let mut probes: Vec<Probe> = indexes.iter().filter_map(|&index| Probe::new(index, conditions, required)).collect();
    probes.sort_by_cached_key(Probe::rank);
    probes
}

/// One probe for each arm of an OR, of which at least one is of the `preferred` index. The others are if they can be.
fn by_arms(indexes: &[Index], preferred: Index, arms: &[Vec<Condition>], others: &[&Condition]) -> Option<Vec<Probe>> {
    let probes = arms.iter().map(|arm| {
        let conditions: Vec<&Condition> = arm.iter().chain(others.iter().copied()).collect();
        let best = || probes(indexes, &conditions, arm.len()).into_iter().next();
        Probe::new(preferred, &conditions, arm.len()).or_else(best).filter(|_| !arm.is_empty())
    });
    probes.collect::<Option<Vec<Probe>>>().filter(|probes| probes.iter().any(|probe| probe.index == preferred))
}

/// The most promising come first. Each uses one of the first `required` conditions, if there are any.
pub(super) fn searches(indexes: &[Index], conditions: &[&Condition], required: usize) -> Vec<Search> {
    let single = probes(indexes, conditions, required).into_iter();
    let mut searches: Vec<Search> =
        single.map(|probe| Search { used: probe.used.clone(), probes: vec![probe] }).collect();
    for (at, condition) in conditions.iter().enumerate().filter(|_| required == 0) {
        if let Condition::Any(arms) = condition {
            let ways = indexes.iter().filter_map(|&preferred| by_arms(indexes, preferred, arms, conditions));
            searches.extend(ways.map(|probes| Search { probes, used: vec![at] }));
        }
    }
    searches
}
