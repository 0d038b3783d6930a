//! What the node costs beside reading its inputs.

use super::blueprint::Form;
use super::demand::Demand;
use super::shape::Shape;
use crate::pg::memory;
use crate::pg::planning::paths::{page_and_setup_costs, unit_costs};
use crate::pg::sys;
use lpbound_core::evaluate::batches::Layout;
use lpbound_core::evaluate::shares::{Shares, Size};
use lpbound_core::evaluate::{Set, agm_bound, cyclic_core, members};

#[derive(Default)]
pub struct Cost {
    /// Making records of the rows, which processes share.
    pub intake: f64,
    /// Passes over the records, which each process makes.
    pub passes: f64,
    /// Handing them all to other processes.
    pub exchange: f64,
    /// Searching what those leave, which processes share.
    pub search: f64,
    /// The rows that it forms, and those that it gives.
    formed: f64,
    pub given: f64,
    pub is_cyclic: bool,
    /// Whether the time is linear in the inputs.
    pub is_linear: bool,
}

fn search_memory() -> usize {
    memory::hash_bytes() / 8 * 5
}

/// The rows that are loaded into memory for a search: each once for every batch that needs it.
fn loads(rows: &[f64], sizes: &[Size]) -> f64 {
    let (memory, once): (usize, f64) = (search_memory(), rows.iter().sum());
    if sizes.iter().map(|size| size.bytes).sum::<f64>() <= memory as f64 {
        return once;
    }
    let shares = Shares::choose(sizes, memory);
    let chunks = (shares.bytes(sizes) / memory as f64).max(1.0).powi(sizes.len() as i32 - 1);
    let repeats = |size: &Size| (shares.combinations() / shares.cells(&size.variables)) as f64 * chunks;
    once + rows.iter().zip(sizes).map(|(rows, size)| rows * repeats(size)).sum::<f64>()
}

/// The rows of an input that are likely to pass: the filters of smaller inputs sift out about as much of it as of their own.
fn sifted(shape: &Shape, sets: &[Set], at: usize) -> f64 {
    let kept = |variable: usize| {
        let smaller = shape
            .inputs
            .iter()
            .zip(sets)
            .filter(|(other, set)| *set >> variable & 1 == 1 && other.rows < shape.inputs[at].rows);
        smaller.map(|(other, _)| other.rows / other.tuples.max(other.rows)).fold(1.0, f64::min)
    };
    members(sets[at]).fold(shape.inputs[at].rows, |rows, variable| rows * kept(variable))
}

/// Of loading the batches of a join's cyclic part, for a count of the rows that are likely to pass.
pub fn cost_of_batches(shape: &Shape) -> f64 {
    let sets = shape.sets();
    let size = |at: usize| {
        let (rows, variables): (f64, Vec<usize>) = (sifted(shape, &sets, at), members(sets[at]).collect());
        (rows, Size { bytes: rows * 12.0 * variables.len() as f64, variables })
    };
    let (rows, sizes): (Vec<f64>, Vec<Size>) = members(cyclic_core(&sets, Set::MAX)).map(size).unzip();
    if rows.len() == 1 { 0.0 } else { loads(&rows, &sizes) * unit_costs().1 }
}

impl Cost {
    /// Of the rows that it forms and gives, where testing each costs this much.
    pub fn of_rows(&self, testing: f64) -> f64 {
        let (tuple, operator) = unit_costs();
        self.formed * testing + (self.formed - self.given).max(0.0) * operator + self.given * tuple
    }

    /// In one process.
    pub fn total(&self) -> f64 {
        self.intake + self.passes + self.search + self.of_rows(0.0)
    }

