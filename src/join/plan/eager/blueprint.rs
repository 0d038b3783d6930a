//! What the planner tells the executor of eager aggregation.

use crate::join::plan::Provider;
use crate::pg::Oid;
use crate::pg::planning::plan::Plan;
use lpbound_core::eager::Program;
use lpbound_core::evaluate::Set;
use serde::{Deserialize, Serialize};

/// How a column of the scan tuple follows from a group's records. Fields are those of the first stream, unless another is named.
#[derive(Clone, Serialize, Deserialize)]
pub enum Output {
    Field(usize),
    Count(usize),
    /// With the count of the values that are not NULL.
    Sum {
        sum: usize,
        count: usize,
        is_numeric: bool,
        is_average: bool,
    },
    /// The records in which a field is not NULL.
    CountOf {
        stream: usize,
        field: usize,
    },
    SumOf {
        stream: usize,
        field: usize,
    },
    /// The aggregate's own functions, on the records in which the filter is true.
    Aggregate {
        stream: usize,
        filter: Option<usize>,
        arguments: Vec<usize>,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Blueprint {
    pub program: Program,
    /// The program's inputs that the node has plans for.
    pub inputs: Set,
    /// For each of the program's orders, the operator and the collation to sort by.
    pub orders: Vec<(Oid, Oid)>,
    pub outputs: Vec<Output>,
    /// Whether the first stream has one record for each group, and no output of its own.
    pub has_main_stream: bool,
    /// The field that says how often a group is given, if not once.
    pub repeats: Option<usize>,
    /// The estimate of the join's rows.
    pub rows: f64,
    /// Whether the node is the step that groups them, and not the join itself.
    pub gives_groups: bool,
    /// Whether its cost rests on no guess.
    pub is_sure: bool,
}

impl Blueprint {
    /// `None` for any other node.
    pub fn of(plan: Plan) -> Option<Blueprint> {
        plan.private(Provider::Eager)
    }
}
