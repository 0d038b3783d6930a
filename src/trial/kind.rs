//! The kinds of second plan.

use crate::planner::{Goal, Search};
use crate::settings::MODE;
use serde::{Deserialize, Serialize};

/// Pins store their numbers, so a new one comes last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// From the bounds.
    #[default]
    Bounds,
    /// The same, with more tables that may be joined in any order.
    Wider,
    Widest,
    /// By indexes, as a bet that few rows match.
    Indexes,
}

impl Kind {
    /// Where several are due, the first is taken.
    pub const ALL: [Kind; 4] = [Kind::Bounds, Kind::Wider, Kind::Widest, Kind::Indexes];

    pub fn goal(self) -> Goal {
        match self {
            Kind::Bounds => Goal::SecondPlan(MODE.get(), Search::Usual),
            Kind::Wider => Goal::SecondPlan(MODE.get(), Search::Wider),
            Kind::Widest => Goal::SecondPlan(MODE.get(), Search::Widest),
            Kind::Indexes => Goal::IndexPlan,
        }
    }

    pub fn wider(self) -> Option<Kind> {
        match self {
            Kind::Bounds => Some(Kind::Wider),
            Kind::Wider => Some(Kind::Widest),
            Kind::Widest | Kind::Indexes => None,
        }
    }
}
