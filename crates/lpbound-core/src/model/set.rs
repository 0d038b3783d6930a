//! Sets of the relations of a join.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

/// A set of numbers below 128.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RelationSet(u128);

impl RelationSet {
    pub const EMPTY: RelationSet = RelationSet(0);

    pub fn single(member: usize) -> RelationSet {
        RelationSet(1 << member)
    }

    pub fn contains(self, member: usize) -> bool {
        self.0 >> member & 1 == 1
    }

    pub fn is_within(self, other: RelationSet) -> bool {
        self.0 & !other.0 == 0
    }

    pub fn meets(self, other: RelationSet) -> bool {
        self.0 & other.0 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The member, if there is exactly one.
    pub fn only(self) -> Option<usize> {
        (!self.is_empty() && !self.has_several()).then(|| self.0.trailing_zeros() as usize)
    }

    pub fn has_several(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }

    /// The members, ascending.
    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let mut bits = self.0;
        std::iter::from_fn(move || {
            let member = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(member)
        })
    }
}

impl FromIterator<usize> for RelationSet {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> RelationSet {
        RelationSet(members.into_iter().fold(0, |bits, member| bits | 1 << member))
    }
}

impl BitOr for RelationSet {
    type Output = RelationSet;
    fn bitor(self, other: RelationSet) -> RelationSet {
        RelationSet(self.0 | other.0)
    }
}

impl BitOrAssign for RelationSet {
    fn bitor_assign(&mut self, other: RelationSet) {
        self.0 |= other.0;
    }
}

impl BitAnd for RelationSet {
    type Output = RelationSet;
    fn bitand(self, other: RelationSet) -> RelationSet {
        RelationSet(self.0 & other.0)
    }
}

impl Sub for RelationSet {
    type Output = RelationSet;
    fn sub(self, other: RelationSet) -> RelationSet {
        RelationSet(self.0 & !other.0)
    }
}
