//! A level's FROM and WHERE clauses, as they are once its subqueries have been pulled up.

use super::declined::Declined;
use super::terms::Terms;
use crate::pg::node::{Clause, Node};
use crate::pg::sys::{self, JoinType};
use lpbound_core::engine::{Block, Condition, Kind, Special};
use lpbound_core::evaluate::Set;

#[derive(Default)]
pub(super) struct Joins {
    pub block: Block,
    /// Those that no scan tests, by the numbers that the block has for them.
    pub written: Vec<Node>,
    /// Those on no table. Unless they all hold, the join has no rows.
    pub gates: Vec<Node>,
}

/// The inputs that only an anti join reads. Above it, their columns are NULL.
fn hidden(block: &Block) -> Set {
    let of = |own: &Special| if own.kind == Kind::Anti { own.right.all_inputs() } else { hidden(&own.right) };
    block.specials.iter().fold(0, |set, special| set | of(special))
}

fn product(mut left: Block, right: Block) -> Block {
    left.inputs |= right.inputs;
    left.specials.extend(right.specials);
    left.conditions.extend(right.conditions);
    left
}

/// Whether the planner tests a condition once, unless it is one of an outer join.
fn is_gate(condition: Node) -> bool {
    !condition.has_columns() && !condition.is_volatile()
}

/// The planner has moved the conditions on no table as far up as they can go, and has derived others: `a = 1 AND a = $1` makes `1 = $1`.
/// It has left those that concern one input to its scan.
fn gates(terms: &Terms) -> Result<Vec<Node>, Declined> {
    let mut gates: Vec<Clause> = Vec::new();
    for clause in terms.inputs.iter().flat_map(|input| input.joininfo()).filter(|clause| clause.pseudoconstant) {
        let covered = clause.required_relids().filter_map(|index| terms.input_at(index)).count();
        Declined::Condition.unless(clause.is_pushed_down && covered == terms.inputs.len())?;
        if !gates.contains(&clause) {
            gates.push(clause);
        }
    }
    gates.sort_by_key(|clause| clause.security_level);
    Ok(gates.into_iter().map(|clause| clause.clause()).collect())
}

impl Joins {
    pub fn of(terms: &Terms) -> Result<Joins, Declined> {
        let mut joins = Joins { gates: gates(terms)?, ..Joins::default() };
        joins.block = joins.read(terms.root.parse().jointree().node(), terms)?;
        Declined::Condition.unless(joins.block.all_inputs().count_ones() as usize == terms.inputs.len())?;
        Ok(joins)
    }

    /// Numbers the conditions on some blocks' rows, but for those on one of the `scanned` inputs alone. PostgreSQL has given
    /// each of those to its scan.
    fn numbered(
        &mut self,
        conditions: impl Iterator<Item = Node>,
        blocks: &[&Block],
        scanned: Set,
        terms: &Terms,
    ) -> Result<Vec<usize>, Declined> {
        let visible = blocks.iter().fold(0, |set, block| set | block.all_inputs());
        let hidden = blocks.iter().fold(0, |set, block| set | hidden(block));
        let mut numbers = Vec::new();
        for condition in conditions {
            let inputs = terms.inputs_of(condition).filter(|&inputs| inputs != 0 && inputs & !visible == 0);
            let inputs = inputs.ok_or(Declined::Condition)?;
            // It is what made an anti join of a left join.
            let null_test =
                condition.cast::<sys::NullTest>().filter(|test| test.nulltesttype == sys::NullTestType::IS_NULL);
            let is_implied =
                inputs & hidden != 0 && null_test.is_some_and(|test| test.arg().cast::<sys::Var>().is_some());
            if !is_implied && (!inputs.is_power_of_two() || inputs & scanned == 0) {
                numbers.push(self.written.len());
                self.written.push(condition);
            }
        }
        Ok(numbers)
    }

    fn inner(
        &mut self,
        sides: Vec<Block>,
        conditions: impl Iterator<Item = Node>,
        terms: &Terms,
    ) -> Result<Block, Declined> {
        if sides.iter().any(|side| side.inputs == 0) {
            return Declined::Condition.unless(sides.len() == 1).map(|()| Block::default());
        }
        let mut block = sides.into_iter().reduce(product).ok_or(Declined::Condition)?;
        let numbers = self.numbered(conditions.filter(|&own| !is_gate(own)), &[&block], block.inputs, terms)?;
        block.conditions.extend(numbers);
        Ok(block)
    }

    /// The block has no inputs if the planner has removed them.
    fn read(&mut self, node: Node, terms: &Terms) -> Result<Block, Declined> {
        if let Some(reference) = node.cast::<sys::RangeTblRef>() {
            return Ok(Block {
                inputs: terms.input_at(reference.rtindex as usize).map_or(0, |at| 1 << at),
                ..Block::default()
            });
        } else if let Some(from) = node.cast::<sys::FromExpr>() {
            let sides = from.fromlist().map(|side| self.read(side, terms)).collect::<Result<_, _>>()?;
            return self.inner(sides, from.quals(), terms);
        }
        let join = node.cast::<sys::JoinExpr>().ok_or(Declined::Condition)?;
        let mut left = self.read(join.larg(), terms)?;
        let right = self.read(join.rarg(), terms)?;
        let (kind, scanned) = match join.jointype {
            JoinType::JOIN_INNER => return self.inner(vec![left, right], join.quals(), terms),
            JoinType::JOIN_LEFT if right.inputs == 0 => return Ok(left),
            _ if left.inputs == 0 || right.inputs == 0 => return Err(Declined::Condition),
            JoinType::JOIN_LEFT => (Kind::Left, right.inputs),
            JoinType::JOIN_ANTI => (Kind::Anti, right.inputs),
            JoinType::JOIN_SEMI => (Kind::Semi, left.inputs | right.inputs),
            _ => return Err(Declined::FullJoin),
        };
        let written = join.quals().filter(|&own| kind != Kind::Semi || !is_gate(own));
        let conditions = self.numbered(written, &[&left, &right], scanned, terms)?;
        left.specials.push(Special { kind, right, conditions });
        Ok(left)
    }

    /// The input that has each of its rows in the join's result, if there is one.
    pub fn preserved(&self) -> Set {
        let Block { inputs, specials, conditions } = &self.block;
        let is_kept =
            inputs.is_power_of_two() && conditions.is_empty() && specials.iter().all(|own| own.kind == Kind::Left);
        if is_kept { *inputs } else { 0 }
    }

    pub fn conditions(&self, terms: &mut Terms) -> Result<Vec<Condition>, Declined> {
        let translate = |&condition: &Node| {
            let (test, comparison) = terms.test(condition)?;
            let strict = condition.strict_relations().into_iter().filter_map(|index| terms.input_at(index));
            Ok(Condition { test, comparison, strict: strict.fold(0, |set, input| set | 1 << input) })
        };
        self.written.iter().map(translate).collect()
    }
}
