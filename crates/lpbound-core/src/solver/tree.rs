//! The exact optimum for a forest, with no simplex.
//!
//! With r the entropy of a relation's row, x that of a variable, and a the number of relations
//! that hold x, the polymatroid program of a forest is
//!
//! ```text
//! maximise  Σ r − Σ (a − 1)·x    subject to  0 ≤ x ≤ r ≤ curve(x)  on every edge.
//! ```
//!
//! Root each tree at a variable, which adds its x to the objective. Every relation adds r − x,
//! where x is the variable above it. The best that a subtree can add, its *gain*, is a concave
//! piecewise-linear function of the entropy above it, so these functions are passed upward.
//!
//! The sub-joins of one query have most of their subtrees in common, so gains are remembered.

use super::curve::HUGE;
use super::gain::{Function, Functions, peak};
use super::{Curve, Program, rows_from_log};
use rustc_hash::FxHashMap;

const NONE: usize = usize::MAX;

/// Past this many corners, a megabyte, the remembered gains are dropped.
const MOST_CORNERS: usize = 1 << 16;

/// The optimum for relations that all have one variable, the same, and these curves on it.
pub(crate) fn solve_star<'a>(curves: impl Iterator<Item = &'a Curve> + Clone) -> f64 {
    if curves.clone().any(Curve::is_empty) {
        return 0.0;
    }
    let count = curves.clone().count();
    rows_from_log(peak(1.0 - count as f64, curves.map(|curve| &curve.points[..])), count)
}

/// Solves forests. What it remembers saves work, and never changes a result.
#[derive(Default)]
pub(crate) struct TreeSolver {
    functions: Functions,
    /// Gains, by all that they depend on: the top relation's rows and curves, and the gains below it.
    known: Option<FxHashMap<Box<[u64]>, Function>>,
    /// A stack of the keys of the subtrees being walked.
    key: Vec<u64>,
    /// A stack of the gains below them, each with the edge by which it hangs from its relation.
    below: Vec<(usize, Function)>,
    /// The edges of each variable as a linked list: its first edge and their number, and each edge's next.
    first: Vec<(usize, usize)>,
    next: Vec<usize>,
    visited: Vec<bool>,
}

fn refill<T: Clone>(list: &mut Vec<T>, length: usize, value: T) {
    list.clear();
    list.resize(length, value);
}

impl TreeSolver {
    pub fn for_one(program: &Program) -> TreeSolver {
        TreeSolver::new(16 * program.atoms.len(), None)
    }

    /// A solver for many programs that share curves.
    pub fn remembering() -> TreeSolver {
        TreeSolver::new(0, Some(FxHashMap::default()))
    }

    fn new(corners: usize, known: Option<FxHashMap<Box<[u64]>, Function>>) -> TreeSolver {
        let (key, below) = (Vec::with_capacity(32), Vec::with_capacity(16));
        TreeSolver { functions: Functions::with_capacity(corners), known, key, below, ..TreeSolver::default() }
    }

    /// The optimum in rows, or `None` if the program has a cycle.
    pub fn solve(&mut self, program: &Program) -> Option<f64> {
        if program.is_empty() {
            return Some(0.0);
        }
        self.prepare(program);
        // Gains are not summed at a root, so the variable with the most relations is the best one.
        let hub = (0..program.variables).max_by_key(|&variable| self.first[variable].1);
        let mut total = hub.filter(|_| !program.edges.is_empty()).map_or(Some(0.0), |hub| self.tree(program, hub))?;
        for (index, atom) in program.atoms.iter().enumerate() {
            if atom.edges.is_empty() {
                total += atom.log_rows.min(HUGE);
            } else if !self.visited[index] {
                total += self.tree(program, program.edges[atom.edges.start].variable)?;
            }
        }
        Some(rows_from_log(total, program.atoms.len()))
    }

    fn prepare(&mut self, program: &Program) {
        if self.functions.size() > MOST_CORNERS {
            self.functions.clear();
            self.known.iter_mut().for_each(FxHashMap::clear);
        }
        self.key.clear();
        self.below.clear();
        refill(&mut self.first, program.variables, (NONE, 0));
        refill(&mut self.visited, program.atoms.len(), false);
        self.next.clear();
        self.next.extend(program.edges.iter().enumerate().map(|(index, edge)| {
            let (first, count) = &mut self.first[edge.variable];
            *count += 1;
            std::mem::replace(first, index)
        }));
    }

    /// The logarithm of the optimum of the tree that holds a variable.
    fn tree(&mut self, program: &Program, root: usize) -> Option<f64> {
        self.descend(program, root, NONE)?;
        Some(peak(1.0, self.below.drain(..).map(|(_, gain)| self.functions.corners(gain))))
    }

    /// Stacks the gains of the relations that hold a variable, but for the one above it.
    fn descend(&mut self, program: &Program, variable: usize, above: usize) -> Option<()> {
        let mut edge = self.first[variable].0;
        while edge != NONE {
            if edge != above {
                let gain = self.gain(program, edge)?;
                self.key.push(gain.start as u64);
                self.below.push((above, gain));
            }
            edge = self.next[edge];
        }
        Some(())
    }

    /// The gain of the subtree that hangs from an edge.
    fn gain(&mut self, program: &Program, above: usize) -> Option<Function> {
        let top = &program.edges[above];
        let atom = &program.atoms[top.atom];
        if std::mem::replace(&mut self.visited[top.atom], true) {
            return None;
        }
        let (key, below) = (self.key.len(), self.below.len());
        self.key.extend([top.curve.serial, atom.log_rows.to_bits()]);
        for edge in atom.edges.clone().filter(|&edge| edge != above) {
            let held = &program.edges[edge];
            self.key.extend([held.curve.serial, self.first[held.variable].1 as u64]);
            self.descend(program, held.variable, edge)?;
        }
        let known = self.known.as_ref().and_then(|known| known.get(&self.key[key..]).cloned());
        let gain = known.unwrap_or_else(|| {
            let mark = self.functions.size();
            let gain = compute(&mut self.functions, program, above, &self.below[below..]);
            let gain = self.functions.keep_only(gain, mark);
            if let Some(known) = &mut self.known {
                known.insert(self.key[key..].into(), gain.clone());
            }
            gain
        });
        self.key.truncate(key);
        self.below.truncate(below);
        Some(gain)
    }
}

/// The gain of the subtree that hangs from an edge, from the gains below its top relation.
fn compute(functions: &mut Functions, program: &Program, above: usize, below: &[(usize, Function)]) -> Function {
    let top = &program.edges[above];
    let (atom, curve) = (&program.atoms[top.atom], &top.curve.points);
    if atom.edges.len() == 1 && atom.log_rows >= curve[curve.len() - 1].y {
        // A leaf takes the largest r that its curve allows.
        return functions.less_identity(curve);
    }
    let mut total: Option<Function> = None;
    for edge in atom.edges.clone().filter(|&edge| edge != above) {
        let gains = below.iter().filter(|(parent, _)| *parent == edge).map(|(_, gain)| gain.clone());
        let by_variable = gains.reduce(|a, b| functions.sum(a, b)).unwrap_or_else(|| functions.segment(HUGE, 0.0));
        let by_row = functions.through_inverse(by_variable, &program.edges[edge].curve.points);
        total = total.into_iter().chain([by_row]).reduce(|a, b| functions.sum(a, b));
    }
    let most = atom.log_rows.min(HUGE);
    let by_row = match total {
        Some(total) => functions.plus_identity(total, most),
        None => functions.segment(most, most),
    };
    functions.through(by_row, curve)
}
