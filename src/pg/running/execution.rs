//! A statement in the executor.

use super::states::add_children;
use crate::pg::compat::{self, RunCall};
use crate::pg::error::forward;
use crate::pg::memory::{self, Context};
use crate::pg::node::Ptr;
use crate::pg::planning::plan::{Arguments, Statement};
use crate::pg::snapshot::Snapshot;
use crate::pg::{sys, text};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::time::Duration;

pub type Execution = Ptr<sys::QueryDesc>;

impl Execution {
    pub fn statement(self) -> Statement {
        // SAFETY: every execution has its plan.
        unsafe { Ptr::new(self.plannedstmt) }.expect("a plan")
    }

    /// Starts it, which `start` does, with the plan of the same query that `make` makes.
    pub fn start_with(self, make: impl FnOnce() -> Statement, start: impl FnOnce()) {
        let context = Context::new();
        // SAFETY: the plan's memory goes with the execution's, or after an error with the caller's.
        unsafe {
            self.set_statement(context.make(make));
            start();
            context.give_to(self.state().es_query_cxt);
        }
    }

    /// Before the start, or after the end, gives it another plan of the same query.
    pub fn set_statement(self, statement: Statement) {
        assert!(self.estate.is_null());
        // SAFETY: nothing has been made from the plan that it had.
        unsafe { (*self.raw()).plannedstmt = statement.raw() }
    }

    /// The snapshot that it reads. A query of no table may have none.
    pub fn snapshot(self) -> Option<Snapshot> {
        // SAFETY: null or the execution's snapshot.
        (!self.snapshot.is_null()).then(|| unsafe { Snapshot::register(self.snapshot) })
    }

    /// What planning its query again needs.
    pub fn arguments(self, options: i32) -> Arguments {
        Arguments { options, has_hints: false, text: self.sourceText, parameters: self.params }
    }

    /// The statement's own text, and where that begins in the whole.
    pub fn text(self) -> (usize, Vec<u8>) {
        let (mut start, mut length) = (self.statement().stmt_location, self.statement().stmt_len);
        // SAFETY: the plan's place is within the text, from which the function takes a part.
        unsafe {
            let text = sys::CleanQuerytext(self.sourceText, &mut start, &mut length);
            (start as usize, CStr::from_ptr(text).to_bytes()[..length as usize].to_vec())
        }
    }

    /// Whether it has been started as a cursor that can move back.
    pub fn may_scroll(self) -> bool {
        !self.estate.is_null() && self.state().es_top_eflags & sys::EXEC_FLAG_BACKWARD as i32 != 0
    }

    /// The portal that is now running it.
    fn portal<'a>(self) -> Option<&'a sys::PortalData> {
        // SAFETY: null or a valid portal, which outlives its execution's run.
        unsafe { sys::ActivePortal.as_ref() }.filter(|portal| portal.queryDesc == self.raw())
    }

    pub fn has_portal(self) -> bool {
        self.portal().is_some()
    }

    /// Whether that is one that other statements can name.
    pub fn is_cursor(self) -> bool {
        // SAFETY: a portal has a name, which is a C string.
        self.portal().is_some_and(|portal| portal.visible && unsafe { *portal.name } != 0)
    }

    fn destination(self) -> Option<sys::CommandDest::Type> {
        // SAFETY: null or a valid receiver.
        unsafe { self.dest.as_ref() }.map(|receiver| receiver.mydest)
    }

    /// Whether it ends after this run, also if that asks for only some rows, as SELECT INTO does in PL/pgSQL.
    pub fn runs_once(self) -> bool {
        self.destination() == Some(sys::CommandDest::DestSPI) && !self.has_portal()
    }

    /// Whether a function runs it.
    pub fn is_nested(self) -> bool {
        matches!(self.destination(), Some(sys::CommandDest::DestSPI | sys::CommandDest::DestSQLFunction))
    }

    /// Whether EXPLAIN ANALYZE or another extension has asked for its counts or its time.
    pub fn is_measured(self) -> bool {
        self.instrument_options != 0 || !self.totaltime.is_null()
    }

    /// The time that it has run, if another extension has asked for that.
    pub fn elapsed(self) -> Option<Duration> {
        // SAFETY: null or valid. Only a copy is summed up.
        unsafe {
            let mut total = *self.totaltime.as_ref()?;
            sys::InstrEndLoop(&mut total);
            Duration::try_from_secs_f64(total.total).ok()
        }
    }

