//! GROUP BY and DISTINCT: the program maximises the entropy of the grouping variables alone.

use super::block::Link;
use super::join::FULL_BUDGET;
use super::layout::Layout;
use super::{Bound, ColumnRef, Join, Relation, RelationSet};
use crate::Norms;
use crate::solver::Budget;

/// Something on which a group's key depends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKey {
    Column(ColumnRef),
    /// The whole row of a relation.
    Row(usize),
}

impl GroupKey {
    fn relation(&self) -> usize {
        match *self {
            GroupKey::Column(at) => at.relation,
            GroupKey::Row(relation) => relation,
        }
    }
}

impl Join {
    /// A relation with only the values that its columns can have in the join.
    fn as_joined(&self, layout: &Layout, at: usize) -> Relation {
        if !layout.plain.contains(at) || self.options.norms.is_some() {
            return Relation::clone(&self.relations[at]);
        }
        let mut relation = Relation::clone(layout.block.relation(layout.input(at)));
        for borrower in layout.plain.iter() {
            for (place, mirror) in self.mirrors(borrower, layout.plain).filter(|(_, mirror)| mirror.of.relation == at) {
                let (column, known) =
                    (&mut relation.columns[mirror.of.column], &self.widened(borrower, layout.plain).columns[place]);
                if known.norms().distinct < column.norms().distinct {
                    let norms = Norms { distinct: known.norms().distinct, ..*column.norms() };
                    column.degrees = column.degrees.with(norms, "in the rows that are referred to");
                }
            }
        }
        let joined = layout.block.columns(layout.input(at));
        for column in &mut relation.columns {
            column.degrees =
                column.tightened(&column.degrees, |other| joined.contains(&other)).unwrap_or(column.degrees.clone());
        }
        for star in layout.classes.iter().filter_map(|&class| self.star(class)) {
            let Some((witnesses, rows, others)) =
                star.survivors(at, star.members(|other| layout.required.contains(other)))
            else {
                continue;
            };
            for column in &mut relation.columns {
                let Some(values) =
                    column.histogram.as_ref().and_then(|(id, histogram)| witnesses.values(*id, histogram, &rows))
                else {
                    continue;
                };
                let norms = Norms { distinct: column.norms().distinct.min(values + others), ..*column.norms() };
                column.degrees = column.degrees.with(norms, "in the rows whose keys the other side has");
            }
        }
        relation
    }

    /// The keys that a borrower has or mirrors, counted together, times the `counts` of the relations of the others.
    fn groups_of_borrower(
        &self,
        at: usize,
        plain: RelationSet,
        keys: &[GroupKey],
        counts: &[(usize, Bound)],
    ) -> Option<Bound> {
        let mirror = |key: &GroupKey| {
            self.mirrors(at, plain).find(|(_, mirror)| *key == GroupKey::Column(mirror.of)).map(|(place, _)| place)
        };
        let place = |key: &GroupKey| match *key {
            GroupKey::Column(own) if own.relation == at => Some(own.column),
            _ => mirror(key),
        };
        keys.iter().find_map(mirror)?;
        let (mut columns, mut others) = (Vec::new(), Vec::new());
        for (relation, count) in counts {
            match keys.iter().filter(|key| key.relation() == *relation).map(place).collect::<Option<Vec<usize>>>() {
                Some(places) => columns.extend(places),
                None => others.push(count.clone()),
            }
        }
        columns.sort_unstable();
        columns.dedup();
        let degrees = (!columns.is_empty()).then(|| self.widened(at, plain).grouped(&columns))?;
        Some(
            others.into_iter().fold(Bound::counted(degrees.norms.distinct, 0.0, degrees.subject.clone()), Bound::times),
        )
    }

    /// A bound on the distinct values that the keys take in the whole join.
    pub fn groups(&self, keys: &[GroupKey]) -> Bound {
        let reduced = self.reduced(self.all()).map(|reduced| reduced.groups(keys));
        reduced.into_iter().fold(self.unreduced_groups(keys), Bound::min)
    }

    fn unreduced_groups(&self, keys: &[GroupKey]) -> Bound {
        let set = self.all();
        let mut layout = self.layout(set, &self.steps(set));
        let (mut variables, mut whole, mut pinned) = (Vec::new(), Vec::new(), Vec::new());
        // The product of the relations' own counts: of the plain ones, and of the others.
        let (mut simple, mut outside) = (Vec::new(), Vec::new());
        for at in set.iter() {
            let own = || keys.iter().filter(|key| key.relation() == at);
            let mut columns: Vec<usize> =
                own().filter_map(|key| if let GroupKey::Column(at) = key { Some(at.column) } else { None }).collect();
            columns.sort_unstable();
            columns.dedup();
            let by_row = own().any(|key| *key == GroupKey::Row(at));
            if !by_row && columns.is_empty() {
                continue;
            }
            let relation = self.as_joined(&layout, at);
            let degrees = relation.grouped(&columns);
            let counted = self.options.norms.as_ref().is_none_or(|ps| ps.contains(&0.0));
            let count = match by_row || !counted {
                true => relation.bound.clone(),
                false => Bound::counted(degrees.norms.distinct, 0.0, degrees.subject.clone()),
            };
            if !layout.plain.contains(at) {
                outside.push(Bound::sum(vec![count, Bound::stated(1.0, "the NULLs of an outer join")]));
                continue;
            }
            simple.push((at, count));
            let input = layout.input(at);
            pinned.push(input);
            if by_row {
                whole.push(input);
                continue;
            }
            let held = |column: usize| {
                layout.block.links.iter().find(|link| link.input == input && link.column == Some(column))
            };
            variables.extend(columns.iter().filter_map(|&column| Some(held(column)?.variable)));
            columns.retain(|&column| held(column).is_none());
            if !columns.is_empty() {
                let variable = layout.block.add_variable();
                layout.block.links.push(Link { input, variable, degrees: relation.grouped(&columns), column: None });
                variables.push(variable);
            }
        }
        let product = |factors: Vec<Bound>| factors.into_iter().reduce(Bound::times);
        let borrowed: Vec<Bound> =
            layout.plain.iter().filter_map(|at| self.groups_of_borrower(at, layout.plain, keys, &simple)).collect();
        let mut groups = product(simple.into_iter().map(|(_, count)| count).collect())
            .into_iter()
            .chain(borrowed)
            .reduce(Bound::min);
        // The program cannot do better than a count that is below every other count.
        let counts =
            layout.block.links.iter().filter(|link| link.column.is_some()).map(|link| link.degrees.norms.distinct);
        let least = counts.fold(f64::INFINITY, f64::min);
        if groups.as_ref().is_some_and(|groups| groups.rows > least || (variables.len() > 1 && least.is_finite())) {
            let keyed = self.options.norms.is_none().then(|| self.by_keys(&layout, &pinned)).flatten();
            let mut block = keyed.map_or(layout.block, |(block, _)| block);
            if self.options.norms.is_none() {
                block.drop_nulls();
                block.compose(&variables);
            }
            let mut budget = Budget { left: FULL_BUDGET, interrupt: self.options.interrupt };
            let solved = block.distinct(&variables, &whole, &self.options, &mut budget);
            groups = groups.into_iter().chain(solved).reduce(Bound::min);
        }
        outside.extend(groups);
        product(outside).unwrap_or_else(|| Bound::stated(1.0, "one group")).min(self.bound(set))
    }
}
