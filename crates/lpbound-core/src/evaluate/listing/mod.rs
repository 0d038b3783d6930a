//! Lists the rows of a cyclic join in time near its bound.
//!
//! The norms of the actual inputs give a program, whose optimal weights name the degree sequences
//! that the bound rests on. The inputs are split by those degrees until, for each combination of
//! parts, some order of the variables provably keeps a worst-case optimal join within the bound.
//! That join then runs on the combination. `README.md` has the argument.

mod atom;
mod leapfrog;
mod numbering;
mod order;
mod proof;

use super::work::{Meter, Work};
use crate::Variable;
use atom::Atom;
use leapfrog::Leapfrog;
use proof::Proof;
use std::ops::RangeInclusive;

/// The search for an order takes time and memory exponential in the number of variables.
pub const MAX_VARIABLES: usize = 16;

/// A bag of rows to join, given by their keys.
#[derive(Clone, Debug, Default)]
pub struct Input {
    pub rows: usize,
    /// Each of the input's variables once, with its value in each row.
    pub columns: Vec<(Variable, Vec<u64>)>,
}

impl Input {
    /// About the most bytes that an evaluation needs for a row with this many keys, those included.
    pub fn bytes_per_row(keys: usize) -> usize {
        40 + 8 * keys
    }
}

/// A combination of parts: for each sequence of the proof, the degrees that it keeps, by their
/// binary logarithms.
type Combination = Vec<RangeInclusive<u8>>;

/// The rows of a join, one at a time, in memory linear in the inputs.
pub struct Evaluation {
    atoms: Vec<Atom>,
    variables: usize,
    proof: Proof,
    waiting: Vec<Combination>,
    current: Option<Leapfrog>,
    /// For the atoms that have duplicates, and which of them the current row takes.
    repeating: Vec<usize>,
    copies: Vec<usize>,
    parts: u64,
    pub(super) meter: Meter,
}

impl Evaluation {
    /// `interrupt` is called often, and may unwind to cancel.
    ///
    /// # Panics
    /// With more than [`MAX_VARIABLES`] variables, or an input of 2³² − 1 rows or more.
    pub fn new(inputs: Vec<Input>, interrupt: fn()) -> Evaluation {
        let mut meter = Meter::new(interrupt);
        let (atoms, variables) = atom::encode(inputs, &mut meter);
        assert!(variables <= MAX_VARIABLES);
        let proof = Proof::new(&atoms, interrupt);
        let whole =
            proof.sequences.iter().map(|sequence| 0..=sequence.classes.iter().copied().max().unwrap_or(0)).collect();
        Evaluation {
            repeating: (0..atoms.len()).filter(|&at| atoms[at].has_duplicates()).collect(),
            copies: vec![0; atoms.len()],
            waiting: vec![whole],
            current: None,
            parts: 0,
            atoms,
            variables,
            proof,
            meter,
        }
    }

    /// Moves to the next row of the join, and says whether there is one.
    #[inline]
    pub fn advance(&mut self) -> bool {
        self.meter.add(1);
        if let Some(join) = &self.current {
            for &at in &self.repeating {
                self.copies[at] += 1;
                if self.copies[at] < self.atoms[at].rows_of(join.tuple(at)).len() {
                    return true;
                }
                self.copies[at] = 0;
            }
        }
        while !self.current.as_mut().is_some_and(|join| join.advance(&mut self.meter)) {
            self.current = None;
            let Some(combination) = self.waiting.pop().filter(|_| !self.meter.is_spent()) else { return false };
            self.current = self.open(combination);
        }
        true
    }

    /// Which row of an input is in the current row of the join.
    ///
    /// # Panics
    /// Unless [`Self::advance`] last returned true.
    #[inline]
    pub fn row(&self, input: usize) -> usize {
        let tuple = self.current.as_ref().expect("a current row").tuple(input);
        self.atoms[input].rows_of(tuple)[self.copies[input]] as usize
    }

    pub fn work(&self) -> Work {
        Work { bound: self.proof.bound, parts: self.parts, steps: self.meter.steps }
    }

    /// Starts the join of a combination, unless it is empty or has to be split first.
    fn open(&mut self, combination: Combination) -> Option<Leapfrog> {
        let mut parts: Vec<Vec<u32>> = self.atoms.iter().map(|atom| (0..atom.tuples() as u32).collect()).collect();
        for (sequence, kept) in self.proof.sequences.iter().zip(&combination) {
            let values = &self.atoms[sequence.atom].columns[sequence.column].values;
            self.meter.add(parts[sequence.atom].len());
            parts[sequence.atom].retain(|&tuple| kept.contains(&sequence.classes[values[tuple as usize] as usize]));
        }
        if parts.iter().any(Vec::is_empty) {
            return None;
        }
        let (order, within) = order::choose(&self.atoms, &parts, self.variables, self.proof.allowance, &mut self.meter);
        let spread = |at: &usize| {
            self.proof.sequences[*at].weight * f64::from(combination[*at].end() - combination[*at].start())
        };
        let widest =
            (0..combination.len()).filter(|at| spread(at) > 0.0).max_by(|a, b| spread(a).total_cmp(&spread(b)));
        if let Some(at) = widest.filter(|_| !within) {
            let (low, high) = combination[at].clone().into_inner();
            let middle = low.midpoint(high);
            for half in [middle + 1..=high, low..=middle] {
                let mut smaller = combination.clone();
                smaller[at] = half;
                self.waiting.push(smaller);
            }
            return None;
        }
        self.parts += 1;
        Some(Leapfrog::new(&self.atoms, parts, &order, &mut self.meter))
    }
}
