//! The planner's search for a join order, and going without it.

use crate::pg::c::{GeqoPrivateData, geqo, geqo_eval, standard_join_search};
use crate::pg::error::catch;
use crate::pg::node::{Ptr, Rel, Root, cells};
use crate::pg::sys;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::ptr::null_mut;

/// What the planner does where it has no hook.
///
/// # Safety
/// The arguments are the hook's.
pub unsafe extern "C-unwind" fn own_search(
    root: *mut sys::PlannerInfo,
    count: i32,
    rels: *mut sys::List,
) -> *mut sys::RelOptInfo {
    // SAFETY: the caller's promise.
    unsafe {
        if sys::enable_geqo && count >= sys::geqo_threshold {
            geqo(root, count, rels)
        } else {
            standard_join_search(root, count, rels)
        }
    }
}

/// # Safety
/// A list of relations.
pub unsafe fn listed_rels(list: *mut sys::List) -> Vec<Rel> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().filter_map(|cell| Ptr::new(cell.ptr_value.cast())).collect() }
}

/// Whether a join has all relations of its level.
pub fn is_whole(root: Root, rel: Rel) -> bool {
    root.base_rels().all(|base| rel.relids().any(|index| index == base.relid as usize))
}

impl Root {
    /// Does what the genetic optimizer does for a random order, and leaves nothing of that.
    pub fn try_order(self, rels: &[Rel], seed: u32) {
        let mut order: Vec<i32> = (1..=rels.len() as i32).collect();
        order.sort_by_key(|&at| FxBuildHasher.hash_one((at, seed)));
        // SAFETY: the order has each of these finished relations once. After an error, the planning is over.
        unsafe {
            let list = rels.iter().fold(null_mut(), |list, rel| sys::lappend(list, rel.raw().cast()));
            let mut search = GeqoPrivateData { initial_rels: list, random_state: Default::default() };
            let order = order.as_mut_ptr();
            (*self.raw()).join_search_private = (&raw mut search).cast();
            sys::ffi::pg_guard_ffi_boundary(|| geqo_eval(self.raw(), order, rels.len() as i32));
            (*self.raw()).join_search_private = null_mut();
        }
    }

    /// Joins relations in the order given. The level has only inner joins and no lateral references, so any order is legal.
    pub fn join_in_order(self, rels: &[Rel]) -> Option<Rel> {
        assert!(self.join_info_list.is_null() && !self.hasLateralRTEs);
        let join = |left: Rel, &right: &Rel| {
            // SAFETY: finished relations that do not overlap.
            let join = unsafe { Rel::new(sys::make_join_rel(self.raw(), left.raw(), right.raw())) }?;
            join.keep_one_path();
            join.forget_partial_paths();
            join.choose_paths();
            Some(join)
        };
        rels[1..].iter().try_fold(*rels.first()?, join)
    }
}

impl Rel {
    /// Notes the best paths of a relation on which nothing has been built.
    pub fn choose_paths(self) {
        // SAFETY: a valid node.
        unsafe { sys::set_cheapest(self.raw()) }
    }

    fn forget_partial_paths(self) {
        // SAFETY: a relation need have none.
        unsafe { (*self.raw()).partial_pathlist = null_mut() }
    }

    /// Drops all paths of a join on which nothing has been built, and has `add` give it others. If that fails, it keeps its own.
    pub fn replace_paths(self, add: impl FnOnce()) {
        let sys::RelOptInfo { pathlist, partial_pathlist, nparts, .. } = *self;
        // SAFETY: it has a path again before the planner goes on. Without its partitions, it is not joined by them instead.
        let set = |paths, partial, parts| unsafe {
            (*self.raw()).pathlist = paths;
            (*self.raw()).partial_pathlist = partial;
            (*self.raw()).nparts = parts;
        };
        set(null_mut(), null_mut(), 0);
        if let Err(report) = catch(add) {
            set(pathlist, partial_pathlist, nparts);
            report.raise();
        }
        self.choose_paths();
    }
}
