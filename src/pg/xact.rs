//! Transactions, and settings and identities that last for part of one.

use super::error::{Report, catch};
use super::{Oid, plain_functions, sys, text};
use std::ffi::CStr;
use std::ptr::null_mut;

plain_functions! {
    fn in_block() -> bool = IsTransactionBlock;
    /// Whether the transaction goes on after the current statement, which may be at the top level.
    fn outlasts_statement(is_top_level: bool) -> bool = IsInTransactionBlock;
    /// Lets this transaction see its own changes so far.
    fn advance_command() = CommandCounterIncrement;
    fn subtransaction_id() -> u32 = GetCurrentSubTransactionId;
    fn in_recovery() -> bool = RecoveryInProgress;
    fn has_snapshot() -> bool = ActiveSnapshotSet;
    fn now() -> i64 = GetCurrentTimestamp;
    fn start_time() -> i64 = GetCurrentTransactionStartTimestamp;
    fn stack_is_too_deep() -> bool = stack_is_too_deep;
    /// At commit, makes every session forget its plans and statistics for a table.
    fn invalidate(table: Oid) = CacheInvalidateRelcacheByRelid;
    fn invalidate_all() = CacheInvalidateRelcacheAll;
}

/// Whether this transaction has written anything.
pub fn has_id() -> bool {
    // SAFETY: takes and returns plain values.
    unsafe { sys::GetTopFullTransactionIdIfAny() }.value != 0
}

/// Whether the current subtransaction has.
pub fn subtransaction_has_id() -> bool {
    // SAFETY: takes and returns plain values.
    unsafe { sys::GetCurrentFullTransactionIdIfAny() }.value != 0
}

pub fn is_serializable() -> bool {
    // SAFETY: reads a setting of this process.
    unsafe { sys::XactIsoLevel == sys::XACT_SERIALIZABLE as i32 }
}

/// This transaction's 64-bit ID, which it gets now if it has none.
pub fn id() -> u64 {
    // SAFETY: takes and returns plain values.
    unsafe { sys::GetTopFullTransactionId() }.value
}

/// The ID that the next transaction will get.
pub fn next_id() -> u64 {
    // SAFETY: takes and returns plain values.
    unsafe { sys::ReadNextFullTransactionId() }.value
}

/// The 64-bit ID of a transaction that is too recent to have been frozen.
pub fn full_id(id: u32) -> u64 {
    let next = next_id();
    next.saturating_sub((next as u32).wrapping_sub(id).into())
}

/// The transaction that wrote a row, unless the row is frozen, and so seen by every snapshot.
///
/// # Safety
/// A valid row.
pub(super) unsafe fn writer_of(row: sys::HeapTuple) -> Option<u64> {
    // SAFETY: the caller's promise.
    let writer = unsafe { sys::htup::HeapTupleHeaderGetXmin((*row).t_data) };
    (writer >= sys::FirstNormalTransactionId).then(|| full_id(writer.into()))
}

/// Whether all statements of this transaction read one snapshot.
pub fn has_one_snapshot() -> bool {
    // SAFETY: reads a setting of this process.
    unsafe { sys::XactIsoLevel >= sys::XACT_REPEATABLE_READ as i32 }
}

/// Whether the next statement may see rows that were gone when a transaction last took a snapshot.
/// That is this one, or one that has committed.
pub fn reads_before(id: u64) -> bool {
    let is_recent = || next_id().wrapping_sub(id) < 1 << 31;
    // SAFETY: a valid snapshot. An ID that is too old to be compared in 32 bits is older than any.
    has_one_snapshot()
        && unsafe {
            sys::GetTopFullTransactionIdIfAny().value == id
                || (has_snapshot()
                    && is_recent()
                    && sys::XidInMVCCSnapshot((id as u32).into(), sys::GetActiveSnapshot()))
        }
}

/// Gives up the snapshot of a statement at the top level, so that it can commit as VACUUM does.
pub fn leave_snapshot() {
    // SAFETY: the portal allows for a utility statement that does this.
    unsafe { sys::PopActiveSnapshot() }
}

/// Raises the usual error on a standby or in parallel mode.
pub fn require_writable(command: &CStr) {
    // SAFETY: a C string.
    unsafe {
        sys::PreventCommandDuringRecovery(command.as_ptr());
        sys::PreventCommandIfParallelMode(command.as_ptr());
    }
}

