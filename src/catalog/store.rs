//! Reading and writing the stored statistics.
//!
//! They are in the heap of a materialized view that is never populated. That is logged, so standbys and
//! `pg_upgrade` have it. But no publication takes it in, and no query can read it. Long values are in [`chunks`].

use super::chunks::{self, Chunks};
use super::local;
use super::own::{self, Relations};
use crate::error::Missing;
use crate::pg::lookup::Class;
use crate::pg::snapshot::Snapshot;
use crate::pg::storage::rows::{Field, Fields, Rows, Stored};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys, text, xact};
use lpbound_core::summary::{FORMAT, Lender, Roles, Section, SectionWriter, Summary};
use rustc_hash::FxHashMap;
use std::cell::Cell;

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
    pub writer: Option<u64>,
}

pub(super) struct StoredDetail {
    pub blobs: Vec<Vec<u8>>,
    pub writer: Option<u64>,
}

/// The last time that a table's collection was tried.
pub struct Attempt {
    pub time: i64,
    /// Why it stored nothing.
    pub note: Option<String>,
    /// The size of the table's stored statistics.
    pub bytes: usize,
    /// The part of that which depends on no other table.
    pub own_bytes: usize,
}

/// The store, open. A writer holds ANALYZE's lock on the table whose row it writes, so writers never
/// conflict. The store's own locks are given up when it is closed, unless a row has changed: REINDEX
/// must wait for that.
pub struct Catalog {
    /// The store, and then all else that using it would lock.
    relations: Vec<Table>,
    own: Relations,
    lock: i32,
    has_changed: Cell<bool>,
}

impl Drop for Catalog {
    fn drop(&mut self) {
        if !std::thread::panicking() && !self.has_changed.get() {
            self.relations.drain(..).for_each(|relation| relation.unlock(self.lock));
        }
    }
}

fn is_temporary(table: Oid) -> bool {
    Class::of(table).is_some_and(|class| class.is_temporary())
}

/// A row of the store, with its long values.
struct Whole<'a> {
    row: &'a Stored<'a>,
    chunks: Option<Chunks<'a>>,
    snapshot: &'a Snapshot,
}

impl Whole<'_> {
    fn table(&self) -> Oid {
        Oid::from(self.row.word(TABLE).unwrap_or(0) as u32)
    }
}

impl Fields for Whole<'_> {
    fn word(&self, column: usize) -> Option<i64> {
        self.row.word(column)
    }

    fn bytes(&self, column: usize) -> Option<Vec<u8>> {
        match (self.row.bytes(column)?, self.chunks) {
            (own, Some(chunks)) if own.is_empty() => Some(chunks.read(self.snapshot, self.table(), column)),
            (own, _) => Some(own),
        }
    }

    fn size(&self, column: usize) -> usize {
        match (self.row.size(column), self.chunks) {
            (0, Some(chunks)) => chunks.length(self.snapshot, self.table(), column),
            (own, _) => own,
        }
    }

    fn writer(&self) -> Option<u64> {
        self.row.writer()
    }
}

/// Whether a relation is as the scripts have made it.
fn is_sound(relation: &Table, types: &[Oid]) -> bool {
    relation.class().kind() == sys::RELKIND_MATVIEW && relation.has_types(types) && !relation.index_ids().is_empty()
}

impl Catalog {
    fn open(own: Option<Relations>, lock: u32, wait: bool) -> Result<Catalog, Missing> {
        let own = own.ok_or(Missing::NotCollected)?;
        let mut catalog = Catalog { relations: Vec::new(), own, lock: lock as i32, has_changed: Cell::new(false) };
        for id in [own.store, own.face].into_iter().chain(own.chunks) {
            // In the order in which REINDEX locks them.
            for index in catalog.add(id, wait)?.index_ids() {
                catalog.add(index, wait)?;
            }
        }
        let has_sound_chunks = catalog.chunks().is_none_or(|chunks| is_sound(chunks.0, &chunks::TYPES));
        if is_sound(catalog.store(), &TYPES) && has_sound_chunks { Ok(catalog) } else { Err(Missing::Damaged) }
    }

    fn add(&mut self, relation: Oid, wait: bool) -> Result<&Table, Missing> {
        let missing = if wait { Missing::NotCollected } else { Missing::Locked };
        Ok(self.relations.push_mut(Table::open(relation, self.lock, wait).ok_or(missing)?))
    }

    fn store(&self) -> &Table {
        &self.relations[0]
    }

