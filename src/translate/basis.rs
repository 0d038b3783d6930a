//! What a table's relation is made from. It is kept, so that the relation can be made again with borrowed filters.

use super::column::{Var, as_collected, has_plan_parameter, is_computed};
use super::filter::Filters;
use super::names::column_label;
use super::{Kept, Purpose, Translator, class_of};
use crate::catalog::Statistics;
use crate::pg::node::{Clause, Node, Ptr, Rel, Root};
use crate::pg::scalar::Scalar;
use crate::pg::snapshot::Visibility;
use crate::pg::{Oid, lookup, sys};
use crate::safety;
use lpbound_core::model::{self, Drift, Filter, Name, Relation};
use lpbound_core::summary::{ColumnId, FIRST_EXPRESSION};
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

fn may_read_all(tables: &[u32]) -> bool {
    tables.iter().all(|&table| lookup::may_read_whole(table.into()))
}

impl Translator {
    /// The filters that apply to a table.
    pub(super) fn clauses(&self, rel: Rel) -> Vec<Clause> {
        let filters = rel.baserestrictinfo();
        match &self.kept {
            Kept::Only(kept) if self.depth == 0 => filters.filter(|clause| kept.contains(&clause.address())).collect(),
            Kept::Uncorrelated if self.depth == 0 => {
                filters.filter(|clause| !has_plan_parameter(clause.clause())).collect()
            }
            _ => filters.collect(),
        }
    }

    /// The names of a table and of its wanted columns, if there is to be a proof.
    pub(super) fn name(&self, root: Root, rel: Rel, wanted: &[Option<Var>]) -> Option<Name> {
        let entry = root.entry(rel);
        let labels = wanted.iter().map(|var| {
            var.map_or_else(|| "(expression)".into(), |var| column_label(entry.relid, var.varattno as ColumnId))
        });
        self.options.explain.then(|| Name {
            table: class_of(entry.relid).map(|class| class.name()).unwrap_or_default(),
            alias: entry.eref().aliasname(),
            columns: labels.collect(),
            ..Name::default()
        })
    }

    /// See [`unique_keys`]. A bound relies on them only if the next statement's snapshot agrees with them.
    pub(super) fn unique_keys(
        &self,
        root: Root,
        rel: Rel,
        indexes: impl Iterator<Item = Ptr<sys::IndexOptInfo>>,
        clauses: &[Clause],
    ) -> Vec<Vec<ColumnId>> {
        let entry = root.entry(rel);
        let keys = unique_keys(root, indexes, clauses);
        let is_doubted = self.purpose == Purpose::Bound
            && !keys.is_empty()
            && !safety::has_sure_keys(Visibility::of_next_statement().oldest(), entry.relid, entry.rellockmode);
        if is_doubted { Vec::new() } else { keys }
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
        let mut filters = Filters::new(self.purpose, root, rel.relid, &columns, detail, through);
        let parts: Vec<Filter> =
            clauses.iter().map(|clause| filters.all(std::iter::once(clause.clause()), 0)).collect();
        let (ignored, judged) = (filters.ignored, if self.fears_the_worst() { parts.clone() } else { Vec::new() });
        let filter = Filter::all(parts);
        let label = |id: ColumnId| column_label(entry.relid, id);
        let name = self.name(root, rel, wanted).map(|name| Name {
            filtered: filter != Filter::TRUE,
            filtered_by: filter.columns().into_iter().filter(|&id| id >= FIRST_EXPRESSION).map(label).collect(),
            ..name
        });
        // The statistics know all that a whole index on one column says, unless the table has changed.
        let is_news =
            |index: &Ptr<sys::IndexOptInfo>| drift != Drift::None || index.nkeycolumns > 1 || !index.indpred.is_null();
        let indexes = rel.indexlist().filter(|index| !entry.inh && is_news(index));
        let unique = self.unique_keys(root, rel, indexes, &clauses);
        let grouped = root.parse().groupClause().chain(root.parse().distinctClause()).next().is_some();
        let mut witnesses = ids.iter().filter_map(|&id| detail?.witnesses(id?));
        let hides_witnesses = !lookup::is_superuser() && !witnesses.all(|own| own.sources().is_some_and(may_read_all));
        (Basis { statistics, clauses, filter, ids, unique, drift, grouped, name, hides_witnesses }, judged, ignored)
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
