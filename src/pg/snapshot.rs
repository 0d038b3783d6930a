//! Snapshots, and whether one sees the rows of the system catalogs that a plan was made from.

use super::lookup::with_row;
use super::{Datum, Oid, c, sys, xact};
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

    /// That of the running statement.
    pub fn active() -> Option<Snapshot> {
        // SAFETY: a valid snapshot.
        xact::has_snapshot().then(|| unsafe { Snapshot::register(sys::GetActiveSnapshot()) })
    }

    /// Of what has committed by now, whatever the isolation level.
    pub fn latest() -> Snapshot {
        // SAFETY: a valid snapshot.
        unsafe { Snapshot::register(sys::GetLatestSnapshot()) }
    }

    fn data(&self) -> &sys::SnapshotData {
        // SAFETY: it is registered.
        unsafe { &*self.0 }
    }

    /// All transactions before this one had ended for it.
    pub fn oldest_running(&self) -> u64 {
        xact::full_id(self.data().xmin.into())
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

    /// Whether an index was complete before the snapshot, so that it has every row that this sees.
    fn sees_index(&self, index: Oid) -> bool {
        // SAFETY: the cache of pg_index by OID, and a row of it.
        let written = unsafe { with_row(sys::SysCacheIdentifier::INDEXRELID, index, |_: &Oid, row| self.written(row)) };
        written.is_some_and(|written| written != Written::After)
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

/// The rows that a statement may see: those of any of some snapshots.
pub struct Visibility {
    snapshots: Vec<Snapshot>,
    /// Whether it also sees what the running command writes.
    is_later: bool,
}

impl Visibility {
    pub fn of(snapshot: Snapshot) -> Visibility {
        Visibility { snapshots: vec![snapshot], is_later: false }
    }

    /// The next statement takes a snapshot of its own, unless it is within a stable function or a parallel plan.
    pub fn of_next_statement() -> Visibility {
        let mut snapshots: Vec<Snapshot> = Snapshot::active().into_iter().collect();
        // SAFETY: reads a variable of this process, and gives a valid snapshot.
        snapshots
            .extend(unsafe { (!sys::IsInParallelMode()).then(|| Snapshot::register(sys::GetTransactionSnapshot())) });
        Visibility { snapshots, is_later: true }
    }

    pub fn oldest(&self) -> &Snapshot {
        &self.snapshots[0]
    }

    pub fn sees_index(&self, index: Oid) -> bool {
        self.oldest().sees_index(index)
    }

    /// Where two are equal, they see the same rows of other transactions. Of the IDs below a snapshot's last, ever fewer are running.
    pub fn identity(&self) -> Vec<[u64; 3]> {
        let identity =
            |data: &sys::SnapshotData| [xact::full_id(data.xmax.into()), data.xcnt.into(), data.subxcnt as u64];
        self.snapshots.iter().map(|snapshot| identity(snapshot.data())).collect()
    }

    /// It takes no predicate lock.
    ///
    /// # Safety
    /// The row is in `buffer`, which is locked. An error may jump over the caller.
    pub(super) unsafe fn sees(&self, row: &mut sys::HeapTupleData, buffer: sys::Buffer) -> bool {
        self.snapshots.iter().any(|snapshot| {
            let mut data = *snapshot.data();
            data.curcid = if self.is_later { sys::CommandId::MAX } else { data.curcid };
            // SAFETY: the caller's promise. The copy points to the lists of a registered snapshot.
            unsafe { c::HeapTupleSatisfiesVisibility(row, &mut data, buffer) }
        })
    }
}
