//! Offers the planner eager aggregation where it is right.

use super::blueprint::Blueprint;
use super::expressions::has_row_triggers;
use super::failure::cannot_fail;
use super::joins::Joins;
use super::node::{self, Offer};
use super::outputs::Outputs;
use super::probes::readings;
use super::terms::Terms;
use crate::join::plan::Estimate;
use crate::pg::node::{Node, Ptr, Rel, Root};
use crate::pg::planning::paths::{Path, allows_merging, unit_costs};
use crate::pg::sys::{self, CmdType};
use lpbound_core::eager::{self, Block, Comparison, Condition, Kind, Order, Query, Sizes};
use lpbound_core::evaluate::{Set, members};

/// Choosing an order takes time in the cube of the inputs, for each stream.
const MOST_INPUTS: usize = 24;
const MOST_STREAMS: usize = 32;
/// Finding that a row has been written already costs this many times `cpu_tuple_cost`. No path of the join is charged for that.
const REPEATED_WRITE: f64 = 8.0;

/// A level of a query whose joins have their paths.
pub struct Level<'a> {
    pub root: Root,
    /// The join of all its relations.
    pub join: Rel,
    pub estimate: &'a dyn Estimate,
    /// Whether an error of this plan would not be the statement's.
    pub may_fail: bool,
}

struct InputSizes<'a> {
    rels: &'a [Rel],
    paths: &'a [Path],
    /// The inputs of each equality that is no key of ours, though a bound may rest on it.
    unkeyed: Vec<Set>,
    estimate: &'a dyn Estimate,
}

impl Sizes for InputSizes<'_> {
    fn rows(&self, input: usize) -> f64 {
        self.paths[input].rows
    }

    fn pairs(&self, left: Set, right: Set) -> f64 {
        if self.unkeyed.iter().any(|&inputs| inputs & left != 0 && inputs & right != 0) {
            return f64::INFINITY;
        }
        let [left, right] = [left, right].map(|side| members(side).map(|at| self.rels[at]).collect::<Vec<Rel>>());
        self.estimate.pairs(&left, &right).unwrap_or(f64::INFINITY)
    }
}

/// The step of the plan that the node would be.
struct Step {
    rel: Rel,
    target: Ptr<sys::PathTarget>,
    having: Vec<Node>,
    rows: f64,
    /// The cost of its best path so far, with all that this one would save the steps above.
    rivals: f64,
}

/// A level's joins, and the paths by which their inputs would be read.
struct Candidate {
    terms: Terms,
    joins: Joins,
    conditions: Vec<Condition>,
    paths: Vec<Path>,
}

fn is_key(condition: &Condition) -> bool {
    matches!(condition.comparison, Some((Comparison::Equal, _)))
}

impl Candidate {
    /// Whether the node would test all pairs of two sides that PostgreSQL can join by an equality.
    fn lacks_key(&self) -> bool {
        let sides = |(number, own)| Some((self.terms.equated_sides(self.joins.written(number))?, is_key(own)));
        let equalities: Vec<([Set; 2], bool)> = self.conditions.iter().enumerate().filter_map(sides).collect();
        let keys = || equalities.iter().filter(|own| own.1).map(|&([a, b], _)| a | b);
        !equalities.iter().all(|&([left, right], _)| keys().any(|inputs| inputs & left != 0 && inputs & right != 0))
    }
}

