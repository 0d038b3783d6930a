//! A relation's paths, and changing their row estimates while the planner builds them.

use crate::pg::node::{Clause, Node, Ptr, Rel, Root, cells, nodes};
use crate::pg::{compat, sys};
use std::ptr::null_mut;

/// One way to form a join, as the planner's hook is told of it.
#[derive(Clone, Copy)]
pub struct JoinCall {
    pub root: Root,
    pub rel: Rel,
    pub outer: Rel,
    pub inner: Rel,
    pub kind: sys::JoinType::Type,
    pub extra: Ptr<sys::JoinPathExtraData>,
}

pub type Path = Ptr<sys::Path>;

/// `cpu_tuple_cost` and `cpu_operator_cost`.
pub fn unit_costs() -> (f64, f64) {
    // SAFETY: reads settings of this process.
    unsafe { (sys::cpu_tuple_cost, sys::cpu_operator_cost) }
}

/// `seq_page_cost` and `parallel_setup_cost`.
pub fn page_and_setup_costs() -> (f64, f64) {
    // SAFETY: reads settings of this process.
    unsafe { (sys::seq_page_cost, sys::parallel_setup_cost) }
}

/// Rounds an estimate as the planner does, to a whole number of at least one.
pub fn as_estimate(rows: f64) -> f64 {
    // SAFETY: a plain value.
    unsafe { sys::clamp_row_est(rows) }
}

/// One process's share of an estimate. The planner takes each worker to keep the leader from
/// three tenths of its own share.
pub fn rows_of_one_process(rows: f64, workers: i32) -> f64 {
    if workers == 0 {
        return rows;
    }
    // SAFETY: a setting, read on the only thread.
    let leader = if unsafe { sys::parallel_leader_participation } { 1.0 - 0.3 * f64::from(workers) } else { 0.0 };
    as_estimate(rows / (f64::from(workers) + leader.max(0.0)))
}

/// # Safety
/// `list` is null or a list of paths.
pub unsafe fn paths(list: *mut sys::List) -> impl Iterator<Item = *mut sys::Path> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

impl JoinCall {
    /// PostgreSQL's own estimate for the join, if its two sides had these rows.
    pub fn estimate_from(self, outer_rows: f64, inner_rows: f64) -> f64 {
        let (rel, outer, inner) = (self.rel.raw(), self.outer.raw(), self.inner.raw());
        // SAFETY: the arguments are those of the call, and the three estimates are put back.
        unsafe {
            let saved = ((*rel).rows, (*outer).rows, (*inner).rows);
            ((*outer).rows, (*inner).rows) = (outer_rows, inner_rows);
            sys::set_joinrel_size_estimates(
                self.root.raw(),
                rel,
                outer,
                inner,
                self.extra.sjinfo,
                self.extra.restrictlist,
            );
            let rows = (*rel).rows;
            ((*rel).rows, (*outer).rows, (*inner).rows) = saved;
            rows
        }
    }

    /// PostgreSQL's own estimate of the share of pairs that pass one of this join's clauses.
    pub fn selectivity(self, clause: Clause) -> f64 {
        let join = self.extra.sjinfo();
        // SAFETY: valid nodes, with the arguments that the join's own estimate has.
        unsafe { sys::clause_selectivity(self.root.raw(), clause.raw().cast(), 0, join.jointype, join.raw()) }
    }

    /// Gives the join and its paths a row estimate in place, and says whether that was enough.
    ///
    /// PostgreSQL costs its own joins by their inputs. The join's estimate enters only through
    /// computed columns, and as a cap on the rows of parameterized paths. Where neither applies,
    /// the same paths would be built again at the same costs.
    pub fn relabel(self, rows: f64) -> bool {
        use sys::NodeTag::{T_HashPath, T_MergePath, T_NestPath};
        let rel = self.rel;
        // SAFETY: the lists hold what their names say. The join's paths are still being built, so
        // nothing has been derived from them.
        unsafe {
            let all = || paths(rel.pathlist).chain(paths(rel.partial_pathlist));
            let mut parameterized = cells(rel.ppilist).iter().map(|cell| cell.ptr_value.cast::<sys::ParamPathInfo>());
            if !rel.fdwroutine.is_null()
                || (*rel.reltarget).cost.per_tuple != 0.0
                || parameterized.any(|info| (*info).ppi_rows >= rows.min(rel.rows))
                || all().any(|path| !matches!((*path).type_, T_HashPath | T_MergePath | T_NestPath))
            {
                return false;
            }
            (*rel.raw()).rows = rows;
            for path in all().filter(|&path| (*path).param_info.is_null()) {
                (*path).rows = rows_of_one_process(rows, (*path).parallel_workers);
            }
        }
        true
    }

