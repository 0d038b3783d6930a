//! Snapshots, and whether one sees the rows of the system catalogs that a plan was made from.

use super::lookup::with_row;
use super::{Datum, Oid, c, sys};
use std::ptr::null_mut;

/// It is registered while it lives, so the rows that it sees are not removed.
pub struct Snapshot(sys::Snapshot);

/// When a row of a catalog was written, for some snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Written {
    Before,
    /// By an earlier command of the snapshot's own transaction.
    BeforeByUs,
    After,
}

impl Snapshot {
    /// Of what has committed by now, and of this transaction's earlier commands.
    pub fn of_catalog(catalog: Oid) -> Snapshot {
        // SAFETY: a valid snapshot.
        unsafe { Snapshot::register(sys::GetCatalogSnapshot(catalog)) }
    }

    /// # Safety
    /// A valid MVCC snapshot.
    pub(super) unsafe fn register(snapshot: sys::Snapshot) -> Snapshot {
        // SAFETY: the caller's promise.
        Snapshot(unsafe { sys::RegisterSnapshot(snapshot) })
    }

    pub(super) fn raw(&self) -> sys::Snapshot {
        self.0
    }

    /// # Safety
    /// A valid row, which has committed or is this transaction's.
    unsafe fn written(&self, row: sys::HeapTuple) -> Written {
        // SAFETY: the caller's promise.
        unsafe {
            let writer = sys::htup::HeapTupleHeaderGetXmin((*row).t_data);
            if sys::TransactionIdIsCurrentTransactionId(writer) {
                let is_earlier = sys::HeapTupleHeaderGetCmin((*row).t_data) < (*self.0).curcid;
                if is_earlier { Written::BeforeByUs } else { Written::After }
            } else if sys::XidInMVCCSnapshot(writer, self.0) {
                Written::After
            } else {
                Written::Before
            }
        }
    }

    /// When a function was made or last changed. `None` if it is gone.
    pub fn function(&self, function: Oid) -> Option<Written> {
        // SAFETY: the cache of pg_proc by OID, and a row of it.
        unsafe { with_row(sys::SysCacheIdentifier::PROCOID, function, |_: &Oid, row| self.written(row)) }
    }

    /// The same for an index. `None` unless it is a valid unique one.
    pub fn unique_index(&self, index: Oid) -> Option<Written> {
        // SAFETY: the cache of pg_index by OID, and a row of it.
        unsafe {
            with_row(sys::SysCacheIdentifier::INDEXRELID, index, |form: &sys::FormData_pg_index, row| {
                (form.indisunique && form.indisvalid).then(|| self.written(row))
            })?
        }
    }

    /// Whether a CHECK or NOT NULL constraint of a table was added or validated after the snapshot.
    pub fn misses_check(&self, table: Oid) -> bool {
        let lock = sys::AccessShareLock as i32;
        let mut misses = false;
        // SAFETY: the usual scan of pg_constraint for one table. After an error, the rollback ends it.
        unsafe {
            let catalog = sys::relation_open(c::ConstraintRelationId.into(), lock);
            let mut key = sys::ScanKeyData::default();
            let column = c::Anum_pg_constraint_conrelid as i16;
            sys::ScanKeyInit(
                &mut key,
                column,
                sys::BTEqualStrategyNumber as u16,
                sys::F_OIDEQ.into(),
                Datum::from(table),
            );
            let index = c::ConstraintRelidTypidNameIndexId.into();
            let scan = sys::systable_beginscan(catalog, index, true, null_mut(), 1, &mut key);
            while let Some(row) = sys::systable_getnext(scan).as_mut() {
                let form = &*sys::heap_tuple_get_struct::<c::FormData_pg_constraint>(row);
                misses |=
                    form.convalidated && b"cn".contains(&(form.contype as u8)) && self.written(row) == Written::After;
            }
            sys::systable_endscan(scan);
            sys::relation_close(catalog, lock);
        }
        misses
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: it was registered. After an error, the rollback does this.
            unsafe { sys::UnregisterSnapshot(self.0) }
        }
    }
}
