//! The hooks by which other extensions check and audit a statement.

use crate::pg::sys;

/// Runs `work`, which repeats what has been done for the statement, without the hooks by which that was checked and audited.
pub fn unaudited<T>(work: impl FnOnce() -> T) -> T {
    struct Hooks(sys::ExecutorCheckPerms_hook_type, sys::object_access_hook_type);
    impl Drop for Hooks {
        fn drop(&mut self) {
            // SAFETY: sets variables of this process.
            unsafe { (sys::ExecutorCheckPerms_hook, sys::object_access_hook) = (self.0, self.1) }
        }
    }
    // SAFETY: sets variables of this process.
    let _hooks = unsafe {
        Hooks(
            std::ptr::replace(&raw mut sys::ExecutorCheckPerms_hook, None),
            std::ptr::replace(&raw mut sys::object_access_hook, None),
        )
    };
    work()
}
