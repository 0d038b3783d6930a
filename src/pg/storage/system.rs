//! Scans of whole system catalogs.

use super::rows::{Fields, Rows, Stored};
use super::table::Table;
use crate::pg::lookup::Class;
use crate::pg::{Oid, sys, text, valid};
use std::ffi::CStr;

/// Maps every row of a system catalog.
///
/// # Safety
/// `Form` is the catalog's row type.
unsafe fn system_rows<Form, T>(catalog: Oid, read: impl Fn(&Form, &Stored) -> T) -> Vec<T> {
    let lock = sys::AccessShareLock as i32;
    // SAFETY: a catalog that exists. Opened this way, a shared one needs no database.
    let table = Table(unsafe { sys::relation_open(catalog, lock) });
    let mut rows = Vec::new();
    // SAFETY: the caller's promise.
    table.each_row(Rows::All, |row| rows.push(read(unsafe { &*sys::heap_tuple_get_struct::<Form>(row.tuple) }, row)));
    table.unlock(lock);
    rows
}

impl Class {
    /// Every relation of the database.
    pub fn all() -> Vec<Class> {
        // SAFETY: the catalog's row type.
        unsafe { system_rows(sys::RelationRelationId, |form, _| Class::new(form)) }
    }
}

/// The databases that accept connections.
pub fn databases() -> Vec<Oid> {
    /// The connection limit of a database whose DROP was interrupted.
    const INVALID: i32 = -2;
    let open = |form: &sys::FormData_pg_database, _: &Stored| {
        (form.datallowconn && form.datconnlimit != INVALID).then_some(form.oid)
    };
    // SAFETY: the catalog's row type.
    unsafe { system_rows(sys::DatabaseRelationId, open) }.into_iter().flatten().collect()
}

/// An extension that is installed in this database.
pub struct Extension {
    id: Oid,
    schema: Oid,
    pub version: String,
}

impl Extension {
    pub fn find(name: &CStr) -> Option<Extension> {
        // SAFETY: the name is a C string, and the row type is the catalog's.
        unsafe {
            let id = valid(sys::get_extension_oid(name.as_ptr(), true))?;
            let read = |form: &sys::FormData_pg_extension, row: &Stored| {
                let version = row.bytes(sys::Anum_pg_extension_extversion as usize - 1).unwrap_or_default();
                Extension { id: form.oid, schema: form.extnamespace, version: text::decode(&version) }
            };
            system_rows(sys::ExtensionRelationId, read).into_iter().find(|extension| extension.id == id)
        }
    }

    /// Whether CREATE EXTENSION or ALTER EXTENSION is at work.
    pub fn is_script_running() -> bool {
        // SAFETY: reads a variable of this process.
        unsafe { sys::creating_extension }
    }

    /// One of its relations, in its own schema or in another.
    pub fn relation(&self, schema: Option<&CStr>, name: &CStr) -> Option<Oid> {
        // SAFETY: the names are C strings.
        unsafe {
            let schema =
                schema.map_or(Some(self.schema), |schema| valid(sys::get_namespace_oid(schema.as_ptr(), true)))?;
            let relation = valid(sys::get_relname_relid(name.as_ptr(), schema))?;
            (sys::getExtensionOfObject(sys::RelationRelationId, relation) == self.id).then_some(relation)
        }
    }
}
