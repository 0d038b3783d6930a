//! The node's path and plan.
//!
//! Its expressions are four lists: the keys, the conditions at which a range starts, those at which it ends, and its sorted column.

use super::uses::{Order, Use, varies};
use crate::join::plan::custom::{self, Parts, list, made, private_lists};
use crate::join::plan::{Provider, cannot_fail};
use crate::pg::c::have_relevant_joinclause;
use crate::pg::node::{Clause, Node, Ptr, Rel, Root, members, nodes, oids};
use crate::pg::planning::paths::{Path, as_estimate, paths, unit_costs};
use crate::pg::sys::{self, NodeTag};
use crate::rewrite::expressions::list_of;
use crate::rewrite::nodes::relay;
use std::ptr::null_mut;

/// In operators: storing a row, finding a value's rows, and taking one of those.
const STORING: f64 = 12.0;
const FINDING: f64 = 40.0;
const TAKING: f64 = 4.0;
/// It is not offered where one of PostgreSQL's own scans costs less than this part of its reading.
const MOST_CALLS: f64 = 300.0;

#[derive(Clone, Copy)]
pub struct Terms {
    /// Whether an error of the plan would not be the statement's.
    pub may_fail: bool,
    /// Whether it is to be taken whatever it costs.
    pub is_forced: bool,
}

/// What becomes of a relation's conditions.
#[derive(Default)]
struct Design {
    /// They are tested as it is read.
    early: Vec<Clause>,
    /// They are tested on the rows that are found. Some of them are `used` to find those.
    late: Vec<Clause>,
    used: Vec<Clause>,
    keys: Vec<Node>,
    order: Option<Order>,
    starts: Vec<Node>,
    ends: Vec<Node>,
}

impl Design {
    fn of(rel: Rel, clauses: &[Clause], may_fail: bool) -> Design {
        let is_late = |own: &&Clause| varies(own.clause(), rel) || !(may_fail || cannot_fail(own.clause()));
        // Nothing that could leak a row comes before a policy that hides it.
        let barrier = clauses.iter().filter(is_late).map(|own| own.security_level).min().unwrap_or(u32::MAX);
        let (mut design, mut ranges) = (Design::default(), Vec::new());
        for &clause in clauses {
            let may_come_first = clause.security_level <= barrier || clause.leakproof;
            if may_come_first && !is_late(&&clause) {
                design.early.push(clause);
                continue;
            }
            design.late.push(clause);
            match Use::of(clause.clause(), rel, may_fail).filter(|_| may_come_first) {
                Some(Use::Key(key)) => {
                    design.keys.push(key);
                    design.used.push(clause);
                }
                Some(Use::Range { order, start, end }) => ranges.push((clause, order, [start, end])),
                None => {}
            }
        }
        design.take_best_range(&ranges);
        design
    }

    fn take_best_range(&mut self, ranges: &[(Clause, Order, [Option<Node>; 2])]) {
        let has_side =
            |order: Order, side: usize| ranges.iter().any(|range| range.1 == order && range.2[side].is_some());
        self.order = ranges.iter().map(|range| range.1).max_by_key(|&order| has_side(order, 0) && has_side(order, 1));
        for &(clause, _, [start, end]) in ranges.iter().filter(|range| Some(range.1) == self.order) {
            self.used.push(clause);
            self.starts.extend(start);
            self.ends.extend(end);
        }
    }

    /// Its expressions, and the order by which its input is to be sorted.
    fn private(&self) -> [*mut sys::List; 2] {
        let column = self.order.map(|order| order.column.unlabelled().copy());
        let lists = [&self.keys[..], &self.starts, &self.ends, column.as_slice()];
        let order = self.order.into_iter().flat_map(|order| [order.less, order.collation]);
        // SAFETY: appends to a list of OIDs.
        let order = order.fold(null_mut(), |list, oid| unsafe { sys::lappend_oid(list, oid) });
        [list(lists.map(|nodes| list_of(nodes.iter().copied()))), order]
    }
}

fn clause_list(clauses: &[Clause]) -> *mut sys::List {
    list(clauses.iter().map(|clause| clause.raw()))
}

fn share_passing(root: Root, rel: Rel, clauses: &[Clause]) -> f64 {
    let (clauses, kind) = (clause_list(clauses), sys::JoinType::JOIN_INNER);
    // SAFETY: conditions of this relation.
    unsafe { sys::clauselist_selectivity(root.raw(), clauses, rel.relid as i32, kind, null_mut()) }
}

/// A scan of a copy of the relation, which has only the early filters, and also gives the columns of the late ones.
fn input(root: Root, rel: Rel, design: &Design) -> Option<Path> {
    // SAFETY: new nodes, which are copies of finished ones. A cast follows the tag.
    unsafe {
        let reltarget = sys::copy_pathtarget(rel.reltarget);
        let columns = design.late.iter().flat_map(|clause| clause.clause().columns());
        for column in columns.filter(|column| column.varno as u32 == rel.relid) {
            sys::add_new_column_to_pathtarget(reltarget, column.raw().cast());
        }
        let rows = as_estimate(rel.tuples * share_passing(root, rel, &design.early));
        let parent = made(sys::RelOptInfo { baserestrictinfo: clause_list(&design.early), reltarget, rows, ..*rel });
        if rel.is_stored_table(root) {
            return Path::new(sys::create_seqscan_path(root.raw(), parent, null_mut(), 0));
        }
        let scan = rel.first_path().filter(|path| path.param_info.is_null())?;
        let path = sys::Path { parent, pathtarget: reltarget, rows, ..*scan };
        match scan.pathtype {
            NodeTag::T_SubqueryScan => Path::new(made(sys::SubqueryScanPath { path, ..*scan.raw().cast() }).cast()),
            NodeTag::T_CteScan | NodeTag::T_FunctionScan | NodeTag::T_ValuesScan => Path::new(made(path)),
            _ => None,
        }
    }
}

