//! Finds the writes since a collection in the table itself, where they have not been counted.
//!
//! Each version of a row names the transaction that wrote it, also once it is frozen, and on a standby. If that had ended before the
//! collection began, and the row is still there, the collection has read it. This needs no WAL, so it holds for every heap.

use crate::pg::snapshot::{Snapshot, Visibility};
use crate::pg::storage::activity;
use crate::pg::storage::scan::Version;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys, xact};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::hash::{DefaultHasher, Hasher};

/// One call of a function reads at most this much to find writes.
const MOST_PAGES: u64 = (256 << 20) / sys::BLCKSZ as u64;

/// The transactions whose rows a collection may have missed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Horizon {
    /// The first of them.
    oldest_running: u64,
    /// The first ID that had not been given out.
    next: u64,
    /// A hash of the visible rows of the transactions between those two, or zero. While it is the same, they are rows that the
    /// collection has read. It is for a table that was loaded and collected in one transaction.
    recent_rows: u64,
}

/// What the next statement may see of a table.
#[derive(Clone, Copy)]
pub struct Recount {
    pub rows: u64,
    /// Those of them that a collection may not have read.
    pub writes: u64,
}

impl Horizon {
    /// To be called before the collection takes its snapshot.
    pub(super) fn now(table: &Table) -> Horizon {
        let snapshot = Snapshot::latest();
        let mut horizon = Horizon { oldest_running: snapshot.oldest_running(), next: xact::next_id(), recent_rows: 0 };
        let has_written = activity::pending(table.class().oid).counts[0] > 0;
        if has_written && table.is_heap() && table.pages() <= MOST_PAGES {
            let mut hasher = DefaultHasher::new();
            table.each_version(&Visibility::of(snapshot), |row| {
                if horizon.is_within(row, horizon.next) {
                    hasher.write(row.content());
                }
            });
            horizon.recent_rows = hasher.finish();
        }
        horizon
    }

    pub(super) fn encode(self) -> [u64; 3] {
        [self.oldest_running, self.next, self.recent_rows]
    }

    pub(super) fn decode([oldest_running, next, recent_rows]: [u64; 3]) -> Horizon {
        Horizon { oldest_running, next, recent_rows }
    }

    /// Whether a row may have been written from the oldest running transaction on, and before `end`. A frozen row of an earlier round
    /// of IDs may seem so, which only adds a write.
    fn is_within(self, row: Version, end: u64) -> bool {
        u64::from(row.writer().wrapping_sub(self.oldest_running as u32)) < end.wrapping_sub(self.oldest_running)
    }
}

/// What a table is to be compared with.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Comparison {
    pub table: Oid,
    /// Formats 1 and 2 have none, so each row counts as written.
    pub horizon: Option<Horizon>,
    /// Whether the snapshot may see rows that were gone before the collection ended.
    pub sees_deleted: bool,
}

impl Comparison {
    fn recount(self, table: &Table, visibility: &Visibility) -> Recount {
        let next = xact::next_id();
        let mut count = Recount { rows: 0, writes: 0 };
        let mut recent = 0;
        let mut hasher = DefaultHasher::new();
        table.each_version(visibility, |row| {
            count.rows += 1;
            match self.horizon.filter(|_| !(self.sees_deleted && row.may_be_replaced())) {
                Some(horizon) if horizon.recent_rows != 0 && horizon.is_within(row, horizon.next) => {
                    recent += 1;
                    hasher.write(row.content());
                }
                Some(horizon) if !horizon.is_within(row, next) => {}
                _ => count.writes += 1,
            }
        });
        if self.horizon.is_some_and(|horizon| horizon.recent_rows != hasher.finish()) {
            count.writes += recent;
        }
        count
    }
}

/// The session's recounts. They hold until any transaction ends, or this one writes.
#[derive(Default)]
struct Kept {
    snapshots: Vec<[u64; 3]>,
    counts: FxHashMap<Comparison, Recount>,
}

thread_local!(static KEPT: RefCell<Kept> = RefCell::default());

fn kept_or_recounted(comparison: Comparison, table: &Table) -> Recount {
    let visibility = Visibility::of_next_statement();
    if xact::has_id() {
        return comparison.recount(table, &visibility);
    }
    let snapshots = visibility.identity();
    let known = KEPT.with_borrow_mut(|kept| {
        if kept.snapshots != snapshots {
            *kept = Kept { snapshots, counts: FxHashMap::default() };
        }
        kept.counts.get(&comparison).copied()
    });
    let count = known.unwrap_or_else(|| comparison.recount(table, &visibility));
    KEPT.with_borrow_mut(|kept| kept.counts.insert(comparison, count));
    count
}

/// The recounts for one bound.
#[derive(Default)]
pub struct Recounts {
    counts: FxHashMap<Comparison, Recount>,
    pages: u64,
}

impl Recounts {
    /// For a table that the planner has locked. `None` if it is not a heap, or too large.
    pub fn get(&mut self, comparison: Comparison) -> Option<Recount> {
        if let Some(&known) = self.counts.get(&comparison) {
            return Some(known);
        }
        let table = Some(Table::planned(comparison.table)).filter(Table::is_heap)?;
        self.pages = Some(self.pages + table.pages()).filter(|&pages| pages <= MOST_PAGES)?;
        Some(*self.counts.entry(comparison).or_insert(kept_or_recounted(comparison, &table)))
    }
}
