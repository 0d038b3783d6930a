//! The second plan of a statement: one that means what the first does, and can be run without any effect.

use super::estimates;
use super::executor::lock_indexes;
use super::policy::Bid;
use super::show;
use crate::error::Error;
use crate::join::plan::join_rows;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::planning::query::Query;
use crate::pg::running::execution::Execution;
use crate::pg::sys;
use crate::planner::{self, Goal, Planned, Recipe};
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
    Unsafe(Reason),
}

impl From<Reason> for Declined {
    fn from(reason: Reason) -> Declined {
        Declined::Unsafe(reason)
    }
}

/// What a planning has come to.
#[derive(Clone, Copy)]
pub struct Found {
    pub plan: Result<SecondPlan, Declined>,
    /// Whether a wider search for a join order might find another.
    pub is_split: bool,
}

pub fn find(execution: Execution, recipe: &Recipe, goal: Goal) -> Found {
    let first = execution.statement();
    let recipe = &Recipe { options: recipe.options & !(sys::CURSOR_OPT_SCROLL as i32), ..*recipe };
    let mut is_split = false;
    let statement = Statement::made_by(|| {
        let planned = plan_again(execution, recipe, goal)?;
        is_split = planned.is_split;
        // A rewrite may have changed no more than a filter.
        let is_cheaper = goal == Goal::Narrowed && 2.0 * estimates::cost(planned.statement) < estimates::cost(first);
        let is_new = settings::forced_budget().is_some() || is_cheaper || !planned.statement.has_shape_of(first);
        if is_new { Ok(planned.statement) } else { Err(Declined::NothingNew) }
    });
    Found { plan: statement.and_then(|statement| SecondPlan::new(execution, statement, recipe, goal)), is_split }
}

/// Whether a query that no rule has changed may have a better plan with the nodes of `rewrite`.
fn may_gain_by_nodes(first: Statement, recipe: &Recipe) -> bool {
    recipe.tally.skips || first.nodes().flat_map(Plan::join_filters).any(may_limit)
}

fn plan_again(execution: Execution, recipe: &Recipe, goal: Goal) -> Result<Planned, Declined> {
    let first = execution.statement();
    let query = show::query(recipe, goal);
    if goal == Goal::Narrowed && query == recipe.query && !may_gain_by_nodes(first, recipe) {
        return Err(Declined::NoRewrite);
    } else if !catalog::is_installed() {
        return Err(Declined::NothingNew);
    } else if !lock_indexes(first) {
        Error::GaveWay.raise();
    }
    // Both plans are of the same tables, or the second has another meaning.
    safety::check_own_plan(&recipe.safety, execution, first)?;
    let planned = plan(execution, recipe, query, goal);
    // A rewritten query cannot be compared with the original, so that is planned too.
    let original =
        if query == recipe.query { planned } else { plan(execution, recipe, recipe.query, Goal::NativePlan) };
    original.meaning.check_same(recipe.meaning(first))?;
    Ok(planned)
}

fn plan(execution: Execution, recipe: &Recipe, query: Query, goal: Goal) -> Planned {
    planner::plan(query, show::arguments(execution, recipe, goal), goal)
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
