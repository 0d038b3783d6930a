//! Each session's statistics, kept until their table's relation cache entry is invalidated.
//!
//! The cache is never borrowed across a call into PostgreSQL, which may invalidate it at any lock.

use super::store::{StoredDetail, StoredSummary};
use super::{Catalog, Changes, Origin, own};
use crate::error::Missing;
use crate::pg::lookup::Class;
use crate::pg::storage::activity;
use crate::pg::storage::expression::Expression;
use crate::pg::{Oid, xact};
use crate::{error, settings};
use lpbound_core::summary::{ColumnSummary, Detail, FIRST_EXPRESSION, Summary};
use once_cell::unsync::OnceCell;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// The statistics of one table.
pub struct Statistics {
    pub summary: Summary,
    pub origin: Origin,
    /// Whether a later collection was skipped, or failed.
    missed: bool,
    /// The transaction that stored the newest part that has been read.
    writer: Cell<Option<u64>>,
    checksum: Vec<u8>,
    detail: OnceCell<Result<Detail, Missing>>,
}

struct Entry {
    value: Result<Rc<Statistics>, Missing>,
    last_used: u64,
}

#[derive(Default)]
struct Cache {
    tables: FxHashMap<Oid, Entry>,
    /// Counts invalidations, so that what was read across one is not kept.
    generation: u64,
    clock: u64,
    next_trim: u64,
    /// The bytes read since the last trim.
    loaded: usize,
}

thread_local!(static CACHE: RefCell<Cache> = RefCell::default());

/// Forgets one relation, or with `None` all.
pub fn invalidate(relation: Option<Oid>) {
    super::pins::invalidate(relation);
    let all = own::invalidate(relation);
    // The cache is gone once the process has begun to exit.
    let _ = CACHE.try_with(|cache| {
        let mut cache = cache.borrow_mut();
        cache.generation += 1;
        match relation.filter(|_| !all) {
            Some(relation) => drop(cache.tables.remove(&relation)),
            None => cache.tables.clear(),
        }
    });
}

/// Reads something, and keeps it unless an invalidation came meanwhile.
fn load<T>(read: impl FnOnce() -> T, keep: impl FnOnce(&mut Cache, &T)) -> T {
    let generation = CACHE.with_borrow(|cache| cache.generation);
    let value = read();
    CACHE.with_borrow_mut(|cache| {
        if cache.generation == generation {
            keep(cache, &value);
        }
    });
    value
}

/// The statistics of a table. Without `wait`, a locked catalog counts as having none.
pub fn lookup(table: Oid, wait: bool) -> Result<Rc<Statistics>, Missing> {
    let cached = CACHE.with_borrow_mut(|cache| {
        cache.clock += 1;
        if cache.clock >= cache.next_trim {
            cache.trim();
        }
        let entry = cache.tables.get_mut(&table)?;
        entry.last_used = cache.clock;
        Some(entry.value.clone())
    });
    let keep = |cache: &mut Cache, value: &Result<Rc<Statistics>, Missing>| {
        if !matches!(value, Err(Missing::Locked)) {
            cache.tables.insert(table, Entry { value: value.clone(), last_used: cache.clock });
        }
    };
    cached.unwrap_or_else(|| load(|| read(table, wait).inspect_err(|why| warn(table, why)), keep))
}

fn read(table: Oid, wait: bool) -> Result<Rc<Statistics>, Missing> {
    let class = Class::of(table).ok_or(Missing::NotCollected)?;
    if class.is_system() {
        return Err(Missing::System);
    }
    let StoredSummary { bytes, missed, writer } = Catalog::read(wait, |catalog| catalog.summary(table))??;
    let summary = Summary::decode(&bytes).map_err(|_| Missing::Damaged)?;
    let origin = Origin::decode(&summary.origin).filter(|origin| origin.table == table).ok_or(Missing::Damaged)?;
    if !origin.describes(&class) {
        return Err(Missing::Rewritten);
    }
    let checksum = bytes[bytes.len().saturating_sub(16)..].to_vec();
    Ok(Rc::new(Statistics { summary, origin, missed, writer: Cell::new(writer), checksum, detail: OnceCell::new() }))
}

fn warn(table: Oid, why: &Missing) {
    if let (Missing::Damaged | Missing::NewerFormat(_), Some(class)) = (why, Class::of(table)) {
        let message = format!("ignoring the lpbound statistics of table \"{}\": {why}", class.name());
        error::warning(&message, &format!("Run ANALYZE {}.", class.qualified_name()));
    }
}

impl Statistics {
    /// The norms of a column, unless its type or collation has changed since they were collected. The number of an
    /// expression is one that [`Self::expression`] has given.
    pub fn column(&self, number: i16, type_id: Oid, collation: Oid) -> Option<&ColumnSummary> {
        let column = self.summary.column(number.try_into().ok()?)?;
        (column.id >= FIRST_EXPRESSION || column.signature == super::signature(type_id, collation)).then_some(column)
    }

