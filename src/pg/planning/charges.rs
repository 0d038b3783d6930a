//! Adding to the costs of a join's paths while the planner builds them.
//!
//! The planner drops a path as soon as it has a cheaper one, and tells us of a pair of inputs only once that has all its paths. So
//! those would drive out the paths of earlier pairs that have been charged already. Copies of the latter are therefore set aside,
//! and compete again once the new ones have been charged too.

use super::paths::{JoinCall, Path, paths};
use crate::pg::compat;
use crate::pg::node::{Clause, Ptr, Rel, nodes};
use crate::pg::sys::{self, JoinType, NodeTag};
use std::ptr::null_mut;

pub type JoinPath = Ptr<sys::JoinPath>;

impl JoinPath {
    /// Its outer input and its inner one.
    pub fn inputs(self) -> [Path; 2] {
        // SAFETY: a join has both.
        [self.outerjoinpath, self.innerjoinpath].map(|path| unsafe { Path::new(path) }.expect("an input"))
    }

    /// The clauses by which a hash or merge join finds its pairs.
    pub fn keys(self) -> Option<Vec<Clause>> {
        // SAFETY: each cast follows the tag.
        unsafe {
            match self.path.type_ {
                NodeTag::T_HashPath => Some(nodes((*self.raw().cast::<sys::HashPath>()).path_hashclauses).collect()),
                NodeTag::T_MergePath => Some(nodes((*self.raw().cast::<sys::MergePath>()).path_mergeclauses).collect()),
                _ => None,
            }
        }
    }

    pub fn add_cost(self, cost: f64) {
        // SAFETY: nothing has been built on the path yet.
        unsafe { (*self.raw()).path.total_cost += cost }
    }
}

impl JoinCall {
    /// The paths that this pair of inputs has added, but for those that need another relation's values.
    pub fn own_paths(self) -> Vec<JoinPath> {
        let is_unique = matches!(self.kind, JoinType::JOIN_UNIQUE_OUTER | JoinType::JOIN_UNIQUE_INNER);
        let kind = if is_unique { JoinType::JOIN_INNER } else { self.kind };
        let is_own = |path: &JoinPath| {
            path.jointype == kind && path.inputs().map(|input| input.parent) == [self.outer.raw(), self.inner.raw()]
        };
        // SAFETY: lists of paths, and the cast follows the tag.
        unsafe {
            let all = paths(self.rel.pathlist).chain(paths(self.rel.partial_pathlist));
            let joins = all.filter(|&path| {
                matches!((*path).type_, NodeTag::T_NestPath | NodeTag::T_MergePath | NodeTag::T_HashPath)
            });
            joins
                .filter(|&path| (*path).param_info.is_null())
                .filter_map(|path| JoinPath::new(path.cast()))
                .filter(is_own)
                .collect()
        }
    }

    /// Drops the join's paths, and builds those of this call again, but no merge join. That calls every join hook again.
    pub fn redo_without_merging(self) {
        struct Restore(bool);
        impl Drop for Restore {
            fn drop(&mut self) {
                // SAFETY: sets a variable of this process.
                unsafe { sys::enable_mergejoin = self.0 }
            }
        }
        // SAFETY: sets a variable of this process.
        let _restore = Restore(unsafe { std::ptr::replace(&raw mut sys::enable_mergejoin, false) });
        self.redo(self.rel.rows);
    }

    /// The share of all pairs of rows that PostgreSQL has costed a join by some keys for.
    pub fn costed_share(self, keys: &[Clause]) -> f64 {
        // Costing has left each key's selectivity in the clause.
        keys.iter().map(|key| if key.norm_selec >= 0.0 { key.norm_selec.min(1.0) } else { 0.0 }).product()
    }
}

impl Rel {
    /// Keeps copies of a join's paths, in a field that only a subquery uses. So they are freed with the join.
    pub fn set_paths_aside(self) {
        let copy = |list: *mut sys::List, path: *mut sys::Path| {
            // SAFETY: a valid path, whose struct has this size.
            unsafe {
                let size = match (*path).type_ {
                    NodeTag::T_NestPath => size_of::<sys::NestPath>(),
                    NodeTag::T_MergePath => size_of::<sys::MergePath>(),
                    NodeTag::T_HashPath => size_of::<sys::HashPath>(),
                    NodeTag::T_GatherPath => size_of::<sys::GatherPath>(),
                    NodeTag::T_CustomPath => size_of::<sys::CustomPath>(),
                    _ => return list,
                };
                let copy = sys::palloc(size);
                copy.copy_from_nonoverlapping(path.cast(), size);
                sys::lappend(list, copy)
            }
        };
        // SAFETY: lists of paths. A list of two lists is a valid node.
        unsafe {
            let [whole, partial] =
                [self.pathlist, self.partial_pathlist].map(|list| paths(list).fold(null_mut(), copy));
            (*self.raw()).subplan_params = sys::lappend(sys::lappend(null_mut(), whole.cast()), partial.cast());
        }
    }

    /// Lets a join's paths compete again, by their present costs, and with those that were set aside.
    ///
    /// The planner takes costs within 1% as equal. So the `common` cost of giving the join's rows is left out meanwhile, or it
    /// would hide all that the paths differ in.
    pub fn compare_paths(self, common: f64) {
        let rel = self.raw();
        // SAFETY: the paths are still being built, so nothing refers to them. What was set aside is as above.
        unsafe {
            let mut aside = paths(std::mem::take(&mut (*rel).subplan_params)).map(<*mut _>::cast::<sys::List>);
            let is_charged = |path: &*mut sys::Path| (**path).param_info.is_null();
            let mut compare = move |list: *mut *mut sys::List, add: unsafe fn(*mut sys::RelOptInfo, *mut sys::Path)| {
                let lists = [aside.next().unwrap_or_default(), list.replace(null_mut())];
                let all = || lists.into_iter().flat_map(|list| paths(list));
                let after_start = all().filter(is_charged).map(|path| (*path).total_cost - (*path).startup_cost);
                let common = after_start.fold(common, f64::min);
                all().filter(is_charged).for_each(|path| (*path).total_cost -= common);
                all().for_each(|path| add(rel, path));
                // Parameterized paths have not moved with the others, and the planner counts on the order of costs.
                let mut kept: Vec<*mut sys::Path> = paths(list.replace(null_mut())).collect();
                kept.iter().copied().filter(is_charged).for_each(|path| (*path).total_cost += common);
                kept.sort_by(|&a, &b| compat::order_by_cost(&*a, &*b));
                *list = kept.into_iter().fold(null_mut(), |list, path| sys::lappend(list, path.cast()));
            };
            compare(&raw mut (*rel).pathlist, sys::add_path);
            compare(&raw mut (*rel).partial_pathlist, sys::add_partial_path);
        }
    }

    pub fn has_paths_aside(self) -> bool {
        !self.subplan_params.is_null()
    }
}
