//! The nodes that a plan may have, and what each computes. This is all that the module reads of PostgreSQL's structs.
//!
//! SAFETY, for all functions here: a node is cast only to what its tag says, and its fields are null or of their declared kinds.

use super::reason::Reason;
use crate::pg::node::{Node, Ptr, cells};
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, compat, sys, valid};
use std::ffi::{CStr, c_char};
use sys::NodeTag::*;

/// # Safety
/// `Kind` is the struct of the node's tag.
unsafe fn view<Kind>(plan: Plan) -> Ptr<Kind> {
    // SAFETY: the caller's promise.
    unsafe { Ptr::new(plan.raw().cast()) }.expect("a plan")
}

/// The expressions that a node computes beside its target list. A writer computes them as it writes a row.
pub(super) fn expressions(plan: Plan) -> Result<Vec<Node>, Reason> {
    let mut found: Vec<*mut sys::Node> = vec![plan.qual.cast()];
    macro_rules! fields {
        ($kind:ident: $($($field:ident).+),+) => { found.extend([$(view::<sys::$kind>(plan).$($field).+.cast()),+]) };
    }
    // SAFETY: see the module's comment.
    unsafe {
        match plan.type_ {
            T_SeqScan | T_SubqueryScan | T_CteScan | T_NamedTuplestoreScan | T_WorkTableScan => {}
            T_Append | T_MergeAppend | T_RecursiveUnion | T_SetOp | T_BitmapAnd | T_BitmapOr => {}
            T_Sort | T_IncrementalSort | T_Material | T_Hash | T_Gather | T_GatherMerge => {}
            T_Agg | T_Group | T_Unique | T_ProjectSet | T_LockRows => {}
            T_SampleScan => fields!(SampleScan: tablesample),
            T_IndexScan => fields!(IndexScan: indexqualorig, indexorderbyorig),
            T_IndexOnlyScan => fields!(IndexOnlyScan: indexqual, indexorderby),
            T_BitmapIndexScan => fields!(BitmapIndexScan: indexqualorig),
            T_BitmapHeapScan => fields!(BitmapHeapScan: bitmapqualorig),
            T_TidScan => fields!(TidScan: tidquals),
            T_TidRangeScan => fields!(TidRangeScan: tidrangequals),
            T_FunctionScan => fields!(FunctionScan: functions),
            T_TableFuncScan => fields!(TableFuncScan: tablefunc),
            T_ValuesScan => fields!(ValuesScan: values_lists),
            T_NestLoop => fields!(NestLoop: join.joinqual),
            T_MergeJoin => fields!(MergeJoin: join.joinqual, mergeclauses),
            T_HashJoin => fields!(HashJoin: join.joinqual, hashclauses),
            T_Memoize => fields!(Memoize: param_exprs),
            T_Result => fields!(Result: resconstantqual),
            T_Limit => fields!(Limit: limitOffset, limitCount),
            T_WindowAgg => fields!(WindowAgg: startOffset, endOffset, runCondition),
            T_CustomScan if is_ours(plan) => fields!(CustomScan: custom_exprs, custom_scan_tlist),
            T_ModifyTable => {
                fields!(ModifyTable: returningLists, withCheckOptionLists, onConflictSet, onConflictWhere, mergeActionLists);
                found.push(compat::merge_conditions(&view(plan)).cast());
            }
            T_ForeignScan => fields!(ForeignScan: fdw_exprs, fdw_recheck_quals, fdw_scan_tlist),
            _ => return Err(Reason::UnknownNode),
        }
        Ok(found.into_iter().filter_map(|node| Node::new(node)).collect())
    }
}

fn is_ours(custom: Plan) -> bool {
    // SAFETY: see the module's comment. A provider has a name.
    let name = unsafe { CStr::from_ptr((*view::<sys::CustomScan>(custom).methods).CustomName) };
    name.to_bytes().starts_with(b"LpBound")
}

/// The functions by which a window finds the ends of a RANGE frame.
pub(super) fn frame_functions(plan: Plan) -> impl Iterator<Item = Oid> {
    // SAFETY: see the module's comment.
    let window = (plan.type_ == T_WindowAgg).then(|| unsafe { view::<sys::WindowAgg>(plan) });
    window.into_iter().flat_map(|window| [window.startInRangeFunc, window.endInRangeFunc]).filter_map(valid)
}

