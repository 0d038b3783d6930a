//! The executor's hooks, and that for the log. A plan that carries nothing of ours passes straight through.

use crate::catalog::{transaction, updates};
use crate::explain::logged;
use crate::pg::c::{standard_ExecutorEnd, standard_ExecutorFinish, standard_ExecutorStart};
use crate::pg::compat::{RunCall, run_hook};
use crate::pg::error::{forward, guard};
use crate::pg::running::execution::{Execution, Run};
use crate::pg::sys;
use crate::trial;
use once_cell::sync::OnceCell;
use std::ffi::CStr;

#[derive(Clone, Copy, Default)]
struct Previous {
    start: sys::ExecutorStart_hook_type,
    run: sys::ExecutorRun_hook_type,
    finish: sys::ExecutorFinish_hook_type,
    end: sys::ExecutorEnd_hook_type,
    log: sys::emit_log_hook_type,
}

static PREVIOUS: OnceCell<Previous> = OnceCell::new();

fn previous() -> Previous {
    PREVIOUS.get().copied().unwrap_or_default()
}

/// # Safety
/// Called while the library is being loaded.
pub(super) unsafe fn install() {
    // SAFETY: sets variables of this process, on its only thread.
    PREVIOUS.get_or_init(|| unsafe {
        Previous {
            start: std::ptr::replace(&raw mut sys::ExecutorStart_hook, Some(start)),
            run: std::ptr::replace(&raw mut sys::ExecutorRun_hook, Some(run_hook)),
            finish: std::ptr::replace(&raw mut sys::ExecutorFinish_hook, Some(finish)),
            end: std::ptr::replace(&raw mut sys::ExecutorEnd_hook, Some(end)),
            log: std::ptr::replace(&raw mut sys::emit_log_hook, Some(log)),
        }
    });
}

/// # Safety
/// `query` is an argument of a hook.
unsafe fn ours(query: *mut sys::QueryDesc) -> Option<Execution> {
    // SAFETY: the caller's promise.
    unsafe { Execution::new(query) }.filter(|&execution| trial::is_concerned(execution))
}

unsafe extern "C-unwind" fn start(query: *mut sys::QueryDesc, flags: i32) {
    transaction::note_statement();
    let next = previous().start.unwrap_or(standard_ExecutorStart);
    // SAFETY: the arguments are PostgreSQL's, and this frame holds nothing to drop.
    unsafe {
        let start = || next(query, flags);
        match ours(query) {
            Some(execution) => guard(|| trial::start(execution, flags, || forward(start))),
            None => start(),
        }
        if let Some(execution) = Execution::new(query).filter(|execution| execution.may_update()) {
            guard(|| updates::begin(execution));
        }
    }
}

run_hook!(run_hook => run);

unsafe fn run(call: RunCall) {
    // SAFETY: the arguments are PostgreSQL's, and this frame holds nothing to drop.
    unsafe {
        match ours(call.query) {
            Some(execution) if trial::is_undecided(execution) => guard(|| trial::run(Run::new(call, previous().run))),
            execution => with_resources_of(execution, || call.pass_to(previous().run)),
        }
    }
}

/// Calls `next`, over which an error may jump, as an execution that has switched plans needs it to be called.
#[inline]
fn with_resources_of(execution: Option<Execution>, next: impl FnOnce()) {
    match execution.and_then(trial::resources) {
        Some(resources) => resources.run(next),
        None => next(),
    }
}

unsafe extern "C-unwind" fn finish(query: *mut sys::QueryDesc) {
    // SAFETY: the argument is PostgreSQL's, and this frame holds nothing to drop.
    unsafe {
        if let Some(execution) = Execution::new(query).filter(|execution| execution.may_update()) {
            guard(|| updates::finish(execution));
        }
        let execution = ours(query);
        with_resources_of(execution, || previous().finish.unwrap_or(standard_ExecutorFinish)(query));
        if let Some(execution) = execution.filter(|execution| execution.is_measured()) {
            guard(|| trial::finish(execution));
        }
    }
}

unsafe extern "C-unwind" fn end(query: *mut sys::QueryDesc) {
    transaction::note_statement();
    let next = previous().end.unwrap_or(standard_ExecutorEnd);
    // SAFETY: the argument is PostgreSQL's, and this frame holds nothing to drop.
    unsafe {
        match Execution::new(query).filter(|&execution| trial::has_record(execution)) {
            Some(execution) => guard(|| trial::end(execution, || forward(|| next(query)))),
            None => next(query),
        }
    }
}

unsafe extern "C-unwind" fn log(report: *mut sys::ErrorData) {
    // SAFETY: the argument is PostgreSQL's, and this frame holds nothing to drop.
    unsafe {
        trial::quiet::before_report((*report).elevel as u32);
        let sys::ErrorData { message_id, message, .. } = &mut *report;
        if !message_id.is_null() && !message.is_null() && CStr::from_ptr(*message_id).to_bytes() == logged::MESSAGE {
            guard(|| {
                if let Some(whole) = logged::completed(CStr::from_ptr(*message).to_bytes()) {
                    sys::pfree(std::mem::replace(message, sys::pnstrdup(whole.as_ptr().cast(), whole.len())).cast());
                }
            });
        }
        if let Some(hook) = previous().log {
            hook(report);
        }
    }
}
