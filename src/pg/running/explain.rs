//! Adds native estimates and bounds to EXPLAIN: on each join node where PostgreSQL has a hook for
//! that, and else in a list after the plan.

use crate::pg::planning::plan::Plan;
use crate::pg::{sys, text};
use std::ffi::{CStr, c_char};

/// What is shown for a join. It lives in PostgreSQL's memory, as errors may jump over its users.
#[derive(Clone, Copy)]
pub struct Note {
    node: i32,
    planned_rows: f64,
    relations: *const c_char,
    native: f64,
    bound: Option<f64>,
}

pub struct Notes(*const Note, usize);

impl Notes {
    pub fn new(notes: &[Note]) -> *mut Notes {
        // SAFETY: allocates room for each note, and for their list.
        unsafe {
            let first = sys::palloc(size_of_val(notes)).cast::<Note>();
            first.copy_from_nonoverlapping(notes.as_ptr(), notes.len());
            let list = sys::palloc(size_of::<Notes>()).cast::<Notes>();
            list.write(Notes(first, notes.len()));
            list
        }
    }

    fn all(&self) -> &[Note] {
        // SAFETY: made by `new`, in memory that lasts as long as the EXPLAIN.
        unsafe { std::slice::from_raw_parts(self.0, self.1) }
    }

    /// Shows a node's note. The notes are from a planning of their own, so the node must agree with it.
    ///
    /// # Safety
    /// `state` is an EXPLAIN that is printing this node.
    pub unsafe fn show_node(&self, plan: &sys::Plan, state: *mut sys::ExplainState) {
        if let Some(note) =
            self.all().iter().find(|note| note.node == plan.plan_node_id && note.planned_rows == plan.plan_rows)
        {
            // SAFETY: the caller's promise.
            unsafe { note.show(false, state) }
        }
    }

    /// # Safety
    /// `state` is an EXPLAIN that has just printed a plan.
    pub unsafe fn show_all(&self, state: *mut sys::ExplainState) {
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
    pub fn new(node: Plan, relations: &str, native: f64, bound: Option<f64>) -> Note {
        // SAFETY: copies a C string.
        let relations = unsafe { sys::pstrdup(text::encode(relations).as_ptr()) };
        Note { node: node.plan_node_id, planned_rows: node.plan_rows, relations, native, bound }
    }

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
