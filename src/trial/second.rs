//! The second plan of a statement: one that means what the first does, and can be run without any effect.

use super::estimates;
use super::executor::{lock_indexes, shards};
use super::policy::Bid;
use super::show;
use crate::error::Error;
use crate::explain::Cause;
use crate::join::plan::join_rows;
use crate::pg::lookup::Class;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::planning::query::Query;
use crate::pg::running::execution::Execution;
use crate::pg::{Oid, sys, xact};
use crate::planner::{self, Goal, Planned, Recipe};
use crate::rewrite::Rewritten;
use crate::rewrite::nodes::lookup::may_limit;
use crate::safety::{self, Reason};
use crate::{catalog, settings};

#[derive(Clone, Copy)]
pub struct SecondPlan {
    pub statement: Statement,
    /// How many nodes of its plan lie above the one whose rows an attempt stores. Those run only once it has won.
    pub depth: usize,
    pub cost: f64,
    pub bid: Bid,
    /// The time that PostgreSQL's own nodes may take for what its engine does.
    pub spared: f64,
    /// The estimate of its largest join.
    pub rows: f64,
}

/// Why a planning has given no plan to attempt.
#[derive(Clone, Copy)]
pub enum Declined {
    /// No rewrite applies, so it has not been planned.
    NoRewrite,
    /// It is the first plan again.
    NothingNew,
    /// With the table that is to blame, if only its server could tell.
    Unsafe(Reason, Option<Oid>),
}

impl From<Reason> for Declined {
    fn from(reason: Reason) -> Declined {
        Declined::Unsafe(reason, None)
    }
}

pub type Refusal = (&'static str, Cause);

/// What a planning has come to.
#[derive(Clone, Copy)]
pub struct Found {
    pub plan: Result<SecondPlan, Declined>,
    /// Whether a wider search for a join order might find another.
    pub is_split: bool,
    /// What has declined to help, and why.
    pub refusal: Option<Refusal>,
}

pub fn find(execution: Execution, recipe: &Recipe, goal: Goal) -> Found {
    let recipe = &Recipe { options: recipe.options & !(sys::CURSOR_OPT_SCROLL as i32), ..*recipe };
    let mut found = Found { plan: Err(Declined::NothingNew), is_split: false, refusal: None };
    let statement = Statement::made_by(|| {
        let Rewritten { query, refusal } = show::rewritten(recipe, goal);
        found.refusal = refusal.map(|cause| ("a rewrite", cause));
        let planned = plan_again(execution, recipe, query, goal)?;
        found.is_split = planned.is_split;
        found.refusal = found.refusal.or(planned.engine_refusal.map(|cause| ("the engine", cause)));
        is_new(planned.statement, execution.statement(), goal).then_some(planned.statement).ok_or(Declined::NothingNew)
    });
    found.plan = statement.and_then(|statement| SecondPlan::new(execution, statement, recipe, goal));
    found
}

fn is_new(second: Statement, first: Statement, goal: Goal) -> bool {
    // A rewrite may have changed no more than a filter.
    let is_cheaper = goal == Goal::Narrowed && 2.0 * estimates::cost(second) < estimates::cost(first);
    settings::forced_budget().is_some() || is_cheaper || !second.has_shape_of(first)
}

/// Whether a query that no rule has changed may have a better plan with the nodes of `rewrite`.
fn may_gain_by_nodes(first: Statement, recipe: &Recipe) -> bool {
    recipe.tally.skips || first.nodes().flat_map(Plan::join_filters).any(may_limit)
}

fn plan_again(execution: Execution, recipe: &Recipe, query: Query, goal: Goal) -> Result<Planned, Declined> {
    let first = execution.statement();
    if goal == Goal::Narrowed && query == recipe.query && !may_gain_by_nodes(first, recipe) {
        return Err(Declined::NoRewrite);
    } else if !catalog::is_installed() {
        return Err(Declined::NothingNew);
    } else if !lock_indexes(first) {
        Error::GaveWay.raise();
    }
    // Both plans are of the same tables, or the second has another meaning.
    safety::check_own_plan(&recipe.safety, execution, first)?;
    if let Some(table) = shards::unsafe_table(execution) {
        return Err(Declined::Unsafe(Reason::RemoteView, Some(table)));
    }
    let planned = plan(execution, recipe, query, goal);
    // A rewritten query cannot be compared with the original, so that is planned too.
    let original =
        if query == recipe.query { planned } else { plan(execution, recipe, recipe.query, Goal::NativePlan) };
    original.meaning.check_same(recipe.meaning(first))?;
    Ok(planned)
}

fn plan(execution: Execution, recipe: &Recipe, query: Query, goal: Goal) -> Planned {
    let arguments = show::arguments(execution, recipe, goal);
    if !execution.statement().has_foreign_table() {
        return planner::plan(query, arguments, goal);
    }
    // An asynchronous scan may still await rows at the end of its attempt, which could then not release its savepoint.
    xact::with_settings(&[(c"enable_async_append", c"off")], || planner::plan(query, arguments, goal))
}

impl Declined {
    /// What is said of it, if it is not safe.
    pub fn cause(self, first: Statement) -> Option<Cause> {
        match self {
            Declined::Unsafe(reason, Some(table)) => Some(reason.cause().about(Class::of(table).map(|own| own.name()))),
            Declined::Unsafe(reason, None) => Some(reason.cause_in(first)),
            Declined::NoRewrite | Declined::NothingNew => None,
        }
    }
}

impl SecondPlan {
    fn new(execution: Execution, statement: Statement, recipe: &Recipe, goal: Goal) -> Result<SecondPlan, Declined> {
        // Compiling cannot be interrupted.
        statement.limit_jit(0);
        if recipe.safety.has_volatile_outputs {
            statement.compute_late();
        }
        let depth = safety::check_second(execution, statement)?;
        let bid = match goal {
            Goal::IndexPlan => estimates::bid_of_index_plan(statement),
            Goal::Narrowed => estimates::bid_of_narrowed(statement, execution.statement()),
            _ => estimates::bid_of_second(statement),
        };
        // The stored rows are read only forwards.
        let scrolls = execution.may_scroll();
        if scrolls {
            statement.materialize();
        }
        let joins = statement.nodes().filter(|node| node.is_join());
        let rows = joins.map(|node| join_rows(node).unwrap_or(node.plan_rows)).fold(0.0, f64::max);
        Ok(SecondPlan {
            statement,
            depth: depth + usize::from(scrolls),
            cost: estimates::cost(statement),
            bid,
            spared: estimates::of_spared_work(statement),
            rows,
        })
    }
}
