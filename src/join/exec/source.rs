//! Fetches the rows of a custom node's inputs, a batch at a time. Sequential scans of one table share one reading of it.

use crate::pg::c::{MemoryContextReset, slot_getsomeattrs_int};
use crate::pg::node::{Node, Ptr, cells, nodes};
use crate::pg::scalar::extended;
use crate::pg::sys;
use lpbound_core::evaluate::{Set, all_below};

pub const BATCH: usize = Set::BITS as usize;

/// Starts a node's inputs.
///
/// # Safety
/// `node` is being started with these flags.
pub(super) unsafe fn begin_inputs(node: *mut sys::CustomScanState, flags: i32) -> Vec<*mut sys::PlanState> {
    let flags = flags & !(sys::EXEC_FLAG_BACKWARD | sys::EXEC_FLAG_MARK) as i32;
    // SAFETY: the caller's promise.
    unsafe {
        for child in cells((*(*node).ss.ps.plan.cast::<sys::CustomScan>()).custom_plans) {
            let state = sys::ExecInitNode(child.ptr_value.cast(), (*node).ss.ps.state, flags);
            (*node).custom_ps = sys::lappend((*node).custom_ps, state.cast());
        }
        inputs(node).collect()
    }
}

/// # Safety
/// `node` has been started, here and below.
pub unsafe fn inputs(node: *mut sys::CustomScanState) -> impl Iterator<Item = *mut sys::PlanState> {
    // SAFETY: the caller's promise.
    unsafe { cells((*node).custom_ps).iter().map(|cell| cell.ptr_value.cast()) }
}

/// Readies them to be read again.
pub unsafe fn rewind_inputs(node: *mut sys::CustomScanState) {
    // SAFETY: the caller's promise.
    unsafe {
        let changed = (*node).ss.ps.chgParam;
        for child in inputs(node) {
            if !changed.is_null() {
                sys::UpdateChangedParamSet(child, changed);
            }
            // A child whose parameters changed starts again when it is next read.
            if (*child).chgParam.is_null() {
                sys::ExecReScan(child);
            }
        }
    }
}

/// The node's output for its scan tuple, unless its filter rejects that.
pub unsafe fn project_if_wanted(node: *mut sys::CustomScanState) -> Option<*mut sys::TupleTableSlot> {
    // SAFETY: the caller's promise. These are the node's own context, filter and projection.
    unsafe {
        let (state, context) = (&raw mut (*node).ss.ps, (*node).ss.ps.ps_ExprContext);
        if (*state).qual.is_null() || sys::ExecQual((*state).qual, context) {
            return Some((*state).ps_ProjInfo.as_mut().map_or((*context).ecxt_scantuple, |own| sys::ExecProject(own)));
        } else if let Some(counts) = (*state).instrument.as_mut() {
            counts.nfiltered1 += 1.0;
        }
        None
    }
}

/// For a sequential scan that computes nothing: its table, and the place there of each of its columns.
///
/// # Safety
/// A valid state.
pub(super) unsafe fn scanned_table(state: *mut sys::PlanState) -> Option<(sys::Oid, Vec<usize>)> {
    // SAFETY: the caller's promise. The cast follows the tag.
    unsafe {
        let scan = ((*state).type_ == sys::NodeTag::T_SeqScanState && (*(*state).state).es_epq_active.is_null())
            .then(|| &*state.cast::<sys::ScanState>())?;
        let place =
            |entry: Ptr<sys::TargetEntry>| usize::try_from(Node::cast::<sys::Var>(entry.expr())?.varattno - 1).ok();
        Some(((*scan.ss_currentRelation).rd_id, nodes((*(*state).plan).targetlist).map(place).collect::<Option<_>>()?))
    }
}

/// A column of words, which is gathered for a whole batch.
pub(super) struct Gathered {
    pub place: usize,
    pub length: i16,
    pub nulls: Set,
}

/// Why fetching has stopped.
pub(super) enum Pause {
    /// At a row that these members want one by one.
    Row(*mut sys::TupleTableSlot, Set),
    Full,
    End,
}

pub(super) struct Source {
    /// One for each member. With `is_direct`, they are sequential scans, and the first one's scan serves all.
    states: Vec<*mut sys::PlanState>,
    is_direct: bool,
    /// The members that have a filter for us to test, each with that.
    filters: Vec<(usize, *mut sys::ExprState)>,
    /// The members that want their rows one by one, and the columns that any reads.
    singly: Set,
    width: usize,
    pub gathered: Vec<Gathered>,
    pub words: Vec<[u64; BATCH]>,
    rows: usize,
    /// For each member, the rows of the batch that fail its filter, and how many have failed before.
    failed: Vec<(Set, u64)>,
    /// The rows of earlier batches, and those that no member wanted.
    counts: (u64, u64),
}

