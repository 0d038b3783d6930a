//! The state of a running node. It lets its input find the first row. For each further one, it gives that a new scan of the index,
//! with more keys.

use super::layout::Layout;
use crate::join::exec::rewind_children;
use crate::join::plan::Provider;
use crate::pg::node::Ptr;
use crate::pg::planning::plan::Plan;
use crate::pg::{Datum, Oid, compat, lookup, sys};
use crate::rewrite::nodes::relay::{Relay, Slot};
use std::ptr::null_mut;

/// What a search asks of a column, beside its value in the last row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Test {
    Same,
    Beyond,
    Null,
    NotNull,
}

/// The rows that have the last row's values in so many columns, and pass a test of the next.
#[derive(Clone, Copy)]
struct Search {
    same: usize,
    test: Test,
}

/// A key column of the index.
struct Column {
    /// Its numbers in the index and in the table.
    key: i16,
    number: i16,
    meets_nulls_first: bool,
    /// The keys for [`Test::Same`] and [`Test::Beyond`], without their value.
    same: sys::ScanKeyData,
    beyond: sys::ScanKeyData,
}

impl Column {
    /// # Safety
    /// An open B-tree that has a key column at this place.
    unsafe fn of(index: &sys::RelationData, place: usize, is_backward: bool) -> Column {
        // SAFETY: the caller's promise. Each array has an entry for each key column.
        unsafe {
            let (family, type_id) = (*index.rd_opfamily.add(place), *index.rd_opcintype.add(place));
            let (key, collation, options) =
                (place as i16 + 1, *index.rd_indcollation.add(place), *index.rd_indoption.add(place) as u32);
            let with = |strategy: i16| {
                let mut own = sys::ScanKeyData::default();
                let function = sys::get_opcode(lookup::family_operator(family, type_id, type_id, strategy));
                sys::ScanKeyEntryInitialize(
                    &mut own,
                    0,
                    key,
                    strategy as u16,
                    type_id,
                    collation,
                    function,
                    Datum::null(),
                );
                own
            };
            let is_descending = (options & sys::INDOPTION_DESC != 0) != is_backward;
            Column {
                key,
                number: (*index.rd_index).indkey.values.as_slice(place + 1)[place],
                meets_nulls_first: (options & sys::INDOPTION_NULLS_FIRST != 0) != is_backward,
                same: with(3),
                beyond: with(if is_descending { 1 } else { 5 }),
            }
        }
    }

    fn key(&self, test: Test, value: Option<Datum>) -> sys::ScanKeyData {
        let flag = match (test, value) {
            (Test::Same, Some(sk_argument)) => return sys::ScanKeyData { sk_argument, ..self.same },
            (Test::Beyond, Some(sk_argument)) => return sys::ScanKeyData { sk_argument, ..self.beyond },
            (Test::Same | Test::Null, _) => sys::SK_SEARCHNULL,
            (Test::Beyond | Test::NotNull, _) => sys::SK_SEARCHNOTNULL,
        };
        sys::ScanKeyData {
            sk_flags: (sys::SK_ISNULL | flag) as i32,
            sk_attno: self.key,
            sk_subtype: Oid::INVALID,
            ..Default::default()
        }
    }
}

pub struct SkipScan {
    relay: Relay,
    scan: *mut sys::IndexScanState,
    layout: Layout,
    /// They are made for the first row.
    columns: Vec<Column>,
    /// A copy of the last row that was the first of a search.
    last: Slot,
    /// The searches that are yet to be made for it, from the end.
    waiting: Vec<Search>,
    /// Whether the input's next row is wanted, and whether that is one of some ties.
    is_reading: bool,
    is_in_ties: bool,
}

