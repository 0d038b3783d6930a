//! Why a rule does not apply to a level.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declined {
    /// The level has nothing that the rule is for.
    OtherForm,
    Volatile,
    AfterAttempt,
    NotRepeatable,
    NoTable,
    NoKey,
    Aggregate,
    Correlation,
}

impl Declined {
    /// It follows "since".
    pub fn text(self) -> &'static str {
        match self {
            Declined::OtherForm => "there is nothing for it to do",
            Declined::Volatile => "a volatile function would be called another number of times",
            Declined::AfterAttempt => "a part of it may run after the attempt, as the statement writes or locks a row",
            Declined::NotRepeatable => "a subquery that it would read twice may give other rows each time",
            Declined::NoTable => {
                "it needs a table that is not behind a view, nor on the nullable side of an outer join"
            }
            Declined::NoKey => "the groups lack the primary key of the table that they are sorted by",
            Declined::Aggregate => "an aggregate needs each row",
            Declined::Correlation => "a subquery uses the outer row in more than plain comparisons in its WHERE",
        }
    }

    /// Declines for this reason unless something holds.
    pub(super) fn unless(self, holds: bool) -> Result<(), Declined> {
        if holds { Ok(()) } else { Err(self) }
    }
}
