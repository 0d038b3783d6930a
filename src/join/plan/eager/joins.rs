//! A level's FROM and WHERE clauses, as they are once its subqueries have been pulled up.

use super::terms::Terms;
use crate::pg::node::Node;
use crate::pg::sys::{self, JoinType};
use lpbound_core::eager::{Block, Condition, Kind, Special};
use lpbound_core::evaluate::Set;

#[derive(Default)]
pub(super) struct Joins {
    pub block: Block,
    /// Those that no scan tests, by the numbers that the block has for them.
    conditions: Vec<Node>,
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

impl Joins {
    /// `None` for a full join, and where a condition is tested elsewhere than it was written.
    pub fn of(terms: &Terms) -> Option<Joins> {
        let mut joins = Joins::default();
        joins.block = joins.read(terms.root.parse().jointree().node(), terms)?;
        let is_whole = joins.block.all_inputs().count_ones() as usize == terms.inputs.len();
        (is_whole && joins.conditions.len() <= Set::BITS as usize).then_some(joins)
    }

    /// Numbers the conditions on some blocks' rows, but for those on one of the `scanned` inputs alone. PostgreSQL has given
    /// each of those to its scan.
    fn numbered(
        &mut self,
        conditions: impl Iterator<Item = Node>,
        blocks: &[&Block],
        scanned: Set,
        terms: &Terms,
    ) -> Option<Vec<usize>> {
        let visible = blocks.iter().fold(0, |set, block| set | block.all_inputs());
        let hidden = blocks.iter().fold(0, |set, block| set | hidden(block));
        let mut numbers = Vec::new();
        for condition in conditions {
            let inputs = terms.inputs_of(condition).filter(|&inputs| inputs != 0 && inputs & !visible == 0)?;
            // It is what made an anti join of a left join.
            let null_test =
                condition.cast::<sys::NullTest>().filter(|test| test.nulltesttype == sys::NullTestType::IS_NULL);
            let is_implied =
                inputs & hidden != 0 && null_test.is_some_and(|test| test.arg().cast::<sys::Var>().is_some());
            if !is_implied && (!inputs.is_power_of_two() || inputs & scanned == 0) {
                numbers.push(self.conditions.len());
                self.conditions.push(condition);
            }
        }
        Some(numbers)
    }

    fn inner(&mut self, sides: Vec<Block>, conditions: impl Iterator<Item = Node>, terms: &Terms) -> Option<Block> {
        if sides.iter().any(|side| side.inputs == 0) {
            return (sides.len() == 1).then(Block::default);
        }
        let mut block = sides.into_iter().reduce(product)?;
        let numbers = self.numbered(conditions, &[&block], block.inputs, terms)?;
        block.conditions.extend(numbers);
        Some(block)
    }

    /// The block has no inputs if the planner has removed them.
    fn read(&mut self, node: Node, terms: &Terms) -> Option<Block> {
        if let Some(reference) = node.cast::<sys::RangeTblRef>() {
            return Some(Block {
                inputs: terms.input_at(reference.rtindex as usize).map_or(0, |at| 1 << at),
                ..Block::default()
            });
        } else if let Some(from) = node.cast::<sys::FromExpr>() {
            let sides = from.fromlist().map(|side| self.read(side, terms)).collect::<Option<_>>()?;
            return self.inner(sides, from.quals(), terms);
        }
        let join = node.cast::<sys::JoinExpr>()?;
        let mut left = self.read(join.larg(), terms)?;
        let right = self.read(join.rarg(), terms)?;
        let (kind, scanned) = match join.jointype {
            JoinType::JOIN_INNER => return self.inner(vec![left, right], join.quals(), terms),
            JoinType::JOIN_LEFT if right.inputs == 0 => return Some(left),
            _ if left.inputs == 0 || right.inputs == 0 => return None,
            JoinType::JOIN_LEFT => (Kind::Left, right.inputs),
            JoinType::JOIN_ANTI => (Kind::Anti, right.inputs),
            JoinType::JOIN_SEMI => (Kind::Semi, left.inputs | right.inputs),
            _ => return None,
        };
        let conditions = self.numbered(join.quals(), &[&left, &right], scanned, terms)?;
        left.specials.push(Special { kind, right, conditions });
        Some(left)
    }

    /// The input that has each of its rows in the join's result, if there is one.
    pub fn preserved(&self) -> Set {
        let Block { inputs, specials, conditions } = &self.block;
        let is_kept =
            inputs.is_power_of_two() && conditions.is_empty() && specials.iter().all(|own| own.kind == Kind::Left);
        if is_kept { *inputs } else { 0 }
    }

    pub fn written(&self, number: usize) -> Node {
        self.conditions[number]
    }

    pub fn conditions(&self, terms: &mut Terms) -> Option<Vec<Condition>> {
        let mut translate = |condition: Node| {
            let (test, comparison) = terms.test(condition)?;
            let strict = condition.strict_relations().into_iter().filter_map(|index| terms.input_at(index));
            Some(Condition { test, comparison, strict: strict.fold(0, |set, input| set | 1 << input) })
        };
        self.conditions.iter().map(|&condition| translate(condition)).collect()
    }
}
