//! Invariant 3, for rewrites: whether a subquery gives the same rows each time that it is read, with any plan.

use crate::pg::node::{Node, Ptr};
use crate::pg::planning::query::Query;
use crate::pg::sys::{self, RTEKind};
use crate::pg::{compat, lookup};

/// The aggregates whose result does not depend on the order of their rows. That of a sum of floats does.
const UNORDERED: [&str; 9] = ["avg", "bit_and", "bit_or", "bool_and", "bool_or", "count", "max", "min", "sum"];

type Cte = Ptr<sys::CommonTableExpr>;

/// `None` if it may not. Otherwise the WITH clauses around it that then have to be materialized, so that they run once.
///
/// `subquery` is a part of `statement`, which has not been planned and calls no volatile function. Its views have been expanded.
pub fn check_repeatable(subquery: Query, statement: Query) -> Option<Vec<Cte>> {
    if !is_repeatable(subquery) {
        return None;
    }
    let ctes: Vec<Cte> = statement.levels().flat_map(|level| level.cteList()).collect();
    let mut read: Vec<Cte> = Vec::new();
    let mut waiting = vec![subquery];
    while let Some(query) = waiting.pop() {
        for entry in query.levels().flat_map(|level| level.rtable()).filter(|entry| entry.rtekind == RTEKind::RTE_CTE) {
            // All of that name are taken.
            let named: Vec<Cte> =
                ctes.iter().copied().filter(|cte| cte.ctename() == entry.ctename() && !read.contains(cte)).collect();
            waiting.extend(named.iter().map(|cte| cte.ctequery()));
            read.extend(named);
        }
    }
    read.retain(|cte| !is_repeatable(cte.ctequery()));
    Some(read)
}

/// But for the WITH clauses around it.
fn is_repeatable(query: Query) -> bool {
    query.node().descendants().into_iter().all(is_repeatable_by_itself)
}

fn is_repeatable_by_itself(node: Node) -> bool {
    node.cast().is_none_or(is_repeatable_level) && node.cast().is_none_or(is_unordered)
}

fn is_repeatable_level(level: Query) -> bool {
    let picks_rows =
        level.hasDistinctOn || level.hasWindowFuncs || level.limitCount().or(level.limitOffset()).is_some();
    let sets_are_built_in = !level.hasTargetSRFs || level.targetList().all(|output| calls_built_in(output.expr()));
    !picks_rows && sets_are_built_in && level.rowMarks.is_null() && level.rtable().all(is_repeatable_source)
}

fn is_repeatable_source(entry: Ptr<sys::RangeTblEntry>) -> bool {
    match entry.rtekind {
        RTEKind::RTE_RELATION => entry.tablesample.is_null(),
        // A function of the user's may have a LIMIT, whether it is inlined or not.
        RTEKind::RTE_FUNCTION => entry.functions().all(|function| calls_built_in(function.funcexpr())),
        RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE | RTEKind::RTE_JOIN | RTEKind::RTE_VALUES | RTEKind::RTE_RESULT => {
            true
        }
        RTEKind::RTE_NAMEDTUPLESTORE => true,
        other => Some(other) == compat::GROUP_ENTRY,
    }
}

fn calls_built_in(expression: Node) -> bool {
    expression.descendants().into_iter().flat_map(Node::functions).all(lookup::is_built_in)
}

fn is_unordered(aggregate: Ptr<sys::Aggref>) -> bool {
    let name = lookup::function_name(aggregate.aggfnoid).filter(|_| lookup::is_built_in(aggregate.aggfnoid));
    let rounds = [sys::FLOAT4OID, sys::FLOAT8OID].contains(&aggregate.aggtype);
    name.is_some_and(|name| UNORDERED.contains(&&name[..])) && !rounds
}
