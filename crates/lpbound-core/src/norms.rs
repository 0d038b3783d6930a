//! The ℓp-norms of a degree sequence, and the arithmetic that keeps them upper bounds.

/// The largest finite p that is stored.
pub(crate) const MAX_P: usize = 10;

/// Rounds an upper bound on a whole number down, allowing for its floating-point error.
pub(crate) fn whole(value: f64) -> f64 {
    (value * (1.0 + 1e-12)).floor()
}

/// A product of counts, in which nothing times infinity is nothing.
pub(crate) fn times(a: f64, b: f64) -> f64 {
    if a == 0.0 || b == 0.0 { 0.0 } else { a * b }
}

/// Upper bounds on the length of a degree sequence and on its ℓp-norms for p = 1..10 and ∞.
///
/// ```
/// let norms = lpbound_core::Norms::of([3, 2, 2, 1]);
/// assert_eq!(norms.get(0.0), 4.0);
/// assert_eq!(norms.get(1.0), 8.0);
/// assert_eq!(norms.get(f64::INFINITY), 3.0);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Norms {
    pub(crate) distinct: f64,
    pub(crate) lp: [f64; MAX_P],
    pub(crate) max: f64,
}

impl Norms {
    pub(crate) const EMPTY: Norms = Norms::at_most(0.0);

    /// Norms that are already known: the distinct count, ℓ1 to ℓ10, and ℓ∞. Infinity stands for
    /// one that is not known.
    pub fn new(distinct: f64, lp: [f64; 10], max: f64) -> Norms {
        Norms { distinct, lp, max }
    }

    /// The exact norms of a degree sequence, given in any order.
    pub fn of(degrees: impl IntoIterator<Item = u64>) -> Norms {
        let mut sequence = DegreeSequence::default();
        degrees.into_iter().for_each(|degree| sequence.add(degree, 1));
        sequence.norms()
    }

    /// The ℓp-norm for p ≥ 1, or the distinct count for p = 0.
    ///
    /// The logarithm of a norm is convex in 1/p, so for a p that is not stored the chord between
    /// its stored neighbours is an upper bound. Any other p has no bound, and gives infinity.
    pub fn get(&self, p: f64) -> f64 {
        if p == 0.0 {
            return self.distinct;
        } else if p == f64::INFINITY {
            return self.max;
        } else if p.is_nan() || p < 1.0 {
            return f64::INFINITY;
        }
        let below = (p as usize).min(MAX_P);
        if below as f64 == p {
            return self.lp[below - 1];
        }
        let (above, inverse) = match self.lp.get(below) {
            Some(&norm) => (norm, 1.0 / (below + 1) as f64),
            None => (self.max, 0.0),
        };
        let share = (1.0 / p - inverse) / (1.0 / below as f64 - inverse);
        times(self.lp[below - 1].powf(share), above.powf(1.0 - share))
    }

    /// All that is known of any sequence whose degrees sum to at most `rows`.
    pub(crate) const fn at_most(rows: f64) -> Norms {
        Norms { distinct: rows, lp: [rows; MAX_P], max: rows }
    }

    /// `count` keys of degree one.
    pub(crate) fn singles(count: f64) -> Norms {
        if count < 1.0 {
            return Norms::EMPTY;
        }
        Norms::from_powers(count, [count; MAX_P], 1.0)
    }

    /// One key of the given degree.
    pub(crate) fn one_key(degree: f64) -> Norms {
        Norms { distinct: degree.min(1.0), ..Norms::at_most(degree) }
    }

    /// Norms from the sums Σ dᵖ.
    pub(crate) fn from_powers(distinct: f64, powers: [f64; MAX_P], max: f64) -> Norms {
        let lp = std::array::from_fn(|i| match i {
            0 => powers[0],
            1 => powers[1].sqrt(),
            _ => powers[i].powf(1.0 / (i + 1) as f64),
        });
        Norms { distinct, lp, max }
    }

    /// The norms of a list of whole degrees, which may be zero or too large to raise to a power.
    pub(crate) fn of_degrees(degrees: &[f64]) -> Norms {
        const LANES: usize = 4;
        let max = degrees.iter().fold(0.0, |max, &d| if d > max { d } else { max });
        if max == 0.0 {
            return Norms::EMPTY;
        } else if max == f64::INFINITY {
            return Norms::at_most(max);
        }
        // Scaling by a power of two is exact. What underflows is far below the rounding margin.
        let scale = if max > 1e25 { max.log2().ceil().exp2() } else { 1.0 };
        let inverse = 1.0 / scale;
        let mut sums = [[0.0; LANES]; MAX_P];
        let mut keys = [0.0; LANES];
        let (chunks, remainder) = degrees.as_chunks::<LANES>();
        let mut last = [0.0; LANES];
        last[..remainder.len()].copy_from_slice(remainder);
        for chunk in chunks.iter().chain([&last]) {
            let base = chunk.map(|degree| degree * inverse);
            let mut power = base;
            for lane in 0..LANES {
                keys[lane] += if chunk[lane] > 0.0 { 1.0 } else { 0.0 };
            }
            for sum in &mut sums {
                for lane in 0..LANES {
                    sum[lane] += power[lane];
                    power[lane] *= base[lane];
                }
            }
        }
        let powers = sums.map(|lanes| lanes.iter().sum());
        Norms::from_powers(keys.iter().sum(), powers, max * inverse).scaled(scale)
    }

