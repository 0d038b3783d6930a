//! EXPLAIN's hooks.

use crate::pg::error::guard;
use crate::pg::node::Ptr;
use crate::pg::planning::plan::Arguments;
use crate::pg::running::explain::{Note, Notes};
use crate::pg::{compat, sys};
use crate::{planner, settings};
use once_cell::sync::OnceCell;
use std::ffi::{c_char, c_int};

static PREVIOUS_FOR_NODES: OnceCell<Option<compat::NodeHook>> = OnceCell::new();
static PREVIOUS: OnceCell<sys::ExplainOneQuery_hook_type> = OnceCell::new();

/// # Safety
/// Called while the library is being loaded.
pub(super) unsafe fn register() {
    // SAFETY: the caller's promise.
    PREVIOUS_FOR_NODES.get_or_init(|| unsafe { compat::extend_explain(read_option, explain_node) });
}

/// Sets the hook when an EXPLAIN may first need it. Before 17, a hook has to stand in for
/// PostgreSQL's own code, so sessions that never ask do without.
pub(super) fn before_explain() {
    if compat::ANNOTATES_NODES || settings::EXPLAIN.get() {
        // SAFETY: sets a variable of this process.
        PREVIOUS.get_or_init(|| unsafe { std::ptr::replace(&raw mut sys::ExplainOneQuery_hook, Some(explain_query)) });
    }
}

fn notes(query: Ptr<sys::Query>, arguments: Arguments) -> *mut Notes {
    let note = |join: &planner::JoinFacts| {
        let bound = join.bound.as_ref().ok().copied().filter(|bound| bound.is_finite());
        Note::new(join.node, &join.relations.join(", "), join.native, bound)
    };
    let joins = planner::joins(query, arguments, query.levels().all(Ptr::is_permitted)).1;
    Notes::new(&joins.iter().map(note).collect::<Vec<_>>())
}

unsafe extern "C-unwind" fn explain_query(
    query: *mut sys::Query,
    options: c_int,
    into: *mut sys::IntoClause,
    state: *mut sys::ExplainState,
    text: *const c_char,
    parameters: sys::ParamListInfo,
    environment: *mut sys::QueryEnvironment,
) {
    // SAFETY: the arguments are PostgreSQL's, and this frame holds nothing to drop.
    unsafe {
        let notes = guard(|| {
            let wanted = settings::EXPLAIN.get() || compat::kept(state).is_some_and(|kept| kept.asked);
            Ptr::new(query)
                .filter(|_| wanted)
                .map(|query| notes(query, Arguments { options, parameters }))
                .inspect(|&notes| compat::kept(state).into_iter().for_each(|kept| kept.notes = notes.cast()))
        });
        let explain = PREVIOUS.get().copied().flatten().unwrap_or(compat::standard_ExplainOneQuery);
        explain(query, options, into, state, text, parameters, environment);
        if let Some(notes) = notes.filter(|_| !compat::ANNOTATES_NODES) {
            guard(|| (*notes).show_all(state));
        }
    }
}

unsafe extern "C-unwind" fn read_option(
    state: *mut sys::ExplainState,
    option: *mut sys::DefElem,
    _: *mut sys::ParseState,
) {
    // SAFETY: the arguments are PostgreSQL's.
    unsafe { guard(|| compat::kept(state).into_iter().for_each(|kept| kept.asked = sys::defGetBoolean(option))) }
}

unsafe extern "C-unwind" fn explain_node(
    node: *mut sys::PlanState,
    ancestors: *mut sys::List,
    relationship: *const c_char,
    name: *const c_char,
    state: *mut sys::ExplainState,
) {
    // SAFETY: the arguments are PostgreSQL's, and the notes last as long as the EXPLAIN.
    unsafe {
        if let Some(Some(hook)) = PREVIOUS_FOR_NODES.get() {
            hook(node, ancestors, relationship, name, state);
        }
        guard(|| {
            if let Some(notes) = compat::kept(state).and_then(|kept| kept.notes.cast::<Notes>().as_ref()) {
                notes.show_node(&*(*node).plan, state);
            }
        });
    }
}
