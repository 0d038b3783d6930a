//! Background workers.

use crate::pg::c::{SignalHandlerForConfigReload, SignalHandlerForShutdownRequest, die};
use crate::pg::error::guard;
use crate::pg::{Oid, compat, sys, xact};
use std::ffi::{CStr, c_char};
use std::time::Duration;

fn describe(name: &CStr, function: &CStr) -> sys::BackgroundWorker {
    let mut worker = sys::BackgroundWorker {
        bgw_flags: (sys::BGWORKER_SHMEM_ACCESS | sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as i32,
        bgw_start_time: sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: sys::BGW_NEVER_RESTART,
        ..Default::default()
    };
    let copy = |field: &mut [c_char], text: &CStr| {
        field.iter_mut().zip(text.to_bytes()).for_each(|(to, &from)| *to = from as c_char)
    };
    copy(&mut worker.bgw_name, name);
    copy(&mut worker.bgw_type, name);
    copy(&mut worker.bgw_library_name, c"lpbound");
    copy(&mut worker.bgw_function_name, function);
    worker
}

/// Asks for the launcher, if the server is loading its shared libraries and is not being upgraded.
pub fn register_launcher(main: &CStr) {
    // SAFETY: reads variables of this process; the description is copied.
    unsafe {
        if sys::process_shared_preload_libraries_in_progress && !sys::IsBinaryUpgrade {
            sys::RegisterBackgroundWorker(&mut sys::BackgroundWorker {
                bgw_restart_time: 10,
                ..describe(c"lpbound launcher", main)
            });
        }
    }
}

/// Runs a worker in a database, and waits for its end. Without a free slot, nothing happens.
pub fn run_in(database: Oid, main: &CStr) {
    // SAFETY: the description is copied, and the handle is ours to free.
    unsafe {
        let mut worker = describe(c"lpbound worker", main);
        (worker.bgw_main_arg, worker.bgw_notify_pid) = (database.into(), sys::MyProcPid);
        let mut handle = std::ptr::null_mut();
        if sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle) {
            if sys::WaitForBackgroundWorkerShutdown(handle) == sys::BgwHandleStatus::BGWH_POSTMASTER_DIED {
                sys::proc_exit(1);
            }
            sys::pfree(handle.cast());
        }
    }
}

/// # Safety
/// Called once, as the first act of a worker's main function.
pub unsafe fn start(database: Oid, main: fn()) {
    // SAFETY: the usual start of a worker. With `die`, a shutdown ends any scan or lock wait. The
    // launcher has neither, and leaves without an error in the log.
    unsafe {
        guard(|| {
            compat::on_signal(
                sys::SIGTERM,
                if database == Oid::INVALID { SignalHandlerForShutdownRequest } else { die },
            );
            compat::on_signal(sys::SIGHUP, SignalHandlerForConfigReload);
            sys::BackgroundWorkerUnblockSignals();
            sys::BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0);
            main();
        });
    }
}

/// Runs `work` in a transaction, or in several if it commits.
pub fn transaction<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: a worker is outside any transaction between these calls.
    unsafe {
        sys::StartTransactionCommand();
        let result = work();
        sys::CommitTransactionCommand();
        result
    }
}

/// Sleeps for a short time, as a throttled VACUUM does.
pub fn sleep(time: Duration) {
    // SAFETY: waits on no latch. Nothing else here would notice that the server has gone.
    unsafe {
        let events = sys::WL_TIMEOUT | sys::WL_EXIT_ON_PM_DEATH;
        sys::WaitLatch(std::ptr::null_mut(), events as i32, time.as_millis().max(1) as _, sys::PG_WAIT_EXTENSION);
    }
}

/// Waits for this long, or until a signal.
pub fn nap(time: Duration) {
    // SAFETY: the usual wait on this process's own latch.
    unsafe {
        let events = sys::WL_LATCH_SET | sys::WL_TIMEOUT | sys::WL_EXIT_ON_PM_DEATH;
        sys::WaitLatch(sys::MyLatch, events as i32, time.as_millis().min(60_000) as _, sys::PG_WAIT_EXTENSION);
        sys::ResetLatch(sys::MyLatch);
    }
    obey_signals();
}

/// Exits or reloads the settings, if a signal has asked for that.
pub fn obey_signals() {
    crate::pg::check_interrupts();
    // SAFETY: the flags are set by the signal handlers, and read here as volatile.
    unsafe {
        if (&raw const sys::ShutdownRequestPending).read_volatile() != 0 {
            // With this status it is started again, unless the server is stopping.
            sys::proc_exit(1);
        }
        if (&raw const sys::ConfigReloadPending).read_volatile() != 0 {
            sys::ConfigReloadPending = 0;
            sys::ProcessConfigFile(sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// Whether a session is waiting for a database to be empty, to drop, copy, move or rename it.
/// Each of those first locks the database against new connections. `None` is the current one.
pub fn is_database_wanted(database: Option<Oid>) -> bool {
    let lock = sys::RowExclusiveLock as i32;
    // SAFETY: the tag of a shared object, as `SET_LOCKTAG_OBJECT` makes it.
    unsafe {
        let tag = sys::LOCKTAG {
            locktag_field2: sys::DatabaseRelationId.to_u32(),
            locktag_field3: database.unwrap_or(sys::MyDatabaseId).to_u32(),
            locktag_type: sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        };
        sys::LockAcquire(&tag, lock, false, true) == sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
            || !sys::LockRelease(&tag, lock, false)
    }
}

/// Takes on autovacuum's throttling and memory, in place of the settings meant for users.
pub fn act_like_autovacuum() {
    let own = [
        (c"vacuum_cost_delay", c"autovacuum_vacuum_cost_delay"),
        (c"vacuum_cost_limit", c"autovacuum_vacuum_cost_limit"),
        (c"maintenance_work_mem", c"autovacuum_work_mem"),
    ];
    let own = own.map(|(name, source)| (name, crate::pg::text::encode(&xact::setting(source))));
    let fixed = [
        (c"default_transaction_isolation", c"read committed"),
        (c"default_transaction_read_only", c"off"),
        (c"lock_timeout", c"1s"),
    ];
    let chosen =
        own.iter().filter(|(_, value)| value.as_c_str() != c"-1").map(|(name, value)| (*name, value.as_c_str()));
    for (name, value) in chosen.chain(fixed) {
        // SAFETY: C strings, which are copied.
        unsafe {
            sys::SetConfigOption(
                name.as_ptr(),
                value.as_ptr(),
                sys::GucContext::PGC_SUSET,
                sys::GucSource::PGC_S_OVERRIDE,
            )
        };
    }
}
