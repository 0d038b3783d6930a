//! What a table's relation is made from. It is kept, so that the relation can be made again with borrowed filters.

use super::column::{Var, as_collected, is_computed, used_columns};
use super::filter::Filters;
use super::names::column_label;
use super::{Purpose, Translator, class_of};
use crate::catalog::updates::Columns;
use crate::catalog::{self, Described, Origin, Statistics};
use crate::pg::node::{Clause, Node, Ptr, Rel, Root};
use crate::pg::scalar::Scalar;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, lookup, sys, xact};
use lpbound_core::model::{self, Drift, Filter, Name, Relation};
use lpbound_core::summary::{ColumnId, FIRST_EXPRESSION, States};
use std::rc::Rc;

pub(super) struct Basis {
    pub statistics: Rc<Statistics>,
    pub clauses: Vec<Clause>,
    pub filter: Filter,
    pub ids: Vec<Option<ColumnId>>,
    pub unique: Vec<Vec<ColumnId>>,
    pub drift: Drift,
    pub grouped: bool,
    pub name: Option<Name>,
    /// Whether its witnesses are of keys that are heavy in a table that the user may not read, or that they do not name.
    hides_witnesses: bool,
}

impl Basis {
    pub fn table(&self) -> model::Table<'_> {
        let (summary, detail) = (&self.statistics.summary, self.statistics.known_detail());
        model::Table {
            summary,
            detail,
            unique: &self.unique,
            drift: self.drift,
            grouped: self.grouped,
            name: self.name.clone(),
        }
    }

    /// What the user may know of one of the table's relations.
    pub fn shown(&self, relation: Relation) -> Relation {
        if self.hides_witnesses { relation.without_witnesses() } else { relation }
    }
}

/// How far some tables are from what other statistics have read of them.
pub(super) struct Gap {
    pub writes: f64,
    pub deletes: f64,
    /// Their size now, over their size then.
    pub growth: f64,
}

fn may_read_all(tables: &[u32]) -> bool {
    tables.iter().all(|&table| lookup::may_read_whole(table.into()))
}

/// The table itself, or its partitions that are not pruned.
fn leaves(root: Root, rel: Rel) -> Vec<Rel> {
    if root.entry(rel).inh { rel.members(root).flat_map(|member| leaves(root, member)).collect() } else { vec![rel] }
}

impl Translator {
    /// The filters that apply to a table.
    pub(super) fn clauses(&self, rel: Rel) -> Vec<Clause> {
        let only = self.only_filters.as_ref().filter(|_| self.depth == 0);
        rel.baserestrictinfo().filter(|clause| only.is_none_or(|kept| kept.contains(&clause.address()))).collect()
    }

