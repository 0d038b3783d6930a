//! Counts the rows of one table, or of its partitions, in their indexes.

use super::conditions::{Comparison, Condition};
use super::probes::{self, Index, Search};
use super::rows::Rows;
use super::values::Values;
use crate::pg::node::{Clause, Rel, Root};
use crate::pg::snapshot::Visibility;
use crate::pg::storage::scan::Place;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys};
use crate::translate::Translator;
use crate::translate::column::{Column, Var, leaves};
use std::cell::Cell;

/// What it takes to go down an index and to fetch a row, where reading an entry takes 1.
const SEARCH_STEPS: usize = 40;
const ROW_STEPS: usize = 10;
/// Of more entries, only their number is taken.
const MOST_FETCHED: usize = 4096;

/// The steps that are left.
pub struct Budget(Cell<usize>);

impl Default for Budget {
    /// For one bound. It takes a few milliseconds if the pages are in memory.
    fn default() -> Budget {
        Budget(Cell::new(120_000))
    }
}

impl Budget {
    /// A statement waits for this, and a plan needs no exact count.
    pub fn for_planning() -> Budget {
        Budget(Cell::new(15_000))
    }

    fn left(&self) -> usize {
        self.0.get()
    }

    fn spend(&self, steps: usize) {
        self.0.set(self.left().saturating_sub(steps));
    }
}

/// A table or a partition that has rows.
struct Leaf {
    rel: Rel,
    table: Oid,
    wanted: Vec<Option<Var>>,
    /// Those that have every visible row that passes its filters.
    indexes: Vec<Index>,
    /// Each with the filter that it is of.
    conditions: Vec<(Clause, Condition)>,
}

/// What a search has found in a leaf.
struct Entries {
    places: Vec<Place>,
    search: Search,
}

pub(super) struct Searched {
    leaves: Vec<Leaf>,
    wanted: Vec<Option<Var>>,
}

/// The number of rows that a leaf has at most.
pub struct LeafCount {
    pub rel: Rel,
    pub rows: usize,
    /// The filters that the index has searched for, and its entries for those.
    pub keys: Vec<Clause>,
    pub entries: usize,
    /// The filters that each row was tested for.
    pub tested: Vec<Clause>,
    pub indexes: Vec<Oid>,
}

pub(super) struct Count {
    pub leaves: Vec<LeafCount>,
    /// `None` if they were too many to fetch.
    pub rows: Option<Rows>,
}

impl Translator {
    /// `None` unless all its rows are in heaps that have an index.
    pub(super) fn searched(
        &mut self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        visibility: &Visibility,
    ) -> Option<Searched> {
        let mut searched = Searched { leaves: Vec::new(), wanted: wanted.to_vec() };
        for (rel, wanted) in leaves(root, rel, wanted) {
            let table = Some(Table::planned(root.entry(rel).relid)).filter(Table::is_heap)?;
            let clauses = self.clauses(rel);
            let is_sorted_or_hashed =
                |index: &Index| [sys::BTREE_AM_OID, sys::HASH_AM_OID].contains(&index.relam) && !index.hypothetical;
            let indexes = rel.indexlist().filter(is_sorted_or_hashed);
            let indexes: Vec<Index> =
                indexes.filter(|index| index.covers(&clauses) && visibility.sees_index(index.indexoid)).collect();
            if indexes.is_empty() {
                (table.capacity() == Some(0)).then_some(())?;
                continue;
            }
            let mut conditions = Vec::new();
            for clause in clauses {
                conditions
                    .extend(self.conditions(root, clause.clause(), 0).into_iter().map(|condition| (clause, condition)));
            }
            searched.leaves.push(Leaf { rel, table: table.class().oid, wanted, indexes, conditions });
        }
        Some(searched)
    }
}

