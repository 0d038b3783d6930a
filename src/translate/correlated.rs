//! The pairs of rows that a correlated subquery or a LATERAL forms with the level around it, which runs it once for each row.

use super::column::{Column, as_collected, has_plan_parameter};
use super::inputs::Inputs;
use super::level::Outside;
use super::{Kept, Translator, series};
use crate::error::Error;
use crate::pg::node::{Clause, Node, Ptr, Rel, Root};
use crate::pg::sys;
use lpbound_core::model::{ColumnRef, MAX_RELATIONS};

/// A level that takes values from the one around it.
pub(super) struct Correlation {
    pub level: Root,
    /// Each parameter's number, with the outer level's expression for it.
    arguments: Vec<(i32, Node)>,
    /// The outer relations for whose rows it runs, by their indexes in the range table. `None` is the whole join.
    callers: Option<Vec<usize>>,
}

/// How often a correlated level runs in one run of the level around it, and the rows of its join in all of those.
#[derive(Clone, Copy)]
pub(super) struct Work {
    pub calls: f64,
    /// Infinity if no more is known than the rows of one run.
    pub pairs: f64,
}

/// A product in which nothing times infinity is nothing.
pub(super) fn times(a: f64, b: f64) -> f64 {
    if a == 0.0 || b == 0.0 { 0.0 } else { a * b }
}

fn subplans(within: Node) -> impl Iterator<Item = Ptr<sys::SubPlan>> {
    within.descendants().into_iter().filter_map(Node::cast)
}

/// The conditions of WHERE and of inner joins. Each is tested as soon as its own tables have been joined.
fn conditions(root: Root) -> Vec<Node> {
    let parts = root.parse().jointree().node().descendants();
    let inner_joins = parts
        .iter()
        .filter_map(|part| part.cast::<sys::JoinExpr>())
        .filter(|join| join.jointype == sys::JoinType::JOIN_INNER);
    let lists = parts.iter().filter_map(|part| part.cast::<sys::FromExpr>());
    inner_joins.flat_map(|join| join.quals()).chain(lists.flat_map(|list| list.quals())).collect()
}

/// The levels that take values from this one.
pub(super) fn correlations(root: Root) -> Vec<Correlation> {
    let conditions = conditions(root);
    let mut found = Vec::new();
    for plan in subplans(root.parse().node()).filter(|plan| !plan.parParam.is_null()) {
        let condition = conditions.iter().find(|&&condition| subplans(condition).any(|other| other == plan));
        let callers = condition.map(|condition| condition.columns().map(|var| var.varno as usize).collect());
        let arguments = plan.parParam().zip(plan.args()).collect();
        found.extend(root.subplan_root(plan.plan_id).map(|level| Correlation { level, arguments, callers }));
    }
    for rel in root.rels().filter(|rel| !rel.subplan_params.is_null() && !rel.is_empty()) {
        let arguments = rel.subplan_params().map(|parameter| (parameter.paramId, parameter.item())).collect();
        let callers = Some(rel.lateral_relids().collect());
        found.extend(rel.subroot().map(|level| Correlation { level, arguments, callers }));
    }
    found
}

/// Whether only the filters of its tables differ between the runs of a level.
fn varies_by_filters(level: Root) -> bool {
    let members = level.eq_classes().flat_map(|class| class.ec_members()).filter(|member| !member.em_is_const);
    let clauses = level.base_rels().flat_map(|rel| rel.joininfo()).map(|clause| clause.clause());
    level.base_rels().all(|rel| level.entry(rel).rtekind == sys::RTEKind::RTE_RELATION)
        && (1..MAX_RELATIONS).contains(&level.base_rels().count())
        && !members.map(|member| member.em_expr()).chain(clauses).any(has_plan_parameter)
}

/// Whether each row of a level's join has a row of this table.
fn is_always_joined(level: Root, rel: Rel) -> bool {
    let index = rel.relid as usize;
    level
        .join_info_list()
        .all(|join| join.jointype != sys::JoinType::JOIN_FULL && join.syn_righthand().all(|other| other != index))
}

impl Correlation {
    /// The inner and the outer column that a filter equates.
    fn key(&self, outer: Root, filter: Clause) -> Option<[Column; 2]> {
        let [left, right] = filter.equated()?;
        let (own, parameter) = if left.has_columns() { (left, right) } else { (right, left) };
        let parameter =
            parameter.unlabelled().cast::<sys::Param>().filter(|own| own.paramkind == sys::ParamKind::PARAM_EXEC)?;
        let (_, argument) = self.arguments.iter().find(|(number, _)| *number == parameter.paramid)?;
        let collation = filter.clause().cast::<sys::OpExpr>()?.inputcollid;
        let inner = Column::compared(as_collected(self.level, own), filter.mergeopfamilies(), collation)?;
        let outer = Column::compared(as_collected(outer, *argument), filter.mergeopfamilies(), collation)?;
        (inner.is_local_time() == outer.is_local_time()).then_some([inner, outer])
    }
}

impl Translator {
    /// The equalities with the outer level are taken as a join's. Other filters that depend on it are left out.
    pub(super) fn work(&mut self, root: Root, correlation: &Correlation) -> Result<Work, Error> {
        let level = correlation.level;
        let mut outer = Inputs::new(root)?;
        let mut inner = Inputs::new(level)?;
        let set = outer.set(correlation.callers.clone().unwrap_or_default().into_iter());
        let filters =
            level.base_rels().filter(|&rel| is_always_joined(level, rel)).flat_map(|rel| rel.baserestrictinfo());
        let keys = filters.filter_map(|filter| correlation.key(root, filter));
        let keys = keys.filter_map(|[own, other]| Some((inner.column(own)?, Some(outer.column(other)?))));
        let (columns, arguments): (Vec<ColumnRef>, Vec<Option<ColumnRef>>) = keys.unzip();
        let outer = self.level_with(outer)?;
        let set = if set.is_empty() { outer.join.all() } else { set };
        let relation = outer.result(set, &arguments);
        // An aggregate has a row even if its join has none.
        let repeats = if correlation.callers.is_some() { 1.0 } else { self.outputs_of_one_row(root) };
        let calls = times(repeats, relation.rows().max(f64::from(root.parse().hasAggs)));
        if !varies_by_filters(level) || relation.rows() == 0.0 {
            return Ok(Work { calls, pairs: f64::INFINITY });
        }
        let keys = arguments.iter().map(|&at| outer.values(at?, set)).collect();
        self.kept = Kept::Uncorrelated;
        let joined = self.level_joined(inner, Some(Outside { relation, keys, columns }));
        self.kept = Kept::All;
        let join = joined?.join;
        Ok(Work { calls, pairs: times(repeats, join.bound(join.all()).rows) })
    }

    /// How often the select list is computed for one row of the join.
    fn outputs_of_one_row(&self, root: Root) -> f64 {
        let query = root.parse();
        let each = series::rows_for_each(self.purpose, root, query.targetList().map(|target| target.expr()));
        each.unwrap_or(f64::INFINITY).max(1.0) * query.grouping_sets().len().max(1) as f64
    }
}
