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
    /// For each table that it may write, with its partitions and children. Only for a translator that explains.
    pub tables: Vec<(Class, f64)>,
}

/// What one write has come to so far.
#[derive(Default)]
struct Total {
    /// The columns that its cascades need.
    wanted: Vec<i16>,
    visits: Vec<Bound>,
    /// For an action: the rows of its table, once it has been followed.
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

/// The totals of all writes, and the cascades that have yet to be followed, each with the rows that set it off.
struct Progress<'a> {
    graph: &'a Graph,
    totals: Vec<Total>,
    waiting: VecDeque<(&'a Cascade, Reached)>,
}

impl Progress<'_> {
    fn new(graph: &Graph) -> Progress<'_> {
        let totals = graph.0.iter().map(|write| {
            let mut wanted: Vec<i16> = write.cascades.iter().flat_map(|own| &own.columns).map(|pair| pair[0]).collect();
            wanted.sort_unstable();
            wanted.dedup();
            Total { wanted, ..Total::default() }
        });
        Progress { graph, totals: totals.collect(), waiting: VecDeque::new() }
    }

    /// Lets some rows of a write set off its cascades.
    fn pass_on(&mut self, from: usize, rows: &Reached) {
        for cascade in self.graph.0[from].cascades.iter().filter(|_| rows.relation.rows() > 0.0) {
            let places = cascade.columns.iter().map(|pair| self.totals[from].wanted.binary_search(&pair[0]).ok());
            self.waiting.push_back((cascade, rows.project(&places.collect::<Vec<_>>())));
        }
    }
}

impl Translator {
    /// `plan` gives the planner's state for a query on a table that the statement does not name.
    pub fn statement(&mut self, top: Root, plan: fn(Query) -> Root) -> Result<Written, Error> {
        let is_query = top.parse().commandType == sys::CmdType::CMD_SELECT;
        let returned = is_query.then(|| self.query(top, &[])).transpose()?;
        let graph = Graph::of(top, plan);
        let mut progress = Progress::new(&graph);
        for (at, write) in graph.0.iter().enumerate().filter(|(_, write)| write.cause.is_none()) {
            let reached = self.nested(|this| this.reached(&write.target, &progress.totals[at].wanted, None))?;
            progress.totals[at].visits.push(reached.relation.bound.clone());
            progress.pass_on(at, &reached);
        }
        let bound = match returned {
            Some(relation) => relation.bound,
            None => {
                let target = graph.0[0].target.table;
                self.follow_all(&mut progress, &graph.leading_to(target))?;
                of_table(&graph, &progress.totals, target)
            }
        };
        let mut tables: Vec<(Class, f64)> = Vec::new();
        if self.options.explain {
            self.follow_all(&mut progress, &vec![true; graph.0.len()])?;
            self.note_unbounded(top, &graph);
            for table in graph.0.iter().map(|write| write.target.table) {
                if tables.iter().all(|(known, _)| known.oid != table) {
                    tables.push((class_of(table)?, of_table(&graph, &progress.totals, table).rows));
                }
            }
        }
        Ok(Written { bound, tables })
    }

    /// Follows the cascades to the writes that are marked, until none is left.
    fn follow_all(&mut self, progress: &mut Progress, is_wanted: &[bool]) -> Result<(), Error> {
        while let Some(next) = progress.waiting.iter().position(|(cascade, _)| is_wanted[cascade.to]) {
            check_interrupts();
            let (cascade, referenced) = progress.waiting.remove(next).expect("a cascade");
            if !progress.totals[cascade.to].is_whole {
                let reached = self.follow(progress, cascade, referenced)?;
                progress.pass_on(cascade.to, &reached);
            }
        }
        Ok(())
    }

    /// Adds the rows that refer to some keys to the total of an action, and gives them.
    fn follow(&mut self, progress: &mut Progress, cascade: &Cascade, referenced: Reached) -> Result<Reached, Error> {
        let Progress { graph, totals, .. } = progress;
        let target = &graph.0[cascade.to].target;
        let inserted: Vec<Bound> = graph.inserts_beside(cascade.to).map(|other| totals[other].bound()).collect();
        let total = &mut totals[cascade.to];
        let finds_new_rows = graph.finds_new_rows(cascade.to);
        let columns: Vec<i16> = cascade.columns.iter().map(|pair| pair[1]).collect();
        let mut reached = self.reached(target, &total.wanted, Some((&columns, referenced)))?;
        total.visits.push(reached.relation.bound.clone());
        let table_rows = total.table_rows.insert(sum([vec![reached.table_rows.clone()], inserted].concat())).clone();
        if finds_new_rows || total.visits.len() > MOST_VISITS || total.bound().rows > table_rows.rows {
            total.is_whole = true;
            total.visits = vec![table_rows];
            reached = self.reached(target, &total.wanted, None)?;
        }
        Ok(if finds_new_rows {
            Reached::unknown(total.bound(), total.wanted.len())
        } else if graph.may_have_changed(cascade.to, &total.wanted) {
            Reached::unknown(reached.relation.bound, total.wanted.len())
        } else {
            reached
        })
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
        } else if target.writes_to(&family) {
            others.push(total.bound());
        }
    }
    others.push(sum(deletes).min(table_rows));
    sum(others)
}