impl Level<'_> {
    fn has_multiway_join(&self) -> bool {
        self.join.first_path().is_some_and(Path::is_multiway)
    }

    /// `None` also if reading the inputs would cost more than `rivals`.
    fn candidate(&self, rivals: f64) -> Option<Candidate> {
        let (root, join) = (self.root, self.join);
        let inputs: Vec<Rel> = root.base_rels().collect();
        // A foreign server that can do the join may also aggregate it.
        let is_own =
            join.reloptkind == sys::RelOptKind::RELOPT_JOINREL && join.fdwroutine.is_null() && !join.is_empty();
        let is_plain = !root.hasPseudoConstantQuals && !root.hasLateralRTEs && root.placeholder_list.is_null();
        // Its own joins are merge joins.
        let gives_way = !allows_merging() && self.has_multiway_join();
        if !is_own || !is_plain || gives_way || inputs.len() > MOST_INPUTS || inputs.iter().any(|own| own.is_empty()) {
            return None;
        }
        let paths = readings(root, &inputs)?;
        if paths.iter().map(|path| path.total_cost).sum::<f64>() > 2.0 * rivals {
            return None;
        }
        let (columns, calls, orders) = Default::default();
        let mut terms = Terms { root, inputs, may_fail: 0, anchor: 0, columns, calls, orders };
        let joins = Joins::of(&terms)?;
        terms.anchor = members(joins.block.inputs).min_by(|&a, &b| paths[a].rows.total_cmp(&paths[b].rows))?;
        terms.may_fail = if self.may_fail { Set::MAX } else { joins.preserved() };
        let conditions = joins.conditions(&mut terms)?;
        Some(Candidate { terms, joins, conditions, paths }).filter(|candidate| !candidate.lacks_key())
    }

    /// `wanted` says what the step gives, and which field has the number of times that it gives each row, if any does.
    fn offer(
        &self,
        mut candidate: Candidate,
        step: Step,
        wanted: impl FnOnce(&mut Outputs) -> Option<Option<usize>>,
    ) -> Option<()> {
        let mut outputs = Outputs::new(&mut candidate.terms);
        let repeats = wanted(&mut outputs)?;
        let has_main_stream = outputs.trim();
        let Outputs { groups, streams, columns: outputs, .. } = outputs;
        let Candidate { terms, joins, conditions, paths } = candidate;
        let columns = terms.columns.iter().map(|column| column.0.clone()).collect();
        let others = conditions.iter().enumerate().filter(|(_, own)| own.comparison.is_none());
        let unkeyed = others.flat_map(|(number, _)| terms.equated_inputs(joins.written(number))).collect();
        let are_keys: Vec<bool> = conditions.iter().map(is_key).collect();
        let query = Query { columns, conditions, block: joins.block.clone(), groups, streams };
        let sizes = InputSizes { rels: &terms.inputs, paths: &paths, unkeyed, estimate: self.estimate };
        let compiled = eager::compile(Some(query).filter(|query| query.streams.len() <= MOST_STREAMS)?, &sizes)?;

        let computed = |input: usize| -> Vec<Node> {
            terms.columns.iter().filter(|own| own.0.input == input).map(|own| own.1).collect()
        };
        let on_nulls = |column: Node| {
            column.replacing(&column.columns().map(|var| (var.node(), var.node().null())).collect::<Vec<_>>())
        };
        let children: Vec<Path> =
            members(compiled.inputs).map(|at| node::computing(self.root, paths[at], &computed(at))).collect();
        let (tuple, operator) = unit_costs();
        let startup = children.iter().map(|child| child.total_cost).sum::<f64>()
            + compiled.work * operator
            + step.target.cost.startup;
        let total = startup + step.rows * (tuple + step.target.cost.per_tuple + operator * step.having.len() as f64);
        // No bound limits the time of a function, or the rows that probes find.
        let mut expressions = terms.columns.iter().map(|own| own.1).chain(terms.calls.iter().map(|call| call[0]));
        let are_whole = terms.inputs.iter().zip(&paths).all(|(input, &path)| input.best_path() == Some(path));
        let is_sure = compiled.is_linear && repeats.is_none() && are_whole && expressions.all(cannot_fail);
        let saves_later = step.rel.least_cost() <= total && total < step.rivals;
        let is_only = saves_later || (compiled.is_linear && self.is_feared(step.rel, startup));
        let (columns, outputs) = outputs.into_iter().unzip();
        let written = |is_key: bool| {
            let numbers = members(compiled.conditions).filter(|&number| are_keys[number] == is_key);
            numbers.map(|number| joins.written(number)).collect()
        };
        let offer = Offer {
            nulls: members(compiled.inputs).map(|at| computed(at).into_iter().map(on_nulls).collect()).collect(),
            keys: written(true),
            filters: written(false),
            blueprint: Blueprint {
                program: compiled.program,
                inputs: compiled.inputs,
                orders: terms.orders,
                outputs,
                has_main_stream,
                repeats,
                rows: self.join.rows,
                gives_groups: step.rel != self.join,
                is_sure,
            },
            children,
            calls: terms.calls,
            columns,
            having: step.having,
            target: step.target,
            rows: step.rows,
            startup,
            total,
        };
        if is_only {
            step.rel.replace_paths(|| node::add_path(step.rel, &offer));
        } else {
            node::add_path(step.rel, &offer);
        }
        Some(())
    }

    /// Without statistics, a plan of PostgreSQL's joins that is not far cheaper has nothing to be said for it.
    fn is_feared(&self, step: Rel, cost: f64) -> bool {
        self.estimate.is_blind(self.join)
            && self.root.tuple_fraction <= 0.0
            && !self.has_multiway_join()
            && 4.0 * step.least_cost() > cost
    }
}

