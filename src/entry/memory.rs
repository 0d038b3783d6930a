//! The hooks by which a preloaded library gets shared memory.

use crate::catalog::{counters, pins};
use crate::pg::error::guard;
use crate::pg::{Datum, sys};
use crate::trial::{history, quiet};
use once_cell::sync::OnceCell;

static PREVIOUS: OnceCell<(sys::shmem_request_hook_type, sys::shmem_startup_hook_type)> = OnceCell::new();

/// # Safety
/// Called while the library is being loaded.
pub(super) unsafe fn install() {
    // SAFETY: reads and sets variables of this process, on its only thread.
    unsafe {
        if sys::process_shared_preload_libraries_in_progress {
            PREVIOUS.get_or_init(|| {
                (
                    std::ptr::replace(&raw mut sys::shmem_request_hook, Some(request)),
                    std::ptr::replace(&raw mut sys::shmem_startup_hook, Some(attach)),
                )
            });
        }
    }
}

unsafe extern "C-unwind" fn request() {
    // SAFETY: PostgreSQL calls this, and this frame holds nothing to drop.
    unsafe {
        if let Some((Some(hook), _)) = PREVIOUS.get() {
            hook();
        }
        guard(|| {
            history::request();
            pins::UNPINNED.request();
            quiet::LEADERS.request();
            counters::request();
        });
    }
}

unsafe extern "C-unwind" fn attach() {
    // SAFETY: PostgreSQL calls this, and this frame holds nothing to drop.
    unsafe {
        if let Some((_, Some(hook))) = PREVIOUS.get() {
            hook();
        }
        guard(|| {
            history::attach();
            history::load();
            pins::UNPINNED.attach();
            quiet::LEADERS.attach();
            counters::attach();
            sys::on_shmem_exit(Some(detach), Datum::null());
        });
    }
}

/// The server's other processes forget this callback as they start.
extern "C-unwind" fn detach(status: i32, _: Datum) {
    if status == 0 {
        counters::save();
        history::save();
    }
}
