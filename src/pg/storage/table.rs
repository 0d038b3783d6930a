//! Open tables.

use crate::pg::lookup::{self, Class};
use crate::pg::node::{cells, oids};
use crate::pg::{Oid, compat, sys, text, valid};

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
    /// `MaxHeapTuplesPerPage`: each row has at least an aligned header and a line pointer.
    pub const MOST_ROWS_IN_PAGE: usize = (sys::BLCKSZ as usize - size_of::<sys::PageHeaderData>())
        / (size_of::<sys::HeapTupleHeaderData>().next_multiple_of(8) + size_of::<sys::ItemIdData>());

    /// One that the planner has locked.
    pub fn planned(id: Oid) -> Table {
        Table::open(id, sys::NoLock as i32, true).expect("a table that is locked")
    }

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

    /// Waits for a lock, and keeps it until the transaction ends.
    pub fn lock(id: Oid, lock: i32) {
        // SAFETY: plain values.
        unsafe { sys::LockRelationOid(id, lock) }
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

    /// The same for a table that is not open.
    pub fn is_locked_by_us(id: Oid, lock: i32) -> bool {
        let weakest = sys::AccessShareLock as i32;
        Table::open(id, weakest, false).is_some_and(|table| {
            let is_locked = table.is_locked(lock);
            table.unlock(weakest);
            is_locked
        })
    }

    /// Whether another session is waiting because we hold [`ANALYZE_LOCK`].
    pub fn is_awaited(&self) -> bool {
        // SAFETY: an open relation. A lock of this strength is always in the shared table, where the function looks for it.
        unsafe { sys::LockHasWaitersRelation(self.0, ANALYZE_LOCK) }
    }

    /// Whether another session is waiting for all readers to go. It may copy all locks, so it is not to be called often.
    pub fn keeps_out_ddl(&self) -> bool {
        let tag = self.lock_tag();
        // SAFETY: a valid tag. The result has this many entries, in memory that is freed here.
        let look = || unsafe {
            let all = &*sys::GetLockStatusData();
            let is_ours = |other: &sys::LOCKTAG| {
                (other.locktag_type, other.locktag_field1, other.locktag_field2)
                    == (tag.locktag_type, tag.locktag_field1, tag.locktag_field2)
            };
            (0..all.nelements as usize)
                .map(|at| &*all.locks.add(at))
                .any(|lock| is_ours(&lock.locktag) && lock.waitLockMode == sys::AccessExclusiveLock as i32)
        };
        // SAFETY: a valid tag. While all locks on it are weak, the shared table has none.
        (unsafe { sys::LockWaiterCount(&tag) }) > 1 && crate::pg::memory::Context::scratch(look)
    }

    /// As `SET_LOCKTAG_RELATION` makes it.
    fn lock_tag(&self) -> sys::LOCKTAG {
        sys::LOCKTAG {
            locktag_field1: lookup::current_database().to_u32(),
            locktag_field2: self.class().oid.to_u32(),
            locktag_type: sys::LockTagType::LOCKTAG_RELATION as u8,
            locktag_lockmethodid: sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        }
    }

    pub fn class(&self) -> Class {
        // SAFETY: an open relation has its row.
        Class::new(unsafe { &*(*self.0).rd_rel })
    }

    /// The size of a table that has storage.
    pub fn pages(&self) -> u64 {
        if !matches!(self.class().kind(), sys::RELKIND_RELATION | sys::RELKIND_MATVIEW | sys::RELKIND_TOASTVALUE) {
            return 0;
        }
        // SAFETY: an open relation with storage.
        unsafe { sys::RelationGetNumberOfBlocksInFork(self.0, sys::ForkNumber::MAIN_FORKNUM) }.into()
    }

    /// Whether it stores rows, and does so as PostgreSQL usually does.
    pub fn is_heap(&self) -> bool {
        // SAFETY: an open relation.
        unsafe { (*self.0).rd_tableam == sys::GetHeapamTableAmRoutine() }
    }

    /// The rows that its pages can hold, if that is known.
    pub fn capacity(&self) -> Option<u64> {
        match self.class().kind() {
            sys::RELKIND_SEQUENCE => Some(1),
            _ => self.is_heap().then(|| self.pages() * Table::MOST_ROWS_IN_PAGE as u64),
        }
    }

    /// The size of a table with its long values.
    pub fn bytes(&self) -> u64 {
        let lock = sys::AccessShareLock as i32;
        let toast = valid(self.class().reltoastrelid).and_then(|toast| Table::open(toast, lock, false));
        let toast_pages = toast.map_or(0, |toast| {
            let pages = toast.pages();
            toast.unlock(lock);
            pages
        });
        (self.pages() + toast_pages) * u64::from(sys::BLCKSZ)
    }

    /// The IDs of the prepared transactions that may have written to it.
    pub fn prepared_writers(&self) -> Vec<u32> {
        // SAFETY: a valid tag. The result has `count` entries.
        unsafe {
            let tag = self.lock_tag();
            let mut count = 0;
            let holders = sys::GetLockConflicts(&tag, sys::ShareLock as i32, &mut count);
            let found =
                std::slice::from_raw_parts(holders, count as usize).iter().filter_map(compat::prepared_id).collect();
            sys::pfree(holders.cast());
            found
        }
    }

    pub fn triggers(&self) -> &[sys::Trigger] {
        // SAFETY: null, or this many triggers. They last until the table is next rebuilt in the cache, which only taking a lock does.
        unsafe {
            (*self.0)
                .trigdesc
                .as_ref()
                .map_or(&[], |all| std::slice::from_raw_parts(all.triggers, all.numtriggers as usize))
        }
    }

    /// Its CHECK constraints.
    pub fn checks(&self) -> &[sys::ConstrCheck] {
        // SAFETY: null, or this many constraints, which last as its triggers do.
        unsafe {
            let all = (*(*self.0).rd_att).constr.as_ref().filter(|all| all.num_check > 0);
            all.map_or(&[], |all| std::slice::from_raw_parts(all.check, all.num_check.into()))
        }
    }

    /// The tables that foreign keys link it with, either way. Each key has triggers on both sides.
    pub fn linked_tables(&self) -> Vec<Oid> {
        self.triggers().iter().filter_map(|trigger| valid(trigger.tgconstrrelid)).collect()
    }

    /// Whether this transaction has made it, or it is this session's alone. No other has then written to it.
    pub fn is_private(&self) -> bool {
        // SAFETY: an open relation.
        self.class().is_temporary() || unsafe { (*self.0).rd_createSubid } != 0
    }

    /// Its indexes, those that can be read first.
    pub fn index_ids(&self) -> Vec<Oid> {
        // SAFETY: a new list of the OIDs of indexes, and the cache of their rows.
        unsafe {
            let list = sys::RelationGetIndexList(self.0);
            let mut ids: Vec<Oid> = oids(list).collect();
            sys::list_free(list);
            let is_valid = |form: &sys::FormData_pg_index, _| form.indisvalid;
            ids.sort_by_cached_key(|&id| {
                lookup::with_row(sys::SysCacheIdentifier::INDEXRELID, id, is_valid) != Some(true)
            });
            ids
        }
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

    /// Whether a TRUNCATE would empty it in place, since its file is of this very subtransaction.
    pub fn has_new_file(&self) -> bool {
        // SAFETY: an open relation.
        unsafe { compat::file_births(&*self.0) }.contains(&crate::pg::xact::subtransaction_id())
    }

    /// Each index with its key columns, and 0 for an expression.
    pub fn indexes(&self) -> Vec<(Oid, Vec<i16>)> {
        // SAFETY: a new list of the OIDs of indexes, whose rows have this many key columns.
        unsafe {
            let key = |form: &sys::FormData_pg_index, _| {
                let columns = (&raw const form.indkey.values).cast::<i16>();
                std::slice::from_raw_parts(columns, form.indnkeyatts as usize).to_vec()
            };
            oids(sys::RelationGetIndexList(self.0))
                .filter_map(|id| Some((id, lookup::with_row(sys::SysCacheIdentifier::INDEXRELID, id, key)?)))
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

    /// Each `CREATE STATISTICS` on this table, with its plain columns.
    pub fn statistics_groups(&self) -> Vec<(Oid, Vec<i16>)> {
        const CACHE: sys::SysCacheIdentifier::Type = sys::SysCacheIdentifier::STATEXTOID;
        // SAFETY: a new list of the OIDs of rows in that cache, whose keys are a vector, never NULL.
        unsafe {
            let keys = |_: &Oid, tuple: sys::HeapTuple| {
                let keys = sys::SysCacheGetAttr(CACHE as i32, tuple, compat::STATISTICS_KEYS, &mut false)
                    .cast_mut_ptr::<sys::int2vector>();
                std::slice::from_raw_parts((&raw const (*keys).values).cast::<i16>(), (*keys).dim1 as usize).to_vec()
            };
            oids(sys::RelationGetStatExtList(self.0))
                .filter_map(|id| Some((id, lookup::with_row(CACHE, id, keys)?)))
                .collect()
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
