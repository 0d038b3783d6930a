//! One table or partition, with its filters, as a relation.

use super::column::Var;
use super::filter::Filters;
use super::{Purpose, Translator, class_of};
use crate::catalog::{self, Statistics};
use crate::error::{Error, Missing};
use crate::pg::node::{Clause, Rel, Root};
use crate::pg::scalar::Scalar;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, lookup, sys, xact};
use lpbound_core::model::{self, Bound, Drift, Filter, Name, Relation};
use lpbound_core::summary::ColumnId;
use once_cell::unsync::OnceCell;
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
        let mut ids: Vec<Option<ColumnId>> = Vec::with_capacity(wanted.len());
        for var in wanted {
            ids.push(var.and_then(|var| Some(statistics.column(var.varattno, var.vartype, var.varcollid)?.id)));
            match (var, ids.last()) {
                (Some(_), Some(None)) if !wait => return Err(missing(Missing::NotCollected)),
                (Some(var), Some(None)) => self.ignore(root, var.node(), "the column has no statistics"),
                _ => {}
            }
        }
        let only = self.only_filters.as_ref().filter(|_| self.depth == 0);
        let clauses: Vec<Clause> =
            rel.baserestrictinfo().filter(|clause| only.is_none_or(|kept| kept.contains(&clause.address()))).collect();
        let needs_detail = !clauses.is_empty() || !wanted.is_empty();
        let detail = if needs_detail { statistics.detail(wait).map_err(missing)? } else { None };
        let mut filters = Filters {
            root,
            index: rel.relid,
            statistics: &statistics,
            detail,
            through,
            may_read_all: OnceCell::new(),
            ignored: Vec::new(),
        };
        let parts: Vec<Filter> =
            clauses.iter().map(|clause| filters.all(std::iter::once(clause.clause()), 0)).collect();
        let bounds_scan = self.fears_the_worst() && self.depth == 0;
        let judged = if bounds_scan { parts.clone() } else { Vec::new() };
        let filter = Filter::all(parts);
        filters.ignored.into_iter().for_each(|(clause, reason)| self.ignore(root, clause, reason));
        let name = self.options.explain.then(|| Name {
            table: class_of(entry.relid).map(|class| class.name()).unwrap_or_default(),
            alias: entry.eref().aliasname(),
            columns: wanted
                .iter()
                .map(|var| {
                    var.and_then(|var| lookup::column_name(entry.relid, var.varattno))
                        .unwrap_or_else(|| "(expression)".into())
                })
                .collect(),
            filtered: filter != Filter::TRUE,
        });
        let drift = self.drift(rel, &statistics)?;
        // A transaction with one snapshot still sees a row that another has deleted, beside its own with that key.
        let sees_duplicates = self.purpose == Purpose::Bound && xact::has_one_snapshot() && xact::has_id();
        let unique = if sees_duplicates || (drift == Drift::None && wanted.len() < 2) {
            Vec::new()
        } else {
            unique_keys(rel, wanted)
        };
        let grouped = root.parse().groupClause().chain(root.parse().distinctClause()).next().is_some();
        let table = model::Table { summary: &statistics.summary, detail, unique: &unique, drift, grouped, name };
        let mut relation = table.relation(&filter, &ids);
        // PostgreSQL has since found rows that these statistics rule out.
        if !wait && rel.rows > 2.0 * relation.rows().max(1.0) && statistics.is_superseded(rel.pages.into()) {
            return Err(missing(Missing::Outgrown));
        }
        if matches!(drift, Drift::Writes(_)) && self.fears_the_worst() && rel.is_fixed_by_key(root) {
            relation = relation.limited(Bound::stated(1.0, "a unique key"));
        }
        if bounds_scan {
            let writes = if let Drift::Writes(writes) = drift { writes } else { 0.0 };
            let share =
                |part: &Filter| (table.rows(part) + writes) / (statistics.summary.rows as f64 + writes).max(1.0);
            let judged = clauses.iter().zip(&judged).filter(|(_, part)| **part != Filter::TRUE);
            let shares = judged.map(|(&clause, part)| (clause, share(part))).collect();
            self.scans.insert(rel.relid as usize, ScanBound { rows: relation.rows(), shares });
        }
        if self.purpose == Purpose::Planning
            && relation.is_void()
            && let Some(guess) = unseen(rel, &statistics, &table, &filter, &ids)
        {
            self.guessed
                .extend((self.depth == 0).then(|| rel.top_parent_relids().next().unwrap_or(rel.relid as usize)));
            return Ok(guess);
        }
        Ok(relation)
    }

    fn drift(&mut self, rel: Rel, statistics: &Statistics) -> Result<Drift, Error> {
        if self.fears_the_worst() {
            // More writes than rows have changed some rows twice.
            let writes = statistics.arrivals(rel.pages.into()).min(rel.tuples.max(1.0));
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
        let known = self.table_places.get(&statistics.origin.table).map(|&at| self.tables[at].1);
        let changes = known.unwrap_or_else(|| statistics.origin.changes());
        if known.is_none() {
            self.table_places.insert(statistics.origin.table, self.tables.len());
            self.tables.push((class_of(statistics.origin.table)?, changes));
        }
        Ok(if self.purpose == Purpose::Bound && changes.writes > 0 {
            Drift::Writes(changes.writes as f64)
        } else {
            Drift::None
        })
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
    let keys = unique_keys(rel, wanted).into_iter().map(|key| key.iter().filter_map(place).collect::<Vec<usize>>());
    keys.fold(relation, |relation, key| relation.distinct_on(&key))
}

fn has_no_pages(table: Oid) -> bool {
    let stored = |table: &Table| table.class().kind() == sys::RELKIND_RELATION;
    // The planner holds a lock on each table of the query.
    Table::open(table, sys::NoLock as i32, true).filter(stored).is_some_and(|table| table.pages() == 0)
}

/// The sets of wanted columns that an index keeps unique under their own equality.
fn unique_keys(rel: Rel, wanted: &[Option<Var>]) -> Vec<Vec<ColumnId>> {
    let column = |(number, family, collation): (i16, Oid, Oid)| {
        let var = wanted.iter().flatten().find(|var| var.varattno == number)?;
        let same =
            Scalar::of(var.vartype, var.varcollid)?.family == family && lookup::same_equality(collation, var.varcollid);
        same.then_some(number as ColumnId)
    };
    rel.indexlist().filter_map(|index| index.unique_key()?.map(column).collect()).collect()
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
