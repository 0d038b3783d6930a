//! Chooses the order of one stream's joins.
//!
//! Joins that are linear in their inputs come first. If none is left and the rest is cyclic, it is searched at once. Else the next
//! join is the one that forms the fewest pairs of records.

use super::pairing::{Join, Pairing, Part, Stream};
use super::query::{Block, Special, set_of};
use crate::engine::program::Kind;
use crate::evaluate::{Set, agm_bound, cyclic_core, members};

/// What the statistics say of the inputs. Each bound may be infinite.
pub trait Sizes {
    /// A bound on the rows of the join of some inputs.
    fn rows(&self, inputs: Set) -> f64;
    /// A bound on the pairs of rows, of the joins of two sets of inputs, whose keys are equal.
    fn pairs(&self, left: Set, right: Set) -> f64;
}

/// Why a query has no program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declined {
    /// Some join has no condition.
    Product,
    /// Some condition has no join at which to be tested.
    Untested,
    /// It has more conditions, or a cycle with more keys, than a [`Set`] holds.
    TooLarge,
}

/// Storing a record takes this many times as long as passing one on.
const STORING: f64 = 3.0;
/// A search of which the statistics say nothing is taken to find so many combinations for each record.
const UNKNOWN_MATCHES: f64 = 16.0;

/// A join that could be the next: of one of the parts, with another or with one of the special joins' right sides.
struct Choice {
    left: usize,
    right: usize,
    pairing: Pairing,
}

impl Pairing {
    /// A join without an equality is the last resort, since it keeps the keys of both sides.
    fn lacks(&self) -> (bool, bool) {
        (self.equal.is_empty(), self.equal.len() + self.range.len() + self.conditions.len() == 0)
    }

    /// The rows that it gives.
    fn flow(&self, left: &Part) -> f64 {
        if self.streams_left && self.spreads[1].is_single() { left.flow } else { self.pairs }
    }

    /// What depends on which side is the left.
    fn work(&self, [left, right]: [&Part; 2]) -> f64 {
        let stored = right.records + if self.streams_left { 0.0 } else { left.records };
        STORING * stored + self.flow(left)
    }
}

pub(super) struct Planner<'a> {
    pub stream: Stream<'a>,
    pub sizes: &'a dyn Sizes,
}

