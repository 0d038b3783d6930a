//! Questions about any expression.

use super::error::push_from_callback;
use super::node::{Node, Ptr, nodes};
use super::{Oid, sys};
use std::ffi::c_void;
use sys::NodeTag::{T_Const, T_List, T_Param, T_Query, T_TargetEntry, T_Var};

macro_rules! questions {
    ($($name:ident -> $result:ty = $function:ident;)*) => {$(
        pub fn $name(self) -> $result {
            // SAFETY: a valid node, which the function only reads.
            unsafe { sys::$function(self.raw()) }
        }
    )*};
}

impl Node {
    questions! {
        type_id -> Oid = exprType;
        collation -> Oid = exprCollation;
        is_volatile -> bool = contain_volatile_functions;
        is_mutable -> bool = contain_mutable_functions;
        has_columns -> bool = contain_var_clause;
        has_subplans -> bool = contain_subplans;
        returns_set -> bool = expression_returns_set;
    }

    /// Without casts that change nothing but the type's name or the collation.
    pub fn unlabelled(self) -> Node {
        self.cast::<sys::RelabelType>().map_or(self, |relabel| relabel.arg().unlabelled())
    }

    /// This node and all below it, through subqueries too.
    pub fn descendants(self) -> Vec<Node> {
        self.descendants_within(|_| true)
    }

    /// The same, but not what is below an aggregate.
    pub fn outside_aggregates(self) -> Vec<Node> {
        self.descendants_within(|node| node.cast::<sys::Aggref>().is_none())
    }

    /// The same, with the queries just below it but nothing within those.
    pub fn own_nodes(self) -> Vec<Node> {
        self.descendants_within(|node| node == self || node.type_ != T_Query)
    }

    fn descendants_within(self, is_entered: impl Fn(Node) -> bool) -> Vec<Node> {
        let (mut found, mut at) = (vec![self], 0);
        while let Some(&node) = found.get(at) {
            if is_entered(node) {
                node.add_children(&mut found);
            }
            at += 1;
        }
        found
    }

    pub fn children(self) -> Vec<Node> {
        let mut found = Vec::new();
        self.add_children(&mut found);
        found
    }

    pub fn add_children(self, found: &mut Vec<Node>) {
        extern "C-unwind" fn note(node: *mut sys::Node, found: *mut c_void) -> bool {
            // SAFETY: `found` is the caller's list, and the walker passes valid nodes.
            unsafe { Node::new(node).into_iter().for_each(|node| push_from_callback(found, node)) };
            false
        }
        // SAFETY: each walker gets its kind of node, and calls `note` for the children.
        unsafe {
            match self.type_ {
                // Most nodes are these, for which a call of PostgreSQL would take far longer.
                T_Var | T_Const | T_Param => {}
                T_List => found.extend(nodes::<sys::Node>(self.raw().cast())),
                T_TargetEntry => found.extend(Node::new((*self.raw().cast::<sys::TargetEntry>()).expr.cast())),
                T_Query => {
                    _ = sys::query_tree_walker(self.raw().cast(), Some(note), std::ptr::from_mut(found).cast(), 0)
                }
                _ => _ = sys::expression_tree_walker(self.raw(), Some(note), std::ptr::from_mut(found).cast()),
            }
        }
    }

    pub fn copy(self) -> Node {
        // SAFETY: a valid node.
        unsafe { Node::new(sys::copyObjectImpl(self.raw().cast()).cast()) }.expect("a copy")
    }

    pub fn equals(self, other: Node) -> bool {
        // SAFETY: valid nodes.
        unsafe { sys::equal(self.raw().cast(), other.raw().cast()) }
    }

    /// The functions that this node itself calls.
    pub fn functions(self) -> Vec<Oid> {
        extern "C-unwind" fn note(function: Oid, functions: *mut c_void) -> bool {
            // SAFETY: `functions` is the list below.
            unsafe { push_from_callback(functions, function) };
            false
        }
        let mut functions: Vec<Oid> = Vec::new();
        // SAFETY: a valid node, whose functions are passed to `note`.
        unsafe { sys::check_functions_in_node(self.raw(), Some(note), (&raw mut functions).cast()) };
        functions
    }

    /// The columns that it reads.
    pub fn columns(self) -> impl Iterator<Item = Ptr<sys::Var>> {
        self.descendants().into_iter().filter_map(Node::cast)
    }
}
