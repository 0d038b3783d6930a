//! Cancels some work after a time, and keeps other reasons to cancel the statement until that work has been undone.
//!
//! The work may catch an error, and PostgreSQL forgets why it has cancelled once it has. So while an alarm is set, handlers of ours
//! note the signals.

use crate::pg::c::{
    AuxiliaryPidGetProc, RegisterTimeout, SetLatch, TimeoutId, disable_timeout, enable_timeout_after,
    enable_timeout_every, get_timeout_indicator,
};
use crate::pg::{check_interrupts, sys, xact};
use std::cell::OnceCell;
use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

/// The alarm rings again after this many milliseconds, since a function may catch the error.
const REPEAT: c_int = 10;

static HAS_RUNG: AtomicBool = AtomicBool::new(false);
static IS_REQUESTED: AtomicBool = AtomicBool::new(false);
static HAS_TIMED_OUT: AtomicBool = AtomicBool::new(false);
static IS_SIGNALLED: AtomicBool = AtomicBool::new(false);
static MAY_CONFLICT: AtomicBool = AtomicBool::new(false);
static USUAL_SIGINT: AtomicUsize = AtomicUsize::new(0);

thread_local!(static TIMEOUT: OnceCell<TimeoutId::Type> = const { OnceCell::new() });

fn set_cancel(is_pending: bool) {
    // SAFETY: variables that signal handlers may set.
    unsafe {
        (&raw mut sys::QueryCancelPending).write_volatile(is_pending.into());
        (&raw mut sys::InterruptPending).write_volatile(1);
    }
}

fn has_fired(timeout: TimeoutId::Type) -> bool {
    // SAFETY: only reads a variable, as a signal handler may.
    unsafe { get_timeout_indicator(timeout, false) }
}

extern "C-unwind" fn ring() {
    HAS_RUNG.store(true, SeqCst);
    set_cancel(true);
}

/// Notes why a cancellation is pending. A timeout for a lock concerns only the work.
fn note_cancellation() {
    if has_fired(TimeoutId::STATEMENT_TIMEOUT) {
        HAS_TIMED_OUT.store(true, SeqCst);
    } else if has_fired(TimeoutId::LOCK_TIMEOUT) {
        HAS_RUNG.store(true, SeqCst);
    } else {
        IS_REQUESTED.store(true, SeqCst);
    }
}

extern "C" fn on_sigint(signal: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    note_cancellation();
    // SAFETY: the handler that ours has replaced, which is a function of this kind.
    unsafe { std::mem::transmute::<usize, extern "C" fn(c_int)>(USUAL_SIGINT.load(SeqCst))(signal) }
}

/// Within a subtransaction, PostgreSQL would end the session for a conflict with recovery. So on a standby this signal waits. If it is
/// from the startup process, the work is cancelled. Only the work's own parallel workers are heard at once.
extern "C" fn on_sigusr1(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    IS_SIGNALLED.store(true, SeqCst);
    // SAFETY: what PostgreSQL's own handler may do. The look-up takes no lock.
    unsafe {
        if !AuxiliaryPidGetProc((*info).si_pid()).is_null() {
            MAY_CONFLICT.store(true, SeqCst);
            ring();
        }
        (&raw mut sys::ParallelMessagePending).write_volatile(true as _);
        (&raw mut sys::InterruptPending).write_volatile(1);
        SetLatch(sys::MyLatch);
    }
}

/// The startup process repeats its signal every 5 ms, and one that comes while a statement is failing ends the session after all. So a
/// conflict is passed on just after a signal, as it would be without us.
fn await_repeated_conflict() {
    let start = Instant::now();
    if MAY_CONFLICT.swap(false, SeqCst) {
        while !MAY_CONFLICT.load(SeqCst) && start.elapsed() < Duration::from_millis(10) {
            std::thread::sleep(Duration::from_micros(50));
        }
    }
}

/// A handler of ours, for as long as this lives.
struct Handler {
    signal: c_int,
    usual: libc::sigaction,
}

