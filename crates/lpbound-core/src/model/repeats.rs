//! How often a join may give the same row of some relations.
//!
//! Once those rows are fixed, each further relation has only so many rows that agree with what is fixed so far. The relations are
//! fixed one by one, the least repeating first, and the product of those numbers is a bound.

use super::{ColumnRef, Condition, Join, JoinKind, OuterJoin, RelationSet};

/// Relations for which an outer join may put NULLs.
struct Side<'a> {
    relations: RelationSet,
    join: &'a OuterJoin,
}

/// What holds in the rows of a join in which some relations are not NULL.
struct Rows<'a> {
    join: &'a Join,
    /// The right sides of semi and anti joins, which add no rows.
    hidden: RelationSet,
    /// The sides that may still be NULL.
    sides: Vec<Side<'a>>,
    /// Columns that are equal, unless a side that has all of them is NULL.
    equal: Vec<Vec<ColumnRef>>,
}

impl<'a> Rows<'a> {
    fn new(join: &'a Join, mut present: RelationSet) -> Rows<'a> {
        let (mut hidden, mut sides) = (RelationSet::EMPTY, Vec::new());
        for outer in &join.shape.outer_joins {
            match outer.kind {
                JoinKind::Semi | JoinKind::Anti => hidden |= outer.right,
                JoinKind::Left => sides.push(Side { relations: outer.right, join: outer }),
                JoinKind::Full => {
                    sides.extend([outer.left, outer.right].map(|relations| Side { relations, join: outer }))
                }
            }
        }
        let mut equal = join.shape.classes.clone();
        // An outer join that has found its match is an inner join, and its keys are not NULL.
        while let Some(at) = sides.iter().position(|side| side.relations.meets(present)) {
            let outer = sides.swap_remove(at).join;
            if sides.iter().all(|side| !std::ptr::eq(side.join, outer)) {
                let pairs = outer.conditions.iter().filter_map(|own| Some(vec![own.left?, own.right?]));
                equal.extend(pairs.clone());
                let columns = pairs.flatten().filter(|at| !join.relations[at.relation].columns[at.column].computed);
                present |= columns.map(|at| at.relation).collect();
            }
        }
        Rows { join, hidden, sides, equal }
    }

    fn sides_of(&self, relation: usize) -> impl Iterator<Item = &Side<'a>> {
        self.sides.iter().filter(move |side| side.relations.contains(relation))
    }

    fn are_null_together(&self, a: usize, b: usize) -> bool {
        self.sides.iter().all(|side| side.relations.contains(a) == side.relations.contains(b))
    }

    /// Whether the rows that are `fixed` decide which rows of a side match. If not, it may be NULL beside any of its own.
    fn is_decided(&self, side: &Side, fixed: RelationSet) -> bool {
        let is_alone = self.sides.iter().filter(|other| std::ptr::eq(other.join, side.join)).count() == 1;
        is_alone && (side.join.needs - side.relations - self.hidden).is_within(fixed)
    }

    /// The column of a side that a condition compares with a value that is fixed.
    fn compared(&self, side: &Side, condition: &Condition, fixed: RelationSet) -> Option<ColumnRef> {
        let (own, other, others) = match side.relations == side.join.right {
            true => (condition.right, condition.left, side.join.left),
            false => (condition.left, condition.right, side.join.right),
        };
        own.filter(|_| other.map_or(others - self.hidden, |other| RelationSet::single(other.relation)).is_within(fixed))
    }

    /// The most rows of a relation, or its row of NULLs, that go with the rows that are `fixed` and with one value of the `keys`.
    fn matches(&self, relation: usize, fixed: RelationSet, keys: &[ColumnRef]) -> f64 {
        let is_known = |other: &ColumnRef| {
            let is_fixed = fixed.contains(other.relation) || (keys.contains(other) && other.relation != relation);
            is_fixed && self.are_null_together(relation, other.relation)
        };
        let by_equalities = self.equal.iter().filter(|members| members.iter().any(is_known)).flatten().copied();
        let is_found = |needs: RelationSet| needs.is_within(fixed) && self.sides_of(relation).next().is_none();
        let by_lookups =
            self.join.shape.lookups.iter().filter(|lookup| is_found(lookup.needs)).map(|lookup| lookup.column);
        let by_conditions = self.sides_of(relation).filter(|side| self.is_decided(side, fixed)).flat_map(|side| {
            side.join.conditions.iter().filter_map(move |condition| self.compared(side, condition, fixed))
        });
        let own = |at: ColumnRef| (at.relation == relation).then_some(at.column);
        let mut columns: Vec<usize> = by_equalities.chain(by_lookups).chain(by_conditions).filter_map(own).collect();
        let table = &self.join.relations[relation];
        let mut rows = table.multiplicity(columns.iter().copied());
        if keys.iter().any(|key| key.relation == relation) {
            columns.extend(keys.iter().copied().filter_map(own));
            columns.sort_unstable();
            columns.dedup();
            rows = rows.min(crate::norms::whole(table.grouped(&columns).norms.max));
        }
        if self.sides_of(relation).all(|side| self.is_decided(side, fixed)) { rows.max(1.0) } else { rows + 1.0 }
    }
}

impl Join {
    /// The relations that may repeat a row of those in `own`, among the rows of the whole join that agree on the `keys`. Each has
    /// a factor above 1, and no such row occurs more often than their product says.
    pub fn repeats(&self, own: RelationSet, keys: &[ColumnRef]) -> Vec<(usize, f64)> {
        let (rows, mut fixed, mut factors) = (Rows::new(self, own), own, Vec::new());
        loop {
            let open = (self.all() - rows.hidden - fixed).iter().map(|at| (at, rows.matches(at, fixed, keys)));
            let Some((next, factor)) = open.min_by(|a, b| a.1.total_cmp(&b.1)) else { return factors };
            fixed |= RelationSet::single(next);
            factors.extend((factor > 1.0).then_some((next, factor)));
        }
    }
}
