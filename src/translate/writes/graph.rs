//! All that a statement may write: its target, those of its WITH clauses, and the tables that foreign keys pass their changes on to.

use super::target::{Target, with_table};
use crate::pg::node::Root;
use crate::pg::planning::query::Query;
use crate::pg::scalar::Scalar;
use crate::pg::storage::triggers::{KeyAction, Referrer, ReferringColumn};
use crate::pg::{Oid, lookup, sys};
use crate::translate::column::Test;
use sys::CmdType::{CMD_DELETE, CMD_INSERT, CMD_UPDATE};

pub(super) struct Write {
    pub target: Target,
    /// The action of a foreign key that makes it, if one does.
    pub cause: Option<Referrer>,
    pub cascades: Vec<Cascade>,
}

/// The way from one write to another that it sets off.
pub(super) struct Cascade {
    pub to: usize,
    /// The columns of the first table and of the second that are equal, as far as statistics and indexes compare them the same way.
    pub columns: Vec<[i16; 2]>,
}

/// The statement's own write comes first, if it has one.
pub(super) struct Graph(pub Vec<Write>);

/// Whether a write to a table, or to one of its members, sets off an action.
fn sets_off(target: &Target, member: Oid, referrer: &Referrer) -> bool {
    // The table has that key itself.
    if referrer.is_inherited && member != target.table {
        return false;
    } else if referrer.event == CMD_UPDATE {
        return referrer.columns.iter().any(|column| target.may_change(member, column.referenced));
    }
    // An update that moves a row to another partition deletes it from its own.
    target.does(CMD_DELETE) || (target.does(CMD_UPDATE) && member != target.table)
}

/// Whether a foreign key compares two columns by the equality that both have.
fn has_own_equality(member: Oid, referrer: &Referrer, column: &ReferringColumn) -> bool {
    let scalars = [(member, column.referenced), (referrer.table, column.number)].map(|(table, number)| {
        let (type_id, collation) = lookup::column_type(table, number)?;
        Scalar::of(type_id, collation)
    });
    let [Some(referenced), Some(referring)] = scalars else { return false };
    referenced.family == referring.family
        && Test::of(column.equality, referenced.family) == Some(Test::Equal)
        && lookup::same_equality(referenced.collation, referring.collation)
        && (referenced.operand == sys::TIMESTAMPTZOID) == (referring.operand == sys::TIMESTAMPTZOID)
}

impl Graph {
    /// `plan` gives the planner's state for a query.
    pub fn of(top: Root, plan: fn(Query) -> Root) -> Graph {
        let targets = [top].into_iter().chain(top.glob().subroots()).filter_map(Target::of);
        let mut graph = Graph(targets.map(|target| Write { target, cause: None, cascades: Vec::new() }).collect());
        let mut at = 0;
        while at < graph.0.len() {
            graph.0[at].cascades = graph.cascades(at, plan);
            at += 1;
        }
        graph
    }

    fn cascades(&mut self, from: usize, plan: fn(Query) -> Root) -> Vec<Cascade> {
        let mut cascades = Vec::new();
        let is_set_off = |target: &Target| target.does(CMD_DELETE) || target.does(CMD_UPDATE);
        let members = if is_set_off(&self.0[from].target) { self.0[from].target.members.clone() } else { Vec::new() };
        for member in members {
            for referrer in with_table(member, |table| table.referrers()) {
                let target = &self.0[from].target;
                if sets_off(target, member, &referrer) {
                    let equal = referrer.columns.iter().filter(|column| has_own_equality(member, &referrer, column));
                    let columns = equal
                        .filter_map(|column| Some([target.own_column(member, column.referenced)?, column.number]))
                        .collect();
                    cascades.extend(self.write_by(referrer, plan).map(|to| Cascade { to, columns }));
                }
            }
        }
        cascades
    }

    /// The place of an action's write, which is added if it is new. `None` if its table has just been dropped.
    fn write_by(&mut self, referrer: Referrer, plan: fn(Query) -> Root) -> Option<usize> {
        let is_same = |cause: &Referrer| cause.constraint == referrer.constraint && cause.event == referrer.event;
        if let Some(known) = self.0.iter().position(|write| write.cause.as_ref().is_some_and(is_same)) {
            return Some(known);
        }
        let deletes = referrer.event == CMD_DELETE && referrer.action == KeyAction::Cascade;
        let assigned = (!deletes).then(|| referrer.columns.iter().map(|column| column.number).collect());
        let target = Target::of_action(referrer.table, assigned, plan)?;
        self.0.push(Write { target, cause: Some(referrer), cascades: Vec::new() });
        Some(self.0.len() - 1)
    }

    /// For each write, whether it or one that it sets off may write to a table.
    pub fn leading_to(&self, table: Oid) -> Vec<bool> {
        let family = if self.0.len() > 1 { lookup::family_of(table) } else { vec![table] };
        let mut leads: Vec<bool> = self.0.iter().map(|write| write.target.writes_to(&family)).collect();
        while let Some(at) =
            (0..leads.len()).find(|&at| !leads[at] && self.0[at].cascades.iter().any(|own| leads[own.to]))
        {
            leads[at] = true;
        }
        leads
    }

    /// The other writes that may reach the same rows as one.
    fn beside(&self, at: usize) -> impl Iterator<Item = (usize, &Write)> {
        let members = &self.0[at].target.members;
        let others = self.0.iter().enumerate().filter(move |&(other, _)| other != at);
        others.filter(|(_, write)| write.target.members.iter().any(|member| members.contains(member)))
    }

    /// The places of those that insert rows there.
    pub fn inserts_beside(&self, at: usize) -> impl Iterator<Item = usize> {
        self.beside(at).filter(|(_, write)| write.target.does(CMD_INSERT)).map(|(other, _)| other)
    }

    /// Whether one of them may have changed some columns by the time that an action runs.
    pub fn may_have_changed(&self, at: usize, columns: &[i16]) -> bool {
        let table = self.0[at].target.table;
        self.beside(at).any(|(_, other)| columns.iter().any(|&column| other.target.may_change(table, column)))
    }

    /// Whether an action may find rows that refer to a key only because the statement has made them do so. It runs after the statement.
    pub fn finds_new_rows(&self, at: usize) -> bool {
        let Some(cause) = &self.0[at].cause else { return false };
        self.beside(at).any(|(_, other)| {
            let sets_null = other.cause.as_ref().is_some_and(|cause| cause.action == KeyAction::SetNull);
            let moves = cause.columns.iter().any(|column| other.target.may_change(cause.table, column.number));
            other.target.does(CMD_INSERT) || (moves && !sets_null)
        })
    }
}
