//! Progress, throttling and cancellation of one table's collection.

use crate::error::Error;
use crate::pg::check_interrupts;
use crate::pg::running::worker;
use crate::pg::storage::activity::Progress;
use crate::pg::storage::table::Table;
use std::cell::Cell;
use std::time::Duration;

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
    progress: Option<Progress>,
    gives_way: bool,
    phase: Cell<Phase>,
    scans: Cell<u64>,
    rows: Cell<u64>,
}

impl<'a> Monitor<'a> {
    /// Only lets the work be cancelled.
    pub fn quiet(table: &'a Table) -> Monitor<'a> {
        Monitor {
            table,
            progress: None,
            gives_way: false,
            phase: Cell::new(Phase::ScanningColumns),
            scans: Cell::new(0),
            rows: Cell::new(0),
        }
    }

    pub fn new(table: &'a Table) -> Monitor<'a> {
        Monitor { progress: Some(Progress::start(table.class().oid)), ..Monitor::quiet(table) }
    }

    /// Ends the collection as soon as another session waits for it.
    pub fn giving_way(table: &'a Table) -> Monitor<'a> {
        Monitor { gives_way: true, ..Monitor::new(table) }
    }

    pub fn begin(&self, phase: Phase) {
        let scans = matches!(phase, Phase::ScanningColumns | Phase::ScanningSlices | Phase::FindingKeys);
        self.scans.set(self.scans.get() + u64::from(scans));
        self.phase.set(phase);
        self.rows.set(0);
        self.pause();
    }

    /// Counts rows of the current phase.
    #[inline]
    pub fn count(&self, rows: u64) {
        self.rows.set(self.rows.get() + rows);
    }

    /// Called after each small piece of work.
    pub fn pause(&self) {
        const LONGEST_NAP: Duration = Duration::from_millis(20);
        let mut delay = self.progress.as_ref().map_or(Duration::ZERO, |progress| {
            progress.update([self.phase.get() as u64, self.scans.get(), self.rows.get()]);
            progress.take_delay()
        });
        loop {
            check_interrupts();
            if self.gives_way && (self.table.is_awaited() || worker::is_database_wanted(None)) {
                Error::GaveWay.raise();
            } else if delay.is_zero() {
                return;
            }
            worker::sleep(delay.min(LONGEST_NAP));
            delay = delay.saturating_sub(LONGEST_NAP);
        }
    }
}
