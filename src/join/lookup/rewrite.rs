//! Asks for one value of a subquery, in the place of all. `x IN (SELECT y …)` becomes:
//!
//! ```sql
//! CASE WHEN EXISTS (… WHERE x = y) THEN true
//!      WHEN x IS NULL AND EXISTS (…) OR EXISTS (… WHERE y IS NULL) THEN NULL
//!      ELSE false END
//! ```
//!
//! The last two subqueries do not depend on the row, so each runs at most once. With several columns, a NULL in one of them does
//! not settle the result, and the IN itself stands in the place of the NULL.

use crate::join::plan::custom::{list, made};
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::query::Query;
use crate::pg::sys::{self, BoolExprType, NodeTag, SubLinkType};
use crate::safety;
use std::ffi::CStr;
use std::ptr::null_mut;

/// The alias of a subquery whose rows are to be hashed.
pub(super) const HASHED: &CStr = c"hashed_subquery";

/// How a value is found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Means {
    /// The condition is pushed into the subquery.
    Index,
    Hashing,
}

type SubLink = Ptr<sys::SubLink>;
type Comparison = Ptr<sys::OpExpr>;

/// The operands of nested ANDs, or of ANDs and ORs.
fn operands(condition: Node, with_or: bool) -> Vec<Node> {
    let is_open = |own: &Ptr<sys::BoolExpr>| {
        own.boolop == BoolExprType::AND_EXPR || (with_or && own.boolop == BoolExprType::OR_EXPR)
    };
    match condition.cast::<sys::BoolExpr>().filter(is_open) {
        Some(own) => own.args().flat_map(|part| operands(part, with_or)).collect(),
        None => vec![condition],
    }
}

/// The condition of a WHERE or an ON.
fn condition_of(node: Node) -> Option<Node> {
    let of_join = || node.cast::<sys::JoinExpr>().map(|join| join.quals);
    // SAFETY: null or an expression.
    unsafe { Node::new(node.cast::<sys::FromExpr>().map(|from| from.quals).or_else(of_join)?) }
}

/// What is computed only as a row is written, and so outside an attempt.
fn late_parts(level: Query) -> impl Iterator<Item = Node> {
    let parts: [*mut sys::Node; 4] = [
        level.returningList.cast(),
        level.onConflict.cast(),
        level.withCheckOptions.cast(),
        level.mergeActionList.cast(),
    ];
    // SAFETY: each is null or a node.
    parts.into_iter().filter_map(|part| unsafe { Node::new(part) }).flat_map(Node::descendants)
}

/// An equality that is NULL just if an operand is, and whose left one can be computed within a subquery.
fn as_comparison(test: Node) -> Option<Comparison> {
    use NodeTag::{T_Aggref, T_GroupingFunc, T_SubLink, T_WindowFunc};
    let call = test.cast::<sys::OpExpr>()?;
    let left = call.args().next()?;
    let is_bound = |node: &Node| matches!(node.type_, T_Aggref | T_GroupingFunc | T_SubLink | T_WindowFunc);
    // SAFETY: plain values.
    let is_equality = unsafe { sys::op_hashjoinable(call.opno, left.type_id()) && sys::op_strict(call.opno) };
    (is_equality && !left.returns_set() && !left.descendants().iter().any(is_bound)).then_some(call)
}

/// A comparison's right side, which may cast a column of the subquery, as an expression of the query around that.
fn as_column(side: Node) -> Option<*mut sys::Expr> {
    let side = side.copy();
    // SAFETY: makes a node, or changes a copy.
    unsafe {
        if let Some(output) = side.cast::<sys::Param>() {
            let (number, collation) = (output.paramid as i16, output.paramcollid);
            return Some(sys::makeVar(1, number, output.paramtype, output.paramtypmod, collation, 0).cast());
        } else if let Some(label) = side.cast::<sys::RelabelType>() {
            (*label.raw()).arg = as_column(label.arg())?;
        } else {
            let cast = side.cast::<sys::FuncExpr>().filter(|cast| cast.args().count() == 1)?;
            (*cast.raw()).args = list([as_column(cast.args().next()?)?]);
        }
    }
    Some(side.raw().cast())
}

fn is_null(arg: *mut sys::Expr) -> *mut sys::Expr {
    let (xpr, nulltesttype) = (sys::Expr { type_: NodeTag::T_NullTest }, sys::NullTestType::IS_NULL);
    made(sys::NullTest { xpr, arg, nulltesttype, argisrow: false, location: -1 }).cast()
}

fn all(parts: impl IntoIterator<Item = *mut sys::Expr>) -> *mut sys::Expr {
    // SAFETY: a list of conditions.
    unsafe { sys::make_ands_explicit(list(parts)) }
}

fn any(parts: impl IntoIterator<Item = *mut sys::Expr>) -> *mut sys::Expr {
    // SAFETY: a list of two or more conditions.
    unsafe { sys::make_orclause(list(parts.into_iter().chain([truth(Some(false))]))) }
}

fn truth(value: Option<bool>) -> *mut sys::Expr {
    // SAFETY: makes a node.
    unsafe { sys::makeBoolConst(value == Some(true), value.is_none()).cast() }
}

fn when(expr: *mut sys::Expr, result: *mut sys::Expr) -> *mut sys::CaseWhen {
    made(sys::CaseWhen { xpr: sys::Expr { type_: NodeTag::T_CaseWhen }, expr, result, location: -1 })
}

