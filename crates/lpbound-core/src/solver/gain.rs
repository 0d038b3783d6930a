//! Concave piecewise-linear functions of an entropy, and what the tree solver does to them.
//!
//! Each is a list of corners from zero to the largest feasible entropy.

use super::curve::Point;
use std::ops::Range;

/// A function, as a range of the corners in [`Functions`].
pub(super) type Function = Range<usize>;

#[derive(Default)]
pub(super) struct Functions {
    points: Vec<Point>,
}

/// The value at `x` on the segment from `left` to `right`.
fn between(left: Point, right: Point, x: f64) -> f64 {
    if x >= right.x { right.y } else { left.y + (right.y - left.y) * (x - left.x) / (right.x - left.x) }
}

impl Functions {
    pub fn with_capacity(corners: usize) -> Functions {
        Functions { points: Vec::with_capacity(corners) }
    }

    pub fn corners(&self, function: Function) -> &[Point] {
        &self.points[function]
    }

    /// The corners of all functions.
    pub fn size(&self) -> usize {
        self.points.len()
    }

    pub fn clear(&mut self) {
        self.points.clear();
    }

    /// Drops all functions made since the size was `mark`, but for one.
    pub fn keep_only(&mut self, kept: Function, mark: usize) -> Function {
        let end = mark + kept.len();
        self.points.copy_within(kept, mark);
        self.points.truncate(end);
        mark..end
    }

    /// A curve less x.
    pub fn less_identity(&mut self, curve: &[Point]) -> Function {
        let start = self.points.len();
        self.points.extend(curve.iter().map(|point| Point { x: point.x, y: point.y - point.x }));
        start..self.points.len()
    }

    /// Adds r to a function in place, and ends it at `most`.
    pub fn plus_identity(&mut self, mut gain: Function, most: f64) -> Function {
        if let Some(beyond) = gain.clone().find(|&at| self.points[at].x > most) {
            let left = self.points[beyond - 1];
            self.points[beyond] = Point { x: most, y: between(left, self.points[beyond], most) };
            gain.end = beyond + usize::from(left.x < most);
        }
        self.points[gain.clone()].iter_mut().for_each(|point| point.y += point.x);
        gain
    }

    /// The line from the origin to (x, y).
    pub fn segment(&mut self, x: f64, y: f64) -> Function {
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
    pub fn sum(&mut self, a: Function, b: Function) -> Function {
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
    pub fn through_inverse(&mut self, gain: Function, curve: &[Point]) -> Function {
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
    pub fn through(&mut self, gain: Function, curve: &[Point]) -> Function {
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

/// The segment of a function that a sweep has reached.
struct Cursor<'a> {
    right: Point,
    slope: f64,
    /// The corners after it.
    rest: &'a [Point],
}

/// The largest value of `slope`·x plus some functions of x, and at least zero.
pub(super) fn peak<'a>(slope: f64, functions: impl Iterator<Item = &'a [Point]>) -> f64 {
    /// A concave function that has fallen by more than any rounding error does not rise again.
    /// Its slope cannot tell that, since on a very short segment it is all error.
    const FALL: f64 = 1e-7;
    let mut cursors: Vec<Cursor> =
        functions.map(|corners| Cursor { right: corners[0], slope: 0.0, rest: &corners[1..] }).collect();
    let (mut x, mut best) = (0.0, 0.0);
    loop {
        let (mut y, mut next) = (slope * x, f64::INFINITY);
        for cursor in &mut cursors {
            y += cursor.right.y - cursor.slope * (cursor.right.x - x);
            if cursor.right.x <= x
                && let Some(&right) = cursor.rest.split_off_first()
            {
                let left = std::mem::replace(&mut cursor.right, right);
                cursor.slope = (right.y - left.y) / (right.x - left.x);
            }
            next = if cursor.right.x < next { cursor.right.x } else { next };
        }
        best = y.max(best);
        if next <= x || y < best - FALL {
            return best;
        }
        x = next;
    }
}
