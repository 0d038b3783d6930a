//! Starts a plan beside one that is running.

use crate::pg::c::standard_ExecutorStart;
use crate::pg::error::forward;
use crate::pg::node::Ptr;
use crate::pg::planning::plan::Statement;
use crate::pg::running::audit::unaudited;
use crate::pg::running::execution::Execution;
use crate::pg::sys;

/// It has the snapshot and the parameters of the `first`, and these flags of the executor's. No other extension hears of it.
pub(super) fn start_beside(first: Execution, statement: Statement, flags: i32) -> Execution {
    // SAFETY: a copy of a started execution, less all that a start fills in.
    first.with_snapshot(|| unsafe {
        let query = sys::palloc(size_of::<sys::QueryDesc>()).cast::<sys::QueryDesc>();
        let (estate, planstate, totaltime) = Default::default();
        query.write(sys::QueryDesc { plannedstmt: statement.raw(), estate, planstate, totaltime, ..*first });
        // The statement has begun its level of AFTER triggers already, and will end it once.
        unaudited(|| forward(|| standard_ExecutorStart(query, flags | sys::EXEC_FLAG_SKIP_TRIGGERS as i32)));
        Ptr::new(query).expect("an execution")
    })
}

/// Starts a plan of the same query, which may take the place of the `first`.
pub(super) fn start_second(first: Execution, statement: Statement) -> Execution {
    // SAFETY: both have been started.
    unsafe {
        let sys::EState { es_top_eflags, es_output_cid, .. } = *first.estate;
        let second = start_beside(first, statement, es_top_eflags);
        (*second.estate).es_top_eflags = es_top_eflags;
        (*second.estate).es_output_cid = es_output_cid;
        second
    }
}
