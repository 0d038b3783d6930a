//! Progress, throttling and cancellation of one table's collection.

use crate::error::Error;
use crate::pg::running::worker;
use crate::pg::storage::activity::Progress;
use crate::pg::storage::table::{ANALYZE_LOCK, Table};
use std::cell::Cell;

/// The numbers by which the view `lpbound_progress` names the phases.
#[derive(Clone, Copy)]
pub enum Phase {
    ScanningColumns = 1,
    CountingDegrees,
    ScanningSlices,
    CountingSlices,
    FindingKeys,
    CountingRemotely,
}

pub struct Monitor<'a> {
    table: &'a Table,
    progress: Progress,
    gives_way: bool,
    phase: Cell<Phase>,
    scans: Cell<u64>,
    rows: Cell<u64>,
}

impl<'a> Monitor<'a> {
    /// With `gives_way`, the collection ends as soon as another session waits for it.
    pub fn new(table: &'a Table, gives_way: bool) -> Monitor<'a> {
        let progress = Progress::start(table.class().oid);
        Monitor {
            table,
            progress,
            gives_way,
            phase: Cell::new(Phase::ScanningColumns),
            scans: Cell::new(0),
            rows: Cell::new(0),
        }
    }

    pub fn begin(&self, phase: Phase) {
        let scans = matches!(phase, Phase::ScanningColumns | Phase::ScanningSlices | Phase::FindingKeys);
        self.scans.set(self.scans.get() + u64::from(scans));
        self.phase.set(phase);
        self.rows.set(0);
        self.report();
    }

    /// Counts a row of the current phase.
    #[inline]
    pub fn tick(&self) {
        self.rows.set(self.rows.get() + 1);
        if self.rows.get().is_multiple_of(1024) {
            self.report();
        }
    }

    fn report(&self) {
        self.progress.update([self.phase.get() as u64, self.scans.get(), self.rows.get()]);
        if self.gives_way && (self.table.is_awaited(ANALYZE_LOCK) || worker::is_database_wanted(None)) {
            Error::GaveWay.raise();
        }
    }
}