impl Planner<'_> {
    fn part(&self, inputs: Set, tested: Set, flow: f64, unique: Vec<Vec<usize>>, join: Join) -> Part {
        let stream = &self.stream;
        let is_listed = inputs & stream.listed != 0;
        let records = if is_listed { flow } else { stream.combinations(&stream.carried(inputs, 0, tested)).min(flow) };
        Part { inputs, tested, flow, records, unique, join }
    }

    fn input(&self, number: usize) -> Part {
        let input = &self.stream.query.inputs[number];
        let unique = input.key.iter().map(|key| key.iter().map(|&column| self.stream.classes.of(column)).collect());
        self.part(1 << number, 0, input.rows, unique.collect(), Join::None)
    }

    fn joined(&self, sides: [Part; 2], pairing: Pairing) -> Part {
        let inputs = sides[0].inputs | sides[1].inputs;
        let mut unique = Vec::new();
        if pairing.spreads[1].is_unique || matches!(pairing.kind, Kind::Semi | Kind::Anti) {
            unique.extend_from_slice(&sides[0].unique);
        }
        if pairing.spreads[0].is_unique && pairing.kind == Kind::Inner {
            unique.extend_from_slice(&sides[1].unique);
        }
        let flow = pairing.flow(&sides[0]).min(self.sizes.rows(inputs)).max(1.0);
        let most = pairing.pairs;
        let part = self.part(inputs, pairing.tested, flow, unique, Join::Pair(Box::new(sides), pairing));
        Part { records: part.records.min(most), ..part }
    }

    fn choices(&self, parts: &[Part], rights: &[(Part, &Special)], block: &Block) -> Vec<Choice> {
        let stream = &self.stream;
        let mut choices = Vec::new();
        for (at, part) in parts.iter().enumerate() {
            for (other, earlier) in parts[..at].iter().enumerate() {
                let has_class = stream.classes.between(part.inputs, earlier.inputs).next().is_some();
                if !has_class
                    && stream.due(block, part.inputs | earlier.inputs, part.tested | earlier.tested).is_empty()
                {
                    continue;
                }
                let choice = |(left, right): (usize, usize)| Choice {
                    left,
                    right,
                    pairing: stream.pairing([&parts[left], &parts[right]], Kind::Inner, &[], block),
                };
                let work = |own: &Choice| own.pairing.work([&parts[own.left], &parts[own.right]]);
                let both = [(other, at), (at, other)].map(choice);
                choices.extend(both.into_iter().min_by(|a, b| work(a).total_cmp(&work(b))));
            }
            for (other, (right, special)) in rights.iter().enumerate() {
                if stream.query.tested_by(&special.conditions) & !(part.inputs | right.inputs) == 0 {
                    let pairing = stream.pairing([part, right], special.kind, &special.conditions, block);
                    choices.push(Choice { left: at, right: other, pairing });
                }
            }
        }
        choices
    }

    /// Lets the statistics speak, where the keys do not make a join linear.
    fn bound(&self, pairing: &mut Pairing, [left, right]: [&Part; 2]) {
        let bound = self.sizes.pairs(left.inputs, right.inputs);
        let rows: f64 = members(left.inputs | right.inputs).map(|input| self.stream.query.inputs[input].rows).sum();
        pairing.pairs = pairing.pairs.min(bound).max(if pairing.kind == Kind::Inner { 1.0 } else { left.records });
        pairing.is_linear = bound <= rows;
        pairing.streams_left |= pairing.is_linear;
    }

    /// For each part, the classes that it shares with others, by new numbers.
    fn variables(&self, parts: &[Part]) -> Result<Vec<Set>, Declined> {
        let mut classes: Vec<usize> = Vec::new();
        let mut sets = vec![0; parts.len()];
        for (part, set) in parts.iter().zip(&mut sets) {
            for class in self.stream.classes.between(part.inputs, !part.inputs) {
                let number = classes.iter().position(|&known| known == class).unwrap_or(classes.len());
                classes.extend((number == classes.len()).then_some(class));
                *set |= Set::checked_shl(1, number as u32).ok_or(Declined::TooLarge)?;
            }
        }
        Ok(sets)
    }

    /// Replaces the cyclic parts by their search, and says whether there were any. Where rows are listed, joins of two at a time may
    /// meet dead ends in any shape.
    fn search(&self, parts: &mut Vec<Part>, block: &Block) -> Result<bool, Declined> {
        if parts.len() < 3 {
            return Ok(false);
        }
        let sets = self.variables(parts)?;
        let searched = match self.stream.listed {
            0 => cyclic_core(&sets, Set::MAX),
            _ => sets.iter().rfold(0, |all, &set| all << 1 | Set::from(set != 0)),
        };
        if searched.count_ones() < 3 {
            return Ok(false);
        }
        let most = agm_bound(members(searched).map(|at| (parts[at].records, sets[at])));
        let mut numbers = 0..;
        let taken: Vec<Part> =
            parts.extract_if(.., |_| numbers.next().is_some_and(|at| searched >> at & 1 == 1)).collect();
        let inputs = taken.iter().fold(0, |set, part| set | part.inputs);
        let before = taken.iter().fold(0, |set, part| set | part.tested);
        let due = self.stream.due(block, inputs, before);
        let guess = || UNKNOWN_MATCHES * taken.iter().map(|part| part.records).sum::<f64>();
        let bound = Some(self.sizes.rows(inputs)).filter(|rows| rows.is_finite());
        let flow = bound.unwrap_or_else(guess).min(most).max(1.0);
        parts.push(self.part(inputs, before | set_of(&due), flow, Vec::new(), Join::Search(taken, due)));
        Ok(true)
    }

    pub fn best(&self, block: &Block) -> Result<Part, Declined> {
        let mut parts: Vec<Part> = members(block.inputs).map(|input| self.input(input)).collect();
        let mut rights = Vec::new();
        for special in &block.specials {
            rights.push((self.best(&special.right)?, special));
        }
        while parts.len() > 1 || !rights.is_empty() {
            let mut choices = self.choices(&parts, &rights, block);
            let is_cheap = |choice: &Choice| choice.pairing.is_linear && !choice.pairing.equal.is_empty();
            if !choices.iter().any(is_cheap) {
                for Choice { left, right, pairing } in choices.iter_mut().filter(|own| !own.pairing.equal.is_empty()) {
                    let right = if pairing.kind == Kind::Inner { &parts[*right] } else { &rights[*right].0 };
                    self.bound(pairing, [&parts[*left], right]);
                }
            }
            if !choices.iter().any(is_cheap) && self.search(&mut parts, block)? {
                continue;
            }
            let rank = |choice: &Choice| (choice.pairing.lacks(), !choice.pairing.is_linear);
            let best = choices
                .into_iter()
                .min_by(|a, b| rank(a).cmp(&rank(b)).then(a.pairing.pairs.total_cmp(&b.pairing.pairs)));
            let Choice { left, right, pairing } =
                best.filter(|best| !best.pairing.lacks().1).ok_or(Declined::Product)?;
            let is_inner = pairing.kind == Kind::Inner;
            let left = left - usize::from(is_inner && right < left);
            let right = if is_inner { parts.remove(right) } else { rights.remove(right).0 };
            let left = parts.remove(left);
            parts.push(self.joined([left, right], pairing));
        }
        parts.pop().filter(|whole| whole.tested == block.all_conditions()).ok_or(Declined::Untested)
    }
}
