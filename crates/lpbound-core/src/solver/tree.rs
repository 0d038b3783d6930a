//! The exact optimum for a forest, with no simplex.
//!
//! With r the entropy of a relation's row, x that of a variable, and a the number of relations
//! that hold x, the polymatroid program of a forest is
//!
//! ```text
//! maximise  Σ r − Σ (a − 1)·x    subject to  0 ≤ x ≤ r ≤ curve(x)  on every edge.
//! ```
//!
//! Root the forest at a relation. Every other relation adds r − x to the objective, where x is the
//! variable above it. The best that a subtree can add is a concave piecewise-linear function of
//! the entropy above it, so these functions are passed upward. Each is a list of corners from
//! zero to the largest feasible entropy.

use super::Program;
use super::curve::{HUGE, Point};
use std::ops::Range;

const NONE: usize = usize::MAX;

/// The logarithm of the bound, or `None` if the program has a cycle.
pub(super) fn solve(program: &Program) -> Option<f64> {
    let mut first = vec![NONE; program.variables + program.edges.len() + program.atoms.len()];
    let (first, rest) = first.split_at_mut(program.variables);
    let (next, visited) = rest.split_at_mut(program.edges.len());
    for (index, edge) in program.edges.iter().enumerate() {
        next[index] = std::mem::replace(&mut first[edge.variable], index);
    }
    let mut walk = Walk { program, first, next, visited, points: Vec::with_capacity(32 * program.atoms.len()) };
    let mut total = 0.0;
    for atom in 0..program.atoms.len() {
        if walk.visited[atom] == NONE {
            let gain = walk.row_gain(atom, NONE)?;
            total += walk.points[gain].iter().fold(0.0, |best: f64, point| best.max(point.y));
            walk.points.clear();
        }
    }
    Some(total)
}

/// A function, as a range of [`Walk::points`].
type Function = Range<usize>;

struct Walk<'a> {
    program: &'a Program,
    /// The edges of each variable, as linked lists.
    first: &'a [usize],
    next: &'a [usize],
    visited: &'a mut [usize],
    points: Vec<Point>,
}

/// The value at `x` on the segment from `left` to `right`.
fn between(left: Point, right: Point, x: f64) -> f64 {
    if x >= right.x { right.y } else { left.y + (right.y - left.y) * (x - left.x) / (right.x - left.x) }
}

