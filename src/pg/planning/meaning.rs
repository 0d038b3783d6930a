//! Fingerprints of what a planning has taken a query to mean.
//!
//! Planning parses the bodies of SQL functions, computes constants, lists partitions, and trusts keys and constraints. Two
//! plannings of one query may differ in any of these, if the schema or a setting has changed between them.

use super::plan::Arguments;
use crate::pg::node::{Node, Rel, Root, cells};
use crate::pg::{compat, sys};
use rustc_hash::FxHasher;
use std::ffi::{CStr, c_void};
use std::hash::Hasher;

/// # Safety
/// A valid constant.
unsafe fn add_constant(constant: &sys::Const, hasher: &mut FxHasher) {
    let datum = constant.constvalue;
    hasher.write_u32(constant.consttype.to_u32());
    // SAFETY: the caller's promise.
    unsafe {
        match constant.constlen {
            _ if constant.constisnull => {}
            _ if constant.constbyval => hasher.write_usize(datum.value()),
            -1 if pgrx::varatt_is_1b_e(datum.cast_mut_ptr()) => {}
            -1 => hasher.write(pgrx::varlena_to_byte_slice(datum.cast_mut_ptr())),
            -2 => hasher.write(CStr::from_ptr(datum.cast_mut_ptr()).to_bytes()),
            length => hasher.write(std::slice::from_raw_parts(datum.cast_mut_ptr(), length as usize)),
        }
    }
}

unsafe extern "C-unwind" fn add_node(node: *mut sys::Node, state: *mut c_void) -> bool {
    use sys::NodeTag::*;
    // SAFETY: the walker passes valid nodes, and our hasher. The casts follow the tags, and this frame holds nothing to drop.
    unsafe {
        let (Some(tag), hasher) = (node.as_ref().map(|node| node.type_), &mut *state.cast::<FxHasher>()) else {
            return false;
        };
        match tag {
            // A subquery is a level of its own.
            T_Query => return false,
            // Whether there is a second way to run it depends on the estimates.
            T_AlternativeSubPlan => {
                return add_node(cells((*node.cast::<sys::AlternativeSubPlan>()).subplans)[0].ptr_value.cast(), state);
            }
            T_Const => add_constant(&*node.cast(), hasher),
            T_Var => hasher.write_i16((*node.cast::<sys::Var>()).varattno),
            T_FuncExpr => hasher.write_u32((*node.cast::<sys::FuncExpr>()).funcid.to_u32()),
            T_Aggref => hasher.write_u32((*node.cast::<sys::Aggref>()).aggfnoid.to_u32()),
            T_WindowFunc => hasher.write_u32((*node.cast::<sys::WindowFunc>()).winfnoid.to_u32()),
            T_OpExpr | T_DistinctExpr | T_NullIfExpr => hasher.write_u32((*node.cast::<sys::OpExpr>()).opno.to_u32()),
            T_ScalarArrayOpExpr => hasher.write_u32((*node.cast::<sys::ScalarArrayOpExpr>()).opno.to_u32()),
            T_BoolExpr => hasher.write_u32((*node.cast::<sys::BoolExpr>()).boolop),
            T_JoinExpr => hasher.write_u32((*node.cast::<sys::JoinExpr>()).jointype),
            _ => {}
        }
        hasher.write_u32(tag as u32);
        compat::walk_expression(node, add_node, state)
    }
}

impl Arguments {
    /// Adds the values of the constants and parameters among some nodes of a query.
    pub fn hash_values(self, nodes: &[Node], hasher: &mut FxHasher) {
        let of_parameter = |node: Node| {
            let number = node.cast::<sys::Param>().filter(|own| own.paramkind == sys::ParamKind::PARAM_EXTERN)?.paramid;
            let given = self.parameter(number).filter(|given| given.ptype != sys::Oid::INVALID)?;
            let (mut length, mut constbyval) = (0, false);
            // SAFETY: writes the two outputs. An expanded value is flattened, since its pointer says nothing.
            let constvalue = unsafe {
                sys::get_typlenbyval(given.ptype, &mut length, &mut constbyval);
                let is_external = length == -1 && !given.isnull && pgrx::varatt_is_1b_e(given.value.cast_mut_ptr());
                if is_external { sys::pg_detoast_datum(given.value.cast_mut_ptr()).into() } else { given.value }
            };
            let (consttype, constlen, constisnull) = (given.ptype, length.into(), given.isnull);
            Some(sys::Const { consttype, constlen, constvalue, constisnull, constbyval, ..Default::default() })
        };
        for constant in
            nodes.iter().filter_map(|&node| node.cast::<sys::Const>().map(|own| *own).or_else(|| of_parameter(node)))
        {
            // SAFETY: a constant of the query, or one made of a parameter's value.
            unsafe { add_constant(&constant, hasher) }
        }
    }
}

impl Root {
    /// Of the expressions of a level that has been planned.
    pub fn meaning(self) -> u32 {
        let mut hasher = FxHasher::default();
        let flags = sys::QTW_IGNORE_RC_SUBQUERIES | sys::QTW_IGNORE_JOINALIASES;
        // SAFETY: a valid query, which is only read.
        unsafe { sys::query_tree_walker(self.parse, Some(add_node), (&raw mut hasher).cast(), flags as i32) };
        hasher.finish() as u32
    }
}

impl Rel {
    /// Of a scan: its table, whether constraints have ruled out it or some of its filters, and its unique indexes.
    pub fn meaning(self, root: Root) -> u32 {
        let mut hasher = FxHasher::default();
        hasher.write_u32(root.entry(self).relid.to_u32());
        hasher.write_usize(if self.is_empty() { usize::MAX } else { self.baserestrictinfo().count() });
        self.indexlist().filter(|index| index.unique).for_each(|index| hasher.write_u32(index.indexoid.to_u32()));
        hasher.finish() as u32
    }
}
