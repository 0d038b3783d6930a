//! What a pause has to do for the connections of `postgres_fdw`, which both plans share.
//!
//! Each connection has one remote transaction, at REPEATABLE READ, so both plans see one remote snapshot. For each of our subtransactions
//! it gets a savepoint. A rollback cancels the remote query and returns to that savepoint, which leaves the first plan's cursors as they are.
//! Two things must not be cancelled, so [`connect`] does them before the timer is set:
//!
//! - Setting a savepoint. `postgres_fdw` would give up the connection, and the statement with it.
//! - Waiting for rows that an asynchronous scan of the first plan has asked for.
//!
//! `postgres_fdw` exports nothing. So this starts copies of the first plan's scans, each with a remote query of ours.

use super::beside::start_beside;
use super::{Node, is_row};
use crate::join::plan::custom::{list, made};
use crate::pg::c::standard_ExecutorEnd;
use crate::pg::error::forward;
use crate::pg::memory::Context;
use crate::pg::node::cells;
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::running::execution::Execution;
use crate::pg::storage::foreign::remote_name;
use crate::pg::{Oid, sys, text};
use crate::safety::Assessment;
use std::ptr::null_mut;

/// A scan of the first plan, and one of the foreign tables that it reads.
type Scan = (Plan, Oid);

fn scans(statement: Statement) -> Vec<Scan> {
    let entries: Vec<_> = statement.rtable().collect();
    let mut scans: Vec<Scan> = Vec::new();
    for plan in statement.nodes().filter(|plan| plan.type_ == sys::NodeTag::T_ForeignScan) {
        let read = plan.scanned().into_iter().map(|index| entries[index - 1]);
        scans.extend(
            read.filter(|entry| entry.relkind as u8 == sys::RELKIND_FOREIGN_TABLE).map(|entry| (plan, entry.relid)),
        );
    }
    scans
}

/// It gives a row if reading the remote relation may call a function: if that or one of its children is not a stored table, or it has a
/// policy. Its last condition only locks the relation, so that the answer holds until the transaction ends.
fn question(table: Oid) -> String {
    let name = remote_name(table);
    let oid = format!("{}::regclass::oid", text::literal(&name));
    format!(
        "WITH RECURSIVE family (id) AS (SELECT {oid} UNION SELECT inhrelid FROM pg_inherits, family WHERE inhparent = id)
         SELECT NULL FROM family WHERE (SELECT relkind FROM pg_class WHERE oid = id) NOT IN ('r', 'm', 'p')
             OR row_security_active({oid}) OR EXISTS (SELECT FROM {name} WHERE false)"
    )
}

/// A copy of a scan that gives an empty row for each row of a remote query.
fn with_query(scan: Plan, sql: &str) -> *mut sys::ForeignScan {
    // SAFETY: a scan of `postgres_fdw`, whose private list has its query, the columns that it fetches, and then what may stay.
    unsafe {
        let mut copy = *scan.raw().cast::<sys::ForeignScan>();
        let query = sys::makeString(sys::pstrdup(text::encode(sql).as_ptr())).cast();
        let rest = cells(copy.fdw_private)[2..].iter().map(|cell| cell.ptr_value);
        copy.fdw_private = list([query, null_mut()].into_iter().chain(rest));
        copy.scan.plan = sys::Plan { type_: scan.type_, ..Default::default() };
        (copy.fdw_exprs, copy.fdw_recheck_quals) = (null_mut(), null_mut());
        made(copy)
    }
}

/// Starts such copies beside the first plan, gives `work` their states, and ends them.
fn with_started<T>(first: Execution, copies: Vec<*mut sys::ForeignScan>, work: impl FnOnce(Vec<Node>) -> T) -> T {
    let statement = first.statement().with_same_nodes();
    // SAFETY: a statement of our own, whose plans are the copies. Each gets a state, and none is used after the end.
    unsafe {
        let own = &mut *statement.raw();
        (own.planTree, own.subplans) = (copies[0].cast(), list(copies[1..].iter().copied()));
        (own.jitFlags, own.parallelModeNeeded) = (0, false);
        let execution = start_beside(first, statement, 0);
        let others = cells((*execution.estate).es_subplanstates).iter().map(|cell| cell.ptr_value.cast());
        let result = work(std::iter::once(execution.planstate).chain(others).collect());
        (*execution.estate).es_finished = true;
        forward(|| standard_ExecutorEnd(execution.raw()));
        result
    }
}

/// Makes each connection of a first plan idle, and gives it a savepoint for each open subtransaction.
pub(super) fn connect(first: Execution) {
    // `lpbound_plans` also times a plan that has no trial, such as one with another wrapper.
    if first.statement().has_foreign_table() && Assessment::of(first.statement()).obstacle.is_none() {
        Context::scratch(|| {
            let copies: Vec<_> = scans(first.statement()).into_iter().map(|(scan, _)| with_query(scan, "")).collect();
            if !copies.is_empty() {
                with_started(first, copies, drop);
            }
        });
    }
}

/// A foreign table of a first plan that may not be read twice. It asks the servers, and so is for a pause.
pub fn unsafe_table(first: Execution) -> Option<Oid> {
    let scans = Some(scans(first.statement())).filter(|scans| !scans.is_empty())?;
    let copies = scans.iter().map(|&(scan, table)| with_query(scan, &question(table))).collect();
    let at = with_started(first, copies, |states| states.into_iter().position(has_row))?;
    Some(scans[at].1)
}

fn has_row(scan: Node) -> bool {
    // SAFETY: the state of a started scan.
    unsafe { is_row(sys::ExecProcNode(scan)) }
}
