//! What the cumulative statistics system knows, and what we report to it.

use crate::pg::{Datum, Oid, c, compat, lookup, sys, xact};
use std::time::Duration;

/// Runs `fetch` so that it reads the current counts, and neither uses nor changes the transaction's snapshot of them.
fn unsnapshotted<T>(fetch: impl FnOnce() -> T) -> T {
    use sys::PgStat_FetchConsistency::{PGSTAT_FETCH_CONSISTENCY_NONE, PGSTAT_FETCH_CONSISTENCY_SNAPSHOT};
    // SAFETY: these variables are this process's, and are put back even after an error.
    unsafe {
        let mut has_snapshot = false;
        sys::pgstat_get_stat_snapshot_timestamp(&mut has_snapshot);
        let consistency =
            std::ptr::replace(&raw mut sys::pgstat_fetch_consistency, PGSTAT_FETCH_CONSISTENCY_NONE as i32);
        let result = crate::pg::error::catch(fetch);
        sys::pgstat_fetch_consistency = consistency;
        // Any fetch overwrites the mode, and PostgreSQL would then take the snapshot again.
        if has_snapshot {
            c::pgStatLocal.snapshot.mode = PGSTAT_FETCH_CONSISTENCY_SNAPSHOT;
        }
        result.unwrap_or_else(|report| report.raise())
    }
}

/// Calls one of the `pg_stat_get_*` functions, whose meaning is the same in every version. NULL gives 0.
fn counter(function: u32, argument: Oid) -> i64 {
    #[repr(C)]
    struct Call(sys::FunctionCallInfoBaseData, sys::NullableDatum);
    let mut info = sys::FmgrInfo::default();
    // SAFETY: these functions take an OID or nothing, and return a 64-bit value.
    unsafe {
        sys::fmgr_info(function.into(), &mut info);
        let base = sys::FunctionCallInfoBaseData { flinfo: &mut info, nargs: info.fn_nargs, ..Default::default() };
        let mut call = Call(base, sys::NullableDatum { value: Datum::from(argument), isnull: false });
        let (function, call_info) = (info.fn_addr.expect("a built-in function"), (&raw mut call).cast());
        let result = unsnapshotted(|| sys::ffi::pg_guard_ffi_boundary(|| function(call_info)));
        if call.0.isnull { 0 } else { result.value() as i64 }
    }
}

/// Rows inserted or updated, and rows deleted.
pub type Counts = [u64; 2];

/// What sessions have reported of a table, and what this one has yet to report.
pub fn cumulative(table: Oid) -> Counts {
    let writes = [
        sys::F_PG_STAT_GET_TUPLES_INSERTED,
        sys::F_PG_STAT_GET_TUPLES_UPDATED,
        sys::F_PG_STAT_GET_XACT_TUPLES_INSERTED,
        sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED,
    ];
    let deletes = [sys::F_PG_STAT_GET_TUPLES_DELETED, sys::F_PG_STAT_GET_XACT_TUPLES_DELETED];
    [&writes[..], &deletes].map(|functions| functions.iter().map(|&function| counter(function, table) as u64).sum())
}

/// What the heap has counted for each table in this transaction and its open subtransactions, innermost first.
fn transaction_counts<'a>() -> impl Iterator<Item = (Oid, &'a sys::PgStat_TableXactStatus)> {
    // SAFETY: the lists last until the subtransaction ends, and
    // callers are done with them before they call PostgreSQL again.
    unsafe {
        let innermost = xact::has_id().then(|| {
            let depth = sys::GetCurrentTransactionNestLevel();
            &*sys::ffi::pg_guard_ffi_boundary(|| c::pgstat_get_xact_stack_level(depth))
        });
        let levels = std::iter::successors(innermost, |level| level.prev.as_ref());
        let tables = levels.flat_map(|level| std::iter::successors(level.first.as_ref(), |table| table.next.as_ref()));
        tables.map(|table| (compat::counted_table(&*table.parent), table))
    }
}

fn counts_of(table: &sys::PgStat_TableXactStatus) -> Counts {
    [(table.tuples_inserted + table.tuples_updated) as u64, table.tuples_deleted as u64]
}

/// Each table that a transaction without open subtransactions has changed.
pub fn changed_tables() -> Vec<(Oid, Counts)> {
    transaction_counts().map(|(id, table)| (id, counts_of(table))).filter(|(_, counts)| *counts != [0; 2]).collect()
}

/// This transaction's changes of a table.
#[derive(Default)]
pub struct Pending {
    /// Those that it has if all its open subtransactions commit.
    pub counts: Counts,
    /// The others. A subtransaction that has truncated a table replaces the counts of those around it.
    pub superseded: Counts,
}

pub fn pending(table: Oid) -> Pending {
    let (mut pending, mut is_truncated) = (Pending::default(), false);
    for (_, level) in transaction_counts().filter(|(id, _)| *id == table) {
        let sum = if is_truncated { &mut pending.superseded } else { &mut pending.counts };
        sum.iter_mut().zip(counts_of(level)).for_each(|(sum, count)| *sum += count);
        is_truncated |= level.truncdropped;
    }
    pending
}

