//! EXPLAIN's option and its hook for each node, where PostgreSQL has those.

use crate::explain;
use crate::pg::error::guard;
use crate::pg::node::Ptr;
use crate::pg::running::explain::Printer;
use crate::pg::{compat, sys};
use once_cell::sync::OnceCell;
use std::ffi::c_char;

static PREVIOUS: OnceCell<Option<compat::NodeHook>> = OnceCell::new();

/// # Safety
/// Called while the library is being loaded.
pub(super) unsafe fn register() {
    // SAFETY: the caller's promise.
    PREVIOUS.get_or_init(|| unsafe { compat::extend_explain(accept_option, explain_node) });
}

/// The option has been read from the statement already.
extern "C-unwind" fn accept_option(_: *mut sys::ExplainState, _: *mut sys::DefElem, _: *mut sys::ParseState) {}

unsafe extern "C-unwind" fn explain_node(
    node: *mut sys::PlanState,
    ancestors: *mut sys::List,
    relationship: *const c_char,
    name: *const c_char,
    state: *mut sys::ExplainState,
) {
    // SAFETY: the arguments are PostgreSQL's, which is printing this node.
    unsafe {
        if let Some(Some(hook)) = PREVIOUS.get() {
            hook(node, ancestors, relationship, name, state);
        }
        guard(|| explain::annotate(Ptr::new((*node).plan).expect("a plan"), &Printer::new(state)));
    }
}
