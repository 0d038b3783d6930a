//! Foreign tables, and reading a relation of a foreign server for which no one has made one.

use crate::pg::error::Report;
use crate::pg::node::{Ptr, cells, nodes};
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

/// Whether `postgres_fdw` reads a foreign table.
pub fn is_of_postgres_fdw(table: Oid) -> bool {
    // SAFETY: each look-up gives a valid struct, or raises an error.
    let handler = unsafe {
        (*sys::GetForeignDataWrapper((*sys::GetForeignServer((*sys::GetForeignTable(table)).serverid)).fdwid))
            .fdwhandler
    };
    lookup::function_name(handler).is_some_and(|name| name == "postgres_fdw_handler")
}

/// The quoted name that `postgres_fdw` uses for such a table on its server.
pub fn remote_name(table: Oid) -> String {
    // SAFETY: a foreign table has a list of options, and a schema.
    let (options, schema) = unsafe {
        let options: Vec<Ptr<sys::DefElem>> = nodes((*sys::GetForeignTable(table)).options).collect();
        (options, text::from_c(sys::get_namespace_name(sys::get_rel_namespace(table))))
    };
    let parts = [("schema_name", schema), ("table_name", lookup::Class::of(table).map(|class| class.name()))];
    let names = parts.map(|(option, default)| {
        let given = options.iter().find(|own| own.defname() == option).map(|own| own.text());
        text::quote(&given.or(default).expect("a name"))
    });
    names.join(".")
}