impl Leaf {
    /// `keys` are conditions from the join, of which the search has to use one if there are any.
    fn search(&self, keys: &[Condition], most: usize, budget: &Budget) -> Option<Entries> {
        let conditions: Vec<&Condition> =
            keys.iter().chain(self.conditions.iter().map(|(_, condition)| condition)).collect();
        let searches = probes::searches(&self.indexes, &conditions, keys.len());
        searches
            .into_iter()
            .find_map(|search| Some(Entries { places: self.run(&search, keys.is_empty(), most, budget)?, search }))
    }

    /// The places that a search finds, unless they are over `most`. A list in the query's own text takes no steps, since parsing and
    /// planning it have taken longer.
    fn run(&self, search: &Search, is_own: bool, most: usize, budget: &Budget) -> Option<Vec<Place>> {
        let searches = search.probes.iter().map(|probe| probe.searches()).fold(0, usize::saturating_add);
        let listed = search.probes.iter().flat_map(|probe| &probe.keys).map(|key| key.searches()).sum::<usize>();
        let price = if is_own && searches <= listed && self.rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL {
            0
        } else {
            SEARCH_STEPS
        };
        if price > 0 && searches > most.max(1) {
            return None;
        }
        let most = most.min(budget.left().checked_sub(searches * price + 1)?);
        let table = Table::planned(self.table);
        let mut places = Vec::new();
        let done: usize =
            search.probes.iter().map(|probe| table.search(probe.index, &probe.keys, most, &mut places)).sum();
        budget.spend(done * price + places.len());
        if places.len() > most {
            return None;
        }
        places.sort_unstable();
        places.dedup();
        Some(places)
    }

    /// The filters that are no more than some of its conditions.
    fn clauses(&self, places: impl Iterator<Item = usize>) -> Vec<Clause> {
        let whole =
            places.map(|at| &self.conditions[at]).filter(|(_, condition)| !matches!(condition, Condition::Any(_)));
        whole.map(|(clause, _)| *clause).collect()
    }
}

impl Searched {
    pub fn width(&self) -> usize {
        self.wanted.len()
    }

    /// Counts the rows that pass the filters, and whose wanted columns have some values. `None` if no index finds them in `most` entries.
    pub fn count(
        &self,
        among: &[(usize, &Values)],
        most: usize,
        visibility: &Visibility,
        budget: &Budget,
    ) -> Option<Count> {
        let mut found: Vec<(usize, Entries)> = Vec::new();
        let mut total = 0;
        for leaf in &self.leaves {
            let keys = among
                .iter()
                .filter_map(|&(at, values)| Comparison::among(Column::of(leaf.wanted[at]?.node())?, values));
            let keys: Vec<Condition> = keys.map(Condition::Compared).collect();
            let entries = (keys.is_empty() == among.is_empty()).then(|| leaf.search(&keys, most - total, budget))??;
            total += entries.places.len();
            found.push((keys.len(), entries));
        }
        let fetches = total <= MOST_FETCHED && total * ROW_STEPS <= budget.left();
        budget.spend(if fetches { total * ROW_STEPS } else { 0 });
        let mut rows = fetches.then(|| Rows::none(&self.wanted));
        let counts = self.leaves.iter().zip(found).map(|(leaf, (keys, entries))| {
            let own = entries.search.used.iter().filter_map(|at| at.checked_sub(keys));
            let mut count = LeafCount {
                rel: leaf.rel,
                rows: entries.places.len(),
                keys: leaf.clauses(own),
                entries: entries.places.len(),
                tested: Vec::new(),
                indexes: entries.search.probes.iter().map(|probe| probe.index.indexoid).collect(),
            };
            if let Some(rows) = rows.as_mut().filter(|_| count.entries > 0) {
                let table = Table::planned(leaf.table);
                let conditions: Vec<&Condition> = leaf.conditions.iter().map(|(_, condition)| condition).collect();
                let before = rows.count;
                let tested = rows.add(
                    &table,
                    leaf.rel.relid,
                    &table.fetch(&entries.places, visibility),
                    &conditions,
                    &leaf.wanted,
                );
                count.tested = leaf.clauses(tested.into_iter());
                count.rows = rows.count - before;
            }
            count
        });
        let leaves = counts.collect();
        Some(Count { leaves, rows })
    }
}
