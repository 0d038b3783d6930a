//! Keeps a correlated condition out of a subquery that could be computed once, or once for each of fewer arguments.
//!
//! ```sql
//! (SELECT … FROM (SELECT sum(x) AS total FROM b WHERE b.zone = a.zone GROUP BY b.id) s WHERE s.total > a.total)
//!
//! (SELECT … FROM (SELECT sum(x) AS total FROM b WHERE b.zone = a.zone GROUP BY b.id OFFSET 0) s WHERE s.total > a.total)
//! ```
//!
//! It is for a subquery that groups its rows or has a window, and so is planned by itself in any case.

use super::declined::Declined;
use super::level::Level;
use crate::pg::node::Node;
use crate::pg::planning::level::Fence;
use crate::pg::planning::query::Query;

fn is_summary(query: Query) -> bool {
    (query.is_grouped() || query.hasWindowFuncs || !query.distinctClause.is_null()) && !query.is_limited()
}

pub(super) fn apply(level: Level) -> Result<(), Declined> {
    let conditions = level.query.restrictions().into_iter().filter(|condition| condition.is_correlated());
    let entries = conditions.flat_map(Node::relations).map(|index| level.query.entry(index));
    let subqueries: Vec<Query> = entries
        .filter(|entry| !entry.lateral)
        .filter_map(|entry| entry.subquery())
        .filter(|&own| is_summary(own))
        .collect();
    Declined::OtherForm.unless(!subqueries.is_empty())?;
    Declined::AfterAttempt.unless(level.may_fail)?;
    Declined::Volatile.unless(!level.query.node().is_volatile())?;
    for subquery in subqueries {
        subquery.fence(if subquery.node().is_correlated() { Fence::Remembered } else { Fence::ReadOnce });
    }
    Ok(())
}
