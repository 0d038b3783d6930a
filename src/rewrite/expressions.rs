//! Examines and makes the expressions of a query that has not been planned.
//!
//! A function that makes a node takes its operands as they are, so each must be a copy unless it moves.

use crate::join::plan::custom::{list, made};
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::query::Query;
use crate::pg::sys::{self, BoolExprType, NodeTag, SubLinkType};
use crate::pg::{Oid, compat, lookup, text};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

pub(super) type Comparison = Ptr<sys::OpExpr>;

/// # Safety
/// A node that has just been made.
pub(super) unsafe fn new<T>(node: *mut T) -> Node {
    // SAFETY: the caller's promise.
    unsafe { Node::new(node.cast()) }.expect("a node")
}

/// # Safety
/// A struct with its tag, whose pointers are null or valid.
unsafe fn node_of<T>(fields: T) -> Node {
    // SAFETY: the caller's promise.
    unsafe { new(made(fields)) }
}

pub(super) fn list_of(nodes: impl IntoIterator<Item = Node>) -> *mut sys::List {
    list(nodes.into_iter().map(Node::raw))
}

fn oid_list(oids: impl IntoIterator<Item = Oid>) -> *mut sys::List {
    // SAFETY: appends to a list of OIDs.
    oids.into_iter().fold(null_mut(), |list, oid| unsafe { sys::lappend_oid(list, oid) })
}

fn header(type_: NodeTag) -> sys::Expr {
    sys::Expr { type_ }
}

impl Node {
    /// This node and all below it, each with the number of queries between the two.
    pub(super) fn with_depths(self) -> Vec<(Node, u32)> {
        let (mut found, mut at) = (vec![(self, 0)], 0);
        while let Some(&(node, depth)) = found.get(at) {
            let children = node.children().into_iter();
            found.extend(children.map(|child| (child, depth + u32::from(child.type_ == NodeTag::T_Query))));
            at += 1;
        }
        found
    }

    /// The columns that it takes from its own level and from those around it, each with how many levels up that is.
    pub(super) fn free_columns(self) -> Vec<(Ptr<sys::Var>, u32)> {
        let columns =
            self.with_depths().into_iter().filter_map(|(node, depth)| Some((node.cast::<sys::Var>()?, depth)));
        columns.filter_map(|(column, depth)| Some((column, column.varlevelsup.checked_sub(depth)?))).collect()
    }

    pub(super) fn is_correlated(self) -> bool {
        self.free_columns().iter().any(|&(_, up)| up > 0)
    }

    /// The indexes of the relations of its own level that it reads, ascending.
    pub(super) fn relations(self) -> Vec<usize> {
        let columns = self.free_columns().into_iter().filter(|&(_, up)| up == 0);
        let mut indexes: Vec<usize> = columns.map(|(column, _)| column.varno as usize).collect();
        indexes.sort_unstable();
        indexes.dedup();
        indexes
    }

    /// A column of its own level, if it is no more than that.
    pub(super) fn as_own_column(self) -> Option<Ptr<sys::Var>> {
        self.unlabelled().cast::<sys::Var>().filter(|column| column.varlevelsup == 0 && column.varattno > 0)
    }

    /// Whether it has a value only where it stands, as an aggregate does.
    pub(super) fn is_bound(self) -> bool {
        use NodeTag::{T_Aggref, T_GroupingFunc, T_SubLink, T_WindowFunc};
        let mut nodes = self.descendants().into_iter();
        self.returns_set()
            || nodes.any(|node| matches!(node.type_, T_Aggref | T_GroupingFunc | T_SubLink | T_WindowFunc))
    }

    fn operands(self, operator: BoolExprType::Type) -> Vec<Node> {
        match self.cast::<sys::BoolExpr>().filter(|logic| logic.boolop == operator) {
            Some(logic) => logic.args().flat_map(|operand| operand.operands(operator)).collect(),
            None => vec![self],
        }
    }

    /// The operands of nested ANDs.
    pub(super) fn conjuncts(self) -> Vec<Node> {
        self.operands(BoolExprType::AND_EXPR)
    }

    /// Those of nested ORs.
    pub(super) fn disjuncts(self) -> Vec<Node> {
        self.operands(BoolExprType::OR_EXPR)
    }

