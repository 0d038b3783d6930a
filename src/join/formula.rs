//! Finds the expressions that the engine can compute for a whole batch: comparisons and logic on integers, dates and times.
//!
//! None of those can fail or reveal a value, so they may come before any other filter.

use crate::pg::node::{Node, Ptr};
use crate::pg::scalar::Scalar;
use crate::pg::sys::{self, BoolExprType, BoolTestType, NodeTag, NullTestType};
use crate::pg::{Oid, lookup, valid};
use lpbound_core::engine::{Comparison, Formula};

/// By the number of their strategy in a B-tree, less one.
const STRATEGIES: [Comparison; 5] =
    [Comparison::Less, Comparison::AtMost, Comparison::Equal, Comparison::AtLeast, Comparison::Greater];
/// These casts leave a word as it is.
const WIDENINGS: [u32; 4] = [sys::F_INT4_INT2, sys::F_INT8_INT2, sys::F_INT8_INT4, sys::F_INT4_BOOL];
/// A larger expression is left to PostgreSQL, which watches its stack.
const MOST_NODES: usize = 256;

/// What an operator is in the default order of a type.
pub fn comparison(operator: Oid, scalar: &Scalar) -> Option<Comparison> {
    let family = valid(scalar.family)?;
    let of = |operator: Oid| STRATEGIES.get(usize::try_from(lookup::strategy(operator, family) - 1).ok()?).copied();
    let is_inequality = || valid(lookup::negator(operator)).and_then(of) == Some(Comparison::Equal);
    of(operator).or_else(|| is_inequality().then_some(Comparison::Unequal))
}

/// The same, if it compares a value with another of its own type, or two integers.
pub fn plain_comparison(operator: Oid, left: Node, collation: Oid) -> Option<(Comparison, Scalar)> {
    let scalar = Scalar::of(left.type_id(), collation).filter(|scalar| !scalar.is_composite())?;
    let is_of_one_type = lookup::operand_types(operator) == (scalar.operand, scalar.operand);
    let is_fit = is_of_one_type || scalar.family == sys::INTEGER_BTREE_FAM_OID;
    Some((comparison(operator, &scalar).filter(|_| is_fit)?, scalar))
}

pub struct Translator<'a> {
    /// The place of a column in a batch.
    pub place: &'a dyn Fn(Ptr<sys::Var>) -> usize,
    /// Computes an expression that has no columns, and whose type is passed by value.
    pub value: &'a dyn Fn(Node) -> Option<u64>,
}

fn choice(condition: Formula, then: Formula, otherwise: Formula) -> Formula {
    Formula::If([condition, then, otherwise].into())
}

fn is_true(formula: Formula) -> Formula {
    choice(formula, Formula::Constant(Some(1)), Formula::Constant(Some(0)))
}

/// Whether an expression has a formula.
pub fn is_formula(expression: Node) -> bool {
    Translator { place: &|_| 0, value: &|_| None }.translate(expression).is_some()
}

