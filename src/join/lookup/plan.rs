//! The path and the plan of the node that hashes a subquery's rows once, and then finds those with a parameter's value.

use super::rewrite::HASHED;
use crate::join::plan::Provider;
use crate::join::plan::custom::{self, Parts, list, made};
use crate::pg::node::{Node, Ptr, Rel, Root, cells};
use crate::pg::planning::paths::{Path, page_and_setup_costs};
use crate::pg::sys;
use std::ptr::null_mut;

/// Called when a scan of a second plan has its paths. Leaves only the node's to a subquery that was rewritten for it.
pub fn offer(root: Root, rel: Rel) -> Option<()> {
    let is_marked = rel.subroot().is_some() && root.entry(rel).eref().aliasname().as_bytes() == HASHED.to_bytes();
    let is_open = is_marked && rel.lateral_relids.is_null() && rel.outputs().next().is_none() && !rel.is_empty();
    let filters = || rel.baserestrictinfo().map(|filter| filter.clause());
    (is_open && filters().any(|filter| key_of(filter).is_some())).then_some(())?;
    let scan = rel.first_path().filter(|path| path.type_ == sys::NodeTag::T_SubqueryScanPath)?;
    // SAFETY: the cast follows the tag. The input is a copy of the scan, of a copy of the relation that has no filters.
    unsafe {
        let (mut input, columns) = (*scan.raw().cast::<sys::SubqueryScanPath>(), sys::create_empty_pathtarget());
        filters().flat_map(Node::columns).for_each(|var| sys::add_new_column_to_pathtarget(columns, var.raw().cast()));
        input.path.parent = made(sys::RelOptInfo { baserestrictinfo: null_mut(), reltarget: columns, ..*rel });
        (input.path.pathtarget, input.path.rows) = (columns, (*input.subpath).rows);
        // The cost is that of one call. The planner has no place for what only the first one does.
        let (total_cost, rows) = (page_and_setup_costs().0, 1.0);
        let own = sys::Path { parent: rel.raw(), pathtarget: rel.reltarget, total_cost, rows, ..Default::default() };
        let path = custom::path(Provider::Lookup, own, &[Path::new(made(input).cast())?], &[]);
        ((*rel.raw()).pathlist, (*rel.raw()).partial_pathlist) = (list([path]), null_mut());
    }
    Some(())
}

/// An equality between a column of the subquery and a value, by which its rows can be hashed.
pub(super) struct Key {
    pub sides: [Node; 2],
    pub functions: [sys::Oid; 2],
    pub collation: sys::Oid,
}

/// The side with the column comes first.
pub(super) fn key_of(filter: Node) -> Option<Key> {
    let call = filter.cast::<sys::OpExpr>()?;
    let (mut sides, mut functions) = ([call.args().next()?, call.args().nth(1)?], [sys::Oid::INVALID; 2]);
    // SAFETY: writes the two outputs.
    let is_hashed = unsafe {
        sys::op_hashjoinable(call.opno, sides[0].type_id())
            && sys::op_strict(call.opno)
            && sys::get_op_hash_functions(call.opno, &mut functions[0], &mut functions[1])
    };
    if sides[1].has_columns() {
        sides.reverse();
        functions.reverse();
    }
    let has_parameters = sides[0].descendants().iter().any(|node| node.cast::<sys::Param>().is_some());
    let is_key = is_hashed && sides[0].has_columns() && !has_parameters && !sides[1].has_columns();
    is_key.then_some(Key { sides, functions, collation: call.inputcollid })
}

/// # Safety
/// The path is from [`offer`], and `children` has the plan of its input.
pub unsafe fn lookup_plan(
    path: *mut sys::CustomPath,
    targets: *mut sys::List,
    children: *mut sys::List,
) -> *mut sys::Plan {
    // SAFETY: the caller's promise.
    unsafe {
        let input = Ptr::new(cells(children)[0].ptr_value.cast::<sys::Plan>()).expect("an input");
        let qual = sys::extract_actual_clauses((*(*path).path.parent).baserestrictinfo, false);
        let columns = sys::copyObjectImpl(input.targetlist.cast()).cast();
        let (expressions, private) = Default::default();
        custom::plan(Provider::Lookup, Parts { targets, qual, children, expressions, private, columns })
    }
}
