//! Nodes and fields of a plan that only some versions have.

use crate::pg::sys::{self, NodeTag};

/// The kinds of expression that 15 does not have, but a later version's plan may.
pub const LATER_EXPRESSIONS: &[NodeTag] = &[
    #[cfg(not(feature = "pg15"))]
    NodeTag::T_JsonConstructorExpr,
    #[cfg(not(feature = "pg15"))]
    NodeTag::T_JsonIsPredicate,
    #[cfg(not(feature = "pg15"))]
    NodeTag::T_JsonValueExpr,
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    NodeTag::T_JsonBehavior,
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    NodeTag::T_JsonExpr,
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    NodeTag::T_MergeSupportFunc,
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    NodeTag::T_WindowFuncRunCondition,
    #[cfg(feature = "pg18")]
    NodeTag::T_ReturningExpr,
];

/// Whether an Append or a MergeAppend leaves out partitions as it runs.
macro_rules! prunes {
    ($append:expr) => {
        cfg_select! {
            feature = "pg18" => { $append.part_prune_index >= 0 }
            _ => { !$append.part_prune_info.is_null() }
        }
    };
}

pub(crate) use prunes;

/// What a MERGE tests again on a row that another transaction has changed, from 17 on.
pub fn merge_conditions(writer: &sys::ModifyTable) -> *mut sys::List {
    cfg_select! {
        any(feature = "pg15", feature = "pg16") => { let _ = writer; std::ptr::null_mut() }
        _ => { writer.mergeJoinConditions }
    }
}

/// From 18 on, a query's range table has an entry for its groups.
pub const GROUP_ENTRY: Option<sys::RTEKind::Type> = cfg_select! {
    feature = "pg18" => { Some(sys::RTEKind::RTE_GROUP) }
    _ => { None }
};

/// The keys of such an entry, or else no list.
pub fn group_keys(entry: &sys::RangeTblEntry) -> *mut sys::List {
    cfg_select! {
        feature = "pg18" => { entry.groupexprs }
        _ => { let _ = entry; std::ptr::null_mut() }
    }
}

/// Gives a query with a copy of another's range table the privileges that this needs. Before 16 they are in its entries.
pub fn copy_privileges(from: &sys::Query, to: &mut sys::Query) {
    cfg_select! {
        feature = "pg15" => { let _ = (from, to); }
        // SAFETY: null or a valid list.
        _ => { to.rteperminfos = unsafe { sys::copyObjectImpl(from.rteperminfos.cast()) }.cast(); }
    }
}

/// From 16 on, a column names the outer joins that may make it NULL.
pub fn mark_nulled(column: &mut sys::Var, join: usize) {
    cfg_select! {
        feature = "pg15" => { let _ = (column, join); }
        // SAFETY: makes a set.
        _ => { column.varnullingrels = unsafe { sys::bms_make_singleton(join as i32) }; }
    }
}

/// The numbers are those of a B-tree's strategies.
pub fn set_row_strategy(row: &mut sys::RowCompareExpr, strategy: i32) {
    cfg_select! {
        feature = "pg18" => { row.cmptype = strategy as _; }
        _ => { row.rctype = strategy as _; }
    }
}
