//! The tree of a started plan's states.

use crate::pg::error::push_from_callback;
use crate::pg::sys;
use std::ffi::c_void;

/// # Safety
/// `node` is a valid state.
pub unsafe fn add_children(node: *mut sys::PlanState, found: &mut Vec<*mut sys::PlanState>) {
    extern "C-unwind" fn note(state: *mut sys::PlanState, found: *mut c_void) -> bool {
        // SAFETY: `found` is the caller's list.
        unsafe { push_from_callback(found, state) };
        false
    }
    // SAFETY: the caller's promise.
    unsafe { sys::planstate_tree_walker(node, Some(note), std::ptr::from_mut(found).cast()) };
}