impl Walk<'_> {
    /// r plus the best of the subtrees below an atom, as a function of its entropy r.
    fn row_gain(&mut self, atom: usize, above: usize) -> Option<Function> {
        if std::mem::replace(&mut self.visited[atom], 0) != NONE {
            return None;
        }
        let program = self.program;
        let most = program.atoms[atom].log_rows.min(HUGE);
        let mut gain: Option<Function> = None;
        for edge in program.atoms[atom].edges.clone().filter(|&edge| edge != above) {
            let below = self.variable_gain(edge)?;
            let by_row = self.through_inverse(below, &program.edges[edge].curve.points);
            gain = Some(self.add_to(gain, by_row));
        }
        Some(match gain {
            Some(gain) => self.plus_identity(gain, most),
            None => self.segment(most, most),
        })
    }

    /// The best of a relation and the subtrees below it, as a function of the entropy above it.
    fn edge_gain(&mut self, edge: usize) -> Option<Function> {
        let held = &self.program.edges[edge];
        let (atom, curve) = (&self.program.atoms[held.atom], &held.curve.points);
        if atom.edges.len() > 1 || atom.log_rows < curve[curve.len() - 1].y {
            let by_row = self.row_gain(held.atom, edge)?;
            return Some(self.through(by_row, curve));
        }
        // A leaf takes the largest r that its curve allows.
        self.visited[held.atom] = 0;
        let start = self.points.len();
        self.points.extend(curve.iter().map(|point| Point { x: point.x, y: point.y - point.x }));
        Some(start..self.points.len())
    }

    /// Adds r to a function in place, and ends it at `most`.
    fn plus_identity(&mut self, mut gain: Function, most: f64) -> Function {
        if let Some(beyond) = gain.clone().find(|&at| self.points[at].x > most) {
            let left = self.points[beyond - 1];
            self.points[beyond] = Point { x: most, y: between(left, self.points[beyond], most) };
            gain.end = beyond + usize::from(left.x < most);
        }
        self.points[gain.clone()].iter_mut().for_each(|point| point.y += point.x);
        gain
    }

    fn add_to(&mut self, total: Option<Function>, next: Function) -> Function {
        match total {
            Some(total) => self.sum(total, next),
            None => next,
        }
    }

    /// The best of the subtrees below an edge's variable, as a function of its entropy x.
    fn variable_gain(&mut self, above: usize) -> Option<Function> {
        let program = self.program;
        let mut total: Option<Function> = None;
        let mut edge = self.first[program.edges[above].variable];
        while edge != NONE {
            if edge != above {
                let gain = self.edge_gain(edge)?;
                total = Some(self.add_to(total, gain));
            }
            edge = self.next[edge];
        }
        Some(total.unwrap_or_else(|| self.segment(HUGE, 0.0)))
    }

    fn segment(&mut self, x: f64, y: f64) -> Function {
        let start = self.points.len();
        self.points.push(Point { x: 0.0, y: 0.0 });
        self.extend(Point { x, y });
        start..self.points.len()
    }

    /// Adds a corner to the function being built, unless it does not advance.
    fn extend(&mut self, point: Point) {
        if self.points.last().is_some_and(|last| point.x > last.x) {
            self.points.push(point);
        }
    }

    /// The sum of two functions, where both are defined.
    fn sum(&mut self, a: Function, b: Function) -> Function {
        let start = self.points.len();
        self.points.push(Point { x: 0.0, y: self.points[a.start].y + self.points[b.start].y });
        let (mut i, mut j) = (a.start + 1, b.start + 1);
        while i < a.end && j < b.end {
            let (p, q) = (self.points[i], self.points[j]);
            let x = p.x.min(q.x);
            let y = between(self.points[i - 1], p, x) + between(self.points[j - 1], q, x);
            self.points.push(Point { x, y });
            i += usize::from(p.x <= x);
            j += usize::from(q.x <= x);
        }
        start..self.points.len()
    }

    /// Turns a gain by x into a gain by r. The gain never rises with x, so the best x is the
    /// smallest that allows r, which is the curve's inverse.
    fn through_inverse(&mut self, gain: Function, curve: &[Point]) -> Function {
        let start = self.points.len();
        let at_zero = self.points[gain.start].y;
        self.points.push(Point { x: 0.0, y: at_zero });
        self.extend(Point { x: curve[0].y, y: at_zero });
        let (mut i, mut j) = (gain.start + 1, 1);
        while i < gain.end && j < curve.len() {
            let (p, q) = (self.points[i], curve[j]);
            let x = p.x.min(q.x);
            self.extend(Point { x: between(curve[j - 1], q, x), y: between(self.points[i - 1], p, x) });
            i += usize::from(p.x <= x);
            j += usize::from(q.x <= x);
        }
        start..self.points.len()
    }

    /// Turns a gain by r into a gain by x, less x: the best r in x ≤ r ≤ curve(x) is the one
    /// nearest to the gain's peak.
    fn through(&mut self, gain: Function, curve: &[Point]) -> Function {
        let mut peak = gain.start;
        for i in gain.start + 1..gain.end {
            if self.points[i].y > self.points[peak].y {
                peak = i;
            }
        }
        let top = self.points[peak];
        let start = self.points.len();
        // Until the curve reaches the peak, r follows it. `i` is the gain's next corner.
        let mut i = gain.start;
        while i <= peak && self.points[i].x <= curve[0].y {
            i += 1;
        }
        let at = |walk: &Self, i: usize, r: f64| match i > peak {
            true => top.y,
            false => between(walk.points[i - 1], walk.points[i], r),
        };
        self.points.push(Point { x: 0.0, y: at(self, i, curve[0].y) });
        for pair in curve.windows(2) {
            let (left, right) = (pair[0], pair[1]);
            while i <= peak && self.points[i].x <= right.y {
                let corner = self.points[i];
                let x = left.x + (right.x - left.x) * (corner.x - left.y) / (right.y - left.y);
                self.extend(Point { x, y: corner.y - x });
                i += 1;
            }
            if i > peak {
                break;
            }
            self.extend(Point { x: right.x, y: at(self, i, right.y) - right.x });
        }
        // Then r rests at the peak, until x itself pushes it further.
        let end = curve[curve.len() - 1].x;
        let rest = end.min(top.x);
        self.extend(Point { x: rest, y: top.y - rest });
        for i in peak + 1..gain.end {
            let (left, right) = (self.points[i - 1], self.points[i]);
            if left.x >= end {
                break;
            }
            let x = right.x.min(end);
            self.extend(Point { x, y: between(left, right, x) - x });
        }
        start..self.points.len()
    }
}
