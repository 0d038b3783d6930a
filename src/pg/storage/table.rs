//! Open tables, and full scans of them.

use crate::pg::lookup::{self, Class};
use crate::pg::memory::Context;
use crate::pg::node::{cells, oids};
use crate::pg::scalar::Scalar;
use crate::pg::{Datum, Oid, compat, sys, text};
use std::ptr::null_mut;

/// The lock that ANALYZE takes. It lets reads and writes go on, and one collection run at a time.
pub const ANALYZE_LOCK: i32 = sys::ShareUpdateExclusiveLock as i32;

/// An open table. Its lock is kept until the transaction ends.
pub struct Table(pub(in crate::pg) sys::Relation);

pub struct Attribute {
    pub number: i16,
    pub name: String,
    pub type_id: Oid,
    pub collation: Oid,
    /// From `ALTER COLUMN ... SET STATISTICS`.
    pub target: Option<i32>,
}

pub struct ForeignKey {
    pub columns: Vec<i16>,
    pub table: Oid,
    pub referenced: Vec<i16>,
}

impl Table {
    /// `None` if the table is gone, or without `wait` if the lock is not free.
    pub fn open(id: Oid, lock: i32, wait: bool) -> Option<Table> {
        // SAFETY: the relation is opened under its lock, and closed on drop.
        unsafe {
            if !wait && !sys::ConditionalLockRelationOid(id, lock) {
                return None;
            }
            let relation = sys::try_relation_open(id, lock);
            if !wait {
                sys::UnlockRelationOid(id, lock);
            }
            (!relation.is_null()).then(|| Table(relation))
        }
    }

    /// Closes the table, and gives up the lock under which it was opened.
    pub fn unlock(self, lock: i32) {
        // SAFETY: it is not closed again.
        unsafe { sys::relation_close(std::mem::ManuallyDrop::new(self).0, lock) }
    }

    /// Whether this transaction holds `lock` on the table, or a stronger one.
    pub fn is_locked(&self, lock: i32) -> bool {
        // SAFETY: an open relation.
        unsafe { sys::CheckRelationLockedByMe(self.0, lock, true) }
    }

    /// Whether another session is waiting because of our `lock`.
    pub fn is_awaited(&self, lock: i32) -> bool {
        // SAFETY: an open relation.
        unsafe { sys::LockHasWaitersRelation(self.0, lock) }
    }

    pub fn class(&self) -> Class {
        // SAFETY: an open relation has its row.
        Class::new(unsafe { &*(*self.0).rd_rel })
    }

    /// The size of a table that has storage.
    pub fn pages(&self) -> u64 {
        if !matches!(self.class().kind(), sys::RELKIND_RELATION | sys::RELKIND_MATVIEW) {
            return 0;
        }
        // SAFETY: an open relation with storage.
        unsafe { sys::RelationGetNumberOfBlocksInFork(self.0, sys::ForkNumber::MAIN_FORKNUM) }.into()
    }

    pub(in crate::pg) fn forms(&self) -> impl Iterator<Item = sys::FormData_pg_attribute> {
        // SAFETY: an open relation has a description with this many attributes.
        unsafe { (0..(*(*self.0).rd_att).natts).map(|at| compat::attribute((*self.0).rd_att, at)) }
    }

    /// The columns that have stored values.
    pub fn attributes(&self) -> Vec<Attribute> {
        let stored = self.forms().filter(|form| !form.attisdropped && form.attgenerated as u8 != b'v');
        let attribute = |form: sys::FormData_pg_attribute| Attribute {
            number: form.attnum,
            name: text::from_name(&form.attname),
            type_id: form.atttypid,
            collation: form.attcollation,
            target: compat::statistics_target(&form),
        };
        stored.map(attribute).collect()
    }

    /// The key columns of each index, with 0 for an expression.
    pub fn indexes(&self) -> Vec<Vec<i16>> {
        // SAFETY: a new list of the OIDs of indexes, whose rows have this many key columns.
        unsafe {
            let key = |form: &sys::FormData_pg_index, _| {
                let columns = (&raw const form.indkey.values).cast::<i16>();
                std::slice::from_raw_parts(columns, form.indnkeyatts as usize).to_vec()
            };
            oids(sys::RelationGetIndexList(self.0))
                .filter_map(|id| lookup::with_row(sys::SysCacheIdentifier::INDEXRELID, id, key))
                .collect()
        }
    }

    pub fn foreign_keys(&self) -> Vec<ForeignKey> {
        // SAFETY: the list belongs to the relation cache, and is copied before any other look-up.
        unsafe {
            let key = |cell: &sys::ListCell| {
                let key = &*cell.ptr_value.cast::<sys::ForeignKeyCacheInfo>();
                let count = key.nkeys as usize;
                ForeignKey {
                    columns: key.conkey[..count].to_vec(),
                    table: key.confrelid,
                    referenced: key.confkey[..count].to_vec(),
                }
            };
            cells(sys::RelationGetFKeyList(self.0)).iter().map(key).collect()
        }
    }

