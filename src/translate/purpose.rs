//! What a translation is for.

use super::clock;
use crate::pg::node::{Node, Root};
use crate::pg::scalar::Constant;
use crate::pg::{Oid, sys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// An estimate. It follows a table's growth, takes PostgreSQL's estimate for an input that has
    /// no bound, and never waits for a lock.
    Planning,
    /// A bound on the rows that the next statement sees.
    Bound,
    /// A bound on the rows as they were collected.
    AsCollected,
}

impl Purpose {
    /// The value of an operand if it is known, and otherwise the operand. `None` if it may differ from row to row.
    pub(super) fn value_of(self, root: Root, operand: Node) -> Option<Node> {
        if operand.cast::<sys::Const>().is_some() {
            Some(operand)
        } else if operand.has_columns() || operand.has_subplans() || operand.is_volatile() {
            None
        } else if self == Purpose::Bound {
            Some(clock::steady_value(root, operand))
        } else {
            Some(operand.evaluated(root))
        }
    }

    /// See [`clock::lower_limit`]. It is for an operand whose value is not known.
    pub(super) fn lower_limit(self, root: Root, operator: Oid, operand: Node) -> Option<(Oid, Constant)> {
        (self == Purpose::Bound).then(|| clock::lower_limit(root, operator, operand))?
    }
}
