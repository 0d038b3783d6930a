//! Changing the estimates and paths of a scan.

use super::paths::{Path, as_estimate, paths, rows_of_one_process};
use crate::pg::node::{Ptr, Rel, Root, cells, members};
use crate::pg::sys;
use std::ptr::null_mut;

impl Rel {
    /// Whether this is one table or partition that the server stores, and reads whole or by an index.
    pub fn is_stored_table(self, root: Root) -> bool {
        let entry = root.entry(self);
        entry.rtekind == sys::RTEKind::RTE_RELATION
            && !entry.inh
            && entry.tablesample.is_null()
            && self.fdwroutine.is_null()
    }

    /// The partitions, children or arms of a UNION ALL that are not proved empty.
    pub fn members(self, root: Root) -> impl Iterator<Item = Rel> {
        let own = root.append_rel_list().filter(move |append| append.parent_relid == self.relid);
        own.filter_map(move |append| root.rel(append.child_relid as usize)).filter(|member| !member.is_empty())
    }

    /// Whether its filters fix all columns of a unique index.
    pub fn is_fixed_by_key(self, root: Root) -> bool {
        // SAFETY: valid nodes. With no further clauses, the function looks at the filters alone.
        unsafe { sys::relation_has_unique_index_for(root.raw(), self.raw(), null_mut(), null_mut(), null_mut()) }
    }

    /// The rows that its scan gives if every row passes that can, by the planner's idea of its size.
    pub fn most_rows(self, root: Root) -> f64 {
        match root.entry(self).inh {
            true => self.members(root).map(|member| member.most_rows(root)).sum(),
            false if self.is_fixed_by_key(root) => 1.0,
            false => self.tuples.max(self.rows),
        }
    }

    /// Sets the estimate of a scan, and of the paths that it has so far, without changing their costs.
    pub fn set_scan_rows(self, rows: f64) {
        let rows = as_estimate(rows);
        // SAFETY: no join has been built on the relation yet.
        unsafe {
            (*self.raw()).rows = rows;
            for path in paths(self.pathlist).chain(paths(self.partial_pathlist)) {
                (*path).rows = match (*path).param_info.is_null() {
                    true => rows_of_one_process(rows, (*path).parallel_workers),
                    false => (*path).rows.min(rows),
                };
            }
        }
    }

    /// Whether some index may be of use for its filters.
    pub fn has_index_for_filters(self) -> bool {
        let columns: Vec<i16> =
            self.baserestrictinfo().flat_map(|filter| filter.clause().columns()).map(|var| var.varattno).collect();
        self.indexlist().any(|index| {
            // SAFETY: the array has an entry for each key column. An expression has the number 0.
            let keys = unsafe { std::slice::from_raw_parts(index.indexkeys, index.nkeycolumns as usize) };
            !index.indpred.is_null() || keys.iter().any(|&key| key == 0 || columns.contains(&(key as i16)))
        })
    }

    /// Builds a stored table's paths again, for estimates that have changed since.
    pub fn rebuild_scan_paths(self, root: Root) {
        let workers = self.drop_scan_paths(root);
        self.add_table_paths(root, workers);
        // SAFETY: the relation's paths are still being built.
        unsafe { sys::create_index_paths(root.raw(), self.raw()) }
    }

    /// The same, but each path has its costs changed before it competes with those of other indexes.
    pub fn recost_scan_paths(self, root: Root, recost: impl Fn(Path)) {
        let (rel, indexes, workers) = (self.raw(), self.indexlist, self.drop_scan_paths(root));
        // SAFETY: the relation's paths are still being built. The list of its indexes is put back.
        unsafe {
            let take = move || [std::mem::take(&mut (*rel).pathlist), std::mem::take(&mut (*rel).partial_pathlist)];
            self.add_table_paths(root, workers);
            let mut built = vec![take()];
            let alone = cells(indexes).iter().map(|index| sys::lappend(null_mut(), index.ptr_value));
            // A bitmap may combine several.
            for some in alone.chain((cells(indexes).len() > 1).then_some(indexes)) {
                (*rel).indexlist = some;
                sys::create_index_paths(root.raw(), rel);
                built.push(take());
            }
            (*rel).indexlist = indexes;
            let recosted = |list| paths(list).filter_map(|path| Path::new(path)).inspect(|&path| recost(path));
            for [whole, partial] in built {
                recosted(whole).for_each(|path| sys::add_path(rel, path.raw()));
                recosted(partial).for_each(|path| sys::add_partial_path(rel, path.raw()));
            }
        }
    }

    /// Returns the workers for a parallel scan, if it may have one.
    fn drop_scan_paths(self, root: Root) -> i32 {
        assert!(self.is_stored_table(root));
        let (rel, is_parallel) = (self.raw(), !self.partial_pathlist.is_null());
        // SAFETY: the paths are still being built, so nothing refers to the old ones.
        unsafe {
            ((*rel).pathlist, (*rel).partial_pathlist, (*rel).ppilist) = Default::default();
            let most = if is_parallel { sys::max_parallel_workers_per_gather } else { 0 };
            sys::compute_parallel_worker(rel, self.pages.into(), -1.0, most)
        }
    }

    /// Those that use no index.
    fn add_table_paths(self, root: Root, workers: i32) {
        let (root, rel) = (root.raw(), self.raw());
        // SAFETY: the relation's paths are still being built.
        unsafe {
            sys::add_path(rel, sys::create_seqscan_path(root, rel, self.lateral_relids, 0));
            if workers > 0 {
                sys::add_partial_path(rel, sys::create_seqscan_path(root, rel, null_mut(), workers));
            }
            sys::create_tidscan_paths(root, rel);
        }
    }

    /// Changes the rows of index probes, and their costs with them.
    pub fn set_probe_rows(self, rows: impl Fn(Ptr<sys::ParamPathInfo>) -> Option<f64>) {
        use sys::NodeTag::{T_BitmapHeapPath, T_IndexPath};
        // SAFETY: the lists hold what their names say, and the paths are still being built.
        unsafe {
            for info in cells(self.ppilist).iter().map(|cell| cell.ptr_value.cast::<sys::ParamPathInfo>()) {
                let before = (*info).ppi_rows;
                let Some(rows) = Ptr::new(info).and_then(&rows).map(|rows| as_estimate(rows.min(self.rows))) else {
                    continue;
                };
                // Few rows may lie on a page each, and the index takes one more.
                let changed = |cost: f64| (cost * rows / before).max(cost.min((rows + 1.0) * sys::random_page_cost));
                (*info).ppi_rows = rows;
                for path in paths(self.pathlist).filter(|&path| (*path).param_info == info) {
                    (*path).rows = rows;
                    if matches!((*path).type_, T_IndexPath | T_BitmapHeapPath) {
                        (*path).startup_cost = changed((*path).startup_cost);
                        (*path).total_cost = changed((*path).total_cost);
                    }
                }
            }
        }
    }

    /// Drops all but one of a scan's paths. Index paths that wait for another relation's values
    /// multiply with each join, even in a search of one join order.
    pub fn keep_one_path(self) {
        let needs = |path: *mut sys::Path| {
            // SAFETY: a valid path.
            unsafe { (*path).param_info.as_ref().map_or(0, |info| members(info.ppi_req_outer).count()) }
        };
        // SAFETY: the relation's paths are still being built, so nothing refers to them.
        unsafe {
            if let Some(path) = paths(self.pathlist).min_by_key(|&path| needs(path)) {
                (*self.raw()).pathlist = sys::lappend(null_mut(), path.cast());
            }
        }
    }
}
