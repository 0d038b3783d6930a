//! States a level's expressions in columns of its inputs, each as large a part of an expression as one input can compute.

use super::blueprint::Ordering;
use super::declined::Declined;
use super::expressions::hash_function;
use super::failure::cannot_fail;
use crate::join::formula::{comparison, plain_comparison};
use crate::pg::node::{Node, Ptr, Rel, Root};
use crate::pg::scalar::Scalar;
use crate::pg::{Oid, lookup, sys, valid};
use lpbound_core::engine::{Call, Column, Comparison, Order, Term};
use lpbound_core::evaluate::{Set, members};

/// What an order is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    /// Finding equal values, by their hashes.
    Matching,
    Sorting,
    Both,
}

pub(super) struct Terms {
    pub root: Root,
    pub inputs: Vec<Rel>,
    /// The inputs that may compute what can fail, and one that has a row in each row of the join.
    pub may_fail: Set,
    pub anchor: usize,
    /// Each with the expression by which its input computes it.
    pub columns: Vec<(Column, Node)>,
    /// Expressions whose columns are their arguments, in order.
    pub calls: Vec<Node>,
    pub orders: Vec<Ordering>,
    /// Each input's primary key. Each execution checks that its snapshot agrees.
    pub keys: Vec<Option<Vec<i16>>>,
}

/// The sides of a comparison in the default order of their type, and that type.
pub(super) fn compared(condition: Node) -> Option<([Node; 2], Comparison, Scalar)> {
    let call = condition.cast::<sys::OpExpr>()?;
    let sides: [Node; 2] = call.args().collect::<Vec<Node>>().try_into().ok()?;
    let has_collation = valid(call.inputcollid).is_some() || sides.iter().all(|side| valid(side.collation()).is_none());
    let (comparison, scalar) = plain_comparison(call.opno, sides[0], call.inputcollid).filter(|_| has_collation)?;
    Some((sides, comparison, scalar))
}

/// Also one with the elements of an array.
fn is_equality(node: &Node) -> bool {
    let operator =
        node.cast::<sys::OpExpr>().map(|own| own.opno).or(node.cast::<sys::ScalarArrayOpExpr>().map(|own| own.opno));
    operator.is_some_and(|own| !lookup::equality_families(own).is_empty())
}

impl Terms {
    pub fn new(root: Root, inputs: Vec<Rel>) -> Terms {
        let keys = inputs.iter().map(|&rel| root.primary_key(rel)).collect();
        Terms { root, inputs, may_fail: 0, anchor: 0, columns: Vec::new(), calls: Vec::new(), orders: Vec::new(), keys }
    }

    /// The columns that are an input's primary key, if it has them all.
    pub fn key_of(&self, input: usize) -> Option<Vec<usize>> {
        let is_column = |number: i16, (column, node): &(Column, Node)| {
            column.input == input && node.cast::<sys::Var>().is_some_and(|var| var.varattno == number)
        };
        self.keys[input]
            .as_ref()?
            .iter()
            .map(|&number| self.columns.iter().position(|own| is_column(number, own)))
            .collect()
    }

    pub fn input_at(&self, index: usize) -> Option<usize> {
        self.inputs.iter().position(|input| input.relid as usize == index)
    }

    /// `None` if it reads anything else.
    pub fn inputs_of(&self, expression: Node) -> Option<Set> {
        expression.columns().try_fold(0, |set, var| Some(set | 1 << self.input_at(var.varno as usize)?))
    }

    /// The inputs of each side of an equality by which PostgreSQL can join them.
    pub fn equated_sides(&self, condition: Node) -> Option<[Set; 2]> {
        let call = condition.cast::<sys::OpExpr>().filter(|_| is_equality(&condition))?;
        let sides: Vec<Set> = call.args().map(|side| self.inputs_of(side)).collect::<Option<_>>()?;
        sides.try_into().ok().filter(|&[left, right]: &[Set; 2]| left != 0 && right != 0 && left & right == 0)
    }

    /// The inputs of each equality within a condition.
    pub fn equated_inputs(&self, condition: Node) -> Vec<Set> {
        condition.descendants().into_iter().filter(is_equality).filter_map(|node| self.inputs_of(node)).collect()
    }

