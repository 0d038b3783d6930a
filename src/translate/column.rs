//! When an expression is a column whose norms may be used.
//!
//! Norms count equal values by the default equality of the column's type and collation. They hold
//! for a comparison only if that has the same equality, and for a cast only if it merges no values.

use crate::catalog;
use crate::pg::node::{Node, Ptr, Rel, Root};
use crate::pg::scalar::Scalar;
use crate::pg::storage::expression::Expression;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, lookup, sys};
use lpbound_core::summary::FIRST_EXPRESSION;
use std::cmp::Ordering;

pub type Var = Ptr<sys::Var>;

/// A column of a relation, seen through casts that keep values apart.
#[derive(Clone, Copy)]
pub struct Column {
    pub var: Var,
    pub scalar: Scalar,
    /// A cast to another type that keeps the order too.
    pub cast: Option<Oid>,
    /// The operator family that has the column's equality, after any cast.
    pub family: Oid,
}

/// How a column is compared with a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Test {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    Unequal,
}

impl Test {
    /// `None` if the operator is none of the comparisons of a B-tree family.
    pub fn of(operator: Oid, family: Oid) -> Option<Test> {
        match lookup::strategy(operator, family) as usize {
            number @ 1..=5 => Some([Test::Less, Test::AtMost, Test::Equal, Test::AtLeast, Test::Greater][number - 1]),
            _ => (lookup::strategy(lookup::negator(operator), family) == 3).then_some(Test::Unequal),
        }
    }

    /// Whether a row passes whose value has this order beside the other.
    pub fn passes(self, order: Ordering) -> bool {
        match self {
            Test::Less => order.is_lt(),
            Test::AtMost => order.is_le(),
            Test::Equal => order.is_eq(),
            Test::AtLeast => order.is_ge(),
            Test::Greater => order.is_gt(),
            Test::Unequal => order.is_ne(),
        }
    }
}

/// Casts that never fail, and keep both equality and order.
const FAITHFUL_CASTS: [u32; 10] = [
    sys::F_INT4_INT2,
    sys::F_INT8_INT2,
    sys::F_INT8_INT4,
    sys::F_NUMERIC_INT2,
    sys::F_NUMERIC_INT4,
    sys::F_NUMERIC_INT8,
    sys::F_FLOAT4_INT2,
    sys::F_FLOAT8_INT2,
    sys::F_FLOAT8_INT4,
    sys::F_FLOAT8_FLOAT4,
];

impl Column {
    pub fn of(expression: Node) -> Option<Column> {
        let expression = expression.unlabelled();
        let call = expression.cast::<sys::FuncExpr>().filter(|call| FAITHFUL_CASTS.contains(&call.funcid.to_u32()));
        let var: Var = call.map_or(Some(expression), |call| call.args().next())?.unlabelled().cast()?;
        if var.varlevelsup != 0 || var.varattno <= 0 {
            return None;
        }
        let scalar = Scalar::of(var.vartype, var.varcollid).filter(|scalar| !scalar.is_composite())?;
        let Some(call) = call else { return Some(Column { var, scalar, cast: None, family: scalar.family }) };
        // An oid relabelled as an integer has another order.
        let numeric = scalar.family == sys::INTEGER_BTREE_FAM_OID || scalar.operand == sys::FLOAT4OID;
        let family = Scalar::of(call.funcresulttype, Oid::INVALID)?.family;
        numeric.then_some(Column { var, scalar, cast: Some(call.funcid), family })
    }

    /// The column, if it has the equality of one of these families under this collation.
    pub fn compared(expression: Node, mut families: impl Iterator<Item = Oid>, collation: Oid) -> Option<Column> {
        Column::of(expression).filter(|column| {
            families.any(|family| family == column.family) && lookup::same_equality(column.scalar.collation, collation)
        })
    }

    /// The column, if the expression's own type and collation give it the same equality.
    pub fn as_output(expression: Node) -> Option<Column> {
        let scalar = Scalar::of(expression.type_id(), expression.collation())?;
        Column::compared(expression, std::iter::once(scalar.family), scalar.collation)
    }

