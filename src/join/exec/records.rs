//! Moves values between the slots of a custom node's inputs, records of words, and its scan tuple.
//!
//! A record is a word for each key. If the node uses columns of the input, their length and a weight follow, and then the
//! *payload*: a bit for each that is NULL, a word for each, and the bytes of those passed by reference, whose words are offsets.

use super::source::{Gathered, Pause, Source, begin_inputs, rewind_inputs, scanned_table};
use super::weights::{JoinState, note_join};
use crate::join::plan::blueprint::{Form, KeySource, Nulls};
use crate::pg::node::{Node, Ptr, cells, nodes};
use crate::pg::scalar::{self, Hasher, Scalar};
use crate::pg::storage::file::TempFile;
use crate::pg::{Datum, Oid, compat, sys};
use lpbound_core::evaluate::batches::Layout;
use lpbound_core::evaluate::{Fingerprints, Intake, Member, NULL_KEY, Set};
use std::ops::Range;

struct Key {
    source: KeySource,
    scalar: Scalar,
    is_padded: bool,
    hasher: Option<Hasher>,
    /// The place in the scan tuple of a key that is a column, or else its expression.
    value: Result<usize, *mut sys::ExprState>,
}

struct Column {
    place: usize,
    length: i16,
    by_value: bool,
}

struct Input {
    state: *mut sys::PlanState,
    /// Its columns in the scan tuple, and where each is in the rows that are fetched.
    places: Range<usize>,
    fetched: Vec<usize>,
    /// The table that it reads, if that can be done for it.
    table: Option<Oid>,
    keys: Vec<Key>,
    /// Those that the node's filter and output use.
    columns: Vec<Column>,
}

impl Input {
    fn fetched(&self, place: usize) -> usize {
        self.fetched[place - self.places.start]
    }

    /// Where its keys are in the rows that are fetched, if they are words as they stand, and all that it gives.
    fn plain_keys(&self) -> Option<Vec<(usize, i16)>> {
        let plain = |key: &Key| {
            let place =
                key.value.ok().filter(|_| (key.source.form, key.source.nulls) == (Form::Word, Nulls::Dropped))?;
            Some((self.fetched(place), key.scalar.length))
        };
        self.keys.iter().map(plain).collect::<Option<_>>().filter(|_| self.columns.is_empty())
    }
}

/// The executor's side of a custom node.
pub struct Scan {
    state: *mut sys::PlanState,
    slot: *mut sys::TupleTableSlot,
    context: *mut sys::ExprContext,
    inputs: Vec<Input>,
    /// The places of the weights in the scan tuple.
    weights: Range<usize>,
}

