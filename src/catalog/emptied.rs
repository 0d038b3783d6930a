//! The tables that this transaction has truncated in place.
//!
//! Such a table keeps its file, so statistics that have read it still seem to describe it. The heap counts none of
//! its rows as deleted, and even forgets what the transaction wrote there. This makes up for both.

use super::counters::{Counters, plus};
use crate::pg::storage::activity::{self, Counts};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, xact};
use std::cell::RefCell;

struct Emptied {
    table: Oid,
    subtransaction: u32,
    counts: Counts,
    /// Whether its TRUNCATE has yet to end. A trigger may write and collect before the rows go.
    is_under_way: bool,
}

thread_local!(static EMPTIED: RefCell<Vec<Emptied>> = const { RefCell::new(Vec::new()) });

/// The list is gone once the process has begun to exit.
fn with<T: Default>(work: impl FnOnce(&mut Vec<Emptied>) -> T) -> T {
    EMPTIED.try_with(|list| work(&mut list.borrow_mut())).unwrap_or_default()
}

/// Called before a table is emptied in place.
pub(super) fn note(table: &Table) {
    let id = table.class().oid;
    if Counters::get().is_none() || table.class().is_temporary() {
        return;
    }
    // A rewrite has put rows there that no count tells of.
    let most_rows = table.pages() * Table::MOST_ROWS_IN_PAGE as u64;
    let [writes, deletes] = activity::pending(id).counts;
    let counts = [writes, deletes + most_rows.max(writes)];
    let subtransaction = xact::subtransaction_id();
    with(|list| list.push(Emptied { table: id, subtransaction, counts, is_under_way: true }));
}

/// A utility statement, during which tables may be emptied.
#[derive(Clone, Copy)]
pub struct Statement {
    earlier: usize,
}

impl Statement {
    pub fn begin() -> Statement {
        Statement { earlier: with(|list| list.len()) }
    }

    pub fn end(self) {
        with(|list| list.iter_mut().skip(self.earlier).for_each(|emptied| emptied.is_under_way = false));
    }
}

pub(super) fn is_under_way(table: Oid) -> bool {
    with(|list| list.iter().any(|emptied| emptied.table == table && emptied.is_under_way))
}

/// What is to be counted beside the heap's counts.
pub(super) fn counts() -> Vec<(Oid, Counts)> {
    with(|list| list.iter().map(|emptied| (emptied.table, emptied.counts)).collect())
}

pub(super) fn counts_of(table: Oid) -> Counts {
    with(|list| list.iter().filter(|emptied| emptied.table == table).map(|emptied| emptied.counts).fold([0; 2], plus))
}

/// A rollback gives a table its earlier file back. Subtransactions within this one have higher numbers.
pub(super) fn roll_back(subtransaction: u32) {
    with(|list| list.retain(|emptied| emptied.subtransaction < subtransaction));
}

pub(super) fn clear() {
    with(Vec::clear);
}
