//! EXPLAIN can be extended from 18 on.

use crate::pg::sys;
use std::ffi::c_char;

/// Whether EXPLAIN takes an option of ours, and lets us add to each node.
pub const ANNOTATES_NODES: bool = cfg!(feature = "pg18");

type ReadOption = unsafe extern "C-unwind" fn(*mut sys::ExplainState, *mut sys::DefElem, *mut sys::ParseState);
pub type NodeHook = unsafe extern "C-unwind" fn(
    *mut sys::PlanState,
    *mut sys::List,
    *const c_char,
    *const c_char,
    *mut sys::ExplainState,
);

/// Adds the option `LPBOUND` and a hook for each node, where that can be done. Returns the hook before.
///
/// # Safety
/// Called once, while the library is being loaded.
pub unsafe fn extend_explain(read_option: ReadOption, node: NodeHook) -> Option<NodeHook> {
    cfg_select! {
        feature = "pg18" => {
            // SAFETY: the name is static, and the functions have the signatures asked for.
            unsafe {
                sys::RegisterExtensionExplainOption(c"lpbound".as_ptr(), Some(read_option));
                std::ptr::replace(&raw mut sys::explain_per_node_hook, Some(node))
            }
        }
        _ => { let _ = (read_option, node); None }
    }
}
