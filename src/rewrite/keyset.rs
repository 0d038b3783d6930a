//! Adds the row comparison that follows from a cursor which is spelled with OR, so that an index can find its place.
//!
//! ```sql
//! a > $1 OR (a = $2 AND b > $3)
//!
//! (a > $1 OR (a = $2 AND b > $3)) AND (a, b) > (LEAST($1, $2), $3)
//! ```
//!
//! Each branch limits the first column from the same side. Those that allow it to be equal may limit a second column, and so on.
//! A branch that holds has each of its columns at or beyond the least of all values, and its last beyond it. So the row is beyond
//! those. A value that is NULL holds in no branch, and LEAST ignores it.

use super::declined::Declined;
use super::expressions::{Member, all, extreme, row_comparison};
use super::level::Level;
use crate::pg::node::Node;
use crate::pg::scalar::Scalar;
use crate::pg::{Oid, lookup, sys, valid};

const MOST_BRANCHES: usize = 16;

/// The strategies of a B-tree for one side.
#[derive(Clone, Copy)]
struct Side {
    beyond: i32,
    at_or_beyond: i32,
}

const EQUAL: i32 = 3;
const BELOW: Side = Side { beyond: 1, at_or_beyond: 2 };
const ABOVE: Side = Side { beyond: 5, at_or_beyond: 4 };

/// A column that is compared with a value which is the same for all rows.
#[derive(Clone, Copy)]
struct Limit {
    column: Node,
    value: Node,
    strategy: i32,
    family: Oid,
    operand_types: (Oid, Oid),
    collation: Oid,
}

impl Limit {
    fn of(condition: Node, level: Level) -> Option<Limit> {
        let comparison = condition.cast::<sys::OpExpr>()?;
        let (operator, column, value) = comparison.both_ways().find(|way| way.1.as_own_column().is_some())?;
        let scalar = Scalar::of(column.type_id(), column.collation())?;
        let (family, operand_types) = (valid(scalar.family)?, lookup::operand_types(operator));
        // Local times do not follow instants in order.
        let is_ordered = !scalar.is_time() || operand_types.0 == operand_types.1;
        let is_value = value.relations().is_empty() && level.may_compute(value);
        let is_of_family = Scalar::of(value.type_id(), value.collation())?.family == family;
        let (strategy, collation) = (lookup::strategy(operator, family), comparison.inputcollid);
        (is_ordered && is_value && is_of_family).then_some(Limit {
            column,
            value,
            strategy,
            family,
            operand_types,
            collation,
        })
    }

    fn is_like(&self, other: &Limit) -> bool {
        let kind = |own: &Limit| (own.operand_types, own.collation, own.value.type_id());
        kind(self) == kind(other) && self.column.equals(other.column)
    }
}

/// The limits in each branch of a condition, once its ANDs have been multiplied out. `None` if there are too many.
fn branches(condition: Node, level: Level) -> Option<Vec<Vec<Limit>>> {
    let (operands, factors) = (condition.disjuncts(), condition.conjuncts());
    let mut found: Vec<Vec<Limit>> = Vec::new();
    if operands.len() > 1 {
        for operand in operands {
            found.extend(branches(operand, level)?);
        }
    } else if factors.len() > 1 {
        found.push(Vec::new());
        for factor in factors {
            let theirs = branches(factor, level).filter(|theirs| theirs.len() * found.len() <= MOST_BRANCHES)?;
            found = found.iter().flat_map(|own| theirs.iter().map(|other| [&own[..], other].concat())).collect();
        }
    } else {
        found.push(Limit::of(condition, level).into_iter().collect());
    }
    (found.len() <= MOST_BRANCHES).then_some(found)
}

/// For a further column that each branch limits from this side, the strongest such limit of each.
fn next_column(branches: &[Vec<Limit>], side: Side, taken: &[Vec<Limit>]) -> Option<Vec<Limit>> {
    let strongest = |branch: &Vec<Limit>, like: &Limit| {
        let with =
            |strategy: i32| branch.iter().find(|limit| limit.is_like(like) && limit.strategy == strategy).copied();
        [side.beyond, side.at_or_beyond, EQUAL].into_iter().find_map(with)
    };
    let mut columns =
        branches[0].iter().filter(|limit| taken.iter().all(|known| !known[0].column.equals(limit.column)));
    columns.find_map(|like| branches.iter().map(|branch| strongest(branch, like)).collect())
}

fn member(limits: &[Limit], side: Side, strategy: i32) -> Option<Member> {
    let Limit { column, value, family, operand_types: (left, right), collation, .. } = limits[0];
    let values: Vec<Node> = limits.iter().map(|limit| limit.value.copy()).collect();
    let is_one = values.iter().all(|other| other.equals(value));
    let value = if is_one { values[0] } else { extreme(side.beyond == BELOW.beyond, collation, &values) };
    let operator = valid(lookup::family_operator(family, left, right, strategy as i16))?;
    Some(Member { operator, family, collation, sides: [column.copy(), value] })
}

fn implied(mut branches: Vec<Vec<Limit>>, side: Side, level: Level) -> Option<Node> {
    let mut columns: Vec<Vec<Limit>> = Vec::new();
    while !branches.is_empty()
        && let Some(limits) = next_column(&branches, side, &columns)
    {
        let open = branches.into_iter().zip(&limits).filter(|(_, limit)| limit.strategy != side.beyond);
        branches = open.map(|(branch, _)| branch).collect();
        columns.push(limits);
    }
    let first = columns.first().filter(|limits| limits.iter().any(|limit| limit.strategy != EQUAL))?;
    level.query.may_be_indexed(first[0].column.as_own_column()?).then_some(())?;
    let strategy = if branches.is_empty() { side.beyond } else { side.at_or_beyond };
    let members: Vec<Member> = columns.iter().map(|limits| member(limits, side, strategy)).collect::<Option<_>>()?;
    Some(row_comparison(strategy, &members))
}

fn with_row_comparison(condition: Node, level: Level) -> Option<Node> {
    let branches = (condition.disjuncts().len() > 1).then(|| branches(condition, level))??;
    let row = [ABOVE, BELOW].into_iter().find_map(|side| implied(branches.clone(), side, level))?;
    Some(all([condition, row]))
}

pub(super) fn apply(level: Level) -> Result<(), Declined> {
    level.change_conditions(|condition| with_row_comparison(condition, level))
}
