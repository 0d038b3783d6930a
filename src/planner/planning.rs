//! All that lives for one planning.

use super::batches::limit_hash_batches;
use super::estimator::Estimator;
use super::estimator::Policy;
use super::low::Outputs;
use super::trace::Trace;
use crate::explain::Cause;
use crate::pg::memory::Context;
use crate::pg::node::Root;
use crate::pg::planning::costs::with_collapse_limits;
use crate::pg::planning::plan::{Arguments, Statement};
use crate::pg::planning::query::Query;
use crate::safety::{Levels, Meaning};
use crate::settings::{self, MODE, Mode, Trial};
use crate::translate::{Outlook, Shared};
use crate::{catalog, join, rewrite};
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
    /// The plan from a mode's estimates.
    ModePlan(Mode),
    /// The plan for when PostgreSQL's has failed its trial. It also fears the worst of every scan.
    SecondPlan(Mode, Search),
    /// The plan for when PostgreSQL's reads many rows to find few. It reads no table whole that it can reach by an index.
    IndexPlan,
    /// The plan of a query that has been rewritten so that indexes find its few rows, or with the nodes that stand in for indexes.
    Narrowed,
    /// The plan from the bounds of a query whose correlated subqueries have been rewritten, or have those nodes.
    Unnested(Mode),
}

/// How many relations may be joined in any order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    /// As many as `join_collapse_limit` and `from_collapse_limit` allow.
    Usual = 0,
    /// As many as are searched exhaustively, by default.
    Wider = 11,
    Widest = 1000,
}

impl Goal {
    /// The plan that a statement starts with under the present settings.
    pub fn first() -> Goal {
        if settings::trial() == Trial::Off { Goal::without_trial() } else { Goal::NativePlan }
    }

    pub fn without_trial() -> Goal {
        match MODE.get() {
            Mode::Off => Goal::NativePlan,
            mode => Goal::ModePlan(mode),
        }
    }

    /// The plan that may follow the first under the present settings.
    pub fn second() -> Option<Goal> {
        let is_tried = MODE.get() != Mode::Off && settings::trial() != Trial::Off;
        is_tried.then(|| Goal::SecondPlan(MODE.get(), Search::Usual))
    }

    /// Whether it is for an attempt.
    pub fn is_second(self) -> bool {
        self.fears_the_worst() || matches!(self, Goal::IndexPlan | Goal::Narrowed)
    }

    pub fn fears_the_worst(self) -> bool {
        matches!(self, Goal::SecondPlan(..) | Goal::Unnested(_))
    }

    /// Whether it may have the nodes of `rewrite`.
    pub fn is_rewritten(self) -> bool {
        matches!(self, Goal::Narrowed | Goal::Unnested(_))
    }

    /// The mode whose estimates it has, unless those are PostgreSQL's own.
    pub fn mode(self) -> Option<Mode> {
        match self {
            Goal::Structure | Goal::NativePlan | Goal::IndexPlan | Goal::Narrowed => None,
            Goal::ModePlan(mode) | Goal::SecondPlan(mode, _) | Goal::Unnested(mode) => Some(mode),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Planned {
    pub statement: Statement,
    pub meaning: Meaning,
    /// Whether the search for some join order was held within parts of its level.
    pub is_split: bool,
    pub engine_refusal: Option<Cause>,
}

/// What the hooks have seen of a planning.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub scans: u32,
    /// The pairs of inputs that were considered for some join.
    pub pairs: u32,
    pub groupings: u32,
    /// The size of all that is scanned.
    pub rows: f64,
    pub pages: f64,
    /// Where the search for a join order was left out: about its time in seconds, and the cost of the scans after it.
    pub spared_time: f64,
    pub spared_scans: f64,
    /// Whether an IN runs its subquery again for each row.
    pub rereads: bool,
    /// Whether some subquery is correlated, and whether some table could be skipped through.
    pub correlates: bool,
    pub skips: bool,
}

pub struct Planning {
    pub goal: Goal,
    /// The address of a query that we sent through the planner's hooks, until it reaches ours.
    awaited: Cell<Option<usize>>,
    /// The address of the planner's own state, once a hook has seen it.
    global: Cell<Option<usize>>,
    /// By the address of each level. `None` if it could not be translated.
    estimators: RefCell<FxHashMap<usize, Option<Rc<Estimator>>>>,
    pub translations: Rc<Shared>,
    pub outputs: Outputs,
    pub trace: Option<RefCell<Trace>>,
    pub tally: Cell<Tally>,
    /// Its levels, if another planning is to be compared with it.
    pub levels: Option<Levels>,
    /// Whether a level with one table could read it in more than one way.
    pub has_choice: Cell<bool>,
    /// See [`Planned::is_split`].
    pub is_split: Cell<bool>,
    /// Whether any estimate was raised.
    pub raised: Cell<bool>,
    /// Whether one was raised so far that a hash join would start with too many batches.
    pub overfills_hashes: Cell<bool>,
    /// Whether a join was planned with fewer rows than its estimate.
    pub held_back: Cell<bool>,
    /// Whether the engine was offered, and the last level whose search for a join order it has spared.
    pub has_engine: Cell<bool>,
    pub unsearched: Cell<Option<Root>>,
    /// Why it was not offered for some level of a second plan.
    pub engine_refusal: Cell<Option<Cause>>,
    /// How many orders of that search are built all the same, to time it.
    pub sampled_orders: u32,
    /// Whether each join has to be a node that counts its rows.
    pub keeps_joins: bool,
    /// Whether all of the plan's joins run within an attempt, where an error is not the statement's.
    pub may_fail: Cell<bool>,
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
            translations: Shared::new(if goal.fears_the_worst() { Outlook::Worst } else { Outlook::Expected }),
            outputs: Outputs::default(),
            tally: Cell::default(),
            levels: None,
            has_choice: Cell::new(false),
            is_split: Cell::new(false),
            raised: Cell::new(false),
            held_back: Cell::new(false),
            has_engine: Cell::new(false),
            unsearched: Cell::new(None),
            engine_refusal: Cell::new(None),
            sampled_orders: 0,
            keeps_joins: false,
            may_fail: Cell::new(false),
            trace: None,
            overfills_hashes: Cell::new(false),
        }
    }