/// `EXISTS (SELECT FROM (subquery) WHERE condition)`.
fn exists(subquery: Query, condition: *mut sys::Expr, means: Means) -> *mut sys::Expr {
    let subquery = subquery.copy();
    // SAFETY: makes new nodes, whose other fields may be zero, and changes a copy.
    unsafe {
        sys::IncrementVarSublevelsUp(subquery.raw().cast(), 1, 1);
        if means == Means::Hashing {
            // No condition is pushed below an OFFSET.
            let zero = sys::makeConst(sys::INT8OID, -1, sys::Oid::INVALID, 8, 0i64.into(), false, true);
            (*subquery.raw()).limitOffset = zero.cast();
            (*subquery.raw()).limitOption = sys::LimitOption::LIMIT_OPTION_COUNT;
        }
        let name = |output: Ptr<sys::TargetEntry>| {
            sys::makeString(sys::pstrdup(if output.resname.is_null() { c"?column?".as_ptr() } else { output.resname }))
        };
        let names = list(subquery.targetList().filter(|output| !output.resjunk).map(name));
        let entry = sys::RangeTblEntry {
            type_: NodeTag::T_RangeTblEntry,
            rtekind: sys::RTEKind::RTE_SUBQUERY,
            subquery: subquery.raw(),
            eref: sys::makeAlias(if means == Means::Hashing { HASHED } else { c"subquery" }.as_ptr(), names),
            inFromCl: true,
            ..Default::default()
        };
        let from = list([made(sys::RangeTblRef { type_: NodeTag::T_RangeTblRef, rtindex: 1 })]);
        let query = sys::Query {
            type_: NodeTag::T_Query,
            commandType: sys::CmdType::CMD_SELECT,
            canSetTag: true,
            rtable: list([made(entry)]),
            jointree: sys::makeFromExpr(from, condition.cast()),
            ..Default::default()
        };
        let (xpr, subselect) = (sys::Expr { type_: NodeTag::T_SubLink }, made(query).cast());
        let link = sys::SubLink { xpr, subLinkType: SubLinkType::EXISTS_SUBLINK, subselect, ..Default::default() };
        made(link).cast()
    }
}

/// `null_is_false` says that whoever asks does not tell the two apart.
fn rewrite(link: SubLink, statement: Query, null_is_false: bool, means: Means) -> Option<()> {
    let subquery = link.subselect();
    // SAFETY: a valid node.
    let is_correlated = unsafe { sys::contain_vars_of_level(subquery.raw().cast(), 1) };
    let run_once = safety::check_repeatable(subquery, statement).filter(|_| !is_correlated)?;
    let tests: Vec<Comparison> =
        operands(link.testexpr(), false).into_iter().map(as_comparison).collect::<Option<_>>()?;
    let left = |test: &Comparison| test.args().next().map(|side| side.copy().raw().cast::<sys::Expr>());
    let right = |test: &Comparison| as_column(test.args().nth(1)?);
    let equality = |test: &Comparison| {
        let (left, right) = left(test).zip(right(test))?;
        // SAFETY: changes a copy, which is to be one level further in.
        unsafe { sys::IncrementVarSublevelsUp(left.cast(), 1, 0) };
        Some(made(sys::OpExpr { args: list([left, right]), ..**test }).cast())
    };
    let equalities: Vec<*mut sys::Expr> = tests.iter().map(equality).collect::<Option<_>>()?;
    let mut cases = vec![when(exists(subquery, all(equalities), means), truth(Some(true)))];
    if !null_is_false {
        let has_rows = exists(subquery, null_mut(), Means::Index);
        let has_null = exists(subquery, any(tests.iter().filter_map(right).map(is_null)), Means::Index);
        let asks_null = all([any(tests.iter().filter_map(left).map(is_null)), has_rows]);
        let result = if tests.len() == 1 { truth(None) } else { link.node().copy().raw().cast() };
        cases.push(when(any([asks_null, has_null]), result));
    }
    let (xpr, args, defresult) = (sys::Expr { type_: NodeTag::T_CaseExpr }, list(cases), truth(Some(false)));
    let case = sys::CaseExpr { xpr, casetype: sys::BOOLOID, args, defresult, location: -1, ..Default::default() };
    const { assert!(size_of::<sys::CaseExpr>() <= size_of::<sys::SubLink>()) };
    // SAFETY: it fits in the place of the node. All of these are of a copy of the query.
    unsafe {
        link.raw().cast::<sys::CaseExpr>().write(case);
        run_once.iter().for_each(|cte| (*cte.raw()).ctematerialized = sys::CTEMaterialize::CTEMaterializeAlways);
    }
    Some(())
}

/// A copy of a query that has not been planned, with each IN rewritten that can be, unless it becomes a join. `None` if there is none.
pub fn rewritten(query: Query, means: Means) -> Option<Query> {
    // A grouping set makes whole expressions NULL, which a subquery would compute from their columns.
    if query.levels().any(|level| !level.groupingSets.is_null()) || query.node().is_volatile() {
        return None;
    }
    let query = query.copy();
    let nodes = query.node().descendants();
    let conditions = |with_or: bool| -> Vec<Node> {
        nodes.iter().filter_map(|&node| condition_of(node)).flat_map(|own| operands(own, with_or)).collect()
    };
    let (mut kept, filters) = (conditions(false), conditions(true));
    kept.extend(query.levels().flat_map(late_parts));
    let is_wanted = |link: &SubLink| link.subLinkType == SubLinkType::ANY_SUBLINK && !kept.contains(&link.node());
    let links: Vec<SubLink> = nodes.iter().filter_map(|node| node.cast()).filter(is_wanted).collect();
    // The innermost come first, since the others copy them.
    let done = links.into_iter().rev().filter_map(|link| rewrite(link, query, filters.contains(&link.node()), means));
    (done.count() > 0).then_some(query)
}
