//! Adds a range on a column beside a comparison that casts or truncates it, so that an index can be used.
//!
//! ```sql
//! id = 77.0                      id = 77.0 AND id >= 77.0::bigint AND id <= 77.0::bigint
//! created::date = $1             created::date = $1 AND created >= $1 AND created <= $1 + interval '1 day'
//! date_trunc('month', t) >= $1   date_trunc('month', t) >= $1 AND t >= $1
//! ```
//!
//! An integer that is at least some number is at least that number rounded, and likewise at most. A time lies between its truncation
//! and one unit later. Where a time zone takes part, each limit has a day to spare, since clocks have been changed by that much.

use super::declined::Declined;
use super::expressions::{all, constant, extreme, operator};
use super::level::Level;
use crate::pg::node::Node;
use crate::pg::{Oid, sys};

const UNITS: [&str; 7] = ["second", "minute", "hour", "day", "week", "month", "year"];

/// What a function does to its column.
enum Function {
    /// It gives the same number. An integer that it takes is no further from zero than this.
    Widening(&'static str),
    Truncating(&'static str),
}

/// The function that an expression calls on a column, and that column.
fn function_of(expression: Node) -> Option<(Function, Node)> {
    let call = expression.cast::<sys::FuncExpr>()?;
    let arguments: Vec<Node> = call.args().collect();
    let function = match call.funcid.to_u32() {
        sys::F_NUMERIC_INT2 | sys::F_NUMERIC_INT4 | sys::F_NUMERIC_INT8 => Function::Widening("9223372036854775807"),
        sys::F_FLOAT8_INT2 | sys::F_FLOAT8_INT4 => Function::Widening("2147483647"),
        sys::F_DATE_TIMESTAMP | sys::F_DATE_TIMESTAMPTZ => Function::Truncating("day"),
        sys::F_DATE_TRUNC_TEXT_TIMESTAMP | sys::F_DATE_TRUNC_TEXT_TIMESTAMPTZ => {
            let name = arguments[0].cast::<sys::Const>()?.value()?.text()?;
            Function::Truncating(UNITS.into_iter().find(|unit| name.eq_ignore_ascii_case(unit.as_bytes()))?)
        }
        _ => return None,
    };
    Some((function, *arguments.last()?))
}

/// The `bigint` nearest to a number, or to the end of a range from `-most - 1` to `most`. NaN is above all.
fn rounded(value: Node, most: &str) -> Node {
    let type_id = if value.type_id() == sys::NUMERICOID { sys::NUMERICOID } else { sys::FLOAT8OID };
    let least = format!("{}", -most.parse::<i128>().expect("an integer") - 1);
    let below = extreme(false, Oid::INVALID, &[value.copy().cast_to(type_id), constant(most, type_id)]);
    extreme(true, Oid::INVALID, &[below, constant(&least, type_id)]).cast_to(sys::INT8OID)
}

/// The least and the greatest value that a column may have if the function gives `value` for it.
fn limits(function: Function, column: Node, value: Node) -> Option<[Node; 2]> {
    let type_id = value.type_id();
    match function {
        Function::Widening(most) => [sys::NUMERICOID, sys::FLOAT4OID, sys::FLOAT8OID]
            .contains(&type_id)
            .then(|| [(); 2].map(|()| rounded(value, most))),
        Function::Truncating(unit) => {
            [sys::DATEOID, sys::TIMESTAMPOID, sys::TIMESTAMPTZOID].contains(&type_id).then_some(())?;
            let spare = i32::from([column.type_id(), type_id].contains(&sys::TIMESTAMPTZOID));
            let [spare, unit] =
                [format!("{spare} day"), format!("1 {unit}")].map(|text| constant(&text, sys::INTERVALOID));
            let end = operator(operator(value.copy(), c"+", unit), c"+", spare.copy());
            Some([operator(value.copy(), c"-", spare), end])
        }
    }
}

fn with_range(condition: Node, level: Level) -> Option<Node> {
    let comparison = condition.cast::<sys::OpExpr>()?;
    let [left, right] = comparison.sides()?;
    let is_column =
        |found: &(Function, Node)| found.1.as_own_column().is_some_and(|own| level.query.may_be_indexed(own));
    let on_the_left = function_of(left).filter(is_column);
    let is_mirrored = on_the_left.is_none();
    let (function, column) = on_the_left.or_else(|| function_of(right).filter(is_column))?;
    let value = if is_mirrored { left } else { right };
    let wanted = match &comparison.name()?[..] {
        "=" => [true, true],
        ">" | ">=" => [!is_mirrored, is_mirrored],
        "<" | "<=" => [is_mirrored, !is_mirrored],
        _ => return None,
    };
    // Adding to a time that comes from a row may overflow.
    let is_safe = level.may_fail || value.columns().next().is_none();
    (is_safe && level.may_compute(value) && !value.relations().contains(&column.relations()[0])).then_some(())?;
    let limits = limits(function, column, value)?.into_iter().zip([c">=", c"<="]).zip(wanted);
    let range =
        limits.filter(|&(_, is_wanted)| is_wanted).map(|((limit, name), _)| operator(column.copy(), name, limit));
    Some(all(std::iter::once(condition).chain(range)))
}

pub(super) fn apply(level: Level) -> Result<(), Declined> {
    level.change_conditions(|condition| with_range(condition, level))
}