    /// Runs `work` under the execution's snapshot. A portal may finish its execution with none set.
    pub fn with_snapshot<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the snapshot is registered for the execution. After an error, the rollback pops it.
        unsafe {
            sys::PushActiveSnapshot(self.snapshot);
            let result = work();
            sys::PopActiveSnapshot();
            result
        }
    }

    fn state<'a>(self) -> &'a mut sys::EState {
        // SAFETY: null or valid. The reference is used only between calls into the executor.
        unsafe { self.estate.as_mut() }.expect("a started execution")
    }

    /// Keeps a value until the execution's memory is freed. Dropping it must not call PostgreSQL.
    pub fn keep<T>(self, value: T) {
        // SAFETY: the context of a started execution.
        unsafe { memory::keep_in(self.state().es_query_cxt, value) };
    }

    /// Runs `work` in memory that goes with the execution's.
    pub fn make<T>(self, work: impl FnOnce() -> T) -> T {
        let Ok(made) = self.with_memory(|memory| Ok::<T, std::convert::Infallible>(memory.make(work)));
        made
    }

    /// Gives `work` memory that goes with the execution's. If it fails, that is freed at once.
    pub fn with_memory<T, E: Send>(self, work: impl FnOnce(&Memory) -> Result<T, E>) -> Result<T, E> {
        // SAFETY: the context of a started execution, which outlives its runs.
        unsafe {
            let memory = Memory(Context::under(self.state().es_query_cxt));
            let made = work(&memory)?;
            memory.0.give_to(self.state().es_query_cxt);
            Ok(made)
        }
    }
}

/// See [`Execution::with_memory`].
pub struct Memory(Context);

impl Memory {
    pub fn make<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: `with_memory` frees the context only for a result that has no pointer.
        unsafe { self.0.make(work) }
    }
}

/// A request for some or all of an execution's rows.
#[derive(Clone, Copy)]
pub struct Run {
    call: RunCall,
    next: sys::ExecutorRun_hook_type,
    pub execution: Execution,
}

impl Run {
    /// # Safety
    /// `call` has the arguments of the hook, and `next` is the hook before ours.
    pub unsafe fn new(call: RunCall, next: sys::ExecutorRun_hook_type) -> Run {
        // SAFETY: the caller's promise.
        Run { call, next, execution: unsafe { Ptr::new(call.query) }.expect("an execution") }
    }

    /// Whether this asks for the execution's next rows.
    pub fn is_forward(self) -> bool {
        self.call.direction == sys::ScanDirection::ForwardScanDirection
    }

    /// The rows asked for, unless all are.
    pub fn rows(self) -> Option<u64> {
        (self.call.count > 0).then_some(self.call.count)
    }

    /// Whether it may launch workers.
    pub fn is_parallel(self) -> bool {
        self.execution.statement().parallelModeNeeded && self.rows().is_none() && !self.execution.already_executed
    }

    /// Runs the execution's present plan.
    pub fn go(self) {
        // SAFETY: the promise made to `new`.
        unsafe { forward(|| self.call.pass_to(self.next)) }
    }
}

impl Statement {
    /// Runs the plan and discards its rows. Gives each node that ran by its id, with its rows per run.
    pub fn run(self, source: &str) -> Vec<(i32, f64)> {
        let source = text::encode(source);
        // SAFETY: the executor's usual sequence, under the caller's snapshot. Each state has
        // instrumentation, which is read before the executor ends.
        unsafe {
            let (snapshot, counting) = (sys::GetActiveSnapshot(), sys::InstrumentOption::INSTRUMENT_ROWS as i32);
            let source = sys::pstrdup(source.as_ptr());
            let query = sys::CreateQueryDesc(
                self.raw(),
                source,
                snapshot,
                null_mut(),
                sys::None_Receiver,
                null_mut(),
                null_mut(),
                counting,
            );
            sys::ExecutorStart(query, 0);
            compat::run_to_end(query);
            sys::ExecutorFinish(query);
            let (mut waiting, mut counts) = (vec![(*query).planstate], Vec::new());
            while let Some(state) = waiting.pop() {
                add_children(state, &mut waiting);
                sys::InstrEndLoop((*state).instrument);
                let counted = &*(*state).instrument;
                counts.extend(
                    (counted.nloops > 0.0).then(|| ((*(*state).plan).plan_node_id, counted.ntuples / counted.nloops)),
                );
            }
            sys::ExecutorEnd(query);
            sys::FreeQueryDesc(query);
            counts
        }
    }
}
