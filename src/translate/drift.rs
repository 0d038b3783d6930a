//! How far tables have moved from what statistics have read of them.

use super::column::{Var, leaves, used_columns};
use super::size::capacity;
use super::{Purpose, Translator};
use crate::catalog::updates::Columns;
use crate::catalog::{self, Changes, Described, Origin, Recount, Statistics};
use crate::pg::node::{Rel, Root};
use crate::pg::{Oid, lookup};
use lpbound_core::model::Drift;
use lpbound_core::summary::States;

/// How far some tables are from what other statistics have read of them.
pub(super) struct Gap {
    pub writes: f64,
    pub deletes: f64,
    /// Their size now, over their size then.
    pub growth: f64,
}

/// What the next statement may see that a collection did not.
pub(super) struct Unseen {
    /// Rows that were inserted, or updated in a column that is used.
    pub writes: f64,
    pub deletes: f64,
    /// All its rows, if they have been counted.
    pub rows: Option<u64>,
}

pub(super) fn by_writes(writes: f64) -> Drift {
    if writes > 0.0 { Drift::Writes(writes) } else { Drift::None }
}

/// The columns on which a bound rests, as a partition numbers them.
fn columns_in(partition: Oid, root: Root, rel: Rel, wanted: &[Option<Var>]) -> Columns {
    let named = root.entry(rel).relid;
    let numbers = used_columns(rel, wanted);
    Columns::of(numbers.map(|number| {
        if partition == named { number } else { lookup::same_column(named, number, partition).unwrap_or(0) }
    }))
}

impl Translator {
    /// From the counts of writes, or else from the table itself. `None` if neither will do. `is_too_new` says that the snapshot is older
    /// than the statistics that rest on the origin.
    pub(super) fn unseen(&self, origin: &Origin, used: Columns, is_too_new: bool) -> Option<Unseen> {
        let others = origin.updates_beside(used);
        let changes = origin.changes();
        if changes.complete && !is_too_new {
            return Some(Unseen {
                writes: changes.writes.saturating_sub(others) as f64,
                deletes: changes.deletes as f64,
                rows: None,
            });
        }
        // A scan takes locks, so the list is not borrowed meanwhile.
        let mut recounts = self.shared.recounts.take();
        let recount = recounts.get(origin.comparison(is_too_new));
        self.shared.recounts.set(recounts);
        recount.map(|Recount { rows, writes }| Unseen {
            writes: writes as f64,
            deletes: f64::INFINITY,
            rows: Some(rows),
        })
    }

    pub(super) fn note_freshness(&mut self, statistics: &Statistics) {
        self.fresh = Changes::are_fresh([self.fresh, statistics.changes().is_fresh()]);
    }

    /// For planning. Updates that have left the `used` columns alone do not count.
    pub(super) fn expected_drift(&self, rel: Rel, statistics: &Statistics, used: Columns) -> Drift {
        if self.fears_the_worst() {
            let others = statistics.origin.updates_beside(used) as f64;
            // More writes than rows have changed some rows twice.
            let writes = (statistics.arrivals(rel.pages.into()) - others).min(rel.tuples.max(1.0));
            if writes > 0.0 || u64::from(rel.pages) > statistics.origin.pages {
                self.shared.widened.set(true);
            }
            return by_writes(writes);
        }
        // Widening by every update would ruin each plan. A table's size is a better guide.
        let growth = f64::from(rel.pages) / statistics.origin.pages as f64;
        if statistics.origin.pages > 0 && growth > 1.0 { Drift::Growth(growth) } else { Drift::None }
    }

    /// A table that `states` do not describe counts as written whole. `None` if its size is not known.
    pub(super) fn gap(
        &self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        states: &States,
        is_too_new: bool,
    ) -> Option<Gap> {
        let described = Described::new(states);
        if self.purpose != Purpose::Bound {
            return self.expected_gap(root, rel, wanted, &described);
        }
        let mut gap = Gap { writes: 0.0, deletes: 0.0, growth: 1.0 };
        for (leaf, _) in leaves(root, rel, &[]) {
            let table = root.entry(leaf).relid;
            let used = columns_in(table, root, rel, wanted);
            let unseen = described.origin(table).and_then(|origin| self.unseen(origin, used, is_too_new));
            gap.writes += unseen.as_ref().map_or_else(|| self.most_rows(root, leaf), |unseen| unseen.writes);
            gap.deletes += unseen.map_or(f64::INFINITY, |unseen| unseen.deletes);
        }
        gap.writes.is_finite().then_some(gap)
    }

    fn most_rows(&self, root: Root, leaf: Rel) -> f64 {
        let by_statistics = catalog::lookup(root.entry(leaf).relid, false).ok().and_then(|own| {
            Some(own.summary.rows as f64 + self.unseen(&own.origin, Columns::default(), own.is_unseen())?.writes)
        });
        by_statistics.unwrap_or_else(|| capacity(root, leaf).rows)
    }

    /// An estimate does not widen by every write, but it does by those that the table's own statistics have seen.
    fn expected_gap(&self, root: Root, rel: Rel, wanted: &[Option<Var>], described: &Described) -> Option<Gap> {
        let mut gap = Gap { writes: 0.0, deletes: 0.0, growth: 1.0 };
        let [mut pages_now, mut pages_then] = [0.0; 2];
        for (leaf, _) in leaves(root, rel, &[]) {
            let table = root.entry(leaf).relid;
            let origin = described.origin(table).filter(|_| self.fears_the_worst());
            let others = origin.map_or(0, |origin| origin.updates_beside(columns_in(table, root, rel, wanted)));
            match described.distance(table) {
                Some(distance) if self.fears_the_worst() || distance.is_overtaken => {
                    gap.writes += distance.changes.writes.saturating_sub(others) as f64;
                    gap.deletes += distance.changes.deletes as f64;
                }
                Some(distance) => {
                    pages_now += f64::from(leaf.pages);
                    pages_then += distance.pages as f64;
                }
                None if capacity(root, leaf).rows == 0.0 => gap.deletes = f64::INFINITY,
                None => {
                    let own = catalog::lookup(table, false).ok()?;
                    gap.writes += (own.summary.rows + own.origin.counted().writes) as f64;
                    gap.deletes = f64::INFINITY;
                }
            }
        }
        if self.purpose == Purpose::Planning && pages_then > 0.0 {
            gap.growth = pages_now / pages_then;
        }
        Some(gap)
    }
}
