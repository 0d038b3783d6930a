//! Offers the planner the engine for a level's groups, or for the rows of its join.

use super::aggregates::Aggregate;
use super::blueprint::{Gives, MOST_MEETINGS, Output};
use super::candidate::{Candidate, Level, Variant, is_key};
use super::custom::Provider;
use super::declined::Declined;
use super::expressions::has_row_triggers;
use super::node::{self, Step};
use super::outputs::Outputs;
use super::terms::Use;
use crate::pg::node::{Node, Ptr, Rel, Root};
use crate::pg::planning::paths::{page_and_setup_costs, rows_of_one_process, unit_costs};
use crate::pg::storage::scan::ADDRESS;
use crate::pg::sys::{self, CmdType};
use lpbound_core::engine::{Block, Comparison, Condition, Kind, Order, Role};

/// Finding that a row has been written already costs this many times `cpu_tuple_cost`. No path of the join is charged for that.
const REPEATED_WRITE: f64 = 8.0;
/// PostgreSQL's joins give their first rows sooner, and often in a useful order. So a mere listing has to cost this much less.
const LISTING_MARGIN: f64 = 1.5;
/// They also keep their hash tables from one run of a subquery to the next, where the engine reads all again.
const REPEATING_MARGIN: f64 = 8.0;
/// Without statistics, a plan of PostgreSQL's joins has something to be said for it only if it costs this much less.
const BLIND_MARGIN: f64 = 4.0;
/// With the leader, each has a bit of a word.
const MOST_WORKERS: i32 = 63;

/// A step of the plan, and how the engine would do it.
struct Bid<'a> {
    level: &'a Level<'a>,
    /// The join of all the level's relations.
    join: Rel,
    candidate: Candidate<'a>,
    provider: Provider,
    gives: Gives,
    step: Step,
    /// The most that the engine may cost: that of the step's best path so far, with all that it would save the steps above.
    rivals: f64,
}

impl Bid<'_> {
    /// The cost before the first row, and that of all.
    fn costs(&self, variant: &Variant) -> [f64; 2] {
        let (Step { target, having, rows, .. }, tuple) = (&self.step, unit_costs().0);
        let filtering: f64 = having.iter().map(|condition| condition.cost_per_row(self.level.root)).sum();
        let for_each = tuple + target.cost.per_tuple + filtering;
        let rows = rows_of_one_process(*rows, variant.workers);
        let streamed = if variant.compiled.program.streams() { (rows * tuple).min(variant.cost) } else { 0.0 };
        let before = variant.cost + target.cost.startup;
        [before - streamed, before + rows * for_each]
    }

    /// As many as PostgreSQL would give the largest scan, and one more each time that the cost is three times as much.
    fn workers(&self, cost: f64) -> i32 {
        let scans = self.candidate.terms.inputs.iter().filter_map(|input| input.best_partial_path());
        let by_cost = (cost / (4.0 * page_and_setup_costs().1).max(1.0)).log(3.0).ceil() as i32;
        scans
            .map(|path| path.parallel_workers)
            .fold(by_cost, i32::max)
            .min(self.step.rel.most_workers())
            .min(MOST_WORKERS)
    }

    fn add_path(&self, variant: Variant) {
        let (costs, workers) = (self.costs(&variant), variant.workers);
        let provider = if variant.compiled.program.searches() { Provider::Join } else { self.provider };
        let offer = self.candidate.offer(variant, self.gives, self.join.rows, self.rivals);
        node::add_path(self.level.root, provider, &self.step, &offer, costs, workers);
    }

    fn place(self) -> Result<(), Declined> {
        let (level, rel) = (self.level, self.step.rel);
        let serial = self.candidate.variant(0)?;
        let shared = Some(self.workers(serial.cost))
            .filter(|&workers| workers > 0)
            .and_then(|own| self.candidate.variant(own).ok());
        let shared = shared.filter(|own| own.compiled.program.meetings() <= MOST_MEETINGS);
        let [startup, total] = self.costs(&serial);
        let is_blind = self.candidate.terms.inputs.len() > 1
            && level.estimate.is_blind(self.join)
            && level.root.tuple_fraction <= 0.0;
        let program = &serial.compiled.program;
        let lists_matches = program.streams() && self.candidate.conditions.iter().all(is_key);
        let is_sound = serial.compiled.is_linear || program.searches() || lists_matches;
        let is_feared = is_blind && is_sound && BLIND_MARGIN * rel.least_cost() > startup;
        let saves_later = rel.least_cost() <= total && total < self.rivals;
        let is_only = level.is_forced || is_feared || saves_later;
        let only_lists = program.streams() && !program.searches();
        Declined::Costlier
            .unless(level.is_forced || !level.root.runs_repeatedly() || REPEATING_MARGIN * total < self.rivals)?;
        Declined::Costlier.unless(is_only || !only_lists || LISTING_MARGIN * total < self.rivals)?;
        let add_paths = || std::iter::once(serial).chain(shared).for_each(|variant| self.add_path(variant));
        if is_only {
            rel.replace_paths(add_paths)
        } else {
            add_paths()
        }
        Ok(())
    }
}