    /// Whether comparing it with a `timestamptz` goes through the session's time zone, where a
    /// clock change maps two local times to one instant.
    pub fn is_local_time(&self) -> bool {
        matches!(self.scalar.operand, sys::TIMESTAMPOID | sys::DATEOID)
    }
}

/// An expression that has been collected, as a column with the number that it was given. Any other stays as it is.
pub fn as_collected(root: Root, expression: Node) -> Node {
    let find = || {
        let inner =
            Some(expression.unlabelled()).filter(|inner| inner.cast::<sys::Var>().is_none() && inner.has_columns())?;
        let rel = root.rel(inner.columns().next()?.varno as usize)?;
        let table = Some(root.entry(rel))
            .filter(|entry| entry.rtekind == sys::RTEKind::RTE_RELATION && (!entry.inh || entry.is_partitioned()))?
            .relid;
        let statistics = catalog::lookup(table, false).ok().filter(|statistics| statistics.has_expressions())?;
        let mut known = Table::planned(table).expressions();
        known.retain(|known| known.node.moved(rel.relid, Some).is_some_and(|known| known.equals(inner)));
        known.retain(Expression::may_compute);
        Some(expression.as_column(rel.relid, known.iter().find_map(|known| statistics.expression(known))?.id as i16))
    };
    find().unwrap_or(expression)
}

/// Whether a column stands for an expression.
pub fn is_computed(var: Var) -> bool {
    var.varattno >= FIRST_EXPRESSION as i16
}

/// The numbers of the columns on which a table's bound rests: those of its filters, and those `wanted`. 0 stands for any.
pub fn used_columns(rel: Rel, wanted: &[Option<Var>]) -> impl Iterator<Item = i16> {
    let filtered = rel.baserestrictinfo().flat_map(|filter| filter.clause().columns());
    filtered.chain(wanted.iter().flatten().copied()).map(|var| if is_computed(var) { 0 } else { var.varattno.max(0) })
}

/// Whether an expression can have a degree sequence.
pub fn is_column(expression: Node) -> bool {
    Column::of(expression).is_some()
}

/// Whether a GROUP BY or DISTINCT clause uses the default equality of its expression's type.
pub fn has_default_equality(clause: Ptr<sys::SortGroupClause>, type_id: Oid) -> bool {
    Scalar::of(type_id, Oid::INVALID)
        .is_some_and(|scalar| lookup::strategy(clause.eqop, scalar.family) == sys::BTEqualStrategyNumber as i32)
}

/// The partitions, children or arms of a UNION ALL that are not proved empty. Each comes with what some columns are in it.
pub fn members(root: Root, rel: Rel, wanted: &[Option<Var>]) -> Vec<(Rel, Vec<Option<Var>>)> {
    let appends = root.append_rel_list().filter(|append| append.parent_relid == rel.relid);
    let members = appends.filter_map(|append| {
        let child = root.rel(append.child_relid as usize).filter(|child| !child.is_empty())?;
        Some((child, wanted.iter().map(|&var| translated(append, var?)).collect()))
    });
    members.collect()
}

/// An arm of a UNION ALL may have another collation, or a lateral reference.
fn translated(append: Ptr<sys::AppendRelInfo>, var: Var) -> Option<Var> {
    let own = Column::as_output(append.translated(var.varattno)?)?.var;
    (own.varno as u32 == append.child_relid && lookup::same_equality(var.varcollid, own.varcollid)).then_some(own)
}

/// The same down to those that have no members. That may be the relation itself.
pub fn leaves(root: Root, rel: Rel, wanted: &[Option<Var>]) -> Vec<(Rel, Vec<Option<Var>>)> {
    if !root.entry(rel).inh {
        return vec![(rel, wanted.to_vec())];
    }
    members(root, rel, wanted).into_iter().flat_map(|(member, wanted)| leaves(root, member, &wanted)).collect()
}

/// Whether an expression reads a value that the plan sets as it runs: one of an outer level, or the result of a subquery.
pub fn has_plan_parameter(expression: Node) -> bool {
    let mut parameters = expression.descendants().into_iter().filter_map(Node::cast::<sys::Param>);
    parameters.any(|parameter| parameter.paramkind == sys::ParamKind::PARAM_EXEC)
}
