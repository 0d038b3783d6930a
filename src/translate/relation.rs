//! Each kind of input to a join, as a relation with the columns that the join needs.

use super::column::{Column, Var, used_columns};
use super::names::column_label;
use super::{Purpose, Translator, class_of, series};
use crate::error::Error;
use crate::pg::node::{Ptr, Rel, Root};
use crate::pg::{Oid, lookup, sys};
use lpbound_core::model::{Bound, Name, Relation};
use lpbound_core::summary::ColumnId;
use std::rc::Rc;
use sys::RTEKind::{RTE_CTE, RTE_FUNCTION, RTE_RELATION, RTE_RESULT, RTE_SUBQUERY, RTE_VALUES};

impl Translator {
    /// `None` among the wanted columns stands for an expression.
    pub(super) fn relation(&mut self, root: Root, rel: Rel, wanted: &[Option<Var>]) -> Result<Relation, Error> {
        self.member(root, rel, wanted, None)
    }

    /// `through` is the table that the query names, if this is one of its partitions or children.
    fn member(
        &mut self,
        root: Root,
        rel: Rel,
        wanted: &[Option<Var>],
        through: Option<Oid>,
    ) -> Result<Relation, Error> {
        let entry = root.entry(rel);
        let stated = |rows: f64, why: &'static str| Relation::unknown(Bound::stated(rows, why), wanted.len());
        let through = match through {
            None if entry.rtekind == RTE_RELATION => Some(self.visible(root, entry)?),
            through => through,
        };
        if self.purpose != Purpose::Planning && rel.relid as i32 == root.parse().resultRelation {
            // Writing a table takes no right to read it.
            let may_read = |number: i16| {
                lookup::may_read(entry.relid) || (number > 0 && lookup::may_read_column(entry.relid, number))
            };
            if !lookup::may_count(entry.relid) || !used_columns(rel, wanted).all(may_read) {
                return Err(Error::Denied);
            }
        }
        if rel.is_empty() {
            return Ok(stated(0.0, "PostgreSQL proves it empty"));
        }
        let derived = match (entry.rtekind, through) {
            (RTE_RELATION, Some(table))
                if entry.is_partitioned() && rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL =>
            {
                self.union(root, rel, wanted, through).map(|parts| self.with_whole(root, rel, wanted, table, parts))
            }
            _ if entry.inh => self.union(root, rel, wanted, through),
            (RTE_RELATION, Some(through)) => return self.table(root, rel, wanted, through),
            (RTE_SUBQUERY, _) => self.subquery(rel.subroot(), wanted),
            (RTE_CTE, _) if !entry.self_reference => self.subquery(root.cte_root(entry), wanted),
            (RTE_VALUES, _) => Ok(stated(entry.values_lists().count() as f64, "VALUES")),
            (RTE_RESULT, _) => Ok(stated(1.0, "one row")),
            (RTE_FUNCTION, _) if !entry.functions().any(|call| call.funcexpr().returns_set()) => {
                Ok(stated(1.0, "one row"))
            }
            (RTE_FUNCTION, _) if let Some(known) = series::relation(root, entry, &numbers(wanted)) => Ok(known),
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

    /// The table of an entry, if a bound on it reveals nothing that is hidden from the current user.
    ///
    /// For the SQL functions, the level's privileges have been checked. The planner, like PostgreSQL's own, relies
    /// on the executor's check, except below a view that is meant as a barrier.
    fn visible(&self, root: Root, entry: Ptr<sys::RangeTblEntry>) -> Result<Oid, Error> {
        let mut above = std::iter::successors(root.parent_root(), |level| level.parent_root());
        let behind_barrier = above.any(|level| level.parse().rtable().any(|entry| entry.security_barrier));
        let hidden = !entry.securityQuals.is_null()
            || ((behind_barrier || self.purpose != Purpose::Planning) && lookup::has_hidden_rows(entry.relid))
            || (behind_barrier && self.purpose == Purpose::Planning && !lookup::may_read(entry.relid));
        if hidden { Err(Error::Hidden(class_of(entry.relid)?)) } else { Ok(entry.relid) }
    }

    fn subquery(&mut self, root: Option<Root>, wanted: &[Option<Var>]) -> Result<Relation, Error> {
        let Some(root) = root else {
            return Ok(Relation::unknown(Bound::stated(f64::INFINITY, "no bound"), wanted.len()));
        };
        let key = (root.address(), numbers(wanted));
        if let Some(known) = self.shared.derived.borrow().get(&key) {
            return Ok(known.clone());
        }
        let relation = self.nested(|this| this.query(root, &key.1))?;
        self.shared.derived.borrow_mut().insert(key, relation.clone());
        Ok(relation)
    }

    /// The partitions that survive pruning, the children of a table, or the arms of a UNION ALL.
    fn union(&mut self, root: Root, rel: Rel, wanted: &[Option<Var>], through: Option<Oid>) -> Result<Relation, Error> {
        let mut parts = Vec::new();
        for append in root.append_rel_list().filter(|append| append.parent_relid == rel.relid) {
            let Some(child) = root.rel(append.child_relid as usize).filter(|child| !child.is_empty()) else { continue };
            crate::pg::check_interrupts();
            let translated = |var: &Option<Var>| {
                // An arm of a UNION ALL may have another collation, or a lateral reference.
                let (var, own) =
                    var.and_then(|var| Some((var, Column::as_output(append.translated(var.varattno)?)?.var)))?;
                (own.varno as u32 == child.relid && lookup::same_equality(var.varcollid, own.varcollid)).then_some(own)
            };
            let part = self.member(root, child, &wanted.iter().map(translated).collect::<Vec<_>>(), through)?;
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
