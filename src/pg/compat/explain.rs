//! EXPLAIN: its own code can be called from 17 on, and extended from 18 on.

use crate::pg::explain::Notes;
use crate::pg::sys;
use std::ffi::{c_char, c_int};

/// Whether EXPLAIN takes an option of ours, and lets us add to each node.
pub const ANNOTATES_NODES: bool = cfg!(feature = "pg18");

// These are declared again without pgrx's wrapper, so that the statement's errors pass untouched.
#[cfg(any(feature = "pg17", feature = "pg18"))]
unsafe extern "C-unwind" {
    pub fn standard_ExplainOneQuery(
        query: *mut sys::Query,
        options: c_int,
        into: *mut sys::IntoClause,
        state: *mut sys::ExplainState,
        text: *const c_char,
        parameters: sys::ParamListInfo,
        environment: *mut sys::QueryEnvironment,
    );
}

/// Plans a query and explains it, as PostgreSQL does when there is no hook.
#[cfg(any(feature = "pg15", feature = "pg16"))]
#[expect(non_snake_case, reason = "PostgreSQL's later name for it")]
pub unsafe extern "C-unwind" fn standard_ExplainOneQuery(
    query: *mut sys::Query,
    options: c_int,
    into: *mut sys::IntoClause,
    state: *mut sys::ExplainState,
    text: *const c_char,
    parameters: sys::ParamListInfo,
    environment: *mut sys::QueryEnvironment,
) {
    unsafe extern "C-unwind" {
        fn pg_plan_query(
            query: *mut sys::Query,
            text: *const c_char,
            options: c_int,
            parameters: sys::ParamListInfo,
        ) -> *mut sys::PlannedStmt;
        fn ExplainOnePlan(
            plan: *mut sys::PlannedStmt,
            into: *mut sys::IntoClause,
            state: *mut sys::ExplainState,
            text: *const c_char,
            parameters: sys::ParamListInfo,
            environment: *mut sys::QueryEnvironment,
            time: *const sys::instr_time,
            buffers: *const sys::BufferUsage,
        );
    }
    // SAFETY: the arguments are those of the hook, and this frame holds nothing to drop.
    unsafe {
        let (start, before, mut buffers) = (std::time::Instant::now(), sys::pgBufferUsage, sys::BufferUsage::default());
        let plan = pg_plan_query(query, text, options, parameters);
        let time = cfg_select! {
            feature = "pg15" => sys::instr_time { tv_sec: start.elapsed().as_secs() as _, tv_nsec: start.elapsed().subsec_nanos().into() },
            _ => sys::instr_time { ticks: start.elapsed().as_nanos() as i64 },
        };
        sys::BufferUsageAccumDiff(&mut buffers, &raw const sys::pgBufferUsage, &before);
        ExplainOnePlan(
            plan,
            into,
            state,
            text,
            parameters,
            environment,
            &time,
            if (*state).buffers { &buffers } else { std::ptr::null() },
        );
    }
}

#[cfg(not(feature = "pg18"))]
mod option {
    use super::{Notes, sys};

    pub fn define_explain_option() {}

    pub unsafe fn explain_asks(_: *mut sys::ExplainState) -> bool {
        false
    }

    pub unsafe fn keep_notes(_: *mut sys::ExplainState, _: *mut Notes) {}
}

#[cfg(feature = "pg18")]
mod option {
    use super::{Notes, c_char, sys};
    use crate::pg::error::guard;
    use once_cell::sync::OnceCell;

    /// What an EXPLAIN keeps for us.
    #[derive(Clone, Copy)]
    struct Kept {
        asked: bool,
        notes: *mut Notes,
    }

    static PREVIOUS: OnceCell<sys::explain_per_node_hook_type> = OnceCell::new();

    pub fn define_explain_option() {
        // SAFETY: the name is static, and the functions have the signatures asked for.
        unsafe {
            sys::RegisterExtensionExplainOption(c"lpbound".as_ptr(), Some(read_option));
            PREVIOUS.get_or_init(|| std::ptr::replace(&raw mut sys::explain_per_node_hook, Some(explain_node)));
        }
    }

    /// # Safety
    /// `state` is valid, here and below.
    unsafe fn kept(state: *mut sys::ExplainState) -> *mut Kept {
        // SAFETY: only this function sets our part of the state. Zeros are a valid value of it.
        unsafe {
            let id = sys::GetExplainExtensionId(c"lpbound".as_ptr());
            if sys::GetExplainExtensionState(state, id).is_null() {
                sys::SetExplainExtensionState(state, id, sys::palloc0(size_of::<Kept>()));
            }
            sys::GetExplainExtensionState(state, id).cast()
        }
    }

    pub unsafe fn explain_asks(state: *mut sys::ExplainState) -> bool {
        // SAFETY: the caller's promise.
        unsafe { (*kept(state)).asked }
    }

    pub unsafe fn keep_notes(state: *mut sys::ExplainState, notes: *mut Notes) {
        // SAFETY: the caller's promise.
        unsafe { (*kept(state)).notes = notes }
    }

    unsafe extern "C-unwind" fn read_option(
        state: *mut sys::ExplainState,
        option: *mut sys::DefElem,
        _: *mut sys::ParseState,
    ) {
        // SAFETY: the arguments are PostgreSQL's.
        unsafe { guard(|| (*kept(state)).asked = sys::defGetBoolean(option)) }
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
            if let Some(Some(hook)) = PREVIOUS.get() {
                hook(node, ancestors, relationship, name, state);
            }
            guard(|| (*kept(state)).notes.as_ref().map(|notes| notes.show_node(&*(*node).plan, state)));
        }
    }
}

pub use option::{define_explain_option, explain_asks, keep_notes};
