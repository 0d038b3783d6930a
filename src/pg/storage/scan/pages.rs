//! The rows of a plan's sequential scan of a heap, some pages at a time.
//!
//! PostgreSQL's own scan finds each page and its visible rows. So snapshots, predicate locks, pruning and the sharing of pages among
//! workers are as usual.

use super::tuples::{Layout, Tuples, Walk};
use crate::pg::{compat, sys};
use lpbound_core::engine::{BATCH, Batch, Value, Vector};
use std::ptr::null_mut;

struct Attribute {
    layout: Layout,
    is_wanted: bool,
    /// Its value in rows that are older than it.
    missing: Option<u64>,
}

/// The number of `ctid`, which is the only system column that it can read.
pub const ADDRESS: i16 = sys::SelfItemPointerAttributeNumber as i16;

pub struct PageScan {
    state: *mut sys::ScanState,
    /// Those up to the last that is wanted.
    attributes: Vec<Attribute>,
    tuples: Tuples,
    walk: Walk,
    /// Those of the rows so far, if they are wanted.
    addresses: Option<Vector>,
    /// The page after the last that it has read. `None` at the end.
    next_page: Option<u32>,
}

impl PageScan {
    /// Whether a node is one whose pages can be read in its place.
    ///
    /// # Safety
    /// A valid state.
    pub unsafe fn is_possible(state: *mut sys::PlanState) -> bool {
        // SAFETY: the caller's promise. The cast follows the tag.
        unsafe {
            let query = &*(*state).state;
            (*state).type_ == sys::NodeTag::T_SeqScanState
                && query.es_epq_active.is_null()
                && (*query.es_snapshot).snapshot_type == sys::SnapshotType::SNAPSHOT_MVCC
                && (*(*state.cast::<sys::ScanState>()).ss_currentRelation).rd_tableam == sys::GetHeapamTableAmRoutine()
        }
    }

    /// Reads the attributes with these numbers, which ascend. It may begin at a later page, if the node has never been read.
    ///
    /// # Safety
    /// It [is possible](Self::is_possible) for the node, which outlives the result and is not run meanwhile.
    pub unsafe fn open(state: *mut sys::PlanState, wanted: &[i16], first_page: u32) -> PageScan {
        // SAFETY: the caller's promise. The node starts its scan in much the same way, and will end it.
        unsafe {
            let scan = &mut *state.cast::<sys::ScanState>();
            let (query, table) = (&*scan.ps.state, &*scan.ss_currentRelation);
            if scan.ss_currentScanDesc.is_null() {
                let caller = sys::MemoryContextSwitchTo(query.es_query_cxt);
                scan.ss_currentScanDesc =
                    sys::table_beginscan_strat(scan.ss_currentRelation, query.es_snapshot, 0, null_mut(), true, false);
                sys::MemoryContextSwitchTo(caller);
            }
            let pages = (*scan.ss_currentScanDesc.cast::<sys::HeapScanDescData>()).rs_nblocks;
            if (1..pages).contains(&first_page) {
                sys::heap_setscanlimits(scan.ss_currentScanDesc, first_page, pages - first_page);
            }
            let attribute = |number: i16| {
                let mut is_null = true;
                let missing = sys::getmissingattr(table.rd_att, number.into(), &mut is_null).value() as u64;
                let layout = Layout::of(&compat::attribute(table.rd_att, i32::from(number) - 1));
                Attribute { layout, is_wanted: wanted.contains(&number), missing: (!is_null).then_some(missing) }
            };
            PageScan {
                state: scan,
                attributes: (1..=wanted.last().copied().unwrap_or(0)).map(attribute).collect(),
                tuples: Tuples::new(table.rd_id),
                walk: Walk::default(),
                addresses: wanted.contains(&ADDRESS).then(Vector::default),
                next_page: (first_page == 0 || first_page < pages).then_some(first_page),
            }
        }
    }

    pub fn next_page(&self) -> Option<u32> {
        self.next_page
    }

    /// Copies the next page that has visible rows, and gives the number of the one after it.
    fn fetch(&mut self, rows: &mut Vec<[u32; 2]>) -> Option<u32> {
        // SAFETY: see `open`. With an MVCC snapshot the scan lists each page's visible rows, which stay in place while it is pinned.
        unsafe {
            let (scan, slot) = ((*self.state).ss_currentScanDesc, (*self.state).ss_ScanTupleSlot);
            sys::heap_getnextslot(scan, sys::ScanDirection::ForwardScanDirection, slot).then_some(())?;
            let heap = &mut *scan.cast::<sys::HeapScanDescData>();
            let page = sys::BufferGetPage(heap.rs_cbuf).cast::<u8>();
            let items = page.add(size_of::<sys::PageHeaderData>()).cast::<sys::ItemIdData>();
            let visible = heap.rs_vistuples[..heap.rs_ntuples as usize]
                .iter()
                .map(|&number| &*items.add(usize::from(number) - 1));
            rows.clear();
            rows.extend(visible.map(|item| [item.lp_off(), item.lp_len()]));
            self.tuples.add(std::slice::from_raw_parts(page, sys::BLCKSZ as usize), rows);
            if let Some(addresses) = &mut self.addresses {
                // An `ItemPointerData` has the high half of its page's number first.
                let address = |number: u16| u64::from(heap.rs_cblock.rotate_left(16)) | u64::from(number) << 32;
                heap.rs_vistuples[..rows.len()]
                    .iter()
                    .for_each(|&number| addresses.push(Value::Long(&[address(number)])));
            }
            // The scan takes its last row to have been fetched, and so goes on with the next page.
            heap.rs_cindex = heap.rs_ntuples - 1;
            compat::count_returned_rows((*self.state).ss_currentRelation, rows.len() as i64 - 1);
            Some(heap.rs_cblock + 1)
        }
    }

    /// The wanted attributes of some more rows, as datums. Those that are pointers are valid until the next call.
    pub fn next(&mut self) -> Batch {
        self.tuples.clear();
        let mut rows = Vec::new();
        while self.next_page.is_some() && self.tuples.count() < BATCH && !self.tuples.is_full() {
            self.next_page = self.fetch(&mut rows);
        }
        let (tuples, mut columns) = (&self.tuples, Vec::from_iter(self.addresses.as_mut().map(std::mem::take)));
        self.walk.start(tuples);
        for (at, attribute) in self.attributes.iter().enumerate() {
            if !attribute.is_wanted {
                self.walk.skip(tuples, attribute.layout);
                continue;
            }
            let (mut datums, mut nulls) = (vec![0; tuples.count()], vec![false; tuples.count()]);
            self.walk.read(tuples, attribute.layout, &mut datums, &mut nulls);
            if let Some(missing) = attribute.missing {
                for row in (0..tuples.count()).filter(|&row| tuples.attributes(row) <= at) {
                    (datums[row], nulls[row]) = (missing as i64, false);
                }
            }
            let has_nulls = nulls.iter().fold(false, |any, &own| any | own);
            nulls.truncate(if has_nulls { nulls.len() } else { 0 });
            datums.iter_mut().zip(&nulls).for_each(|(datum, &is_null)| *datum &= i64::from(is_null) - 1);
            columns.push(Vector::new(datums.into_iter().map(|datum| datum as u64).collect(), nulls));
        }
        Batch::new(tuples.count(), columns)
    }
}
