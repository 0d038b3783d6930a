//! Names for messages.

use super::query::Query;
use crate::pg::node::Node;
use crate::pg::{Oid, lookup, sys};

impl Node {
    /// The first function within it that passes a test, as `name()`.
    pub fn name_of_call(self, is_wanted: impl Fn(Oid) -> bool) -> Option<String> {
        let function = self.descendants().into_iter().flat_map(Node::functions).find(|&id| is_wanted(id))?;
        Some(format!("{}()", lookup::function_name(function)?))
    }

    pub fn name_of_volatile_call(self) -> Option<String> {
        self.name_of_call(|id| lookup::Function::of(id).is_some_and(|own| own.volatility == sys::PROVOLATILE_VOLATILE))
    }
}

impl Query {
    /// Its FROM clause, by the names of its relations.
    pub fn name_of_level(self) -> String {
        let relations = self.rtable().filter(|entry| entry.inFromCl && entry.rtekind != sys::RTEKind::RTE_JOIN);
        let names: Vec<String> = relations.map(|entry| entry.eref().aliasname()).collect();
        format!("FROM {}", names.join(", "))
    }
}
