//! Makes a list of a chain of equalities. PostgreSQL hashes a long list, and reads an index for it in order.
//!
//! ```sql
//! a = 1 OR a = 2 OR a = 3
//!
//! a = ANY (ARRAY[1, 2, 3])
//! ```
//!
//! Each equality has the same column on its left, the same operator, and a value that is the same for all rows.

use super::declined::Declined;
use super::expressions::{Comparison, any, one_of};
use super::level::Level;
use crate::pg::node::Node;
use crate::pg::sys;

/// PostgreSQL does as well with fewer.
const LEAST_VALUES: usize = 3;

#[derive(Clone, Copy)]
struct Equality {
    comparison: Comparison,
    column: Node,
    value: Node,
}

impl Equality {
    fn of(condition: Node, level: Level) -> Option<Equality> {
        let comparison = condition.cast::<sys::OpExpr>().filter(|comparison| comparison.is_hashable())?;
        let [column, value] = comparison.sides()?;
        let is_fit = column.as_own_column().is_some() && value.relations().is_empty() && level.may_compute(value);
        is_fit.then_some(Equality { comparison, column, value })
    }

    fn is_like(&self, other: &Equality) -> bool {
        let kind = |own: &Equality| (own.comparison.opno, own.comparison.inputcollid, own.value.type_id());
        kind(self) == kind(other) && self.column.equals(other.column)
    }
}

fn listed(condition: Node, level: Level) -> Option<Node> {
    let operands = condition.disjuncts();
    let equalities: Vec<Option<Equality>> = operands.iter().map(|&operand| Equality::of(operand, level)).collect();
    let first = *equalities.iter().flatten().next()?;
    let (mut values, mut others) = (Vec::new(), Vec::new());
    for (operand, equality) in operands.into_iter().zip(equalities) {
        match equality.filter(|equality| equality.is_like(&first)) {
            Some(equality) => values.push(equality.value),
            None => others.push(operand),
        }
    }
    let list = (values.len() >= LEAST_VALUES).then(|| one_of(first.comparison, first.column, &values))??;
    Some(any(others.into_iter().chain([list])))
}

pub(super) fn apply(level: Level) -> Result<(), Declined> {
    level.change_conditions(|condition| listed(condition, level))
}