    /// A copy for a place that is so many levels further in. It reads the same columns from `level` levels up and beyond.
    pub(super) fn shifted(self, levels: i32, level: i32) -> Node {
        let copy = self.copy();
        // SAFETY: changes a copy.
        unsafe { sys::IncrementVarSublevelsUp(copy.raw(), levels, level) };
        copy
    }

    /// The cast that the parser would make for `::`.
    pub(super) fn cast_to(self, type_id: Oid) -> Node {
        let (context, form) = (sys::CoercionContext::COERCION_EXPLICIT, sys::CoercionForm::COERCE_EXPLICIT_CAST);
        // SAFETY: a valid expression. The result is checked not to be null.
        unsafe {
            new(sys::coerce_to_target_type(null_mut(), self.raw(), self.type_id(), type_id, -1, context, form, -1))
        }
    }

    pub(super) fn or_else(self, other: Node) -> Node {
        let (xpr, args) = (header(NodeTag::T_CoalesceExpr), list_of([self, other]));
        let (coalescetype, coalescecollid) = (self.type_id(), self.collation());
        // SAFETY: all its fields are set.
        unsafe { node_of(sys::CoalesceExpr { xpr, coalescetype, coalescecollid, args, location: -1 }) }
    }
}

impl Ptr<sys::BoolExpr> {
    pub(super) fn set(self, operator: BoolExprType::Type, operands: impl IntoIterator<Item = Node>) {
        let operands = list_of(operands);
        // SAFETY: a node of a copy of the query.
        unsafe { ((*self.raw()).boolop, (*self.raw()).args) = (operator, operands) }
    }
}

impl Ptr<sys::SubLink> {
    /// Makes it `CASE WHEN … THEN … ELSE false END`, for each pair of a condition and a result.
    pub(super) fn become_case(self, arms: &[[Node; 2]]) {
        const { assert!(size_of::<sys::CaseExpr>() <= size_of::<sys::SubLink>()) };
        let args = list(arms.iter().map(|[condition, result]| {
            let (expr, result) = (condition.raw().cast(), result.raw().cast());
            made(sys::CaseWhen { xpr: header(NodeTag::T_CaseWhen), expr, result, location: -1 })
        }));
        let (xpr, defresult) = (header(NodeTag::T_CaseExpr), truth(Some(false)).raw().cast());
        let case = sys::CaseExpr { xpr, casetype: sys::BOOLOID, args, defresult, location: -1, ..Default::default() };
        // SAFETY: it fits in the place of the node, which is of a copy of the query.
        unsafe { self.raw().cast::<sys::CaseExpr>().write(case) }
    }
}

impl Comparison {
    pub(super) fn sides(self) -> Option<[Node; 2]> {
        self.args().collect::<Vec<Node>>().try_into().ok()
    }

    /// The same operator on other operands of the same types.
    pub(super) fn of(self, sides: [Node; 2]) -> Node {
        // SAFETY: a copy of a node's fields.
        unsafe { node_of(sys::OpExpr { args: list_of(sides), ..*self }) }
    }

    /// Whether it is NULL if an operand is.
    pub(super) fn is_strict(self) -> bool {
        // SAFETY: a plain value.
        unsafe { sys::op_strict(self.opno) }
    }

    /// Whether it is an equality by which values can be hashed.
    pub(super) fn is_hashable(self) -> bool {
        // SAFETY: plain values.
        self.is_strict()
            && self.sides().is_some_and(|[left, _]| unsafe { sys::op_hashjoinable(self.opno, left.type_id()) })
    }

    /// The name of its operator, if that is built in.
    pub(super) fn name(self) -> Option<String> {
        // SAFETY: gives null or a C string.
        lookup::is_built_in(self.opno).then(|| unsafe { text::from_c(sys::get_opname(self.opno)) })?
    }

    /// Its operator and its operands as they are written, and the other way round if there is such an operator.
    pub(super) fn both_ways(self) -> impl Iterator<Item = (Oid, Node, Node)> {
        let ways =
            self.sides().map(|[left, right]| [(self.opno, left, right), (lookup::commutator(self.opno), right, left)]);
        ways.into_iter().flatten().filter(|way| way.0 != Oid::INVALID)
    }
}

pub(super) fn truth(value: Option<bool>) -> Node {
    // SAFETY: makes a node.
    unsafe { new(sys::makeBoolConst(value == Some(true), value.is_none())) }
}

