//! The expressions that a plan may have, and what computing them depends on and does.

use super::nodes;
use super::reason::Reason;
use crate::pg::lookup::{self, Function};
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, compat, sys};
use sys::NodeTag::*;

/// The stable functions whose value is fixed for a whole transaction.
const FIXED: [u32; 2] = [sys::F_NOW, sys::F_TRANSACTION_TIMESTAMP];
/// The built-in volatile functions that change nothing which a stable one may read. One that reads a sequence is not stable.
const HARMLESS: [&str; 6] = ["clock_timestamp", "gen_random_uuid", "nextval", "random", "uuidv4", "uuidv7"];
/// The types whose text does not depend on a setting. That of a float or a `bytea` does, though it is marked immutable.
pub(super) const PLAIN_TEXT: [Oid; 8] = [
    sys::INT2OID,
    sys::INT4OID,
    sys::INT8OID,
    sys::NUMERICOID,
    sys::TEXTOID,
    sys::VARCHAROID,
    sys::UUIDOID,
    sys::JSONBOID,
];
/// The OIDs of the languages `internal` and `c`, whose functions are bound when a plan starts, and that of `sql`.
const COMPILED: [u32; 2] = [12, 13];
const SQL: u32 = 14;

/// What has been found in some expressions.
#[derive(Default)]
pub(super) struct Findings {
    /// The first thing that is not allowed. The rest is still looked at.
    pub obstacle: Option<Reason>,
    pub reads_session: bool,
    pub is_volatile: bool,
    /// Whether a volatile function may change the session.
    pub runs_user_code: bool,
    pub calls_procedural: bool,
    /// Whether it uses the result of a subquery.
    pub has_subquery: bool,
    /// Whether it joins a `timestamp` with a `timestamptz`.
    pub joins_local_time: bool,
    /// The functions that are not built in.
    pub functions: Vec<Oid>,
}

/// Whether a function compares a `timestamp`, on its left, with a `timestamptz`.
pub(super) fn compares_local_time(function: Oid) -> bool {
    (sys::F_TIMESTAMP_LT_TIMESTAMPTZ..=sys::F_TIMESTAMP_NE_TIMESTAMPTZ).contains(&function.to_u32())
}

fn is_local_time_equality(function: Oid) -> bool {
    [sys::F_TIMESTAMP_EQ_TIMESTAMPTZ, sys::F_TIMESTAMPTZ_EQ_TIMESTAMP].contains(&function.to_u32())
}

pub(super) fn is_set_by_plan(parameter: Ptr<sys::Param>) -> bool {
    parameter.paramkind == sys::ParamKind::PARAM_EXEC
}

fn depends_on_row(expression: Node) -> bool {
    expression.descendants().into_iter().any(|node| node.type_ == T_Var || node.cast().is_some_and(is_set_by_plan))
}

/// Whether a column may change under a snapshot.
pub(super) fn is_unversioned(column: Ptr<sys::Var>) -> bool {
    let changing =
        [sys::MaxTransactionIdAttributeNumber, sys::MinCommandIdAttributeNumber, sys::MaxCommandIdAttributeNumber];
    changing.contains(&column.varattno.into())
}

fn is_transaction_time(value: Ptr<sys::SQLValueFunction>) -> bool {
    use sys::SQLValueFunctionOp::{SVFOP_CURRENT_TIMESTAMP, SVFOP_CURRENT_TIMESTAMP_N};
    matches!(value.op, SVFOP_CURRENT_TIMESTAMP | SVFOP_CURRENT_TIMESTAMP_N)
}

fn is_harmless(function: Oid) -> bool {
    lookup::is_built_in(function) && lookup::function_name(function).is_some_and(|name| HARMLESS.contains(&&name[..]))
}

pub(super) fn reads_session(function: Oid) -> bool {
    let mut found = Findings::default();
    found.add_function(function);
    found.reads_session
}

impl Findings {
    pub fn of(expressions: impl IntoIterator<Item = Node>) -> Findings {
        let mut found = Findings::default();
        expressions.into_iter().for_each(|expression| found.add_all(expression));
        found
    }

    pub fn refuse(&mut self, reason: Reason) {
        self.obstacle.get_or_insert(reason);
    }

    /// Adds an expression, or a list of them.
    pub fn add_all(&mut self, expression: Node) {
        let mut waiting = Vec::with_capacity(32);
        waiting.push(expression);
        while let Some(node) = waiting.pop() {
            self.add(node);
            node.add_children(&mut waiting);
        }
    }

