//! What may keep a statement from being run a second time.

use crate::pg::planning::plan::Statement;
use crate::pg::planning::query::Query;
use crate::pg::planning::volatility::Volatility;
use crate::pg::sys;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Restriction {
    None,
    /// It can switch until it first computes an output that calls a volatile function.
    VolatileOutput,
    Volatile,
    Foreign,
    TableFunction,
    Notice,
    ParallelProcedure,
    /// The multiway join has spared the search for a plan, so there is none of PostgreSQL's to try.
    Unsearched,
    /// PostgreSQL's plan does what an `enable_` setting forbids, so this is the one from the mode's estimates.
    Disabled,
}

impl Restriction {
    pub(super) const ALL: [Restriction; 9] = {
        use Restriction::*;
        [None, VolatileOutput, Volatile, Foreign, TableFunction, Notice, ParallelProcedure, Unsearched, Disabled]
    };

    /// `query` is as it was before it was planned.
    pub fn of(query: Query, statement: Statement) -> Restriction {
        if statement.rtable().any(|entry| entry.relkind as u8 == sys::RELKIND_FOREIGN_TABLE) {
            return Restriction::Foreign;
        } else if !statement.subplans.is_null()
            && statement.rtable().any(|entry| entry.rtekind == sys::RTEKind::RTE_TABLEFUNC)
        {
            // It has an error handler around its arguments, which stopping a subquery there would jump over.
            return Restriction::TableFunction;
        }
        // A plan lists the functions that it uses unless they are built in, and those hide nothing.
        let is_plain = statement.invalItems.is_null() && !query.node().is_volatile();
        match if is_plain { Volatility::None } else { query.volatility() } {
            // One process could send a notice just after another has dropped the plan.
            Volatility::None if !is_plain && statement.parallelModeNeeded && query.node().calls_procedural() => {
                Restriction::ParallelProcedure
            }
            Volatility::None => Restriction::None,
            Volatility::InOutputs if !statement.parallelModeNeeded && !query.may_change_own_settings() => {
                Restriction::VolatileOutput
            }
            _ => Restriction::Volatile,
        }
    }

    /// Why the statement cannot switch at all.
    pub fn obstacle(self) -> Option<&'static str> {
        match self {
            Restriction::None | Restriction::VolatileOutput => None,
            Restriction::Volatile => Some("it calls a volatile function"),
            Restriction::Foreign => Some("it uses a foreign table"),
            Restriction::TableFunction => Some("it has both a table function and a subquery"),
            Restriction::ParallelProcedure => Some("its workers call a function in a procedural language"),
            Restriction::Unsearched => Some("finding it would take longer than the join"),
            Restriction::Disabled => Some("it does what a setting forbids"),
            Restriction::Notice => Some("planning it sends a notice"),
        }
    }
}
