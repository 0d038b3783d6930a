//! The planner's hooks. Each forwards to the hook that was there before, and calls one function.
//!
//! Other code's errors pass by untouched: a hook forwards from a frame that holds nothing to drop,
//! or else through [`forward`].

use crate::join::plan::{listed_rels, own_search};
use crate::pg::c::standard_planner;
use crate::pg::error::{forward, guard};
use crate::pg::node::{Ptr, Rel, Root};
use crate::pg::planning::paths::JoinCall;
use crate::pg::planning::plan::Arguments;
use crate::pg::planning::statistic::StatisticCall;
use crate::pg::sys;
use crate::planner::{self, Paths};
use crate::translate::Stage;
use std::ffi::{c_char, c_int, c_void};

#[derive(Clone, Copy)]
struct Previous {
    planner: sys::planner_hook_type,
    scan: sys::set_rel_pathlist_hook_type,
    join: sys::set_join_pathlist_hook_type,
    search: sys::join_search_hook_type,
    upper: sys::create_upper_paths_hook_type,
    statistic: sys::get_relation_stats_hook_type,
}

static PREVIOUS: once_cell::sync::OnceCell<Previous> = once_cell::sync::OnceCell::new();

fn previous() -> &'static Previous {
    PREVIOUS.get().unwrap_or(&Previous {
        planner: None,
        scan: None,
        join: None,
        search: None,
        upper: None,
        statistic: None,
    })
}

/// # Safety
/// Called while the library is being loaded.
pub(super) unsafe fn install() {
    // SAFETY: sets variables of this process, on its only thread.
    PREVIOUS.get_or_init(|| unsafe {
        Previous {
            planner: std::ptr::replace(&raw mut sys::planner_hook, Some(plan)),
            scan: std::ptr::replace(&raw mut sys::set_rel_pathlist_hook, Some(scan_paths)),
            join: std::ptr::replace(&raw mut sys::set_join_pathlist_hook, Some(join_paths)),
            search: std::ptr::replace(&raw mut sys::join_search_hook, Some(search_joins)),
            upper: std::ptr::replace(&raw mut sys::create_upper_paths_hook, Some(upper_paths)),
            statistic: std::ptr::replace(&raw mut sys::get_relation_stats_hook, Some(column_statistics)),
        }
    });
}

unsafe extern "C-unwind" fn plan(
    query: *mut sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: sys::ParamListInfo,
) -> *mut sys::PlannedStmt {
    // SAFETY: the arguments are PostgreSQL's, and the result is a finished plan.
    unsafe {
        let next = previous().planner.unwrap_or(standard_planner);
        if Ptr::new(query).is_some_and(planner::leaves_alone) {
            return next(query, text, options, parameters);
        }
        let plan = || Ptr::new(forward(|| next(query, text, options, parameters))).expect("a plan");
        guard(|| {
            planner::plan_statement(Ptr::new(query).expect("a query"), Arguments::new(options, text, parameters), plan)
                .raw()
        })
    }
}

unsafe extern "C-unwind" fn scan_paths(
    root: *mut sys::PlannerInfo,
    rel: *mut sys::RelOptInfo,
    index: sys::Index,
    entry: *mut sys::RangeTblEntry,
) {
    // SAFETY: the arguments are PostgreSQL's, and valid while it plans.
    unsafe {
        if let (true, Some(root), Some(rel)) = (planner::Planning::is_under_way(), Root::new(root), Rel::new(rel)) {
            guard(|| planner::estimate_scan(root, rel));
        }
        // Ours comes first, since it may build the paths again.
        if let Some(hook) = previous().scan {
            hook(root, rel, index, entry);
        }
    }
}

unsafe extern "C-unwind" fn join_paths(
    root: *mut sys::PlannerInfo,
    rel: *mut sys::RelOptInfo,
    outer: *mut sys::RelOptInfo,
    inner: *mut sys::RelOptInfo,
    kind: sys::JoinType::Type,
    extra: *mut sys::JoinPathExtraData,
) {
    // SAFETY: the arguments are PostgreSQL's, and valid while it plans.
    unsafe {
        let call = || {
            Some(JoinCall {
                root: Root::new(root)?,
                rel: Rel::new(rel)?,
                outer: Rel::new(outer)?,
                inner: Rel::new(inner)?,
                kind,
                extra: Ptr::new(extra)?,
            })
        };
        let paths = guard(|| call().map_or(Paths::Kept, planner::estimate_join));
        if let Some(hook) = previous().join.filter(|_| paths == Paths::Kept) {
            hook(root, rel, outer, inner, kind, extra);
        }
    }
}

unsafe extern "C-unwind" fn search_joins(
    root: *mut sys::PlannerInfo,
    count: c_int,
    rels: *mut sys::List,
) -> *mut sys::RelOptInfo {
    // SAFETY: the arguments are PostgreSQL's, and valid while it plans.
    unsafe {
        let level = Root::new(root).filter(|_| planner::Planning::is_under_way());
        // Another extension's search is not ours to leave out.
        let shortcut = level.filter(|_| previous().search.is_none());
        if let Some(rel) = shortcut.and_then(|root| guard(|| planner::skip_search(root, &listed_rels(rels)))) {
            return rel.raw();
        }
        let rel = previous().search.unwrap_or(own_search)(root, count, rels);
        if let Some((root, rel)) = level.zip(Rel::new(rel)) {
            guard(|| planner::end_search(root, rel));
        }
        rel
    }
}

unsafe extern "C-unwind" fn upper_paths(
    root: *mut sys::PlannerInfo,
    stage: sys::UpperRelationKind::Type,
    input: *mut sys::RelOptInfo,
    output: *mut sys::RelOptInfo,
    extra: *mut c_void,
) {
    use sys::UpperRelationKind::{UPPERREL_DISTINCT, UPPERREL_FINAL, UPPERREL_GROUP_AGG};
    // SAFETY: the arguments are PostgreSQL's, and valid while it plans.
    unsafe {
        if let Some(hook) = previous().upper {
            hook(root, stage, input, output, extra);
        }
        if let (UPPERREL_GROUP_AGG | UPPERREL_DISTINCT, Some(root), Some(input), Some(output)) =
            (stage, Root::new(root), Rel::new(input), Rel::new(output))
        {
            let stage = if stage == UPPERREL_DISTINCT { Stage::Distinct } else { Stage::Grouping };
            guard(|| planner::estimate_groups(root, input, output, stage));
        } else if let (UPPERREL_FINAL, true, Some(root)) = (stage, planner::Planning::is_under_way(), Root::new(root)) {
            guard(|| planner::end_level(root));
        }
    }
}

unsafe extern "C-unwind" fn column_statistics(
    root: *mut sys::PlannerInfo,
    entry: *mut sys::RangeTblEntry,
    column: i16,
    answer: *mut sys::VariableStatData,
) -> bool {
    // SAFETY: the arguments are PostgreSQL's, and valid while it plans.
    unsafe {
        previous().statistic.is_some_and(|hook| hook(root, entry, column, answer))
            || (planner::Planning::is_under_way()
                && guard(|| {
                    StatisticCall::new(root, entry, column, answer).and_then(planner::estimate_distinct).is_some()
                }))
    }
}
