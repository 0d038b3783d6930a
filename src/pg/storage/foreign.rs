//! Reading a relation of a foreign server for which no one has made a foreign table.

use crate::pg::error::Report;
use crate::pg::node::cells;
use crate::pg::{Oid, lookup, sys, text, xact};
use std::ptr::null_mut;

/// Calls `work` with the name of a foreign table that only it sees. `definition` follows the name in CREATE FOREIGN TABLE.
///
/// The table is made in our own schema, for the current user, and not by a statement, so no event trigger fires.
pub fn with_foreign_table<T: Send>(definition: &str, work: impl FnOnce(&str) -> T) -> Result<T, Box<Report>> {
    let (name, user) = (format!("_lpbound.foreign_{}", std::process::id()), lookup::current_user());
    let source = text::encode(&format!("CREATE FOREIGN TABLE {name} {definition}"));
    // SAFETY: the steps that ProcessUtility takes for this statement, whose tag is checked.
    let create = || unsafe {
        let parsed = cells(sys::raw_parser(source.as_ptr(), sys::RawParseMode::RAW_PARSE_DEFAULT));
        let statement = (*parsed[0].ptr_value.cast::<sys::RawStmt>()).stmt;
        assert!((*statement).type_ == sys::NodeTag::T_CreateForeignTableStmt);
        let table =
            sys::DefineRelation(statement.cast(), sys::RELKIND_FOREIGN_TABLE as _, user, null_mut(), source.as_ptr());
        sys::CreateForeignTable(statement.cast(), table.objectId);
    };
    xact::undone(|| {
        xact::as_owner(Oid::from(sys::BOOTSTRAP_SUPERUSERID), create);
        xact::advance_command();
        work(&name)
    })
}
