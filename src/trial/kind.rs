//! How each kind of second plan is made.

pub use crate::catalog::pins::Kind;
use crate::planner::{Goal, Search};
use crate::settings::MODE;

impl Kind {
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
