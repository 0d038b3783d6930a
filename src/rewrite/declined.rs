//! Why a rule does not apply to a level.

use crate::explain::reasons;

reasons! {
    Declined {
        /// The level has nothing that the rule is for.
        OtherForm => "there is nothing for it to do";
        Volatile => "a volatile function would be called another number of times", "If the function only reads, mark it STABLE.";
        AfterAttempt => "a part of it may run after the attempt, as the statement writes or locks a row";
        NotRepeatable => "a subquery that it would read twice may give other rows each time", "Move that subquery into a WITH clause.";
        NoTable => "it needs a table that is not behind a view, nor on the nullable side of an outer join";
        NoKey => "the groups lack the primary key of the table that they are sorted by", "Add that key to the GROUP BY.";
        Aggregate => "an aggregate of a subquery needs each row";
        Correlation => "a subquery uses the outer row in more than plain comparisons in its WHERE";
    }
}