fn check_join(join: Rel) -> Result<(), Declined> {
    Declined::NothingToDo.unless(join.reloptkind == sys::RelOptKind::RELOPT_JOINREL && !join.is_empty())?;
    // It may also aggregate it.
    Declined::Foreign.unless(join.fdwroutine.is_null())
}

/// The level's one aggregate, if all that it wants of its join is the number of its rows.
fn mere_count(root: Root, expressions: &[Node]) -> Option<Aggregate> {
    let mut aggregates = expressions.iter().flat_map(|own| own.descendants()).filter_map(Node::cast::<sys::Aggref>);
    let first = aggregates.next().filter(|first| first.counts_rows() && root.parse().groupClause.is_null())?;
    aggregates.all(|other| other.node().equals(first.node())).then_some(first)
}

fn add_groups(
    outputs: &mut Outputs,
    clauses: &[Ptr<sys::SortGroupClause>],
    expressions: &[Node],
) -> Result<(), Declined> {
    let mut groups: Vec<(Node, Order)> = Vec::new();
    for &clause in clauses {
        let entry = outputs.terms.root.processed_tlist().find(|entry| entry.ressortgroupref == clause.tleSortGroupRef);
        let expression = entry.ok_or(Declined::Grouping)?.expr();
        groups.push((expression, outputs.terms.order_in(clause, expression, Use::Matching)?));
    }
    outputs.group_by(&groups)?;
    expressions.iter().try_for_each(|&expression| outputs.add_parts(expression))
}

/// For a level's GROUP BY and aggregates, or else for its DISTINCT. `rel` is that step, and has its paths.
pub fn offer_for_groups(level: &Level, join: Rel, rel: Rel, is_distinct: bool) -> Result<(), Declined> {
    let (root, query) = (level.root, level.root.parse());
    let is_grouped = query.hasAggs || !query.groupClause.is_null();
    let follows_join =
        if is_distinct { !is_grouped && !root.hasHavingQual && !query.hasWindowFuncs } else { is_grouped };
    Declined::NothingToDo.unless(follows_join && rel.reloptkind == sys::RelOptKind::RELOPT_UPPER_REL)?;
    let is_table = level.takes_one_table && join.reloptkind == sys::RelOptKind::RELOPT_BASEREL;
    if !is_table {
        check_join(join)?;
    }
    Declined::Grouping
        .unless(query.groupingSets.is_null() && !query.hasTargetSRFs && !(is_distinct && query.hasDistinctOn))?;
    Declined::RowLocks.unless(root.rowMarks.is_null())?;
    let first = rel.first_path().ok_or(Declined::NothingToDo)?;
    let having: Vec<Node> = query.havingQual().collect();
    let expressions: Vec<Node> = first.pathtarget().exprs().chain(having.iter().copied()).collect();
    let count = mere_count(root, &expressions).filter(|_| !is_table).map(node::partial);
    Declined::NothingToDo.unless(count.is_some() || !level.keeps_joins)?;

    let mut candidate = Candidate::new(level, rel.least_cost())?;
    let clauses: Vec<_> = if is_distinct { query.distinctClause().collect() } else { query.groupClause().collect() };
    candidate.want(|outputs| {
        let Some(count) = count else { return add_groups(outputs, &clauses, &expressions) };
        let weight = outputs.weight();
        outputs.columns.push((count, Output::Count(weight)));
        Ok(())
    })?;
    let (provider, gives) =
        if count.is_some() { (Provider::Join, Gives::Count) } else { (Provider::Aggregate, Gives::Groups) };
    let step = Step { rel, target: first.pathtarget(), having, rows: first.rows };
    Bid { level, join, candidate, provider, gives, step, rivals: rel.least_cost() }.place()
}

