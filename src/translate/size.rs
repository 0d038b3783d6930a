//! A table whose statistics are of no use, as a relation. What is always true is left: the rows that its pages can hold, and its keys.

use super::Translator;
use super::column::{Var, is_computed};
use super::filter::Filters;
use crate::catalog;
use crate::pg::node::{Rel, Root};
use crate::pg::storage::table::Table;
use lpbound_core::Norms;
use lpbound_core::model::{self, Bound, Drift, Relation};
use lpbound_core::summary::{ColumnId, ColumnSummary, Summary};

/// Why a table is bounded by its size.
#[derive(Clone, Copy)]
pub(super) enum Lack {
    Statistics,
    Privileges,
    Writes,
}

impl Lack {
    fn text(self) -> &'static str {
        match self {
            Lack::Statistics => "the table has no statistics",
            Lack::Privileges => "you may not read all of the table, so only its size and its keys are used",
            Lack::Writes => "the writes since its statistics were collected are not known",
        }
    }
}

/// The rows that a table's pages can hold.
pub(super) fn capacity(root: Root, rel: Rel) -> Bound {
    match Table::planned(root.entry(rel).relid).capacity() {
        Some(rows) => Bound::stated(rows as f64, "the rows that the table's pages can hold"),
        None => Bound::stated(f64::INFINITY, "the table's size is not known"),
    }
}

/// Statistics that hold for any table of so many rows.
fn worst_case(columns: impl Iterator<Item = Var>, rows: f64) -> Summary {
    let summaries = columns.filter(|&var| var.varattno > 0 && !is_computed(var)).map(|var| ColumnSummary {
        id: var.varattno as ColumnId,
        signature: catalog::signature(var.vartype, var.varcollid),
        collated: false,
        nulls: rows as u64,
        norms: Norms::new(rows, [rows; 10], rows),
    });
    let mut columns: Vec<ColumnSummary> = summaries.collect();
    columns.sort_by_key(|column| column.id);
    columns.dedup_by_key(|column| column.id);
    Summary { rows: rows as u64, columns, ..Summary::default() }
}

impl Translator {
    pub(super) fn of_size(&mut self, root: Root, rel: Rel, wanted: &[Option<Var>], lack: Lack) -> Relation {
        let capacity = capacity(root, rel);
        if capacity.rows == 0.0 {
            return Relation::unknown(capacity, wanted.len());
        }
        let table = root.entry(rel).relid;
        self.fresh = None;
        self.note(|| super::class_of(table).map(|class| class.shortest_name()).unwrap_or_default(), lack.text());
        if capacity.rows.is_infinite() {
            return Relation::unknown(capacity, wanted.len());
        }
        let clauses = self.clauses(rel);
        let filtered = clauses.iter().flat_map(|clause| clause.clause().columns());
        let summary = worst_case(
            filtered.chain(wanted.iter().flatten().copied()).filter(|var| var.varno as u32 == rel.relid),
            capacity.rows,
        );
        let columns = |var: Var| summary.column(var.varattno as ColumnId);
        let mut filters = Filters::new(self.purpose, root, rel.relid, &columns, None, [table; 2]);
        let filter = filters.all(clauses.iter().map(|clause| clause.clause()), 0);
        let ids: Vec<Option<ColumnId>> = wanted.iter().map(|&var| Some(columns(var?)?.id)).collect();
        let unique = self.unique_keys(root, rel, rel.indexlist(), &clauses);
        let name = self.name(root, rel, wanted);
        let table =
            model::Table { summary: &summary, detail: None, unique: &unique, drift: Drift::None, grouped: false, name };
        let mut relation = table.relation(&filter, &ids);
        relation.bound = capacity.min(relation.bound);
        relation
    }
}
