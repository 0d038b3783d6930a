//! What the planner tells the executor of a multiway join.

use super::custom::Provider;
use crate::pg::Oid;
use crate::pg::planning::plan::Plan;
use lpbound_core::evaluate::{Outer, OuterKind, Set};
use serde::{Deserialize, Serialize};

/// How a key becomes a word.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Form {
    Word,
    /// By a fingerprint of its bytes.
    Bytes,
    /// Other keys may get the same word.
    Hash,
}

/// What becomes of a row whose key is NULL.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Nulls {
    Dropped,
    Marked,
    /// The word says only whether it is. Beside a marked key, this tells NULL from the value that has the same word.
    Flagged,
}

/// The value that an input gives a variable. The plan has one expression for each.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct KeySource {
    pub input: usize,
    pub variable: usize,
    pub collation: Oid,
    pub form: Form,
    pub nulls: Nulls,
}

/// How often the node gives a row that stands for several.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Repeats {
    Each,
    /// Repeats would change nothing.
    Once,
    /// Once, with their number.
    Weighted,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Blueprint {
    /// The estimate of the join's rows.
    pub rows: f64,
    pub repeats: Repeats,
    /// Whether aggregates above it could take weights.
    pub is_aggregated: bool,
    /// Whether its cost rests on no guess: it lists no rows, and is linear in its inputs or has a bound.
    pub is_sure: bool,
    /// Whether all its rows are likely to be asked for, so that the first may wait.
    pub is_read_whole: bool,
    /// The inputs whose reading the processes of a parallel plan share.
    pub partial: Set,
    /// One of those, if each process joins only the rows of it that it has read. With none, they share the search instead.
    pub private: Set,
    pub keys: Vec<KeySource>,
    pub outers: Vec<Outer>,
    /// It gives its rows once for each of these, with only these inputs' columns.
    pub streams: Vec<Set>,
}

impl Blueprint {
    /// The inputs that give no columns.
    pub fn hidden(&self) -> Set {
        self.outers.iter().filter(|outer| outer.kind != OuterKind::Left).fold(0, |set, outer| set | 1 << outer.right)
    }

    /// `None` for any other node.
    pub fn of(plan: Plan) -> Option<Blueprint> {
        plan.private(Provider::Multiway)
    }
}
