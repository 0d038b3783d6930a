//! What the catalog does as a transaction ends: it counts its writes, before anyone can see them.

use super::counters::{Counters, Slot, add, plus};
use super::{emptied, local, updates};
use crate::pg::lookup::{self, Class};
use crate::pg::storage::activity::{self, Counts};
use crate::pg::{Oid, sys, xact};
use std::cell::{Cell, RefCell};

#[derive(Default)]
struct Ending {
    /// What has been added to `begun`.
    counted: Vec<(Slot, Counts)>,
    dropped: Vec<Oid>,
    dropped_database: Option<Oid>,
}

thread_local! {
    static ENDING: RefCell<Ending> = RefCell::default();
    /// Whether a statement of this transaction has run with `track_counts` off.
    static WAS_BLIND: Cell<bool> = const { Cell::new(false) };
    static LAST_BLIND: Cell<i64> = const { Cell::new(i64::MIN) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Committed,
    Aborted,
    Prepared,
}

/// Called around each statement.
#[inline]
pub fn note_statement() {
    if !activity::is_counting() {
        WAS_BLIND.set(true);
    }
}

/// Whether this transaction may have written rows that the heap did not count.
pub(super) fn is_blind() -> bool {
    (WAS_BLIND.get() || !activity::is_counting()) && xact::has_id()
}

pub(super) fn note_drop(table: Oid) {
    if Counters::get().is_some_and(|counters| counters.find(table).is_some()) {
        let _ = ENDING.try_with(|ending| ending.borrow_mut().dropped.push(table));
    }
}

/// What this transaction will have counted for a table, if it commits now.
pub(super) fn pending(table: Oid) -> Counts {
    plus(activity::pending(table).counts, emptied::counts_of(table))
}

/// Whether this session has committed writes since then that the heap did not count.
pub(super) fn was_blind_since(time: i64) -> bool {
    LAST_BLIND.get() >= time
}

/// Called before PostgreSQL has checked that the database can be dropped.
pub fn drop_database(database: Oid) {
    ENDING.with_borrow_mut(|ending| ending.dropped_database = Some(database));
}

/// Called before a transaction commits or is prepared.
pub fn before_commit() {
    if is_blind() {
        LAST_BLIND.set(xact::now());
    }
    let Some(counters) = Counters::get().filter(|_| xact::has_id()) else { return };
    let count = |slot: Slot, counts: Counts| {
        if ENDING.try_with(|ending| ending.borrow_mut().counted.push((slot, counts))).is_ok() {
            add(slot.begun(), counts);
        }
    };
    // A temporary table's own session knows all its writes.
    let is_counted =
        |class: Class| matches!(class.kind(), sys::RELKIND_RELATION | sys::RELKIND_MATVIEW) && !class.is_temporary();
    let changed = activity::changed_tables().into_iter().chain(emptied::counts());
    for (table, counts) in changed.filter(|(table, _)| !lookup::is_built_in(*table)) {
        if let Some(slot) = counters.find(table) {
            count(slot, counts);
        } else if Class::of(table).is_some_and(is_counted) {
            count(counters.ensure(table).unwrap_or(counters.homeless()), counts);
        }
    }
    updates::pending().for_each(|own| _ = counters.add_updates(own.table, own.columns, own.rows));
    if is_blind() {
        count(counters.blind(), [1, 0]);
    }
    // A subtransaction that dropped a table may have been rolled back.
    if let Ok(mut dropped) = ENDING.try_with(|ending| std::mem::take(&mut ending.borrow_mut().dropped)) {
        dropped.retain(|&table| Class::of(table).is_none());
        ENDING.with_borrow_mut(|ending| ending.dropped = dropped);
    }
}

/// Called when a transaction has ended. It cannot fail.
pub fn after(end: End) {
    WAS_BLIND.set(false);
    emptied::clear();
    updates::forget(0);
    if end == End::Aborted {
        local::roll_back(0)
    } else {
        local::commit()
    }
    let _ = ENDING.try_with(|ending| {
        let Ending { counted, dropped, dropped_database } = &mut *ending.borrow_mut();
        for (slot, counts) in counted.drain(..) {
            // The two slots that are of no table have no collection to settle them.
            add(if end == End::Prepared && slot.serial() != 0 { slot.prepared() } else { slot.ended() }, counts);
        }
        if let Some(counters) = Counters::get().filter(|_| end == End::Committed) {
            dropped.iter().for_each(|&table| counters.free(table));
            dropped_database.iter().for_each(|&database| counters.free_database(database));
        }
        dropped.clear();
        *dropped_database = None;
    });
}

/// Called when a subtransaction has been rolled back. It cannot fail.
pub fn after_subtransaction_abort(subtransaction: u32) {
    local::roll_back(subtransaction);
    emptied::roll_back(subtransaction);
    updates::forget(subtransaction);
}

/// Called when one has committed. It cannot fail.
pub fn after_subtransaction_commit(subtransaction: u32, parent: u32) {
    updates::hand_over(subtransaction, parent);
}
