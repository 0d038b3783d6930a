//! Full scans of a table, a few pages at a time.
//!
//! A heap is read directly. That is quicker, and as with ANALYZE's own sample, it takes no predicate
//! lock and does not count as a scan of the table. A scan gives [`Tuples`], of which a [`Reader`] makes a [`Batch`] of columns.

mod batch;
mod index;
mod pages;
mod reader;
mod tuples;
mod versions;

pub use batch::{Absent, Batch, Head};
pub use index::{IndexKey, Place};
pub use pages::{ADDRESS, PageScan};
pub use reader::{Field, Reader};
pub use tuples::Tuples;
pub use versions::Version;

use super::table::Table;
use crate::pg::memory::Context;
use crate::pg::snapshot::{Snapshot, Visibility};
use crate::pg::{sys, xact};
use std::ptr::null_mut;

/// The statement's snapshot while it lives.
pub struct ActiveSnapshot(());

impl ActiveSnapshot {
    /// Of all that has committed by now, and of this transaction's own writes.
    pub fn latest() -> ActiveSnapshot {
        // SAFETY: it is popped when dropped.
        unsafe {
            sys::CommandCounterIncrement();
            sys::PushActiveSnapshot(sys::GetLatestSnapshot());
        }
        ActiveSnapshot(())
    }
}

impl Drop for ActiveSnapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: it was pushed. After an error, the rollback does this.
            unsafe { sys::PopActiveSnapshot() }
        }
    }
}

impl Table {
    /// Visits every row that the statement's snapshot sees, whatever row-level security says. `pause` is called
    /// often, while no page is pinned by a heap's scan. What `visit` allocates in PostgreSQL is freed as it goes.
    pub fn scan(&self, pause: &dyn Fn(), mut visit: impl FnMut(&mut Tuples)) {
        let visibility = Visibility::of(Snapshot::active().expect("a snapshot"));
        let (mut tuples, scratch) = (Tuples::new(self.class().oid), Context::new());
        let mut pass_on = |tuples: &mut Tuples| {
            scratch.run(|| visit(tuples));
            // SAFETY: `visit` keeps no datum.
            unsafe { scratch.reset() };
            tuples.clear();
            pause();
        };
        // Only the access method's own scan notices that this setting has let VACUUM remove rows early.
        let prunes_early = xact::optional_setting(c"old_snapshot_threshold").is_some_and(|minutes| minutes != "-1");
        if self.is_heap() && !prunes_early {
            self.each_page(&visibility, |page, rows| {
                tuples.add(page, rows);
                if tuples.is_full() {
                    pass_on(&mut tuples);
                }
            });
        } else {
            self.scan_rows(&mut tuples, &mut pass_on);
        }
        pass_on(&mut tuples);
    }

    /// Visits a copy of each page of a heap, with the offset and the length of each row that is visible. No page is pinned meanwhile.
    fn each_page(&self, visibility: &Visibility, mut visit: impl FnMut(&[u8], &[[u32; 2]])) {
        let mut visible = Vec::new();
        let mut copy = vec![0u8; sys::BLCKSZ as usize];
        // SAFETY: a plain value.
        let strategy = unsafe { sys::GetAccessStrategy(sys::BufferAccessStrategyType::BAS_BULKREAD) };
        for block in 0..self.pages() as sys::BlockNumber {
            // SAFETY: a page of an open heap. It is pinned and locked while it is read.
            unsafe {
                let (fork, mode) = (sys::ForkNumber::MAIN_FORKNUM, sys::ReadBufferMode::RBM_NORMAL);
                let buffer = sys::ReadBufferExtended(self.0, fork, block, mode, strategy);
                sys::LockBuffer(buffer, sys::BUFFER_LOCK_SHARE as i32);
                let page = sys::BufferGetPage(buffer);
                self.find_visible(block, buffer, page, visibility, &mut visible);
                copy.as_mut_ptr().copy_from_nonoverlapping(page.cast(), copy.len());
                sys::UnlockReleaseBuffer(buffer);
            }
            visit(&copy, &visible);
        }
        // SAFETY: it is not used again.
        unsafe { sys::FreeAccessStrategy(strategy) }
    }

    /// Lists the offset and the length of each row of a page that is visible.
    ///
    /// # Safety
    /// The page is that of `buffer`, which holds this block of the table and is locked.
    unsafe fn find_visible(
        &self,
        block: u32,
        buffer: sys::Buffer,
        page: sys::Page,
        visibility: &Visibility,
        visible: &mut Vec<[u32; 2]>,
    ) {
        const HEADER: usize = size_of::<sys::PageHeaderData>();
        // SAFETY: the caller's promise. The list has its room before the part that must not unwind.
        unsafe {
            let header = &*page.cast::<sys::PageHeaderData>();
            let count = usize::from(header.pd_lower).saturating_sub(HEADER) / size_of::<sys::ItemIdData>();
            let items = std::slice::from_raw_parts(page.add(HEADER).cast::<sys::ItemIdData>(), count);
            let items = (1..).zip(items).filter(|(_, item)| item.lp_flags() == sys::LP_NORMAL);
            let place = |(_, item): (u16, &sys::ItemIdData)| [item.lp_off(), item.lp_len()];
            visible.clear();
            visible.reserve(count);
            if u32::from(header.pd_flags) & sys::PD_ALL_VISIBLE != 0 {
                return visible.extend(items.map(place));
            }
            let ip_blkid = sys::BlockIdData { bi_hi: (block >> 16) as u16, bi_lo: block as u16 };
            let is_visible = |&(ip_posid, item): &(u16, &sys::ItemIdData)| {
                let mut tuple = sys::HeapTupleData {
                    t_len: item.lp_len(),
                    t_self: sys::ItemPointerData { ip_blkid, ip_posid },
                    t_tableOid: (*self.0).rd_id,
                    t_data: page.add(item.lp_off() as usize).cast(),
                };
                visibility.sees(&mut tuple, buffer)
            };
            sys::ffi::pg_guard_ffi_boundary(|| visible.extend(items.filter(is_visible).map(place)));
        }
    }

    fn scan_rows(&self, tuples: &mut Tuples, pass_on: &mut dyn FnMut(&mut Tuples)) {
        // SAFETY: the slot holds each row until the next is fetched, and gives it in a heap's format.
        unsafe {
            let slot = sys::table_slot_create(self.0, null_mut());
            let scan = sys::table_beginscan(self.0, sys::GetActiveSnapshot(), 0, null_mut());
            while sys::table_scan_getnextslot(scan, sys::ScanDirection::ForwardScanDirection, slot) {
                let mut is_copy = false;
                let tuple = sys::ExecFetchSlotHeapTuple(slot, false, &mut is_copy);
                let length = (*tuple).t_len;
                tuples.add(std::slice::from_raw_parts((*tuple).t_data.cast(), length as usize), &[[0, length]]);
                if is_copy {
                    sys::heap_freetuple(tuple);
                }
                if tuples.is_full() {
                    pass_on(tuples);
                }
            }
            sys::ExecDropSingleTupleTableSlot(slot);
            sys::table_endscan(scan);
        }
    }
}
