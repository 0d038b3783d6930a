//! Computes a correlated aggregate once for all its arguments (Neumann and Kemper, "Unnesting Arbitrary Queries", BTW 2015).
//!
//! ```sql
//! (SELECT count(*) FROM b WHERE b.k = a.k AND b.x > 0)
//!
//! (SELECT coalesce(g.n, 0) FROM (SELECT) one
//!  LEFT JOIN (SELECT b.k, count(*) AS n FROM b WHERE b.x > 0 GROUP BY b.k OFFSET 0) g ON g.k = a.k)
//! ```
//!
//! With any comparison but an equality, or if the outer table has filters, the groups are those of the *domain*: the distinct
//! arguments that this table has.
//!
//! ```sql
//! … (SELECT d.t, count(*) FROM b, (SELECT a.t FROM a GROUP BY a.t) d WHERE b.t < d.t GROUP BY d.t OFFSET 0) g ON g.t = a.t
//! ```
//!
//! The level has aggregates and no GROUP BY. It reads the outer row only in its select list, its HAVING, and in strict comparisons
//! in its WHERE. So a NULL argument has no rows, and equal arguments have the same ones, however they print.
//!
//! The subquery stays where it is, and still runs only for the rows that ask for it. `LpBoundLookup` then finds its group.

use super::declined::Declined;
use super::expressions::{Comparison, all, collated, column, comparison, constant};
use super::level::Level;
use super::queries::{GROUPS, grouping_of};
use crate::join::plan::aggregates::{Aggregate, Kind};
use crate::join::plan::cannot_fail;
use crate::pg::lookup;
use crate::pg::node::Node;
use crate::pg::planning::level::Fence;
use crate::pg::planning::query::Query;
use crate::pg::scalar::Scalar;
use crate::pg::sys::{self, RTEKind};

/// A comparison of something of the subquery with an *argument*, which is from the outer row.
struct Correlation {
    comparison: Comparison,
    inner: Node,
    argument: Node,
    is_inner_first: bool,
}

impl Correlation {
    fn of(condition: Node) -> Option<Correlation> {
        let comparison = condition.cast::<sys::OpExpr>().filter(|comparison| comparison.is_strict())?;
        let [left, right] = comparison.sides()?;
        let is_inner_first = right.is_correlated();
        let [inner, argument] = if is_inner_first { [left, right] } else { [right, left] };
        let is_divided = !inner.is_correlated() && !inner.relations().is_empty() && argument.relations().is_empty();
        let correlation = Correlation { comparison, inner, argument, is_inner_first };
        is_divided.then_some(correlation)
    }

    /// The same comparison of other operands.
    fn between(&self, inner: Node, argument: Node) -> Node {
        let agree = inner.collation() == argument.collation();
        let argument = if agree { argument } else { collated(argument, self.comparison.inputcollid) };
        self.comparison.of(if self.is_inner_first { [inner, argument] } else { [argument, inner] })
    }

    /// The clause that groups one of its sides, if the comparison treats all values of a group alike.
    fn grouping(&self, side: Node) -> Option<sys::SortGroupClause> {
        let (operator, family) = (self.comparison.opno, Scalar::of(side.type_id(), side.collation())?.family);
        let is_of_family = [operator, lookup::negator(operator)].iter().any(|&own| lookup::strategy(own, family) != 0);
        let is_alike = is_of_family && lookup::same_equality(side.collation(), self.comparison.inputcollid);
        grouping_of(side.type_id()).filter(|_| is_alike)
    }
}

/// Groups by the subquery's side of each equality, and gives the condition that finds an argument's group.
fn group_by_keys(groups: Query, correlations: &[Correlation]) -> Result<Node, Declined> {
    let mut conditions = Vec::new();
    for correlation in correlations {
        let Correlation { inner, argument, .. } = *correlation;
        let number = groups.add_group(inner.copy(), correlation.grouping(inner).ok_or(Declined::Correlation)?);
        conditions.push(correlation.between(column(GROUPS, number, inner), argument.copy()));
    }
    Ok(all(conditions))
}

/// The rows of the one outer relation that all arguments are of. Those that its own filters reject never show what they asked for.
fn outer_rows(level: Level, correlations: &[Correlation]) -> Result<Query, Declined> {
    let parent = level.parent.filter(|parent| parent.groupingSets.is_null()).ok_or(Declined::Correlation)?;
    let columns: Vec<_> = correlations.iter().flat_map(|correlation| correlation.argument.free_columns()).collect();
    let index = columns[0].0.varno as usize;
    let is_of_one = columns.iter().all(|&(column, up)| up == 1 && column.varno as usize == index);
    Declined::Correlation.unless(is_of_one && correlations.iter().all(|own| !own.argument.is_bound()))?;
    let entry = parent.entry(index);
    let is_readable = matches!(entry.rtekind, RTEKind::RTE_RELATION | RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE);
    let is_preserved = parent.preserved_relations().contains(&index);
    Declined::NoTable.unless(is_readable && is_preserved && !entry.lateral && !entry.self_reference)?;
    // Each reading of a subquery may pick another of two equal values, such as 1.0 and 1.00, which an expression could tell apart.
    let is_table = entry.rtekind == RTEKind::RTE_RELATION;
    let are_columns = correlations.iter().all(|own| own.argument.unlabelled().type_ == sys::NodeTag::T_Var);
    Declined::Correlation.unless(is_table || are_columns)?;

    let rows = parent.relation_alone(index);
    let filters = parent
        .restrictions_of(index)
        .into_iter()
        .filter(|filter| is_table && !filter.is_bound() && !filter.is_correlated());
    rows.restrict(all(filters.map(Node::copy)));
    level.check_copy(rows)?;
    Ok(rows.sunk(3))
}

