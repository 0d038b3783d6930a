//! The pairs of rows that a correlated subquery or a LATERAL forms with the level around it, which runs it once for each row.

use super::column::{Column, as_collected, has_plan_parameter};
use super::inputs::Inputs;
use super::level::Outside;
use super::{Kept, Translator};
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

fn subplans(within: Node) -> impl Iterator<Item = Ptr<sys::SubPlan>> {
    within.descendants().into_iter().filter_map(Node::cast)
}

/// The levels that take values from this one.
pub(super) fn correlations(root: Root) -> Vec<Correlation> {
    let in_conditions: Vec<i32> = subplans(root.parse().jointree().node()).map(|plan| plan.plan_id).collect();
    let mut found = Vec::new();
    for plan in subplans(root.parse().node()).filter(|plan| !plan.parParam.is_null()) {
        // A condition is tested as soon as its tables have been joined.
        let tables = plan.node().columns().map(|var| var.varno as usize);
        let callers = in_conditions.contains(&plan.plan_id).then(|| tables.collect());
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
        let calls = relation.rows().max(f64::from(root.parse().hasAggs));
        if !varies_by_filters(level) || relation.rows() < calls {
            return Ok(Work { calls, pairs: f64::INFINITY });
        }
        let keys = arguments.iter().map(|&at| outer.values(at?, set)).collect();
        self.kept = Kept::Uncorrelated;
        let joined = self.level_joined(inner, Some(Outside { relation, keys, columns }));
        self.kept = Kept::All;
        let join = joined?.join;
        Ok(Work { calls, pairs: join.bound(join.all()).rows })
    }
}
