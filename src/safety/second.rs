//! Whether a second plan may be attempted in the place of the first, and how much of it.

use super::expressions::{compares_local_time, is_set_by_plan};
use super::first::Survey;
use super::nodes;
use super::reason::Reason;
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::running::execution::Execution;
use crate::pg::snapshot::Written;
use crate::pg::sys::{self, NodeTag};
use crate::pg::{Oid, xact};
use rustc_hash::FxHashSet;

/// Gives the number of nodes, from the first writer or else the top, that run only once the attempt has won. They lie above the one
/// whose rows it stores. Both plans are known to be of the same query.
pub fn check_second(execution: Execution, second: Statement) -> Result<usize, Reason> {
    let first = execution.statement();
    let survey = Survey::of(second);
    survey.check_effects(second)?;
    check_catalog(execution, second, &survey.all.functions)?;
    if xact::time_zone_shifts() && !local_time_searches(second).is_subset(&local_time_searches(first)) {
        return Err(Reason::LocalTime);
    }
    // No attempt tests what follows a write, so that has to be what the first plan would do.
    if !second.nodes_after_writer().map(Plan::shape).eq(first.nodes_after_writer().map(Plan::shape)) {
        return Err(Reason::OtherEnding);
    }
    let (above, stored) = divide(second, survey.all.is_volatile)?;
    check_nothing_outlives(second, &above, stored)?;
    Ok(above.len())
}

/// Invariants 3 and 4, for what may have changed since the first plan started, which was after its snapshot.
fn check_catalog(execution: Execution, second: Statement, functions: &[Oid]) -> Result<(), Reason> {
    let Some(snapshot) = execution.snapshot() else { return Ok(()) };
    if functions.iter().any(|&function| snapshot.function(function) == Some(Written::After)) {
        Err(Reason::OtherMeaning)
    } else if second.tables().into_iter().any(|table| snapshot.misses_check(table)) {
        Err(Reason::Constraint)
    } else {
        Ok(())
    }
}

/// Invariant 5: the indexes in which a plan searches a `timestamp` column for a `timestamptz`. Just after the clocks have skipped an
/// hour, that finds other rows than a filter does.
fn local_time_searches(statement: Statement) -> FxHashSet<Oid> {
    let searches = |plan: &Plan| {
        let conditions = plan.index_conditions().into_iter().flat_map(Node::descendants);
        conditions.flat_map(Node::functions).any(compares_local_time)
    };
    statement.nodes().filter(searches).filter_map(Plan::index).collect()
}

/// Invariant 1: the nodes down to the last that writes, locks rows or calls a volatile function, and the node below those.
fn divide(statement: Statement, is_volatile: bool) -> Result<(Vec<Plan>, Plan), Reason> {
    let has_effect = |plan: Plan| {
        matches!(plan.type_, NodeTag::T_ModifyTable | NodeTag::T_LockRows)
            || (is_volatile && plan.has_volatile_output())
    };
    let mut above = Vec::new();
    let mut stored = statement.writer().map_or(statement.planTree(), |writer| writer.plan);
    while stored.descendants().into_iter().any(has_effect) {
        let [only] = stored.children()[..] else { return Err(Reason::EffectInJoin) };
        above.push(stored);
        stored = only;
    }
    // A WITH clause cannot read those that write after it.
    let subqueries = statement.plans().into_iter().skip(1).filter(|plan| plan.type_ != NodeTag::T_ModifyTable);
    if subqueries.flat_map(Plan::descendants).any(has_effect) { Err(Reason::EffectInJoin) } else { Ok((above, stored)) }
}

/// Invariant 6: no subplan that the attempt may leave half read is read afterwards.
fn check_nothing_outlives(statement: Statement, above: &[Plan], stored: Plan) -> Result<(), Reason> {
    let init_plans: Vec<Ptr<sys::SubPlan>> = statement.nodes().flat_map(|plan| plan.initPlan()).collect();
    let mut later = Reach::new(statement, &init_plans);
    above.iter().for_each(|&plan| later.add(plan, false));
    // Beside the first writer, there may be a main plan and other writers.
    let top = above.first().copied().unwrap_or(stored);
    for (at, plan) in statement.plans().into_iter().enumerate() {
        if plan != top && (at == 0 || plan.type_ == NodeTag::T_ModifyTable) {
            plan.descendants().into_iter().for_each(|plan| later.add(plan, false));
        }
    }
    // A recheck has states of its own, but first computes all InitPlans that have not run.
    if above.iter().copied().any(nodes::rechecks) {
        let values = init_plans.iter().filter(|own| own.subLinkType != sys::SubLinkType::CTE_SUBLINK);
        values.for_each(|own| later.enter(own.plan_id, true));
    }
    let mut attempted = Reach::new(statement, &init_plans);
    stored.descendants().into_iter().for_each(|plan| attempted.add(plan, false));
    if attempted.finish().is_disjoint(&later.finish()) { Ok(()) } else { Err(Reason::SharedSubquery) }
}

/// Finds the subplans that some nodes read row by row. An InitPlan is not one of them, nor is a SubPlan within it: it runs at most once,
/// and leaves a plain value. A WITH clause that writes is not entered.
struct Reach<'a> {
    statement: Statement,
    init_plans: &'a [Ptr<sys::SubPlan>],
    /// Each with whether it is within an InitPlan.
    waiting: Vec<(Plan, bool)>,
    entered: FxHashSet<i32>,
    found: FxHashSet<i32>,
}

impl Reach<'_> {
    fn new(statement: Statement, init_plans: &[Ptr<sys::SubPlan>]) -> Reach<'_> {
        Reach { statement, init_plans, waiting: Vec::new(), entered: FxHashSet::default(), found: FxHashSet::default() }
    }

    fn add(&mut self, plan: Plan, is_in_init_plan: bool) {
        self.waiting.push((plan, is_in_init_plan));
    }

    fn enter(&mut self, number: i32, is_in_init_plan: bool) {
        let subplan = self.statement.subplan(number).filter(|plan| plan.type_ != NodeTag::T_ModifyTable);
        if let Some(subplan) = subplan.filter(|_| self.entered.insert(number)) {
            subplan.descendants().into_iter().for_each(|plan| self.add(plan, is_in_init_plan));
        }
    }

    fn follow(&mut self, expression: Node, is_in_init_plan: bool) {
        if let Some(subplan) = expression.cast::<sys::SubPlan>() {
            self.found.extend((!is_in_init_plan).then_some(subplan.plan_id));
            self.enter(subplan.plan_id, is_in_init_plan);
        } else if let Some(value) = expression.cast().filter(|&parameter| is_set_by_plan(parameter)) {
            let setters = self.init_plans.iter().filter(|&&own| nodes::sets_parameter(own, value.paramid));
            setters.for_each(|own| self.enter(own.plan_id, true));
        }
    }

    fn finish(mut self) -> FxHashSet<i32> {
        while let Some((plan, is_in_init_plan)) = self.waiting.pop() {
            if let Some(cte) = nodes::scanned_cte(plan) {
                self.found.insert(cte);
                self.enter(cte, false);
            }
            let expressions = nodes::expressions(plan).unwrap_or_default().into_iter().chain(plan.targetlist());
            expressions.flat_map(Node::descendants).for_each(|node| self.follow(node, is_in_init_plan));
        }
        self.found
    }
}