/// Joins the domain and groups by it, and gives the condition that finds an argument's group.
fn group_by_domain(groups: Query, domain: Query, correlations: &[Correlation]) -> Result<Node, Declined> {
    let mut keys = Vec::new();
    for correlation in correlations {
        let clause = correlation.grouping(correlation.argument).ok_or(Declined::Correlation)?;
        keys.push((clause, domain.add_group(correlation.argument.shifted(-1, 1), clause)));
    }
    let index = groups.add_subquery(domain, c"arguments");
    let mut conditions = Vec::new();
    for (correlation, (clause, key)) in correlations.iter().zip(keys) {
        let Correlation { inner, argument, .. } = *correlation;
        groups.restrict(correlation.between(inner.copy(), column(index, key, argument)));
        let found = column(GROUPS, groups.add_group(column(index, key, argument), clause), argument);
        conditions.push(comparison(clause.eqop, argument.collation(), [found, argument.copy()]));
    }
    Ok(all(conditions))
}

/// The level's own aggregates.
fn aggregates(query: Query) -> Result<Vec<Aggregate>, Declined> {
    let outputs = query.targetList().map(|output| output.expr()).chain(query.having());
    let nodes: Vec<Node> = outputs.flat_map(Node::outside_aggregates).collect();
    Declined::Aggregate.unless(nodes.iter().all(|node| node.type_ != sys::NodeTag::T_SubLink))?;
    let mut aggregates: Vec<Aggregate> = nodes.into_iter().filter_map(Node::cast).collect();
    aggregates.retain(|aggregate| aggregate.agglevelsup == 0);
    Declined::Aggregate.unless(aggregates.iter().all(|aggregate| aggregate.kind().is_some()))?;
    Ok(aggregates)
}

/// Whether the groups that nobody asks for raise no error.
fn is_harmless(groups: Query) -> bool {
    let outputs = groups.targetList().flat_map(|output| match output.expr().cast::<sys::Aggref>() {
        Some(aggregate) => aggregate.args().map(|argument| argument.expr()).chain(aggregate.aggfilter()).collect(),
        None => vec![output.expr()],
    });
    let has_only_tables =
        groups.rtable().all(|entry| matches!(entry.rtekind, RTEKind::RTE_RELATION | RTEKind::RTE_JOIN));
    let adds_floats =
        groups.targetList().any(|output| [sys::FLOAT4OID, sys::FLOAT8OID].contains(&output.expr().type_id()));
    has_only_tables
        && !adds_floats
        && outputs.chain(groups.clauses().into_iter().filter_map(Node::condition)).all(cannot_fail)
}

pub(super) fn apply(level: Level) -> Result<(), Declined> {
    let query = level.query;
    let is_one_row = query.hasAggs && query.groupClause.is_null() && query.groupingSets.is_null();
    let conditions = query.jointree().node().condition().map(Node::conjuncts).unwrap_or_default();
    let (correlated, others): (Vec<Node>, Vec<Node>) = conditions.into_iter().partition(|own| own.is_correlated());
    Declined::OtherForm
        .unless(is_one_row && !correlated.is_empty() && !query.hasWindowFuncs && query.cteList.is_null())?;
    Declined::Volatile.unless(!query.node().is_volatile())?;
    let correlations: Vec<Correlation> =
        correlated.iter().copied().map(Correlation::of).collect::<Option<_>>().ok_or(Declined::Correlation)?;
    Declined::Correlation.unless(correlated.iter().all(|condition| !condition.has_subplans()))?;

    let aggregates = aggregates(query)?;
    let groups = query.join_alone();
    groups.jointree().node().set_condition(all(others.into_iter().map(Node::copy)));
    let mut replacements = Vec::new();
    for aggregate in aggregates {
        let value = column(GROUPS, groups.add_output(aggregate.node().copy()), aggregate.node());
        let is_count = aggregate.kind() == Some(Kind::Count);
        replacements
            .push((aggregate.node(), if is_count { value.or_else(constant("0", sys::INT8OID)) } else { value }));
    }
    Declined::Correlation.unless(!groups.node().is_correlated())?;
    groups.sunk(1).fence(Fence::ReadOnce);
    let has_keys = correlations.iter().all(|correlation| correlation.comparison.is_hashable());
    let is_filtered = |domain: Query| domain.restrictions().iter().any(|filter| filter.has_columns());
    let condition = match outer_rows(level, &correlations) {
        Ok(domain) if !has_keys || is_filtered(domain) => group_by_domain(groups, domain, &correlations)?,
        Err(reason) if !has_keys => return Err(reason),
        _ => group_by_keys(groups, &correlations)?,
    };
    Declined::AfterAttempt.unless(level.may_fail || (is_harmless(groups) && cannot_fail(condition)))?;
    query.read_groups(groups, condition, &replacements);
    Ok(())
}
