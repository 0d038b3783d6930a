//! What a stable function may give when the statement is run, which is later than its bound is asked for.
//!
//! Most may give anything, like `$1`. Some depend only on the settings by which the statement's literals are read too, such as the
//! time zone. And the current time only moves forward.

use crate::pg::lookup::{self, Function};
use crate::pg::node::{Node, Ptr, Root};
use crate::pg::scalar::{Constant, Scalar};
use crate::pg::{Oid, sys, xact};
use sys::NodeTag::{T_ArrayExpr, T_CoerceViaIO, T_Const, T_FuncExpr, T_List, T_OpExpr, T_RelabelType};

const ONE_DAY: i64 = 86_400_000_000;

/// The built-in stable functions that give the same for as long as the session's settings stay.
const STEADY: [&str; 15] = [
    "anytextcat",
    "concat",
    "concat_ws",
    "date",
    "date_part",
    "date_trunc",
    "extract",
    "make_timestamptz",
    "textanycat",
    "timestamp",
    "timestamptz",
    "timestamptz_mi_interval",
    "timestamptz_pl_interval",
    "to_date",
    "to_timestamp",
];

fn is_steady_function(id: Oid) -> bool {
    let is_immutable = Function::of(id).is_some_and(|function| function.volatility == sys::PROVOLATILE_IMMUTABLE);
    is_immutable || (lookup::is_built_in(id) && lookup::function_name(id).is_some_and(|name| STEADY.contains(&&*name)))
}

fn is_steady_by_itself(node: Node) -> bool {
    match node.type_ {
        T_Const | T_List | T_RelabelType | T_ArrayExpr => true,
        // The text of a date may be 'today'.
        T_CoerceViaIO => Scalar::of(node.type_id(), Oid::INVALID)
            .is_some_and(|own| [sys::INTERVALOID, sys::ANYENUMOID].contains(&own.operand)),
        T_FuncExpr | T_OpExpr => node.functions().into_iter().all(is_steady_function),
        _ => false,
    }
}

/// The value of an expression if it will stay the same, and otherwise the expression.
pub(super) fn steady_value(root: Root, expression: Node) -> Node {
    // A domain's constraints can only refuse a value.
    if let Some(checked) = expression.unlabelled().cast::<sys::CoerceToDomain>() {
        let value = steady_value(root, checked.arg());
        return if value.type_ == T_Const { value } else { expression };
    }
    let is_steady = expression.type_ != T_Const && expression.descendants().into_iter().all(is_steady_by_itself);
    if is_steady { expression.evaluated(root) } else { expression }
}

/// A date or a time that follows the clock.
#[derive(Clone, Copy)]
pub(super) struct Moving {
    /// It will never be less than this.
    least: Constant,
    /// By how many microseconds its distance from the clock may vary.
    pub sway: i64,
}

/// A function whose result follows one of its arguments.
struct Step {
    argument: usize,
    /// How far the result may fall as the argument rises, apart from changes of the clocks.
    setback: i64,
    sway: i64,
}

fn constant(root: Root, expression: Node) -> Option<Constant> {
    steady_value(root, expression).cast::<sys::Const>()?.value()
}

fn adding(interval: Constant) -> Option<Step> {
    let [months, ..] = interval.interval()?;
    // A month before 30 March at noon is later than a month before 31 March at dawn.
    Some(if months == 0 {
        Step { argument: 0, setback: 0, sway: 0 }
    } else {
        Step { argument: 0, setback: ONE_DAY, sway: 5 * ONE_DAY }
    })
}

fn truncating(unit: Constant) -> Option<Step> {
    let days = match &unit.text()?.to_ascii_lowercase()[..] {
        b"second" | b"minute" | b"hour" | b"day" => 1,
        b"week" => 7,
        b"month" => 31,
        b"quarter" | b"year" => 366,
        _ => return None,
    };
    Some(Step { argument: 1, setback: 0, sway: days * ONE_DAY })
}

