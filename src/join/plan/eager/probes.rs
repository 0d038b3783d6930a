//! Reads an input by an index, where another input has few rows and only their matches count.

use super::terms::compared;
use crate::join::plan::custom::{list, made};
use crate::pg::node::{Clause, Node, Rel, Root};
use crate::pg::planning::paths::{Path, as_estimate, paths, unit_costs};
use crate::pg::scalar::Scalar;
use crate::pg::{Oid, compat, lookup, sys};
use lpbound_core::eager::Comparison;

/// Probes are costed for a parent's usual children, so they have to promise this much less than a whole scan.
const MARGIN: f64 = 2.0;

/// Whether a second scan of a relation gives the same rows.
fn can_be_read_again(root: Root, rel: Rel) -> bool {
    let is_plain = |clause: Clause| !clause.clause().is_volatile() && !clause.clause().has_subplans();
    rel.is_stored_table(root) && rel.baserestrictinfo().all(is_plain)
}

/// The column of `parent` that a clause equates with something of the child, and its type's equality. No child matches two
/// distinct values of it.
fn parents_key(clause: Clause, parent: Rel) -> Option<(Node, Oid)> {
    let (sides, ..) =
        compared(clause.clause()).filter(|own| own.1 == Comparison::Equal && own.2.equal_is_identical())?;
    let is_parents = |side: &Node| side.columns().any(|var| var.varno as u32 == parent.relid);
    let [side] = sides.into_iter().filter(is_parents).collect::<Vec<Node>>()[..] else { return None };
    let number = side.unlabelled().cast::<sys::Var>()?.varattno;
    let column = parent.outputs().find(|own| own.cast::<sys::Var>().is_some_and(|own| own.varattno == number))?;
    let scalar = Scalar::of(column.type_id(), column.collation()).filter(Scalar::equal_is_identical)?;
    Some((column, lookup::family_operator(scalar.family, scalar.operand, scalar.operand, 3)))
}

/// A nested loop that runs `probe` for each distinct key of `parents`, and gives only the child's columns.
fn nested_loop(parents: Path, keys: &[(Node, Oid)], probe: Path, rows: f64, cost: f64) -> Path {
    let (mut columns, mut operators): (Vec<Node>, *mut sys::List) = Default::default();
    // SAFETY: new paths, on finished ones. The planner makes their plans from these fields alone.
    unsafe {
        for &(column, operator) in keys {
            if !columns.contains(&column) {
                columns.push(column);
                operators = sys::lappend_oid(operators, operator);
            }
        }
        let exprs = list(columns.iter().map(|column| column.raw()));
        let like = |other: Path| sys::Path { parent: other.parent, rows: other.rows, ..Default::default() };
        let (startup_cost, total_cost) = (parents.total_cost, parents.total_cost);
        let unique = sys::UniquePath {
            path: sys::Path {
                type_: sys::NodeTag::T_UniquePath,
                pathtype: sys::NodeTag::T_Unique,
                // The index may be searched for another expression of the parent, which is known to equal a key.
                pathtarget: parents.pathtarget,
                startup_cost,
                total_cost,
                ..like(parents)
            },
            subpath: parents.raw(),
            umethod: sys::UniquePathMethod::UNIQUE_PATH_SORT,
            in_operators: operators,
            uniq_exprs: exprs,
        };
        let (type_, pathtype, pathtarget) = (sys::NodeTag::T_NestPath, sys::NodeTag::T_NestLoop, probe.pathtarget);
        let mut path = sys::Path { type_, pathtype, pathtarget, rows, startup_cost, total_cost: cost, ..like(probe) };
        [parents, probe].iter().for_each(|child| compat::inherit_disabling(&mut path, child));
        let (outerjoinpath, innerjoinpath) = (made(unique).cast(), probe.raw());
        let jpath = sys::JoinPath {
            path,
            jointype: sys::JoinType::JOIN_INNER,
            outerjoinpath,
            innerjoinpath,
            ..Default::default()
        };
        Path::new(made(sys::NestPath { jpath }).cast()).expect("a path")
    }
}

/// A better way than `best` to read a child, by one of its paths that need another relation's values.
///
/// The planner makes such a path only for conditions that the child's rows have to meet in order to count.
fn by_probes(root: Root, inputs: &[Rel], best: &[Path], child: usize, probe: Path) -> Option<Path> {
    let needs = probe.param_info()?;
    let [index] = needs.ppi_req_outer().collect::<Vec<usize>>()[..] else { return None };
    let parent = inputs.iter().position(|input| input.relid as usize == index)?;
    let cost = best[parent].total_cost + best[parent].rows * (probe.total_cost + probe.rows * unit_costs().0);
    if MARGIN * cost >= best[child].total_cost || !can_be_read_again(root, inputs[parent]) {
        return None;
    }
    let keys: Vec<(Node, Oid)> =
        needs.ppi_clauses().map(|clause| parents_key(clause, inputs[parent])).collect::<Option<_>>()?;
    let rows = as_estimate((best[parent].rows * probe.rows).min(inputs[child].rows));
    (!keys.is_empty()).then(|| nested_loop(best[parent], &keys, probe, rows, cost))
}

/// The path by which each input is read. A table may be scanned for several.
pub(super) fn readings(root: Root, inputs: &[Rel]) -> Option<Vec<Path>> {
    let mut best: Vec<Path> = inputs.iter().map(|input| input.best_path()).collect::<Option<_>>()?;
    // Few parents have few children, and those in turn few of their own.
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (child, input) in inputs.iter().enumerate() {
            // SAFETY: a list of paths.
            for probe in unsafe { paths(input.pathlist).filter_map(|path| Path::new(path)) } {
                if let Some(path) = by_probes(root, inputs, &best, child, probe) {
                    (best[child], has_changed) = (path, true);
                }
            }
        }
    }
    Some(best)
}