/// Commits the current transaction, and starts another.
pub fn commit_and_continue() {
    assert!(!in_block() && !has_snapshot());
    // SAFETY: callers hold nothing of PostgreSQL's across this, as after VACUUM's own commits.
    unsafe {
        sys::CommitTransactionCommand();
        sys::StartTransactionCommand();
    }
}

/// Runs `work` in a subtransaction with a snapshot, and rolls that back if it fails.
pub fn attempt<T: Send>(work: impl FnOnce() -> T) -> Result<T, Box<Report>> {
    subtransaction(true, work)
}

/// Runs `work` where it may not write, and undoes what it did all the same, as to a temporary table.
pub fn read_only<T: Send>(work: impl FnOnce() -> T) -> T {
    let outcome = subtransaction(false, || {
        // SAFETY: sets a variable of this process, which the subtransaction's end restores.
        unsafe { sys::XactReadOnly = true };
        work()
    });
    outcome.unwrap_or_else(|report| report.raise())
}

/// Runs `work`, and undoes all that it did to the database.
pub fn undone<T: Send>(work: impl FnOnce() -> T) -> Result<T, Box<Report>> {
    subtransaction(false, work)
}

fn subtransaction<T: Send>(commits: bool, work: impl FnOnce() -> T) -> Result<T, Box<Report>> {
    // SAFETY: the sequence that PL/pgSQL follows for a block with exceptions.
    unsafe {
        let (context, owner) = (sys::CurrentMemoryContext, sys::CurrentResourceOwner);
        // ANALYZE's updates in place leave invalidations that only the end of a used command sends.
        sys::GetCurrentCommandId(true);
        sys::CommandCounterIncrement();
        sys::BeginInternalSubTransaction(null_mut());
        let outcome = catch(|| {
            sys::PushActiveSnapshot(sys::GetTransactionSnapshot());
            let result = super::memory::Context::scratch(work);
            sys::PopActiveSnapshot();
            if commits {
                sys::ReleaseCurrentSubTransaction();
            }
            result
        });
        sys::CurrentMemoryContext = context;
        if outcome.is_err() || !commits {
            sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (sys::CurrentMemoryContext, sys::CurrentResourceOwner) = (context, owner);
        outcome
    }
}

/// Runs `work` under other settings. After an error, the rollback restores them.
pub fn with_settings<T>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> T) -> T {
    // SAFETY: the sequence that a function's SET clause follows.
    unsafe {
        let level = sys::NewGUCNestLevel();
        for (name, value) in settings {
            let (context, source) = (sys::GucContext::PGC_USERSET, sys::GucSource::PGC_S_SESSION);
            sys::set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                context,
                source,
                sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        sys::AtEOXact_GUC(false, level);
        result
    }
}

/// A setting of PostgreSQL, in its base unit.
pub fn setting(name: &CStr) -> String {
    // SAFETY: returns a C string, which is copied at once.
    unsafe { text::from_c(sys::GetConfigOption(name.as_ptr(), false, false)) }.unwrap_or_default()
}

/// A setting of another extension, if that is loaded.
pub fn optional_setting(name: &CStr) -> Option<String> {
    // SAFETY: returns null or a C string, which is copied at once.
    unsafe { text::from_c(sys::GetConfigOption(name.as_ptr(), true, false)) }
}

/// Runs `work` as ANALYZE runs: as a table's owner, restricted, with a search path that no user
/// can write to. After an error, the rollback restores the identity.
pub fn as_owner<T>(owner: Oid, work: impl FnOnce() -> T) -> T {
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: plain values.
    unsafe {
        sys::GetUserIdAndSecContext(&mut user, &mut context);
        sys::SetUserIdAndSecContext(owner, context | sys::SECURITY_RESTRICTED_OPERATION as i32);
        let result = with_settings(&[(c"search_path", c"pg_catalog, pg_temp")], work);
        sys::SetUserIdAndSecContext(user, context);
        result
    }
}

/// Whether the session's time zone has ever changed its offset, as for summer time.
pub fn time_zone_shifts() -> bool {
    // SAFETY: the session has a zone, which the function only reads.
    !unsafe { super::c::pg_get_timezone_offset(sys::session_timezone, &mut 0) }
}