    fn order_by(&mut self, operator: Oid, type_id: Oid, collation: Oid, purpose: Use) -> Result<Order, Declined> {
        let operator = valid(operator).ok_or(Declined::Type)?;
        let order = Ordering { operator, collation, hash: hash_function(operator, type_id) };
        Declined::Type.unless(purpose == Use::Sorting || order.hash.is_some())?;
        let number = self.orders.iter().position(|&known| known == order).unwrap_or(self.orders.len());
        self.orders.extend((number == self.orders.len()).then_some(order));
        Ok(Order::By(number))
    }

    /// The default order of a type, or any with its equality if that is all that it is for.
    pub fn order_of(&mut self, scalar: Scalar, purpose: Use) -> Result<Order, Declined> {
        if scalar.is_word() || (purpose == Use::Matching && scalar.equal_is_identical()) {
            return Ok(Order::Identity);
        }
        let operator =
            lookup::family_operator(valid(scalar.family).ok_or(Declined::Type)?, scalar.operand, scalar.operand, 1);
        self.order_by(operator, scalar.type_id, scalar.collation, purpose)
    }

    /// The same for the order of a GROUP BY or a DISTINCT.
    pub fn order_in(
        &mut self,
        clause: Ptr<sys::SortGroupClause>,
        expression: Node,
        purpose: Use,
    ) -> Result<Order, Declined> {
        let is_identity = |scalar: Scalar| match purpose {
            Use::Matching => scalar.equal_is_identical() && comparison(clause.eqop, &scalar) == Some(Comparison::Equal),
            _ => scalar.is_word() && comparison(clause.sortop, &scalar) == Some(Comparison::Less),
        };
        if Scalar::of(expression.type_id(), expression.collation()).is_some_and(is_identity) {
            return Ok(Order::Identity);
        }
        self.order_by(clause.sortop, expression.type_id(), expression.collation(), purpose)
    }

    /// The input that can compute an expression for all its rows. An arm of a CASE is `guarded` against some of them.
    fn computing(&self, expression: Node, guarded: bool) -> Option<usize> {
        let inputs = self.inputs_of(expression).filter(|inputs| inputs.count_ones() <= 1)?;
        let input = members(inputs).next().unwrap_or(self.anchor);
        ((!guarded && self.may_fail >> input & 1 == 1) || cannot_fail(expression)).then_some(input)
    }

    /// `None` if its input's scan lacks a value.
    fn column(&mut self, expression: Node, input: usize) -> Option<usize> {
        let (rel, expression) = (self.inputs[input], expression.unlabelled());
        // Those of the scan do not name the outer joins that may make them NULL.
        let scanned = |var: Ptr<sys::Var>| {
            let is_same = |own: &Node| own.cast::<sys::Var>().is_some_and(|own| own.varattno == var.varattno);
            Some((var.node(), rel.outputs().find(is_same).or((self.inputs.len() == 1).then_some(var.node()))?))
        };
        let expression = expression.replacing(&expression.columns().map(scanned).collect::<Option<Vec<_>>>()?);
        if let Some(known) = self.columns.iter().position(|(own, node)| own.input == input && node.equals(expression)) {
            return Some(known);
        }
        let type_id = expression.type_id();
        let is_long = !lookup::is_passed_by_value(type_id);
        let bytes = if is_long { lookup::usual_width(type_id, expression.type_modifier()) } else { 0 };
        let column = Column {
            input,
            distinct: self.root.distinct_values(expression, rel.rows),
            words: 1.0 + f64::from(bytes) / 8.0,
            is_boolean: type_id == sys::BOOLOID,
            is_plain: expression.type_ == sys::NodeTag::T_Var,
        };
        self.columns.push((column, expression));
        Some(self.columns.len() - 1)
    }

