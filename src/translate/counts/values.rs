//! The values that some rows have in one column.

use crate::pg::Oid;
use crate::pg::scalar::{Constant, Hasher, Scalar};
use crate::pg::storage::scan::{Absent, Batch};
use lpbound_core::model::Counted;
use rustc_hash::{FxHashMap, FxHashSet};
use std::ops::Range;

#[derive(Clone)]
struct Value {
    /// Equal values have the same.
    fingerprint: u64,
    image: Range<usize>,
}

#[derive(Clone)]
pub struct Values {
    pub(super) scalar: Scalar,
    /// See [`Hasher::domain`].
    domain: u64,
    /// For each row. `None` is NULL.
    rows: Vec<Option<Value>>,
    images: Vec<u8>,
}

impl Values {
    /// `None` if the type has no hash function.
    pub(super) fn new(scalar: Scalar) -> Option<Values> {
        Some(Values { scalar, domain: Hasher::new(scalar)?.domain, rows: Vec::new(), images: Vec::new() })
    }

    /// `None` also unless there are some, and all are of one type.
    pub fn of(constants: impl Iterator<Item = Constant>, collation: Oid) -> Option<Values> {
        let mut constants = constants.peekable();
        let scalar = Scalar::of(constants.peek()?.type_id, collation).filter(|scalar| !scalar.is_composite())?;
        let mut values = Values::new(scalar)?;
        let mut hasher = Hasher::new(scalar)?;
        for constant in constants {
            let image = (constant.type_id == scalar.type_id).then(|| scalar.image_of(constant))?;
            values.push(&mut hasher, &image);
        }
        Some(values)
    }

    fn push(&mut self, hasher: &mut Hasher, image: &[u8]) {
        let start = self.images.len();
        self.images.extend_from_slice(image);
        self.rows.push(Some(Value { fingerprint: hasher.fingerprint(image), image: start..self.images.len() }));
    }

    /// With the values of some further rows, unless one is too long to read.
    pub(super) fn extended(mut self, batch: &Batch, field: usize, rows: &[usize]) -> Option<Values> {
        let mut hasher = Hasher::new(self.scalar)?;
        for &row in rows {
            match batch.image(row, field, |image| self.push(&mut hasher, image)) {
                Ok(()) => {}
                Err(Absent::Null) => self.rows.push(None),
                Err(Absent::Long(_)) => return None,
            }
        }
        Some(self)
    }

    /// Those of the rows that are marked.
    pub(super) fn kept(&self, marks: &[bool]) -> Values {
        let rows = self.rows.iter().zip(marks).filter(|(_, is_kept)| **is_kept).map(|(value, _)| value.clone());
        Values { rows: rows.collect(), images: self.images.clone(), ..*self }
    }

    /// For each row, whether it may equal one of `other`. `None` if the two cannot be compared.
    pub(super) fn matches(&self, other: &Values) -> Option<Vec<bool>> {
        let known: FxHashSet<u64> = other.rows.iter().flatten().map(|value| value.fingerprint).collect();
        let marks =
            self.rows.iter().map(|value| value.as_ref().is_some_and(|value| known.contains(&value.fingerprint)));
        (self.domain == other.domain).then(|| marks.collect())
    }

    /// Each once, but for equal values that are not identical.
    fn distinct_images(&self) -> impl Iterator<Item = &[u8]> {
        let mut seen = FxHashSet::with_capacity_and_hasher(self.rows.len(), Default::default());
        let images = self.rows.iter().flatten().map(|value| &self.images[value.image.clone()]);
        images.filter(move |&image| seen.insert(image))
    }

    pub(super) fn constants(&self) -> impl Iterator<Item = Constant> {
        self.distinct_images().map(|image| self.scalar.constant(image))
    }

    pub(super) fn counted(&self) -> Counted {
        let mut degrees = FxHashMap::with_capacity_and_hasher(self.rows.len(), Default::default());
        self.rows.iter().flatten().for_each(|value| *degrees.entry(value.fingerprint).or_default() += 1);
        let distinct = if self.scalar.is_word() { degrees.len() } else { self.distinct_images().count() };
        Counted { degrees: degrees.into_values().collect(), distinct }
    }
}
