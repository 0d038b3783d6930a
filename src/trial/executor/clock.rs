//! The trial's clock, and the steps in which work is counted.
//!
//! For tests, the clock can run by steps, so that a busy machine does not change what a trial does.

use super::{Node, Slot, is_row};
use crate::error::Error;
use crate::pg::c::{InstrStartNode, InstrStopNode};
use crate::pg::error::guard;
use crate::pg::running::execution::Execution;
use crate::pg::running::states::add_children;
use crate::pg::sys;
use crate::settings;
use std::cell::Cell;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// A step is one row that a node gives or rejects. Reading a page counts as this many.
pub const STEPS_PER_PAGE: u64 = 5;
/// The usual time of a step, in seconds.
pub const STEP: f64 = 40e-9;

thread_local! {
    static STEP_CLOCK: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static CALLS: Cell<u64> = const { Cell::new(0) };
    static LAST_STEP: Cell<u64> = const { Cell::new(u64::MAX) };
}

/// The time since some moment.
pub fn now() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    if settings::has_step_clock() { STEP_CLOCK.get() } else { START.elapsed() }
}

pub fn since(start: Duration) -> Duration {
    now().saturating_sub(start)
}

/// Moves the clock on, if it runs by steps.
pub fn advance(steps: u64) {
    if settings::has_step_clock() {
        STEP_CLOCK.set(STEP_CLOCK.get() + Duration::from_secs_f64(steps as f64 * STEP));
    }
}

/// The pages that this process has ever read.
pub fn pages_read() -> u64 {
    // SAFETY: reads a variable of this process.
    let pages = unsafe { sys::pgBufferUsage };
    (pages.shared_blks_hit + pages.shared_blks_read + pages.local_blks_hit + pages.local_blks_read) as u64
}

fn steps() -> u64 {
    CALLS.get() + STEPS_PER_PAGE * pages_read()
}

/// Runs `work`, which runs a plan that has just been started, and fails once that has taken `limit` seconds by steps.
pub(super) fn limit<T>(execution: Execution, limit: f64, work: impl FnOnce() -> T) -> T {
    let mut waiting = vec![execution.planstate];
    while let Some(node) = waiting.pop() {
        // SAFETY: the states of a started plan.
        unsafe {
            (*node).ExecProcNode = Some(counted);
            add_children(node, &mut waiting);
        }
    }
    /// Has the step at which the work began.
    struct Lift(u64);
    impl Drop for Lift {
        fn drop(&mut self) {
            advance(steps().min(LAST_STEP.replace(u64::MAX)) - self.0);
        }
    }
    let _lift = Lift(steps());
    LAST_STEP.set(steps().saturating_add((limit / STEP) as u64));
    let result = work();
    check();
    result
}

fn check() {
    if steps() > LAST_STEP.get() {
        Error::OutOfTime.raise();
    }
}

unsafe extern "C-unwind" fn counted(node: Node) -> Slot {
    CALLS.set(CALLS.get() + 1);
    // SAFETY: what the executor's own wrapper does. This frame holds nothing to drop.
    unsafe {
        if CALLS.get().is_multiple_of(256) {
            guard(check);
        }
        let counts = (*node).instrument.as_mut().map(std::ptr::from_mut);
        counts.inspect(|&counts| InstrStartNode(counts));
        let slot = (*node).ExecProcNodeReal.unwrap_unchecked()(node);
        counts.inspect(|&counts| InstrStopNode(counts, f64::from(is_row(slot))));
        slot
    }
}
