//! Which columns the updates of a table may have changed.
//!
//! An update that leaves a query's columns alone cannot raise its bound. Only updates whose columns are known for sure are counted
//! here. All others, such as those under a BEFORE trigger or by logical replication, stay writes that may have changed anything.

use crate::pg::running::execution::Execution;
use crate::pg::{Oid, xact};
use rustc_hash::FxHashSet;
use std::cell::RefCell;

/// A transaction keeps track of this many tables and sets of columns.
const MOST_PENDING: usize = 256;

/// Some columns of a table. Those whose numbers are 64 apart count as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Columns(u64);

impl Columns {
    /// A number below 1 stands for the whole row.
    pub fn of(numbers: impl Iterator<Item = i16>) -> Columns {
        Columns(numbers.fold(0, |bits, number| if number < 1 { u64::MAX } else { bits | 1 << ((number - 1) % 64) }))
    }

    /// The places of their counts among those of an [`Updates`].
    pub(super) fn places(self) -> impl Iterator<Item = usize> {
        (1..=64).filter(move |place| self.0 >> (place - 1) & 1 == 1)
    }
}

/// The rows that such updates have written: all, and then those for each column.
pub(super) type Updates = [u64; 65];

/// Of the updates that are counted `now` but not `before`, at least this many have left these columns alone.
pub(super) fn leaving_alone(columns: Columns, before: &Updates, now: &Updates) -> u64 {
    let since = |place: usize| now[place].saturating_sub(before[place]);
    columns.places().fold(since(0), |rows, place| rows.saturating_sub(since(place)))
}

#[derive(Clone, Copy)]
pub(super) struct Pending {
    pub table: Oid,
    pub columns: Columns,
    pub rows: u64,
    subtransaction: u32,
}

thread_local! {
    static PENDING: RefCell<Vec<Pending>> = const { RefCell::new(Vec::new()) };
    /// The statement that may update which has started last, by its address, with the rows updated in its tables by then. The heap counts
    /// the updates of a function's statements too, so one that calls such a function loses its place here, and is not counted.
    static RUNNING: RefCell<(usize, Vec<(Oid, u64)>)> = const { RefCell::new((0, Vec::new())) };
}

/// The list is gone once the process has begun to exit.
fn with<T: Default>(work: impl FnOnce(&mut Vec<Pending>) -> T) -> T {
    PENDING.try_with(|list| work(&mut list.borrow_mut())).unwrap_or_default()
}

fn merge(list: &mut [Pending], new: Pending) -> Option<()> {
    let key = |own: &Pending| (own.table, own.columns, own.subtransaction);
    list.iter_mut().find(|own| key(own) == key(&new)).map(|own| own.rows += new.rows)
}

/// Called when a statement that may update has started.
pub fn begin(execution: Execution) {
    let Ok((_, mut before)) = RUNNING.try_with(RefCell::take) else { return };
    before.clear();
    before.extend(execution.targets().map(|target| (target.table(), target.updated_rows())));
    // Several clauses may update one table.
    RUNNING.set((if execution.statement().hasModifyingCTE { 0 } else { execution.address() }, before));
}

/// Called when it has written its rows, before its AFTER triggers fire.
pub fn finish(execution: Execution) {
    let is_own = RUNNING.with_borrow_mut(|running| std::mem::take(&mut running.0) == execution.address());
    // A parent by inheritance is a target twice: as the root, and for its own rows.
    let (has_several, mut seen) = (execution.targets().nth(1).is_some(), FxHashSet::default());
    for (at, target) in execution.targets().enumerate().filter(|_| is_own) {
        let table = target.table();
        if has_several && !seen.insert(table) {
            continue;
        }
        let Some((_, before)) = RUNNING.with_borrow(|running| running.1.get(at).copied()).filter(|own| own.0 == table)
        else {
            continue;
        };
        let rows = target.updated_rows().saturating_sub(before);
        let Some(columns) = (rows > 0).then(|| target.changed_columns()).flatten() else { continue };
        let new = Pending { table, columns: Columns::of(columns), rows, subtransaction: xact::subtransaction_id() };
        with(|list| {
            if merge(list, new).is_none() && list.len() < MOST_PENDING {
                list.push(new);
            }
        });
    }
}

/// All that this transaction has updated.
pub(super) fn pending() -> impl Iterator<Item = Pending> {
    (0..).map_while(|at| with(|list| list.get(at).copied()))
}

/// Adds this transaction's updates of a table.
pub(super) fn add_pending(table: Oid, counts: &mut Updates) {
    for own in pending().filter(|own| own.table == table) {
        own.columns.places().chain([0]).for_each(|place| counts[place] += own.rows);
    }
}

/// Called when a subtransaction has committed. It cannot fail.
pub(super) fn hand_over(subtransaction: u32, parent: u32) {
    with(|list| {
        // Those of the innermost subtransaction are the last.
        for at in (0..list.len()).rev().take(list.iter().filter(|own| own.subtransaction == subtransaction).count()) {
            list[at].subtransaction = parent;
            let own = list[at];
            if merge(&mut list[..at], own).is_some() {
                list.remove(at);
            }
        }
    });
}

/// Forgets those of a subtransaction and all within it, or with 0 those of the transaction.
pub(super) fn forget(subtransaction: u32) {
    with(|list| list.retain(|own| own.subtransaction < subtransaction));
}
