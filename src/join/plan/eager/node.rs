//! The path and the plan of eager aggregation.
//!
//! Each input computes its columns. The scan tuple has the groups' values and the aggregates, and last the join's conditions,
//! which are only printed. The private data is the blueprint, each input's columns on a row of NULLs, and the calls.

use super::blueprint::Blueprint;
use crate::join::plan::custom::{self, Provider, list, made, serialized};
use crate::pg::node::{Node, Ptr, Rel, Root, nodes};
use crate::pg::planning::paths::Path;
use crate::pg::sys;
use std::ptr::null_mut;

pub(super) struct Offer {
    pub blueprint: Blueprint,
    pub children: Vec<Path>,
    pub nulls: Vec<Vec<Node>>,
    pub calls: Vec<Vec<Node>>,
    pub columns: Vec<Node>,
    pub keys: Vec<Node>,
    pub filters: Vec<Node>,
    pub having: Vec<Node>,
    pub target: Ptr<sys::PathTarget>,
    pub rows: f64,
    pub startup: f64,
    pub total: f64,
}

fn listed(nodes: &[Node]) -> *mut sys::List {
    list(nodes.iter().map(|node| node.raw()))
}

/// A path that computes some expressions from the rows of another.
pub(super) fn computing(root: Root, path: Path, columns: &[Node]) -> Path {
    let target =
        made(sys::PathTarget { type_: sys::NodeTag::T_PathTarget, exprs: listed(columns), ..Default::default() });
    // SAFETY: a finished path, which gives all that the expressions read.
    unsafe {
        let target = sys::set_pathtarget_cost_width(root.raw(), target);
        Path::new(sys::create_projection_path(root.raw(), path.parent, path.raw(), target).cast()).expect("a path")
    }
}

pub(super) fn add_path(rel: Rel, offer: &Offer) {
    let path = sys::Path {
        parent: rel.raw(),
        pathtarget: offer.target.raw(),
        rows: offer.rows,
        startup_cost: offer.startup,
        total_cost: offer.total,
        ..Default::default()
    };
    let lists = |all: &[Vec<Node>]| list(all.iter().map(|own| listed(own)));
    // SAFETY: makes new nodes, and adds a new path of this relation.
    unsafe {
        let private = sys::list_concat(serialized(&offer.blueprint), list([lists(&offer.nulls), lists(&offer.calls)]));
        // A constant true ends each kind. No simplified expression has one, so none above the node is mistaken for this one.
        let ended = |conditions: &[Node]| sys::lappend(listed(conditions), sys::makeBoolConst(true, false).cast());
        let conditions = sys::list_concat(ended(&offer.keys), ended(&offer.filters));
        let columns =
            sys::lappend(listed(&offer.columns), sys::makeBoolExpr(sys::BoolExprType::AND_EXPR, conditions, -1).cast());
        let private = [private, columns, listed(&offer.having)];
        sys::add_path(rel.raw(), custom::path(Provider::Eager, path, &offer.children, &private));
    }
}

/// # Safety
/// The path is one of eager aggregation, and `children` are the plans of its inputs.
pub unsafe fn eager_plan(
    path: *mut sys::CustomPath,
    targets: *mut sys::List,
    children: *mut sys::List,
) -> *mut sys::Plan {
    // SAFETY: the caller's promise.
    unsafe {
        let [private, columns, qual] = custom::private_lists((*path).custom_private);
        let [_, _, calls] = custom::private_lists(private);
        // The planner has to know when to run the node again.
        let within_calls = Node::new(calls.cast()).into_iter().flat_map(Node::descendants);
        let expressions = list(within_calls.filter(|node| node.type_ == sys::NodeTag::T_Param).map(Node::raw));
        let entry = |(number, column): (i16, Node)| {
            sys::makeTargetEntry(sys::copyObjectImpl(column.raw().cast()).cast(), number, null_mut(), false)
        };
        let columns = list((1..).zip(nodes::<sys::Node>(columns)).map(entry));
        custom::plan(Provider::Eager, custom::Parts { targets, qual, children, expressions, private, columns })
    }
}
