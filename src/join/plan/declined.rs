//! Why the engine is not offered for a level.

use super::aggregates::Aggregate;
use crate::explain::{Cause, reasons};
use crate::pg::node::{Node, Root};
use lpbound_core::engine;

reasons! {
    Declined {
        /// The step is not one that it could take the place of, or has no rows.
        NothingToDo => "there is no join for it";
        Foreign => "a foreign server can do the join";
        Lateral => "a relation is LATERAL";
        NullableExpression => "a subquery computes a column on the nullable side of an outer join", "Compute the column above the join.";
        FullJoin => "there is a full join";
        Product => "a join has no condition";
        Condition => "a condition within an outer join is on none of its tables";
        Key => "it cannot compute a join's key";
        Expression => "an expression is volatile or has a subquery";
        Aggregate => "an aggregate needs each row", "Compute that aggregate in a subquery of its own table.";
        Type => "values of some type cannot be hashed and sorted";
        Grouping => "there are grouping sets, DISTINCT ON or set-returning functions";
        RowLocks => "rows are locked";
        Write => "it matters which match a row is written for", "Test for a match with EXISTS.";
        TooLarge => "there are too many relations, conditions or aggregates";
        Costlier => "PostgreSQL's joins cost less";
    }
}

fn name_of_other_aggregate(root: Root) -> Option<String> {
    let outputs = root.processed_tlist().map(|entry| entry.expr()).chain(root.parse().havingQual());
    let mut aggregates = outputs.flat_map(Node::descendants).filter_map(Node::cast);
    aggregates.find(|aggregate: &Aggregate| aggregate.kind().is_none())?.node().name_of_call(|_| true)
}

impl Declined {
    pub fn cause_in(self, root: Root) -> Cause {
        let call = match self {
            Declined::Aggregate => name_of_other_aggregate(root),
            Declined::Expression => root.parse().node().name_of_volatile_call(),
            _ => None,
        };
        self.cause().about(call.or_else(|| Some(root.parse().name_of_level())))
    }
}

impl From<engine::Declined> for Declined {
    fn from(reason: engine::Declined) -> Declined {
        match reason {
            engine::Declined::Product => Declined::Product,
            engine::Declined::Untested => Declined::Condition,
            engine::Declined::TooLarge => Declined::TooLarge,
        }
    }
}
