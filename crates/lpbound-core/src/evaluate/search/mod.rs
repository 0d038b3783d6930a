//! Finds the combinations of the *free* inputs' rows that are in a join, each with the number of rows that it stands for.
//!
//! It binds one variable at a time, as a worst-case optimal join does. Those of the free inputs, and those above them, are
//! *walked*. All others are only counted.

mod count;
mod domain;
#[allow(unsafe_code)]
mod intersect;
mod tree;
mod trie;

use super::batches::SpillFile;
use super::bound::agm_bound;
use super::records::{Records, Space};
use super::sets::Set;
use super::work::Meter;
use count::Counter;
use domain::Domain;
use std::ops::Range;
use trie::Trie;

/// The values of the first variable are shared among processes in runs of this length.
const RUN: usize = 64;

/// An input, and whether it is free.
pub(super) type Part<'a, File> = (&'a Records<File>, bool);

/// A walked variable's candidates that are left, and the weight of all that is bound above it.
#[derive(Clone, Default)]
struct Step {
    left: Range<usize>,
    weight: u64,
}

pub(super) struct Search {
    tries: Vec<Trie>,
    orders: Vec<Vec<usize>>,
    counter: Counter,
    /// Each after its ancestors.
    walked: Vec<usize>,
    is_walked: Set,
    roots: Vec<usize>,
    /// The steps that are under way. `None` before the first.
    steps: Option<Vec<Step>>,
    /// The first variable's runs that have been offered.
    runs: usize,
    /// For each free input, its rows under the bound variables, and the current one.
    rows: Vec<(usize, Range<usize>, usize)>,
    weight: u64,
}

/// For each variable, its smallest input and its place there.
fn smallest<'a, File: SpillFile>(parts: &[Part<'a, File>]) -> Vec<Option<(&'a Records<File>, usize)>> {
    let count = parts.iter().flat_map(|(records, _)| &records.layout.variables).max().map_or(0, |last| last + 1);
    let holder = |variable: usize| {
        parts
            .iter()
            .map(|part| part.0)
            .filter(|records| records.layout.variables.contains(&variable))
            .min_by_key(|records| records.rows)
    };
    (0..count).map(|variable| holder(variable).map(|records| (records, records.place(variable)))).collect()
}

impl Search {
    /// The memory that it would take, beside the records.
    pub fn bytes<File: SpillFile>(parts: &[Part<File>]) -> usize {
        let sizes: Vec<(usize, usize)> = smallest(parts)
            .into_iter()
            .map(|holder| holder.map_or((0, 0), |(records, place)| Domain::size(records, place)))
            .collect();
        let of_part = |&(records, is_free): &Part<File>| {
            let values = records.layout.variables.iter().map(|&variable| sizes[variable].0).max().unwrap_or(0);
            Trie::bytes(records, is_free) + 5 * values
        };
        parts.iter().map(of_part).sum::<usize>() + sizes.iter().map(|size| size.1).sum::<usize>()
    }

    pub fn new<File: SpillFile>(parts: &[Part<File>], space: &mut Space<File>) -> Search {
        let mut domains: Vec<Option<Domain>> = smallest(parts)
            .into_iter()
            .map(|holder| holder.map(|(records, place)| Domain::new(records, place)))
            .collect();
        let mut by_size: Vec<&Records<File>> = parts.iter().map(|part| part.0).collect();
        by_size.sort_by_key(|records| records.rows);
        for records in by_size {
            for at in 0..records.blocks() {
                let held = records.block(at, space);
                for (place, &variable) in records.layout.variables.iter().enumerate() {
                    let domain = domains[variable].as_mut().expect("a domain");
                    domain.see(&records.layout, &held.block, place);
                }
            }
            records
                .layout
                .variables
                .iter()
                .for_each(|&variable| domains[variable].iter_mut().for_each(Domain::end_input));
        }
        let sizes: Vec<usize> = domains.iter_mut().map(|domain| domain.as_mut().map_or(0, Domain::finish)).collect();
        let sets: Vec<Set> = parts.iter().map(|(records, _)| records.variables()).collect();
        let free = sets.iter().zip(parts).filter(|(_, part)| part.1).fold(0, |all, (set, _)| all | set);
        let (roots, branches) = tree::choose(&sets, &sizes, free);

        let (mut tries, mut orders, spare) =
            (Vec::new(), Vec::new(), space.memory.saturating_sub(Search::bytes(parts)));
        for &(records, is_free) in parts {
            let mut order = records.layout.variables.clone();
            order.sort_by_key(|&variable| branches[variable].ancestors.len());
            let key = |&variable: &usize| {
                (records.place(variable), domains[variable].as_ref().expect("a domain"), sizes[variable])
            };
            tries.push(Trie::new(records, &order.iter().map(key).collect::<Vec<_>>(), is_free, spare, space));
            orders.push(order);
        }
        let mut walked: Vec<usize> =
            (0..sizes.len()).filter(|&variable| branches[variable].subtree & free != 0).collect();
        walked.sort_by_key(|&variable| branches[variable].ancestors.len());
        let rows = (0..parts.len()).filter(|&at| parts[at].1).map(|at| (at, 0..0, 0)).collect();
        let counter = Counter::new(&tries, &orders, &branches, &sizes, space.memory / 4);
        let is_walked = walked.iter().fold(0, |set, variable| set | 1 << variable);
        Search { tries, orders, counter, walked, is_walked, roots, steps: None, runs: 0, rows, weight: 0 }
    }

