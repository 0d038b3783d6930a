//! Runs work within a paused plan, so that its failure is not the statement's.
//!
//! The work has a subtransaction, which takes no transaction ID, and is cancelled when its time is up.

use super::quiet;
use crate::error::Error;
use crate::pg::error::{Report, catch, without_notices};
use crate::pg::resources::Resources;
use crate::pg::running::alarm::Alarm;
use crate::pg::running::parallel::outside_parallel_mode;
use crate::pg::storage::activity;
use crate::pg::{sys, xact};
use std::cell::Cell;
use std::ptr::null_mut;
use std::time::Duration;

/// Why work was undone.
pub enum Loss {
    Time,
    Error(Box<Report>),
    /// A function has written or was about to send a notice, or the first plan cannot be dropped any more.
    Effect,
}

thread_local!(static IS_IN_USE: Cell<bool> = const { Cell::new(false) });

/// Whether a plan that starts now could be paused. An attempt has no time for attempts of its own.
pub(super) fn is_available() -> bool {
    // SAFETY: both read variables of this process.
    !IS_IN_USE.get() && unsafe { sys::IsTransactionState() && !sys::IsInParallelMode() }
}

/// Runs `work` for at most `limit` seconds. Its result stands, with all that it has opened and locked, if `accept` then agrees.
/// A request to cancel the statement ends the work, and then takes effect.
///
/// # Safety
/// `contexts` are all parallel contexts of this process, and it holds no lightweight lock.
pub(super) unsafe fn run<T>(
    contexts: &[*mut sys::ParallelContext],
    limit: f64,
    work: impl FnOnce() -> T,
    accept: impl FnOnce() -> bool,
) -> Result<(T, Resources), Loss> {
    let limit = Duration::try_from_secs_f64(limit.max(0.0)).ok();
    let alarm = Alarm::new();
    // SAFETY: the caller's promise.
    let outcome = unsafe { outside_parallel_mode(contexts, || in_subtransaction(&alarm, limit, work, accept)) };
    alarm.pass_on();
    outcome
}

fn in_subtransaction<T>(
    alarm: &Alarm,
    limit: Option<Duration>,
    work: impl FnOnce() -> T,
    accept: impl FnOnce() -> bool,
) -> Result<(T, Resources), Loss> {
    // SAFETY: the sequence that PL/pgSQL follows for a block with exceptions.
    unsafe {
        let context = sys::CurrentMemoryContext;
        let owner = sys::CurrentResourceOwner;
        // A held cursor runs during COMMIT, where PostgreSQL asserts that no outermost subtransaction is rolled back.
        sys::BeginInternalSubTransaction(null_mut());
        sys::BeginInternalSubTransaction(null_mut());
        sys::CurrentMemoryContext = context;
        let resources = Resources::new();
        let is_noisy = Cell::new(false);
        IS_IN_USE.set(true);
        let (outcome, is_cancelled) =
            alarm.limit(limit, || catch(|| resources.run(|| without_notices(&is_noisy, work))));
        IS_IN_USE.set(false);
        // A function may have caught the cancellation, and gone on with a wrong value.
        let outcome = match outcome {
            _ if is_noisy.get() || xact::subtransaction_has_id() => Err(Loss::Effect),
            _ if is_cancelled => Err(Loss::Time),
            Err(report) if report.is_like(&Error::OutOfTime.report()) => Err(Loss::Time),
            Err(report) => Err(Loss::Error(report)),
            Ok(value) => accept().then_some((value, resources)).ok_or(Loss::Effect),
        };
        // A cancellation may still be pending, which the alarm takes back.
        let held_off = std::ptr::replace(&raw mut sys::QueryCancelHoldoffCount, 1);
        if outcome.is_ok() {
            resources.move_to(owner);
            sys::ReleaseCurrentSubTransaction();
        } else {
            activity::keeping_progress(|| quiet::roll_back(|| sys::RollbackAndReleaseCurrentSubTransaction()));
            activity::forget_partial_snapshot();
        }
        sys::ReleaseCurrentSubTransaction();
        sys::QueryCancelHoldoffCount = held_off;
        sys::CurrentMemoryContext = context;
        sys::CurrentResourceOwner = owner;
        outcome
    }
}