    /// The plain columns of each `CREATE STATISTICS` on this table.
    pub fn statistics_groups(&self) -> Vec<Vec<i16>> {
        const CACHE: sys::SysCacheIdentifier::Type = sys::SysCacheIdentifier::STATEXTOID;
        // SAFETY: a new list of the OIDs of rows in that cache, whose keys are a vector, never NULL.
        unsafe {
            let keys = |_: &Oid, tuple: sys::HeapTuple| {
                let keys = sys::SysCacheGetAttr(CACHE as i32, tuple, compat::STATISTICS_KEYS, &mut false)
                    .cast_mut_ptr::<sys::int2vector>();
                std::slice::from_raw_parts((&raw const (*keys).values).cast::<i16>(), (*keys).dim1 as usize).to_vec()
            };
            oids(sys::RelationGetStatExtList(self.0)).filter_map(|id| lookup::with_row(CACHE, id, keys)).collect()
        }
    }

    /// Visits every row that a snapshot sees, whatever row-level security says. Each column is
    /// given by its number and type. What `visit` allocates in PostgreSQL is freed as it goes.
    pub fn scan(&self, snapshot: &Snapshot, columns: &[(i16, Scalar)], mut visit: impl FnMut(&Row)) {
        let forms: Vec<sys::FormData_pg_attribute> = self.forms().collect();
        assert!(columns.iter().all(|(number, scalar)| forms[*number as usize - 1].atttypid == scalar.type_id));
        let (places, scalars): (Vec<usize>, Vec<Scalar>) =
            columns.iter().map(|&(number, scalar)| (number as usize - 1, scalar)).unzip();
        let (needed, scratch) = (places.iter().max().map_or(0, |last| last + 1) as i32, Context::new());
        // SAFETY: the slot holds each row, deformed far enough, until the next is fetched, and
        // `visit` keeps no datum.
        unsafe {
            let slot = sys::table_slot_create(self.0, null_mut());
            let scan = sys::table_beginscan(self.0, snapshot.0, 0, null_mut());
            for count in 1u64.. {
                if !sys::table_scan_getnextslot(scan, sys::ScanDirection::ForwardScanDirection, slot) {
                    break;
                }
                if i32::from((*slot).tts_nvalid) < needed {
                    sys::slot_getsomeattrs_int(slot, needed);
                }
                scratch.run(|| visit(&Row::new(slot, &scalars, Some(&places))));
                if count % 256 == 0 {
                    scratch.reset();
                }
            }
            sys::ExecDropSingleTupleTableSlot(slot);
            sys::table_endscan(scan);
        }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // After an error, the rollback closes it.
        if !std::thread::panicking() {
            // SAFETY: it is open.
            unsafe { sys::relation_close(self.0, sys::NoLock as i32) }
        }
    }
}

/// A snapshot of all that has committed by now, and of this transaction's own writes.
pub struct Snapshot(sys::Snapshot);

impl Snapshot {
    pub fn latest() -> Snapshot {
        // SAFETY: it is registered until dropped.
        unsafe {
            sys::CommandCounterIncrement();
            Snapshot(sys::RegisterSnapshot(sys::GetLatestSnapshot()))
        }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: it is registered. After an error, the rollback does this.
            unsafe { sys::UnregisterSnapshot(self.0) }
        }
    }
}

/// Some values of the current row of a scan or a sort.
pub struct Row<'a> {
    values: *const Datum,
    nulls: *const bool,
    scalars: &'a [Scalar],
    places: Option<&'a [usize]>,
}

impl<'a> Row<'a> {
    /// # Safety
    /// The slot has deformed values of these types at these places, or else first, while the row is used.
    pub(in crate::pg) unsafe fn new(
        slot: *mut sys::TupleTableSlot,
        scalars: &'a [Scalar],
        places: Option<&'a [usize]>,
    ) -> Row<'a> {
        // SAFETY: the caller's promise.
        unsafe { Row { values: (*slot).tts_values, nulls: (*slot).tts_isnull, scalars, places } }
    }

    /// Calls `read` with the image of a value, unless it is NULL.
    #[inline]
    pub fn image<T>(&self, at: usize, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let (scalar, place) = (&self.scalars[at], self.places.map_or(at, |places| places[at]));
        // SAFETY: the promise made to `new`.
        unsafe { (!*self.nulls.add(place)).then(|| scalar.with_image(*self.values.add(place), read)) }
    }
}
