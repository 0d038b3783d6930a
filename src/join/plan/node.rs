//! The multiway join's path and plan, and what it asks of the planner.
//!
//! Its scan tuple is all columns of all its inputs, and then any [weights](super::weights).

use super::blueprint::Blueprint;
use super::custom::{self, Provider, list, serialized};
use crate::pg::node::{Clause, Node, Ptr, Rel, Root, cells, nodes};
use crate::pg::planning::paths::{Path, rows_of_one_process};
use crate::pg::{compat, sys};
use std::ptr::null_mut;

/// A way to form a join from all its inputs at once. Its costs include theirs.
pub struct Offer {
    pub children: Vec<Path>,
    pub expressions: Vec<Node>,
    pub blueprint: Blueprint,
    /// To be tested on each row that the node forms.
    pub clauses: Vec<Clause>,
    /// The rows that it gives, in all processes.
    pub rows: f64,
    pub startup: f64,
    pub run: f64,
    /// With any, they share the work, under a Gather.
    pub workers: i32,
}

impl Root {
    /// The equalities that an inner join of these relations applies.
    pub fn implied_equalities(self, inputs: impl Iterator<Item = Rel>) -> Vec<Clause> {
        let (mut clauses, mut joined): (Vec<Clause>, sys::Relids) = (Vec::new(), null_mut());
        // SAFETY: valid nodes; the results are new sets, and a new list of clauses.
        unsafe {
            for input in inputs {
                let with = sys::bms_union(joined, input.relids);
                if !joined.is_null() {
                    clauses.extend(nodes(compat::implied_equalities(self, with, joined, input)));
                }
                joined = with;
            }
        }
        clauses
    }

    /// The relation that the planner has built for the right side of an outer or semi join.
    pub fn right_side(self, join: Ptr<sys::SpecialJoinInfo>) -> Option<Rel> {
        match join.syn_righthand().collect::<Vec<usize>>()[..] {
            [only] => self.rel(only),
            // SAFETY: valid nodes.
            _ => unsafe { Ptr::new(sys::find_join_rel(self.raw(), join.syn_righthand)) },
        }
    }

    /// What testing some clauses costs once, and for each row.
    pub fn testing_costs(self, clauses: &[Clause]) -> (f64, f64) {
        let mut cost = sys::QualCost::default();
        // SAFETY: valid nodes.
        unsafe { sys::cost_qual_eval(&mut cost, list(clauses.iter().map(|clause| clause.raw())), self.raw()) };
        (cost.startup, cost.per_tuple)
    }
}

impl Rel {
    /// A sequential scan of a stored table, shared among processes if there are `workers`.
    pub fn sequential_path(self, root: Root, workers: i32) -> Option<Path> {
        // SAFETY: a stored table that needs no other relation's values.
        let path = || unsafe { Path::new(sys::create_seqscan_path(root.raw(), self.raw(), null_mut(), workers)) };
        (self.relid > 0 && self.is_stored_table(root) && self.lateral_relids.is_null())
            .then(path)?
            .filter(|path| !compat::is_disabled(path))
    }

    /// The most workers that a Gather of this relation may have.
    pub fn most_workers(self) -> i32 {
        // SAFETY: reads a setting of this process.
        if self.consider_parallel { unsafe { sys::max_parallel_workers_per_gather } } else { 0 }
    }

    pub fn add_multiway_path(self, root: Root, offer: &Offer) {
        let path = sys::Path {
            parent: self.raw(),
            pathtarget: self.reltarget,
            parallel_aware: offer.workers > 0,
            parallel_safe: offer.workers > 0,
            parallel_workers: offer.workers,
            rows: rows_of_one_process(offer.rows, offer.workers),
            startup_cost: offer.startup,
            total_cost: offer.startup + offer.run,
            ..Default::default()
        };
        let private = [
            serialized(&offer.blueprint),
            list(offer.expressions.iter().map(|node| node.raw())),
            list(offer.clauses.iter().map(|clause| clause.raw())),
        ];
        let (mut path, mut rows) = (custom::path(Provider::Multiway, path, &offer.children, &private), offer.rows);
        // SAFETY: a new path of this relation.
        unsafe {
            if offer.workers > 0 {
                path =
                    sys::create_gather_path(root.raw(), self.raw(), path, self.reltarget, null_mut(), &mut rows).cast();
            }
            sys::add_path(self.raw(), path);
        }
    }
}

/// # Safety
/// The path is a multiway join's, and `children` are the plans of its inputs.
pub unsafe fn multiway_plan(
    path: *mut sys::CustomPath,
    targets: *mut sys::List,
    children: *mut sys::List,
) -> *mut sys::Plan {
    // SAFETY: the caller's promise.
    unsafe {
        let [private, expressions, clauses] = custom::private_lists((*path).custom_private);
        let columns = cells(children)
            .iter()
            .flat_map(|child| nodes::<sys::TargetEntry>((*child.ptr_value.cast::<sys::Plan>()).targetlist));
        let columns =
            (1..).zip(columns).map(|(number, column)| sys::makeTargetEntry(column.expr, number, null_mut(), false));
        // By now the join's own outputs may be those of the whole level, and so any expressions.
        let outputs =
            Rel::new((*path).path.parent).expect("a relation").outputs().chain(nodes((*(*path).path.pathtarget).exprs));
        let [columns, expressions, qual] = [list(columns), expressions, sys::extract_actual_clauses(clauses, false)]
            .map(|list| {
                let copy = sys::copyObjectImpl(list.cast()).cast::<sys::List>();
                Node::new(copy.cast()).into_iter().for_each(|copy| compat::mark_as_nulled(copy, outputs.clone()));
                copy
            });
        custom::plan(Provider::Multiway, custom::Parts { targets, qual, children, expressions, private, columns })
    }
}
