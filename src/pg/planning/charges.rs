//! Adding to the costs of a join's paths while the planner builds them.
//!
//! The planner drops a path as soon as it has a cheaper one, and tells us of a pair of inputs only once that has all its paths. So
//! those would drive out the paths of earlier pairs that have been charged already. Copies of the latter are therefore set aside,
//! and compete again once the new ones have been charged too.

use super::paths::{JoinCall, Path, paths};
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
        // SAFETY: the arguments are those of the call, whose paths are still being built.
        unsafe {
            let _restore = Restore(std::ptr::replace(&raw mut sys::enable_mergejoin, false));
            let (root, rel, extra) = (self.root.raw(), self.rel.raw(), self.extra);
            ((*rel).pathlist, (*rel).partial_pathlist) = Default::default();
            sys::add_paths_to_joinrel(
                root,
                rel,
                self.outer.raw(),
                self.inner.raw(),
                self.kind,
                extra.sjinfo,
                extra.restrictlist,
            );
        }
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
    pub fn compare_paths(self) {
        let rel = self.raw();
        // SAFETY: the paths are still being built, so nothing refers to them. What was set aside is as above.
        unsafe {
            let mut aside = paths(std::mem::take(&mut (*rel).subplan_params)).map(<*mut _>::cast::<sys::List>);
            let whole = [aside.next().unwrap_or_default(), std::mem::take(&mut (*rel).pathlist)];
            let partial = [aside.next().unwrap_or_default(), std::mem::take(&mut (*rel).partial_pathlist)];
            whole.into_iter().flat_map(|list| paths(list)).for_each(|path| sys::add_path(rel, path));
            partial.into_iter().flat_map(|list| paths(list)).for_each(|path| sys::add_partial_path(rel, path));
        }
    }

    pub fn has_paths_aside(self) -> bool {
        !self.subplan_params.is_null()
    }
}
