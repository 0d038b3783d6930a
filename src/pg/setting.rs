//! Defining settings.

use super::sys;
use crate::pg::c::ResetPlanCache;
use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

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

/// A setting that users may change and EXPLAIN (SETTINGS) shows. Each value has several names, and is shown by the first.
pub struct Choice(AtomicI32);

impl Choice {
    /// It begins with the first value.
    pub const fn new() -> Choice {
        Choice(AtomicI32::new(0))
    }

    pub fn define(
        &'static self,
        name: &'static CStr,
        short: &'static CStr,
        long: &'static CStr,
        values: &[&[&'static CStr]],
    ) {
        let entry =
            |val: i32, (at, name): (usize, &&CStr)| sys::config_enum_entry { name: name.as_ptr(), val, hidden: at > 0 };
        let entries =
            (0..).zip(values).flat_map(|(value, names)| names.iter().enumerate().map(move |name| entry(value, name)));
        let entries = entries.chain([sys::config_enum_entry::default()]).collect::<Vec<_>>().leak().as_ptr();
        let (context, flags) = (sys::GucContext::PGC_USERSET, sys::GUC_EXPLAIN as i32);
        // SAFETY: all that is pointed to lasts as long as the process, and the list ends with an entry of no name.
        unsafe {
            sys::DefineCustomEnumVariable(
                name.as_ptr(),
                short.as_ptr(),
                long.as_ptr(),
                self.0.as_ptr(),
                0,
                entries,
                context,
                flags,
                None,
                None,
                None,
            )
        }
    }

    /// The place of its value.
    pub fn get(&self) -> usize {
        self.0.load(Relaxed) as usize
    }
}

/// Makes a misspelt setting with this prefix an error.
pub fn reserve_settings(prefix: &CStr) {
    // SAFETY: a C string, which is copied.
    unsafe { sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}