/// For each value of the `outer` relation, or else for each run of the level.
fn path(root: Root, rel: Rel, outer: Option<Rel>, terms: Terms) -> Option<*mut sys::Path> {
    // SAFETY: relations of this level. It gives null for none.
    let needs = unsafe {
        Ptr::new(sys::get_baserel_parampathinfo(root.raw(), rel.raw(), outer.map_or(null_mut(), |own| own.relids)))
    };
    let filters = rel.baserestrictinfo().filter(|clause| !clause.pseudoconstant);
    let clauses: Vec<Clause> = filters.chain(needs.into_iter().flat_map(|needs| needs.ppi_clauses())).collect();
    clauses.iter().all(|clause| !clause.clause().may_vary(root)).then_some(())?;
    let design = Design::of(rel, &clauses, terms.may_fail);
    let is_of_use = match outer {
        // Once for all, a hash join does as well with keys alone.
        Some(_) if !root.runs_repeatedly() => design.order.is_some(),
        Some(_) => !design.used.is_empty(),
        None => !design.used.is_empty() || !design.early.is_empty(),
    };
    let input = is_of_use.then(|| input(root, rel, &design))??;

    let (tuple, operator) = unit_costs();
    let reading = input.total_cost + input.rows * STORING * operator;
    let param_info = needs.map_or(null_mut(), Ptr::raw);
    // SAFETY: a list of paths.
    let is_rivalled = unsafe {
        paths(rel.pathlist).any(|own| (*own).param_info == param_info && MOST_CALLS * (*own).total_cost < reading)
    };
    let groups = rel.subroot().map_or(0, |source| source.parse().groupClause().count());
    let most = if (1..=design.keys.len()).contains(&groups) { 1.0 } else { f64::INFINITY };
    let found = (input.rows * share_passing(root, rel, &design.used)).min(most);
    // The planner has no place for what only the first call does, nor does it know the calls of a subquery.
    let first_call = outer.filter(|_| !root.runs_repeatedly()).map_or(0.0, |outer| reading / outer.rows);
    let cost = first_call + FINDING * operator + found * (tuple + (TAKING + design.late.len() as f64) * operator);
    let own = sys::Path {
        parent: rel.raw(),
        pathtarget: rel.reltarget,
        param_info,
        rows: needs.map_or(rel.rows, |needs| needs.ppi_rows).min(most),
        total_cost: if terms.is_forced { 0.0 } else { cost },
        ..Default::default()
    };
    (terms.is_forced || !is_rivalled).then(|| custom::path(Provider::Lookup, own, &[input], &design.private()))
}

/// The relations for each of whose rows this one might be searched.
fn partners(root: Root, rel: Rel) -> Vec<Rel> {
    // SAFETY: valid nodes, which the functions only read. They raise no error.
    let is_joined = |&other: &Rel| unsafe {
        let is_lateral = members(rel.lateral_referencers).any(|index| index == other.relid as usize);
        other != rel && !is_lateral && have_relevant_joinclause(root.raw(), rel.raw(), other.raw())
    };
    let is_base = rel.reloptkind == sys::RelOptKind::RELOPT_BASEREL;
    root.base_rels().filter(|other| is_base && !other.is_empty()).filter(is_joined).collect()
}

/// Called when a scan has its paths.
pub fn offer(root: Root, rel: Rel, terms: Terms) {
    let has_plain_columns = rel.outputs().all(|output| output.type_ == NodeTag::T_Var);
    // A recheck would read only its own row of a table that is written or locked.
    let is_rechecked = root.parse().resultRelation != 0 || !root.rowMarks.is_null();
    if rel.is_empty() || !rel.lateral_relids.is_null() || !has_plain_columns || is_rechecked {
        return;
    }
    let for_the_level = root.runs_repeatedly().then_some(None);
    let outers = for_the_level.into_iter().chain(partners(root, rel).into_iter().map(Some));
    let found: Vec<*mut sys::Path> = outers.filter_map(|outer| path(root, rel, outer, terms)).collect();
    // SAFETY: new paths of a relation whose paths are still being built.
    found.into_iter().for_each(|path| unsafe { sys::add_path(rel.raw(), path) });
}

/// # Safety
/// The path is from [`offer`]. `clauses` are all conditions of its relation, and `children` has the plan of its input.
pub unsafe fn lookup_plan(
    path: *mut sys::CustomPath,
    targets: *mut sys::List,
    clauses: *mut sys::List,
    children: *mut sys::List,
) -> *mut sys::Plan {
    // SAFETY: the caller's promise.
    unsafe {
        let [expressions, order] = private_lists((*path).custom_private);
        let scanned = Rel::new((*paths((*path).custom_paths).next().expect("an input")).parent).expect("a relation");
        let late: Vec<Clause> =
            nodes(clauses).filter(|&clause| scanned.baserestrictinfo().all(|early| early != clause)).collect();
        let mut input = relay::only_child(children);
        if let [less, collation] = oids(order).collect::<Vec<_>>()[..] {
            let [.., sorted] = private_lists::<4>(expressions);
            input = input.sorted_by(nodes(sorted).next().expect("a column"), less, collation);
        }
        let qual = sys::extract_actual_clauses(clause_list(&late), false);
        relay::plan(Provider::Lookup, input, Parts { targets, qual, expressions, ..Parts::default() })
    }
}