    /// `rows` are those of the join, and `matches` those whose keys match. `bound` gives the latter for the join of some inputs.
    pub fn new(shape: &Shape, demand: &Demand, rows: f64, matches: f64, bound: &dyn Fn(Set) -> f64) -> Cost {
        let ((tuple, operator), sets) = (unit_costs(), shape.sets());
        let (shown, mut cost) = (demand.streams.iter().fold(0, |all, stream| all | stream), Cost::default());
        let words = |at: usize| {
            sets[at].count_ones() as usize
                + if shown >> at & 1 == 1 { 3 + shape.inputs[at].width().div_ceil(6) } else { 0 }
        };
        let mut bytes = 0.0;
        for (at, input) in shape.inputs.iter().enumerate() {
            let strings = shape.keys.iter().filter(|(key, _)| key.input == at && key.form != Form::Word).count();
            cost.intake += input.rows * (operator * words(at) as f64 / 2.0 + tuple * (3 * strings) as f64);
            bytes += input.rows * 8.0 * words(at) as f64;
        }
        // Records beyond their part of the memory are written, and read in each pass.
        let pages = (bytes - memory::hash_bytes() as f64 * 3.0 / 8.0).max(0.0) / f64::from(sys::BLCKSZ);
        let share = (0..sets.len()).map(|at| sifted(shape, &sets, at)).sum::<f64>()
            / shape.inputs.iter().map(|input| input.rows).sum::<f64>();
        cost.exchange = share * (cost.intake + 2.0 * bytes / f64::from(sys::BLCKSZ) * page_and_setup_costs().0);
        let pass =
            shape.inputs.iter().map(|input| input.rows * operator).sum::<f64>() + pages * page_and_setup_costs().0;
        (cost.passes, cost.is_linear) = (400.0 * operator + pass * demand.streams.len() as f64, true);
        let is_cyclic = cyclic_core(&sets, Set::MAX).count_ones() > 1;
        cost.is_cyclic = is_cyclic;
        for &free in &demand.streams {
            let searched = cyclic_core(&sets, !free);
            let core: Vec<usize> = members(searched).collect();
            // The other inputs have been counted into these, and multiply nothing.
            let matches =
                if core.len() > 1 && core.len() < sets.len() { bound(searched).min(matches) } else { matches };
            let formed = matches.min(members(free).map(|at| shape.inputs[at].rows + 1.0).product());
            cost.formed += formed;
            if core.len() == 1 {
                continue;
            }
            let size = |&at: &usize| {
                let layout = Layout { variables: members(sets[at]).collect(), has_columns: free >> at & 1 == 1 };
                let bytes = if layout.has_columns { layout.bytes(1, words(at)) } else { 6 };
                Size { bytes: shape.inputs[at].rows * bytes as f64, variables: layout.variables }
            };
            let (mut sizes, own): (Vec<Size>, Vec<f64>) =
                core.iter().map(|at| (size(at), shape.inputs[*at].rows)).unzip();
            // A search that does not fit has its batches' records in memory too.
            if free == 0 && sizes.iter().map(|size| size.bytes).sum::<f64>() > search_memory() as f64 {
                sizes.iter_mut().for_each(|size| size.bytes *= 4.0);
            }
            // Where batches would load far more, it stores results instead.
            let stored =
                16.0 * (own.iter().sum::<f64>() + matches * own.len() as f64) * if is_cyclic { 16.0 } else { 1.0 };
            // Loading a row with its columns costs about as much as hashing it does in a hash join, twice over.
            let (load, once) = (if free == 0 { operator } else { 2.0 * tuple }, own.iter().sum::<f64>());
            cost.passes += once * load;
            cost.search += (loads(&own, &sizes).min(stored) - once) * load;
            // The evaluator works on distinct keys, so duplicates that loosen the join's bound cost it nothing.
            let steps = if is_cyclic {
                matches.min(agm_bound(own.into_iter().zip(core.iter().map(|&at| sets[at]))))
            } else {
                matches
            };
            // Vector instructions count many keys at once.
            cost.search += steps * operator / if free == 0 { 8.0 } else { 1.0 };
            cost.is_linear = false;
        }
        cost.given = if demand.lists_all() { rows } else { cost.formed.min(rows * demand.streams.len() as f64) };
        cost
    }
}
