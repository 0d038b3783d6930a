//! Picks the parents of a page first, and joins and groups only those.
//!
//! ```sql
//! SELECT p.*, count(c.id) FROM p LEFT JOIN c … GROUP BY p.id ORDER BY p.t LIMIT 25 OFFSET 50
//!
//! SELECT p.*, count(c.id) FROM p LEFT JOIN c …
//! WHERE p.ctid IN (SELECT p.ctid FROM p ORDER BY p.t LIMIT 75) GROUP BY p.id ORDER BY p.t LIMIT 25 OFFSET 50
//! ```
//!
//! The first sort key is of one table, the parent. Any GROUP BY or DISTINCT has its primary key, and there is no HAVING, window or
//! set. So each parent that has a row in the join has one in the result, and the first 75 rows are among those of the first 75 such
//! parents. Where a parent may have no row, the subquery asks whether it has. Where a later sort key is not the parent's, it
//! takes ties.

use super::declined::Declined;
use super::expressions::{address, all, constant, exists, is_in, operator, partition};
use super::level::Level;
use super::queries::KeyClause;
use crate::join::plan::primary_key;
use crate::pg::node::Node;
use crate::pg::planning::query::Query;
use crate::pg::sys;

/// Whether no two parents are in one of these groups.
fn has_key(query: Query, parent: usize, groups: &[KeyClause]) -> bool {
    let entry = query.entry(parent);
    let columns = groups.iter().filter_map(|&clause| query.key(clause).cast::<sys::Var>());
    let numbers: Vec<i16> =
        columns.filter(|var| var.varlevelsup == 0 && var.varno as usize == parent).map(|var| var.varattno).collect();
    let key = primary_key(entry.relid).filter(|_| !entry.has_heirs());
    groups.is_empty() || key.is_some_and(|key| key.iter().all(|number| numbers.contains(number)))
}

/// `EXISTS (SELECT FROM the join WHERE its parent is this one)`, for a subquery of the level.
fn has_rows(query: Query, parent: usize) -> Node {
    let rows = query.join_alone().sunk(2);
    for identity in [address(parent), partition(parent)] {
        rows.restrict(operator(identity, c"=", identity.shifted(1, 0)));
    }
    exists(rows)
}

fn rows_up_to_the_end(query: Query, count: Node) -> Node {
    let skipped = query.limitOffset().map(|offset| offset.copy().or_else(constant("0", sys::INT8OID)));
    skipped.map_or(count.copy(), |skipped| operator(count.copy(), c"+", skipped))
}

pub(super) fn apply(level: Level) -> Result<(), Declined> {
    let query = level.query;
    let order: Vec<KeyClause> = query.sortClause().collect();
    let is_plain = query.havingQual.is_null() && query.groupingSets.is_null() && query.setOperations.is_null();
    let keeps_rows = is_plain && !query.hasWindowFuncs && !query.hasTargetSRFs && !query.hasDistinctOn;
    let count = query.limitCount().filter(|_| keeps_rows && !order.is_empty() && query.width() > 1);
    let count = count.ok_or(Declined::OtherForm)?;
    let [parent] = query.key(order[0]).relations()[..] else { return Err(Declined::OtherForm) };
    let is_parents =
        |clause: &&KeyClause| !query.key(**clause).is_bound() && query.key(**clause).relations() == [parent];
    let keys: Vec<KeyClause> = order.iter().take_while(is_parents).copied().collect();

    let filters = query.restrictions_of(parent);
    let keeps_parents = query.only_extends_rows()
        && query.preserved_relations() == [parent]
        && query.restrictions().len() == filters.len();
    let groups: [Vec<KeyClause>; 2] = [query.groupClause().collect(), query.distinctClause().collect()];
    // PostgreSQL can itself stop an inner join early.
    Declined::OtherForm.unless(!keys.is_empty() && (keeps_parents || groups.iter().any(|own| !own.is_empty())))?;
    Declined::NoTable.unless(query.preserved_tables().contains(&parent))?;
    Declined::NoKey.unless(groups.iter().all(|own| has_key(query, parent, own)))?;
    Declined::NotRepeatable.unless(query.rtable().all(|entry| !entry.self_reference))?;

    let parents = query.relation_alone(parent);
    parents.restrict(all(filters.into_iter().map(Node::copy)));
    level.check_copy(if keeps_parents { parents } else { query.join_alone() })?;
    parents.add_output(address(parent));
    keys.iter().for_each(|&clause| parents.add_order(query.key(clause), clause));
    let with_ties = keys.len() < order.len() || query.limitOption == sys::LimitOption::LIMIT_OPTION_WITH_TIES;
    parents.set_limit(rows_up_to_the_end(query, count), with_ties);
    parents.sunk(1);
    if !keeps_parents {
        parents.restrict(has_rows(query, parent));
    }
    query.restrict(is_in(&[address(parent)], parents));
    query.note_sublink();
    Ok(())
}
