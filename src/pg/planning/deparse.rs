//! The planner's expressions as SQL. EXPLAIN's printer expects a plan, so they are first changed to
//! what it can print without one.

use crate::pg::node::{Node, Ptr, Root};
use crate::pg::{compat, sys, text};
use std::ffi::c_void;
use std::ptr::null_mut;

/// Copies an expression, with each placeholder replaced by what it stands for.
unsafe extern "C-unwind" fn without_placeholders(node: *mut sys::Node, context: *mut c_void) -> *mut sys::Node {
    // SAFETY: null or a valid expression. An error jumps over this frame, which holds nothing to drop.
    unsafe {
        match Ptr::new(node).and_then(Node::cast::<sys::PlaceHolderVar>) {
            Some(placeholder) => without_placeholders(placeholder.phexpr.cast(), context),
            None => compat::mutate_children(node, without_placeholders, context),
        }
    }
}

/// Has the names of one level's relations, which take long to choose where there are many partitions.
#[derive(Clone, Copy)]
pub struct Deparser(*mut sys::List);

impl Deparser {
    pub fn new(root: Root) -> Deparser {
        // SAFETY: valid nodes. The result keeps only the range table of the statement.
        unsafe {
            let mut statement = sys::PlannedStmt { rtable: root.parse().rtable, ..Default::default() };
            let used = root.rels().fold(null_mut(), |used, rel| sys::bms_add_member(used, rel.relid as i32));
            let names = sys::select_rtable_names_for_explain(statement.rtable, used);
            Deparser(sys::deparse_context_for_plan_tree(&mut statement, names))
        }
    }

    pub fn sql(self, clause: Node) -> String {
        // SAFETY: valid nodes, of which only a copy is changed.
        unsafe {
            let stripped = sys::ffi::pg_guard_ffi_boundary(|| without_placeholders(clause.raw(), null_mut()));
            let Some(copy) = Ptr::new(sys::copyObjectImpl(stripped.cast()).cast::<sys::Node>()) else {
                return String::new();
            };
            for node in copy.descendants() {
                if let Some(var) = node.cast::<sys::Var>() {
                    ((*var.raw()).varnosyn, (*var.raw()).varattnosyn) = (0, 0);
                } else if let Some(param) = node.cast::<sys::Param>() {
                    (*param.raw()).paramkind = sys::ParamKind::PARAM_EXTERN;
                } else if node.cast::<sys::FieldSelect>().is_some_and(|field| field.arg().type_id() == sys::RECORDOID) {
                    // Only the plan of the subquery that made the record could name its fields.
                    return "(an expression on a field of a record)".into();
                }
            }
            text::from_c(sys::deparse_expression(copy.raw(), self.0, true, false)).unwrap_or_default()
        }
    }
}
