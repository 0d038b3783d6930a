//! Each kind of input to a join, as a relation with the columns that the join needs.

use super::access::{may_plan_with_statistics, may_see_rows};
use super::column::{Column, Var, members};
use super::counts::Keys;
use super::names::column_label;
use super::size::Lack;
use super::{Purpose, Translator, class_of, series};
use crate::error::Error;
use crate::pg::node::{Rel, Root};
use crate::pg::{Oid, sys};
use lpbound_core::model::{Bound, Name, Relation};
use lpbound_core::summary::ColumnId;
use std::rc::Rc;
use sys::RTEKind::{RTE_CTE, RTE_FUNCTION, RTE_RELATION, RTE_RESULT, RTE_SUBQUERY, RTE_VALUES};

/// The table that the query names, for one of its partitions or children, or for itself.
#[derive(Clone, Copy)]
enum Through {
    Table(Oid),
    /// The user may not read all of it.
    Hidden,
}

impl Translator {
    /// `None` among the wanted columns stands for an expression.
    pub(super) fn relation(&mut self, root: Root, rel: Rel, wanted: &[Option<Var>]) -> Result<Relation, Error> {
        self.member(root, rel, wanted, None)
    }

    fn member(
        &mut self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        through: Option<Through>,
    ) -> Result<Relation, Error> {
        let entry = root.entry(rel);
        let stated = |rows: f64, why: &'static str| Relation::unknown(Bound::stated(rows, why), wanted.len());
        let through = match through {
            None if entry.rtekind == RTE_RELATION => Some(self.through(root, rel, wanted)?),
            through => through,
        };
        if rel.is_empty() {
            return Ok(stated(0.0, "PostgreSQL proves it empty"));
        }
        let derived = match (entry.rtekind, through) {
            (RTE_RELATION, Some(Through::Table(table)))
                if entry.is_partitioned() && rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL =>
            {
                self.union(root, rel, wanted, through).map(|parts| self.with_whole(root, rel, wanted, table, parts))
            }
            _ if entry.inh => self.union(root, rel, wanted, through),
            (RTE_RELATION, Some(Through::Table(table))) => return self.table(root, rel, wanted, table),
            (RTE_RELATION, _) => return Ok(self.of_size(root, rel, wanted, Lack::Privileges)),
            (RTE_SUBQUERY, _) => self.subquery(rel.subroot(), &numbers(wanted)),
            (RTE_CTE, _) if !entry.self_reference => self.subquery(root.cte_root(entry), &numbers(wanted)),
            (RTE_VALUES, _) => Ok(stated(entry.values_lists().count() as f64, "VALUES")),
            (RTE_RESULT, _) => Ok(stated(1.0, "one row")),
            (RTE_FUNCTION, _) if !entry.functions().any(|call| call.funcexpr().returns_set()) => {
                Ok(stated(1.0, "one row"))
            }
            (RTE_FUNCTION, _) if let Some(known) = series::relation(self.purpose, root, entry, &numbers(wanted)) => {
                Ok(known)
            }
            (kind, _) => {
                let why = if kind == RTE_CTE {
                    "a recursive query has no bound"
                } else {
                    "a set-returning function has no bound"
                };
                self.note(|| entry.eref().aliasname(), why);
                Ok(stated(f64::INFINITY, why))
            }
        };
        if !entry.inh {
            rel.baserestrictinfo()
                .for_each(|clause| self.ignore(root, clause.clause(), "it filters something other than a table"));
        }
        let relation = match (self.purpose, derived) {
            // The rest of the join still gains from its statistics.
            (Purpose::Planning, Err(_)) if through.is_none() => stated(rel.rows, "PostgreSQL's estimate"),
            (Purpose::Planning, Ok(relation)) if relation.rows().is_infinite() => {
                relation.limited(Bound::stated(rel.rows, "PostgreSQL's estimate"))
            }
            (_, derived) => derived?,
        };
        if !self.options.explain {
            return Ok(relation);
        }
        let label = |var: &Option<Var>| match var {
            Some(var) if entry.rtekind == RTE_RELATION => column_label(entry.relid, var.varattno as ColumnId),
            var => var
                .and_then(|var| entry.eref().colnames().nth(var.varattno as usize - 1))
                .map_or("(expression)".into(), |name| name.sval()),
        };
        let alias = entry.eref().aliasname();
        let table = if entry.rtekind == RTE_RELATION { class_of(entry.relid)?.name() } else { alias.clone() };
        let filtered = entry.inh && rel.baserestrictinfo().next().is_some();
        Ok(relation.named(&Name {
            table,
            alias,
            columns: wanted.iter().map(label).collect(),
            filtered,
            ..Name::default()
        }))
    }

    fn through(&self, root: Root, rel: Rel, wanted: &[Option<Var>]) -> Result<Through, Error> {
        let table = Through::Table(root.entry(rel).relid);
        match self.purpose {
            Purpose::Planning => may_plan_with_statistics(root, rel).then_some(table).ok_or(Error::NoStatistics),
            _ => Ok(if may_see_rows(root, rel, wanted) { table } else { Through::Hidden }),
        }
    }

    /// The values that the wanted columns of a relation may have, if it is no table. It has been translated.
    pub(super) fn given_keys(&self, root: Root, rel: Rel, wanted: &[Option<Var>]) -> Keys {
        let entry = root.entry(rel);
        let keys = numbers(wanted).into_iter().map(|number| match entry.rtekind {
            RTE_VALUES | RTE_FUNCTION => series::values(entry, number?).map(Rc::new),
            _ => self.shared.output_values(root.source_of(rel)?, number?),
        });
        keys.collect()
    }

    /// The result of another level, with the columns of these numbers.
    pub(super) fn subquery(&mut self, root: Option<Root>, wanted: &[Option<i16>]) -> Result<Relation, Error> {
        let Some(root) = root else {
            return Ok(Relation::unknown(Bound::stated(f64::INFINITY, "no bound"), wanted.len()));
        };
        let key = (root.address(), wanted.to_vec());
        if let Some(known) = self.shared.derived.borrow().get(&key) {
            return Ok(known.clone());
        }
        let relation = self.nested(|this| this.query(root, &key.1))?;
        self.shared.derived.borrow_mut().insert(key, relation.clone());
        Ok(relation)
    }

    /// The partitions that survive pruning, the children of a table, or the arms of a UNION ALL.
    fn union(
        &mut self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        through: Option<Through>,
    ) -> Result<Relation, Error> {
        let mut parts = Vec::new();
        for (child, wanted) in members(root, rel, wanted) {
            crate::pg::check_interrupts();
            let part = self.member(root, child, &wanted, through)?;
            if self.depth == 0 && rel.consider_partitionwise_join {
                self.children.insert(child.relid as usize, Rc::new(part.clone()));
            }
            parts.push(part);
        }
        // Equal keys go to one partition, if the partitioning has the column's own equality.
        let key = rel
            .partition_column()
            .and_then(|(key, family, collation)| Column::compared(key, std::iter::once(family), collation));
        let is_key = |at: usize| key.zip(wanted[at]).is_some_and(|(key, var)| key.var.varattno == var.varattno);
        Ok(Relation::union(parts, wanted.len(), is_key))
    }
}

fn numbers(wanted: &[Option<Var>]) -> Vec<Option<i16>> {
    wanted.iter().map(|var| var.map(|var| var.varattno)).collect()
}