    /// Also gives the filter of each clause, and the parts of clauses that those leave out. The detail has been read if it is needed.
    pub(super) fn basis(
        &self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        through: Oid,
        statistics: Rc<Statistics>,
        drift: Drift,
    ) -> (Basis, Vec<Filter>, Vec<(Node, &'static str)>) {
        let (entry, clauses) = (root.entry(rel), self.clauses(rel));
        let columns = |var: Var| statistics.column(var.varattno, var.vartype, var.varcollid);
        let ids: Vec<Option<ColumnId>> = wanted.iter().map(|var| Some(columns((*var)?)?.id)).collect();
        let (detail, through) = (statistics.known_detail(), [through; 2]);
        let mut filters = Filters::new(root, rel.relid, &columns, detail, through);
        let parts: Vec<Filter> =
            clauses.iter().map(|clause| filters.all(std::iter::once(clause.clause()), 0)).collect();
        let (ignored, judged) = (filters.ignored, if self.fears_the_worst() { parts.clone() } else { Vec::new() });
        let filter = Filter::all(parts);
        let label = |id: ColumnId| column_label(entry.relid, id);
        let name = self.options.explain.then(|| Name {
            table: class_of(entry.relid).map(|class| class.name()).unwrap_or_default(),
            alias: entry.eref().aliasname(),
            columns: wanted
                .iter()
                .map(|var| var.map_or_else(|| "(expression)".into(), |var| label(var.varattno as ColumnId)))
                .collect(),
            filtered: filter != Filter::TRUE,
            filtered_by: filter.columns().into_iter().filter(|&id| id >= FIRST_EXPRESSION).map(label).collect(),
        });
        // A transaction with one snapshot still sees a row that another has deleted, beside its own with that key.
        // It also sees the duplicates that were deleted to make way for a new index.
        let is_too_new = |index: Oid| lookup::index_writer(index).is_some_and(xact::reads_before);
        let sees_duplicates = |index: &Ptr<sys::IndexOptInfo>| {
            self.purpose == Purpose::Bound && xact::has_one_snapshot() && (xact::has_id() || is_too_new(index.indexoid))
        };
        // The statistics know all that a whole index on one column says, unless the table has changed.
        let is_news =
            |index: &Ptr<sys::IndexOptInfo>| drift != Drift::None || index.nkeycolumns > 1 || !index.indpred.is_null();
        let indexes = rel.indexlist().filter(|index| !entry.inh && is_news(index) && !sees_duplicates(index));
        let unique = unique_keys(root, indexes, &clauses);
        let grouped = root.parse().groupClause().chain(root.parse().distinctClause()).next().is_some();
        let mut witnesses = ids.iter().filter_map(|&id| detail?.witnesses(id?));
        let hides_witnesses = !lookup::is_superuser() && !witnesses.all(|own| own.sources().is_some_and(may_read_all));
        (Basis { statistics, clauses, filter, ids, unique, drift, grouped, name, hides_witnesses }, judged, ignored)
    }

    /// A table that `states` do not describe counts as written whole. `None` if its size is not known, or if the
    /// states are newer than the snapshot.
    ///
    /// An estimate does not widen by every write, but it does by those that the table's own statistics have seen.
    pub(super) fn gap(&self, root: Root, rel: Rel, wanted: &[Option<Var>], states: &States) -> Option<Gap> {
        let (described, is_strict) = (Described::new(states), self.purpose == Purpose::Bound || self.fears_the_worst());
        let changes = if self.purpose == Purpose::Planning { Origin::counted } else { Origin::changes };
        if self.purpose != Purpose::Planning && described.is_unseen() {
            return None;
        }
        let (mut writes, mut deletes, mut pages) = (0.0, 0.0, [0.0; 2]);
        for leaf in leaves(root, rel) {
            let (table, named) = (root.entry(leaf).relid, root.entry(rel).relid);
            let in_leaf = |number: i16| {
                if table == named { number } else { lookup::same_column(named, number, table).unwrap_or(0) }
            };
            let used = || Columns::of(used_columns(rel, wanted).map(in_leaf));
            let others = if is_strict { described.updates_beside(table, used()) } else { 0 };
            match described.distance(table, changes) {
                Some(distance) if is_strict || distance.is_overtaken => {
                    writes += distance.changes.writes.saturating_sub(others) as f64;
                    deletes += distance.changes.deletes as f64;
                }
                Some(distance) => pages = [pages[0] + f64::from(leaf.pages), pages[1] + distance.pages as f64],
                None if has_no_pages(table) => deletes = f64::INFINITY,
                None => {
                    let own = catalog::lookup(table, false).ok()?;
                    (writes, deletes) =
                        (writes + (own.summary.rows + changes(&own.origin).writes) as f64, f64::INFINITY);
                }
            }
        }
        Some(Gap {
            writes,
            deletes,
            growth: if self.purpose == Purpose::Planning && pages[1] > 0.0 { pages[0] / pages[1] } else { 1.0 },
        })
    }
}

/// The sets of columns and collected expressions that these indexes keep unique, under their own equality, in the rows that pass the clauses.
pub(super) fn unique_keys(
    root: Root,
    indexes: impl Iterator<Item = Ptr<sys::IndexOptInfo>>,
    clauses: &[Clause],
) -> Vec<Vec<ColumnId>> {
    let key = |index: Ptr<sys::IndexOptInfo>| {
        let (columns, mut expressions) = (index.unique_key()?, index.indexprs());
        let column = |(number, family, collation): (i16, Oid, Oid)| {
            let (number, (type_id, own)) = match number {
                0 => {
                    let var = as_collected(root, expressions.next()?)
                        .unlabelled()
                        .cast::<sys::Var>()
                        .filter(|&var| is_computed(var))?;
                    (var.varattno, (var.vartype, var.varcollid))
                }
                _ => (number, lookup::column_type(root.entry(index.rel()).relid, number)?),
            };
            (Scalar::of(type_id, own)?.family == family && lookup::same_equality(collation, own))
                .then_some(number as ColumnId)
        };
        columns.map(column).collect::<Option<Vec<ColumnId>>>().filter(|_| index.covers(clauses))
    };
    indexes.filter_map(key).collect()
}

pub(super) fn has_no_pages(table: Oid) -> bool {
    let stored = |table: &Table| table.class().kind() == sys::RELKIND_RELATION;
    // The planner holds a lock on each table of the query.
    Table::open(table, sys::NoLock as i32, true).filter(stored).is_some_and(|table| table.pages() == 0)
}
