//! Invariant 3: whether two plannings of one query have taken it to mean the same.
//!
//! Planning parses the bodies of SQL functions, calls immutable ones, and looks at domains. What it finds depends on the catalog and on
//! settings. So for a query that has any of those, each level is kept as planning has left it, less all that depends on the plan.

use super::expressions::PLAIN_TEXT;
use super::nodes;
use super::reason::Reason;
use crate::pg::c::{check_functions_in_node, copyObjectImpl, exprType, lappend, lappend_int};
use crate::pg::node::{Node, Root, cells};
use crate::pg::planning::plan::Statement;
use crate::pg::planning::query::Query;
use crate::pg::{Oid, compat, lookup, sys};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

/// The levels that one planning has finished so far.
#[derive(Default)]
pub struct Levels {
    levels: Cell<*mut sys::List>,
    /// The numbers of the executor's parameters, in the order in which they were met.
    parameters: Cell<*mut sys::List>,
}

/// What one planning has made of a query.
#[derive(Clone, Copy)]
pub struct Meaning {
    pub statement: Statement,
    pub levels: Option<Node>,
}

impl Levels {
    /// `None` for a query that depends on nothing but its tables. It has not been planned.
    pub fn for_query(query: Query) -> Option<Levels> {
        // SAFETY: a valid query. The callback holds nothing to drop.
        unsafe { sys::ffi::pg_guard_ffi_boundary(|| may_change(query.raw().cast(), null_mut())) }.then(Levels::default)
    }

    /// Called when a level has all its paths.
    pub fn add(&self, root: Root) {
        // The second has the outputs of the branches of a UNION ALL.
        for part in [root.parse.cast(), root.append_rel_list.cast()] {
            // SAFETY: null or a valid node, of which only a copy is changed. The callback holds nothing to drop.
            unsafe {
                let parameters = self.parameters.as_ptr().cast();
                let copy = sys::ffi::pg_guard_ffi_boundary(|| copyObjectImpl(without_plans(part, parameters).cast()));
                Node::new(copy.cast()).inspect(|&copy| self.append(copy));
            }
        }
        // A plan takes these from the catalog as it starts.
        let casts = root.parse().node().descendants().into_iter().filter_map(Node::cast::<sys::CoerceToDomain>);
        casts.flat_map(|cast| nodes::domain_checks(cast.resulttype)).for_each(|check| self.append(check.copy()));
    }

    fn append(&self, node: Node) {
        // SAFETY: null or a list of nodes.
        self.levels.set(unsafe { sys::lappend(self.levels.get(), node.raw().cast()) });
    }

    pub fn node(&self) -> Option<Node> {
        // SAFETY: null, or a list in the planning's memory.
        unsafe { Node::new(self.levels.get().cast()) }
    }
}

/// Whether planning may find a node to mean something else another time.
///
/// # Safety
/// Null or a valid node. An error may jump over the caller.
unsafe extern "C-unwind" fn may_change(node: *mut sys::Node, context: *mut c_void) -> bool {
    extern "C-unwind" fn is_users(function: Oid, _: *mut c_void) -> bool {
        !lookup::is_built_in(function)
    }
    // SAFETY: the caller's promise. The cast follows the tag.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            None => false,
            Some(sys::NodeTag::T_CoerceToDomain) => true,
            Some(sys::NodeTag::T_CoerceViaIO)
                if !PLAIN_TEXT.contains(&exprType((*node.cast::<sys::CoerceViaIO>()).arg.cast())) =>
            {
                true
            }
            Some(_) => {
                check_functions_in_node(node, Some(is_users), context)
                    || compat::walk_children(node, may_change, context)
            }
        }
    }
}

/// A copy of a node, with nothing of how its subqueries are run.
///
/// # Safety
/// Null or a valid node, and a pointer to a list of integers. An error may jump over the caller.
unsafe extern "C-unwind" fn without_plans(node: *mut sys::Node, parameters: *mut c_void) -> *mut sys::Node {
    use sys::NodeTag::*;
    // SAFETY: the caller's promise. The casts follow the tags.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            None => null_mut(),
            Some(T_Query) => compat::mutate_query(node.cast(), without_plans, parameters, 0).cast(),
            // Whether there is a second way to run it depends on the estimates.
            Some(T_AlternativeSubPlan) => {
                let ways = (*node.cast::<sys::AlternativeSubPlan>()).subplans;
                without_plans(cells(ways)[0].ptr_value.cast(), parameters)
            }
            Some(T_SubPlan) => {
                let copy = compat::mutate_children(node, without_plans, parameters).cast::<sys::SubPlan>();
                let sys::SubPlan { xpr, subLinkType, testexpr, args, .. } = *copy;
                copy.write(sys::SubPlan { xpr, subLinkType, testexpr, args, ..Default::default() });
                copy.cast()
            }
            // `equal()` would not look at its expression.
            Some(T_PlaceHolderVar) => {
                let copy = compat::mutate_children(node, without_plans, parameters).cast::<sys::PlaceHolderVar>();
                lappend(lappend(null_mut(), copy.cast()), std::mem::take(&mut (*copy).phexpr).cast()).cast()
            }
            // A subquery's nested loops take numbers too.
            Some(T_Param) if (*node.cast::<sys::Param>()).paramkind == sys::ParamKind::PARAM_EXEC => {
                let copy = copyObjectImpl(node.cast()).cast::<sys::Param>();
                (*copy).paramid = place_in(&mut *parameters.cast(), (*copy).paramid);
                copy.cast()
            }
            Some(_) => compat::mutate_children(node, without_plans, parameters),
        }
    }
}

/// The place of a number in a list, to which it is added if it is new.
///
/// # Safety
/// A list of integers. An error may jump over the caller.
unsafe fn place_in(list: &mut *mut sys::List, number: i32) -> i32 {
    // SAFETY: the caller's promise.
    unsafe {
        let place = cells(*list).iter().take_while(|cell| cell.int_value != number).count();
        if place == cells(*list).len() {
            *list = lappend_int(*list, number);
        }
        place as i32
    }
}

impl Meaning {
    pub fn check_same(self, other: Meaning) -> Result<(), Reason> {
        let has_same_levels = match (self.levels, other.levels) {
            (Some(own), Some(others)) => own.equals(others),
            (own, others) => own.is_none() && others.is_none(),
        };
        let [tables, other_tables] = [self, other].map(|own| own.statement.tables());
        if has_same_levels && tables == other_tables { Ok(()) } else { Err(Reason::OtherMeaning) }
    }
}
