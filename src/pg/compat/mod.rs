//! All differences between PostgreSQL 15, 16, 17 and 18.

mod executor;
mod explain;
mod nodes;
mod walkers;

pub use executor::*;
pub use explain::*;
pub use nodes::*;
pub use walkers::*;

use super::node::{Ptr, Root};
use super::{Oid, c, sys};
use std::ffi::{CStr, c_char, c_int};
use std::ptr::null_mut;

/// Whether ANALYZE of a table also analyzes those that inherit from it.
pub const ANALYZES_CHILDREN: bool = cfg!(feature = "pg18");

/// The column `stxkeys` of `pg_statistic_ext`.
pub(super) const STATISTICS_KEYS: i16 = if cfg!(any(feature = "pg15", feature = "pg16")) { 7 } else { 6 };

/// Its column `stxexprs`, and the column `indexprs` of `pg_index`.
pub(super) const STATISTICS_EXPRESSIONS: i16 = 9;
pub(super) const INDEX_EXPRESSIONS: i16 = 20;

/// The subtransactions that made a relation, and its present file, if those are of this transaction.
pub(super) fn file_births(relation: &sys::RelationData) -> [u32; 2] {
    cfg_select! {
        feature = "pg15" => { [relation.rd_createSubid, relation.rd_newRelfilenodeSubid] }
        _ => { [relation.rd_createSubid, relation.rd_newRelfilelocatorSubid] }
    }
}

/// # Safety
/// The description is valid, and has more than `at` attributes.
pub unsafe fn attribute(description: sys::TupleDesc, at: i32) -> sys::FormData_pg_attribute {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg18" => { *sys::TupleDescAttr(description, at) }
            _ => { *(*description).attrs.as_ptr().add(at as usize) }
        }
    }
}

/// A column's statistics target, unless it has the default.
pub(super) fn statistics_target(form: &sys::FormData_pg_attribute) -> Option<i32> {
    cfg_select! {
        any(feature = "pg15", feature = "pg16") => { Some(form.attstattarget as _).filter(|&target: &i32| target >= 0) }
        _ => {
            // SAFETY: a row of pg_attribute, pinned until it is released; the column is an int2.
            unsafe {
                let (tuple, mut null) = (sys::SearchSysCacheAttNum(form.attrelid, form.attnum).as_mut()?, false);
                let cache = sys::SysCacheIdentifier::ATTNUM as i32;
                let target = sys::SysCacheGetAttr(cache, tuple, sys::Anum_pg_attribute_attstattarget as i16, &mut null);
                sys::ReleaseSysCache(tuple);
                (!null).then_some(i32::from(target.value() as i16))
            }
        }
    }
}

/// The owner of a table or of its database may analyze it, and from 17 on, anyone with MAINTAIN.
pub(super) fn may_analyze(table: Oid, user: Oid) -> bool {
    // SAFETY: plain values.
    unsafe {
        cfg_select! {
            feature = "pg15" => { sys::pg_class_ownercheck(table, user) || sys::pg_database_ownercheck(sys::MyDatabaseId, user) }
            feature = "pg16" => {
                sys::object_ownercheck(sys::RelationRelationId, table, user) || sys::object_ownercheck(sys::DatabaseRelationId, sys::MyDatabaseId, user)
            }
            _ => {
                sys::pg_class_aclcheck(table, user, sys::ACL_MAINTAIN.into()) == sys::AclResult::ACLCHECK_OK
                    || sys::object_ownercheck(sys::DatabaseRelationId, sys::MyDatabaseId, user)
            }
        }
    }
}

/// Checks a level's privileges as the executor does.
pub(super) fn check_privileges(query: Ptr<sys::Query>, raises: bool) -> bool {
    // SAFETY: valid nodes.
    unsafe {
        cfg_select! {
            feature = "pg15" => { sys::ExecCheckRTPerms(query.rtable, raises) }
            _ => { sys::ExecCheckPermissions(query.rtable, query.rteperminfos, raises) }
        }
    }
}

