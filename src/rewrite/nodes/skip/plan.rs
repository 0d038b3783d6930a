//! The node's path and plan. Its input is an index scan, with all of the table's filters.

use super::layout::{Index, Wanted};
use crate::join::plan::Provider;
use crate::join::plan::custom::{self, Parts, list, serialized};
use crate::pg::lookup;
use crate::pg::node::{Clause, Node, Ptr, Rel, Root};
use crate::pg::planning::paths::{as_estimate, page_and_setup_costs, paths};
use crate::pg::sys::{self, NodeTag};
use crate::rewrite::nodes::relay;
use std::ptr::null_mut;

type Condition = Ptr<sys::IndexClause>;

/// Finding a group costs about this many pages.
const PAGES_PER_GROUP: f64 = 0.5;

/// The filters that PostgreSQL would search an index by.
fn conditions(root: Root, rel: Rel, index: Index) -> Vec<Condition> {
    let sys::RelOptInfo { pathlist, partial_pathlist, indexlist, .. } = *rel;
    // SAFETY: the relation's paths are still being built, and its lists are put back. The casts follow the tags.
    unsafe {
        let own = rel.raw();
        ((*own).pathlist, (*own).partial_pathlist, (*own).indexlist) = (null_mut(), null_mut(), list([index.raw()]));
        sys::create_index_paths(root.raw(), own);
        let scans = paths(rel.pathlist).filter(|&path| (*path).param_info.is_null()).map(|path| match (*path).type_ {
            NodeTag::T_BitmapHeapPath => (*path.cast::<sys::BitmapHeapPath>()).bitmapqual,
            _ => path,
        });
        let scans = scans
            .filter(|&path| (*path).type_ == NodeTag::T_IndexPath)
            .filter_map(|path| Ptr::<sys::IndexPath>::new(path.cast()));
        // One may be for a branch of an OR.
        let found = scans.map(|scan| {
            scan.indexclauses().filter(|own| index.indrestrictinfo().any(|filter| filter == own.rinfo())).collect()
        });
        let most = found.max_by_key(Vec::len).unwrap_or_default();
        ((*own).pathlist, (*own).partial_pathlist, (*own).indexlist) = (pathlist, partial_pathlist, indexlist);
        most
    }
}

/// Whether a condition is one comparison of this kind of node, by equality.
fn equates(condition: Condition, index: Index, kind: NodeTag) -> bool {
    let [test] = condition.indexquals().collect::<Vec<Clause>>()[..] else { return false };
    let of_list = || test.clause().cast::<sys::ScalarArrayOpExpr>().map(|own| own.opno);
    let operator = test.clause().cast::<sys::OpExpr>().map(|own| own.opno).or_else(of_list);
    let family = index.order_of(condition.indexcol as usize).0;
    test.clause().type_ == kind && operator.is_some_and(|operator| lookup::strategy(operator, family) == 3)
}

/// Whether an equality does so. Two local times may equal one instant.
fn passes_one_value(equality: Condition) -> bool {
    let mut tests = equality.indexquals().filter_map(|test| test.clause().cast::<sys::OpExpr>());
    tests.all(|test| test.is_hashable())
}

/// Those that leave the scan in the order of the index. A list does so only after columns that are equated too.
fn in_order(mut conditions: Vec<Condition>, index: Index) -> Vec<Condition> {
    let kinds = [NodeTag::T_OpExpr, NodeTag::T_ScalarArrayOpExpr];
    let is_equated = |place: i16| {
        conditions.iter().any(|&own| own.indexcol == place && kinds.iter().any(|&kind| equates(own, index, kind)))
    };
    let first_open = (0..).find(|&place| !is_equated(place)).expect("a column");
    conditions.retain(|&own| {
        let is_plain = |test: Node| matches!(test.type_, NodeTag::T_OpExpr | NodeTag::T_NullTest);
        own.indexquals().all(|test| is_plain(test.clause()))
            || (own.indexcol < first_open && equates(own, index, kinds[1]))
    });
    conditions
}

fn path(root: Root, rel: Rel, index: Index, wanted: &Wanted, groups: f64) -> Option<*mut sys::Path> {
    let conditions = in_order(conditions(root, rel, index), index);
    let fixed = conditions.iter().filter(|&&own| equates(own, index, NodeTag::T_OpExpr) && passes_one_value(own));
    let layout = wanted.layout(index, &fixed.map(|own| own.indexcol as usize).collect::<Vec<usize>>())?;
    let direction = if layout.is_backward {
        sys::ScanDirection::BackwardScanDirection
    } else {
        sys::ScanDirection::ForwardScanDirection
    };
    let (clauses, total_cost) =
        (list(conditions.iter().map(|own| own.raw())), groups * PAGES_PER_GROUP * page_and_setup_costs().0);
    // SAFETY: an index of the relation, with conditions in the order of its columns. The path is new.
    unsafe {
        let (none, outer) = (null_mut(), null_mut());
        let scan = sys::create_index_path(
            root.raw(),
            index.raw(),
            clauses,
            none,
            none,
            none,
            direction,
            false,
            outer,
            1.0,
            false,
        );
        let scan = &mut (*scan).path;
        (scan.pathtarget, scan.rows) = (sys::copy_pathtarget(rel.reltarget), as_estimate(groups));
        (scan.startup_cost, scan.total_cost) = (0.0, total_cost);
        let own = sys::Path {
            parent: rel.raw(),
            pathtarget: rel.reltarget,
            rows: scan.rows,
            total_cost,
            ..Default::default()
        };
        Some(custom::path(Provider::SkipScan, own, &[Ptr::new(scan)?], &[serialized(&layout)]))
    }
}

/// Called when a scan has its paths.
pub fn offer(root: Root, rel: Rel, is_forced: bool) -> Option<()> {
    let wanted = Wanted::of(root, rel).filter(|_| !rel.is_empty())?;
    let groups = if is_forced { 0.0 } else { wanted.few_groups(root, rel)? };
    let indexes: Vec<Index> = rel.indexlist().collect();
    for path in indexes.into_iter().filter_map(|index| path(root, rel, index, &wanted, groups)) {
        // SAFETY: a new path of a relation whose paths are still being built.
        unsafe { sys::add_path(rel.raw(), path) };
    }
    Some(())
}

/// # Safety
/// The path is from [`offer`], and `children` has the plan of its input.
pub unsafe fn skip_plan(
    path: *mut sys::CustomPath,
    targets: *mut sys::List,
    _: *mut sys::List,
    children: *mut sys::List,
) -> *mut sys::Plan {
    // SAFETY: the caller's promise.
    let (input, [private]) = unsafe { (relay::only_child(children), custom::private_lists((*path).custom_private)) };
    assert!(input.type_ == NodeTag::T_IndexScan);
    relay::plan(Provider::SkipScan, input, Parts { targets, private, ..Parts::default() })
}
