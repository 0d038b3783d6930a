//! EXPLAIN: its own code can be called from 17 on, and extended from 18 on.

use crate::pg::sys;
use std::ffi::{c_char, c_int, c_void};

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

type ReadOption = unsafe extern "C-unwind" fn(*mut sys::ExplainState, *mut sys::DefElem, *mut sys::ParseState);
pub type NodeHook = unsafe extern "C-unwind" fn(
    *mut sys::PlanState,
    *mut sys::List,
    *const c_char,
    *const c_char,
    *mut sys::ExplainState,
);

/// What an EXPLAIN keeps for us.
#[derive(Clone, Copy)]
pub struct Kept {
    pub asked: bool,
    pub notes: *mut c_void,
}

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

/// Our part of an EXPLAIN's state, where it can have one.
///
/// # Safety
/// `state` is valid, and no other reference to our part is in use.
pub unsafe fn kept<'a>(state: *mut sys::ExplainState) -> Option<&'a mut Kept> {
    cfg_select! {
        feature = "pg18" => {
            // SAFETY: only this function sets our part of the state. Zeros are a valid value of it.
            unsafe {
                let id = sys::GetExplainExtensionId(c"lpbound".as_ptr());
                if sys::GetExplainExtensionState(state, id).is_null() {
                    sys::SetExplainExtensionState(state, id, sys::palloc0(size_of::<Kept>()));
                }
                sys::GetExplainExtensionState(state, id).cast::<Kept>().as_mut()
            }
        }
        _ => { let _ = state; None }
    }
}