/// # Safety
/// Both are valid, and the query may be changed.
pub(super) unsafe fn subquery_planner(
    global: *mut sys::PlannerGlobal,
    query: *mut sys::Query,
) -> *mut sys::PlannerInfo {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            any(feature = "pg15", feature = "pg16") => { sys::subquery_planner(global, query, null_mut(), false, 0.0) }
            _ => { sys::subquery_planner(global, query, null_mut(), false, 0.0, null_mut()) }
        }
    }
}

impl Ptr<sys::RestrictInfo> {
    /// Whether this repeats another clause, for another order of outer joins.
    pub fn is_repeat(self) -> bool {
        cfg_select! {
            feature = "pg15" => { false }
            _ => { self.is_clone }
        }
    }
}

impl Root {
    /// Whether an index in a set of relids names an outer join, as it can from 16 on.
    pub fn is_outer_join(self, index: usize) -> bool {
        cfg_select! {
            feature = "pg15" => { let _ = index; false }
            _ => {
                // SAFETY: null or a valid set.
                unsafe { sys::bms_is_member(index as i32, self.outer_join_rels) }
            }
        }
    }
}

/// Starts counting buffer accesses against `vacuum_cost_limit`.
pub(super) fn start_throttling() {
    // SAFETY: sets variables of this process.
    unsafe {
        cfg_select! {
            feature = "pg15" => { sys::VacuumCostActive = sys::VacuumCostDelay > 0.0; }
            _ => { sys::VacuumUpdateCosts(); }
        }
    }
}

/// The cost delay in milliseconds, and the cost limit.
pub(super) fn throttling() -> (f64, i32) {
    // SAFETY: reads variables of this process.
    unsafe {
        cfg_select! {
            feature = "pg15" => { (sys::VacuumCostDelay, sys::VacuumCostLimit) }
            _ => { (sys::vacuum_cost_delay, sys::vacuum_cost_limit) }
        }
    }
}

pub(super) fn counted_table(counts: &sys::PgStat_TableStatus) -> Oid {
    cfg_select! {
        feature = "pg15" => { counts.t_id }
        _ => { counts.id }
    }
}

/// Adds to `seq_tup_read`.
///
/// # Safety
/// An open table, whose scan has counted a row.
pub(super) unsafe fn count_returned_rows(table: sys::Relation, rows: i64) {
    // SAFETY: the caller's promise.
    let Some(status) = (unsafe { (*table).pgstat_info.as_mut() }) else { return };
    cfg_select! {
        feature = "pg15" => { status.t_counts.t_tuples_returned += rows; }
        _ => { status.counts.tuples_returned += rows; }
    }
}

/// The ID of a lock's holder, if that is a prepared transaction. Until a restart, it goes by the virtual
/// ID that it had in its session.
pub(super) fn prepared_id(holder: &sys::VirtualTransactionId) -> Option<u32> {
    let process = cfg_select! {
        any(feature = "pg15", feature = "pg16") => { holder.backendId }
        _ => { holder.procNumber }
    };
    if process < 0 {
        return Some(holder.localTransactionId);
    }
    // SAFETY: a valid virtual ID. It raises no error.
    let id = u32::from(unsafe { c::TwoPhaseGetXidByVirtualXID(*holder, &mut false) });
    (id != 0).then_some(id)
}

/// Where the present value of a setting comes from.
pub fn setting_source(name: &CStr) -> sys::GucSource::Type {
    // SAFETY: the list has this many settings, each with its name. From 16 on it is a new one.
    unsafe {
        let (settings, count) = cfg_select! {
            feature = "pg15" => { (sys::get_guc_variables(), sys::GetNumConfigOptions()) }
            _ => {{ let mut count = 0; (sys::get_guc_variables(&mut count), count) }}
        };
        let mut settings = std::slice::from_raw_parts(settings, count as usize).iter().map(|&setting| &*setting);
        settings
            .find(|setting| CStr::from_ptr(setting.name) == name)
            .map_or(sys::GucSource::PGC_S_DEFAULT, |setting| setting.source)
    }
}

/// # Safety
/// `handler` may run at any moment.
pub(super) unsafe fn on_signal(signal: u32, handler: unsafe extern "C-unwind" fn(c_int)) {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg18" => { sys::pqsignal_be(signal as c_int, Some(handler)); }
            _ => { sys::pqsignal(signal as c_int, Some(handler)); }
        }
    }
}

