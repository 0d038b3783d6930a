//! One table or partition, with its filters, as a relation.

use super::column::Var;
use super::filter::Filters;
use super::{Purpose, Translator, class_of};
use crate::catalog::{self, Statistics};
use crate::error::{Error, Missing};
use crate::pg::node::{Rel, Root};
use crate::pg::scalar::Scalar;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, lookup, sys};
use lpbound_core::model::{self, Bound, Drift, Filter, Name, Relation};
use lpbound_core::summary::ColumnId;
use once_cell::unsync::OnceCell;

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
        let mut ids: Vec<Option<ColumnId>> = Vec::with_capacity(wanted.len());
        for var in wanted {
            ids.push(var.and_then(|var| Some(statistics.column(var.varattno, var.vartype, var.varcollid)?.id)));
            match (var, ids.last()) {
                (Some(_), Some(None)) if !wait => return Err(missing(Missing::NotCollected)),
                (Some(var), Some(None)) => self.ignore(root, var.node(), "the column has no statistics"),
                _ => {}
            }
        }
        let filtered = rel.baserestrictinfo().next().is_some() && (self.filters || self.depth > 0);
        let detail = if filtered || !wanted.is_empty() { statistics.detail(wait).map_err(missing)? } else { None };
        let mut filter = Filter::TRUE;
        if filtered {
            let mut filters = Filters {
                root,
                index: rel.relid,
                statistics: &statistics,
                detail,
                through,
                may_read_all: OnceCell::new(),
                ignored: Vec::new(),
            };
            filter = filters.all(rel.baserestrictinfo().map(|clause| clause.clause()), 0);
            filters.ignored.into_iter().for_each(|(clause, reason)| self.ignore(root, clause, reason));
        }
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
        let unique = if drift == Drift::None && wanted.len() < 2 { Vec::new() } else { unique_keys(rel, wanted) };
        let grouped = root.parse().groupClause().chain(root.parse().distinctClause()).next().is_some();
        let table = model::Table { summary: &statistics.summary, detail, unique: &unique, drift, grouped, name };
        let relation = table.relation(&filter, &ids);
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
        if self.purpose == Purpose::Planning {
            // Widening by every update would ruin each plan. A table's size is a better guide.
            let growth = f64::from(rel.pages) / statistics.origin.pages as f64;
            let grew = statistics.origin.pages > 0 && growth > 1.0;
            return Ok(if grew { Drift::Growth(growth) } else { Drift::None });
        }
        let known =
            self.tables.iter().find(|(class, _)| class.oid == statistics.origin.table).map(|(_, changes)| *changes);
        let changes = known.unwrap_or_else(|| statistics.origin.changes());
        if known.is_none() {
            self.tables.push((class_of(statistics.origin.table)?, changes));
        }
        Ok(if self.purpose == Purpose::Bound && changes.writes > 0 {
            Drift::Writes(changes.writes as f64)
        } else {
            Drift::None
        })
    }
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
