//! What the costs of plans say of their time, in seconds.

use super::executor::clock::{STEP, STEPS_PER_PAGE};
use super::policy::Bid;
use crate::join::plan::{self as join, Provider};
use crate::pg::planning::paths::unit_costs;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::sys::NodeTag;
use crate::planner::{Recipe, WHOLE_SCAN_PENALTY};

/// The work of planning one scan, and one pair of inputs for a join.
const STEPS_PER_SCAN: u64 = 1000;
const STEPS_PER_PAIR: u64 = 200;
/// The first plan is compiled as if it read its tables this many times, if it expects more.
const READINGS_TO_COMPILE_FOR: f64 = 4.0;
/// Bounds are often far too high, and the scans say more. A good plan takes no more than this many times as long as those.
/// The engine is quicker, and loses little by an attempt that comes too early.
const TIME_PER_SCAN: f64 = 3.0;
const ENGINE_TIME_PER_SCAN: f64 = 0.75;
/// A plan takes about this many times as long as the steps that its cost stands for.
const TIME_PER_COST: f64 = 2.25;
/// A lost attempt at a narrowed plan leaves nothing, so it asks for this many times its estimate. Index scans are often far quicker than
/// estimated, so it starts as if it were at least this many times as quick as the first plan.
const AMPLE: f64 = 2.0;
const LEAST_GAIN: f64 = 16.0;
/// The time in which parallel workers start.
const WORKER_START: f64 = 5e-3;

/// A scan costs about twice `cpu_tuple_cost` for each row, with its pages.
fn cost_per_step() -> f64 {
    (2.0 * unit_costs().0).max(1e-6)
}

fn time_of(cost: f64) -> f64 {
    cost / cost_per_step() * TIME_PER_COST * STEP
}

/// The plan that gives a statement's rows, or that of the WITH clause which writes first.
fn main_plan(statement: Statement) -> Plan {
    statement.writer().map_or(statement.planTree(), |writer| writer.plan)
}

/// The scans that a plan runs to their end, unless one of its hash tables is empty.
fn whole_scans(statement: Statement) -> Vec<Plan> {
    let (mut scans, mut waiting) = (Vec::new(), vec![(main_plan(statement), true)]);
    while let Some((plan, is_whole)) = waiting.pop() {
        let children = plan.children();
        scans.extend((children.is_empty() && is_whole).then_some(plan));
        let is_whole = match plan.type_ {
            NodeTag::T_Limit | NodeTag::T_MergeJoin => false,
            _ => is_whole || plan.reads_all_at_once(),
        };
        let count = if plan.type_ == NodeTag::T_NestLoop { 1 } else { children.len() };
        waiting.extend(children[..count].iter().map(|&child| (child, is_whole)));
    }
    scans
}

/// What PostgreSQL expects of a first plan.
pub fn of_first(first: Statement) -> f64 {
    time_of(first.planTree().total_cost)
}

/// What the bounds say that PostgreSQL's own nodes may take, where a second plan has the engine.
pub fn of_spared_work(second: Statement) -> f64 {
    time_of(second.nodes().filter_map(join::spared_cost).sum())
}

/// The planner knows only the cost of one lookup, and not that of reading the rows for all.
fn cost_of_lookups(second: Statement) -> f64 {
    let lookups = second.nodes().filter(|node| node.is_of(Provider::Lookup)).flat_map(Plan::children);
    lookups.map(|input| input.total_cost).sum()
}

/// That of all of a plan.
pub fn cost(statement: Statement) -> f64 {
    statement.planTree().total_cost + cost_of_lookups(statement)
}

/// For a plan from the bounds, whose cost is for the worst case.
pub fn bid_of_second(second: Statement) -> Bid {
    let hashing = cost_of_lookups(second);
    let scans: f64 = whole_scans(second).iter().map(|scan| scan.total_cost).sum();
    let has_engine = second.nodes().any(|node| join::join_rows(node).is_some());
    let per_scan = if has_engine { ENGINE_TIME_PER_SCAN } else { TIME_PER_SCAN };
    let start = if second.parallelModeNeeded { WORKER_START } else { 0.0 };
    Bid::of_plan(start + per_scan * time_of(scans + hashing), start + time_of(cost(second)))
}

/// Both plans have PostgreSQL's estimates, so the second is as doubtful as it is costly beside the first.
pub fn bid_of_narrowed(second: Statement, first: Statement) -> Bid {
    let (own, theirs) = (time_of(cost(second)), of_first(first));
    let likely = (AMPLE * own).min(LEAST_GAIN.recip() * theirs);
    Bid::of_plan(likely, own.max(likely))
}

/// Nothing is known of a plan by indexes but the whole scans that it could not avoid. It is mostly either very quick or very slow.
pub fn bid_of_index_plan(second: Statement) -> Bid {
    // The cost of a subquery in a filter is a guess, and says nothing of the scan.
    let is_plain = |scan: &Plan| !scan.outputs_and_filters().1.iter().any(|filter| filter.has_subplans());
    let scans = whole_scans(second).into_iter().filter(|scan| scan.reads_whole()).filter(is_plain);
    Bid::of_plan(time_of(scans.map(|scan| scan.total_cost).sum::<f64>() / WHOLE_SCAN_PENALTY), f64::INFINITY)
}

/// That of a planning, for the clock that runs by steps.
pub fn steps_of_planning(recipe: &Recipe) -> u64 {
    STEPS_PER_SCAN * u64::from(recipe.tally.scans) + STEPS_PER_PAIR * u64::from(recipe.tally.pairs)
}

/// The scans of a plan that PostgreSQL has not searched for.
pub fn spared_scans(recipe: &Recipe) -> f64 {
    time_of(recipe.tally.spared_scans)
}

/// Compiling takes its time however few rows come, so a plan over small tables does without, whatever it expects.
pub fn cost_to_compile_for(recipe: &Recipe) -> f64 {
    let reading = recipe.tally.rows + STEPS_PER_PAGE as f64 * recipe.tally.pages;
    READINGS_TO_COMPILE_FOR * reading * cost_per_step()
}
