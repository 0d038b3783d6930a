//! The set-returning functions whose rows are known before they run: `unnest` and `generate_series` of constants.

use super::clock;
use super::counts::Values;
use super::purpose::Purpose;
use crate::pg::node::{Node, Ptr, Root};
use crate::pg::scalar::{Constant, Hasher, Scalar};
use crate::pg::sys;
use lpbound_core::model::{Bound, Relation};
use rustc_hash::FxHashMap;

struct Series {
    rows: f64,
    /// `None` if its values are not known to differ.
    degrees: Option<Degrees>,
}

enum Degrees {
    Unique,
    Counted(Vec<u64>),
}

fn of_array(array: Node) -> Option<Series> {
    if let Some(list) = array.cast::<sys::ArrayExpr>().filter(|list| !list.multidims) {
        return Some(Series { rows: list.elements().count() as f64, degrees: None });
    }
    let (elements, mut degrees) = (array.cast::<sys::Const>()?.elements(), FxHashMap::default());
    let scalar = elements.iter().flatten().next().and_then(|first| Scalar::of(first.type_id, array.collation()));
    // Two values with one fingerprint only raise a degree.
    let degrees = scalar.filter(|scalar| !scalar.is_composite()).and_then(Hasher::new).map(|mut hasher| {
        elements.iter().flatten().for_each(|&element| *degrees.entry(hasher.of_constant(element)).or_default() += 1);
        Degrees::Counted(degrees.into_values().collect())
    });
    Some(Series { rows: elements.len() as f64, degrees })
}

/// The least that an interval adds to a time, in microseconds, and how much less all steps together may add.
fn least_step(step: Constant, is_zoned: bool) -> Option<(f64, f64)> {
    const DAY: f64 = 86_400e6;
    let parts @ [months, days, time] = step.interval()?.map(|part| part as f64);
    let has_one_sign = parts.iter().all(|&part| part >= 0.0) || parts.iter().all(|&part| part <= 0.0);
    // Days are added in local time, whose offset changes by little more than a day in all.
    let is_local = is_zoned && (months, days) != (0.0, 0.0);
    (has_one_sign && !(is_local && time != 0.0))
        .then_some(((28.0 * months + days) * DAY + time, if is_local { 2.0 * DAY } else { 0.0 }))
}

/// The distance between two times may grow by `sway`.
fn of_range(function: u32, arguments: &[Constant], sway: i64) -> Option<Series> {
    let (start, stop, step) = (*arguments.first()?, *arguments.get(1)?, arguments.get(2).copied());
    let rows = match function {
        sys::F_GENERATE_SERIES_INT4_INT4
        | sys::F_GENERATE_SERIES_INT4_INT4_INT4
        | sys::F_GENERATE_SERIES_INT8_INT8
        | sys::F_GENERATE_SERIES_INT8_INT8_INT8 => {
            let (span, step) =
                (i128::from(stop.word()) - i128::from(start.word()), i128::from(step.map_or(1, Constant::word)));
            let steps = (span * step.signum()).checked_div_euclid(step.abs())?;
            ((steps + 1).max(0) as f64 * (1.0 + f64::EPSILON)).floor()
        }
        sys::F_GENERATE_SERIES_NUMERIC_NUMERIC | sys::F_GENERATE_SERIES_NUMERIC_NUMERIC_NUMERIC => {
            let (start, stop, step) = (start.number()?, stop.number()?, step.map_or(Some(1.0), Constant::number)?);
            if !step.is_normal() {
                return None;
            }
            ((stop - start) / step + 1e-14 * (start.abs() + stop.abs()) / step.abs() + 1.0).floor()
        }
        sys::F_GENERATE_SERIES_TIMESTAMP_TIMESTAMP_INTERVAL
        | sys::F_GENERATE_SERIES_TIMESTAMPTZ_TIMESTAMPTZ_INTERVAL => {
            let (step, slack) = least_step(step?, start.type_id == sys::TIMESTAMPTZOID)?;
            let span = (i128::from(stop.word()) - i128::from(start.word())) as f64;
            ((span / step + (slack + sway as f64) / step.abs()) * (1.0 + 1e-14) + 1.0).floor()
        }
        _ => return None,
    };
    rows.is_finite().then_some(Series { rows: rows.max(0.0), degrees: Some(Degrees::Unique) })
}

