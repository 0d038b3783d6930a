//! Reading and writing the rows of `lpbound_statistic`.

use super::own;
use crate::error::Missing;
use crate::pg::lookup::Class;
use crate::pg::storage::rows::{Field, Stored};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys, text, xact};
use lpbound_core::summary::{FORMAT, Roles, Summary};

// The columns, as the install script declares them.
const TABLE: usize = 0;
const FORMAT_VERSION: usize = 1;
const ATTEMPTED_AT: usize = 2;
const NOTE: usize = 3;
const SUMMARY: usize = 4;
const ROLES: usize = 5;
const DETAIL: usize = 6;
const WITNESSES: usize = 7;
const TYPES: [Oid; 8] = [
    sys::OIDOID,
    sys::INT4OID,
    sys::TIMESTAMPTZOID,
    sys::TEXTOID,
    sys::BYTEAOID,
    sys::BYTEAOID,
    sys::BYTEAOID,
    sys::BYTEAOID,
];

/// What one collection of a table found.
pub struct Collected {
    pub summary: Summary,
    pub roles: Option<Roles>,
    pub detail: Option<Vec<u8>>,
}

pub(super) struct StoredSummary {
    pub bytes: Vec<u8>,
    /// Whether a later collection stored nothing.
    pub missed: bool,
}

/// The last time that a table's collection was tried.
pub struct Attempt {
    pub time: i64,
    /// Why it stored nothing.
    pub note: Option<String>,
    /// The size of the table's stored statistics.
    pub bytes: usize,
}

/// `lpbound_statistic`, open. A writer holds ANALYZE's lock on the table whose row it writes, so
/// writers never conflict.
pub struct Catalog(Table);

impl Catalog {
    fn open(lock: u32, wait: bool) -> Result<Catalog, Missing> {
        let id = own::table().ok_or(Missing::NotCollected)?;
        let table =
            Table::open(id, lock as i32, wait).ok_or(if wait { Missing::NotCollected } else { Missing::Locked })?;
        if table.class().kind() == sys::RELKIND_RELATION && table.has_types(&TYPES) {
            Ok(Catalog(table))
        } else {
            Err(Missing::Damaged)
        }
    }

    /// Reads under a lock that is given up at once, as for a system catalog.
    pub fn read<T>(wait: bool, read: impl FnOnce(&Catalog) -> T) -> Result<T, Missing> {
        let catalog = Catalog::open(sys::AccessShareLock, wait)?;
        let result = read(&catalog);
        catalog.0.unlock(sys::AccessShareLock as i32);
        Ok(result)
    }

    pub fn for_writing() -> Option<Catalog> {
        Catalog::open(sys::RowExclusiveLock, true).ok()
    }

    fn row<T>(&self, table: Oid, read: impl Fn(&Stored) -> T) -> Option<T> {
        let mut result = None;
        self.0.each_row(Some(table), |row| result = Some(read(row)));
        result
    }

    pub(super) fn summary(&self, table: Oid) -> Result<StoredSummary, Missing> {
        let read = |row: &Stored| match row.word(FORMAT_VERSION).map(|format| format as i32) {
            Some(FORMAT) => match (row.bytes(SUMMARY), note(row)) {
                (Some(bytes), note) => Ok(StoredSummary { bytes, missed: note.is_some() }),
                (None, note) => Err(note.map_or(Missing::Damaged, Missing::Skipped)),
            },
            Some(format) if format > FORMAT => Err(Missing::NewerFormat(format)),
            _ => Err(Missing::Damaged),
        };
        self.row(table, read).unwrap_or(Err(Missing::NotCollected))
    }

    /// The detail and witnesses, if the row still has the summary that ends in `checksum`.
    pub(super) fn detail(&self, table: Oid, checksum: &[u8]) -> Option<Vec<Vec<u8>>> {
        let read = |row: &Stored| {
            let same = row.bytes(SUMMARY).is_some_and(|summary| summary.ends_with(checksum));
            same.then(|| [DETAIL, WITNESSES].into_iter().filter_map(|column| row.bytes(column)).collect())
        };
        self.row(table, read).flatten()
    }

