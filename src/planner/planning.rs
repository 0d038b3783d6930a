//! All that lives for one planning.

use super::estimator::Estimator;
use super::trace::Trace;
use crate::pg::node::Root;
use crate::pg::planning::plan::{Arguments, Statement};
use crate::pg::planning::query::Query;
use crate::settings::Mode;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// What a planning is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// Only the structure of the query: any plan will do.
    Structure,
    /// The plan that PostgreSQL would choose by itself.
    NativePlan,
    /// The plan from the estimates of `lpbound.mode`.
    ModePlan,
}

pub struct Planning {
    pub goal: Goal,
    /// The address of a query that we sent through the planner's hooks, until it reaches ours.
    awaited: Cell<Option<usize>>,
    /// The address of the planner's own state, once a hook has seen it.
    global: Cell<Option<usize>>,
    /// By the address of each level. `None` if it could not be translated.
    estimators: RefCell<FxHashMap<usize, Option<Rc<Estimator>>>>,
    pub trace: Option<RefCell<Trace>>,
    /// Whether an estimate was raised so far that a hash join would start with too many batches.
    pub overfills_hashes: Cell<bool>,
}

// A function that the planner calls may plan in turn. This is the innermost.
thread_local!(static CURRENT: RefCell<Option<Rc<Planning>>> = const { RefCell::new(None) });

impl Planning {
    pub fn new(goal: Goal) -> Planning {
        Planning {
            goal,
            awaited: Cell::new(None),
            global: Cell::new(None),
            estimators: RefCell::default(),
            trace: None,
            overfills_hashes: Cell::new(false),
        }
    }

    pub fn watched(goal: Goal, trace: Trace) -> Planning {
        Planning { trace: Some(RefCell::new(trace)), ..Planning::new(goal) }
    }

    /// The planning to which a level belongs, unless its caller went around the planner's hook.
    pub fn of(root: Root) -> Option<Rc<Planning>> {
        let (planning, global) = (CURRENT.with_borrow(Option::clone)?, root.glob().address());
        let known = planning.global.get().unwrap_or(global);
        planning.global.set(Some(known));
        (known == global).then_some(planning)
    }

    /// The planning for which [`Self::plan`] sent this query.
    pub fn awaiting(query: Query) -> Option<Rc<Planning>> {
        let planning = CURRENT.with_borrow(Option::clone)?;
        let awaited = planning.awaited.get() == Some(query.address());
        awaited.then(|| planning.awaited.set(None)).and(Some(planning))
    }

    pub fn estimator(&self, root: Root, mode: Mode) -> Option<Rc<Estimator>> {
        if let Some(known) = self.estimators.borrow().get(&root.address()) {
            return known.clone();
        }
        // Entered first as having none, so that a failure is not repeated for every join.
        self.estimators.borrow_mut().insert(root.address(), None);
        let estimator = Estimator::new(root, mode).map(Rc::new);
        self.estimators.borrow_mut().insert(root.address(), estimator.clone());
        estimator
    }

    /// Runs `work`, during which the hooks find this planning.
    pub fn run<T>(self: &Rc<Self>, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<Rc<Planning>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(Some(self.clone())));
        work()
    }

    /// Plans a copy of a query, through every extension's hook.
    pub fn plan(self: &Rc<Self>, query: Query, arguments: Arguments) -> Statement {
        let copy = query.copy();
        self.awaited.set(Some(copy.address()));
        self.run(|| arguments.plan(copy))
    }
}

/// Plans a copy of a query up to the choice of paths.
pub fn build_paths(query: Query, goal: Goal) -> Root {
    Rc::new(Planning::new(goal)).run(|| query.build_paths())
}
