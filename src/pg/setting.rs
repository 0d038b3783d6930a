//! Defining settings.

use super::sys;
use std::ffi::{CStr, c_int, c_void};

unsafe extern "C-unwind" {
    fn ResetPlanCache();
}

/// Makes this session plan its prepared statements again. It cannot fail, so a setting's hook may call it.
pub fn replan() {
    // SAFETY: only marks cached plans as invalid.
    unsafe { ResetPlanCache() }
}

/// Defines a setting that users may change and EXPLAIN (SETTINGS) shows. `on_change` must not fail.
pub fn define_planner_choice<T: pgrx::guc::GucEnum>(
    name: &'static CStr,
    short: &'static CStr,
    long: &'static CStr,
    setting: &'static pgrx::GucSetting<T>,
    on_change: extern "C-unwind" fn(c_int, *mut c_void),
) {
    let (context, flags) = (pgrx::GucContext::Userset, pgrx::GucFlags::EXPLAIN);
    // SAFETY: the hook is a safe function.
    unsafe {
        pgrx::GucRegistry::define_enum_guc_with_hooks(
            name,
            short,
            long,
            setting,
            context,
            flags,
            None,
            Some(on_change),
            None,
        )
    }
}

/// Makes a misspelt setting with this prefix an error.
pub fn reserve_settings(prefix: &CStr) {
    // SAFETY: a C string, which is copied.
    unsafe { sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}
