//! One table or partition, with its filters, as a relation.

use super::basis::{has_no_pages, unique_keys};
use super::column::{Var, is_computed, used_columns};
use super::{Purpose, Translator, class_of};
use crate::catalog::updates::Columns;
use crate::catalog::{self, Statistics};
use crate::error::{Error, Missing};
use crate::pg::node::{Clause, Rel, Root};
use crate::pg::{Oid, sys};
use lpbound_core::model::{self, Bound, Drift, Filter, Relation};
use lpbound_core::summary::ColumnId;
use std::rc::Rc;

/// The most rows that a table's scan can give.
pub struct ScanBound {
    pub rows: f64,
    /// For each filter that the statistics can judge, the largest share of the rows that it passes.
    pub shares: Vec<(Clause, f64)>,
}

impl Translator {
    /// `through` is the table that the query names: this one, or a parent of it.
    pub(super) fn table(
        &mut self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        through: Oid,
    ) -> Result<Relation, Error> {
        let (entry, wait) = (root.entry(rel), self.purpose != Purpose::Planning);
        let missing =
            |why: Missing| class_of(entry.relid).map_or_else(|gone| gone, |class| Error::NoStatistics(class, why));
        let is_child = rel.reloptkind == sys::RelOptKind::RELOPT_OTHER_MEMBER_REL && through != entry.relid;
        let statistics = match catalog::lookup(entry.relid, wait) {
            Ok(statistics) => statistics,
            Err(_) if is_child && has_no_pages(entry.relid) => {
                return Ok(Relation::unknown(Bound::stated(0.0, "an empty partition"), wanted.len()));
            }
            Err(why) => return Err(missing(why)),
        };
        if !wait && statistics.is_outgrown(rel.pages.into()) {
            return Err(missing(Missing::Outgrown));
        }
        for var in
            wanted.iter().flatten().filter(|var| statistics.column(var.varattno, var.vartype, var.varcollid).is_none())
        {
            if !wait {
                return Err(missing(Missing::NotCollected));
            } else if !is_computed(*var) {
                self.ignore(root, var.node(), "the column has no statistics");
            }
        }
        if rel.baserestrictinfo().next().is_some() || !wanted.is_empty() {
            statistics.detail(wait).map_err(missing)?;
        }
        let drift = self.drift(rel, &statistics, Columns::of(used_columns(rel, wanted)))?;
        let (basis, judged, ignored) = self.basis(root, rel, wanted, through, statistics.clone(), drift);
        ignored.into_iter().for_each(|(clause, reason)| self.ignore(root, clause, reason));
        let table = basis.table();
        let mut relation = basis.shown(table.relation(&basis.filter, &basis.ids));
        // PostgreSQL has since found rows that these statistics rule out.
        if !wait && rel.rows > 2.0 * relation.rows().max(1.0) && statistics.is_superseded(rel.pages.into()) {
            return Err(missing(Missing::Outgrown));
        }
        if matches!(drift, Drift::Writes(_)) && self.fears_the_worst() && rel.is_fixed_by_key(root) {
            relation = relation.limited(Bound::stated(1.0, "a unique key"));
        }
        if self.fears_the_worst() && self.depth == 0 {
            let writes = if let Drift::Writes(writes) = drift { writes } else { 0.0 };
            let share =
                |part: &Filter| (table.rows(part) + writes) / (statistics.summary.rows as f64 + writes).max(1.0);
            let judged = basis.clauses.iter().zip(&judged).filter(|(_, part)| **part != Filter::TRUE);
            let shares = judged.map(|(&clause, part)| (clause, share(part))).collect();
            self.scans.insert(rel.relid as usize, ScanBound { rows: relation.rows(), shares });
        }
        if self.purpose == Purpose::Planning
            && relation.is_void()
            && let Some(guess) = unseen(rel, &statistics, &table, &basis.filter, &basis.ids)
        {
            self.guessed
                .extend((self.depth == 0).then(|| rel.top_parent_relids().next().unwrap_or(rel.relid as usize)));
            return Ok(guess);
        }
        if self.options.norms.is_some() {
            return Ok(relation.without_keys());
        } else if rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL {
            self.bases.insert(rel.address(), Rc::new(basis));
        }
        Ok(relation)
    }

