//! What a user may learn of a table from a bound or an estimate.

use super::column::{Var, is_computed};
use crate::pg::lookup;
use crate::pg::node::{Rel, Root};

/// Whether the current user could read for themselves all rows of a table, with the columns that the query uses. Otherwise a bound rests
/// only on what the system catalogs tell everyone: the table's size, its keys and its partitions.
pub(super) fn may_see_rows(root: Root, rel: Rel, wanted: &[Option<Var>]) -> bool {
    let entry = root.entry(rel);
    if !entry.securityQuals.is_null() || lookup::has_hidden_rows(entry.relid) {
        return false;
    } else if lookup::may_read(entry.relid) {
        return true;
    }
    let expressions = rel.baserestrictinfo().map(|filter| filter.clause()).chain(rel.reltarget().exprs());
    let columns = expressions.flat_map(|expression| expression.columns()).chain(wanted.iter().flatten().copied());
    // No bound uses a system column. The columns of a collected expression are among the others.
    let mut own = columns.filter(|&var| var.varno as u32 == rel.relid && var.varattno >= 0 && !is_computed(var));
    lookup::may_count(entry.relid) && own.all(|var| lookup::may_read_column(entry.relid, var.varattno))
}

/// The planner, like PostgreSQL's own, relies on the executor's check of privileges, except below a view that is meant as a barrier.
pub(super) fn may_plan_with_statistics(root: Root, rel: Rel) -> bool {
    let entry = root.entry(rel);
    let mut above = std::iter::successors(root.parent_root(), |level| level.parent_root());
    let is_behind_barrier = above.any(|level| level.parse().rtable().any(|entry| entry.security_barrier));
    entry.securityQuals.is_null() && (!is_behind_barrier || lookup::may_read_whole(entry.relid))
}
