//! What a plan allows in one execution, and in one run of that. Plans are cached, so this is checked each time.

use super::first::{Assessment, Reading};
use super::reason::Reason;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::running::execution::{Execution, Run};
use crate::pg::snapshot::{Snapshot, Written};
use crate::pg::storage::activity;
use crate::pg::storage::table::Table;
use crate::pg::sys::{self, NodeTag};
use crate::pg::{Oid, xact};

/// When a second plan may take over from the first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Switch {
    /// In this run, or in a cursor's later ones.
    InAnyRun,
    InThisRun,
    /// Only with fewer rows than this run has asked for. The first plan would then have ended in this run too.
    BelowRows(u64),
}

impl Switch {
    pub fn too_many_rows(self) -> u64 {
        if let Switch::BelowRows(rows) = self { rows } else { u64::MAX }
    }
}

/// Whether a plan's rows may be held back, and the plan paused.
pub fn check_execution(plan: &Assessment) -> Result<(), Reason> {
    plan.obstacle.map_or(Ok(()), Err)?;
    // What a lost attempt has read would count as a conflict.
    if xact::is_serializable() { Err(Reason::Serializable) } else { Ok(()) }
}

/// The same for an execution's first run. This is invariant 2, for what the client may do between runs.
pub fn check_run(plan: &Assessment, run: Run) -> Result<Switch, Reason> {
    check_execution(plan)?;
    let execution = run.execution;
    let first = execution.statement();
    let rows = run.rows().filter(|_| !execution.runs_once());
    let may_rest_on_row = (rows.is_some() || execution.may_scroll()) && first.rowMarks.is_null();
    if may_rest_on_row && execution.is_cursor() && is_updatable(first.planTree()) {
        return Err(Reason::Updatable);
    }
    match plan.reading {
        // A volatile function would be called for other rows than those given. A cursor that moves back would need those again.
        Reading::Never if plan.has_volatile_outputs || execution.may_scroll() => Ok(Switch::InThisRun),
        Reading::Never => Ok(Switch::InAnyRun),
        Reading::BeforeFirstRow => Ok(Switch::InThisRun),
        Reading::FromStart if execution.is_cursor() => Err(Reason::SessionAndClient),
        _ if execution.may_scroll() || (rows.is_some() && plan.has_volatile_outputs) => Err(Reason::SessionAndClient),
        _ => Ok(rows.map_or(Switch::InThisRun, Switch::BelowRows)),
    }
}

/// Whether WHERE CURRENT OF may ask a cursor with this plan for the place of its scan.
fn is_updatable(plan: Plan) -> bool {
    let passes_on =
        matches!(plan.type_, NodeTag::T_Result | NodeTag::T_Limit | NodeTag::T_SubqueryScan | NodeTag::T_Append);
    if passes_on { plan.children().into_iter().any(is_updatable) } else { !plan.scanned().is_empty() }
}

/// Invariants 4 and 5: whether any plan but PostgreSQL's own may run in an execution, with or without a trial.
pub fn check_own_plan(plan: &Assessment, execution: Execution, statement: Statement) -> Result<(), Reason> {
    // Where the clocks skip an hour, local times are not in the order of their instants, and two are the same instant. What a join
    // makes of that depends on how it joins.
    if plan.joins_local_time && xact::time_zone_shifts() {
        return Err(Reason::LocalTime);
    }
    let Some(snapshot) = execution.snapshot() else { return Ok(()) };
    let mut tables = statement.rtable().filter(|entry| entry.rtekind == sys::RTEKind::RTE_RELATION);
    if tables.all(|entry| has_sure_keys(&snapshot, entry.relid, entry.rellockmode)) {
        Ok(())
    } else {
        Err(Reason::Constraint)
    }
}

/// Whether a snapshot sees no two rows of a table that one of its unique indexes rules out.
pub fn has_sure_keys(snapshot: &Snapshot, id: Oid, lock: i32) -> bool {
    // The lock is granted at once if we hold it, whoever waits. Otherwise this is a partition that the plan does not read.
    let Some(table) = Table::open(id, lock, false) else { return true };
    // A snapshot for a whole transaction still sees a row that another has deleted, and so has made room for our row or our index.
    let sees_deleted = xact::has_one_snapshot() && xact::has_id() && !table.is_private();
    let has_written = sees_deleted && (!activity::is_counting() || activity::pending(id).counts[0] > 0);
    let is_sure = table.index_ids().into_iter().all(|index| match snapshot.unique_index(index) {
        None => true,
        Some(Written::Before) => !has_written,
        Some(Written::BeforeByUs) => !sees_deleted,
        Some(Written::After) => false,
    });
    table.unlock(lock);
    is_sure
}
