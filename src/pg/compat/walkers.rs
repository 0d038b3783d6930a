//! Walking and copying trees. Before 16, the headers give a callback no parameters.

use crate::pg::{c, sys};
use std::ffi::c_void;

type Callback<T> = unsafe extern "C-unwind" fn(*mut sys::Node, *mut c_void) -> T;

/// Calls a function under the name that it has in this version.
macro_rules! call {
    ($old:ident | $new:ident, $result:ty, $node:expr, $callback:expr, $($rest:expr),*) => {
        cfg_select! {
            feature = "pg15" => {{
                let callback = std::mem::transmute::<Callback<$result>, unsafe extern "C-unwind" fn() -> $result>($callback);
                c::$old($node, Some(callback), $($rest),*)
            }}
            _ => { c::$new($node, Some($callback), $($rest),*) }
        }
    };
}

/// Calls `walker` for each child of a query or an expression, until it returns true. The columns of joins are left out.
///
/// # Safety
/// As for [`mutate_children`].
pub unsafe fn walk_children(node: *mut sys::Node, walker: Callback<bool>, context: *mut c_void) -> bool {
    let flags = sys::QTW_IGNORE_JOINALIASES as i32;
    // SAFETY: the caller's promise. The cast follows the tag.
    unsafe {
        match (*node).type_ {
            sys::NodeTag::T_Query => {
                call!(query_tree_walker | query_tree_walker_impl, bool, node.cast(), walker, context, flags)
            }
            _ => call!(expression_tree_walker | expression_tree_walker_impl, bool, node, walker, context),
        }
    }
}

/// A copy of an expression, whose children are what `mutator` makes of its own.
///
/// # Safety
/// A valid node, and the context that the callback expects. An error may jump over the caller.
pub unsafe fn mutate_children(
    node: *mut sys::Node,
    mutator: Callback<*mut sys::Node>,
    context: *mut c_void,
) -> *mut sys::Node {
    // SAFETY: the caller's promise.
    unsafe { call!(expression_tree_mutator | expression_tree_mutator_impl, *mut sys::Node, node, mutator, context) }
}

/// The same for a query.
///
/// # Safety
/// As for [`mutate_children`].
pub unsafe fn mutate_query(
    query: *mut sys::Query,
    mutator: Callback<*mut sys::Node>,
    context: *mut c_void,
    flags: u32,
) -> *mut sys::Query {
    // SAFETY: the caller's promise.
    unsafe {
        call!(query_tree_mutator | query_tree_mutator_impl, *mut sys::Node, query, mutator, context, flags as i32)
    }
}
