//! The engine's path and plan.
//!
//! Each input computes its columns. The scan tuple has the groups' values and the aggregates, and last the join's conditions,
//! which are only printed. The private data is the blueprint, each input's columns on a row of NULLs, and the calls.

use super::aggregates::Aggregate;
use super::blueprint::{Blueprint, Gives};
use super::custom::{self, Provider, list, made, serialized};
use crate::pg::node::{Node, Ptr, Rel, Root, nodes};
use crate::pg::planning::paths::{Path, rows_of_one_process};
use crate::pg::sys::{self, AggSplit};
use std::ptr::null_mut;

/// The step of the plan that the node would be.
pub(super) struct Step {
    pub rel: Rel,
    pub target: Ptr<sys::PathTarget>,
    pub having: Vec<Node>,
    pub rows: f64,
}

pub(super) struct Offer {
    pub blueprint: Blueprint,
    pub children: Vec<Path>,
    pub nulls: Vec<Vec<Node>>,
    pub calls: Vec<Node>,
    pub columns: Vec<Node>,
    pub keys: Vec<Node>,
    pub filters: Vec<Node>,
    pub gates: Vec<Node>,
}

fn listed(nodes: &[Node]) -> *mut sys::List {
    list(nodes.iter().map(|node| node.raw()))
}

fn target_of(root: Root, columns: &[Node]) -> *mut sys::PathTarget {
    let target = sys::PathTarget { type_: sys::NodeTag::T_PathTarget, exprs: listed(columns), ..Default::default() };
    // SAFETY: a new target, with expressions of this level.
    unsafe { sys::set_pathtarget_cost_width(root.raw(), made(target)) }
}

/// A path that computes some expressions from the rows of another.
pub(super) fn computing(root: Root, path: Path, columns: &[Node]) -> Path {
    // SAFETY: a finished path, which gives all that the expressions read.
    let projection = unsafe {
        Path::new(sys::create_projection_path(root.raw(), path.parent, path.raw(), target_of(root, columns)).cast())
    };
    projection.expect("a path")
}

/// An aggregate as a step gives it to the one that finishes it.
pub(super) fn partial(aggregate: Aggregate) -> Node {
    let copy = aggregate.node().copy();
    // SAFETY: a new aggregate, which has not been split.
    unsafe { sys::mark_partial_aggref(copy.raw().cast(), AggSplit::AGGSPLIT_INITIAL_SERIAL) };
    copy
}

impl Rel {
    /// The most workers that a Gather of this relation may have.
    pub(super) fn most_workers(self) -> i32 {
        // SAFETY: reads a setting of this process.
        if self.consider_parallel { unsafe { sys::max_parallel_workers_per_gather } } else { 0 }
    }
}

/// The private lists of a path.
fn private_lists(offer: &Offer, having: &[Node]) -> [*mut sys::List; 3] {
    let nulls = list(offer.nulls.iter().map(|own| listed(own)));
    // SAFETY: makes new nodes.
    unsafe {
        let private = sys::list_concat(serialized(&offer.blueprint), list([nulls, listed(&offer.calls)]));
        // A constant true ends each kind. No simplified expression has one, so none above the node is mistaken for this one.
        let ended = |conditions: &[Node]| sys::lappend(listed(conditions), sys::makeBoolConst(true, false).cast());
        let conditions =
            sys::list_concat(sys::list_concat(ended(&offer.keys), ended(&offer.filters)), ended(&offer.gates));
        let conditions = sys::makeBoolExpr(sys::BoolExprType::AND_EXPR, conditions, -1);
        [private, sys::lappend(listed(&offer.columns), conditions.cast()), listed(having)]
    }
}

/// With any workers, the node is below a Gather. A mere count is finished by an Aggregate node, so that the join shows its own rows.
pub(super) fn add_path(root: Root, provider: Provider, step: &Step, offer: &Offer, costs: [f64; 2], workers: i32) {
    let is_count = offer.blueprint.gives == Gives::Count;
    let target = if is_count { target_of(root, &offer.columns) } else { step.target.raw() };
    let own = sys::Path {
        parent: step.rel.raw(),
        pathtarget: target,
        parallel_aware: workers > 0,
        parallel_safe: workers > 0,
        parallel_workers: workers,
        rows: rows_of_one_process(step.rows, workers),
        startup_cost: costs[0],
        total_cost: costs[1],
        ..Default::default()
    };
    let private = private_lists(offer, if is_count { &[] } else { &step.having });
    let mut path = custom::path(provider, own, &offer.children, &private);
    // SAFETY: new paths of this relation, each on the last.
    unsafe {
        if workers > 0 {
            path = sys::create_gather_path(root.raw(), step.rel.raw(), path, target, null_mut(), &mut { step.rows })
                .cast();
        }
        if is_count {
            let (plain, split) = (sys::AggStrategy::AGG_PLAIN, AggSplit::AGGSPLIT_FINAL_DESERIAL);
            let (rel, target, having) = (step.rel.raw(), step.target.raw(), listed(&step.having));
            path = sys::create_agg_path(
                root.raw(),
                rel,
                path,
                target,
                plain,
                split,
                null_mut(),
                having,
                &sys::AggClauseCosts::default(),
                1.0,
            )
            .cast();
        }
        sys::add_path(step.rel.raw(), path);
    }
}

/// # Safety
/// The path is one of the engine's, and `children` are the plans of its inputs.
pub unsafe fn engine_plan(
    path: *mut sys::CustomPath,
    targets: *mut sys::List,
    _: *mut sys::List,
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
        custom::plan(
            Provider::of_engine(&*path),
            custom::Parts { targets, qual, children, expressions, private, columns },
        )
    }
}
