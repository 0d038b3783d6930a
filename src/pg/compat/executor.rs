//! Running a plan: before 18 the executor is also told whether this run is the only one.

use crate::pg::c::standard_ExecutorRun;
use crate::pg::sys;

/// The arguments of the hook for a run.
#[derive(Clone, Copy)]
pub struct RunCall {
    pub query: *mut sys::QueryDesc,
    pub direction: sys::ScanDirection::Type,
    pub count: u64,
    #[cfg(not(feature = "pg18"))]
    pub once: bool,
}

/// Defines a hook for a run that passes its arguments to a function as one [`RunCall`].
macro_rules! run_hook {
    ($name:ident => $function:ident) => {
        unsafe extern "C-unwind" fn $name(
            query: *mut $crate::pg::sys::QueryDesc,
            direction: $crate::pg::sys::ScanDirection::Type,
            count: u64,
            #[cfg(not(feature = "pg18"))] once: bool,
        ) {
            // SAFETY: the arguments are PostgreSQL's.
            unsafe {
                $function($crate::pg::compat::RunCall {
                    query,
                    direction,
                    count,
                    #[cfg(not(feature = "pg18"))]
                    once,
                })
            }
        }
    };
}

pub(crate) use run_hook;

impl RunCall {
    /// # Safety
    /// The arguments are PostgreSQL's, and an error may jump over the caller.
    pub unsafe fn pass_to(self, hook: sys::ExecutorRun_hook_type) {
        let run = hook.unwrap_or(standard_ExecutorRun);
        // SAFETY: the caller's promise.
        unsafe {
            cfg_select! {
                feature = "pg18" => { run(self.query, self.direction, self.count) }
                _ => { run(self.query, self.direction, self.count, self.once) }
            }
        }
    }
}

/// # Safety
/// The executor has been started on this query.
pub(in crate::pg) unsafe fn run_to_end(query: *mut sys::QueryDesc) {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg18" => { sys::ExecutorRun(query, sys::ScanDirection::ForwardScanDirection, 0) }
            _ => { sys::ExecutorRun(query, sys::ScanDirection::ForwardScanDirection, 0, true) }
        }
    }
}

/// Gives one execution the counts of rows that another has.
pub fn copy_row_counts(from: &sys::EState, to: &mut sys::EState) {
    to.es_processed = from.es_processed;
    #[cfg(not(feature = "pg15"))]
    {
        to.es_total_processed = from.es_total_processed;
    }
}