impl SkipScan {
    /// # Safety
    /// `node` is the state of a plan of this node, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32) -> SkipScan {
        // SAFETY: the caller's promise. Its input is an index scan.
        unsafe {
            let relay = Relay::begin(node, flags);
            let (scan, plan): (*mut sys::IndexScanState, Plan) =
                (relay.input.cast(), Ptr::new((*node).ss.ps.plan).expect("a plan"));
            let description = (*(*scan).ss.ss_ScanTupleSlot).tts_tupleDescriptor;
            let last = sys::ExecInitExtraTupleSlot((*node).ss.ps.state, description, &raw const sys::TTSOpsVirtual);
            let layout = plan.private(Provider::SkipScan).expect("a layout");
            SkipScan {
                relay,
                scan,
                layout,
                columns: Vec::new(),
                last,
                waiting: Vec::new(),
                is_reading: true,
                is_in_ties: false,
            }
        }
    }

    fn last_value(&self, column: &Column) -> Option<Datum> {
        let at = column.number as usize - 1;
        // SAFETY: a virtual slot that has a row of the table.
        unsafe { (!*(*self.last).tts_isnull.add(at)).then(|| *(*self.last).tts_values.add(at)) }
    }

    /// Notes the input's row as the first of its group, and what follows from it.
    fn note_first_row(&mut self) {
        let Layout { ref columns, groups, is_backward, passes_nulls, takes_ties } = self.layout;
        // SAFETY: the input has just given a row, so its index is open and its scan tuple has that row.
        unsafe {
            if self.columns.is_empty() {
                self.columns = columns
                    .iter()
                    .map(|&place| Column::of(&*(*self.scan).iss_RelationDesc, place, is_backward))
                    .collect();
            }
            sys::ExecCopySlot(self.last, (*self.scan).ss.ss_ScanTupleSlot);
        }
        self.waiting.clear();
        for (same, column) in self.columns[..groups].iter().enumerate() {
            let tests: &[Test] = match (self.last_value(column), column.meets_nulls_first) {
                (Some(_), true) => &[Test::Beyond],
                (Some(_), false) => &[Test::Null, Test::Beyond],
                (None, true) => &[Test::NotNull],
                (None, false) => &[],
            };
            self.waiting.extend(tests.iter().map(|&test| Search { same, test }));
        }
        let same = self.columns.len().saturating_sub(1);
        if takes_ties {
            self.waiting.push(Search { same, test: Test::Same });
        }
        if passes_nulls && self.last_value(&self.columns[same]).is_none() {
            self.waiting.push(Search { same, test: Test::NotNull });
        }
    }

    fn end_scan(&mut self) {
        // SAFETY: null or the input's scan, which begins another if it has none.
        unsafe {
            if let Some(scan) = std::mem::take(&mut (*self.scan).iss_ScanDesc).as_mut() {
                sys::index_endscan(scan);
            }
        }
    }

    fn seek(&mut self, Search { same, test }: Search) {
        let tests = std::iter::repeat_n(Test::Same, same).chain([test]);
        let mut keys: Vec<_> =
            self.columns.iter().zip(tests).map(|(column, test)| column.key(test, self.last_value(column))).collect();
        self.end_scan();
        // SAFETY: the input has run, so its own keys are ready. A scan copies its keys, whose values last until it has given a row that
        // is not a tie. They are in the order of their columns.
        unsafe {
            let scan = &mut *self.scan;
            keys.extend((0..scan.iss_NumScanKeys as usize).map(|at| *scan.iss_ScanKeys.add(at)));
            keys.sort_by_key(|key| key.sk_attno);
            let (snapshot, count) = ((*scan.ss.ps.state).es_snapshot, keys.len() as i32);
            scan.iss_ScanDesc =
                compat::begin_index_scan(scan.ss.ss_currentRelation, scan.iss_RelationDesc, snapshot, count);
            sys::index_rescan(scan.iss_ScanDesc, keys.as_mut_ptr(), count, null_mut(), 0);
            scan.iss_ReachedEnd = false;
        }
        (self.is_reading, self.is_in_ties) = (true, test == Test::Same);
    }

    /// The next row, or null at the end.
    pub fn next_row(&mut self) -> Slot {
        while !(self.is_reading && self.relay.read()) {
            self.is_reading = false;
            let Some(search) = self.waiting.pop() else { return null_mut() };
            self.seek(search);
        }
        if !self.is_in_ties {
            self.is_reading = false;
            self.note_first_row();
        }
        self.relay.output().expect("no filter")
    }

    pub fn rescan(&mut self) {
        self.reset();
        // SAFETY: its own node.
        unsafe { rewind_children(self.relay.node) }
    }

    pub fn reset(&mut self) {
        self.end_scan();
        self.waiting.clear();
        (self.is_reading, self.is_in_ties) = (true, false);
    }
}
