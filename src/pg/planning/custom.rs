//! A custom node over several scans, in the planner.
//!
//! Its scan tuple is all columns of all its inputs. It carries its owner's expressions and numbers
//! to the executor.

use crate::pg::node::{Clause, Node, Rel, Root, cells, nodes};
use crate::pg::{compat, sys};
use once_cell::sync::OnceCell;
use std::ptr::null_mut;

/// A table of callbacks, which holds only pointers to static things.
pub struct Methods<T>(pub T);

// SAFETY: it is never changed.
unsafe impl<T> Sync for Methods<T> {}

static METHODS: OnceCell<(&Methods<sys::CustomPathMethods>, &Methods<sys::CustomScanMethods>)> = OnceCell::new();

/// Sets the node's callbacks, and lets its plan be written out and read back, as for a parallel worker.
///
/// # Safety
/// The path's callback calls [`plan`].
pub unsafe fn register(path: &'static Methods<sys::CustomPathMethods>, scan: &'static Methods<sys::CustomScanMethods>) {
    METHODS.get_or_init(|| {
        // SAFETY: the methods are static.
        unsafe { sys::RegisterCustomScanMethods(&scan.0) };
        (path, scan)
    });
}

/// A way to form a join from all its inputs at once, with its own costs.
pub struct Offer {
    pub inputs: Vec<Rel>,
    pub expressions: Vec<Node>,
    pub numbers: Vec<i32>,
    /// To be tested on each row that the node forms.
    pub clauses: Vec<Clause>,
    /// The rows that it forms, and so tests.
    pub tested: f64,
    pub startup: f64,
    pub run: f64,
}

/// `cpu_tuple_cost` and `cpu_operator_cost`.
pub fn unit_costs() -> (f64, f64) {
    // SAFETY: reads settings of this process.
    unsafe { (sys::cpu_tuple_cost, sys::cpu_operator_cost) }
}

fn list<T>(items: impl IntoIterator<Item = *mut T>) -> *mut sys::List {
    // SAFETY: appends to a list of pointers.
    items.into_iter().fold(null_mut(), |list, item| unsafe { sys::lappend(list, item.cast()) })
}

impl Root {
    /// All clauses that a join of these base relations applies, equalities first. `None` if one
    /// has versions for several orders of outer joins.
    pub fn join_clauses(self, inputs: &[Rel]) -> Option<Vec<Clause>> {
        let (mut clauses, mut joined): (Vec<Clause>, sys::Relids) = (Vec::new(), null_mut());
        // SAFETY: valid nodes; the results are new sets, and a new list of clauses.
        unsafe {
            for input in inputs {
                let with = sys::bms_union(joined, input.relids);
                if !joined.is_null() {
                    clauses.extend(nodes(compat::implied_equalities(self, with, joined, *input)));
                }
                joined = with;
            }
            for clause in inputs
                .iter()
                .flat_map(|input| input.joininfo())
                .filter(|clause| sys::bms_is_subset(clause.required_relids, joined))
            {
                if !clause.is_pushed_down || clause.is_repeat() {
                    return None;
                }
                clauses.extend((!clauses.contains(&clause)).then_some(clause));
            }
        }
        Some(clauses)
    }
}

impl Rel {
    /// The average bytes of the columns that the query needs of it.
    pub fn width(self) -> usize {
        // SAFETY: every relation has a target.
        unsafe { (*self.reltarget).width.max(0) as usize }
    }

    pub fn add_custom_path(self, root: Root, offer: &Offer) {
        // SAFETY: a zeroed path with these fields is an unparameterized, unsorted one that is not
        // parallel. Base relations have their cheapest paths before any join is considered.
        unsafe {
            let children: Vec<*mut sys::Path> = offer.inputs.iter().map(|input| input.cheapest_total_path).collect();
            if children.iter().any(|child| child.is_null() || !(**child).param_info.is_null()) {
                return;
            }
            let (clauses, mut testing) =
                (list(offer.clauses.iter().map(|clause| clause.raw())), sys::QualCost::default());
            sys::cost_qual_eval(&mut testing, clauses, root.raw());
            let startup_cost =
                children.iter().map(|&child| (*child).total_cost).sum::<f64>() + offer.startup + testing.startup;
            let mut path = sys::Path {
                type_: sys::NodeTag::T_CustomPath,
                pathtype: sys::NodeTag::T_CustomScan,
                parent: self.raw(),
                pathtarget: self.reltarget,
                rows: self.rows,
                startup_cost,
                total_cost: startup_cost + offer.run + offer.tested * testing.per_tuple,
                ..Default::default()
            };
            children.iter().for_each(|&child| compat::inherit_disabling(&mut path, &*child));
            let numbers = offer.numbers.iter().fold(null_mut(), |list, &number| sys::lappend_int(list, number));
            let custom_private = list([list(offer.expressions.iter().map(|node| node.raw())), numbers, clauses]);
            let (custom, flags) = (
                sys::palloc(size_of::<sys::CustomPath>()).cast::<sys::CustomPath>(),
                sys::CUSTOMPATH_SUPPORT_PROJECTION,
            );
            #[allow(clippy::needless_update, reason = "later versions have more fields")]
            custom.write(sys::CustomPath {
                path,
                flags,
                custom_paths: list(children),
                custom_private,
                methods: &METHODS.get().expect("the methods").0.0,
                ..Default::default()
            });
            sys::add_path(self.raw(), custom.cast());
        }
    }
}

/// # Safety
/// The path is one of ours, and `children` are the plans of its inputs.
pub unsafe fn plan(path: *mut sys::CustomPath, targets: *mut sys::List, children: *mut sys::List) -> *mut sys::Plan {
    // SAFETY: the caller's promise.
    unsafe {
        let [expressions, numbers, clauses] =
            [0, 1, 2].map(|at| cells((*path).custom_private)[at].ptr_value.cast::<sys::List>());
        let columns = cells(children)
            .iter()
            .flat_map(|child| nodes::<sys::TargetEntry>((*child.ptr_value.cast::<sys::Plan>()).targetlist));
        let columns = (1..).zip(columns).map(|(number, column)| {
            sys::makeTargetEntry(sys::copyObjectImpl(column.expr.cast()).cast(), number, null_mut(), false)
        });
        let plan = sys::Plan {
            type_: sys::NodeTag::T_CustomScan,
            targetlist: targets,
            qual: sys::extract_actual_clauses(clauses, false),
            ..Default::default()
        };
        let custom = sys::palloc(size_of::<sys::CustomScan>()).cast::<sys::CustomScan>();
        custom.write(sys::CustomScan {
            scan: sys::Scan { plan, scanrelid: 0 },
            flags: (*path).flags,
            custom_plans: children,
            custom_exprs: expressions,
            custom_private: numbers,
            custom_scan_tlist: list(columns),
            custom_relids: null_mut(),
            methods: &METHODS.get().expect("the methods").1.0,
        });
        custom.cast()
    }
}
