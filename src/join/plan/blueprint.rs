//! What the planner tells the executor.

use super::custom::Provider;
use crate::pg::Oid;
use crate::pg::planning::plan::Plan;
use lpbound_core::engine::{Order, Program, Role};
use lpbound_core::evaluate::Set;
use serde::{Deserialize, Serialize};

/// The most times that the processes of a parallel plan can wait for each other.
pub const MOST_MEETINGS: usize = 256;

/// How a column of the scan tuple follows from the fields of a record of the result.
#[derive(Clone, Serialize, Deserialize)]
pub enum Output {
    Field(usize),
    Count(usize),
    /// With the count of the values that are not NULL.
    Sum {
        sum: usize,
        role: Role,
        count: usize,
        is_average: bool,
    },
    /// The aggregate's own functions, on the entries of some lists for which the filter is true.
    Collection {
        filter: Option<usize>,
        arguments: Vec<usize>,
        sorted_by: Vec<SortKey>,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SortKey {
    pub argument: usize,
    pub order: Order,
    pub nulls_first: bool,
}

/// One of the program's orders.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Ordering {
    pub operator: Oid,
    pub collation: Oid,
    /// The function that hashes the values which it finds equal, if there is one.
    pub hash: Option<Oid>,
}

/// What a node's rows are.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Gives {
    /// Those of the join. This field says how often each is given, if not once.
    Rows(Option<usize>),
    /// One, whose first field has their number.
    Count,
    Groups,
}

#[derive(Serialize, Deserialize)]
pub struct Blueprint {
    pub program: Program,
    /// The program's inputs that the node has plans for, and those of which each process reads a part.
    pub inputs: Set,
    pub partial: Set,
    pub orders: Vec<Ordering>,
    pub outputs: Vec<Output>,
    /// The calls without arguments that have to be true for any input to have rows.
    pub gates: Vec<usize>,
    pub gives: Gives,
    /// The estimate of the join's rows.
    pub rows: f64,
    /// What the same step would cost with PostgreSQL's joins.
    pub rivals: f64,
    /// Whether all its rows are likely to be asked for, so that the first may wait.
    pub is_read_whole: bool,
}

impl Blueprint {
    /// `None` for any other node.
    pub fn of(plan: Plan) -> Option<Blueprint> {
        plan.private(Provider::Join).or_else(|| plan.private(Provider::Aggregate))
    }
}