    /// Adds what one node does by itself.
    fn add(&mut self, node: Node) {
        match node.type_ {
            T_Var if node.cast().is_some_and(is_unversioned) => self.refuse(Reason::Unversioned),
            T_Var | T_Const | T_List | T_TargetEntry | T_SortGroupClause | T_GroupingFunc => {}
            T_RangeTblFunction | T_TableSampleClause | T_WithCheckOption | T_MergeAction => {}
            T_BoolExpr | T_NullTest | T_BooleanTest | T_CaseExpr | T_CaseWhen | T_CaseTestExpr => {}
            T_CoalesceExpr | T_MinMaxExpr | T_ArrayExpr | T_RowExpr | T_SubscriptingRef | T_FieldSelect => {}
            T_FieldStore | T_RelabelType | T_ArrayCoerceExpr | T_ConvertRowtypeExpr | T_CoerceToDomainValue => {}
            T_Param => self.has_subquery |= node.cast().is_some_and(is_set_by_plan),
            T_SubPlan => self.has_subquery = true,
            T_NextValueExpr => self.is_volatile = true,
            T_FuncExpr | T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr | T_RowCompareExpr => {
                self.add_calls(node);
            }
            T_Aggref | T_WindowFunc => self.add_aggregate(node),
            T_CoerceViaIO => {
                self.add_calls(node);
                let input = node.cast::<sys::CoerceViaIO>().expect("a cast").arg();
                self.reads_session |= !PLAIN_TEXT.contains(&input.type_id());
            }
            T_CoerceToDomain => self.add_hidden(Findings::of(nodes::domain_checks(node.type_id()))),
            T_SQLValueFunction => self.reads_session |= !node.cast().is_some_and(is_transaction_time),
            T_XmlExpr | T_TableFunc | T_CurrentOfExpr => self.reads_session = true,
            other if compat::LATER_EXPRESSIONS.contains(&other) => self.reads_session = true,
            _ => self.refuse(Reason::UnknownNode),
        }
    }

    fn add_calls(&mut self, node: Node) {
        for function in node.functions() {
            self.add_function(function);
            if is_local_time_equality(function) {
                self.joins_local_time |= node.children().into_iter().all(depends_on_row);
            }
        }
    }

    pub fn add_function(&mut self, id: Oid) {
        // If it is gone, the plan fails as it starts.
        let Some(Function { volatility, language }) = Function::of(id) else { return };
        let is_compiled = COMPILED.contains(&language.to_u32());
        if !lookup::is_built_in(id) {
            self.functions.push(id);
            self.calls_procedural |= !is_compiled && language.to_u32() != SQL;
        }
        match volatility {
            // Its body is read from the catalog as it runs.
            sys::PROVOLATILE_IMMUTABLE => self.reads_session |= !is_compiled && !lookup::is_built_in(id),
            sys::PROVOLATILE_STABLE => self.reads_session |= !FIXED.contains(&id.to_u32()),
            _ => {
                self.is_volatile = true;
                self.runs_user_code |= !is_harmless(id);
            }
        }
    }

    /// An aggregate is marked immutable, whatever its own functions are. The built-in ones call stable functions only if they say so.
    fn add_aggregate(&mut self, node: Node) {
        let mut parts = Findings::default();
        for aggregate in node.functions() {
            self.add_function(aggregate);
            if !lookup::is_built_in(aggregate) {
                lookup::parts_of_aggregate(aggregate).into_iter().for_each(|part| parts.add_function(part));
            }
        }
        self.add_hidden(parts);
    }

    /// Adds what the planner does not see. It may have moved a volatile function there into any part of the plan.
    fn add_hidden(&mut self, hidden: Findings) {
        if hidden.is_volatile {
            self.refuse(Reason::Volatile);
        }
        self.merge(hidden);
    }

    pub fn merge(&mut self, other: Findings) {
        self.obstacle = self.obstacle.or(other.obstacle);
        self.reads_session |= other.reads_session;
        self.is_volatile |= other.is_volatile;
        self.runs_user_code |= other.runs_user_code;
        self.calls_procedural |= other.calls_procedural;
        self.has_subquery |= other.has_subquery;
        self.joins_local_time |= other.joins_local_time;
        self.functions.extend(other.functions);
    }
}