impl Scan {
    /// Starts the inputs. Those that are `hidden` give no columns but NULLs.
    ///
    /// # Safety
    /// `node` is the state of one of our plans, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32, keys: &[KeySource], hidden: Set) -> Scan {
        // SAFETY: the caller's promise. The plan is as `plan/node.rs` made it, with its columns turned
        // into references to the scan tuple.
        unsafe {
            let (parent, slot) = (&raw mut (*node).ss.ps, (*node).ss.ss_ScanTupleSlot);
            let plan = &*(*parent).plan.cast::<sys::CustomScan>();
            let place = |node: Node| node.cast::<sys::Var>().map(|var| var.varattno as usize - 1);
            let outputs = [plan.scan.plan.targetlist, plan.scan.plan.qual]
                .into_iter()
                .filter_map(|list| Ptr::new(list.cast::<sys::Node>()));
            let used: Vec<usize> = outputs.flat_map(Node::descendants).filter_map(place).collect();
            let mut inputs: Vec<Input> = Vec::new();
            for state in begin_inputs(node, flags) {
                let first = inputs.last().map_or(0, |last| last.places.end);
                let places = first..first + cells((*(*state).plan).targetlist).len();
                let column = |place: usize| {
                    let form = compat::attribute((*slot).tts_tupleDescriptor, place as i32);
                    Column { place, length: form.attlen, by_value: form.attbyval }
                };
                let is_shown = |place: &usize| used.contains(place) && hidden >> inputs.len() & 1 == 0;
                let (columns, (table, fetched)) =
                    (places.clone().filter(is_shown).map(column).collect(), scanned_table(state).unzip());
                let fetched = fetched.unwrap_or_else(|| (0..places.len()).collect());
                inputs.push(Input { state, places, fetched, table, keys: Vec::new(), columns });
            }
            for (expression, &source) in nodes::<sys::Node>(plan.custom_exprs).zip(keys) {
                let scalar = Scalar::of(expression.type_id(), source.collation).expect("a key's type");
                let value =
                    place(expression.unlabelled()).ok_or_else(|| sys::ExecInitExpr(expression.raw().cast(), parent));
                let hasher = (source.form == Form::Hash).then(|| Hasher::new(scalar).expect("a key's hash"));
                inputs[source.input].keys.push(Key { source, scalar, is_padded: scalar.is_padded(), hasher, value });
            }
            let weights = inputs.last().map_or(0, |last| last.places.end)..cells(plan.custom_scan_tlist).len();
            if !weights.is_empty() {
                note_join();
            }
            Scan { state: parent, slot, context: (*parent).ps_ExprContext, inputs, weights }
        }
    }

    pub fn layouts(&self) -> Vec<Layout> {
        let layout = |input: &Input| Layout {
            variables: input.keys.iter().map(|key| key.source.variable).collect(),
            has_columns: !input.columns.is_empty(),
        };
        self.inputs.iter().map(layout).collect()
    }

    /// For each input, the rows that the planner expects, and the table whose reading it can share with others.
    pub fn inputs(&self) -> impl Iterator<Item = (f64, Option<Oid>)> {
        // SAFETY: valid states.
        self.inputs.iter().map(|input| (unsafe { (*(*input.state).plan).plan_rows }, input.table))
    }

    /// Whether it has weights, but the aggregates above it take each row once.
    #[inline]
    pub fn has_unheeded_weights(&self) -> bool {
        // SAFETY: the state of one of our nodes.
        !self.weights.is_empty() && unsafe { !(*self.state.cast::<JoinState>()).is_weighed }
    }

    pub fn is_explained(&self) -> bool {
        // SAFETY: a valid state.
        unsafe { !(*self.state).instrument.is_null() }
    }

    pub fn rewind(&self) {
        // SAFETY: a started node.
        unsafe { rewind_inputs(self.state.cast()) }
    }

    /// Readies the scan tuple to be filled in place, and frees what the last row's expressions made.
    #[inline]
    pub fn prepare(&mut self) {
        // SAFETY: a virtual slot and an expression context of this node. A parent may have made the
        // slot copy its values, or cleared it.
        unsafe {
            if u32::from((*self.slot).tts_flags) & (sys::TTS_FLAG_EMPTY | sys::TTS_FLAG_SHOULDFREE) != 0 {
                sys::ExecClearTuple(self.slot);
                (*self.slot).tts_isnull.write_bytes(1, (*(*self.slot).tts_tupleDescriptor).natts as usize);
                sys::ExecStoreVirtualTuple(self.slot);
                (*self.context).ecxt_scantuple = self.slot;
            }
            // An expanded array has a context of its own below this one.
            let memory = &*(*self.context).ecxt_per_tuple_memory;
            if !memory.isReset || !memory.firstchild.is_null() {
                sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory);
            }
        }
    }

    /// Gives all rows of one input, or of some that share the reading of a table, to the intake.
    pub fn read(&mut self, group: &[usize], intake: &mut Intake<TempFile>, strings: &mut Fingerprints<TempFile>) {
        let (mut gathered, mut members, mut singly): (Vec<Gathered>, Vec<(usize, Member)>, Set) = Default::default();
        for (member, &input) in group.iter().enumerate() {
            let Some(keys) = self.inputs[input].plain_keys() else {
                singly |= 1 << member;
                continue;
            };
            let column = |(place, length): (usize, i16)| {
                gathered.iter().position(|known| known.place == place).unwrap_or_else(|| {
                    gathered.push(Gathered { place, length, nulls: 0 });
                    gathered.len() - 1
                })
            };
            members.push((member, Member { input, columns: keys.into_iter().map(column).collect(), rows: 0 }));
        }
        let ((numbers, mut members), mut record): ((Vec<usize>, Vec<Member>), _) =
            (members.into_iter().unzip(), Vec::new());
        let (inputs, table) = (group.iter().map(|&input| &self.inputs[input]), self.inputs[group[0]].table);
        assert!(group.len() == 1 || inputs.clone().all(|input| input.table.is_some() && input.table == table));
        let width = inputs.clone().flat_map(|input| &input.fetched).max().map_or(0, |last| last + 1);
        // SAFETY: the states of our inputs, as just asserted.
        let mut source = unsafe {
            Source::open(inputs.map(|input| input.state).collect(), table.is_some(), singly, width, gathered)
        };
        loop {
            let pause = source.next();
            if let Pause::Row(row, mut wanted) = pause {
                while wanted != 0 {
                    let input = group[wanted.trailing_zeros() as usize];
                    wanted &= wanted - 1;
                    // SAFETY: the row has just been fetched for this input.
                    if unsafe { self.encode(input, &*row, &mut record, strings) } {
                        intake.add(input, &record);
                    }
                }
                continue;
            }
            for (member, &number) in members.iter_mut().zip(&numbers) {
                member.rows = member
                    .columns
                    .iter()
                    .fold(source.rows_of(number), |rows, &column| rows & !source.gathered[column].nulls);
            }
            intake.add_batch(&members, &source.words);
            source.clear_batch();
            if matches!(pause, Pause::End) {
                return source.close();
            }
        }
    }

    /// Makes a row's record, unless it has a NULL key.
    ///
    /// # Safety
    /// The slot has a row of this input, with all its columns.
    #[inline]
    unsafe fn encode(
        &mut self,
        at: usize,
        row: &sys::TupleTableSlot,
        record: &mut Vec<u64>,
        strings: &mut Fingerprints<TempFile>,
    ) -> bool {
        self.prepare();
        record.clear();
        // SAFETY: the caller's promise. Keys are computed from the scan tuple, in memory that is freed for each row.
        unsafe {
            let (input, slot, context) = (&mut self.inputs[at], &mut *self.slot, self.context);
            for (place, &fetched) in input.places.clone().zip(&input.fetched) {
                (*slot.tts_values.add(place), *slot.tts_isnull.add(place)) =
                    (*row.tts_values.add(fetched), *row.tts_isnull.add(fetched));
            }
            let value = |place: usize| (!*slot.tts_isnull.add(place)).then(|| *slot.tts_values.add(place));
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, (*context).ecxt_per_tuple_memory);
            let word = |key: &mut Key| {
                let computed = |expression: *mut sys::ExprState| {
                    let mut null = false;
                    Some(sys::ExecEvalExpr(expression, context, &mut null)).filter(|_| !null)
                };
                match (key.value.map_or_else(computed, value), key.source.nulls) {
                    (datum, Nulls::Flagged) => Some(datum.is_none().into()),
                    (None, nulls) => (nulls == Nulls::Marked).then_some(NULL_KEY),
                    (Some(datum), _) => Some(key.scalar.with_image(datum, |image| match &mut key.hasher {
                        Some(hasher) => hasher.fingerprint(image),
                        None if key.source.form == Form::Word => scalar::word(image) as u64,
                        None => strings.word(if key.is_padded { scalar::unpadded(image) } else { image }),
                    })),
                }
            };
            record.extend(input.keys.iter_mut().map_while(word));
            let is_complete = record.len() == input.keys.len();
            if is_complete && !input.columns.is_empty() {
                add_payload(record, &input.columns, value);
            }
            sys::CurrentMemoryContext = caller;
            is_complete
        }
    }

    /// Makes all of the scan tuple NULL.
    pub fn blank(&mut self) {
        self.prepare();
        // SAFETY: the scan tuple has this many places.
        unsafe { (*self.slot).tts_isnull.write_bytes(1, self.weights.end) }
    }

    /// Puts an input's columns in the scan tuple: NULLs for an empty payload. The caller keeps it in place until the next row.
    #[inline]
    pub fn show(&mut self, at: usize, payload: &[u64]) {
        let columns = &self.inputs[at].columns;
        let values = payload.get(columns.len().div_ceil(64)..).unwrap_or_default();
        for (number, column) in columns.iter().enumerate() {
            let word = values.get(number).filter(|_| payload[number / 64] >> (number % 64) & 1 == 0);
            let datum = |&word: &u64| {
                if column.by_value { Datum::from(word) } else { Datum::from(payload[word as usize..].as_ptr()) }
            };
            // SAFETY: a place within the scan tuple.
            unsafe {
                *(*self.slot).tts_values.add(column.place) = word.map_or(Datum::null(), datum);
                *(*self.slot).tts_isnull.add(column.place) = word.is_none();
            }
        }
    }

    #[inline]
    pub fn show_weight(&mut self, number: usize, weight: i64) {
        let place = self.weights.clone().nth(number).expect("a weight's place");
        // SAFETY: a place within the scan tuple.
        unsafe {
            (*(*self.slot).tts_values.add(place), *(*self.slot).tts_isnull.add(place)) = (Datum::from(weight), false)
        }
    }

    /// Whether the scan tuple passes the node's filter.
    #[inline]
    pub fn passes(&self) -> bool {
        // SAFETY: the filter reads the scan tuple.
        unsafe { (*self.state).qual.is_null() || sys::ExecQual((*self.state).qual, self.context) }
    }

    /// Adds to the rows that EXPLAIN shows as given, and as removed by the filter.
    #[inline]
    pub fn count(&self, given: f64, removed: f64) {
        // SAFETY: a valid state.
        if let Some(counts) = unsafe { (*self.state).instrument.as_mut() } {
            (counts.tuplecount, counts.nfiltered1) = (counts.tuplecount + given, counts.nfiltered1 + removed);
        }
    }

    /// The node's row for the scan tuple.
    #[inline]
    pub fn output(&self) -> *mut sys::TupleTableSlot {
        // SAFETY: the projection reads the scan tuple.
        unsafe { (*self.state).ps_ProjInfo.as_mut().map_or(self.slot, |projection| sys::ExecProject(projection)) }
    }
}