    fn chunks(&self) -> Option<Chunks<'_>> {
        self.relations.iter().find(|relation| Some(relation.class().oid) == self.own.chunks).map(Chunks)
    }

    fn put_row(&self, table: Oid, fields: &[(usize, Field)]) {
        self.has_changed.set(true);
        self.relations.iter().for_each(Table::mark_unpopulated);
        let mut fields = fields.to_vec();
        if let Some(chunks) = self.chunks() {
            fields.iter_mut().for_each(|(column, field)| *field = chunks.write(table, *column, *field));
        }
        self.store().put_row(table, &fields);
    }

    /// Deletes a row, unless another transaction is changing it.
    fn discard(&self, whole: &Whole) {
        self.has_changed.set(true);
        if whole.row.delete() {
            whole.chunks.inspect(|chunks| chunks.delete(whole.table()));
        }
    }

    fn visit(&self, rows: Rows, mut visit: impl FnMut(&Whole)) {
        let snapshot = &Snapshot::of_catalog(self.own.store);
        self.store().each_row_in(snapshot, rows, |row| visit(&Whole { row, chunks: self.chunks(), snapshot }));
    }

    /// Without `wait`, a store that is locked counts as missing.
    pub fn read<T>(wait: bool, read: impl FnOnce(&Catalog) -> T) -> Result<T, Missing> {
        Ok(read(&Catalog::open(own::relations(), sys::AccessShareLock, wait)?))
    }

    pub fn for_writing(wait: bool) -> Result<Catalog, Missing> {
        Catalog::open(own::relations(), sys::RowExclusiveLock, wait)
    }

    /// Keeps collections out until the transaction ends, so that none waits for a row that it has changed.
    pub(super) fn for_editing() -> Result<Catalog, Missing> {
        let own = own::relations().or_else(own::within_script);
        own.inspect(|own| Table::lock(own.store, sys::ShareRowExclusiveLock as i32));
        Catalog::open(own, sys::RowExclusiveLock, true)
    }

    fn row<T>(&self, table: Oid, read: impl Fn(&dyn Fields) -> T) -> Option<T> {
        if is_temporary(table) {
            return local::row(table).map(|row| read(&row));
        }
        let mut result = None;
        self.visit(Rows::Of(table), |row| result = Some(read(row)));
        result
    }

    /// Visits the rows of all tables but the temporary ones.
    pub fn each_row(&self, visit: impl Fn(&dyn Fields)) {
        self.visit(Rows::All, |row| visit(row));
    }

    pub(super) fn summary(&self, table: Oid) -> Result<StoredSummary, Missing> {
        let read = |row: &dyn Fields| match row.word(FORMAT_VERSION).map(|format| format as i32) {
            Some(1..=FORMAT) => match (row.bytes(SUMMARY), note(row)) {
                (Some(bytes), note) => Ok(StoredSummary { bytes, missed: note.is_some(), writer: row.writer() }),
                (None, note) => Err(note.map_or(Missing::Damaged, Missing::Skipped)),
            },
            Some(format) if format > FORMAT => Err(Missing::NewerFormat(format)),
            _ => Err(Missing::Damaged),
        };
        self.row(table, read).unwrap_or(Err(Missing::NotCollected))
    }

    /// The detail and witnesses, if the row still has the summary that ends in `checksum`.
    pub(super) fn detail(&self, table: Oid, checksum: &[u8]) -> Option<StoredDetail> {
        let read = |row: &dyn Fields| {
            let same = row.bytes(SUMMARY).is_some_and(|summary| summary.ends_with(checksum));
            let blobs = [DETAIL, WITNESSES].into_iter().filter_map(|column| row.bytes(column));
            same.then(|| StoredDetail { blobs: blobs.collect(), writer: row.writer() })
        };
        self.row(table, read).flatten()
    }

    pub fn attempt(&self, table: Oid) -> Option<Attempt> {
        self.row(table, |row| Attempt {
            time: row.word(ATTEMPTED_AT).unwrap_or(0),
            note: note(row),
            bytes: (SUMMARY..=WITNESSES).map(|column| row.size(column)).sum(),
            own_bytes: row.size(SUMMARY) + row.size(DETAIL),
        })
    }

    /// The roles of some tables, of the `linked` ones, and of those that were made just before and
    /// after the first. So the work does not grow with the database. Deletes on the way the rows of
    /// tables that were dropped by a session without our hooks.
    pub fn roles_near(&self, tables: &[Oid], linked: &[Oid]) -> Vec<(u32, Roles)> {
        const NEIGHBOURS: usize = 64;
        let mut found: FxHashMap<u32, Option<Roles>> = FxHashMap::default();
        let look_at = |rows: Rows, found: &mut FxHashMap<u32, Option<Roles>>| {
            self.visit(rows, |row| {
                let id = row.table().to_u32();
                found.entry(id).or_insert_with(|| {
                    if Class::of(id.into()).is_none_or(|class| class.is_temporary()) {
                        self.discard(row);
                        return None;
                    }
                    let is_known = row.word(FORMAT_VERSION).is_some_and(|format| (1..=FORMAT.into()).contains(&format));
                    Roles::decode(&row.bytes(ROLES).filter(|_| is_known)?).ok()
                });
            });
        };
        for &table in tables {
            if !found.contains_key(&table.to_u32()) {
                look_at(Rows::Before(table, NEIGHBOURS), &mut found);
                look_at(Rows::From(table, NEIGHBOURS), &mut found);
            }
        }
        linked.iter().for_each(|&table| look_at(Rows::Of(table), &mut found));
        let mut roles: Vec<(u32, Roles)> =
            found.into_iter().filter_map(|(table, roles)| Some((table, roles?))).collect();
        roles.sort_by_key(|(table, _)| *table);
        roles
    }

    fn put(&self, table: Oid, fields: &[(usize, Field)]) {
        // First, so that this session's own cache is invalidated when the row becomes visible.
        xact::invalidate(table);
        if is_temporary(table) {
            local::put(table, fields);
            xact::advance_command();
        } else {
            self.put_row(table, fields);
        }
    }

    /// Stores a row of `lpbound_statistic` as it is given. `None` if it has no table.
    pub(super) fn put_copy(&self, row: &Stored) -> Option<()> {
        let (table, values) =
            (key(row)?, [NOTE, SUMMARY, ROLES, DETAIL, WITNESSES].map(|column| (column, row.bytes(column))));
        let words = [FORMAT_VERSION, ATTEMPTED_AT].map(|column| (column, Field::Word(row.word(column).unwrap_or(0))));
        let values = values.iter().map(|(column, bytes)| (*column, bytes.as_deref().map_or(Field::Null, Field::Bytes)));
        self.put_row(table, &words.into_iter().chain(values).collect::<Vec<_>>());
        Some(())
    }

    /// Deletes a table's row, waiting for another transaction that is changing it.
    pub(super) fn delete(&self, table: Oid) {
        self.has_changed.set(true);
        self.store().delete_rows(Rows::Of(table));
        self.chunks().inspect(|chunks| chunks.delete(table));
        xact::advance_command();
    }

    /// Deletes a table's row, unless another transaction is changing it.
    pub(super) fn forget(&self, table: Oid) {
        self.visit(Rows::Of(table), |row| {
            self.discard(row);
            xact::invalidate(table);
        });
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

    /// The sections that are collected after the detail: `new`, and the stored ones that `is_kept`.
    fn later_sections(&self, table: Oid, mut new: SectionWriter, is_kept: impl Fn(Section) -> bool) -> Vec<u8> {
        if let Some(old) = self.row(table, |row| row.bytes(WITNESSES)).flatten() {
            // What is damaged is not worth keeping.
            let _ = new.copy(&old, is_kept);
        }
        new.finish()
    }

    pub fn put_witnesses(&self, table: Oid, witnesses: SectionWriter) {
        self.put(table, &[(WITNESSES, Field::Bytes(&self.later_sections(table, witnesses, Section::is_borrowed)))]);
    }

    pub fn put_borrowed(&self, table: Oid, roles: &Roles, referenced_tables: &[Lender], borrowed: SectionWriter) {
        let (sections, roles) = (
            self.later_sections(table, borrowed, |section| !section.is_borrowed()),
            Lender::encode_after(roles, referenced_tables),
        );
        let format = (FORMAT_VERSION, Field::Word(FORMAT.into()));
        self.put(table, &[format, (ROLES, Field::Bytes(&roles)), (WITNESSES, Field::Bytes(&sections))]);
    }

    /// The tables from which one has borrowed columns.
    pub fn referenced_tables(&self, table: Oid) -> Vec<Lender> {
        self.row(table, |row| Lender::decode_all(&row.bytes(ROLES)?).ok()).flatten().unwrap_or_default()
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

fn note(row: &dyn Fields) -> Option<String> {
    row.bytes(NOTE).map(|note| text::decode(&note))
}

/// The table of a row of `lpbound_statistic`.
pub(super) fn key(row: &Stored) -> Option<Oid> {
    assert!(row.has_types(&TYPES));
    Some(Oid::from(row.word(TABLE)? as u32))
}