fn step(root: Root, function: Oid, arguments: &[Node]) -> Option<Step> {
    use sys::*;
    match function.to_u32() {
        F_TIMESTAMPTZ_PL_INTERVAL | F_TIMESTAMPTZ_MI_INTERVAL | F_TIMESTAMP_PL_INTERVAL | F_TIMESTAMP_MI_INTERVAL => {
            adding(constant(root, arguments[1])?)
        }
        F_DATE_PL_INTERVAL | F_DATE_MI_INTERVAL => adding(constant(root, arguments[1])?),
        F_DATE_TRUNC_TEXT_TIMESTAMPTZ | F_DATE_TRUNC_TEXT_TIMESTAMP => truncating(constant(root, arguments[0])?),
        F_DATE_PLI | F_DATE_MII => constant(root, arguments[1]).map(|_| Step { argument: 0, setback: 0, sway: 0 }),
        F_DATE_TIMESTAMPTZ | F_DATE_TIMESTAMP => Some(Step { argument: 0, setback: 0, sway: ONE_DAY }),
        F_TIMESTAMP_TIMESTAMPTZ | F_TIMESTAMPTZ_TIMESTAMP | F_TIMESTAMP_DATE | F_TIMESTAMPTZ_DATE => {
            Some(Step { argument: 0, setback: 0, sway: 0 })
        }
        F_TIMEZONE_TEXT_TIMESTAMPTZ if constant(root, arguments[0])?.text()?.eq_ignore_ascii_case(b"UTC") => {
            Some(Step { argument: 1, setback: 0, sway: 0 })
        }
        _ => None,
    }
}

/// A time less `setback`. An instant also goes back by as much as the clocks change near it, since local time may then do so.
fn earlier(time: Constant, setback: i64) -> Option<Constant> {
    let change = match time.type_id {
        sys::TIMESTAMPTZOID => time.local_times().map(|[early, late]| late.word() - early.word())?,
        sys::TIMESTAMPOID => 0,
        _ => return Some(time),
    };
    let is_infinite = [i64::MIN, i64::MAX].contains(&time.word());
    (!is_infinite).then(|| Constant::time(time.type_id, time.word() - setback - change))
}

fn of_keyword(keyword: Ptr<sys::SQLValueFunction>) -> Option<Moving> {
    use sys::SQLValueFunctionOp::*;
    /// A time with a precision may be rounded down by this much.
    const ROUNDING: i64 = 500_000;
    let rounding = if keyword.typmod < 0 { 0 } else { ROUNDING };
    let now = Constant::time(sys::TIMESTAMPTZOID, xact::start_time() - rounding);
    let [local, _] = now.local_times()?;
    match keyword.op {
        SVFOP_CURRENT_TIMESTAMP | SVFOP_CURRENT_TIMESTAMP_N => Some(Moving { least: now, sway: 2 * rounding }),
        SVFOP_LOCALTIMESTAMP | SVFOP_LOCALTIMESTAMP_N => {
            Some(Moving { least: local, sway: 2 * rounding + zone_sway() })
        }
        SVFOP_CURRENT_DATE => {
            Some(Moving { least: Constant::date(local.word().div_euclid(ONE_DAY) as i32), sway: ONE_DAY + zone_sway() })
        }
        _ => None,
    }
}

fn zone_sway() -> i64 {
    if xact::time_zone_shifts() { ONE_DAY } else { 0 }
}

pub(super) fn moving(root: Root, expression: Node) -> Option<Moving> {
    if let Some(keyword) = expression.cast() {
        return of_keyword(keyword);
    }
    let [function] = expression.functions()[..] else { return None };
    if [sys::F_NOW, sys::F_TRANSACTION_TIMESTAMP, sys::F_STATEMENT_TIMESTAMP].contains(&function.to_u32()) {
        return Some(Moving { least: Constant::time(sys::TIMESTAMPTZOID, xact::start_time()), sway: 0 });
    } else if !matches!(expression.type_, T_FuncExpr | T_OpExpr) || xact::stack_is_too_deep() {
        return None;
    }
    let arguments = expression.arguments();
    let step = step(root, function, &arguments)?;
    let input = moving(root, arguments[step.argument])?;
    let call = expression.with_argument(step.argument, earlier(input.least, 0)?.node());
    let least = earlier(call.evaluated(root).cast::<sys::Const>()?.value()?, step.setback)?;
    Some(Moving { least, sway: input.sway + step.sway + zone_sway() })
}

/// An operator and a value, such that a row which will pass `column operator operand` passes them too. The operand follows the clock.
pub(super) fn lower_limit(root: Root, operator: Oid, operand: Node) -> Option<(Oid, Constant)> {
    let family = Scalar::of(sys::TIMESTAMPTZOID, Oid::INVALID)?.family;
    let (left, right) = lookup::operand_types(operator);
    let operator = match lookup::strategy(operator, family) as u32 {
        sys::BTEqualStrategyNumber => {
            lookup::family_operator(family, left, right, sys::BTGreaterEqualStrategyNumber as i16)
        }
        sys::BTGreaterEqualStrategyNumber | sys::BTGreaterStrategyNumber => operator,
        _ => return None,
    };
    Some((operator, moving(root, operand)?.least))
}
