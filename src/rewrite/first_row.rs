//! Asks for the first row of each group in a way that lets `LpBoundSkipScan` find it.
//!
//! ```sql
//! SELECT … FROM (SELECT *, row_number() OVER (PARTITION BY k ORDER BY t) AS n FROM a) s WHERE n = 1
//!
//! SELECT … FROM (SELECT DISTINCT ON (k) *, 1 AS n FROM a ORDER BY k, t) s WHERE n = 1
//! ```
//!
//! The subquery reads one table, and has no other window function. It may be a WITH clause that is read once. The condition is in the
//! WHERE, or in the ON of the join that takes in the subquery.

use super::declined::Declined;
use super::expressions::constant;
use super::level::Level;
use super::queries::KeyClause;
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::query::Query;
use crate::pg::sys::{self, JoinType, RTEKind};

/// The column of which a condition passes no positive value but 1.
fn limited_to_one(condition: Node) -> Option<Ptr<sys::Var>> {
    let comparison = condition.cast::<sys::OpExpr>()?;
    let [left, right] = comparison.sides()?;
    let limit =
        right.cast::<sys::Const>()?.value().filter(|value| [sys::INT4OID, sys::INT8OID].contains(&value.type_id))?;
    matches!((&comparison.name()?[..], limit.word()), ("=" | "<=", 1) | ("<", 2)).then(|| left.as_own_column())?
}

/// The columns of which only rows with 1 count.
fn limited_columns(query: Query) -> Vec<Ptr<sys::Var>> {
    let mut columns: Vec<_> = query.restrictions().into_iter().filter_map(limited_to_one).collect();
    for join in query.clauses().into_iter().filter_map(Node::cast::<sys::JoinExpr>) {
        let Some(right) = join.rarg().cast::<sys::RangeTblRef>().filter(|_| join.jointype == JoinType::JOIN_LEFT)
        else {
            continue;
        };
        let conditions = join.node().condition().into_iter().flat_map(Node::conjuncts);
        columns.extend(conditions.filter_map(limited_to_one).filter(|column| column.varno == right.rtindex));
    }
    columns
}

/// The query whose rows only this column's relation reads.
fn source(query: Query, column: Ptr<sys::Var>) -> Option<Query> {
    let entry = query.entry(column.varno as usize);
    let is_own_cte = entry.rtekind == RTEKind::RTE_CTE && entry.ctelevelsup == 0;
    let cte = query.cteList().find(|cte| is_own_cte && cte.ctename() == entry.ctename() && cte.cterefcount == 1);
    entry.subquery().or(cte.map(|cte| cte.ctequery()))
}

fn rewrite(query: Query, number: i16) -> Option<()> {
    let output = query.targetList().find(|output| output.resno == number)?;
    let function =
        output.expr().cast::<sys::WindowFunc>().filter(|call| call.winfnoid.to_u32() == sys::F_ROW_NUMBER)?;
    let functions =
        query.node().own_nodes().into_iter().filter(|node| node.type_ == sys::NodeTag::T_WindowFunc).count();
    let is_plain = query.distinctClause.is_null() && query.sortClause.is_null() && !query.hasTargetSRFs;
    let is_fit = functions == 1 && is_plain && !query.is_grouped() && !query.is_limited() && query.width() == 1;
    let window = query.windowClause().find(|window| window.winref == function.winref).filter(|_| is_fit)?;
    let keys: Vec<KeyClause> = window.partitionClause().collect();
    let is_indexed = query.key(*keys.first()?).as_own_column().is_some_and(|column| query.may_be_indexed(column));
    (is_indexed && !query.node().is_volatile()).then_some(())?;

    let mut order = keys.clone();
    order.extend(
        window.orderClause().filter(|clause| keys.iter().all(|key| key.tleSortGroupRef != clause.tleSortGroupRef)),
    );
    query.keep_first_rows(output, constant("1", sys::INT8OID), &keys, &order);
    Some(())
}

pub(super) fn apply(level: Level) -> Result<(), Declined> {
    let columns = limited_columns(level.query).into_iter();
    let rewritten = columns.filter_map(|column| rewrite(source(level.query, column)?, column.varattno));
    Declined::OtherForm.unless(rewritten.count() > 0)
}
