//! Reads the plans below the engine in batches.
//!
//! A sequential scan of a heap is read *directly*: by pages, with its filters and columns computed a batch at a time. Those of one
//! table share that reading. Any other plan is asked for each row.

use super::children::renew_rechecked_rows;
use super::expression::{Expression, Scratch, most_bytes};
use crate::join::formula::is_formula;
use crate::pg::node::{Node, Ptr};
use crate::pg::storage::scan::{ADDRESS, PageScan};
use crate::pg::sys;
use lpbound_core::engine::{BATCH, Batch, Inputs, Passes, Program, Scan, Vector, keep_rows};
use lpbound_core::evaluate::Set;

struct Input {
    number: usize,
    state: *mut sys::PlanState,
    columns: Vec<Expression>,
    /// If it can be read directly: its filters that have formulas, and then the others in PostgreSQL's order.
    filters: Option<[Vec<Expression>; 2]>,
}

/// The reading of one round's inputs.
enum Reader {
    /// With the numbers of the attributes that it gives.
    Direct(Box<PageScan>, Vec<i16>),
    /// The place of the scan that is being read.
    Rows(usize),
}

/// The rows of some pages, with the numbers of their attributes.
struct Pages<'a> {
    batch: &'a Batch,
    numbers: &'a [i16],
    passes: Passes<'a>,
}

pub struct Children {
    inputs: Vec<Input>,
    partial: Set,
    scratch: Scratch,
    /// With its first input.
    reader: Option<(usize, Reader)>,
    /// Whether a condition on no table has failed.
    pub is_shut: bool,
}

/// Tells EXPLAIN ANALYZE what a scan would have counted, where `work` gives its rows and those that its filters have rejected.
///
/// # Safety
/// A valid state that is not running.
unsafe fn counted<T>(state: *mut sys::PlanState, work: impl FnOnce() -> (T, [usize; 2])) -> T {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(counts) = (*state).instrument.as_mut() else { return work().0 };
        sys::InstrStartNode(counts);
        let (result, [given, rejected]) = work();
        sys::InstrStopNode(counts, given as f64);
        counts.nfiltered1 += rejected as f64;
        result
    }
}

impl Input {
    /// # Safety
    /// A started plan, which outlives the result.
    unsafe fn new(number: usize, state: *mut sys::PlanState, program: &Program, scratch: Scratch) -> Input {
        // SAFETY: the caller's promise.
        let (plan, has_pages) = unsafe { (Ptr::new((*state).plan).expect("a plan"), PageScan::is_possible(state)) };
        let (outputs, filters) = plan.outputs_and_filters();
        let is_plain =
            |own: &Node| !own.has_subplans() && !own.is_volatile() && own.columns().all(|var| var.varattno > 0);
        let is_address = |own: &Node| own.cast::<sys::Var>().is_some_and(|var| var.varattno == ADDRESS);
        let is_direct = has_pages && outputs.iter().filter(|own| !is_address(own)).chain(&filters).all(is_plain);
        let filters = is_direct.then(|| {
            let (formulas, others): (Vec<Node>, Vec<Node>) = filters.into_iter().partition(|&own| is_formula(own));
            [formulas, others]
                .map(|own| own.into_iter().map(|filter| Expression::new(filter, false, scratch)).collect())
        });
        let column = |(place, output): (usize, Node)| Expression::new(output, program.compares(number, place), scratch);
        Input { number, state, columns: outputs.into_iter().enumerate().map(column).collect(), filters }
    }

    fn expressions(&self) -> impl Iterator<Item = &Expression> {
        self.columns.iter().chain(self.filters.iter().flatten().flatten())
    }

    /// The rows of some pages that are of use, and how many others its own filters have rejected.
    fn filter<'a>(&self, Pages { batch: pages, numbers, passes }: &mut Pages<'a>, scan: &mut Scan) -> (Batch, usize) {
        let [formulas, others] = self.filters.as_ref().expect("a direct scan");
        let apply = |filter: &Expression, batch: &Batch, rows: &mut Vec<u32>| {
            // SAFETY: the batch has all attributes that the scan reads.
            let results = unsafe { filter.evaluate(batch, numbers, 0..batch.rows) };
            keep_rows(rows, |row| results.words[row] != 0);
        };
        let narrowed =
            |batch: &Batch, rows: &[u32]| if rows.len() == batch.rows { batch.clone() } else { batch.pick(rows) };
        let mut rows: Option<Vec<u32>> = None;
        for filter in formulas {
            let rows = rows.get_or_insert_with(|| pages.all_rows());
            if !rows.is_empty() {
                apply(filter, pages, rows);
            }
        }
        let mut rejected = rows.as_ref().map_or(0, |rows| pages.rows - rows.len());
        scan.filter_early(&mut rows, |place| self.columns[place].as_words(pages, numbers), passes);
        let mut batch = rows.map_or_else(|| pages.clone(), |rows| narrowed(pages, &rows));
        for filter in others {
            if batch.rows > 0 {
                let mut rows = batch.all_rows();
                apply(filter, &batch, &mut rows);
                rejected += batch.rows - rows.len();
                batch = narrowed(&batch, &rows);
            }
        }
        (batch, rejected)
    }

    fn give_pages(&self, pages: &mut Pages, scan: &mut Scan, visit: &mut dyn FnMut(&mut Scan, Batch)) {
        let numbers = pages.numbers;
        let work = || {
            let (batch, rejected) = self.filter(pages, scan);
            let counts = [batch.rows, rejected];
            (batch, counts)
        };
        // SAFETY: its own state. The batch has all attributes that the scan reads.
        unsafe {
            let batch = counted(self.state, work);
            let column = |place: usize, rows| self.columns[place].evaluate(&batch, numbers, rows);
            Batch::compute(batch.rows, self.columns.len(), column, |own| visit(scan, own));
        }
    }

    /// Some more rows of its plan, and whether others may follow.
    fn fetch_rows(&self, scratch: Scratch) -> (Batch, bool) {
        let mut columns = vec![Vector::default(); self.columns.len()];
        let (mut room, most) = (Vec::new(), most_bytes());
        for rows in 0..BATCH {
            if columns.iter().any(|own| own.is_long() && own.bytes() > most) {
                return (Batch::new(rows, columns), true);
            }
            // SAFETY: a started plan, whose rows have these columns. Each value is copied before the next row is fetched.
            unsafe {
                let row = sys::ExecProcNode(self.state)
                    .as_mut()
                    .filter(|row| u32::from(row.tts_flags) & sys::TTS_FLAG_EMPTY == 0);
                let Some(row) = row else { return (Batch::new(rows, columns), false) };
                if (row.tts_nvalid as usize) < columns.len() {
                    sys::slot_getsomeattrs_int(row, columns.len() as i32);
                }
                scratch.run(|| {
                    for (place, (values, column)) in columns.iter_mut().zip(&self.columns).enumerate() {
                        let datum = (!*row.tts_isnull.add(place)).then(|| *row.tts_values.add(place));
                        values.push(column.form.value(datum, &mut room));
                    }
                });
            }
        }
        (Batch::new(BATCH, columns), true)
    }
}