impl Handler {
    /// `None` if the process does not heed the signal.
    fn install(signal: c_int, ours: extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void)) -> Option<Handler> {
        // SAFETY: a zeroed action is valid, and ours may run at any moment.
        unsafe {
            let mut usual: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, null(), &mut usual);
            if [libc::SIG_IGN, libc::SIG_DFL].contains(&usual.sa_sigaction) {
                return None;
            } else if signal == libc::SIGINT {
                USUAL_SIGINT.store(usual.sa_sigaction, SeqCst);
            }
            let action =
                libc::sigaction { sa_sigaction: ours as usize, sa_flags: usual.sa_flags | libc::SA_SIGINFO, ..usual };
            libc::sigaction(signal, &action, null_mut());
            Some(Handler { signal, usual })
        }
    }
}

impl Drop for Handler {
    fn drop(&mut self) {
        // SAFETY: the action that there was before.
        unsafe { libc::sigaction(self.signal, &self.usual, null_mut()) };
    }
}

/// There is at most one at a time. It is made before the work's subtransaction begins, and passed on after that has ended.
pub struct Alarm {
    handlers: [Option<Handler>; 2],
}

impl Alarm {
    /// What is pending takes effect first.
    pub fn new() -> Alarm {
        for flag in [&HAS_RUNG, &IS_REQUESTED, &HAS_TIMED_OUT, &IS_SIGNALLED, &MAY_CONFLICT] {
            flag.store(false, SeqCst);
        }
        let conflicts = xact::in_recovery().then(|| Handler::install(libc::SIGUSR1, on_sigusr1)).flatten();
        let alarm = Alarm { handlers: [Handler::install(libc::SIGINT, on_sigint), conflicts] };
        check_interrupts();
        // SAFETY: reads a variable of this process. It is still set if interrupts are held off.
        if unsafe { (&raw const sys::QueryCancelPending).read_volatile() } != 0 {
            note_cancellation();
        }
        alarm
    }

    /// Runs `work`, which does not unwind, and cancels it after `limit`. Says whether it was cancelled, for whatever reason.
    pub fn limit<T>(&self, limit: Option<Duration>, work: impl FnOnce() -> T) -> (T, bool) {
        // SAFETY: the handler only sets variables.
        let timeout =
            TIMEOUT.with(|id| *id.get_or_init(|| unsafe { RegisterTimeout(TimeoutId::USER_TIMEOUT, Some(ring)) }));
        if let Some(limit) = limit {
            // SAFETY: a timeout that is registered.
            unsafe { enable_timeout_every(timeout, xact::now() + limit.as_micros().min(1 << 50) as i64, REPEAT) };
        }
        let result = work();
        // SAFETY: as above.
        unsafe { disable_timeout(timeout, false) };
        (result, [&HAS_RUNG, &IS_REQUESTED, &HAS_TIMED_OUT].iter().any(|flag| flag.load(SeqCst)))
    }

    /// Lets what was kept take effect.
    pub fn pass_on(self) {
        drop(self);
        check_interrupts();
    }
}

impl Drop for Alarm {
    /// Takes back our own cancellation, and makes the others pending again.
    fn drop(&mut self) {
        await_repeated_conflict();
        self.handlers[1] = None;
        set_cancel(false);
        self.handlers[0] = None;
        // SAFETY: PostgreSQL's own timeouts and signals, as they had come. None of these raises an error.
        unsafe {
            get_timeout_indicator(TimeoutId::LOCK_TIMEOUT, true);
            if IS_SIGNALLED.load(SeqCst) {
                libc::raise(libc::SIGUSR1);
            }
            if std::thread::panicking() {
                return;
            }
            // Only the timer can set its indicator again.
            if HAS_TIMED_OUT.load(SeqCst) && !has_fired(TimeoutId::STATEMENT_TIMEOUT) {
                enable_timeout_after(TimeoutId::STATEMENT_TIMEOUT, 0);
                while !has_fired(TimeoutId::STATEMENT_TIMEOUT) {
                    std::thread::yield_now();
                }
            }
        }
        if HAS_TIMED_OUT.load(SeqCst) || IS_REQUESTED.load(SeqCst) {
            set_cancel(true);
        }
    }
}
