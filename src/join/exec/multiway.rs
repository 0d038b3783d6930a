//! The state of a running multiway join.

use super::exchange::Exchange;
use super::read::read;
use super::records::Scan;
use crate::error::Error;
use crate::join::plan::blueprint::{Blueprint, Repeats};
use crate::pg::node::Ptr;
use crate::pg::storage::file::TempFile;
use crate::pg::sys;
use lpbound_core::evaluate::{Multiway, Set, Team, Work, members};

pub struct Execution {
    pub scan: Scan,
    blueprint: Blueprint,
    /// In a parallel plan that has shared memory.
    pub exchange: Option<Exchange>,
    join: Option<Multiway<TempFile>>,
    /// The streams that have been started, and the inputs that the last shows.
    started: usize,
    free: Vec<usize>,
    /// How often the current row is yet to be given.
    owed: u64,
    /// Of the runs that have ended, and their batches.
    finished: (Work, u64),
}

/// Whether the next share of the search is this process's.
fn claim(exchange: &mut Option<Exchange>, blueprint: &Blueprint) -> bool {
    blueprint.private != 0 || exchange.as_mut().is_none_or(Exchange::claim)
}

impl Execution {
    /// # Safety
    /// As for [`Scan::begin`].
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32) -> Execution {
        // SAFETY: the caller's promise.
        let blueprint = unsafe { Ptr::new((*node).ss.ps.plan) }.and_then(Blueprint::of).expect("our plan");
        // SAFETY: the caller's promise.
        let scan = unsafe { Scan::begin(node, flags, &blueprint.keys, blueprint.hidden()) };
        Execution {
            scan,
            blueprint,
            exchange: None,
            join: None,
            started: 0,
            free: Vec::new(),
            owed: 0,
            finished: Default::default(),
        }
    }

    /// Moves to the next row whose keys match, and returns the rows that it stands for.
    #[inline]
    fn next_match(&mut self) -> Option<u64> {
        loop {
            let mut claim = || claim(&mut self.exchange, &self.blueprint);
            match self.join.as_mut().and_then(|join| join.advance(&mut claim)) {
                None => self.next_stream()?,
                weight => return weight,
            }
        }
    }

    #[cold]
    fn next_stream(&mut self) -> Option<()> {
        let (stream, layouts) = (*self.blueprint.streams.get(self.started)?, self.scan.layouts());
        let join = self
            .join
            .get_or_insert_with(|| Multiway::new(read(&mut self.scan, &self.blueprint, self.exchange.as_mut())));
        let free = stream & layouts.iter().rfold(0, |set, layout| set << 1 | Set::from(layout.has_columns));
        (self.started, self.free, join.explains) =
            (self.started + 1, members(free).collect(), self.scan.is_explained());
        let is_alone = self.exchange.is_none() || self.blueprint.private != 0;
        join.may_wait = is_alone && self.blueprint.is_read_whole;
        let is_last = self.started == self.blueprint.streams.len();
        match self.exchange.as_mut().filter(|_| !is_alone) {
            Some(exchange) => join.start(free, is_last, exchange),
            None => join.start(free, is_last, &mut || true),
        }
        // No process may wait for one that is giving rows.
        self.exchange.iter_mut().for_each(Exchange::leave);
        self.scan.blank();
        Some(())
    }

    #[inline]
    fn show(&mut self) {
        self.scan.prepare();
        let join = self.join.as_ref().expect("a row");
        self.free.iter().enumerate().for_each(|(place, &input)| self.scan.show(input, join.payload(place)));
    }

    /// Puts the next row in the scan tuple. `None` at the end.
    #[inline]
    fn advance(&mut self) -> Option<()> {
        if self.owed > 0 {
            self.owed -= 1;
            self.show();
            if self.blueprint.repeats == Repeats::Weighted {
                self.scan.show_weight(self.started - 1, 1);
            }
            return Some(());
        }
        loop {
            let weight = self.next_match()?;
            self.show();
            // EXPLAIN counts the join's rows, which the first stream has all of.
            let rows = if self.started == 1 { weight as f64 } else { 0.0 };
            if !self.scan.passes() {
                self.scan.count(0.0, rows);
                continue;
            }
            match self.blueprint.repeats {
                Repeats::Each => {
                    self.owed = weight - 1;
                    return Some(());
                }
                Repeats::Weighted if self.scan.has_unheeded_weights() => {
                    self.owed = weight - 1;
                    self.scan.show_weight(self.started - 1, 1);
                    return Some(());
                }
                Repeats::Once if self.blueprint.streams.len() == 1 => {}
                Repeats::Once => self.scan.show_weight(self.started - 1, 1),
                Repeats::Weighted => self
                    .scan
                    .show_weight(self.started - 1, weight.try_into().unwrap_or_else(|_| Error::TooManyRows.raise())),
            }
            self.scan.count(rows - 1.0, 0.0);
            return Some(());
        }
    }

    /// The next row, or null at the end.
    #[inline]
    pub fn next_row(&mut self) -> *mut sys::TupleTableSlot {
        self.advance().map_or(std::ptr::null_mut(), |()| self.scan.output())
    }

    /// Frees the rows and the temporary files. The next row asked for reads the inputs again.
    pub fn reset(&mut self) {
        (self.finished, self.started, self.owed) = (self.work(), 0, 0);
        self.join.take().into_iter().for_each(Multiway::close);
    }

    /// The work of all runs so far, and their number of batches.
    pub fn work(&self) -> (Work, u64) {
        let now = self.join.as_ref().map(Multiway::work).unwrap_or_default();
        (self.finished.0 + now.0, self.finished.1 + now.1)
    }
}