/// # Safety
/// `value` gives the columns' datums by their places.
#[inline]
unsafe fn add_payload(record: &mut Vec<u64>, columns: &[Column], value: impl Fn(usize) -> Option<Datum>) {
    let (start, bitmap) = (record.len() + 2, columns.len().div_ceil(64));
    record.resize(start + bitmap + columns.len(), 0);
    for (number, column) in columns.iter().enumerate() {
        match value(column.place) {
            None => record[start + number / 64] |= 1 << (number % 64),
            Some(datum) if column.by_value => record[start + bitmap + number] = datum.value() as u64,
            Some(datum) => {
                // SAFETY: the caller's promise.
                let place = unsafe { append(record, datum, column.length) };
                record[start + bitmap + number] = (place - start) as u64;
            }
        }
    }
    (record[start - 2], record[start - 1]) = ((record.len() - start + 1) as u64, 1);
}

/// Copies a value that is passed by reference to the end of a record, and returns where it starts.
///
/// # Safety
/// `datum` is of a type with this length.
pub(super) unsafe fn append(record: &mut Vec<u64>, mut datum: Datum, length: i16) -> usize {
    // SAFETY: the caller's promise, and the record is made long enough. A pointer to a value on
    // disk stays good for the query, but one into another node's memory does not.
    unsafe {
        if length == -1
            && pgrx::varatt_is_1b_e(datum.cast_mut_ptr())
            && u32::from(pgrx::vartag_external(datum.cast_mut_ptr())) != sys::vartag_external::VARTAG_ONDISK
        {
            datum = sys::detoast_external_attr(datum.cast_mut_ptr()).into();
        }
        let size = match length {
            -1 => pgrx::varsize_any(datum.cast_mut_ptr()),
            -2 => std::ffi::CStr::from_ptr(datum.cast_mut_ptr()).count_bytes() + 1,
            length => length as usize,
        };
        let start = record.len();
        record.resize(start + size.div_ceil(8), 0);
        record.as_mut_ptr().add(start).cast::<u8>().copy_from_nonoverlapping(datum.cast_mut_ptr(), size);
        start
    }
}