impl Source {
    /// # Safety
    /// The states are valid while the result is used. They are one, or else `is_direct` and of one table. Their rows have `width` columns.
    pub unsafe fn open(
        states: Vec<*mut sys::PlanState>,
        is_direct: bool,
        singly: Set,
        width: usize,
        gathered: Vec<Gathered>,
    ) -> Source {
        // SAFETY: the caller's promise. A sequential scan's node starts its scan in the same way, and will end it.
        unsafe {
            states.iter().filter(|state| !(***state).chgParam.is_null()).for_each(|&state| sys::ExecReScan(state));
            if is_direct {
                let scan = &mut *states[0].cast::<sys::ScanState>();
                if scan.ss_currentScanDesc.is_null() {
                    let (query, caller) = (&*scan.ps.state, sys::CurrentMemoryContext);
                    sys::CurrentMemoryContext = query.es_query_cxt;
                    scan.ss_currentScanDesc =
                        sys::table_beginscan(scan.ss_currentRelation, query.es_snapshot, 0, std::ptr::null_mut());
                    sys::CurrentMemoryContext = caller;
                }
                (*scan.ss_ScanTupleSlot).tts_tableOid = (*scan.ss_currentRelation).rd_id;
                (*scan.ps.ps_ExprContext).ecxt_scantuple = scan.ss_ScanTupleSlot;
                scan.ps.instrument.as_mut().into_iter().for_each(|counts| sys::InstrStartNode(counts));
            }
            let filters = states
                .iter()
                .map(|&state| (*state).qual)
                .enumerate()
                .filter(|(_, filter)| is_direct && !filter.is_null());
            Source {
                filters: filters.collect(),
                words: vec![[0; BATCH]; gathered.len()],
                failed: vec![(0, 0); states.len()],
                states,
                is_direct,
                singly,
                width,
                gathered,
                rows: 0,
                counts: (0, 0),
            }
        }
    }

    /// The members whose filters the row in the first one's slot fails.
    ///
    /// # Safety
    /// Within pgrx's boundary, as is [`Self::fetch`]. Neither holds anything to drop.
    #[inline]
    unsafe fn failures(&self) -> Set {
        // SAFETY: the caller's promise. All filters are on rows of this table.
        unsafe {
            let context = (*self.states[0]).ps_ExprContext;
            let memory = (*context).ecxt_per_tuple_memory;
            if !(*memory).isReset || !(*memory).firstchild.is_null() {
                MemoryContextReset(memory);
            }
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, memory);
            let failures = self.filters.iter().fold(0, |failures, &(member, filter)| {
                let passes = (*filter).evalfunc.unwrap_unchecked()(filter, context, &mut false).value() as u8 != 0;
                failures | Set::from(!passes) << member
            });
            sys::CurrentMemoryContext = caller;
            failures
        }
    }

    #[inline]
    unsafe fn fetch(&mut self) -> Pause {
        let (state, all) = (self.states[0], all_below(self.states.len()));
        // SAFETY: the caller's promise, and that of `open`.
        unsafe {
            while self.rows < BATCH {
                let slot = if self.is_direct {
                    let scan = &*state.cast::<sys::ScanState>();
                    let next = (*(*scan.ss_currentRelation).rd_tableam).scan_getnextslot.unwrap_unchecked();
                    if !next(scan.ss_currentScanDesc, sys::ScanDirection::ForwardScanDirection, scan.ss_ScanTupleSlot) {
                        return Pause::End;
                    }
                    scan.ss_ScanTupleSlot
                } else {
                    (*state).ExecProcNode.unwrap_unchecked()(state)
                };
                if slot.is_null() || u32::from((*slot).tts_flags) & sys::TTS_FLAG_EMPTY != 0 {
                    return Pause::End;
                }
                let failures = if self.filters.is_empty() { 0 } else { self.failures() };
                if failures == all {
                    self.counts.1 += 1;
                    continue;
                } else if failures != 0 {
                    self.filters
                        .iter()
                        .for_each(|&(member, _)| self.failed[member].0 |= (failures >> member & 1) << self.rows);
                }
                if ((*slot).tts_nvalid as usize) < self.width {
                    slot_getsomeattrs_int(slot, self.width as i32);
                }
                for (column, words) in self.gathered.iter_mut().zip(&mut self.words) {
                    words[self.rows] = extended(*(*slot).tts_values.add(column.place), column.length).value() as u64;
                    column.nulls |= Set::from(*(*slot).tts_isnull.add(column.place)) << self.rows;
                }
                self.rows += 1;
                if self.singly & !failures != 0 {
                    return Pause::Row(slot, self.singly & !failures);
                }
            }
        }
        Pause::Full
    }

    #[inline]
    pub fn next(&mut self) -> Pause {
        // SAFETY: this is the boundary.
        unsafe { sys::ffi::pg_guard_ffi_boundary(|| self.fetch()) }
    }

    /// The rows of the batch that are a member's.
    pub fn rows_of(&self, member: usize) -> Set {
        all_below(self.rows) & !self.failed[member].0
    }

    pub fn clear_batch(&mut self) {
        self.counts.0 += std::mem::take(&mut self.rows) as u64;
        self.gathered.iter_mut().for_each(|column| column.nulls = 0);
        self.failed.iter_mut().for_each(|failed| *failed = (0, failed.1 + u64::from(failed.0.count_ones())));
    }

    /// Tells EXPLAIN what each scan would have counted. The first has all the time and the pages.
    pub fn close(self) {
        for (member, (&state, &(_, failed))) in
            self.states.iter().zip(&self.failed).enumerate().filter(|_| self.is_direct)
        {
            // SAFETY: a valid state.
            unsafe {
                let Some(counts) = (*state).instrument.as_mut() else { continue };
                if member > 0 {
                    sys::InstrStartNode(counts);
                }
                counts.nfiltered1 += (failed + self.counts.1) as f64;
                sys::InstrStopNode(counts, (self.counts.0 - failed) as f64);
            }
        }
    }
}
