//! The parts of collecting borrowed columns that need no database.

mod grids;
mod index;
mod plan;
mod runs;

pub use grids::{BucketTable, GridCounter};
pub use index::KeyIndex;
pub use plan::{FilterColumn, JoinColumn, Plan};

/// What the statistics say of a column that may refer to a key, or of that key.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub distinct: f64,
    /// Its least and its greatest value, if those are integers.
    pub range: Option<[i64; 2]>,
}

impl Spread {
    /// The share of a key that this column seems to use. It is low too if the column has many values that the key lacks.
    pub fn fit(self, key: Spread) -> f64 {
        let alike = |a: f64, b: f64| a.min(b) / a.max(b).max(1.0);
        let Some(([low, high], [least, most])) = self.range.zip(key.range) else {
            return alike(self.distinct, key.distinct);
        };
        let span = |low: i64, high: i64| (high as f64 - low as f64 + 1.0).max(0.0);
        let shared = span(low.max(least), high.min(most));
        alike(shared, span(low.min(least), high.max(most))) * (key.distinct / self.distinct).min(1.0)
    }
}
