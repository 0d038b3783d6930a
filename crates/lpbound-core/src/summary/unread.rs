//! The values of a column that were too long to read, and so could not be compared.

use crate::norms::{DegreeSequence, Norms};

const CLASSES: usize = 509;

/// Their rows, in classes such that equal values are in one class.
#[derive(Clone, Default)]
pub struct Unread {
    classes: Vec<u64>,
    rows: u64,
}

impl Unread {
    /// Equal values must have equal `traits`, such as their length.
    pub fn add(&mut self, traits: usize, rows: u64) {
        self.classes.resize(CLASSES, 0);
        self.classes[traits % CLASSES] += rows;
        self.rows += rows;
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// A bound on the rows of one value.
    pub(super) fn max(&self) -> u64 {
        self.classes.iter().copied().max().unwrap_or(0)
    }

    /// Bounds on the norms of the whole column, given those of the values that were read.
    ///
    /// Taking a class for one value can only raise a norm, and each row may have a value of its own. An equal value may
    /// have been read in another row, where it was stored otherwise, so the two parts are added by Minkowski's inequality.
    pub fn widen(&self, read: Norms) -> Norms {
        let mut classes = DegreeSequence::default();
        self.classes.iter().for_each(|&rows| classes.add(rows, 1));
        read.plus(&Norms { distinct: self.rows as f64, ..classes.norms() })
    }
}
