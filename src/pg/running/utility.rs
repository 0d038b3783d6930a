//! Utility statements that work on one table, which a view may stand for.

use crate::pg::lookup::Class;
use crate::pg::node::{Node, Ptr, nodes};
use crate::pg::{Oid, sys};

/// A TRUNCATE, REINDEX TABLE or VACUUM that names one relation.
#[derive(Clone, Copy)]
pub struct Utility(*mut sys::PlannedStmt);

/// What runs in the place of a statement.
#[derive(Clone, Copy)]
pub struct Instead(Option<*mut sys::PlannedStmt>);

impl Instead {
    pub const NOTHING: Instead = Instead(None);

    pub fn statement(self) -> Option<*mut sys::PlannedStmt> {
        self.0
    }
}

impl Utility {
    /// # Safety
    /// `statement` is a utility statement, and valid while the result is used.
    pub unsafe fn new(statement: *mut sys::PlannedStmt) -> Option<Utility> {
        Utility(statement).name().map(|_| Utility(statement))
    }

    fn command(self) -> Node {
        // SAFETY: the promise made to `new`.
        unsafe { Node::new((*self.0).utilityStmt) }.expect("a utility statement")
    }

    fn name(self) -> Option<Ptr<sys::RangeVar>> {
        fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
            items.next().filter(|_| items.next().is_none())
        }
        let command = self.command();
        // SAFETY: the node is cast only to what its tag says.
        unsafe {
            match command.type_ {
                sys::NodeTag::T_TruncateStmt => only(nodes((*command.raw().cast::<sys::TruncateStmt>()).relations)),
                sys::NodeTag::T_ReindexStmt => Ptr::new((*command.raw().cast::<sys::ReindexStmt>()).relation),
                _ => only(command.cast::<sys::VacuumStmt>()?.rels())?.relation(),
            }
        }
    }

    pub fn is_truncation(self) -> bool {
        self.command().type_ == sys::NodeTag::T_TruncateStmt
    }

    /// The relation, if it is named like this.
    pub fn relation_named(self, name: &str) -> Option<Oid> {
        self.name().filter(|given| given.relname() == name)?.resolve()
    }

    /// The same statement for another relation.
    pub fn for_relation(self, relation: Class) -> Instead {
        // SAFETY: only a copy is changed, with new C strings.
        unsafe {
            let copy = Utility(sys::copyObjectImpl(self.0.cast()).cast());
            let name = &mut *copy.name().expect("a name").raw();
            (name.schemaname, name.relname) =
                (sys::get_namespace_name(sys::get_rel_namespace(relation.oid)), sys::get_rel_name(relation.oid));
            Instead(Some(copy.0))
        }
    }
}