    /// The largest parts of an expression that become columns, each with its input.
    fn parts(&self, expression: Node) -> Option<Vec<(Node, usize)>> {
        use sys::NodeTag::*;
        let (mut found, mut waiting) = (Vec::new(), vec![(expression, false)]);
        while let Some((node, guarded)) = waiting.pop() {
            let is_call = matches!(node.type_, T_OpExpr | T_FuncExpr | T_ScalarArrayOpExpr);
            let is_logic = matches!(node.type_, T_BoolExpr | T_NullTest | T_BooleanTest | T_CaseExpr | T_CoalesceExpr);
            // Such a node stands for a value that one above it has computed.
            let is_closed = || node.descendants().iter().all(|own| own.type_ != T_CaseTestExpr);
            let is_part = node.type_ == T_Var || ((is_call || is_logic) && node.has_columns() && is_closed());
            match is_part.then(|| self.computing(node, guarded)).flatten() {
                Some(input) => found.push((node, input)),
                None if node.type_ == T_Var => return None,
                None => {
                    let mut children = Vec::new();
                    node.add_children(&mut children);
                    let guards = guarded || matches!(node.type_, T_CaseExpr | T_CoalesceExpr);
                    waiting.extend(children.into_iter().rev().map(|child| (child, guards)));
                }
            }
        }
        Some(found)
    }

    fn call(&mut self, expression: Node, parts: &[(Node, usize)]) -> Option<Term> {
        let columns = parts.iter().map(|&(part, input)| self.column(part, input)).collect::<Option<_>>()?;
        let pairs: Vec<(Node, Node)> =
            parts.iter().enumerate().map(|(at, &(part, _))| (part, part.at_place(at))).collect();
        self.calls.push(expression.replacing(&pairs));
        Some(Term::Call(Call { expression: self.calls.len() - 1, columns }))
    }

    /// Whether an expression gives the same value for the same row, wherever it is computed.
    fn is_movable(&self, expression: Node) -> bool {
        use sys::NodeTag::*;
        let is_bound =
            |node: &Node| matches!(node.type_, T_PlaceHolderVar | T_Aggref | T_GroupingFunc | T_CurrentOfExpr);
        let is_plain = !expression.has_subplans() && !expression.returns_set() && !expression.is_volatile();
        is_plain && !expression.descendants().iter().any(is_bound)
    }

    pub fn term(&mut self, expression: Node) -> Result<Term, Declined> {
        Declined::Expression.unless(self.is_movable(expression))?;
        let term = match self.computing(expression, false) {
            Some(input) => self.column(expression, input).map(Term::Column),
            None => self.parts(expression).and_then(|parts| self.call(expression, &parts)),
        };
        term.ok_or(Declined::Expression)
    }

    /// The number of the call that tests a condition on no table.
    pub fn gate(&mut self, condition: Node) -> Result<usize, Declined> {
        let call = self.is_movable(condition).then(|| self.call(condition, &[])).flatten();
        call.map(|_| self.calls.len() - 1).ok_or(Declined::Expression)
    }

    /// A condition, and how it compares two columns of different inputs, if it does.
    pub fn test(&mut self, condition: Node) -> Result<(Term, Option<(Comparison, Order)>), Declined> {
        let is_across =
            self.is_movable(condition) && self.inputs_of(condition).is_some_and(|inputs| inputs.count_ones() == 2);
        // Any hash or merge join of two inputs computes its keys for all their rows.
        let is_key = |comparison: Comparison| comparison == Comparison::Equal && self.inputs.len() == 2;
        let columns = compared(condition).filter(|_| is_across).and_then(|(sides, comparison, scalar)| {
            let only =
                |side: Node| self.inputs_of(side).filter(|inputs| inputs.is_power_of_two() && is_key(comparison));
            let input = |side: Node| self.computing(side, false).or_else(|| members(only(side)?).next());
            Some(([(sides[0], input(sides[0])?), (sides[1], input(sides[1])?)], comparison, scalar))
        });
        let Some((parts, comparison, scalar)) = columns else { return Ok((self.term(condition)?, None)) };
        let purpose =
            if matches!(comparison, Comparison::Equal | Comparison::Unequal) { Use::Matching } else { Use::Both };
        let order = self.order_of(scalar, purpose).ok();
        Ok((self.call(condition, &parts).ok_or(Declined::Expression)?, order.map(|order| (comparison, order))))
    }
}
