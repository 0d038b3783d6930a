//! What the engine's nodes in a finished plan show, and what they say of it.

use super::blueprint::{Blueprint, Gives};
use crate::pg::planning::paths::rows_of_one_process;
use crate::pg::planning::plan::{Plan, Statement, jit_flags_for};

/// Makes each node that does not group show its join's estimate, whatever the number of rows in which it gives them.
pub fn finish(statement: Statement) {
    let (mut own_cost, mut workers) = (0.0, 0);
    for node in statement.nodes() {
        workers = node.workers().unwrap_or(workers);
        let Some(blueprint) = Blueprint::of(node) else { continue };
        if blueprint.gives != Gives::Groups {
            node.set_rows(rows_of_one_process(blueprint.rows, if node.parallel_aware { workers } else { 0 }));
        }
        own_cost += node.total_cost;
    }
    // Compiling expressions does not speed up the engine.
    statement.limit_jit(jit_flags_for(statement.planTree().total_cost - own_cost));
}

/// Whether a node's rows are the groups of its join.
pub fn gives_groups(node: Plan) -> bool {
    Blueprint::of(node).is_some_and(|blueprint| blueprint.gives == Gives::Groups)
}

/// The estimate of the rows of a node's join, if it is the engine's.
pub fn join_rows(node: Plan) -> Option<f64> {
    Blueprint::of(node).map(|blueprint| blueprint.rows)
}

/// What PostgreSQL's own nodes would cost in the place of one of the engine's, with the same estimates.
pub fn spared_cost(node: Plan) -> Option<f64> {
    Blueprint::of(node).map(|blueprint| blueprint.rivals)
}
