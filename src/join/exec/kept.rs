//! Keeps what the engine has done in a lost attempt, so that the next attempt at the same plan goes on from there.
//!
//! An evaluation is plain data and temporary files. Both attempts read one snapshot, and no user code runs between them.

use crate::error::Error;
use crate::pg::node::{Ptr, cells, members};
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::resources::Resources;
use crate::pg::storage::file::TempFile;
use crate::pg::{Oid, memory, sys};
use lpbound_core::engine::{Evaluation, Means, Program, Step};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

/// A node stops while it has this many times its longest step left, since a step that is cancelled loses its round.
const MARGIN: u32 = 2;
/// For the same reason a step heeds no cancellation for this part of the node's time so far, up to the most.
const GRACE_PARTS: u32 = 4;
const MOST_GRACE: Duration = Duration::from_millis(10);

/// About the bytes of a node's batches and pages, which are in no table.
const BATCH_BYTES: usize = 768 << 10;

fn memory_for_tables() -> usize {
    memory::hash_bytes() - BATCH_BYTES.min(memory::hash_bytes() / 4)
}

/// The work of one node.
pub(super) struct Progress {
    pub evaluation: Evaluation<TempFile>,
    /// The time of the rounds that have ended, of the current one, and of its longest step.
    ended: Duration,
    current: Duration,
    longest: Duration,
    /// That of all its work when the last attempt was lost.
    kept: Duration,
    /// When the attempt is cancelled.
    deadline: Option<Instant>,
}

impl Progress {
    pub fn new(program: &Program, file: TempFile) -> Progress {
        let (ended, current, longest, kept) = Default::default();
        Progress {
            evaluation: Evaluation::new(program, memory_for_tables(), file),
            ended,
            current,
            longest,
            kept,
            deadline: None,
        }
    }

    /// The time until which the next step is not to be cancelled.
    pub fn grace(&self) -> Option<Instant> {
        self.deadline.map(|_| Instant::now() + ((self.ended + self.current) / GRACE_PARTS).min(MOST_GRACE))
    }

    pub fn step(&mut self, means: &mut Means<TempFile>) -> Step {
        let start = Instant::now();
        let step = self.evaluation.step(means);
        let end = Instant::now();
        self.current += end - start;
        self.longest = self.longest.max(end - start);
        match step {
            Step::EndedRound => self.ended += std::mem::take(&mut self.current),
            Step::Worked => {}
            Step::Rows(_) | Step::End => return step,
        }
        if self.evaluation.can_stop() && self.deadline.is_some_and(|deadline| end + MARGIN * self.longest > deadline) {
            Error::OutOfTime.raise();
        }
        step
    }

    /// Called after a lost attempt.
    fn settle(&mut self) {
        if !self.evaluation.can_stop() {
            self.current = Duration::ZERO;
        }
        self.longest = Duration::ZERO;
        self.evaluation.resume();
        self.kept = self.ended + self.current;
    }
}

struct KeptNode {
    statement: Statement,
    plan: Plan,
    progress: Rc<RefCell<Progress>>,
}

/// That of all attempts in one run of a statement. After an error, its files go with their owner's parent.
#[derive(Default)]
pub struct KeptWork {
    owner: Cell<Option<Resources>>,
    nodes: RefCell<Vec<KeptNode>>,
    /// The plan that is being attempted, and when that is cancelled.
    attempt: Cell<Option<(Statement, Option<Instant>)>>,
}

thread_local!(static CURRENT: RefCell<Option<Rc<KeptWork>>> = const { RefCell::new(None) });

/// Whether a node's rows depend on nothing that the rest of its plan computes.
fn stands_alone(statement: Statement, plan: Plan) -> bool {
    use sys::NodeTag::{T_CteScan, T_WorkTableScan};
    // SAFETY: a set of parameters, and the list of their types. One that has no type only says when to start again.
    let has_values =
        unsafe { members(plan.allParam).any(|own| cells(statement.paramExecTypes)[own].oid_value != Oid::INVALID) };
    let shares_rows = |node: Plan| matches!(node.type_, T_CteScan | T_WorkTableScan);
    let has_subplans = |node: Plan| {
        let (outputs, filters) = node.outputs_and_filters();
        outputs.into_iter().chain(filters).any(|own| own.has_subplans())
    };
    let subplans_share_rows = statement.plans().into_iter().skip(1).flat_map(Plan::descendants).any(shares_rows);
    !has_values
        && !plan.descendants().into_iter().any(|node| shares_rows(node) || (subplans_share_rows && has_subplans(node)))
}

impl KeptWork {
    /// Runs an attempt at a plan, which has so many seconds if it is timed. `attempt` opens its subtransaction, and does not unwind
    /// unless the statement fails.
    pub fn during<T>(self: &Rc<Self>, statement: Statement, limit: Option<f64>, attempt: impl FnOnce() -> T) -> T {
        struct Restore(Option<Rc<KeptWork>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        // A file that is kept would count against that limit while the first plan runs.
        if self.owner.get().is_none() && !memory::limits_temporary_files() {
            self.owner.set(Some(Resources::new()));
        }
        let limit = limit.and_then(|limit| Duration::try_from_secs_f64(limit).ok());
        self.attempt.set(Some((statement, limit.and_then(|limit| Instant::now().checked_add(limit)))));
        let _restore = Restore(CURRENT.replace(Some(self.clone())));
        attempt()
    }

    /// Called after a lost attempt.
    pub fn settle(&self) {
        let mut nodes = self.nodes.borrow_mut();
        nodes.retain(|node| self.owner.get().is_some() || !node.progress.borrow().evaluation.may_have_files());
        nodes.iter().for_each(|node| node.progress.borrow_mut().settle());
    }

    /// The time of the work that lost attempts have left of a plan.
    pub fn time(&self, statement: Statement) -> Duration {
        let nodes = self.nodes.borrow();
        nodes.iter().filter(|node| node.statement == statement).map(|node| node.progress.borrow().kept).sum()
    }

    /// Frees all. No node that has had some of it runs again.
    pub fn release(&self) {
        self.nodes.take();
        self.owner.take().into_iter().for_each(Resources::discard);
    }

    /// For the first run of a node in the current attempt, if its work can be kept.
    ///
    /// # Safety
    /// A valid state.
    pub(super) unsafe fn of_node(node: *mut sys::PlanState, program: &Program) -> Option<Rc<RefCell<Progress>>> {
        let kept = CURRENT.with_borrow(Option::clone)?;
        let (statement, deadline) = kept.attempt.get()?;
        // SAFETY: the caller's promise.
        let (plan, is_its_own) =
            unsafe { (Ptr::new((*node).plan)?, (*(*node).state).es_plannedstmt == statement.raw()) };
        // Below a Gather, each process would have done another part.
        if !is_its_own || plan.parallel_aware || !stands_alone(statement, plan) {
            return None;
        }
        let mut nodes = kept.nodes.borrow_mut();
        if nodes.iter().all(|node| node.plan != plan) {
            let progress = Progress::new(program, TempFile::of(kept.owner.get()));
            nodes.push(KeptNode { statement, plan, progress: RefCell::new(progress).into() });
        }
        let progress = &nodes.iter().find(|node| node.plan == plan)?.progress;
        progress.borrow_mut().deadline = deadline;
        Some(progress.clone())
    }
}
