//! What a table's filters say of its rows, as far as an index can search for that or a row be tested for it without running the query.

use super::values::Values;
use crate::pg::node::{Node, Ptr, Root};
use crate::pg::scalar::{Comparator, Constant, Scalar};
use crate::pg::{Oid, lookup, sys, valid};
use crate::translate::Translator;
use crate::translate::column::{Column, Test};
use crate::translate::filter::like_prefix;
use std::rc::Rc;

/// AND and OR are followed this deep.
const MOST_NESTED: usize = 8;
/// A longer list is not worth testing a row for.
pub(super) const MOST_VALUES: usize = 32;

/// A column or an expression of the table, compared with any of some values.
#[derive(Clone)]
pub(super) struct Comparison {
    pub operand: Node,
    pub operator: Oid,
    pub collation: Oid,
    pub values: Rc<[Constant]>,
}

/// It holds for every row that passes the clause that it is of.
#[derive(Clone)]
pub(super) enum Condition {
    Compared(Comparison),
    Null {
        operand: Node,
        is_null: bool,
    },
    /// All conditions of some arm hold.
    Any(Vec<Vec<Condition>>),
}

impl Comparison {
    /// A column equals one of some values, under its own equality.
    pub fn among(column: Column, values: &Values) -> Option<Comparison> {
        let (own, other) = (column.scalar, values.scalar);
        // Where the clocks change, two local times are one instant.
        let crosses_zones = (own.operand == sys::TIMESTAMPTZOID) != (other.operand == sys::TIMESTAMPTZOID);
        if own.family != other.family || crosses_zones || !lookup::same_equality(own.collation, other.collation) {
            return None;
        }
        let operator =
            valid(lookup::family_operator(own.family, own.operand, other.operand, sys::BTEqualStrategyNumber as i16))?;
        Some(Comparison {
            operand: column.var.node(),
            operator,
            collation: own.collation,
            values: values.constants().collect(),
        })
    }

    /// `None` if the values do not divide the operand's own order, as an instant near a change of the clocks does not that of local times.
    fn new(operand: Node, operator: Oid, collation: Oid, values: Rc<[Constant]>) -> Option<Comparison> {
        let (left, right) = lookup::operand_types(valid(operator)?);
        let is_sharp = |value: &Constant| value.local_times().is_some_and(|[early, late]| early.word() == late.word());
        let crosses_zones = right == sys::TIMESTAMPTZOID && left != right;
        (!crosses_zones || values.iter().all(is_sharp)).then_some(Comparison { operand, operator, collation, values })
    }

    fn boolean(operand: Node, value: bool) -> Option<Comparison> {
        Comparison::new(operand, sys::BooleanEqualOperator.into(), Oid::INVALID, Rc::new([Constant::boolean(value)]))
    }

    /// The column, and how to test a value of it by its type's own order.
    pub fn test(&self) -> Option<(Column, Test, Comparator)> {
        let column = Column::of(self.operand)?;
        let test = Test::of(self.operator, column.family)?;
        // Where two collations conflict, there is none to compare by.
        if valid(self.collation).is_some() != valid(column.scalar.collation).is_some() {
            return None;
        }
        let scalar = Scalar { collation: self.collation, ..column.scalar };
        let (left, right) = lookup::operand_types(self.operator);
        Some((column, test, Comparator::across(scalar, column.cast, column.family, left, right)?))
    }
}

impl Translator {
    /// Those of one clause. Its columns may also be lateral references.
    pub(super) fn conditions(&mut self, root: Root, clause: Node, depth: usize) -> Vec<Condition> {
        use sys::BoolExprType::{AND_EXPR, OR_EXPR};
        match clause.cast::<sys::BoolExpr>().map(|logic| (logic.boolop, logic)) {
            _ if depth > MOST_NESTED => Vec::new(),
            Some((AND_EXPR, logic)) => logic.args().flat_map(|part| self.conditions(root, part, depth + 1)).collect(),
            Some((OR_EXPR, logic)) => {
                vec![Condition::Any(logic.args().map(|arm| self.conditions(root, arm, depth + 1)).collect())]
            }
            _ => match (clause.cast(), clause.cast::<sys::ScalarArrayOpExpr>()) {
                (Some(call), _) if let Some(range) = of_prefix(call) => range,
                (_, Some(call)) if !call.useOr => of_each(call).unwrap_or_default(),
                _ => self.condition(root, clause).into_iter().collect(),
            },
        }
    }

