//! What the cumulative statistics system knows, and what we report to it.

use super::table::Table;
use crate::pg::{Datum, Oid, compat, sys, xact};

/// Calls one of the `pg_stat_get_*` functions, whose meaning is the same in every version. NULL gives 0.
fn counter(function: u32, argument: Oid) -> i64 {
    #[repr(C)]
    struct Call(sys::FunctionCallInfoBaseData, sys::NullableDatum);
    let mut info = sys::FmgrInfo::default();
    // SAFETY: these functions take an OID or nothing, and return a 64-bit value. With the setting
    // changed they read the current counts, and neither use nor fill the transaction's snapshot.
    unsafe {
        sys::fmgr_info(function.into(), &mut info);
        let base = sys::FunctionCallInfoBaseData { flinfo: &mut info, nargs: info.fn_nargs, ..Default::default() };
        let mut call = Call(base, sys::NullableDatum { value: Datum::from(argument), isnull: false });
        let (function, call_info) = (info.fn_addr.expect("a built-in function"), (&raw mut call).cast());
        let consistency = std::ptr::replace(
            &raw mut sys::pgstat_fetch_consistency,
            sys::PgStat_FetchConsistency::PGSTAT_FETCH_CONSISTENCY_NONE as i32,
        );
        let result = crate::pg::error::catch(|| sys::ffi::pg_guard_ffi_boundary(|| function(call_info)));
        sys::pgstat_fetch_consistency = consistency;
        let result = result.unwrap_or_else(|report| report.raise());
        if call.0.isnull { 0 } else { result.value() as i64 }
    }
}

/// The rows ever inserted or updated in a table, with this session's unreported ones.
pub fn writes(table: Oid) -> u64 {
    let shared = [sys::F_PG_STAT_GET_TUPLES_INSERTED, sys::F_PG_STAT_GET_TUPLES_UPDATED];
    let own = [sys::F_PG_STAT_GET_XACT_TUPLES_INSERTED, sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED];
    shared.into_iter().chain(own).map(|function| counter(function, table) as u64).sum()
}

/// The rows ever deleted from a table, with this session's unreported ones.
pub fn deletes(table: Oid) -> u64 {
    (counter(sys::F_PG_STAT_GET_TUPLES_DELETED, table) + counter(sys::F_PG_STAT_GET_XACT_TUPLES_DELETED, table)) as u64
}

/// The writes and deletes among this session's counts that will drop out of them. A subtransaction
/// that has truncated a table replaces, when it commits, the counts of those around it.
pub fn superseded(table: &Table) -> (u64, u64) {
    // SAFETY: an open relation has null or a valid chain of counts, innermost first.
    let levels = unsafe {
        std::iter::successors((*table.0).pgstat_info.as_ref().and_then(|counts| counts.trans.as_ref()), |level| {
            level.upper.as_ref()
        })
    };
    let lost = levels.skip_while(|level| !level.truncdropped).skip(1);
    lost.fold((0, 0), |sum, level| {
        (sum.0 + (level.tuples_inserted + level.tuples_updated) as u64, sum.1 + level.tuples_deleted as u64)
    })
}

/// Has this session report its counts as soon as it is idle outside a transaction, not seconds later.
pub fn report_promptly() {
    counter(sys::F_PG_STAT_FORCE_NEXT_FLUSH, Oid::INVALID);
}

/// When PostgreSQL last analyzed a table, or 0.
pub fn last_analyzed(table: Oid) -> i64 {
    counter(sys::F_PG_STAT_GET_LAST_ANALYZE_TIME, table).max(counter(sys::F_PG_STAT_GET_LAST_AUTOANALYZE_TIME, table))
}

/// Identifies the period during which this database's counts have only grown; `None` where
/// writes are not counted. A crash or a promotion resets the background writer's counts too.
pub fn epoch() -> Option<[u64; 3]> {
    // SAFETY: reads variables of this process.
    let (database, counting) = unsafe { (sys::MyDatabaseId, sys::pgstat_track_counts) };
    let reset = |function: u32| counter(function, database) as u64;
    let resets = || {
        [
            database.to_u32().into(),
            reset(sys::F_PG_STAT_GET_DB_STAT_RESET_TIME),
            reset(sys::F_PG_STAT_GET_BGWRITER_STAT_RESET_TIME),
        ]
    };
    (counting && !xact::in_recovery()).then(resets)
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
        compat::throttle();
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
