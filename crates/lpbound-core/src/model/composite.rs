//! Joins on several columns at once.
//!
//! Two relations that share two variables form a cycle, and the norms of a column group condition
//! on more than one variable. Both are mended by a *composite* variable that stands for the tuple.
//! Every row of the join gives it one value, so it is a true variable of the join.

use super::RelationSet;
use super::block::{Block, Link};
use super::relation::Degrees;
use crate::norms::times;
use crate::solver::Components;

impl Block {
    /// Adds a composite variable for each set of variables that two inputs share, and drops the
    /// variables that composites make redundant, except those in `keep`.
    pub(crate) fn compose(&mut self, keep: &[usize]) {
        let plain = self.variables;
        let mut held = vec![RelationSet::EMPTY; self.inputs.len()];
        for link in self.links.iter().filter(|link| link.variable < 128) {
            held[link.input] |= RelationSet::single(link.variable);
        }
        let mut tuples: Vec<RelationSet> = Vec::new();
        for (at, &a) in held.iter().enumerate().filter(|(_, a)| a.has_several()) {
            for shared in held[..at].iter().map(|&b| a & b) {
                if shared.has_several() && !tuples.contains(&shared) && tuples.len() < held.len() {
                    tuples.push(shared);
                }
            }
        }
        if tuples.is_empty() {
            return;
        }
        let holders =
            |tuple: RelationSet| (0..held.len()).filter(|&input| tuple.is_within(held[input])).collect::<Vec<_>>();
        // A tuple is redundant if larger ones connect all that hold it.
        let redundant = |tuple: RelationSet| {
            let mut components = Components::new(held.len());
            for &larger in tuples.iter().filter(|&&larger| larger != tuple && tuple.is_within(larger)) {
                holders(larger).windows(2).for_each(|pair| _ = components.unite(pair[0], pair[1]));
            }
            holders(tuple).windows(2).all(|pair| components.find(pair[0]) == components.find(pair[1]))
        };
        self.composites = Some(plain);
        for &tuple in tuples.iter().filter(|&&tuple| !redundant(tuple)) {
            let variable = self.add_variable();
            for input in holders(tuple) {
                let degrees = self.tuple_degrees(input, tuple);
                self.links.push(Link { input, variable, degrees, column: None });
            }
        }
        let members = tuples.iter().fold(RelationSet::EMPTY, |all, &tuple| all | tuple);
        let dropped: Vec<usize> =
            members.iter().filter(|v| !keep.contains(v) && redundant(RelationSet::single(*v))).collect();
        self.links.retain(|link| !dropped.contains(&link.variable));
    }

    /// The degrees of a tuple of variables in one input, with all that its parts' links imply.
    fn tuple_degrees(&self, input: usize, tuple: RelationSet) -> std::rc::Rc<Degrees> {
        let parts = || {
            self.links.iter().filter(|link| link.input == input && link.variable < 128 && tuple.contains(link.variable))
        };
        let relation = self.relation(input);
        let columns: Vec<usize> = parts().filter_map(|link| link.column).collect();
        let (mut norms, mut product) = (relation.combined_norms(&columns), 1.0);
        for part in parts() {
            let sharing = self.links.iter().filter(|link| link.variable == part.variable);
            let values = sharing.fold(f64::INFINITY, |least, link| least.min(link.degrees.norms.distinct));
            norms = norms.min(&part.degrees.norms.refined()).within(part.degrees.norms.of_keys(values));
            product = times(product, values);
        }
        norms.distinct = norms.distinct.min(product);
        Degrees::new(norms.within(f64::INFINITY), relation.subject(&columns))
    }
}