impl Translator<'_> {
    pub fn translate(&self, expression: Node) -> Option<Formula> {
        let is_fit = !expression.is_volatile() && !expression.has_subplans();
        (is_fit && expression.descendants().len() <= MOST_NODES).then(|| self.formula(expression, false))?
    }

    /// An expression that is `guarded` is not computed for every row, so it must not call a function to no purpose.
    fn formula(&self, node: Node, guarded: bool) -> Option<Formula> {
        let node = node.unlabelled();
        if !lookup::is_passed_by_value(node.type_id()) {
            return None;
        }
        let is_plain_value = matches!(node.type_, NodeTag::T_Const | NodeTag::T_Param);
        if is_plain_value || (!guarded && !node.has_columns()) {
            return Some(Formula::Constant((self.value)(node)));
        }
        match node.type_ {
            NodeTag::T_Var => Some(Formula::Column((self.place)(node.cast()?))),
            NodeTag::T_OpExpr => self.compared(node.cast()?, node.arguments().try_into().ok()?, guarded),
            NodeTag::T_ScalarArrayOpExpr => self.list(node.cast()?),
            NodeTag::T_NullTest => self.null_test(node.cast()?),
            NodeTag::T_BooleanTest => self.boolean_test(node.cast()?),
            NodeTag::T_BoolExpr => self.logic(node.cast()?),
            NodeTag::T_CaseExpr => self.case(node.cast()?),
            NodeTag::T_CoalesceExpr => self.first_value(node.cast()?),
            NodeTag::T_FuncExpr => {
                let cast = node.cast::<sys::FuncExpr>().filter(|call| WIDENINGS.contains(&call.funcid.to_u32()))?;
                self.formula(cast.args().next()?, guarded)
            }
            _ => None,
        }
    }

    fn all(&self, nodes: impl Iterator<Item = Node>) -> Option<Vec<Formula>> {
        nodes.map(|node| self.formula(node, true)).collect()
    }

    fn compared(&self, call: Ptr<sys::OpExpr>, [left, right]: [Node; 2], guarded: bool) -> Option<Formula> {
        let (comparison, _) = plain_comparison(call.opno, left, call.inputcollid).filter(|own| own.1.is_word())?;
        Some(Formula::Compare(comparison, [self.formula(left, guarded)?, self.formula(right, guarded)?].into()))
    }

    /// IN or NOT IN, with some constants that are not NULL.
    fn list(&self, call: Ptr<sys::ScalarArrayOpExpr>) -> Option<Formula> {
        let [left, array]: [Node; 2] = call.args().collect::<Vec<Node>>().try_into().ok()?;
        let (comparison, _) = plain_comparison(call.opno, left, call.inputcollid).filter(|own| own.1.is_word())?;
        let elements = array.cast::<sys::Const>().filter(|array| !array.constisnull)?.elements();
        let mut words: Vec<u64> = elements.into_iter().map(|own| Some(own?.word() as u64)).collect::<Option<_>>()?;
        words.sort_unstable();
        let is_in = Formula::IsIn(self.formula(left, true)?.into(), Some(words).filter(|words| !words.is_empty())?);
        match (comparison, call.useOr) {
            (Comparison::Equal, true) => Some(is_in),
            (Comparison::Unequal, false) => Some(is_in.negated()),
            _ => None,
        }
    }

    fn null_test(&self, test: Ptr<sys::NullTest>) -> Option<Formula> {
        let argument = Some(test.arg().unlabelled()).filter(|_| !test.argisrow)?;
        let column = argument.cast().map(|var| Formula::Column((self.place)(var)));
        let is_null = Formula::IsNull(column.or_else(|| self.formula(argument, true))?.into());
        Some(if test.nulltesttype == NullTestType::IS_NULL { is_null } else { is_null.negated() })
    }

    fn boolean_test(&self, test: Ptr<sys::BooleanTest>) -> Option<Formula> {
        let argument = self.formula(test.arg(), true)?;
        match test.booltesttype {
            BoolTestType::IS_TRUE => Some(is_true(argument)),
            BoolTestType::IS_NOT_TRUE => Some(is_true(argument).negated()),
            _ => None,
        }
    }

    fn logic(&self, logic: Ptr<sys::BoolExpr>) -> Option<Formula> {
        let mut arguments = self.all(logic.args())?.into_iter();
        match logic.boolop {
            BoolExprType::AND_EXPR => arguments.reduce(Formula::and),
            BoolExprType::OR_EXPR => arguments.reduce(Formula::or),
            _ => arguments.next().map(Formula::negated),
        }
    }

    fn condition(&self, case: Ptr<sys::CaseExpr>, arm: Ptr<sys::CaseWhen>) -> Option<Formula> {
        let Some(value) = case.arg() else { return self.formula(arm.expr(), true) };
        // In `CASE x WHEN 1`, the left side of each comparison stands for `x`.
        let call = arm.expr().cast::<sys::OpExpr>()?;
        let is_plain = call.args().next()?.type_ == NodeTag::T_CaseTestExpr;
        self.compared(call, [Some(value).filter(|_| is_plain)?, call.args().nth(1)?], true)
    }

    fn case(&self, case: Ptr<sys::CaseExpr>) -> Option<Formula> {
        let conditions = case.args().map(|arm| self.condition(case, arm)).collect::<Option<Vec<Formula>>>()?;
        let arms = conditions.into_iter().zip(self.all(case.args().map(|arm| arm.result()))?);
        Some(
            arms.rfold(self.formula(case.defresult()?, true)?, |rest, (condition, then)| choice(condition, then, rest)),
        )
    }

    fn first_value(&self, coalesce: Ptr<sys::CoalesceExpr>) -> Option<Formula> {
        let arguments = self.all(coalesce.args())?.into_iter().rev();
        arguments.reduce(|rest, first| choice(Formula::IsNull(first.clone().into()), rest, first))
    }
}