    pub fn has_expressions(&self) -> bool {
        self.summary.columns.last().is_some_and(|column| column.id >= FIRST_EXPRESSION)
    }

    /// The norms of an expression, unless it has changed since they were collected.
    pub fn expression(&self, expression: &Expression) -> Option<&ColumnSummary> {
        let signature = expression.signature();
        self.summary.columns.iter().find(|column| column.id >= FIRST_EXPRESSION && column.signature == signature)
    }

    /// The filter statistics, if they have been read.
    pub fn known_detail(&self) -> Option<&Detail> {
        self.detail.get()?.as_ref().ok()
    }

    /// Whether this transaction's snapshot is older than any part that has been read. Witnesses and borrowed columns
    /// are gathered later than the rest, and know nothing of the rows that were gone by then.
    pub fn is_unseen(&self) -> bool {
        self.writer.get().is_some_and(xact::reads_before)
    }

    /// What the next statement may see that these statistics do not describe.
    pub fn changes(&self) -> Changes {
        let changes = self.origin.changes();
        Changes { complete: changes.complete && !self.is_unseen(), ..changes }
    }

    /// For planning: about how many rows have been written since collection, if the table has
    /// this many pages now. Where writes are not counted, its growth tells.
    pub fn arrivals(&self, pages: u64) -> f64 {
        let (changes, before) = (self.origin.counted(), self.origin.pages);
        let grown = pages.saturating_sub(before) as f64 * (self.summary.rows as f64 / before.max(1) as f64).max(1.0);
        if changes.complete { changes.writes as f64 } else { grown.ceil().max(changes.writes as f64) }
    }

    /// Whether PostgreSQL has analyzed the table since collection, and we have not.
    fn is_older(&self) -> bool {
        self.missed || activity::last_analyzed(self.origin.table) > self.origin.time
    }

    /// Whether PostgreSQL's statistics may know of rows that these do not.
    pub fn is_superseded(&self, pages: u64) -> bool {
        self.arrivals(pages) > 0.0 && self.is_older()
    }

    /// Whether they are superseded, after as many writes as make autovacuum analyze a table.
    pub fn is_outgrown(&self, pages: u64) -> bool {
        self.has_turned_over(self.arrivals(pages)) && self.is_older()
    }

    /// Whether this many changes would make autovacuum analyze the table, by default.
    pub fn has_turned_over(&self, changes: f64) -> bool {
        changes > 50.0 + 0.1 * self.summary.rows as f64
    }

    /// The filter statistics, read when first needed. `None` if they cannot be read just now.
    pub fn detail(&self, wait: bool) -> Result<Option<&Detail>, Missing> {
        if self.detail.get().is_none() {
            let table = self.origin.table;
            let Ok(Some(StoredDetail { blobs, writer })) =
                Catalog::read(wait, |catalog| catalog.detail(table, &self.checksum))
            else {
                return Ok(None);
            };
            self.writer.set(writer);
            let _ = self
                .detail
                .set(Detail::decode(blobs).map_err(|_| Missing::Damaged).inspect_err(|why| warn(table, why)));
            let bytes = self.known_detail().map_or(0, Detail::memory);
            CACHE.with_borrow_mut(|cache| {
                cache.loaded += bytes;
                if cache.loaded > settings::cache_size() / 8 {
                    cache.trim();
                }
            });
        }
        self.detail.get().map(|detail| detail.as_ref().map_err(Missing::clone)).transpose()
    }
}

impl Entry {
    fn memory(&self) -> usize {
        let of = |statistics: &Rc<Statistics>| {
            let (summary, detail) = (&statistics.summary, statistics.known_detail());
            size_of::<Statistics>()
                + size_of_val(&summary.columns[..])
                + size_of_val(&summary.groups[..])
                + detail.map_or(0, Detail::memory)
        };
        size_of::<Entry>() + self.value.as_ref().map_or(0, of)
    }
}

impl Cache {
    /// Drops the least recently used entries until the rest fit. Sections are decoded as queries
    /// need them, so this is also done every so many look-ups.
    fn trim(&mut self) {
        (self.next_trim, self.loaded) = (self.clock + 64 + 4 * self.tables.len() as u64, 0);
        let mut memory: usize = self.tables.values().map(Entry::memory).sum();
        if memory > settings::cache_size() {
            let mut oldest: Vec<(u64, u32)> =
                self.tables.iter().map(|(table, entry)| (entry.last_used, table.to_u32())).collect();
            oldest.sort_unstable_by(|a, b| b.cmp(a));
            while let Some((_, table)) = oldest.pop().filter(|_| memory > settings::cache_size()) {
                memory -= self.tables.remove(&table.into()).map_or(0, |entry| entry.memory());
            }
        }
    }
}