/// Whether some semi or anti join has a condition other than an equality.
fn tests_pairs(block: &Block, conditions: &[Condition]) -> bool {
    let is_unequal = |&at: &usize| conditions[at].comparison.is_some_and(|(own, _)| own != Comparison::Equal);
    block.specials.iter().any(|own| {
        (own.kind != Kind::Left && own.conditions.iter().any(is_unequal)) || tests_pairs(&own.right, conditions)
    })
}

/// The target of an UPDATE or a DELETE, if it is all the same which of its matches a row is written for, and how many it has.
fn target_of(root: Root) -> Option<Rel> {
    let query = root.parse();
    let target = root.rel(query.resultRelation as usize).filter(|rel| rel.is_stored_table(root))?;
    let assigned = query.targetList().filter(|entry| !entry.resjunk).map(|entry| entry.expr());
    let is_own = |expression: Node| {
        !expression.may_vary(root) && expression.columns().all(|var| var.varno as u32 == target.relid)
    };
    let writes = matches!(query.commandType, CmdType::CMD_UPDATE | CmdType::CMD_DELETE);
    (writes && assigned.chain(query.returningList()).all(is_own) && !has_row_triggers(root.entry(target)))
        .then_some(target)
}

/// Gives each row of the target once, with some one of its matches.
fn offer_for_writing(level: &Level, join: Rel, step: Step) -> Result<(), Declined> {
    let target = target_of(level.root).filter(|_| !level.keeps_joins).ok_or(Declined::Write)?;
    let rows = step.rows.min(target.rows);
    let rivals = join.least_cost() + (step.rows - rows) * REPEATED_WRITE * unit_costs().0;
    let mut candidate = Candidate::new(level, rivals)?;
    // A row that another transaction has changed is checked again with that match alone. If only equalities name the target,
    // it then passes with all its matches or with none.
    let is_fit = |(written, condition): (&Node, &Condition)| {
        is_key(condition) || written.columns().all(|var| var.varno as u32 != target.relid)
    };
    Declined::Write.unless(candidate.joins.written.iter().zip(&candidate.conditions).all(is_fit))?;
    let is_address = |var: Ptr<sys::Var>| var.varno as u32 == target.relid && var.varattno == ADDRESS;
    let address = join.outputs().find(|output| output.cast().is_some_and(is_address)).ok_or(Declined::Write)?;
    candidate.want(|outputs| {
        outputs.group_by(&[(address, Order::Identity)])?;
        join.outputs().try_for_each(|output| outputs.add_parts(output))
    })?;
    let step = Step { rows, ..step };
    Bid { level, join, candidate, provider: Provider::Aggregate, gives: Gives::Rows(None), step, rivals }.place()
}

/// For the rows of a level's join, which has its paths.
pub fn offer_for_rows(level: &Level, join: Rel) -> Result<(), Declined> {
    let root = level.root;
    check_join(join)?;
    let target = join.first_path().ok_or(Declined::NothingToDo)?.pathtarget();
    let step = Step { rel: join, target, having: Vec::new(), rows: join.rows };
    if !matches!(root.parse().commandType, CmdType::CMD_SELECT | CmdType::CMD_INSERT) {
        return offer_for_writing(level, join, step);
    }
    Declined::RowLocks.unless(root.rowMarks.is_null())?;
    let mut candidate = Candidate::new(level, join.least_cost())?;
    // Equal rows then look for their matches only once.
    let groups = tests_pairs(&candidate.joins.block, &candidate.conditions) && !level.keeps_joins;
    let repeats = candidate.want(|outputs| {
        match groups {
            true => outputs.group_by(&join.outputs().map(|output| (output, Order::Identity)).collect::<Vec<_>>())?,
            false => join.outputs().try_for_each(|output| outputs.add(output, Role::Each))?,
        }
        Ok(outputs.weight())
    })?;
    let provider = if groups { Provider::Aggregate } else { Provider::Join };
    Bid { level, join, candidate, provider, gives: Gives::Rows(Some(repeats)), step, rivals: join.least_cost() }.place()
}