    /// Gives the join a row estimate, and builds this call's paths again with it. That calls every
    /// join hook again.
    pub fn redo(self, rows: f64) {
        let rel = self.rel.raw();
        // SAFETY: the join's paths are still being built, so nothing refers to the old ones, and
        // the arguments are those of the call that built them.
        unsafe {
            // Another extension may not offer its path twice. A foreign server does once its note is gone.
            let custom: Vec<_> =
                paths((*rel).pathlist).filter(|&path| (*path).type_ == sys::NodeTag::T_CustomPath).collect();
            if !(*rel).fdwroutine.is_null() {
                (*rel).fdw_private = null_mut();
            }
            ((*rel).rows, (*rel).pathlist, (*rel).partial_pathlist, (*rel).ppilist) =
                (rows, null_mut(), null_mut(), null_mut());
            let (root, extra) = (self.root.raw(), self.extra);
            sys::add_paths_to_joinrel(
                root,
                rel,
                self.outer.raw(),
                self.inner.raw(),
                self.kind,
                extra.sjinfo,
                extra.restrictlist,
            );
            // A foreign server may have put its own estimate back.
            (*rel).rows = rows;
            for path in
                paths((*rel).pathlist).chain(custom.iter().copied()).filter(|&path| (*path).param_info.is_null())
            {
                (*path).rows = rows;
            }
            custom.into_iter().for_each(|path| sys::add_path(rel, path));
        }
    }
}

impl Rel {
    /// The average bytes of the columns that the query needs of it.
    pub fn width(self) -> usize {
        // SAFETY: every relation has a target.
        unsafe { (*self.reltarget).width.max(0) as usize }
    }

    /// Those columns.
    pub fn outputs(self) -> impl Iterator<Item = Node> + Clone {
        // SAFETY: every relation has a target.
        unsafe { nodes((*self.reltarget).exprs) }
    }

    /// The best path of a finished relation, unless it needs another relation's values.
    pub fn best_path(self) -> Option<Path> {
        // SAFETY: null or a valid path.
        unsafe { Path::new(self.cheapest_total_path) }.filter(|path| path.param_info.is_null())
    }

    /// The best path that several processes share.
    pub fn best_partial_path(self) -> Option<Path> {
        // SAFETY: a list of paths, the cheapest first.
        unsafe { Path::new(paths(self.partial_pathlist).next()?) }
    }

    /// The cost of the best path so far. It is infinite if that does what an `enable_` setting forbids.
    pub fn least_cost(self) -> f64 {
        // SAFETY: a list of paths.
        let all = unsafe { paths(self.pathlist).filter_map(|path| Path::new(path)) };
        let allowed = all.filter(|path| path.param_info.is_null() && !compat::is_disabled(path));
        allowed.map(|path| path.total_cost).fold(f64::INFINITY, f64::min)
    }

    /// Changes the rows of every finished path of a grouping step.
    pub fn set_path_rows(self, rows: impl Fn(f64) -> f64) {
        // SAFETY: the paths are valid, and each is cast only to what its tag says.
        unsafe {
            for path in paths(self.pathlist) {
                (*path).rows = as_estimate(rows((*path).rows));
                if let Some(grouping) =
                    path.cast::<sys::AggPath>().as_mut().filter(|_| (*path).type_ == sys::NodeTag::T_AggPath)
                {
                    // This sizes the first hash table, which grows by itself if it must.
                    grouping.numGroups = grouping.numGroups.min(as_estimate(rows(f64::INFINITY)));
                }
            }
        }
    }

    /// The path with the least total cost so far.
    pub fn first_path(self) -> Option<Path> {
        // SAFETY: a list of paths.
        unsafe { Path::new(paths(self.pathlist).next()?) }
    }

    pub fn path_rows(self) -> Option<f64> {
        self.first_path().map(|path| path.rows)
    }

    /// The rows of the best path of a finished relation.
    pub fn best_rows(self) -> Option<f64> {
        // SAFETY: null or a valid path.
        unsafe { self.cheapest_total_path.as_ref() }.map(|path| path.rows)
    }
}
