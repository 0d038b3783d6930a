//! What is remembered of an execution between its hooks. Most have no record.

use super::executor::Taken;
use crate::explain::TrialNote;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::resources::Resources;
use crate::pg::running::execution::Execution;
use crate::planner::{Goal, Recipe};
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub struct Record {
    /// The plan that the execution was given.
    given: Statement,
    pub recipe: Recipe,
    /// What the plan that it has now was made for.
    pub goal: Cell<Goal>,
    /// Once it has switched plans.
    pub taken: Cell<Option<Taken>>,
    pub trial: Cell<Option<TrialNote>>,
    /// The nodes that show other rows than they were planned with, and those rows.
    pub relabelled: RefCell<Vec<(Plan, f64)>>,
    /// A cursor's trial, between two fetches.
    pub suspended: RefCell<Option<Box<dyn Any>>>,
}

thread_local!(static RECORDS: RefCell<Vec<(usize, Rc<Record>)>> = const { RefCell::new(Vec::new()) });

/// Takes an execution's record away when its memory goes.
struct Forget(usize);

impl Drop for Forget {
    fn drop(&mut self) {
        let _ = RECORDS.try_with(|records| records.borrow_mut().retain(|record| record.0 != self.0));
    }
}

impl Record {
    pub fn of(execution: Execution) -> Option<Rc<Record>> {
        // The records are gone once the process has begun to exit.
        let find = |records: &RefCell<Vec<(usize, Rc<Record>)>>| {
            Some(records.borrow().iter().find(|record| record.0 == execution.address())?.1.clone())
        };
        RECORDS.try_with(find).ok()?
    }

    /// The record of a started execution, which is made if there is none.
    pub fn ensure(execution: Execution, given: Statement, recipe: Recipe) -> Rc<Record> {
        Record::of(execution).unwrap_or_else(|| {
            let goal = Cell::new(recipe.goal);
            let record = Rc::new(Record {
                given,
                recipe,
                goal,
                taken: Cell::new(None),
                trial: Cell::new(None),
                relabelled: RefCell::default(),
                suspended: RefCell::default(),
            });
            execution.keep(Forget(execution.address()));
            RECORDS.with_borrow_mut(|records| records.push((execution.address(), record.clone())));
            record
        })
    }
}

/// Whether the trial may have anything to do with an execution. It is quick.
pub fn is_concerned(execution: Execution) -> bool {
    execution.statement().last_entry().is_some() || has_record(execution)
}

pub fn has_record(execution: Execution) -> bool {
    Record::of(execution).is_some()
}

/// Whether an execution's next run may be on trial.
pub fn is_undecided(execution: Execution) -> bool {
    !execution.already_executed || Record::of(execution).is_some_and(|record| record.suspended.borrow().is_some())
}

/// The owner of what an execution has opened, if that is not its caller's.
pub fn resources(execution: Execution) -> Option<Resources> {
    Some(Record::of(execution)?.taken.get()?.resources)
}

/// Called to end an execution, which `next` does. Its plan may be cached, and is left as it was.
pub fn end(execution: Execution, next: impl FnOnce()) {
    let Some(record) = Record::of(execution) else { return next() };
    let own = execution.statement() != record.given && execution.statement().planTree != record.given.planTree;
    match record.taken.get() {
        Some(taken) => taken.end(next),
        None => next(),
    }
    // A plan of our own has gone with the execution's memory.
    if !own {
        record.relabelled.borrow().iter().for_each(|&(node, rows)| node.set_rows(rows));
    }
    execution.set_statement(record.given);
}