    /// Tightens the union of a table's partitions by what is known of the table as a whole.
    pub(super) fn with_whole(
        &mut self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        table: Oid,
        parts: Relation,
    ) -> Relation {
        let basis = || {
            let statistics = catalog::lookup(table, false).ok().filter(|_| self.options.norms.is_none())?;
            let partitions = statistics.detail(false).ok()??.partitions()?;
            if self.purpose != Purpose::Planning && statistics.is_unseen() {
                return None;
            }
            let drift = match self.gap(root, rel, wanted, partitions)? {
                gap if gap.writes > 0.0 => {
                    Drift::Writes(gap.writes + (statistics.summary.rows as f64 * (gap.growth - 1.0)).ceil().max(0.0))
                }
                gap if gap.growth > 1.0 => Drift::Growth(gap.growth),
                _ => Drift::None,
            };
            Some(self.basis(root, rel, wanted, table, statistics, drift).0)
        };
        let Some(basis) = basis().filter(|_| !self.guessed.contains(&(rel.relid as usize))) else { return parts };
        let whole = basis.shown(basis.table().relation(&basis.filter, &basis.ids));
        // For an estimate, the partitions know better whether rows have arrived since.
        if self.purpose == Purpose::Planning && whole.is_void() {
            return parts;
        }
        self.bases.insert(rel.address(), Rc::new(basis));
        parts.min(whole)
    }

    /// Updates that have left the `used` columns alone do not count.
    fn drift(&mut self, rel: Rel, statistics: &Statistics, used: Columns) -> Result<Drift, Error> {
        if self.fears_the_worst() {
            let others = statistics.origin.updates_beside(used) as f64;
            // More writes than rows have changed some rows twice.
            let writes = (statistics.arrivals(rel.pages.into()) - others).min(rel.tuples.max(1.0));
            self.shared
                .widened
                .set(self.shared.widened.get() || writes > 0.0 || u64::from(rel.pages) > statistics.origin.pages);
            return Ok(if writes > 0.0 { Drift::Writes(writes) } else { Drift::None });
        } else if self.purpose == Purpose::Planning {
            // Widening by every update would ruin each plan. A table's size is a better guide.
            let growth = f64::from(rel.pages) / statistics.origin.pages as f64;
            let grew = statistics.origin.pages > 0 && growth > 1.0;
            return Ok(if grew { Drift::Growth(growth) } else { Drift::None });
        }
        let table = statistics.origin.table;
        if !self.table_places.contains_key(&table) {
            self.table_places.insert(table, self.tables.len());
            self.tables.push((class_of(table)?, statistics.changes()));
        }
        let changes = &mut self.tables[self.table_places[&table]].1;
        // The detail may have been read since the query first named the table.
        changes.complete &= !statistics.is_unseen();
        let others = statistics.origin.updates_beside(used);
        let writes = statistics.origin.counted().writes.saturating_sub(others);
        Ok(if self.purpose == Purpose::Bound && writes > 0 { Drift::Writes(writes as f64) } else { Drift::None })
    }
}

/// For planning: a table's statistics, unless it has none that are still of use.
pub fn usable_statistics(table: Oid, rel: Rel) -> Option<Rc<Statistics>> {
    catalog::lookup(table, false).ok().filter(|statistics| !statistics.is_outgrown(rel.pages.into()))
}

/// For planning: a table without statistics, of which its size and its unique keys are still known.
pub(super) fn of_known_size(root: Root, rel: Rel, wanted: &[Option<Var>]) -> Relation {
    let relation = Relation::unknown(Bound::stated(rel.most_rows(root), "the table's size"), wanted.len());
    let place = |id: &ColumnId| wanted.iter().position(|var| var.is_some_and(|var| var.varattno as ColumnId == *id));
    let keys = unique_keys(root, rel.indexlist(), &rel.baserestrictinfo().collect::<Vec<Clause>>()).into_iter();
    let keys = keys.filter_map(|key| key.iter().map(place).collect::<Option<Vec<usize>>>());
    keys.fold(relation, |relation, key| relation.distinct_on(&key))
}

/// For planning a table that seems to have no rows to give, but has changed: the filter may ask
/// for a value that has arrived since, such as a new tenant or today's date.
fn unseen(
    rel: Rel,
    statistics: &Statistics,
    table: &model::Table,
    filter: &Filter,
    ids: &[Option<ColumnId>],
) -> Option<Relation> {
    let arrived = statistics.arrivals(rel.pages.into());
    if arrived == 0.0 {
        return None;
    }
    let whole = table.relation(&Filter::TRUE, ids);
    if whole.is_void() {
        return Some(Relation::unknown(Bound::stated(rel.rows, "PostgreSQL's estimate"), ids.len()));
    }
    // A new value is taken to be no more common than the commonest old one.
    let rows = arrived.min(table.rows(&filter.with_unknown_values())).max(rel.rows);
    Some(whole.limited(Bound::stated(rows, "rows written since collection")).without_keys())
}
