//! How a condition helps to find rows. It compares something of the relation with a *value*, which reads none of its columns.

use crate::join::plan::cannot_fail;
use crate::pg::node::{Node, Rel};
use crate::pg::scalar::Scalar;
use crate::pg::{Oid, lookup, sys, valid};
use crate::rewrite::expressions::{call, comparison, constant};

/// The order of a column.
#[derive(Clone, Copy)]
pub(super) struct Order {
    pub column: Node,
    pub less: Oid,
    pub collation: Oid,
}

impl PartialEq for Order {
    fn eq(&self, other: &Order) -> bool {
        (self.less, self.collation) == (other.less, other.collation) && self.column.equals(other.column)
    }
}

pub(super) enum Use {
    /// A hashable equality, with the relation's side first.
    Key(Node),
    /// In that order, the rows that fail `start` come first. Of the others, those that fail `end` come last.
    Range { order: Order, start: Option<Node>, end: Option<Node> },
}

/// Whether it may have another value each time that a scan starts.
pub(super) fn varies(expression: Node, rel: Rel) -> bool {
    expression.descendants().into_iter().any(|node| {
        let is_parameter = node.cast::<sys::Param>().is_some_and(|own| own.paramkind == sys::ParamKind::PARAM_EXEC);
        let is_others = node.cast::<sys::Var>().is_some_and(|var| var.varno as u32 != rel.relid);
        is_parameter || is_others || matches!(node.type_, sys::NodeTag::T_SubPlan | sys::NodeTag::T_PlaceHolderVar)
    })
}

/// What a pattern has before its first special character.
fn fixed_prefix(pattern: Node) -> Node {
    ["%", "_", "\\"].into_iter().fold(pattern, |text, special| {
        call(sys::F_SPLIT_PART, [text, constant(special, sys::TEXTOID), constant("1", sys::INT4OID)])
    })
}

/// Strings with one prefix lie together in the order of their bytes.
fn of_prefix(column: Node, prefix: Node) -> Use {
    let by_bytes =
        |strategy: i16| lookup::family_operator(sys::TEXT_PATTERN_BTREE_FAM_OID, sys::TEXTOID, sys::TEXTOID, strategy);
    let order = Order { column, less: by_bytes(1), collation: sys::C_COLLATION_OID };
    let start = comparison(by_bytes(4), order.collation, [column.copy(), prefix.copy()]);
    Use::Range { order, start: Some(start), end: Some(call(sys::F_STARTS_WITH, [column.copy(), prefix])) }
}

fn of_inequality(condition: Node, operator: Oid, column: Node, collation: Oid) -> Option<Use> {
    let scalar = Scalar::of(column.type_id(), column.collation())?;
    let (left, right) = lookup::operand_types(operator);
    // Local times do not follow instants in order.
    (!scalar.is_time() || left == right).then_some(())?;
    let order = Order { column, less: valid(lookup::family_operator(scalar.family, left, left, 1))?, collation };
    match lookup::strategy(operator, scalar.family) {
        1 | 2 => Some(Use::Range { order, start: None, end: Some(condition.copy()) }),
        4 | 5 => Some(Use::Range { order, start: Some(condition.copy()), end: None }),
        _ => None,
    }
}

/// The pattern or the prefix that a condition compares its first operand with, and whether that is a pattern.
fn string_test(condition: Node) -> Option<([Node; 2], bool)> {
    let collation = condition.cast::<sys::OpExpr>().map(|own| own.inputcollid);
    let collation = collation.or(condition.cast::<sys::FuncExpr>().map(|own| own.inputcollid));
    valid(collation?).filter(|&own| lookup::is_deterministic(own))?;
    let function = condition.functions().first()?.to_u32();
    let operands = condition.arguments().try_into().ok()?;
    [sys::F_TEXTLIKE, sys::F_STARTS_WITH].contains(&function).then_some((operands, function == sys::F_TEXTLIKE))
}

/// Whether a join's condition is of a form that may give a range.
pub fn may_limit(condition: Node) -> bool {
    let name = condition.cast::<sys::OpExpr>().and_then(|comparison| comparison.name());
    string_test(condition).is_some() || name.is_some_and(|name| ["<", "<=", ">", ">="].contains(&&name[..]))
}

impl Use {
    /// Both sides are computed for more rows than in a filter, so they must not fail unless they `may_fail`.
    pub fn of(condition: Node, rel: Rel, may_fail: bool) -> Option<Use> {
        let is_safe = !condition.has_subplans() && (may_fail || cannot_fail(condition));
        let is_divided = |own: Node, value: Node| {
            let is_value = varies(value, rel) && value.columns().all(|var| var.varno as u32 != rel.relid);
            is_safe && is_value && own.has_columns() && !varies(own, rel)
        };
        let is_column = |own: Node| own.unlabelled().type_ == sys::NodeTag::T_Var;
        if let Some(([column, value], is_pattern)) = string_test(condition) {
            let prefix = || if is_pattern { fixed_prefix(value.copy()) } else { value.copy() };
            return (is_divided(column, value) && is_column(column)).then(|| of_prefix(column, prefix()));
        }
        let call = condition.cast::<sys::OpExpr>().filter(|call| call.is_strict())?;
        let (operator, own, value) = call.both_ways().find(|&(_, own, value)| is_divided(own, value))?;
        match call.is_hashable() {
            true => Some(Use::Key(comparison(operator, call.inputcollid, [own.copy(), value.copy()]))),
            false => is_column(own).then(|| of_inequality(condition, operator, own, call.inputcollid))?,
        }
    }
}
