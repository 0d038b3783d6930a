//! The norms of one column as a constraint between two entropies.

use crate::Norms;
use crate::norms::MAX_P;
use std::sync::atomic::{AtomicU64, Ordering};

/// Stands for infinity in logarithms, so that every function has a finite domain. Any optimum
/// that depends on it overflows to infinity when it leaves logarithms.
pub(super) const HUGE: f64 = 1e4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub x: f64,
    pub y: f64,
}

/// The inequality r ≤ log ‖deg‖ₚ + (1 − 1/p)·x, for the entropy r of a relation's row and the
/// entropy x of one of its columns.
#[derive(Clone, Copy, Debug)]
pub(super) struct Line {
    pub p: f64,
    pub log: f64,
    pub slope: f64,
}

impl Line {
    fn at(&self, x: f64) -> f64 {
        self.log + self.slope * x
    }

    fn crossing(&self, flatter: &Line) -> f64 {
        (flatter.log - self.log) / (self.slope - flatter.slope)
    }
}

/// The norms of a column, prepared for the solvers: the concave function that limits the entropy
/// of a row by the entropy of the column.
#[derive(Clone, Debug)]
pub struct Curve {
    /// Tells this curve from every different one in the process.
    pub(super) serial: u64,
    pub(super) log_distinct: f64,
    /// The lines that are lowest somewhere, steepest first. The others say nothing more.
    pub(super) lines: Vec<Line>,
    /// The corners of their lower envelope, over the values that x can take.
    pub(super) points: Vec<Point>,
}

impl Curve {
    /// Uses the distinct count and every stored norm.
    pub fn new(norms: &Norms) -> Curve {
        let finite = (1..=MAX_P).rev().map(|p| (p as f64, norms.lp[p - 1]));
        Curve::build(norms, norms.distinct, [(f64::INFINITY, norms.max)].into_iter().chain(finite))
    }

    /// Uses exactly the norms for these p, where 0 is the distinct count.
    pub fn restricted(norms: &Norms, ps: &[f64]) -> Curve {
        let distinct = if ps.contains(&0.0) { norms.distinct } else { f64::INFINITY };
        let mut ps: Vec<f64> = ps.iter().copied().filter(|&p| p >= 1.0).collect();
        ps.sort_by(|a, b| b.total_cmp(a));
        Curve::build(norms, distinct, ps.into_iter().map(|p| (p, norms.get(p))))
    }

    fn build(norms: &Norms, distinct: f64, falling: impl Iterator<Item = (f64, f64)>) -> Curve {
        // A line that is lowest on a stretch this short is dropped, which only relaxes.
        const SLIVER: f64 = 1e-11;
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        if norms.is_empty() {
            return Curve { serial, log_distinct: 0.0, lines: Vec::new(), points: Vec::new() };
        }
        let log_distinct = distinct.ln().max(0.0);
        let mut end = log_distinct.min(HUGE);
        let mut lines: Vec<Line> = Vec::with_capacity(MAX_P + 1);
        for (p, norm) in falling.filter(|(_, norm)| norm.is_finite()) {
            let line = Line { p, log: norm.ln().max(0.0), slope: 1.0 - 1.0 / p };
            if p.is_finite() {
                // A column has no more entropy than its row: x ≤ r.
                end = end.min(p * line.log);
            }
            while let Some(last) = lines.last() {
                let start = match lines.len() {
                    1 => 0.0,
                    n => lines[n - 2].crossing(last) + SLIVER,
                };
                if last.slope > line.slope && last.crossing(&line) > start {
                    break;
                }
                lines.pop();
            }
            lines.push(line);
        }
        let mut points = Vec::with_capacity(lines.len() + 1);
        let mut lowest = lines.first().copied().unwrap_or(Line { p: 1.0, log: HUGE, slope: 0.0 });
        points.push(Point { x: 0.0, y: lowest.log });
        for next in lines.iter().skip(1) {
            let x = lowest.crossing(next);
            if x >= end - SLIVER {
                break;
            }
            points.push(Point { x, y: lowest.at(x) });
            lowest = *next;
        }
        if end > 0.0 {
            points.push(Point { x: end, y: lowest.at(end) });
        }
        Curve { serial, log_distinct, lines, points }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    /// The logarithm of the most rows that one value can have.
    pub(crate) fn log_max(&self) -> f64 {
        self.points.first().map_or(0.0, |point| point.y)
    }
}
