//! What a path reads, and changing its costs for that.

use super::charges::JoinPath;
use super::paths::{Path, paths};
use crate::pg::node::{Clause, Ptr, Rel};
use crate::pg::sys::{self, JoinType, NodeTag};

/// The conditions by which an index scan finds its place and its end: those on its first columns, up to one that is no equality.
fn bounding_conditions(scan: Ptr<sys::IndexPath>) -> Vec<Clause> {
    let fixes = |condition: &Clause| {
        let is_null = |test: Ptr<sys::NullTest>| test.nulltesttype == sys::NullTestType::IS_NULL;
        let clause = condition.clause();
        let is_comparison = clause.cast::<sys::OpExpr>().is_some();
        condition.equated().is_some() || clause.cast().map_or(!is_comparison, is_null)
    };
    let mut found = Vec::new();
    for column in 0.. {
        let own = scan.indexclauses().filter(|condition| condition.indexcol == column);
        let own: Vec<Clause> = own.map(|condition| condition.rinfo()).collect();
        found.extend(&own);
        if !own.iter().any(fixes) {
            break;
        }
    }
    found
}

impl Path {
    fn as_index_scan(self) -> Option<Ptr<sys::IndexPath>> {
        // SAFETY: the cast follows the tag.
        (self.type_ == NodeTag::T_IndexPath).then(|| unsafe { Ptr::new(self.raw().cast()) })?
    }

    /// Whether this scan of `rel` has to test rows or index entries that its filters may reject.
    pub fn rejects_rows(self, rel: Rel) -> bool {
        let (mut filters, used): (Vec<Clause>, _) = match self.as_index_scan() {
            Some(scan) => (scan.indexinfo().indrestrictinfo().collect(), bounding_conditions(scan)),
            None => (rel.baserestrictinfo().collect(), Vec::new()),
        };
        filters.retain(|filter| !filter.pseudoconstant && !used.contains(filter));
        !filters.is_empty()
    }

    /// Whether it reads a table or an index from one end, with no condition to find its place by.
    pub fn reads_whole(self) -> bool {
        let is_blind = |scan: Ptr<sys::IndexPath>| scan.indexclauses.is_null() && scan.indexorderbys.is_null();
        self.pathtype == NodeTag::T_SeqScan || self.as_index_scan().is_some_and(is_blind)
    }

    /// Whether it is a loop that gives a row for each of its outer input's, and so are the joins in that input.
    fn only_extends_rows(self) -> bool {
        if !matches!(self.type_, NodeTag::T_NestPath | NodeTag::T_MergePath | NodeTag::T_HashPath) {
            return true;
        }
        // SAFETY: the cast follows the tag.
        let join = unsafe { JoinPath::new(self.raw().cast()) }.expect("a join");
        let is_filtered = join.joinrestrictinfo().any(|clause| clause.is_pushed_down);
        let is_loop = self.type_ == NodeTag::T_NestPath && join.jointype == JoinType::JOIN_LEFT;
        is_loop && !is_filtered && join.inputs()[0].only_extends_rows()
    }

    /// Makes its first row cost as much as its last.
    pub fn put_matches_last(self) {
        // SAFETY: nothing has been built on the path yet.
        unsafe { (*self.raw()).startup_cost = self.total_cost }
    }

    /// Multiplies its cost after the start.
    pub fn scale_costs(self, factor: f64) {
        // SAFETY: nothing has been built on the path yet.
        unsafe {
            (*self.raw()).total_cost += (factor - 1.0) * (self.total_cost - self.startup_cost);
        }
    }
}

impl Rel {
    /// The paths of a join that may pass over any number of rows before they give one.
    pub fn searching_paths(self) -> impl Iterator<Item = Path> {
        // SAFETY: lists of paths.
        let all =
            unsafe { paths(self.pathlist).chain(paths(self.partial_pathlist)).filter_map(|path| Path::new(path)) };
        all.filter(|&path| path.type_ == NodeTag::T_GatherMergePath || !path.only_extends_rows())
    }
}

/// Runs `work`, during which the planner may reorder this many relations, if its settings allow fewer.
pub fn with_collapse_limits<T>(least: i32, work: impl FnOnce() -> T) -> T {
    struct Restore(i32, i32);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: sets variables of this process.
            unsafe { (sys::join_collapse_limit, sys::from_collapse_limit) = (self.0, self.1) }
        }
    }
    // A limit of 1 asks for the order that is written.
    let raise = |limit: i32| if limit == 1 { limit } else { limit.max(least) };
    // SAFETY: reads and sets variables of this process.
    let _restore = unsafe {
        let (joins, lists) = (sys::join_collapse_limit, sys::from_collapse_limit);
        (sys::join_collapse_limit, sys::from_collapse_limit) = (raise(joins), raise(lists));
        Restore(joins, lists)
    };
    work()
}
