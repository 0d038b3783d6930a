//! A join's use of the rows that have been [counted](super::counted).

use super::{Join, Reduction, RelationSet};
use std::rc::Rc;

impl Join {
    /// Of two reductions of one relation, the later is preferred.
    pub fn with_reductions(mut self, reductions: Vec<Reduction>) -> Join {
        self.reductions = reductions;
        self
    }

    /// The join with the reductions that hold in a set, if any does. For that set it has the same rows.
    pub(super) fn reduced(&self, set: RelationSet) -> Option<Rc<Join>> {
        let mut chosen: Vec<usize> = Vec::new();
        let mut open = set;
        for (at, reduction) in self.reductions.iter().enumerate().rev() {
            if open.contains(reduction.relation) && reduction.needs.is_within(set) {
                open = open - RelationSet::single(reduction.relation);
                chosen.push(at);
            }
        }
        if chosen.is_empty() {
            return None;
        }
        let mut known = self.reduced.borrow_mut();
        Some(known.entry(chosen).or_insert_with_key(|chosen| Rc::new(self.with_chosen(chosen))).clone())
    }

    fn with_chosen(&self, chosen: &[usize]) -> Join {
        let mut relations = self.relations.clone();
        let mut narrowings = self.narrowings.clone();
        for Reduction { relation, rows, .. } in chosen.iter().map(|&at| &self.reductions[at]) {
            relations[*relation] = Rc::new(relations[*relation].min(rows.clone()));
            // A narrowing remembers the relation that it was first given.
            narrowings.get_mut(*relation).map(Option::take);
        }
        self.like(relations, self.shape.clone()).with_narrowings(narrowings)
    }
}
