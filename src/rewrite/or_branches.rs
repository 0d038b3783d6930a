//! Finds the rows for each branch of an OR by themselves, so that each can use its own indexes and joins.
//!
//! ```sql
//! SELECT … FROM a JOIN b … WHERE a.x = 1 OR b.y = 2
//!
//! SELECT … FROM a JOIN b … WHERE (a.x = 1 OR b.y = 2)
//!     AND (a.ctid, b.ctid) IN (SELECT a.ctid, b.ctid FROM a JOIN b … WHERE a.x = 1
//!                              UNION ALL SELECT a.ctid, b.ctid FROM a JOIN b … WHERE b.y = 2)
//! ```
//!
//! The OR reads several relations, or has an EXISTS or an IN. Each row that passes it is in some branch, and the IN gives no row
//! twice. So duplicates and NULLs stay as they were. The join has to give the same rows each time that it is read, and no
//! row may be rechecked, since an updated one has another address.

use super::declined::Declined;
use super::expressions::{address, any, is_in};
use super::level::Level;
use crate::pg::node::Node;
use crate::pg::planning::query::Query;
use crate::pg::sys::{self, BoolExprType, SubLinkType};

/// Each is another join to plan.
const MOST_BRANCHES: usize = 8;

fn becomes_join(branch: Node) -> bool {
    let mut links = branch.conjuncts().into_iter().filter_map(Node::cast::<sys::SubLink>);
    links.any(|link| matches!(link.subLinkType, SubLinkType::EXISTS_SUBLINK | SubLinkType::ANY_SUBLINK))
}

/// The operands of an OR. Those on one table stay together, since PostgreSQL combines the indexes of one table by itself.
fn branches(condition: Node) -> Vec<Vec<Node>> {
    let table = |operand: Node| Some(operand.relations()).filter(|own| own.len() == 1 && !becomes_join(operand));
    let mut branches: Vec<Vec<Node>> = Vec::new();
    for operand in condition.disjuncts() {
        match branches.iter_mut().find(|branch| table(operand).is_some() && table(branch[0]) == table(operand)) {
            Some(branch) => branch.push(operand),
            None => branches.push(vec![operand]),
        }
    }
    branches
}

/// Whether some branch is on no relation of the level, as `$1 IS NULL` is. It would find all rows or none.
fn has_switch(condition: Node) -> bool {
    condition.disjuncts().iter().any(|operand| operand.relations().is_empty())
}

/// The addresses of the rows that the level's join has if its restriction at this `place` is only one branch.
fn rows_of_branch(query: Query, place: usize, branch: &[Node], tables: &[usize]) -> Query {
    let rows = query.join_alone();
    let condition = rows.restrictions()[place].cast::<sys::BoolExpr>().expect("an OR");
    condition.set(BoolExprType::AND_EXPR, [any(branch.iter().map(|operand| operand.copy()))]);
    tables.iter().for_each(|&table| _ = rows.add_output(address(table)));
    rows.sunk(2)
}

pub(super) fn apply(level: Level) -> Result<(), Declined> {
    let query = level.query;
    let is_wanted =
        |&condition: &Node| (2..=MOST_BRANCHES).contains(&branches(condition).len()) && !has_switch(condition);
    let restrictions = query.restrictions();
    let place = restrictions.iter().position(is_wanted).ok_or(Declined::OtherForm)?;
    let (condition, preserved) = (restrictions[place], query.preserved_tables());
    let mut tables = condition.relations();
    tables.retain(|table| preserved.contains(table));
    if tables.is_empty() {
        tables.push(*preserved.first().ok_or(Declined::NoTable)?);
    }
    Declined::NotRepeatable.unless(query.rtable().all(|entry| !entry.self_reference))?;
    level.check_copy(query.join_alone())?;

    let found: Vec<Query> =
        branches(condition).iter().map(|branch| rows_of_branch(query, place, branch, &tables)).collect();
    let addresses: Vec<Node> = tables.into_iter().map(address).collect();
    query.restrict(is_in(&addresses, Query::union_all(&found)));
    query.note_sublink();
    Ok(())
}