    pub fn attempt(&self, table: Oid) -> Option<Attempt> {
        self.row(table, |row| Attempt {
            time: row.word(ATTEMPTED_AT).unwrap_or(0),
            note: note(row),
            bytes: (SUMMARY..=WITNESSES).map(|column| row.size(column)).sum(),
        })
    }

    /// The roles of all tables. Deletes on the way the rows of tables that were dropped by a
    /// session without our hooks.
    pub fn roles(&self) -> Vec<(u32, Roles)> {
        let mut tables = Vec::new();
        self.0.each_row(None, |row| {
            let id = row.word(TABLE).unwrap_or(0) as u32;
            match Class::of(id.into()) {
                None => row.delete(),
                Some(class) if class.is_foreign_temporary() || row.word(FORMAT_VERSION) != Some(FORMAT.into()) => {}
                Some(_) => tables.extend(row.bytes(ROLES).and_then(|bytes| Some((id, Roles::decode(&bytes).ok()?)))),
            }
        });
        tables
    }

    fn put(&self, table: Oid, fields: &[(usize, Field)]) {
        // First, so that this session's own cache is invalidated when the row becomes visible.
        xact::invalidate(table);
        self.0.put_row(table, fields);
    }

    pub fn put_collected(&self, table: Oid, collected: &Collected) {
        let (summary, roles) = (collected.summary.encode(), collected.roles.as_ref().map(Roles::encode));
        let fields = [
            (FORMAT_VERSION, Field::Word(FORMAT.into())),
            (ATTEMPTED_AT, Field::Word(xact::now())),
            (NOTE, Field::Null),
            (SUMMARY, Field::Bytes(&summary)),
            (ROLES, roles.as_deref().map_or(Field::Null, Field::Bytes)),
            (DETAIL, collected.detail.as_deref().map_or(Field::Null, Field::Bytes)),
            (WITNESSES, Field::Null),
        ];
        self.put(table, &fields);
    }

    pub fn put_witnesses(&self, table: Oid, witnesses: &[u8]) {
        self.put(table, &[(WITNESSES, Field::Bytes(witnesses))]);
    }

    /// Records why a collection stored nothing. Earlier statistics stay.
    pub fn put_note(&self, table: Oid, note: &str) {
        let note = text::encode(note);
        let mut fields = vec![(ATTEMPTED_AT, Field::Word(xact::now())), (NOTE, Field::Bytes(note.to_bytes()))];
        if self.attempt(table).is_none() {
            fields.push((FORMAT_VERSION, Field::Word(FORMAT.into())));
        }
        self.put(table, &fields);
    }
}

fn note(row: &Stored) -> Option<String> {
    row.bytes(NOTE).map(|note| text::decode(&note))
}

/// Called before a table is truncated, perhaps before it is even locked. A table that gets a new
/// file needs nothing. One whose file is of this transaction, and so is locked, is emptied in place.
pub fn before_truncation(relation: Oid) {
    let Some(table) = Table::open(relation, sys::AccessShareLock as i32, false) else { return };
    let locked = table.is_locked(sys::AccessExclusiveLock as i32);
    table.unlock(sys::AccessShareLock as i32);
    if locked && !own::is_own_table(relation) {
        forget(relation);
    }
}

/// Deletes the statistics of a relation, which the caller has locked.
pub fn forget(relation: Oid) {
    let kinds = [sys::RELKIND_RELATION, sys::RELKIND_MATVIEW, sys::RELKIND_FOREIGN_TABLE];
    if !Class::of(relation).is_some_and(|class| kinds.contains(&class.kind())) {
        return;
    } else if own::is_own_table(relation) {
        return xact::invalidate_all();
    }
    // DDL does not wait for us. A row that stays is recognised by its file, and deleted later.
    if let Ok(catalog) = Catalog::open(sys::RowExclusiveLock, false) {
        catalog.0.each_row(Some(relation), |row| {
            row.delete();
            xact::invalidate(relation);
        });
    }
}