/// From 18 on, a path counts its disabled nodes apart from its cost.
pub fn inherit_disabling(path: &mut sys::Path, child: &sys::Path) {
    cfg_select! {
        feature = "pg18" => { path.disabled_nodes += child.disabled_nodes; }
        _ => { let _ = (path, child); }
    }
}

/// Gives a query its identifier.
///
/// # Safety
/// The query is valid, and of this text.
pub(super) unsafe fn jumble(query: *mut sys::Query, text: *const c_char) {
    // SAFETY: the caller's promise. The setting is put back, also after an error.
    unsafe {
        let setting =
            std::ptr::replace(&raw mut sys::compute_query_id, sys::ComputeQueryIdType::COMPUTE_QUERY_ID_ON as i32);
        let outcome = super::error::catch(|| {
            cfg_select! {
                feature = "pg15" => { sys::JumbleQuery(query, text) }
                _ => {{ let _ = text; sys::JumbleQuery(query) }}
            }
        });
        sys::compute_query_id = setting;
        outcome.unwrap_or_else(|report| report.raise());
    }
}

pub(super) fn may_execute(function: Oid, user: Oid) -> bool {
    // SAFETY: plain values.
    let result = unsafe {
        cfg_select! {
            feature = "pg15" => { sys::pg_proc_aclcheck(function, user, sys::ACL_EXECUTE) }
            _ => { sys::object_aclcheck(sys::ProcedureRelationId, function, user, sys::ACL_EXECUTE.into()) }
        }
    };
    result == sys::AclResult::ACLCHECK_OK
}

/// Does what an Agg node does for each of its aggregates when it starts.
pub fn check_aggregate(function: Oid) {
    // SAFETY: plain values, and a variable of this process.
    unsafe {
        if !may_execute(function, sys::GetUserId()) {
            sys::aclcheck_error(
                sys::AclResult::ACLCHECK_NO_PRIV,
                sys::ObjectType::OBJECT_AGGREGATE,
                sys::get_func_name(function),
            );
        } else if (&raw const sys::object_access_hook).read().is_some() {
            sys::RunFunctionExecuteHook(function);
        }
    }
}

/// The order of a relation's list of paths.
pub(super) fn order_by_cost(a: &sys::Path, b: &sys::Path) -> std::cmp::Ordering {
    let by_cost = a.total_cost.total_cmp(&b.total_cost);
    cfg_select! {
        feature = "pg18" => { a.disabled_nodes.cmp(&b.disabled_nodes).then(by_cost) }
        _ => { by_cost }
    }
}

/// Whether a path does what an `enable_` setting would rather not have.
pub fn is_disabled(path: &sys::Path) -> bool {
    cfg_select! {
        feature = "pg18" => { path.disabled_nodes > 0 }
        // SAFETY: reads a variable of this process.
        _ => { path.startup_cost >= unsafe { sys::disable_cost } }
    }
}

/// # Safety
/// An open table, one of its indexes, and a snapshot that outlasts the scan.
pub unsafe fn begin_index_scan(
    table: sys::Relation,
    index: sys::Relation,
    snapshot: sys::Snapshot,
    keys: i32,
) -> sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg18" => { sys::index_beginscan(table, index, snapshot, null_mut(), keys, 0) }
            _ => { sys::index_beginscan(table, index, snapshot, keys, 0) }
        }
    }
}

/// Gives a query the range table that a parser's state has.
pub(super) fn take_range_table(query: &mut sys::Query, parser: &sys::ParseState) {
    query.rtable = parser.p_rtable;
    #[cfg(not(feature = "pg15"))]
    {
        query.rteperminfos = parser.p_rteperminfos;
    }
}

/// Makes a query need no privilege.
///
/// # Safety
/// The query is valid, and may be changed.
pub(super) unsafe fn require_nothing(query: &mut sys::Query) {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg15" => {
                for cell in super::node::cells(query.rtable) {
                    (*cell.ptr_value.cast::<sys::RangeTblEntry>()).requiredPerms = 0;
                }
            }
            _ => {
                for cell in super::node::cells(query.rteperminfos) {
                    (*cell.ptr_value.cast::<sys::RTEPermissionInfo>()).requiredPerms = 0;
                }
            }
        }
    }
}
