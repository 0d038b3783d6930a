//! The rewrites that people make by hand. `docs/rewrites.md` has them for users.
//!
//! A *rule* changes one level of a query into an equal one, or says why it does not apply. Each is a file, which starts with its SQL
//! before and after. A rewritten query is only ever planned for an attempt. So a rule need not know whether it gains anything, and an
//! error that it adds only loses the attempt. What may run after the attempt gets no such error: see [`Level::may_fail`].
//!
//! Most rules leave all of the query in place, and add what follows from it. The [`nodes`] do what SQL cannot say.

mod casts;
mod declined;
#[allow(unsafe_code)]
mod expressions;
mod fence;
mod first_row;
mod in_to_exists;
mod keyset;
mod level;
mod list;
#[allow(unsafe_code)]
pub mod nodes;
mod or_branches;
mod page;
#[allow(unsafe_code)]
mod queries;
mod unnest;

use crate::explain::Cause;
use crate::pg::check_interrupts;
use crate::pg::planning::query::Query;
use declined::Declined;
use level::Level;

pub use level::runs_within_attempt;

/// If it declines, it has changed nothing.
type Rule = fn(Level) -> Result<(), Declined>;

/// The rules of one kind of second plan, in the order in which they are applied.
#[derive(Clone, Copy)]
pub struct Rules(&'static [Rule]);

impl Rules {
    /// For an IN whose subquery is read again for each row.
    pub const HASHED_IN: Rules = Rules(&[in_to_exists::by_hashing]);
    pub const INDEXED_IN: Rules = Rules(&[in_to_exists::by_index]);
    /// They let indexes find the few rows that matter.
    pub const NARROWING: Rules =
        Rules(&[first_row::apply, list::apply, keyset::apply, casts::apply, or_branches::apply, page::apply]);
    /// They compute a correlated subquery once for all its arguments.
    pub const UNNESTING: Rules = Rules(&[fence::apply, unnest::apply, in_to_exists::correlated]);

    /// Rewrites a copy of a query that has not been planned.
    pub fn apply(self, before: Rewritten) -> Rewritten {
        let (copy, mut after) = (before.query.copy(), before);
        // The innermost come first, since the others may copy them.
        for level in Level::all(copy).into_iter().rev() {
            for rule in self.0 {
                check_interrupts();
                match rule(level) {
                    Ok(()) => after.query = copy,
                    Err(Declined::OtherForm) => {}
                    Err(reason) => after.refusal = Some(cause_in(reason, level)),
                }
            }
        }
        after
    }
}

#[derive(Clone, Copy)]
pub struct Rewritten {
    /// It is the original itself if no rule has applied.
    pub query: Query,
    /// Why some rule has declined, though the query has what it is for.
    pub refusal: Option<Cause>,
}

fn cause_in(reason: Declined, level: Level) -> Cause {
    let call = (reason == Declined::Volatile).then(|| level.statement.node().name_of_volatile_call());
    reason.cause().about(call.flatten().or_else(|| Some(level.query.name_of_level())))
}
