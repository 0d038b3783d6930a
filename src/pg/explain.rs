//! Adds native estimates and bounds to EXPLAIN: on each join node where PostgreSQL has a hook for
//! that, and else in a list after the plan.

use super::error::guard;
use super::node::Ptr;
use super::plan::Planning;
use super::{compat, sys, text};
use crate::{planner, settings};
use once_cell::sync::OnceCell;
use std::ffi::{CStr, c_char, c_int};

/// What is shown for a join. It lives in PostgreSQL's memory, as errors may jump over its users.
#[derive(Clone, Copy)]
struct Note {
    node: i32,
    planned_rows: f64,
    relations: *const c_char,
    native: f64,
    bound: Option<f64>,
}

pub struct Notes(*const Note, usize);

static PREVIOUS: OnceCell<sys::ExplainOneQuery_hook_type> = OnceCell::new();

/// Sets the hook when an EXPLAIN may first need it. Before 17, a hook has to stand in for
/// PostgreSQL's own code, so sessions that never ask do without.
pub(super) fn before_explain() {
    if compat::ANNOTATES_NODES || settings::EXPLAIN.get() {
        // SAFETY: sets a variable of this process.
        PREVIOUS.get_or_init(|| unsafe { std::ptr::replace(&raw mut sys::ExplainOneQuery_hook, Some(explain_query)) });
    }
}

fn notes(query: Ptr<sys::Query>, planning: Planning) -> *mut Notes {
    let joins = planner::joins(query, planning, query.levels().all(Ptr::is_permitted)).1;
    // SAFETY: allocates room for each note, and for their list.
    unsafe {
        let first = sys::palloc(joins.len() * size_of::<Note>()).cast::<Note>();
        for (at, join) in joins.iter().enumerate() {
            let relations = sys::pstrdup(text::encode(&join.relations.join(", ")).as_ptr());
            let bound = join.bound.as_ref().ok().copied().filter(|bound| bound.is_finite());
            first.add(at).write(Note {
                node: join.node.plan_node_id,
                planned_rows: join.node.plan_rows,
                relations,
                native: join.native,
                bound,
            });
        }
        let notes = sys::palloc(size_of::<Notes>()).cast::<Notes>();
        notes.write(Notes(first, joins.len()));
        notes
    }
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
            let wanted = settings::EXPLAIN.get() || compat::explain_asks(state);
            Ptr::new(query)
                .filter(|_| wanted)
                .map(|query| notes(query, Planning { options, parameters }))
                .inspect(|&notes| compat::keep_notes(state, notes))
        });
        let explain = PREVIOUS.get().copied().flatten().unwrap_or(compat::standard_ExplainOneQuery);
        explain(query, options, into, state, text, parameters, environment);
        if let Some(notes) = notes.filter(|_| !compat::ANNOTATES_NODES) {
            guard(|| (*notes).show_all(state));
        }
    }
}

impl Notes {
    fn all(&self) -> &[Note] {
        // SAFETY: made by `notes`, in memory that lasts as long as the EXPLAIN.
        unsafe { std::slice::from_raw_parts(self.0, self.1) }
    }

    /// Shows a node's note. The notes are from a planning of their own, so the node must agree with it.
    ///
    /// # Safety
    /// `state` is an EXPLAIN that is printing this node.
    #[allow(dead_code, reason = "only where PostgreSQL has a hook for each node")]
    pub(super) unsafe fn show_node(&self, plan: &sys::Plan, state: *mut sys::ExplainState) {
        if let Some(note) =
            self.all().iter().find(|note| note.node == plan.plan_node_id && note.planned_rows == plan.plan_rows)
        {
            // SAFETY: the caller's promise.
            unsafe { note.show(false, state) }
        }
    }

    /// # Safety
    /// `state` is an EXPLAIN that has just printed a plan.
    unsafe fn show_all(&self, state: *mut sys::ExplainState) {
        // SAFETY: the caller's promise; the groups are closed in order.
        unsafe {
            sys::ExplainOpenGroup(c"lpbound".as_ptr(), std::ptr::null(), true, state);
            sys::ExplainOpenGroup(c"Joins".as_ptr(), c"Joins".as_ptr(), false, state);
            for note in self.all() {
                sys::ExplainOpenGroup(c"Join".as_ptr(), std::ptr::null(), true, state);
                note.show(true, state);
                sys::ExplainCloseGroup(c"Join".as_ptr(), std::ptr::null(), true, state);
            }
            sys::ExplainCloseGroup(c"Joins".as_ptr(), c"Joins".as_ptr(), false, state);
            sys::ExplainCloseGroup(c"lpbound".as_ptr(), std::ptr::null(), true, state);
        }
    }
}

impl Note {
    /// # Safety
    /// `state` is an EXPLAIN with an open object.
    unsafe fn show(&self, named: bool, state: *mut sys::ExplainState) {
        // SAFETY: the caller's promise, with C strings.
        unsafe {
            if (*state).format == sys::ExplainFormat::EXPLAIN_FORMAT_TEXT {
                let name = if named {
                    format!("join of {}: ", text::decode(CStr::from_ptr(self.relations).to_bytes()))
                } else {
                    String::new()
                };
                let bound = self.bound.map_or_else(|| String::from("none"), |bound| bound.to_string());
                let line = text::encode(&format!("{name}native={} bound={bound}", self.native));
                return sys::ExplainPropertyText(c"lpbound".as_ptr(), line.as_ptr(), state);
            }
            if named {
                sys::ExplainPropertyText(c"Relations".as_ptr(), self.relations, state);
            }
            sys::ExplainPropertyFloat(c"Native Rows".as_ptr(), std::ptr::null(), self.native, 0, state);
            if let Some(bound) = self.bound {
                sys::ExplainPropertyFloat(c"Bound Rows".as_ptr(), std::ptr::null(), bound, 0, state);
            }
        }
    }
}
