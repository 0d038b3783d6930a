//! Asks for one value of a subquery, in the place of all. It is for an IN that PostgreSQL does not hash, since it is too large
//! or correlated.
//!
//! ```sql
//! x IN (SELECT y …)
//!
//! CASE WHEN EXISTS (… WHERE x = y) THEN true
//!      WHEN x IS NULL AND EXISTS (…) OR EXISTS (… WHERE y IS NULL) THEN NULL
//!      ELSE false END
//! ```
//!
//! The subquery gives the same rows each time. The comparison is a hashable equality.
//!
//! Unless it is correlated, the last two subqueries run at most once. With several columns, a NULL in one of them does
//! not settle the result, and the IN itself stands in the place of the NULL.

use super::declined::Declined;
use super::expressions::{Comparison, all, any, column, exists, truth};
use super::level::Level;
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::level::Fence;
use crate::pg::planning::query::Query;
use crate::pg::sys::{self, SubLinkType};
use crate::safety;

type SubLink = Ptr<sys::SubLink>;

/// How a value is found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Means {
    /// The condition is pushed into the subquery.
    Index,
    Hashing,
}

/// The operands of nested ANDs and ORs.
fn leaves(condition: Node) -> Vec<Node> {
    match &condition.conjuncts().into_iter().flat_map(Node::disjuncts).collect::<Vec<Node>>()[..] {
        &[only] if only == condition => vec![only],
        operands => operands.iter().copied().flat_map(leaves).collect(),
    }
}

/// An equality whose left operand can be computed within a subquery, and its two sides. The right one is on the subquery's columns.
fn as_equality(test: Node) -> Option<(Comparison, [Node; 2])> {
    let equality = test.cast::<sys::OpExpr>().filter(|equality| equality.is_hashable())?;
    let [left, right] = equality.sides().filter(|sides| !sides[0].is_bound())?;
    let outputs = right.descendants().into_iter().filter_map(Node::cast::<sys::Param>);
    let pairs: Vec<(Node, Node)> =
        outputs.map(|output| (output.node(), column(1, output.paramid as usize, output.node()))).collect();
    Some((equality, [left, right.replacing(&pairs)]))
}

/// `EXISTS (SELECT FROM (subquery) WHERE condition)`.
fn has_row(subquery: Query, condition: Node, means: Means) -> Node {
    let subquery: Query = subquery.node().shifted(1, 1).cast().expect("a query");
    let query = Query::empty();
    if means == Means::Hashing {
        subquery.fence(Fence::ReadOnce);
    }
    query.add_subquery(subquery, if means == Means::Hashing { c"hashed_subquery" } else { c"subquery" });
    query.restrict(condition);
    exists(query)
}

/// `null_is_false` says that whoever asks does not tell the two apart.
fn rewrite(link: SubLink, level: Level, null_is_false: bool, means: Means) -> Result<(), Declined> {
    let subquery = link.subselect();
    let tests: Option<Vec<_>> = link.testexpr().conjuncts().into_iter().map(as_equality).collect();
    let tests = tests.ok_or(Declined::OtherForm)?;
    let run_once = safety::check_repeatable(subquery, level.statement).ok_or(Declined::NotRepeatable)?;

    let equalities = tests.iter().map(|&(equality, [left, right])| equality.of([left.shifted(1, 0), right.copy()]));
    let mut arms = vec![[has_row(subquery, all(equalities), means), truth(Some(true))]];
    if !null_is_false {
        let [asks_null, is_null] = [0, 1].map(|side| any(tests.iter().map(|test| test.1[side].copy().tested(false))));
        let has_rows = has_row(subquery, truth(Some(true)), Means::Index);
        let has_null = has_row(subquery, is_null, Means::Index);
        let result = if tests.len() == 1 { truth(None) } else { link.node().copy() };
        arms.push([any([all([asks_null, has_rows]), has_null]), result]);
    }
    link.become_case(&arms);
    run_once.into_iter().for_each(Ptr::run_once);
    Ok(())
}

fn conditions(query: Query) -> impl Iterator<Item = Node> {
    query.clauses().into_iter().filter_map(Node::condition)
}

/// A level's INs whose subquery reads its row, or else the others.
fn links(query: Query, are_correlated: bool) -> Vec<SubLink> {
    let is_correlated = |link: SubLink| link.subselect().node().free_columns().iter().any(|&(_, up)| up == 1);
    let late: Vec<Node> = query.late_parts().collect();
    let mut links: Vec<SubLink> = query.node().own_nodes().into_iter().filter_map(Node::cast).collect();
    links.retain(|link| link.subLinkType == SubLinkType::ANY_SUBLINK && !late.contains(&link.node()));
    links.retain(|&link| is_correlated(link) == are_correlated);
    links
}

/// The uncorrelated ones, but for those that are a condition by themselves. These become joins.
fn large_links(query: Query) -> Vec<SubLink> {
    let joined: Vec<Node> = conditions(query).flat_map(Node::conjuncts).collect();
    links(query, false).into_iter().filter(|link| !joined.contains(&link.node())).collect()
}

fn apply(level: Level, links: Vec<SubLink>, means: Means) -> Result<(), Declined> {
    // A grouping set makes whole expressions NULL, which a subquery would compute from their columns.
    let has_sets = || level.statement.levels().any(|other| !other.groupingSets.is_null());
    Declined::OtherForm.unless(!links.is_empty() && !has_sets())?;
    Declined::Volatile.unless(!level.statement.node().is_volatile())?;
    let filters: Vec<Node> = conditions(level.query).flat_map(leaves).collect();
    let outcomes = links.into_iter().rev().map(|link| rewrite(link, level, filters.contains(&link.node()), means));
    outcomes.fold(Err(Declined::OtherForm), Result::or)
}

pub(super) fn by_hashing(level: Level) -> Result<(), Declined> {
    apply(level, large_links(level.query), Means::Hashing)
}

pub(super) fn by_index(level: Level) -> Result<(), Declined> {
    apply(level, large_links(level.query), Means::Index)
}

pub(super) fn correlated(level: Level) -> Result<(), Declined> {
    let links = links(level.query, true);
    Declined::AfterAttempt.unless(level.may_fail || links.is_empty())?;
    apply(level, links, Means::Index)
}