pub(super) fn all(conditions: impl IntoIterator<Item = Node>) -> Node {
    // SAFETY: a list of conditions.
    unsafe { new(sys::make_ands_explicit(list_of(conditions))) }
}

pub(super) fn any(conditions: impl IntoIterator<Item = Node>) -> Node {
    let conditions: Vec<Node> = conditions.into_iter().collect();
    match conditions[..] {
        [] => truth(Some(false)),
        [only] => only,
        // SAFETY: a list of two or more conditions.
        _ => unsafe { new(sys::make_orclause(list_of(conditions))) },
    }
}

/// A constant of a built-in type, from its text.
pub(super) fn constant(text: &str, type_id: Oid) -> Node {
    let text = CString::new(text).expect("a literal");
    let (mut input, mut parameter, mut length, mut by_value) = (Oid::INVALID, Oid::INVALID, 0, false);
    // SAFETY: writes the outputs, and makes a node of a datum of this type.
    unsafe {
        sys::getTypeInputInfo(type_id, &mut input, &mut parameter);
        sys::get_typlenbyval(type_id, &mut length, &mut by_value);
        let value = sys::OidInputFunctionCall(input, text.as_ptr().cast_mut(), parameter, -1);
        new(sys::makeConst(type_id, -1, sys::get_typcollation(type_id), length.into(), value, false, by_value))
    }
}

/// A column of the type of `like`, of the relation with this index.
pub(super) fn column(index: usize, number: usize, like: Node) -> Node {
    // SAFETY: plain values.
    unsafe { new(sys::makeVar(index as _, number as i16, like.type_id(), like.type_modifier(), like.collation(), 0)) }
}

/// `ctid`. Rows of different partitions may have the same.
pub(super) fn address(index: usize) -> Node {
    // SAFETY: plain values.
    unsafe {
        new(sys::makeVar(index as _, sys::SelfItemPointerAttributeNumber as i16, sys::TIDOID, -1, Oid::INVALID, 0))
    }
}

/// `tableoid`.
pub(super) fn partition(index: usize) -> Node {
    // SAFETY: plain values.
    unsafe { new(sys::makeVar(index as _, sys::TableOidAttributeNumber as i16, sys::OIDOID, -1, Oid::INVALID, 0)) }
}

/// The built-in operator with this name that the parser would choose. Its operands have no collation.
pub(super) fn operator(left: Node, name: &CStr, right: Node) -> Node {
    // SAFETY: valid expressions, and a qualified name.
    unsafe {
        let name = list([c"pg_catalog", name].map(|part| sys::makeString(sys::pstrdup(part.as_ptr()))));
        new(sys::make_op(sys::make_parsestate(null_mut()), name, left.raw(), right.raw(), null_mut(), -1))
    }
}

/// A call of an operator that gives a boolean, and takes operands like these.
pub(super) fn comparison(operator: Oid, collation: Oid, [left, right]: [Node; 2]) -> Node {
    let (left, right) = (left.raw().cast(), right.raw().cast());
    // SAFETY: valid expressions.
    unsafe {
        let call = new(sys::make_opclause(operator, sys::BOOLOID, false, left, right, Oid::INVALID, collation));
        sys::set_opfuncid(call.raw().cast());
        call
    }
}

/// A call of a built-in function that takes arguments like these, under the collation "C".
pub(super) fn call(function: u32, arguments: impl IntoIterator<Item = Node>) -> Node {
    let (function, arguments, form) =
        (Oid::from(function), list_of(arguments), sys::CoercionForm::COERCE_EXPLICIT_CALL);
    // SAFETY: valid expressions.
    unsafe {
        let result = sys::get_func_rettype(function);
        let collation = if lookup::is_collatable(result) { sys::C_COLLATION_OID } else { Oid::INVALID };
        new(sys::makeFuncExpr(function, result, arguments, collation, sys::C_COLLATION_OID, form))
    }
}

/// `value COLLATE collation`, if both have one. A node has its own collation, but its SQL has only that of its operands.
pub(super) fn collated(value: Node, collation: Oid) -> Node {
    if [collation, value.collation()].contains(&Oid::INVALID) {
        return value;
    }
    let (xpr, arg) = (header(NodeTag::T_CollateExpr), value.raw().cast());
    // SAFETY: all its fields are set.
    unsafe { node_of(sys::CollateExpr { xpr, arg, collOid: collation, location: -1 }) }
}