fn series(purpose: Purpose, root: Root, expression: Node) -> Option<Series> {
    if !expression.returns_set() {
        return Some(Series { rows: 1.0, degrees: None });
    }
    let call = expression.cast::<sys::FuncExpr>().filter(|call| call.args().all(|argument| !argument.returns_set()))?;
    let mut arguments: Vec<Node> =
        call.args().map(|argument| purpose.value_of(root, argument).unwrap_or(argument)).collect();
    if call.funcid.to_u32() == sys::F_UNNEST_ANYARRAY {
        return of_array(arguments[0].unlabelled());
    } else if call.funcid.to_u32() >= sys::FirstGenbkiObjectId {
        return None;
    }
    // Two ends that both follow the clock stay about as far apart as they are now.
    let mut sway = 0;
    if let [start, stop, _] = &mut arguments[..]
        && let Some((first, last)) = clock::moving(root, *start).zip(clock::moving(root, *stop))
    {
        sway = first.sway + last.sway;
        *start = start.evaluated(root);
        *stop = stop.evaluated(root);
    }
    let values: Vec<Constant> =
        arguments.iter().map(|argument| argument.cast::<sys::Const>()?.value()).collect::<Option<_>>()?;
    of_range(call.funcid.to_u32(), &values, sway)
}

/// The values of a column of a VALUES list, or of `unnest` of a constant.
pub fn values(entry: Ptr<sys::RangeTblEntry>, number: i16) -> Option<Values> {
    let at = usize::try_from(number - 1).ok()?;
    if entry.rtekind == sys::RTEKind::RTE_VALUES {
        let constants = entry.values_lists().map(|row| row.children().get(at)?.unlabelled().cast::<sys::Const>());
        let constants: Vec<Ptr<sys::Const>> = constants.collect::<Option<_>>()?;
        return Values::of(constants.iter().filter_map(|constant| constant.value()), entry.colcollations().nth(at)?);
    }
    let has_one_column_each = entry.functions().all(|call| call.funccolcount == 1);
    unnested(entry.functions().nth(at).filter(|_| has_one_column_each)?.funcexpr())
}

/// The values of `unnest` of a constant.
pub fn unnested(expression: Node) -> Option<Values> {
    let call = expression.cast::<sys::FuncExpr>().filter(|call| call.funcid.to_u32() == sys::F_UNNEST_ANYARRAY)?;
    Values::of(call.args().next()?.cast::<sys::Const>()?.elements().into_iter().flatten(), call.funccollid)
}

/// The most rows that a select list makes of one. Its functions run side by side, but some may run before a grouping or a
/// window, and others after it.
pub fn rows_for_each(purpose: Purpose, root: Root, mut targets: impl Iterator<Item = Node>) -> Option<f64> {
    let has_stages = root.parse().groupClause().next().is_some() || root.parse().hasWindowFuncs;
    targets.try_fold(if has_stages { 1.0 } else { 0.0 }, |rows: f64, target| {
        let Some(own) = target.returns_set().then(|| series(purpose, root, target)) else { return Some(rows) };
        Some(if has_stages { rows * own?.rows.max(1.0) } else { rows.max(own?.rows) })
    })
}

/// The result of the functions in a FROM item, with the columns of these numbers.
pub fn relation(
    purpose: Purpose,
    root: Root,
    entry: Ptr<sys::RangeTblEntry>,
    wanted: &[Option<i16>],
) -> Option<Relation> {
    let all: Vec<Series> =
        entry.functions().map(|call| series(purpose, root, call.funcexpr())).collect::<Option<_>>()?;
    let rows = all.iter().map(|series| series.rows).fold(0.0, f64::max);
    let has_one_column_each = entry.functions().all(|call| call.funccolcount == 1);
    let mut relation = Relation::unknown(Bound::stated(rows, "the rows of a set-returning function"), wanted.len());
    for (at, number) in
        wanted.iter().enumerate().filter_map(|(at, number)| Some((at, number.filter(|_| has_one_column_each)?)))
    {
        // The column after those of the functions is that of WITH ORDINALITY.
        relation = match all.get(number as usize - 1).map_or(Some(&Degrees::Unique), |series| series.degrees.as_ref()) {
            Some(Degrees::Unique) => relation.with_unique(at),
            Some(Degrees::Counted(degrees)) => relation.with_degrees(at, degrees.iter().copied()),
            None => relation,
        };
    }
    Some(relation)
}
