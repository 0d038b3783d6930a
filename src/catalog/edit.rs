//! Changes to the stored statistics other than by collection: by DDL, and by hand.

use super::store::{self, Catalog};
use super::{emptied, local, own, transaction};
use crate::error::Error;
use crate::pg::lookup::{self, Class};
use crate::pg::storage::rows::Stored;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys, xact};

/// Called before a table is truncated, perhaps before it is even locked. A table that gets a new
/// file needs nothing. One whose file is of this transaction, and so is locked, is emptied in place.
pub fn before_truncation(relation: Oid) {
    if Table::is_locked_by_us(relation, sys::AccessExclusiveLock as i32) && !own::is_own_table(relation) {
        if let Some(table) = Table::open(relation, sys::NoLock as i32, true).filter(Table::has_new_file) {
            emptied::note(&table);
        }
        forget(relation);
    }
}

pub fn before_drop(relation: Oid) {
    transaction::note_drop(relation);
    forget(relation);
}

/// Deletes the statistics of a relation, which the caller has locked.
fn forget(relation: Oid) {
    let kinds =
        [sys::RELKIND_RELATION, sys::RELKIND_MATVIEW, sys::RELKIND_FOREIGN_TABLE, sys::RELKIND_PARTITIONED_TABLE];
    let Some(class) = Class::of(relation).filter(|class| kinds.contains(&class.kind())) else { return };
    if class.is_temporary() {
        if local::delete(relation) {
            xact::invalidate(relation);
        }
    } else if own::is_own_table(relation) {
        xact::invalidate_all();
    } else if let Ok(catalog) = Catalog::for_writing(false) {
        // DDL does not wait for us. A row that stays is recognised by its file, and deleted later.
        catalog.forget(relation);
    }
}

/// Called for each row that a statement inserts into `lpbound_statistic`, updates or deletes.
pub fn edit_by_hand(old: Option<&Stored>, new: Option<&Stored>) {
    if !lookup::is_superuser() {
        Error::OnlySuperusers.raise();
    }
    xact::invalidate_all();
    let catalog = Catalog::for_editing().unwrap_or_else(|_| Error::NotInstalled.raise());
    let (before, after) = (old.and_then(store::key), new.and_then(store::key));
    if new.is_some_and(|row| catalog.put_copy(row).is_none()) {
        Error::NoSuchTable(Oid::INVALID).raise();
    }
    if let Some(table) = before.filter(|_| before != after) {
        catalog.delete(table);
    }
}
