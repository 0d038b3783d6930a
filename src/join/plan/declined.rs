//! Why the engine is not offered for a level.

use lpbound_core::engine;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declined {
    /// The step is not one that it could take the place of, or has no rows.
    NothingToDo,
    Foreign,
    Lateral,
    NullableExpression,
    FullJoin,
    Product,
    Condition,
    Key,
    Expression,
    Aggregate,
    Type,
    Grouping,
    RowLocks,
    Write,
    TooLarge,
    Costlier,
}

impl Declined {
    /// It follows "since".
    pub fn text(self) -> &'static str {
        match self {
            Declined::NothingToDo => "there is no join for it",
            Declined::Foreign => "a foreign server can do the join",
            Declined::Lateral => "a relation is LATERAL",
            Declined::NullableExpression => "a subquery computes a column on the nullable side of an outer join",
            Declined::FullJoin => "there is a full join",
            Declined::Product => "a join has no condition",
            Declined::Condition => "a condition within an outer join is on none of its tables",
            Declined::Key => "it cannot compute a join's key",
            Declined::Expression => "an expression is volatile or has a subquery",
            Declined::Aggregate => "an aggregate needs each row",
            Declined::Type => "values of some type cannot be hashed and sorted",
            Declined::Grouping => "there are grouping sets, DISTINCT ON or set-returning functions",
            Declined::RowLocks => "rows are locked",
            Declined::Write => "it matters which match a row is written for",
            Declined::TooLarge => "there are too many relations, conditions or aggregates",
            Declined::Costlier => "PostgreSQL's joins cost less",
        }
    }

    /// Declines for this reason unless something holds.
    pub(super) fn unless(self, holds: bool) -> Result<(), Declined> {
        if holds { Ok(()) } else { Err(self) }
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