/// Whether `track_counts` is on, without which the heap counts nothing.
pub fn is_counting() -> bool {
    // SAFETY: reads a setting of this process.
    unsafe { sys::pgstat_track_counts }
}

/// Has this session report its counts as soon as it is idle outside a transaction, not seconds later.
pub fn report_promptly() {
    counter(sys::F_PG_STAT_FORCE_NEXT_FLUSH, Oid::INVALID);
}

/// When PostgreSQL last analyzed a table, or 0.
pub fn last_analyzed(table: Oid) -> i64 {
    counter(sys::F_PG_STAT_GET_LAST_ANALYZE_TIME, table).max(counter(sys::F_PG_STAT_GET_LAST_AUTOANALYZE_TIME, table))
}

/// How often a table's pages have been read or written since the counts were reset, as by a crash.
pub fn page_accesses(table: Oid) -> i64 {
    counter(sys::F_PG_STAT_GET_BLOCKS_FETCHED, table)
}

/// This database, and when its counts were last reset. `None` where writes are not counted.
pub fn epoch() -> Option<[u64; 2]> {
    let database = lookup::current_database();
    let is_counted = is_counting() && !xact::in_recovery();
    is_counted.then(|| [database.to_u32().into(), counter(sys::F_PG_STAT_GET_DB_STAT_RESET_TIME, database) as u64])
}

/// Called after work has been cancelled. That can leave the transaction's snapshot of the counts half taken, which PostgreSQL does not expect.
pub fn forget_partial_snapshot() {
    use sys::PgStat_FetchConsistency::PGSTAT_FETCH_CONSISTENCY_SNAPSHOT;
    // SAFETY: reads variables of this process. Nobody has been given anything of such a snapshot.
    unsafe {
        let is_begun = sys::pgstat_fetch_consistency == PGSTAT_FETCH_CONSISTENCY_SNAPSHOT as i32
            && !c::pgStatLocal.snapshot.stats.is_null();
        if is_begun && c::pgStatLocal.snapshot.mode != PGSTAT_FETCH_CONSISTENCY_SNAPSHOT {
            sys::pgstat_clear_snapshot();
        }
    }
}

/// Runs the rollback of a subtransaction, which would end the progress report of the command around it, such as a COPY.
pub fn keeping_progress(rollback: impl FnOnce()) {
    // SAFETY: null or this process's own entry.
    let entry = unsafe { sys::MyBEEntry.as_ref() };
    let report =
        entry.map(|entry| (entry.st_progress_command, entry.st_progress_command_target, entry.st_progress_param));
    rollback();
    let is_shown = |report: &(_, _, _)| report.0 != sys::ProgressCommandType::PROGRESS_COMMAND_INVALID;
    if let Some((command, target, numbers)) = report.filter(is_shown) {
        // SAFETY: plain values, within the array.
        unsafe {
            sys::pgstat_progress_start_command(command, target);
            (0..).zip(numbers).for_each(|(at, number)| sys::pgstat_progress_update_param(at, number));
        }
    }
}

/// Shows a collection among the running ANALYZE commands, and slows it as `vacuum_cost_delay` asks.
pub struct Progress {
    was_throttled: bool,
}

impl Progress {
    pub fn start(table: Oid) -> Progress {
        // SAFETY: plain values, and variables of this process.
        unsafe {
            sys::pgstat_progress_start_command(sys::ProgressCommandType::PROGRESS_COMMAND_ANALYZE, table);
            sys::pgstat_progress_update_param(
                sys::PROGRESS_ANALYZE_PHASE as i32,
                sys::PROGRESS_ANALYZE_PHASE_COMPUTE_EXT_STATS.into(),
            );
            let was_throttled = sys::VacuumCostActive;
            compat::start_throttling();
            Progress { was_throttled }
        }
    }

    /// Sets the last three of the twenty numbers, which ANALYZE leaves unused.
    pub fn update(&self, numbers: [u64; 3]) {
        // SAFETY: plain values, within the array.
        (17..).zip(numbers).for_each(|(at, number)| unsafe { sys::pgstat_progress_update_param(at, number as i64) });
    }

    fn is_throttled(&self) -> bool {
        // SAFETY: reads a variable of this process.
        unsafe { sys::VacuumCostActive }
    }

    /// How long to sleep for the pages used since the last sleep, by VACUUM's rule.
    pub fn take_delay(&self) -> Duration {
        let (delay, limit) = compat::throttling();
        // SAFETY: reads and sets a variable of this process.
        let spent = unsafe {
            if !self.is_throttled() || sys::VacuumCostBalance < limit {
                return Duration::ZERO;
            }
            std::ptr::replace(&raw mut sys::VacuumCostBalance, 0)
        };
        Duration::from_secs_f64(delay / 1e3 * (f64::from(spent) / f64::from(limit.max(1))).min(4.0))
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        // SAFETY: sets variables of this process, and cannot fail.
        unsafe {
            sys::VacuumCostActive = self.was_throttled;
            sys::pgstat_progress_end_command();
        }
    }
}
