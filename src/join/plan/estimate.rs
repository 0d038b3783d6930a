//! What the engine asks of the statistics.

use crate::pg::node::Rel;

/// For the joins of one level. Each bound is `None` if there is none.
pub trait Estimate {
    fn bound(&self, rels: &[Rel]) -> Option<f64>;
    /// A bound on the pairs of rows of two joins whose keys are equal, also where a semi or anti join gives none of them.
    fn pairs(&self, left: &[Rel], right: &[Rel]) -> Option<f64>;
    /// Whether any other plan of a join is to be feared, since it may form far more rows than it expects.
    fn is_blind(&self, rel: Rel) -> bool;
}
