//! One table or partition, with its filters, as a relation.

use super::basis::{Basis, unique_keys};
use super::column::{Var, is_computed, used_columns};
use super::drift::by_writes;
use super::size::{Lack, capacity};
use super::{Purpose, Translator};
use crate::catalog::updates::Columns;
use crate::catalog::{self, Statistics};
use crate::error::Error;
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
        if self.purpose == Purpose::Planning {
            return self.estimated_table(root, rel, wanted, through);
        }
        Ok(self.bounded_table(root, rel, wanted, through).unwrap_or_else(|lack| self.of_size(root, rel, wanted, lack)))
    }

    /// A table's statistics, with their detail if that is needed.
    fn statistics(&self, root: Root, rel: Rel, wanted: &[Option<Var>]) -> Option<Rc<Statistics>> {
        let waits = self.purpose != Purpose::Planning;
        let statistics = catalog::lookup(root.entry(rel).relid, waits).ok()?;
        if rel.baserestrictinfo().next().is_some() || !wanted.is_empty() {
            statistics.detail(waits).ok()?;
        }
        Some(statistics)
    }

    /// Keeps what a relation was made from, for the tables that borrow from it or lend to it.
    fn keep_basis(&mut self, rel: Rel, basis: Basis) {
        if rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL {
            self.bases.insert(rel.address(), Rc::new(basis));
        }
    }

    fn bounded_table(&mut self, root: Root, rel: Rel, wanted: &[Option<Var>], through: Oid) -> Result<Relation, Lack> {
        let statistics = self.statistics(root, rel, wanted).ok_or(Lack::Statistics)?;
        let mut drift = Drift::None;
        let mut most = Bound::stated(f64::INFINITY, "no bound");
        if self.purpose == Purpose::Bound {
            let used = Columns::of(used_columns(rel, wanted));
            let unseen = self.unseen(&statistics.origin, used, statistics.is_unseen()).ok_or(Lack::Writes)?;
            drift = by_writes(unseen.writes);
            most = match unseen.rows {
                Some(rows) => Bound::stated(rows as f64, "the table's rows, counted"),
                None if unseen.writes > 0.0 => capacity(root, rel),
                None => most,
            };
            self.note_freshness(&statistics);
        }
        for var in uncollected(&statistics, wanted).filter(|&var| !is_computed(var)) {
            self.ignore(root, var.node(), "the column has no statistics");
        }
        let (basis, _, ignored) = self.basis(root, rel, wanted, through, statistics.clone(), drift);
        ignored.into_iter().for_each(|(clause, reason)| self.ignore(root, clause, reason));
        let relation = basis.shown(basis.table().relation(&basis.filter, &basis.ids)).limited(most);
        if self.options.norms.is_some() {
            return Ok(relation.without_keys());
        }
        self.keep_basis(rel, basis);
        Ok(relation)
    }

    fn estimated_table(
        &mut self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        through: Oid,
    ) -> Result<Relation, Error> {
        let Some(statistics) = self.statistics(root, rel, wanted) else {
            let is_child =
                rel.reloptkind == sys::RelOptKind::RELOPT_OTHER_MEMBER_REL && through != root.entry(rel).relid;
            let empty = is_child.then(|| capacity(root, rel)).filter(|capacity| capacity.rows == 0.0);
            return empty.map(|bound| Relation::unknown(bound, wanted.len())).ok_or(Error::NoStatistics);
        };
        if statistics.is_outgrown(rel.pages.into()) || uncollected(&statistics, wanted).next().is_some() {
            return Err(Error::NoStatistics);
        }
        let drift = self.expected_drift(rel, &statistics, Columns::of(used_columns(rel, wanted)));
        let (basis, judged, _) = self.basis(root, rel, wanted, through, statistics.clone(), drift);
        let table = basis.table();
        let mut relation = basis.shown(table.relation(&basis.filter, &basis.ids));
        // PostgreSQL has since found rows that these statistics rule out.
        if rel.rows > 2.0 * relation.rows().max(1.0) && statistics.is_superseded(rel.pages.into()) {
            return Err(Error::NoStatistics);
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
        if relation.is_void()
            && let Some(guess) = unseen(rel, &statistics, &table, &basis.filter, &basis.ids)
        {
            self.guessed
                .extend((self.depth == 0).then(|| rel.top_parent_relids().next().unwrap_or(rel.relid as usize)));
            return Ok(guess);
        }
        self.keep_basis(rel, basis);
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
            let drift = match self.gap(root, rel, wanted, partitions, statistics.is_unseen())? {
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
}

/// The wanted columns that have no norms.
fn uncollected(statistics: &Statistics, wanted: &[Option<Var>]) -> impl Iterator<Item = Var> {
    wanted.iter().flatten().copied().filter(|var| statistics.column(var.varattno, var.vartype, var.varcollid).is_none())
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
