//! Starts and prints a plan that no statement runs. No other extension hears of it.

use super::execution::Execution;
use crate::pg::c::{pg_get_querydef, standard_ExecutorEnd, standard_ExecutorStart};
use crate::pg::error::forward;
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::plan::{Arguments, Statement};
use crate::pg::planning::query::Query;
use crate::pg::{sys, text};
use std::ptr::null_mut;

impl Statement {
    fn start<T>(self, arguments: Arguments, flags: u32, work: impl FnOnce(Execution) -> T) -> T {
        // SAFETY: the executor's usual sequence, under the caller's snapshot. No node has run, so none has to be finished.
        unsafe {
            let (snapshot, receiver) = (sys::GetActiveSnapshot(), sys::None_Receiver);
            let query = sys::CreateQueryDesc(
                self.raw(),
                arguments.text,
                snapshot,
                null_mut(),
                receiver,
                null_mut(),
                null_mut(),
                0,
            );
            forward(|| standard_ExecutorStart(query, (flags | sys::EXEC_FLAG_SKIP_TRIGGERS) as i32));
            let result = work(Ptr::new(query).expect("an execution"));
            (*(*query).estate).es_finished = true;
            forward(|| standard_ExecutorEnd(query));
            sys::FreeQueryDesc(query);
            result
        }
    }

    /// Starts it, which checks its privileges, and calls `work`. Unless a plan `may_run` beside it, it is started only as for EXPLAIN.
    pub fn while_started<T>(self, arguments: Arguments, may_run: bool, work: impl FnOnce(Execution) -> T) -> T {
        self.start(arguments, if may_run { 0 } else { sys::EXEC_FLAG_EXPLAIN_ONLY }, work)
    }

    /// As a plain EXPLAIN prints it.
    pub fn explained(self, arguments: Arguments) -> String {
        // SAFETY: a new state, and an execution that has been started for it.
        self.start(arguments, sys::EXEC_FLAG_EXPLAIN_ONLY, |execution| unsafe {
            let state = sys::NewExplainState();
            sys::ExplainPrintPlan(state, execution.raw());
            text::from_c((*(*state).str_).data).unwrap_or_default().trim_end().to_owned()
        })
    }
}

impl Arguments {
    /// Those with which a client's statement of this text is planned.
    pub fn of_text(source: &str) -> Arguments {
        // SAFETY: copies a C string.
        let text = unsafe { sys::pstrdup(text::encode(source).as_ptr()) };
        Arguments { options: sys::CURSOR_OPT_PARALLEL_OK as i32, text, ..Arguments::SERIAL }
    }
}

impl Query {
    /// One that has not been planned, as SQL.
    pub fn sql(self) -> String {
        let copy = self.copy();
        // SAFETY: changes and prints a copy. A rewrite may have left out the join by which a column was named.
        unsafe {
            for column in copy.node().descendants().into_iter().filter_map(Node::cast::<sys::Var>) {
                (*column.raw()).varnosyn = 0;
            }
            text::from_c(forward(|| pg_get_querydef(copy.raw(), true))).unwrap_or_default().trim().to_owned()
        }
    }
}
