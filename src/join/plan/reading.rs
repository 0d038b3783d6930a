//! The scan by which each input is read: the planner's best, the engine's own sequential one, or probes of an index where
//! another input has few rows and only their matches count.

use super::custom::{list, made};
use super::terms::compared;
use crate::join::formula::is_formula;
use crate::pg::node::{Clause, Node, Rel, Root};
use crate::pg::planning::paths::{Path, as_estimate, page_and_setup_costs, paths, rows_of_one_process, unit_costs};
use crate::pg::scalar::Scalar;
use crate::pg::storage::scan::ADDRESS;
use crate::pg::{Oid, compat, lookup, sys};
use lpbound_core::engine::Comparison;

/// Probes are costed for a parent's usual children, so they have to promise this much less than a whole scan.
const MARGIN: f64 = 1.5;
/// The engine takes about this share of the time that PostgreSQL's nodes take for the same operators.
const SPEED: f64 = 0.5;
/// In operators: taking a row from a page, and from another node; computing a formula for it; and calling
/// PostgreSQL for any other expression, beside what that costs itself.
const FROM_PAGE: f64 = 1.0;
const FROM_NODE: f64 = 4.0;
const FORMULA: f64 = 0.25;
const CALL: f64 = 3.0;

#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub path: Path,
    /// To a process, without the columns that it computes.
    pub cost: f64,
    /// If the engine takes the pages of a table itself, that table.
    pub table: Option<Oid>,
    pub is_partial: bool,
}

/// The unit of the engine's own work.
pub(super) fn operator_cost() -> f64 {
    SPEED * unit_costs().1
}

/// What the engine pays to compute an expression for a row.
pub(super) fn row_cost(root: Root, expression: Node) -> f64 {
    let operator = operator_cost();
    match expression.type_ {
        sys::NodeTag::T_Var => 0.0,
        _ if is_formula(expression) => FORMULA * operator,
        _ => CALL * operator + expression.cost(root),
    }
}

impl Reading {
    fn by(path: Path) -> Reading {
        let cost = path.total_cost + path.rows * FROM_NODE * operator_cost();
        Reading { path, cost, table: None, is_partial: path.parallel_workers > 0 }
    }

    /// The engine's own scan of an input. The `inputs` that are of one table share the cost of its pages.
    fn direct(root: Root, inputs: &[Rel], input: Rel, workers: i32) -> Option<Reading> {
        let has_own_columns =
            input.outputs().flat_map(Node::columns).all(|var| var.varattno > 0 || var.varattno == ADDRESS);
        if !can_be_read_again(root, input) || !has_own_columns {
            return None;
        }
        // SAFETY: a stored table, which needs no other relation's values.
        let path =
            unsafe { Path::new(sys::create_seqscan_path(root.raw(), input.raw(), std::ptr::null_mut(), workers)) };
        let table = root.entry(input).relid;
        let sharing = inputs.iter().filter(|&&other| root.entry(other).relid == table).count() as f64;
        let rows = rows_of_one_process(input.tuples, workers);
        let pages = f64::from(input.pages) * page_and_setup_costs().0 * rows / input.tuples.max(1.0);
        let filters: f64 = input.baserestrictinfo().map(|clause| row_cost(root, clause.clause())).sum();
        let cost = (pages + rows * FROM_PAGE * operator_cost()) / sharing + rows * filters;
        Some(Reading {
            path: path.filter(|path| !compat::is_disabled(path))?,
            cost,
            table: Some(table),
            is_partial: workers > 0,
        })
    }

    fn best(root: Root, inputs: &[Rel], input: Rel, workers: i32) -> Option<Reading> {
        // The paths of a level's only table compute what its grouping needs, in the place of the columns.
        if inputs.len() == 1 {
            return Reading::direct(root, inputs, input, workers);
        }
        let whole = input.best_path().filter(|path| workers == 0 || path.parallel_safe);
        let planned = [whole, input.best_partial_path().filter(|_| workers > 0)].into_iter().flatten().map(Reading::by);
        planned.chain(Reading::direct(root, inputs, input, workers)).min_by(|a, b| a.cost.total_cmp(&b.cost))
    }
}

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
        path.parallel_safe = parents.parallel_safe && probe.parallel_safe;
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
fn by_probes(root: Root, inputs: &[Rel], best: &[Reading], child: usize, probe: Path) -> Option<Reading> {
    let needs = probe.param_info()?;
    let [index] = needs.ppi_req_outer().collect::<Vec<usize>>()[..] else { return None };
    let parent = inputs.iter().position(|input| input.relid as usize == index)?;
    // A scan below the loop is PostgreSQL's own, and one process's.
    let is_shared = best[parent].table.is_some() || best[parent].is_partial;
    let parents = if is_shared { inputs[parent].best_path()? } else { best[parent].path };
    let cost = parents.total_cost + parents.rows * (probe.total_cost + probe.rows * unit_costs().0);
    if MARGIN * cost >= best[child].cost || !can_be_read_again(root, inputs[parent]) {
        return None;
    }
    let keys: Vec<(Node, Oid)> =
        needs.ppi_clauses().map(|clause| parents_key(clause, inputs[parent])).collect::<Option<_>>()?;
    let rows = as_estimate((parents.rows * probe.rows).min(inputs[child].rows));
    (!keys.is_empty()).then(|| Reading::by(nested_loop(parents, &keys, probe, rows, cost)))
}

/// How each input is read, by a leader and so many workers. A table may be scanned for several.
pub(super) fn readings(root: Root, inputs: &[Rel], workers: i32) -> Option<Vec<Reading>> {
    let mut best: Vec<Reading> =
        inputs.iter().map(|&input| Reading::best(root, inputs, input, workers)).collect::<Option<_>>()?;
    // Few parents have few children, and those in turn few of their own.
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (child, input) in inputs.iter().enumerate() {
            // SAFETY: a list of paths.
            for probe in unsafe { paths(input.pathlist).filter_map(|path| Path::new(path)) } {
                let probes = by_probes(root, inputs, &best, child, probe);
                if let Some(reading) = probes.filter(|own| workers == 0 || own.path.parallel_safe) {
                    (best[child], has_changed) = (reading, true);
                }
            }
        }
    }
    Some(best)
}
