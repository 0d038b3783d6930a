//! Searching an index, and fetching the rows of its entries.
//!
//! Both are done for all versions of a row, whose visibility is then tested here. So a serializable transaction takes no predicate lock.

use super::Tuples;
use crate::pg::node::Ptr;
use crate::pg::scalar::Constant;
use crate::pg::snapshot::Visibility;
use crate::pg::storage::table::Table;
use crate::pg::{Datum, Oid, c, check_interrupts, compat, sys};
use pgrx::itemptr::{item_pointer_get_both, item_pointer_set_all};
use std::ptr::null_mut;
use std::rc::Rc;

/// The page of a row, and its number there.
pub type Place = (u32, u16);

/// A condition on one column of an index.
#[derive(Clone)]
pub struct IndexKey {
    /// Counted from zero.
    pub column: usize,
    /// An operator of the column's family, and values of its right type. It is to hold for any of them. `None` is IS NULL.
    pub comparison: Option<(Oid, Rc<[Constant]>)>,
}

impl IndexKey {
    pub fn searches(&self) -> usize {
        self.comparison.as_ref().map_or(1, |(_, values)| values.len())
    }

    /// It has no value yet.
    fn scan_key(&self, index: Ptr<sys::IndexOptInfo>) -> sys::ScanKeyData {
        let mut key = sys::ScanKeyData { sk_attno: self.column as i16 + 1, ..Default::default() };
        let Some((operator, _)) = self.comparison else {
            return sys::ScanKeyData { sk_flags: (sys::SK_ISNULL | sys::SK_SEARCHNULL) as i32, ..key };
        };
        let (family, collation) = index.order_of(self.column);
        let mut strategy = 0;
        let [mut left, mut right] = [Oid::INVALID; 2];
        // SAFETY: each writes its outputs. An operator that is not of the family gives an error.
        unsafe {
            sys::get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut right);
            let function = sys::get_opcode(operator);
            sys::ScanKeyEntryInitialize(
                &mut key,
                0,
                key.sk_attno,
                strategy as u16,
                right,
                collation,
                function,
                Datum::null(),
            );
        }
        key
    }
}

impl Table {
    /// Adds the places of an index's entries for some keys, which are in the order of its columns. It stops once `found` has over `most`.
    /// Gives the number of searches that it has made.
    ///
    /// The index is a B-tree or a hash index of this table, and the planner has locked it.
    pub fn search(
        &self,
        index: Ptr<sys::IndexOptInfo>,
        keys: &[IndexKey],
        most: usize,
        found: &mut Vec<Place>,
    ) -> usize {
        let mut scan_keys: Vec<sys::ScanKeyData> = keys.iter().map(|key| key.scan_key(index)).collect();
        let searches: usize = keys.iter().map(IndexKey::searches).product();
        let count = keys.len() as i32;
        let mut done = 0;
        found.reserve((most + 1).saturating_sub(found.len()));
        // SAFETY: the usual sequence of a scan, whose keys have values of their types. The list has its room before the part that
        // must not unwind. After an error, the rollback closes the index.
        unsafe {
            let opened = sys::index_open(index.indexoid, sys::NoLock as i32);
            let scan = compat::begin_index_scan(self.0, opened, &raw mut sys::SnapshotAnyData, count);
            while done < searches && found.len() <= most {
                check_interrupts();
                set_values(keys, done, &mut scan_keys);
                sys::index_rescan(scan, scan_keys.as_mut_ptr(), count, null_mut(), 0);
                let next = || c::index_getnext_tid(scan, sys::ScanDirection::ForwardScanDirection).as_ref();
                let room = most + 1 - found.len();
                let places = std::iter::from_fn(next).take(room).map(|&entry| item_pointer_get_both(entry));
                sys::ffi::pg_guard_ffi_boundary(|| found.extend(places));
                done += 1;
            }
            sys::index_endscan(scan);
            sys::index_close(opened, sys::NoLock as i32);
        }
        done
    }

    /// Copies the visible rows of a heap that some index entries lead to. The places are sorted, and were found after the snapshots
    /// were taken. So a row that has since been given one of them is not visible.
    pub fn fetch(&self, places: &[Place], visibility: &Visibility) -> Tuples {
        assert!(self.is_heap());
        let mut tuples = Tuples::new(self.class().oid);
        let mut visible = Vec::with_capacity(Table::MOST_ROWS_IN_PAGE);
        for of_page in places.chunk_by(|a, b| a.0 == b.0) {
            check_interrupts();
            // SAFETY: a page of an open heap, which is pinned and locked while its rows are read. The list has room for all of them.
            unsafe {
                let buffer = sys::ReadBuffer(self.0, of_page[0].0);
                sys::LockBuffer(buffer, sys::BUFFER_LOCK_SHARE as i32);
                let follow = |&place: &Place| self.follow_chain(place, buffer, visibility, &mut visible);
                sys::ffi::pg_guard_ffi_boundary(|| of_page.iter().for_each(follow));
                for row in visible.drain(..) {
                    tuples.add(std::slice::from_raw_parts(row.t_data.cast(), row.t_len as usize), &[[0, row.t_len]]);
                }
                sys::UnlockReleaseBuffer(buffer);
            }
        }
        tuples
    }

    /// Lists the visible versions that one entry stands for. An update that changes no indexed column makes no entry of its own.
    ///
    /// # Safety
    /// `buffer` has the place's page, and is locked. An error may jump over the caller.
    unsafe fn follow_chain(
        &self,
        place: Place,
        buffer: sys::Buffer,
        visibility: &Visibility,
        visible: &mut Vec<sys::HeapTupleData>,
    ) {
        let mut pointer = sys::ItemPointerData::default();
        item_pointer_set_all(&mut pointer, place.0, place.1);
        let mut row = sys::HeapTupleData::default();
        let mut is_first = true;
        let any = &raw mut sys::SnapshotAnyData;
        // SAFETY: the caller's promise.
        unsafe {
            while c::heap_hot_search_buffer(&mut pointer, self.0, buffer, any, &mut row, null_mut(), is_first) {
                is_first = false;
                if visibility.sees(&mut row, buffer) {
                    visible.push(row);
                }
            }
        }
    }
}

/// Gives the keys the combination of values that has some number.
fn set_values(keys: &[IndexKey], mut number: usize, scan_keys: &mut [sys::ScanKeyData]) {
    for (key, scan_key) in keys.iter().zip(scan_keys).rev() {
        if let Some((_, values)) = &key.comparison {
            scan_key.sk_argument = values[number % values.len()].datum;
            number /= values.len();
        }
    }
}
