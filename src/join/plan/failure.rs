//! Which expressions raise no error, whatever the row. Only those may be computed for rows that a join then leaves out.

use crate::pg::node::Node;
use crate::pg::{Oid, lookup, sys};

/// The earliest `timestamp` is at a midnight. A longer unit begins before it, and so may any in some time zone.
const UNITS: [&str; 4] = ["second", "minute", "hour", "day"];

/// Whether a function is safe on the arguments of this call. Those that PostgreSQL calls leakproof are, and some common others.
fn is_safe_call(function: Oid, call: Node) -> bool {
    let (arguments, collation): (Vec<Node>, Oid) = match (call.cast::<sys::OpExpr>(), call.cast::<sys::FuncExpr>()) {
        (Some(call), _) => (call.args().collect(), call.inputcollid),
        (_, Some(call)) => (call.args().collect(), call.inputcollid),
        _ => (Vec::new(), Oid::INVALID),
    };
    let text = |at: usize| arguments.get(at)?.cast::<sys::Const>()?.value()?.text();
    match function.to_u32() {
        sys::F_NUMERIC_EQ..=sys::F_NUMERIC_LE | sys::F_LENGTH_TEXT | sys::F_NOW => true,
        sys::F_TEXTLIKE | sys::F_TEXTNLIKE | sys::F_TEXTICLIKE | sys::F_TEXTICNLIKE => {
            let is_known = collation != Oid::INVALID && lookup::is_deterministic(collation);
            is_known && text(1).is_some_and(|pattern| !pattern.ends_with(b"\\"))
        }
        sys::F_DATE_TRUNC_TEXT_TIMESTAMP => {
            text(0).is_some_and(|unit| UNITS.iter().any(|known| unit.eq_ignore_ascii_case(known.as_bytes())))
        }
        // Strings of two collations cannot be compared.
        _ if collation == Oid::INVALID && arguments.iter().any(|own| lookup::is_collatable(own.type_id())) => false,
        _ => lookup::is_leakproof(function),
    }
}

pub fn cannot_fail(expression: Node) -> bool {
    use sys::NodeTag::*;
    expression.descendants().into_iter().all(|node| match node.type_ {
        T_Var | T_Const | T_Param | T_List | T_RelabelType | T_BoolExpr | T_NullTest | T_BooleanTest => true,
        T_CaseExpr | T_CaseWhen | T_CaseTestExpr | T_CoalesceExpr | T_SQLValueFunction => true,
        T_FuncExpr | T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr => {
            node.functions().into_iter().all(|function| is_safe_call(function, node))
        }
        _ => false,
    })
}