    /// The AGM bound on the combinations of keys, to which the search keeps in any order.
    pub fn bound(&self) -> f64 {
        agm_bound(
            self.tries
                .iter()
                .zip(&self.orders)
                .map(|(trie, order)| (trie.tuples as f64, order.iter().fold(0, |set, variable| set | 1 << variable))),
        )
    }

    /// The next run of the first variable's candidates that this process may claim.
    fn next_run(&mut self, candidates: usize, claim: &mut dyn FnMut() -> bool) -> Option<Range<usize>> {
        while self.runs * RUN < candidates {
            self.runs += 1;
            if claim() {
                return Some((self.runs - 1) * RUN..candidates.min(self.runs * RUN));
            }
        }
        None
    }

    /// The rows of all that is not below a walked variable, but for the variable by which a mere count is divided.
    fn base_weight(&mut self, meter: &mut Meter) -> u64 {
        let constants = self.tries.iter().zip(&self.orders).filter(|(_, order)| order.is_empty());
        let weights = constants.filter_map(|(trie, _)| trie.weights.as_ref());
        let weight = weights.fold(1u64, |weight, own| weight.saturating_mul(own[0]));
        let roots = &self.roots[usize::from(self.walked.is_empty()).min(self.roots.len())..];
        let counted = roots.iter().filter(|&&root| self.is_walked >> root & 1 == 0);
        counted.fold(weight, |weight, &root| weight.saturating_mul(self.counter.count(&self.tries, root, meter)))
    }

    /// Where nothing is walked: the next part of the count that is not zero.
    fn count(&mut self, meter: &mut Meter, claim: &mut dyn FnMut() -> bool) -> Option<u64> {
        let weight = self.steps.as_ref()?.first()?.weight;
        let Some(&root) = self.roots.first() else { return self.next_run(1, claim).map(|_| weight) };
        loop {
            let run = self.next_run(self.counter.candidates(&self.tries, root), claim)?;
            let count = self.counter.count_some(&self.tries, root, run, meter);
            if count > 0 {
                return Some(weight.saturating_mul(count));
            }
        }
    }

    /// Binds the walked variables to their next values, and returns the weight of all but the free inputs.
    fn walk(&mut self, meter: &mut Meter, claim: &mut dyn FnMut() -> bool) -> Option<u64> {
        if self.steps.is_none() {
            let weight = self.base_weight(meter);
            self.steps = Some(Vec::from_iter((weight > 0).then_some(Step { left: 0..0, weight })));
        }
        if self.walked.is_empty() {
            return self.count(meter, claim);
        }
        loop {
            let steps = self.steps.as_mut().filter(|_| !meter.is_spent())?;
            let (depth, step) = (steps.len().checked_sub(1)?, steps.last_mut()?);
            let (variable, above) = (self.walked[depth], step.weight);
            let Some(candidate) = step.left.next() else {
                let run = (depth == 0)
                    .then(|| self.next_run(self.counter.candidates(&self.tries, variable), claim))
                    .flatten();
                let steps = self.steps.as_mut()?;
                steps.pop();
                steps.extend(run.map(|left| Step { left, weight: above }));
                continue;
            };
            let mut weight = above.saturating_mul(self.counter.bind(&self.tries, variable, candidate, meter));
            for at in 0..self.counter.children(variable).len() {
                let child = self.counter.children(variable)[at];
                if weight > 0 && self.is_walked >> child & 1 == 0 {
                    weight = weight.saturating_mul(self.counter.count(&self.tries, child, meter));
                }
            }
            match self.walked.get(depth + 1) {
                _ if weight == 0 => {}
                Some(&next) => steps.push(Step { left: 0..self.counter.candidates(&self.tries, next), weight }),
                None => return Some(weight),
            }
        }
    }

    /// Moves to the next combination, and returns its weight. `claim` says whether the next share of the work is this process's.
    #[inline]
    pub fn advance(&mut self, meter: &mut Meter, claim: &mut dyn FnMut() -> bool) -> Option<u64> {
        meter.add(1);
        let mut has_next = self.rows.iter_mut().any(|(_, rows, at)| {
            *at = if *at + 1 < rows.end { *at + 1 } else { rows.start };
            *at > rows.start
        });
        while !has_next {
            self.weight = self.walk(meter, claim)?;
            for (input, rows, at) in &mut self.rows {
                let (starts, node) = (&self.tries[*input].listed.as_ref()?.0, self.counter.reached[*input]);
                *rows = starts[node] as usize..starts[node + 1] as usize;
                *at = rows.start;
            }
            has_next = self.rows.iter().all(|(_, rows, _)| !rows.is_empty());
        }
        self.rows.iter().try_fold(self.weight, |weight, &(input, _, at)| {
            Some(weight.saturating_mul(self.tries[input].listed.as_ref()?.1[at].weight))
        })
    }

    /// The payload of the current row of the free input that is at some place among those.
    #[inline]
    pub fn payload(&self, place: usize) -> &[u64] {
        let (input, _, at) = self.rows[place];
        self.tries[input].listed.as_ref().map_or(&[], |(_, rows)| self.tries[input].payload(rows[at]))
    }
}