/// For a level's GROUP BY and aggregates, or else for its DISTINCT. `rel` is that step, and has its paths.
pub fn offer_for_groups(level: &Level, rel: Rel, is_distinct: bool) -> Option<()> {
    let (root, query) = (level.root, level.root.parse());
    let is_grouped = query.hasAggs || !query.groupClause.is_null() || root.hasHavingQual;
    let is_plain = match is_distinct {
        true => !is_grouped && !query.hasWindowFuncs && !query.hasDistinctOn,
        false => query.groupingSets.is_null() && (query.hasAggs || !query.groupClause.is_null()),
    };
    if !is_plain
        || query.hasTargetSRFs
        || !root.rowMarks.is_null()
        || rel.reloptkind != sys::RelOptKind::RELOPT_UPPER_REL
    {
        return None;
    }
    // The multiway join is quicker at a mere count, and may share it among workers.
    let first = rel.first_path().filter(|_| !level.has_multiway_join() || level.join.path_rows() > Some(1.0))?;
    let having: Vec<Node> = query.havingQual().collect();
    let expressions: Vec<Node> = first.pathtarget().exprs().chain(having.iter().copied()).collect();
    let clauses: Vec<Ptr<sys::SortGroupClause>> =
        if is_distinct { query.distinctClause().collect() } else { query.groupClause().collect() };
    let wanted = |outputs: &mut Outputs| {
        let group = |&clause: &Ptr<sys::SortGroupClause>| {
            let expression =
                root.processed_tlist().find(|entry| entry.ressortgroupref == clause.tleSortGroupRef)?.expr();
            Some((expression, outputs.terms.order_in(clause, expression, false)?))
        };
        let groups: Vec<(Node, Order)> = clauses.iter().map(group).collect::<Option<_>>()?;
        outputs.group_by(&groups)?;
        expressions.iter().try_for_each(|&expression| outputs.add_parts(expression))?;
        Some(None)
    };
    let step = Step { rel, target: first.pathtarget(), having, rows: first.rows, rivals: rel.least_cost() };
    level.offer(level.candidate(step.rivals)?, step, wanted)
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
fn offer_for_writing(level: &Level, step: Step) -> Option<()> {
    let target = target_of(level.root)?;
    let rows = step.rows.min(target.rows);
    let step = Step { rows, rivals: step.rivals + (step.rows - rows) * REPEATED_WRITE * unit_costs().0, ..step };
    let candidate = level.candidate(step.rivals)?;
    // A row that another transaction has changed is checked again with that match alone. If only equalities name the target,
    // it then passes with all its matches or with none.
    let own = 1 << candidate.terms.input_at(target.relid as usize)?;
    let is_fit = |(number, condition): (usize, &Condition)| {
        is_key(condition)
            || candidate.terms.inputs_of(candidate.joins.written(number)).is_some_and(|inputs| inputs & own == 0)
    };
    candidate.conditions.iter().enumerate().all(is_fit).then_some(())?;
    let is_address = |var: Ptr<sys::Var>| {
        var.varno as u32 == target.relid && var.varattno == sys::SelfItemPointerAttributeNumber as i16
    };
    let address = level.join.outputs().find(|output| output.cast().is_some_and(is_address))?;
    let wanted = |outputs: &mut Outputs| {
        outputs.group_by(&[(address, Order::Identity)])?;
        level.join.outputs().try_for_each(|output| outputs.add_parts(output))?;
        Some(None)
    };
    level.offer(candidate, step, wanted)
}

/// For the rows of a level's join, where they are written, or a semi or anti join would test many pairs.
pub fn offer_for_rows(level: &Level) -> Option<()> {
    let (root, join) = (level.root, level.join);
    let step = Step {
        rel: join,
        target: join.first_path()?.pathtarget(),
        having: Vec::new(),
        rows: join.rows,
        rivals: join.least_cost(),
    };
    if !matches!(root.parse().commandType, CmdType::CMD_SELECT | CmdType::CMD_INSERT) {
        return offer_for_writing(level, step);
    }
    let is_filtered =
        |own: Ptr<sys::SpecialJoinInfo>| matches!(own.jointype, sys::JoinType::JOIN_SEMI | sys::JoinType::JOIN_ANTI);
    if !root.rowMarks.is_null() || !root.join_info_list().any(is_filtered) {
        return None;
    }
    let candidate = level.candidate(step.rivals).filter(|own| tests_pairs(&own.joins.block, &own.conditions))?;
    let wanted = |outputs: &mut Outputs| {
        outputs.group_by(&join.outputs().map(|output| (output, Order::Identity)).collect::<Vec<_>>())?;
        Some(Some(outputs.weight()))
    };
    level.offer(candidate, step, wanted)
}
