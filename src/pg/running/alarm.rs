//! Cancels the running statement after some time, and tells that from a cancellation that someone has asked for.
//!
//! Every such request comes as SIGINT, that of `statement_timeout` too. So while an alarm is set, a handler of ours notes the signal.

use crate::pg::c::{RegisterTimeout, TimeoutId, disable_timeout, enable_timeout_every};
use crate::pg::{sys, xact};
use std::cell::OnceCell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

/// A number beyond those of PostgreSQL's own timeouts asks for any free one.
const ANY_USER_TIMEOUT: TimeoutId::Type = TimeoutId::USER_TIMEOUT;
/// The alarm rings again after this many milliseconds, since a function may catch the error.
const REPEAT: c_int = 10;

static HAS_RUNG: AtomicBool = AtomicBool::new(false);
static IS_REQUESTED: AtomicBool = AtomicBool::new(false);
static USUAL_HANDLER: AtomicUsize = AtomicUsize::new(0);

thread_local!(static TIMEOUT: OnceCell<TimeoutId::Type> = const { OnceCell::new() });

fn set_cancel(is_pending: bool) {
    // SAFETY: variables that signal handlers may set.
    unsafe {
        (&raw mut sys::QueryCancelPending).write_volatile(is_pending.into());
        (&raw mut sys::InterruptPending).write_volatile(1);
    }
}

extern "C-unwind" fn ring() {
    HAS_RUNG.store(true, SeqCst);
    set_cancel(true);
}

extern "C" fn note_request(signal: c_int) {
    IS_REQUESTED.store(true, SeqCst);
    // SAFETY: the handler that ours has replaced, which is a function of this kind.
    unsafe { std::mem::transmute::<usize, extern "C" fn(c_int)>(USUAL_HANDLER.load(SeqCst))(signal) }
}

/// There is at most one at a time, and it must be stopped.
#[must_use]
pub struct Alarm {
    timeout: Option<TimeoutId::Type>,
    /// What the process does on SIGINT otherwise, if it heeds that.
    usual: Option<libc::sigaction>,
}

/// What has cancelled the statement since the alarm was set.
#[derive(Clone, Copy)]
pub struct Rung {
    pub by_time: bool,
    pub by_request: bool,
}

impl Alarm {
    pub fn start(limit: Option<Duration>) -> Alarm {
        HAS_RUNG.store(false, SeqCst);
        IS_REQUESTED.store(false, SeqCst);
        // SAFETY: a zeroed action is valid, and our handler passes the signal on.
        unsafe {
            let mut usual: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGINT, std::ptr::null(), &mut usual);
            let usual = Some(usual).filter(|usual| ![libc::SIG_IGN, libc::SIG_DFL].contains(&usual.sa_sigaction));
            if let Some(usual) = usual {
                USUAL_HANDLER.store(usual.sa_sigaction, SeqCst);
                let ours = libc::sigaction { sa_sigaction: note_request as *const () as usize, ..usual };
                libc::sigaction(libc::SIGINT, &ours, std::ptr::null_mut());
            }
            IS_REQUESTED.fetch_or((&raw const sys::QueryCancelPending).read_volatile() != 0, SeqCst);
            let timeout = limit.map(|limit| {
                let id = TIMEOUT.with(|id| *id.get_or_init(|| RegisterTimeout(ANY_USER_TIMEOUT, Some(ring))));
                enable_timeout_every(id, xact::now() + limit.as_micros().min(1 << 50) as i64, REPEAT);
                id
            });
            Alarm { timeout, usual }
        }
    }

    /// Takes back a cancellation of ours that has not taken effect. One that was asked for stays pending, and does not count as rung.
    pub fn stop(self) -> Rung {
        // SAFETY: undoes `start`.
        unsafe {
            self.timeout.into_iter().for_each(|id| disable_timeout(id, false));
            let was_pending = (&raw const sys::QueryCancelPending).read_volatile() != 0;
            let was_requested = IS_REQUESTED.swap(false, SeqCst);
            set_cancel(false);
            self.usual.iter().for_each(|usual| _ = libc::sigaction(libc::SIGINT, usual, std::ptr::null_mut()));
            if IS_REQUESTED.load(SeqCst) || (was_requested && was_pending) {
                set_cancel(true);
            }
            Rung { by_time: HAS_RUNG.load(SeqCst), by_request: was_requested && !was_pending }
        }
    }
}
