//! Bounds on the rows that a statement writes to each table.
//!
//! The action of a foreign key is a join: of the referencing table with the keys of the rows that were deleted or updated. Its rows set
//! off further actions in turn. An action that is reached again and again, as in a deep tree, is taken to write its whole table.

mod graph;
mod rows;
mod target;
mod unbounded;

use super::{Translator, class_of};
use crate::error::Error;
use crate::pg::lookup::{self, Class};
use crate::pg::node::Root;
use crate::pg::planning::query::Query;
use crate::pg::{Oid, check_interrupts, sys};
use graph::{Cascade, Graph};
use lpbound_core::model::Bound;
use rows::Reached;
use std::collections::VecDeque;

/// How often one action is followed.
const MOST_VISITS: usize = 32;

/// The bounds of a whole statement.
pub struct Written {
    /// On the rows that it returns, or on those that it writes to its target in any way.
    pub bound: Bound,
    /// For each table that it may write, with its partitions and children.
    pub tables: Vec<(Class, f64)>,
}

/// What one write has come to so far.
#[derive(Default)]
struct Total {
    /// The columns that its cascades need.
    wanted: Vec<i16>,
    visits: Vec<Bound>,
    /// For an action: the rows of its table, once they were needed.
    table_rows: Option<Bound>,
    is_whole: bool,
}

fn sum(mut terms: Vec<Bound>) -> Bound {
    terms.retain(|term| term.rows > 0.0);
    match terms.len() {
        0 => Bound::stated(0.0, "no row is written"),
        1 => terms.swap_remove(0),
        _ => Bound::sum(terms),
    }
}

impl Total {
    fn bound(&self) -> Bound {
        if let [only] = &self.visits[..] { only.clone() } else { sum(self.visits.clone()) }
    }
}

impl Translator {
    /// `plan` gives the planner's state for a query on a table that the statement does not name.
    pub fn statement(&mut self, top: Root, plan: fn(Query) -> Root) -> Result<Written, Error> {
        let is_query = top.parse().commandType == sys::CmdType::CMD_SELECT;
        let returned = is_query.then(|| self.query(top, &[])).transpose()?;
        let graph = Graph::of(top, plan);
        let totals = self.totals(&graph)?;
        if self.options.explain {
            self.note_unbounded(top, &graph);
        }
        let mut tables: Vec<(Oid, Bound)> = Vec::new();
        for table in graph.0.iter().map(|write| write.target.table) {
            if tables.iter().all(|(known, _)| *known != table) {
                tables.push((table, of_table(&graph, &totals, table)));
            }
        }
        let bound = returned.map_or_else(|| tables[0].1.clone(), |relation| relation.bound);
        let tables = tables
            .into_iter()
            .map(|(table, bound)| Ok((class_of(table)?, bound.rows)))
            .collect::<Result<_, Error>>()?;
        Ok(Written { bound, tables })
    }

    fn totals(&mut self, graph: &Graph) -> Result<Vec<Total>, Error> {
        let mut totals: Vec<Total> = Vec::new();
        let mut waiting: VecDeque<(usize, Reached)> = VecDeque::new();
        for (at, write) in graph.0.iter().enumerate() {
            let mut total = Total {
                wanted: write.cascades.iter().flat_map(|own| &own.columns).map(|pair| pair[0]).collect(),
                ..Total::default()
            };
            total.wanted.sort_unstable();
            total.wanted.dedup();
            if write.cause.is_none() {
                let reached = self.nested(|this| this.reached(&write.target, &total.wanted, None))?;
                total.visits.push(reached.relation.bound.clone());
                waiting.push_back((at, reached));
            }
            totals.push(total);
        }
        while let Some((from, rows)) = waiting.pop_front() {
            for cascade in graph.0[from].cascades.iter().filter(|_| rows.relation.rows() > 0.0) {
                check_interrupts();
                if !totals[cascade.to].is_whole {
                    let places: Vec<Option<usize>> =
                        cascade.columns.iter().map(|pair| totals[from].wanted.binary_search(&pair[0]).ok()).collect();
                    let keys = places.iter().map(|&at| rows.keys[at?].clone()).collect();
                    let referenced = Reached { relation: rows.relation.project(&places), keys };
                    waiting.push_back((cascade.to, self.follow(graph, &mut totals, cascade, referenced)?));
                }
            }
        }
        Ok(totals)
    }

    /// Adds the rows that refer to some keys to the total of an action, and gives them.
    fn follow(
        &mut self,
        graph: &Graph,
        totals: &mut [Total],
        cascade: &Cascade,
        referenced: Reached,
    ) -> Result<Reached, Error> {
        let target = &graph.0[cascade.to].target;
        let inserted: Vec<Bound> = graph.inserts_beside(cascade.to).map(|other| totals[other].bound()).collect();
        let total = &mut totals[cascade.to];
        let finds_new_rows = graph.finds_new_rows(cascade.to);
        let whole = self.reached(target, &total.wanted, None)?;
        let table_rows = total.table_rows.insert(sum([vec![whole.relation.bound.clone()], inserted].concat())).clone();
        if !finds_new_rows && total.visits.len() < MOST_VISITS {
            let columns: Vec<i16> = cascade.columns.iter().map(|pair| pair[1]).collect();
            let reached = self.reached(target, &total.wanted, Some((&columns, referenced)))?;
            total.visits.push(reached.relation.bound.clone());
            if total.bound().rows <= table_rows.rows {
                return Ok(reached);
            }
        }
        total.is_whole = true;
        total.visits = vec![table_rows.clone()];
        Ok(if finds_new_rows { Reached::unknown(table_rows, total.wanted.len()) } else { whole })
    }
}

/// All that is written to a table, to its partitions and children, or to those whose rows it has.
fn of_table(graph: &Graph, totals: &[Total], table: Oid) -> Bound {
    if let [only] = totals {
        return only.bound();
    }
    let family = lookup::family_of(table);
    let mut deletes: Vec<Bound> = Vec::new();
    let mut others: Vec<Bound> = Vec::new();
    let mut table_rows = Bound::stated(f64::INFINITY, "no bound");
    for (write, total) in graph.0.iter().zip(totals) {
        let target = &write.target;
        if target.table == table && target.events == [sys::CmdType::CMD_DELETE] && family.len() == target.members.len()
        {
            // A row is deleted only once, in however many ways it is reached.
            deletes.push(total.bound());
            table_rows = total.table_rows.clone().into_iter().fold(table_rows, Bound::min);
        } else if family.contains(&target.table) || target.members.contains(&table) {
            others.push(total.bound());
        }
    }
    others.push(sum(deletes).min(table_rows));
    sum(others)
}