    /// One whose [`Meaning`] is wanted.
    pub fn compared(goal: Goal, query: Query) -> Planning {
        Planning { levels: Levels::for_query(query), ..Planning::new(goal) }
    }

    pub fn watched(goal: Goal, trace: Trace, keeps_joins: bool) -> Planning {
        Planning { trace: Some(RefCell::new(trace)), keeps_joins, ..Planning::new(goal) }
    }

    /// The planning to which a level belongs, unless its caller went around the planner's hook.
    pub fn of(root: Root) -> Option<Rc<Planning>> {
        let (planning, global) = (CURRENT.with_borrow(Option::clone)?, root.glob().address());
        let known = planning.global.get().unwrap_or(global);
        planning.global.set(Some(known));
        (known == global).then_some(planning)
    }

    /// Whether there is one. If not, the hooks have nothing to do.
    #[inline]
    pub fn is_under_way() -> bool {
        CURRENT.with_borrow(Option::is_some)
    }

    /// The planning for which [`Self::plan`] sent this query.
    pub fn awaiting(query: Query) -> Option<Rc<Planning>> {
        let planning = CURRENT.with_borrow(Option::clone)?;
        let awaited = planning.awaited.get() == Some(query.address());
        awaited.then(|| planning.awaited.set(None)).and(Some(planning))
    }

    pub fn count(&self, change: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.get();
        change(&mut tally);
        self.tally.set(tally);
    }

    /// How a level's estimates are changed, if they are.
    pub fn policy(&self, root: Root) -> Option<Policy> {
        let (mode, bounds_scans) = (self.goal.mode()?, self.goal.fears_the_worst());
        let policy = match bounds_scans && root.runs_repeatedly() {
            // A whole scan in place of an index probe is no safe choice where it is repeated.
            true => Policy { mode: Mode::Clamp, bounds_scans: false },
            false => Policy { mode, bounds_scans },
        };
        catalog::is_installed().then_some(policy)
    }

    /// A level's estimator, if one has been made.
    pub fn known_estimator(&self, root: Root) -> Option<Option<Rc<Estimator>>> {
        self.estimators.borrow().get(&root.address()).cloned()
    }

    pub fn estimator(&self, root: Root) -> Option<Rc<Estimator>> {
        if let Some(known) = self.known_estimator(root) {
            return known;
        }
        let policy = self.policy(root)?;
        // Entered first as having none, so that a failure is not repeated for every join.
        self.estimators.borrow_mut().insert(root.address(), None);
        let estimator = Estimator::new(root, policy, &self.translations, &self.outputs).map(Rc::new);
        self.estimators.borrow_mut().insert(root.address(), estimator.clone());
        estimator
    }

    /// Whether each join has the estimate that it has without a trial.
    pub fn follows_the_mode(&self) -> bool {
        let estimators = self.estimators.borrow();
        let is_bound = |estimator: &Rc<Estimator>| estimator.policy.mode == Mode::Bound;
        match self.goal {
            goal if goal.fears_the_worst() => {
                !self.translations.widened.get() && estimators.values().flatten().all(is_bound)
            }
            goal => goal == Goal::without_trial(),
        }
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
    pub fn plan(self: &Rc<Self>, query: Query, arguments: Arguments) -> Planned {
        self.may_fail.set(self.goal.is_second() && rewrite::runs_within_attempt(query));
        let copy = query.copy();
        self.awaited.set(Some(copy.address()));
        let search = if let Goal::SecondPlan(_, search) = self.goal { search } else { Search::Usual };
        let statement = with_collapse_limits(search as i32, || self.run(|| arguments.plan(copy)));
        self.finish(statement, Some(query), arguments);
        let meaning = Meaning { statement, levels: self.levels.as_ref().and_then(Levels::node) };
        Planned { statement, meaning, is_split: self.is_split.get(), engine_refusal: self.engine_refusal.get() }
    }

    /// Takes back what raised estimates would do to the plan's execution, beyond the choice of plan.
    pub fn finish(&self, statement: Statement, query: Option<Query>, arguments: Arguments) {
        if !matches!(self.goal, Goal::Structure | Goal::NativePlan) {
            statement.guard_memoized_rows();
        }
        if self.has_engine.get() {
            join::plan::finish(statement);
        }
        if self.overfills_hashes.get() {
            limit_hash_batches(statement);
        }
        // Compiling takes its time however few rows come, so PostgreSQL's own estimates decide on it.
        let compiles = statement.jitFlags != 0 && self.raised.get() && matches!(self.goal, Goal::ModePlan(_));
        if let Some(query) = query.filter(|_| compiles) {
            let native = || Rc::new(Planning::new(Goal::NativePlan)).plan(query, arguments).statement.jitFlags;
            statement.limit_jit(Context::scratch(native));
        }
    }
}

/// Plans a copy of a query up to the choice of paths.
pub fn build_paths(query: Query, goal: Goal) -> Root {
    Rc::new(Planning::new(goal)).run(|| query.build_paths())
}