pub(super) fn prunes_partitions(plan: Plan) -> bool {
    // SAFETY: see the module's comment.
    unsafe {
        match plan.type_ {
            T_Append => compat::prunes!(view::<sys::Append>(plan)),
            T_MergeAppend => compat::prunes!(view::<sys::MergeAppend>(plan)),
            _ => false,
        }
    }
}

/// How an Agg node groups, unless it has grouping sets.
pub(super) fn strategy(plan: Plan) -> Option<sys::AggStrategy::Type> {
    // SAFETY: see the module's comment.
    let aggregate = (plan.type_ == T_Agg).then(|| unsafe { view::<sys::Agg>(plan) })?;
    aggregate.groupingSets.is_null().then_some(aggregate.aggstrategy)
}

/// The number of the WITH clause that a node scans.
pub(super) fn scanned_cte(plan: Plan) -> Option<i32> {
    // SAFETY: see the module's comment.
    (plan.type_ == T_CteScan).then(|| unsafe { view::<sys::CteScan>(plan) }.ctePlanId)
}

pub(super) fn sets_parameter(init_plan: Ptr<sys::SubPlan>, number: i32) -> bool {
    // SAFETY: a list of integers.
    unsafe { cells(init_plan.setParam).iter().any(|cell| cell.int_value == number) }
}

fn as_writer(plan: Plan) -> Option<Ptr<sys::ModifyTable>> {
    // SAFETY: see the module's comment.
    (plan.type_ == T_ModifyTable).then(|| unsafe { view(plan) })
}

/// Whether a node runs a part of the plan again for a row that another transaction has changed.
pub(super) fn rechecks(plan: Plan) -> bool {
    plan.type_ == T_LockRows || as_writer(plan).is_some_and(|writer| writer.operation != sys::CmdType::CMD_INSERT)
}

/// The tables that a node writes to. `None` if it routes rows to partitions, which are only known as it runs.
pub(super) fn targets(statement: Statement, plan: Plan) -> Option<Vec<Oid>> {
    let Some(writer) = as_writer(plan) else { return Some(Vec::new()) };
    let entries: Vec<Ptr<sys::RangeTblEntry>> = statement.rtable().collect();
    // SAFETY: a list of integers.
    let listed = unsafe { cells(writer.resultRelations).iter().map(|cell| cell.int_value as usize) };
    let targets: Vec<_> = listed.chain([writer.nominalRelation as usize]).map(|index| entries[index - 1]).collect();
    let is_partitioned = targets.iter().any(|entry| entry.relkind as u8 == sys::RELKIND_PARTITIONED_TABLE);
    let inserts = [sys::CmdType::CMD_INSERT, sys::CmdType::CMD_MERGE].contains(&writer.operation);
    let routes = is_partitioned && (inserts || writer.partColsUpdated);
    (!routes).then(|| targets.iter().map(|entry| entry.relid).collect())
}

fn parsed(text: *const c_char) -> Option<Node> {
    // SAFETY: null, or the text of an expression from the catalog.
    (!text.is_null()).then(|| unsafe { Node::new(sys::stringToNode(text).cast()) })?
}

/// The CHECK constraints of a table and the conditions of its triggers. `None` if a trigger fires before the statement's end.
pub(super) fn row_conditions(table: &Table) -> Option<Vec<Node>> {
    let is_after =
        |trigger: &sys::Trigger| trigger.tgtype as u32 & sys::TRIGGER_TYPE_TIMING_MASK == sys::TRIGGER_TYPE_AFTER;
    let triggers = table.triggers();
    let conditions = triggers.iter().map(|trigger| trigger.tgqual);
    triggers
        .iter()
        .all(is_after)
        .then(|| conditions.filter_map(|text| parsed(text)).chain(table.check_expressions()).collect())
}

/// The CHECK constraints of a domain and of those that it is based on.
pub(super) fn domain_checks(domain: Oid) -> Vec<Node> {
    // SAFETY: the reference stays in the current context, whose end releases it. Its list has the states of constraints.
    unsafe {
        let reference = sys::palloc0(size_of::<sys::DomainConstraintRef>()).cast::<sys::DomainConstraintRef>();
        sys::InitDomainConstraintRef(domain, reference, sys::CurrentMemoryContext, false);
        let states =
            cells((*reference).constraints).iter().map(|cell| cell.ptr_value.cast::<sys::DomainConstraintState>());
        states.filter_map(|state| Node::new((*state).check_expr.cast())).collect()
    }
}
