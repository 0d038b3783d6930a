//! Counts rows in indexes, where a filter or the keys of a join ask for few.
//!
//! A valid index has an entry for each visible row that it covers, so a count needs no statistics and no knowledge of writes. Where the
//! entries are few, their rows are fetched and tested for the other filters, and their keys lead on to the next table. Each count then
//! is one more constraint of the linear program.
//!
//! Nothing is known of where the rows are few. So all searches are tried with a small limit first, and then with larger ones.

mod conditions;
mod links;
mod probes;
mod rows;
mod table;
mod values;

pub(super) use table::{Budget, LeafCount};
pub(super) use values::Values;

use super::access::may_see_rows;
use super::inputs::Inputs;
use super::{Purpose, Translator};
use crate::pg::lookup::Class;
use crate::pg::snapshot::{Snapshot, Visibility};
use crate::pg::sys;
use links::Link;
use lpbound_core::model::{ColumnRef, Name, Reduction, Relation, RelationSet, Shape};
use rows::Rows;
use std::rc::Rc;
use table::{Count, Searched};

/// The most entries of one search, in each round.
const LIMITS: [usize; 3] = [64, 1024, 20_000];

/// For each wanted column of a relation, the values that it may have, where those are known.
pub(super) type Keys = Vec<Option<Rc<Values>>>;

/// What is known of one relation of a join.
#[derive(Default)]
struct Known {
    searched: Option<Searched>,
    rows: Option<Rows>,
    /// Of a relation that is not a table.
    given: Keys,
    /// The other relations whose keys have picked those rows.
    needs: RelationSet,
    name: Option<Name>,
    /// The most rows that it can have.
    bound: f64,
    /// The links to it that had keys when it was last searched for those, in this round.
    tried: usize,
}

impl Known {
    fn values(&self, column: usize) -> Option<&Values> {
        match &self.rows {
            Some(rows) => rows.columns[column].as_ref(),
            None => self.given.get(column)?.as_deref(),
        }
    }
}

/// What the counts of a level have come to.
#[derive(Default)]
pub(super) struct Counts {
    pub reductions: Vec<Reduction>,
    /// Each with whether it is by the table's own filters alone.
    pub leaves: Vec<(LeafCount, bool)>,
    known: Vec<Known>,
}

impl Counts {
    /// The values that a column may have in the join of a set.
    pub fn values(&self, at: ColumnRef, set: RelationSet) -> Option<Rc<Values>> {
        let known = self.known.get(at.relation).filter(|known| known.needs.is_within(set))?;
        known.values(at.column).cloned().map(Rc::new)
    }
}

struct Walk<'a> {
    counts: Counts,
    links: Vec<Link>,
    visibility: Visibility,
    budget: &'a Budget,
}

impl Translator {
    /// The rows that are to be counted, if any are.
    fn visibility(&self) -> Option<Visibility> {
        match self.purpose {
            _ if self.options.norms.is_some() => None,
            Purpose::Bound => Some(Visibility::of_next_statement()),
            Purpose::Planning if self.fears_the_worst() => Snapshot::active().map(Visibility::of),
            _ => None,
        }
    }

    /// `relations` are what the statistics say. If the last is none of the inputs, its keys are `outside`.
    pub(super) fn count(
        &mut self,
        inputs: &Inputs,
        shape: &Shape,
        relations: &[Relation],
        outside: Option<Keys>,
    ) -> Counts {
        let Some(visibility) = self.visibility() else { return Counts::default() };
        let root = inputs.root;
        let given = inputs.rels.iter().zip(&inputs.wanted).map(|(&rel, wanted)| self.given_keys(root, rel, wanted));
        let mut known: Vec<Known> = given
            .chain(outside)
            .zip(relations)
            .map(|(given, relation)| Known { given, bound: relation.rows(), ..Known::default() })
            .collect();
        for ((&rel, wanted), known) in inputs.rels.iter().zip(&inputs.wanted).zip(&mut known) {
            let is_table = root.entry(rel).rtekind == sys::RTEKind::RTE_RELATION;
            // A lone row is worth finding only for its keys.
            let is_settled = known.bound == 0.0 || (known.bound == 1.0 && wanted.is_empty());
            if is_table && !is_settled && may_see_rows(root, rel, wanted) {
                known.searched = self.searched(root, rel, wanted, &visibility);
                known.name = self.name(root, rel, wanted).map(|name| Name { filtered: true, ..name });
            }
        }
        let counts = Counts { known, ..Counts::default() };
        let mut walk = Walk { counts, links: links::links(shape), visibility, budget: &self.shared.budget };
        for limit in LIMITS {
            for (place, rel) in inputs.rels.iter().enumerate() {
                if limit < LIMITS[2] {
                    walk.search(place, &[], limit);
                } else if rel.rows < limit as f64 {
                    // The last round takes long. Without keys to follow, it is of use only if it halves the bound.
                    let half = (walk.counts.known[place].bound / 2.0) as usize;
                    walk.search(place, &[], if inputs.wanted[place].is_empty() { limit.min(half) } else { limit });
                }
            }
            walk.follow_keys(limit);
        }
        walk.counts
    }
}

