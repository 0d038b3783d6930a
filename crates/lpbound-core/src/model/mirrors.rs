//! A join's use of what its relations have [borrowed](super::narrowing).

use super::narrowing::{Mirror, Width};
use super::{Bound, ColumnRef, Join, Relation, RelationSet};
use std::rc::Rc;

impl Join {
    /// A relation in a join that has matches in the `required` relations, and none in the `absent` ones.
    pub(super) fn narrowed(&self, at: usize, required: RelationSet, absent: RelationSet) -> Rc<Relation> {
        match self.narrowings.get(at) {
            Some(Some(narrowing)) => narrowing.relation(&self.relations[at], required, absent, Width::Own),
            _ => self.relations[at].clone(),
        }
    }

    /// The mirrors of a relation that hold in the inner join of a set, each with its place among the columns. One holds only
    /// while each row meets at most one of the referenced table.
    pub(super) fn mirrors(&self, at: usize, set: RelationSet) -> impl Iterator<Item = (usize, &Mirror)> {
        let mirrors = self.narrowings.get(at).into_iter().flatten().flat_map(|narrowing| &narrowing.mirrors);
        let holds = move |mirror: &Mirror| {
            mirror.needs.len() == 1
                && mirror.needs.is_within(set)
                && self.relations[mirror.of.relation].multiplicity(mirror.key.iter().copied()) <= 1.0
        };
        (self.relations[at].columns.len()..).zip(mirrors).filter(move |(_, mirror)| holds(mirror))
    }

    /// A relation that has mirrors, with them.
    pub(super) fn widened(&self, at: usize, set: RelationSet) -> Rc<Relation> {
        let narrowing = self.narrowings[at].as_ref().expect("mirrors");
        narrowing.relation(&self.relations[at], set, RelationSet::EMPTY, Width::WithMirrors)
    }

    /// Bounds a whole inner join without a referenced table of which each row of a borrower meets one. The borrower's mirrors join in its
    /// place. That sees how the rows that refer are spread over the referenced table's other join columns.
    pub(super) fn by_mirrors(&self, set: RelationSet) -> Option<Bound> {
        /// Each takes as long as the bound itself.
        const MOST_TRIES: usize = 3;
        let is_many = |mirror: &Mirror| {
            let class = self.shape.classes.iter().find(|class| class.contains(&mirror.of));
            class.is_some_and(|class| class.iter().filter(|&&at| self.degrees(at).norms.max > 1.0).count() > 1)
        };
        let mut pairs: Vec<(usize, usize)> = Vec::new();
        for at in set.iter().filter(|_| set == self.all() && self.shape.outer_joins.is_empty()) {
            pairs.extend(
                self.mirrors(at, set).filter(|(_, mirror)| is_many(mirror)).map(|(_, mirror)| (at, mirror.of.relation)),
            );
        }
        pairs.dedup();
        pairs.sort_by(|a, b| self.relations[a.0].rows().total_cmp(&self.relations[b.0].rows()));
        let without = |(borrower, referenced): (usize, usize)| {
            let mut shape = self.shape.clone();
            for (column, mirror) in self.mirrors(borrower, set).filter(|(_, mirror)| mirror.of.relation == referenced) {
                let class = shape.classes.iter_mut().find(|class| class.contains(&mirror.of));
                class.into_iter().for_each(|class| class.push(ColumnRef { relation: borrower, column }));
            }
            let relation = |at: usize| {
                if at == borrower { self.widened(at, set) } else { self.narrowed(at, set, RelationSet::EMPTY) }
            };
            let mut join = self.like(set.iter().map(relation).collect(), shape);
            join.matched = RelationSet::single(referenced);
            join.bound(set - join.matched)
        };
        pairs.into_iter().take(MOST_TRIES).map(without).reduce(Bound::min)
    }
}
