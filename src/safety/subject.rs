//! Finds the function, column or table that a reason is about. It is only for messages.

use super::expressions::{is_unversioned, reads_session};
use super::nodes;
use super::reason::Reason;
use crate::explain::Cause;
use crate::pg::lookup::{self, Class};
use crate::pg::node::Node;
use crate::pg::planning::plan::Statement;
use crate::pg::sys;

/// All that a plan computes. Its conditions come before its outputs.
fn expressions(statement: Statement) -> impl Iterator<Item = Node> {
    let conditions = statement.nodes().flat_map(|plan| nodes::expressions(plan).unwrap_or_default());
    conditions.chain(statement.nodes().filter_map(|plan| plan.targetlist()))
}

fn name_of_relation(statement: Statement, kind: u8) -> Option<String> {
    let entry = statement.rtable().find(|entry| entry.relkind as u8 == kind)?;
    Some(Class::of(entry.relid)?.name())
}

fn name_of_unversioned(statement: Statement) -> Option<String> {
    let column = expressions(statement).flat_map(Node::columns).find(|&column| is_unversioned(column))?;
    lookup::column_name(sys::RelationRelationId, column.varattno)
}

fn subject(reason: Reason, statement: Statement) -> Option<String> {
    match reason {
        Reason::Volatile | Reason::EffectInJoin => expressions(statement).find_map(Node::name_of_volatile_call),
        Reason::SessionAndCode | Reason::SessionAndClient => {
            expressions(statement).find_map(|expression| expression.name_of_call(reads_session))
        }
        Reason::ParallelProcedure => {
            expressions(statement).find_map(|expression| expression.name_of_call(|id| !lookup::is_built_in(id)))
        }
        Reason::Unversioned => {
            name_of_unversioned(statement).or_else(|| name_of_relation(statement, sys::RELKIND_SEQUENCE))
        }
        Reason::Foreign => name_of_relation(statement, sys::RELKIND_FOREIGN_TABLE),
        Reason::UnknownNode => {
            let node = statement.nodes().find(|&plan| nodes::expressions(plan).is_err())?;
            Some(format!("{:?}", node.type_).replace("T_", ""))
        }
        _ => None,
    }
}

impl Reason {
    pub fn cause_in(self, statement: Statement) -> Cause {
        self.cause().about(subject(self, statement))
    }
}