    /// The sum of the degrees: the number of rows that have a value.
    pub(crate) fn rows(&self) -> f64 {
        self.lp[0]
    }

    /// The most rows that `count` keys can have. By Hölder's inequality, each norm gives a bound.
    pub(crate) fn of_keys(&self, count: f64) -> f64 {
        let by_norm = |(norm, p): (&f64, i32)| times(*norm, count.powf(1.0 - 1.0 / f64::from(p)));
        whole(match count {
            _ if count >= self.distinct => self.rows().min(times(self.max, self.distinct)),
            ..=1.0 => times(self.max, count),
            _ => self.lp.iter().zip(1..).map(by_norm).fold(times(self.max, count), f64::min),
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        whole(self.distinct.min(self.max).min(self.rows())) < 1.0
    }

    pub(crate) fn zip(&self, other: &Norms, f: impl Fn(f64, f64) -> f64) -> Norms {
        Norms {
            distinct: f(self.distinct, other.distinct),
            lp: std::array::from_fn(|i| f(self.lp[i], other.lp[i])),
            max: f(self.max, other.max),
        }
    }

    /// Both bounds hold for one sequence, so the smaller of each does.
    pub(crate) fn min(&self, other: &Norms) -> Norms {
        self.zip(other, f64::min)
    }

    /// The union of two sets of rows that may share keys (Minkowski's inequality).
    pub(crate) fn plus(&self, other: &Norms) -> Norms {
        self.zip(other, |a, b| a + b)
    }

    /// The union of two sets of rows that share no key: the p-th powers add.
    pub(crate) fn beside(&self, other: &Norms) -> Norms {
        if self.rows() == 0.0 {
            return *other;
        } else if other.rows() == 0.0 {
            return *self;
        }
        let lp = std::array::from_fn(|i| {
            let (large, small) = (self.lp[i].max(other.lp[i]), self.lp[i].min(other.lp[i]));
            if i == 0 || large == f64::INFINITY || small == 0.0 {
                return large + small;
            }
            large * (1.0 + (small / large).powi(i as i32 + 1)).powf(1.0 / (i + 1) as f64)
        });
        Norms { distinct: self.distinct + other.distinct, lp, max: self.max.max(other.max) }
    }

    /// Every row repeated up to `factor` times.
    pub(crate) fn scaled(&self, factor: f64) -> Norms {
        Norms { distinct: self.distinct, ..self.zip(self, |norm, _| times(norm, factor)) }
    }

    /// The same sequence, known to have at most `rows` rows. Also applies what the norms imply
    /// for each other: they fall as p rises, and counts are whole.
    pub(crate) fn within(&self, rows: f64) -> Norms {
        let rows = whole(self.rows().min(rows).min(times(whole(self.distinct), whole(self.max))));
        let mut lp = self.lp;
        lp[0] = rows;
        for i in 1..MAX_P {
            lp[i] = lp[i].min(lp[i - 1]);
        }
        let max = whole(self.max.min(lp[MAX_P - 1]));
        if max < 1.0 {
            return Norms::EMPTY;
        }
        Norms { distinct: whole(self.distinct.min(rows)), lp, max }
    }

    /// The same rows grouped by further columns. Splitting a key lowers every norm, and may
    /// raise only the distinct count.
    pub(crate) fn refined(&self) -> Norms {
        Norms { distinct: self.rows(), ..*self }
    }
}

/// A degree sequence, reduced to its power sums as it streams by.
#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct DegreeSequence {
    /// Most degrees are small. Counting them is quicker and more exact than adding their powers.
    small: [u64; 64],
    keys: u64,
    powers: [f64; MAX_P],
    /// Kahan's compensation for `powers`, so that the error does not grow with the table.
    lost: [f64; MAX_P],
    max: u64,
}

impl Default for DegreeSequence {
    fn default() -> Self {
        Self { small: [0; 64], keys: 0, powers: [0.0; MAX_P], lost: [0.0; MAX_P], max: 0 }
    }
}

impl DegreeSequence {
    /// Adds `keys` keys that each have this degree.
    pub fn add(&mut self, degree: u64, keys: u64) {
        if degree == 0 || keys == 0 {
            return;
        }
        self.keys += keys;
        self.max = self.max.max(degree);
        match self.small.get_mut(degree as usize) {
            Some(count) => *count += keys,
            None => self.add_powers(degree, keys),
        }
    }

    fn add_powers(&mut self, degree: u64, keys: u64) {
        let mut power = keys as f64;
        for (sum, lost) in self.powers.iter_mut().zip(&mut self.lost) {
            power *= degree as f64;
            let term = power - *lost;
            let total = *sum + term;
            *lost = (total - *sum) - term;
            *sum = total;
        }
    }

    /// The norms of what was added.
    pub fn norms(&self) -> Norms {
        let mut all = self.clone();
        for (degree, &keys) in self.small.iter().enumerate().filter(|(_, keys)| **keys > 0) {
            all.add_powers(degree as u64, keys);
        }
        Norms::from_powers(all.keys as f64, all.powers, all.max as f64)
    }
}