impl Children {
    /// # Safety
    /// These are the started plans of a program's inputs, each with its number. They outlive the result, and nothing else runs them.
    pub unsafe fn new(
        states: impl Iterator<Item = (usize, *mut sys::PlanState)>,
        program: &Program,
        partial: Set,
        scratch: Scratch,
    ) -> Children {
        // SAFETY: the caller's promise.
        let inputs = states.map(|(number, state)| unsafe { Input::new(number, state, program, scratch) }).collect();
        Children { inputs, partial, scratch, reader: None, is_shut: false }
    }

    /// Called before they are read again.
    pub fn reset(&mut self) {
        self.reader = None;
        for input in &mut self.inputs {
            let filters = input.filters.iter_mut().flatten().flatten();
            input.columns.iter_mut().chain(filters).for_each(Expression::forget_parameters);
        }
    }

    fn input(&self, number: usize) -> &Input {
        self.inputs.iter().find(|input| input.number == number).expect("an input")
    }

    fn are_direct(&self, scans: &[Scan]) -> bool {
        scans.iter().all(|scan| self.input(scan.input).filters.is_some())
    }

    fn open(&self, scans: &[Scan], page: u32) -> Reader {
        let inputs = || scans.iter().map(|scan| self.input(scan.input));
        // SAFETY: the states of inputs that have not been read in this run. A round's direct scans are all of one table.
        unsafe {
            inputs().filter(|input| !(*input.state).chgParam.is_null()).for_each(|input| sys::ExecReScan(input.state));
            if !self.are_direct(scans) {
                renew_rechecked_rows(self.input(scans[0].input).state);
                return Reader::Rows(0);
            }
            let mut numbers: Vec<i16> = inputs().flat_map(Input::expressions).flat_map(Expression::numbers).collect();
            numbers.sort_unstable();
            numbers.dedup();
            Reader::Direct(PageScan::open(self.input(scans[0].input).state, &numbers, page).into(), numbers)
        }
    }

    fn read_with(
        &self,
        reader: &mut Reader,
        scans: &mut [Scan],
        visit: &mut dyn FnMut(&mut Scan, Batch),
    ) -> Option<u64> {
        match reader {
            Reader::Direct(pages, numbers) => {
                // SAFETY: its own state. The first scan has all the time and the pages.
                let batch = unsafe { counted(self.input(scans[0].input).state, || (pages.next(), [0; 2])) };
                let mut read = Pages { batch: &batch, numbers, passes: Passes::default() };
                scans.iter_mut().for_each(|scan| self.input(scan.input).give_pages(&mut read, scan, visit));
                pages.next_page().map(u64::from)
            }
            Reader::Rows(at) => {
                let (batch, has_more) = self.input(scans[*at].input).fetch_rows(self.scratch);
                visit(&mut scans[*at], batch);
                if !has_more {
                    *at += 1;
                    // SAFETY: an input that has not been read in this run.
                    unsafe { renew_rechecked_rows(self.input(scans.get(*at)?.input).state) };
                }
                Some(0)
            }
        }
    }
}

impl Inputs for Children {
    fn read(&mut self, scans: &mut [Scan], place: u64, visit: &mut dyn FnMut(&mut Scan, Batch)) -> Option<u64> {
        if self.is_shut {
            return None;
        }
        let known = self.reader.take().filter(|(first, _)| *first == scans[0].input);
        let mut reader = known.map_or_else(|| self.open(scans, place as u32), |(_, reader)| reader);
        let next = self.read_with(&mut reader, scans, visit)?;
        self.reader = Some((scans[0].input, reader));
        Some(next)
    }

    fn can_resume(&self, scans: &[Scan]) -> bool {
        self.are_direct(scans)
    }

    fn is_partial(&self, input: usize) -> bool {
        self.partial >> input & 1 == 1
    }
}
