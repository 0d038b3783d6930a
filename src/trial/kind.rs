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
            Kind::Narrowed => Goal::Narrowed,
            Kind::Unnested => Goal::Unnested(MODE.get()),
        }
    }

    /// Whether its cost is for the worst case.
    pub fn is_from_bounds(self) -> bool {
        self.goal().fears_the_worst()
    }

    /// As EXPLAIN names it, if it is that of a rewritten query.
    pub fn rewrite(self) -> Option<&'static str> {
        self.goal().is_rewritten().then(|| self.name())
    }

    pub fn wider(self) -> Option<Kind> {
        match self {
            Kind::Bounds => Some(Kind::Wider),
            Kind::Wider => Some(Kind::Widest),
            _ => None,
        }
    }
}