impl Walk<'_> {
    /// The links to a relation whose keys are known.
    fn links_to(&self, place: usize) -> Vec<Link> {
        let has_keys = |link: &&Link| self.counts.known[link.from.relation].values(link.from.column).is_some();
        self.links.iter().filter(|link| link.to.relation == place).filter(has_keys).copied().collect()
    }

    fn needs_of(&self, link: Link) -> RelationSet {
        self.counts.known[link.from.relation].needs | RelationSet::single(link.from.relation)
    }

    fn follow_keys(&mut self, limit: usize) {
        self.counts.known.iter_mut().for_each(|known| known.tried = 0);
        loop {
            self.drop_unmatched();
            let open = (0..self.counts.known.len()).filter(|&place| {
                let known = &self.counts.known[place];
                known.searched.is_some() && known.rows.is_none() && self.links_to(place).len() > known.tried
            });
            let Some(place) = open.min_by(|&a, &b| self.counts.known[a].bound.total_cmp(&self.counts.known[b].bound))
            else {
                return;
            };
            let links = self.links_to(place);
            self.counts.known[place].tried = links.len();
            self.search(place, &links, limit);
        }
    }

    /// Searches for a table's rows by the keys of some links, or else by its own filters.
    fn search(&mut self, place: usize, links: &[Link], limit: usize) {
        let known = &self.counts.known;
        let Some(searched) = known[place].searched.as_ref().filter(|_| known[place].rows.is_none()) else { return };
        let keys =
            links.iter().filter_map(|link| Some((link.to.column, known[link.from.relation].values(link.from.column)?)));
        let count = searched.count(&keys.collect::<Vec<_>>(), limit, &self.visibility, self.budget);
        let Some(Count { leaves, rows }) = count else { return };
        let needs = links.iter().fold(RelationSet::EMPTY, |needs, &link| needs | self.needs_of(link));
        let known = &mut self.counts.known[place];
        if let Some(name) = &mut known.name {
            name.indexes = leaves
                .iter()
                .flat_map(|leaf| &leaf.indexes)
                .filter_map(|&index| Some(Class::of(index)?.name()))
                .collect();
            name.indexes.dedup();
        }
        known.needs = if rows.is_some() { needs } else { RelationSet::EMPTY };
        known.rows = rows;
        self.record(place, needs, leaves.iter().map(|leaf| leaf.rows).sum());
        self.counts.leaves.extend(leaves.into_iter().map(|leaf| (leaf, links.is_empty())));
    }

    /// Drops the fetched rows whose keys a linked relation lacks. It goes over the links forth and back.
    fn drop_unmatched(&mut self) {
        let links: Vec<Link> = self.links.iter().chain(self.links.iter().rev()).copied().collect();
        for link in links {
            let needs = self.needs_of(link);
            let Ok([from, to]) = self.counts.known.get_disjoint_mut([link.from.relation, link.to.relation]) else {
                continue;
            };
            let Some((rows, keys)) = to.rows.as_mut().zip(from.values(link.from.column)) else { continue };
            if rows.keep_among(link.to.column, keys) {
                to.needs |= needs;
                let (needs, count) = (to.needs, rows.count);
                self.record(link.to.relation, needs, count);
            }
        }
    }

    fn record(&mut self, relation: usize, needs: RelationSet, count: usize) {
        let known = &mut self.counts.known[relation];
        known.bound = known.bound.min(count as f64);
        let width = known.searched.as_ref().map_or(0, Searched::width);
        let columns = (0..width).map(|column| Some(known.rows.as_ref()?.columns[column].as_ref()?.counted()));
        let rows = Relation::counted(count, columns.collect(), known.name.as_ref());
        self.counts.reductions.push(Reduction { relation, needs, rows });
    }
}