    fn condition(&mut self, root: Root, clause: Node) -> Option<Condition> {
        use sys::BoolTestType::{IS_FALSE, IS_TRUE};
        if let Some(test) = clause.cast::<sys::NullTest>() {
            let is_null = test.nulltesttype == sys::NullTestType::IS_NULL;
            return (!test.argisrow).then(|| Condition::Null { operand: test.arg(), is_null });
        }
        let comparison = if let Some(call) = clause.cast() {
            self.of_operator(root, call)
        } else if let Some(call) = clause.cast() {
            self.of_list(root, call)
        } else if let Some(test) = clause.cast::<sys::BooleanTest>() {
            [IS_TRUE, IS_FALSE]
                .contains(&test.booltesttype)
                .then(|| Comparison::boolean(test.arg(), test.booltesttype == IS_TRUE))?
        } else if let Some(negation) = clause.cast::<sys::BoolExpr>() {
            Comparison::boolean(negation.args().next()?, false)
        } else {
            Comparison::boolean(clause, true)
        };
        comparison.map(Condition::Compared)
    }

    fn of_operator(&mut self, root: Root, call: Ptr<sys::OpExpr>) -> Option<Comparison> {
        let [left, right] = call.node().arguments()[..] else { return None };
        let (operand, operator, other) = if left.has_columns() {
            (left, call.opno, right)
        } else {
            (right, valid(lookup::commutator(call.opno))?, left)
        };
        let other = self.purpose.value_of(root, other)?;
        if let Some(constant) = other.cast::<sys::Const>() {
            return Comparison::new(operand, operator, call.inputcollid, constant.value().into_iter().collect());
        } else if let Some((operator, least)) = self.purpose.lower_limit(root, operator, other) {
            return Comparison::new(operand, operator, call.inputcollid, Rc::new([least]));
        }
        let column = equated(operand, operator, call.inputcollid)?;
        Comparison::among(column, &*self.values_of_subquery(root, other, sys::SubLinkType::EXPR_SUBLINK)?)
    }

    fn of_list(&mut self, root: Root, call: Ptr<sys::ScalarArrayOpExpr>) -> Option<Comparison> {
        let operand = call.args().next()?;
        let list = self.purpose.value_of(root, call.args().nth(1)?)?.unlabelled();
        if let Some(constant) = list.cast::<sys::Const>() {
            return Comparison::new(
                operand,
                call.opno,
                call.inputcollid,
                constant.elements().into_iter().flatten().collect(),
            );
        }
        let column = equated(operand, call.opno, call.inputcollid)?;
        Comparison::among(column, &*self.values_of_subquery(root, list, sys::SubLinkType::ARRAY_SUBLINK)?)
    }

    /// What a parameter may be, if it is the result of a subquery of this kind.
    fn values_of_subquery(&mut self, root: Root, parameter: Node, kind: sys::SubLinkType::Type) -> Option<Rc<Values>> {
        let parameter =
            parameter.unlabelled().cast::<sys::Param>().filter(|own| own.paramkind == sys::ParamKind::PARAM_EXEC)?;
        let plan =
            root.init_plans().find(|plan| plan.subLinkType == kind && plan.setParam().eq([parameter.paramid]))?;
        let level = root.subplan_root(plan.plan_id)?;
        self.subquery(Some(level), &[Some(1)]).ok()?;
        self.shared.output_values(level, 1)
    }
}

/// The column, if the operator is its own equality.
fn equated(operand: Node, operator: Oid, collation: Oid) -> Option<Column> {
    Column::compared(operand, lookup::equality_families(operator).into_iter(), collation)
}

/// `operand <> ALL (…)` and the like, for the first values of the list.
fn of_each(call: Ptr<sys::ScalarArrayOpExpr>) -> Option<Vec<Condition>> {
    let operand = call.args().next()?;
    let values = call.args().nth(1)?.cast::<sys::Const>()?.elements().into_iter().take(MOST_VALUES);
    let comparisons =
        values.filter_map(|value| Comparison::new(operand, call.opno, call.inputcollid, value.into_iter().collect()));
    Some(comparisons.map(Condition::Compared).collect())
}

/// `operand LIKE 'prefix%'`, as the range that an index with `text_pattern_ops` has those strings in. It compares their bytes.
fn of_prefix(call: Ptr<sys::OpExpr>) -> Option<Vec<Condition>> {
    let is_like = call.opfuncid.to_u32() == sys::F_TEXTLIKE && lookup::is_deterministic(call.inputcollid);
    let operand = call.args().next().filter(|_| is_like)?;
    let (first, _) = like_prefix(&call.args().nth(1)?.cast::<sys::Const>()?.value()?.text()?);
    let mut beyond = first.clone();
    *beyond.last_mut()? = beyond.last()?.checked_add(1)?;
    let text = Scalar::of(sys::TEXTOID, call.inputcollid)?;
    let ends =
        [(sys::BTGreaterEqualStrategyNumber, first), (sys::BTLessStrategyNumber, beyond)].map(|(strategy, end)| {
            let operator =
                lookup::family_operator(sys::TEXT_PATTERN_BTREE_FAM_OID, sys::TEXTOID, sys::TEXTOID, strategy as i16);
            Condition::Compared(Comparison {
                operand,
                operator,
                collation: call.inputcollid,
                values: Rc::new([text.constant(&end)]),
            })
        });
    Some(ends.into())
}