/// GREATEST or LEAST of some values of one type.
pub(super) fn extreme(is_greatest: bool, collation: Oid, values: &[Node]) -> Node {
    let op = if is_greatest { sys::MinMaxOp::IS_GREATEST } else { sys::MinMaxOp::IS_LEAST };
    let operand = |&value: &Node| if value.collation() == collation { value } else { collated(value, collation) };
    let (xpr, args) = (header(NodeTag::T_MinMaxExpr), list_of(values.iter().map(operand)));
    let (minmaxtype, minmaxcollid, inputcollid) = (values[0].type_id(), collation, collation);
    // SAFETY: all its fields are set.
    unsafe { node_of(sys::MinMaxExpr { xpr, minmaxtype, minmaxcollid, inputcollid, op, args, location: -1 }) }
}

/// `left operator ANY (ARRAY[values])`, for values of one type. `None` if that has no array type.
pub(super) fn one_of(like: Comparison, left: Node, values: &[Node]) -> Option<Node> {
    let (element_typeid, array_collid) = (values[0].type_id(), like.inputcollid);
    // SAFETY: a plain value, and nodes whose other fields may be zero.
    unsafe {
        let array_typeid = crate::pg::valid(sys::get_array_type(element_typeid))?;
        let (xpr, elements) = (header(NodeTag::T_ArrayExpr), list_of(values.iter().copied()));
        let array =
            node_of(sys::ArrayExpr { xpr, array_typeid, array_collid, element_typeid, elements, ..Default::default() });
        Some(node_of(sys::ScalarArrayOpExpr {
            xpr: header(NodeTag::T_ScalarArrayOpExpr),
            opno: like.opno,
            opfuncid: like.opfuncid,
            useOr: true,
            inputcollid: like.inputcollid,
            args: list_of([left, array]),
            location: -1,
            ..Default::default()
        }))
    }
}

/// One column of a row comparison.
pub(super) struct Member {
    pub operator: Oid,
    pub family: Oid,
    pub collation: Oid,
    pub sides: [Node; 2],
}

/// `(a, b) > (x, y)`, where each operator has this strategy in its family.
pub(super) fn row_comparison(strategy: i32, members: &[Member]) -> Node {
    if let [only] = members {
        return comparison(only.operator, only.collation, only.sides);
    }
    let mut row = sys::RowCompareExpr {
        xpr: header(NodeTag::T_RowCompareExpr),
        opnos: oid_list(members.iter().map(|member| member.operator)),
        opfamilies: oid_list(members.iter().map(|member| member.family)),
        inputcollids: oid_list(members.iter().map(|member| member.collation)),
        largs: list_of(members.iter().map(|member| member.sides[0])),
        rargs: list_of(members.iter().map(|member| member.sides[1])),
        ..Default::default()
    };
    compat::set_row_strategy(&mut row, strategy);
    // SAFETY: all its fields are set.
    unsafe { node_of(row) }
}

fn sublink(kind: SubLinkType::Type, test: Option<Node>, subquery: Query) -> Node {
    let (xpr, subselect) = (header(NodeTag::T_SubLink), subquery.raw().cast());
    let testexpr = test.map_or(null_mut(), Node::raw);
    // SAFETY: its other fields may be zero.
    unsafe { node_of(sys::SubLink { xpr, subLinkType: kind, testexpr, subselect, location: -1, ..Default::default() }) }
}

pub(super) fn exists(subquery: Query) -> Node {
    sublink(SubLinkType::EXISTS_SUBLINK, None, subquery)
}

/// `(values) IN (subquery)`, for built-in types without a collation.
pub(super) fn is_in(values: &[Node], subquery: Query) -> Node {
    let tests = values.iter().zip(1..).map(|(&value, paramid)| {
        let (xpr, paramkind) = (header(NodeTag::T_Param), sys::ParamKind::PARAM_SUBLINK);
        let (paramtype, paramcollid) = (value.type_id(), Oid::INVALID);
        // SAFETY: all its fields are set.
        let output = unsafe {
            node_of(sys::Param { xpr, paramkind, paramid, paramtype, paramtypmod: -1, paramcollid, location: -1 })
        };
        operator(value, c"=", output)
    });
    sublink(SubLinkType::ANY_SUBLINK, Some(all(tests)), subquery)
}
