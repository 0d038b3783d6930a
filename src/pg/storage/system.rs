//! Scans of whole system catalogs.

use super::table::Table;
use crate::pg::lookup::Class;
use crate::pg::{Oid, sys, valid};
use std::ffi::CStr;

/// Maps every row of a system catalog.
///
/// # Safety
/// `Form` is the catalog's row type.
unsafe fn system_rows<Form, T>(catalog: Oid, read: impl Fn(&Form) -> T) -> Vec<T> {
    let lock = sys::AccessShareLock as i32;
    // SAFETY: a catalog that exists. Opened this way, a shared one needs no database.
    let table = Table(unsafe { sys::relation_open(catalog, lock) });
    let mut rows = Vec::new();
    // SAFETY: the caller's promise.
    table.each_row(None, |row| rows.push(read(unsafe { &*sys::heap_tuple_get_struct::<Form>(row.tuple) })));
    table.unlock(lock);
    rows
}

impl Class {
    /// Every relation of the database.
    pub fn all() -> Vec<Class> {
        // SAFETY: the catalog's row type.
        unsafe { system_rows(sys::RelationRelationId, Class::new) }
    }
}

/// The databases that accept connections.
pub fn databases() -> Vec<Oid> {
    /// The connection limit of a database whose DROP was interrupted.
    const INVALID: i32 = -2;
    let open =
        |form: &sys::FormData_pg_database| (form.datallowconn && form.datconnlimit != INVALID).then_some(form.oid);
    // SAFETY: the catalog's row type.
    unsafe { system_rows(sys::DatabaseRelationId, open) }.into_iter().flatten().collect()
}

/// A table of an extension that is installed in this database.
pub fn extension_table(extension: &CStr, table: &CStr) -> Option<Oid> {
    // SAFETY: the names are C strings, and the row type is the catalog's.
    unsafe {
        let id = valid(sys::get_extension_oid(extension.as_ptr(), true))?;
        let schemas =
            system_rows(sys::ExtensionRelationId, |form: &sys::FormData_pg_extension| (form.oid, form.extnamespace));
        let table = valid(sys::get_relname_relid(table.as_ptr(), schemas.into_iter().find(|row| row.0 == id)?.1))?;
        (sys::getExtensionOfObject(sys::RelationRelationId, table) == id).then_some(table)
    }
}
