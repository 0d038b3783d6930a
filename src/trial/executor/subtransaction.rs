//! Runs work within a paused plan, so that its failure is not the statement's.
//!
//! The work has a subtransaction, which takes no transaction ID, and is cancelled when its time is up.

use super::{quiet, shards};
use crate::error::Error;
use crate::pg::error::{Report, catch, without_notices};
use crate::pg::resources::Resources;
use crate::pg::running::alarm::Alarm;
use crate::pg::running::execution::Execution;
use crate::pg::running::parallel::outside_parallel_mode;
use crate::pg::storage::activity;
use crate::pg::{sys, xact};
use std::cell::Cell;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

/// Why work was undone.
pub enum Loss {
    Time,
    Error(Box<Report>),
    /// A function has written or was about to send a notice, or the first plan cannot be dropped any more.
    Effect,
}

thread_local!(static IS_IN_USE: Cell<bool> = const { Cell::new(false) });

/// Whether a plan that starts now could be paused. An attempt has no time for attempts of its own.
pub fn is_available() -> bool {
    // SAFETY: both read variables of this process.
    !IS_IN_USE.get() && unsafe { sys::IsTransactionState() && !sys::IsInParallelMode() }
}

/// Runs `work` within the `first` plan, for at most `limit` seconds. Its result stands, with all that it has opened and locked, if `accept` then agrees.
/// A request to cancel the statement ends the work, and then takes effect.
///
/// # Safety
/// `contexts` are all parallel contexts of this process, and it holds no lightweight lock.
pub(super) unsafe fn run<T>(
    first: Execution,
    contexts: &[*mut sys::ParallelContext],
    limit: f64,
    work: impl FnOnce() -> T,
    accept: impl FnOnce() -> bool,
) -> Result<(T, Resources), Loss> {
    let deadline = Duration::try_from_secs_f64(limit.max(0.0)).ok().and_then(|limit| Instant::now().checked_add(limit));
    // An error in the rows that the first plan awaits is the statement's.
    shards::connect(first);
    let alarm = Alarm::new();
    // SAFETY: the caller's promise.
    let outcome = unsafe { outside_parallel_mode(contexts, || run_within(first, &alarm, deadline, work, accept)) };
    alarm.pass_on();
    outcome
}

fn run_within<T>(
    first: Execution,
    alarm: &Alarm,
    deadline: Option<Instant>,
    work: impl FnOnce() -> T,
    accept: impl FnOnce() -> bool,
) -> Result<(T, Resources), Loss> {
    let subtransaction = Subtransaction::begin();
    let resources = Resources::new();
    // This time it sets the remote savepoints, before the timer starts.
    let outcome = catch(|| shards::connect(first))
        .map_err(Loss::Error)
        .and_then(|()| run_until(alarm, deadline, || resources.run(work)))
        .and_then(|value| accept().then_some((value, resources)).ok_or(Loss::Effect));
    subtransaction.end(outcome.is_ok().then_some(resources));
    outcome
}

fn run_until<T>(alarm: &Alarm, deadline: Option<Instant>, work: impl FnOnce() -> T) -> Result<T, Loss> {
    let limit = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
    let is_noisy = Cell::new(false);
    IS_IN_USE.set(true);
    let (outcome, is_cancelled) = alarm.limit(limit, || catch(|| without_notices(&is_noisy, work)));
    IS_IN_USE.set(false);
    // A function may have caught the cancellation, and gone on with a wrong value.
    match outcome {
        _ if is_noisy.get() || xact::subtransaction_has_id() => Err(Loss::Effect),
        _ if is_cancelled => Err(Loss::Time),
        Err(report) if report.is_like(&Error::OutOfTime.report()) => Err(Loss::Time),
        outcome => outcome.map_err(Loss::Error),
    }
}

/// Two of PostgreSQL's, one within the other. A held cursor runs during COMMIT, where PostgreSQL asserts that no outermost
/// subtransaction is rolled back.
///
/// SAFETY, for all its functions: they are the sequence that PL/pgSQL follows for a block with exceptions.
struct Subtransaction {
    outer_context: sys::MemoryContext,
    outer_owner: sys::ResourceOwner,
}

impl Subtransaction {
    fn begin() -> Subtransaction {
        // SAFETY: see the struct's comment.
        unsafe {
            let begun =
                Subtransaction { outer_context: sys::CurrentMemoryContext, outer_owner: sys::CurrentResourceOwner };
            sys::BeginInternalSubTransaction(null_mut());
            sys::BeginInternalSubTransaction(null_mut());
            sys::CurrentMemoryContext = begun.outer_context;
            begun
        }
    }

    fn roll_back_one() {
        // SAFETY: see the struct's comment.
        activity::keeping_progress(|| quiet::roll_back(|| unsafe { sys::RollbackAndReleaseCurrentSubTransaction() }));
        activity::forget_partial_snapshot();
    }

    /// That fails if a shard has gone down. The subtransaction is then rolled back.
    fn release_one() -> Result<(), Box<Report>> {
        // SAFETY: see the struct's comment.
        catch(|| unsafe { sys::ReleaseCurrentSubTransaction() }).inspect_err(|_| Self::roll_back_one())
    }

    /// Releases it if there are resources to be `kept`, and else rolls it back. The statement fails if its transaction cannot commit any more.
    fn end(self, kept: Option<Resources>) {
        // SAFETY: see the struct's comment. A cancellation may still be pending, which the alarm takes back.
        let (inner, outer) = unsafe {
            let held_off = std::ptr::replace(&raw mut sys::QueryCancelHoldoffCount, 1);
            let inner = match kept {
                Some(resources) => {
                    resources.move_to(self.outer_owner);
                    Self::release_one()
                }
                None => {
                    Self::roll_back_one();
                    Ok(())
                }
            };
            // An error has reset it.
            sys::QueryCancelHoldoffCount = 1;
            let outer = Self::release_one();
            sys::QueryCancelHoldoffCount = held_off;
            sys::CurrentMemoryContext = self.outer_context;
            sys::CurrentResourceOwner = self.outer_owner;
            (inner, outer)
        };
        if let Err(report) = inner.and(outer) {
            report.raise();
        }
    }
}
