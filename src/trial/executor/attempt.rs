//! What is done in a pause of the first plan: making the second plan, and running it as far as that has no effect.

use super::beside::start_second;
use super::clock;
use super::given::Given;
use super::race::{Race, State, Waste};
use super::stored::store_rows;
use super::subtransaction::{self, Loss};
use super::winner::{Winner, change_over};
use crate::pg::node::oids;
use crate::pg::planning::plan::Statement;
use crate::pg::resources::Resources;
use crate::pg::running::audit::unaudited;
use crate::pg::running::execution::{Execution, Memory};
use crate::pg::running::worker;
use crate::pg::{check_interrupts, sys};
use crate::settings;
use std::time::{Duration, Instant};

/// A first plan that waits between two of its nodes.
pub struct Pause<'a> {
    /// Its work so far.
    pub steps: u64,
    pub waste: Waste,
    pub(super) given: Option<&'a Given>,
    pub(super) execution: Execution,
    pub(super) race: &'a Race,
    pub(super) contexts: &'a dyn Fn() -> Vec<*mut sys::ParallelContext>,
}

/// A run of a second plan.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub statement: Statement,
    /// How many of its nodes have effects, or lie above one that has. Those are not run.
    pub depth: usize,
    /// In seconds.
    pub limit: f64,
    /// It is lost if it has this many rows.
    pub too_many_rows: u64,
    /// For tests.
    pub is_endless: bool,
}

impl Pause<'_> {
    /// Runs `work` in a subtransaction. The first plan's workers wait meanwhile, since they might take its processor.
    fn in_subtransaction<T>(
        &self,
        limit: f64,
        work: impl FnOnce() -> T,
        accept: impl FnOnce() -> bool,
    ) -> Result<(T, Resources), Loss> {
        self.race.pause();
        // SAFETY: a plan holds no lightweight lock between its nodes, and no trial begins in parallel mode.
        let outcome = unsafe { subtransaction::run(self.execution, &(self.contexts)(), limit, work, accept) };
        self.race.resume();
        outcome
    }

    /// Runs a second planning within `limit` seconds.
    pub fn plan<T>(&self, limit: f64, work: impl FnOnce() -> T) -> Result<T, Loss> {
        let limit = if settings::has_step_clock() { f64::INFINITY } else { limit };
        let (planned, resources) = self.in_subtransaction(limit, || unaudited(work), || true)?;
        resources.release();
        Ok(planned)
    }

    /// If the attempt ends in time, the first plan is dropped.
    pub fn attempt(&self, attempt: Attempt) -> Result<Winner, Loss> {
        let counts_steps = settings::has_step_clock() && !attempt.is_endless;
        let limit = if counts_steps { f64::INFINITY } else { attempt.limit };
        self.execution.with_memory(|memory| {
            let ((second, store), resources) = self.in_subtransaction(
                limit,
                || self.run(attempt, memory, counts_steps),
                || self.race.decide(State::Dropped),
            )?;
            Ok(Winner { second, store, resources })
        })
    }

    /// The time of an attempt, which is then undone.
    pub fn time(&self, attempt: Attempt) -> Result<Duration, Loss> {
        let mut time = None;
        let outcome = self.execution.with_memory(|memory| {
            self.in_subtransaction(attempt.limit, || time = Some(self.run_timed(attempt, memory)), || false)
        });
        time.ok_or_else(|| outcome.err().expect("a loss"))
    }

    fn run_timed(&self, attempt: Attempt, memory: &Memory) -> Duration {
        let start = Instant::now();
        self.run(attempt, memory, false);
        start.elapsed()
    }

    fn run(&self, attempt: Attempt, memory: &Memory, counts_steps: bool) -> (Execution, *mut sys::Tuplestorestate) {
        let second = memory.make(|| start_second(self.execution, attempt.statement));
        let Attempt { depth, too_many_rows, .. } = attempt;
        let store = match counts_steps {
            true => clock::limit(second, attempt.limit, || store_rows(second, depth, too_many_rows, self.given)),
            false => store_rows(second, depth, too_many_rows, self.given),
        };
        if attempt.is_endless {
            wait_until_cancelled();
        }
        (second, store)
    }
}

fn wait_until_cancelled() -> ! {
    loop {
        check_interrupts();
        worker::nap(Duration::from_secs(1));
    }
}

/// Calls `work` with a pause before an execution's first run, if there can be one.
pub fn before_run<T>(execution: Execution, work: impl FnOnce(&Pause) -> T) -> Option<T> {
    let race = Race::default();
    let pause = Pause { steps: 0, waste: Waste::None, given: None, execution, race: &race, contexts: &Vec::new };
    subtransaction::is_available().then(|| work(&pause))
}

/// Gives an execution that has not run another plan of its query.
pub fn replace_plan(execution: Execution, statement: Statement) {
    change_over(execution, start_second(execution, statement));
}

/// Locks every index that planning will open, unless that needs a wait. A cached plan has locked only those that it uses.
pub fn lock_indexes(first: Statement) -> bool {
    let mut tables = first.rtable().filter(|entry| entry.rtekind == sys::RTEKind::RTE_RELATION);
    tables.all(|entry| try_lock_with_indexes(entry.relid, entry.rellockmode))
}

fn try_lock_with_indexes(table: sys::Oid, mode: sys::LOCKMODE) -> bool {
    // SAFETY: the table is locked before it is opened, and the list of its indexes is a copy.
    unsafe {
        // PostgreSQL has not locked a partition that it has pruned from a cached plan.
        if !sys::ConditionalLockRelationOid(table, mode) {
            return false;
        }
        let relation = sys::relation_open(table, sys::NoLock as i32);
        let indexes = sys::RelationGetIndexList(relation);
        sys::relation_close(relation, sys::NoLock as i32);
        oids(indexes).all(|index| sys::ConditionalLockRelationOid(index, mode))
    }
}
