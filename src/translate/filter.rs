//! From a table's WHERE clauses to the cells of its histograms.

use super::column::{Column, Test, Var, as_collected};
use super::purpose::Purpose;
use crate::pg::node::{Node, Ptr, Root};
use crate::pg::scalar::{Comparator, Constant};
use crate::pg::{Oid, lookup, sys};
use lpbound_core::model::{Filter, SECOND_ORDER, Selection};
use lpbound_core::summary::{ColumnId, ColumnSummary, Detail, FIRST_CELL, Histogram};
use once_cell::unsync::OnceCell;
use std::ops::Range;

/// Why a clause is not used.
type Reason = &'static str;

const UNSUPPORTED: Reason = "not a comparison of a column with a constant";
const NO_HISTOGRAM: Reason = "the column has no filter statistics in this order";
const MAY_MOVE: Reason = "a stable function may give another value when the statement runs";
/// AND and OR are followed this deep.
const MOST_NESTED: usize = 32;

/// A column and an operator, ready for constants.
struct Comparison<'a> {
    column: Column,
    summary: &'a ColumnSummary,
    test: Test,
    /// The operator's two types.
    types: (Oid, Oid),
    collation: Oid,
}

type Columns<'a> = &'a dyn Fn(Var) -> Option<&'a ColumnSummary>;

pub struct Filters<'a> {
    pub purpose: Purpose,
    pub root: Root,
    /// The table's index in the range table. A clause may also have lateral references to others.
    pub index: u32,
    /// The statistics of each of its columns.
    pub columns: Columns<'a>,
    pub detail: Option<&'a Detail>,
    /// The table through which the query reads this one, and any other that the statistics describe.
    pub through: [Oid; 2],
    pub may_read_all: OnceCell<bool>,
    pub ignored: Vec<(Node, Reason)>,
}

impl<'a> Filters<'a> {
    pub fn new(
        purpose: Purpose,
        root: Root,
        index: u32,
        columns: Columns<'a>,
        detail: Option<&'a Detail>,
        through: [Oid; 2],
    ) -> Self {
        Filters { purpose, root, index, columns, detail, through, may_read_all: OnceCell::new(), ignored: Vec::new() }
    }

    /// A filter that passes at least the rows that pass all the clauses.
    pub fn all(&mut self, clauses: impl Iterator<Item = Node>, depth: usize) -> Filter {
        let mut parts = Vec::new();
        for clause in clauses {
            match self.clause(clause, depth) {
                Ok(filter) => parts.push(filter),
                Err(reason) => self.ignored.push((clause, reason)),
            }
        }
        Filter::all(parts)
    }

    fn clause(&mut self, clause: Node, depth: usize) -> Result<Filter, Reason> {
        if depth > MOST_NESTED {
            return Err("nested too deeply");
        } else if let Some(operation) = clause.cast::<sys::OpExpr>() {
            return self.operation(operation);
        } else if let Some(operation) = clause.cast::<sys::ScalarArrayOpExpr>() {
            return self.array_operation(operation);
        } else if let Some(constant) = clause.cast::<sys::Const>() {
            return Ok(if constant.value().is_some_and(|value| value.word() != 0) {
                Filter::TRUE
            } else {
                Filter::FALSE
            });
        } else if let Some(test) = clause.cast::<sys::NullTest>().filter(|test| !test.argisrow) {
            return self.null(test.arg(), test.nulltesttype == sys::NullTestType::IS_NULL);
        } else if let Some(test) = clause.cast::<sys::BooleanTest>() {
            use sys::BoolTestType::{IS_FALSE, IS_NOT_FALSE, IS_NOT_TRUE, IS_TRUE, IS_UNKNOWN};
            return match test.booltesttype {
                kind @ (IS_TRUE | IS_FALSE) => self.boolean(test.arg(), kind == IS_TRUE),
                kind @ (IS_NOT_TRUE | IS_NOT_FALSE) => {
                    Ok(Filter::any([self.boolean(test.arg(), kind == IS_NOT_FALSE)?, self.null(test.arg(), true)?]))
                }
                kind => self.null(test.arg(), kind == IS_UNKNOWN),
            };
        }
        let Some(logic) = clause.cast::<sys::BoolExpr>() else { return self.boolean(clause, true) };
        match logic.boolop {
            sys::BoolExprType::AND_EXPR => Ok(self.all(logic.args(), depth + 1)),
            sys::BoolExprType::OR_EXPR => {
                logic.args().map(|part| self.clause(part, depth + 1)).collect::<Result<Vec<_>, _>>().map(Filter::any)
            }
            _ => self.boolean(logic.args().next().ok_or(UNSUPPORTED)?, false),
        }
    }

    fn column(&self, expression: Node) -> Result<(Column, &'a ColumnSummary), Reason> {
        let column = Column::of(as_collected(self.root, expression))
            .filter(|column| column.var.varno as u32 == self.index)
            .ok_or(UNSUPPORTED)?;
        let summary = (self.columns)(column.var);
        Ok((column, summary.ok_or("the column has no statistics")?))
    }

    fn histogram(&self, id: ColumnId) -> Result<&'a Histogram, Reason> {
        self.detail.and_then(|detail| detail.histogram(id)).map(|histogram| &**histogram).ok_or(NO_HISTOGRAM)
    }

    fn null(&self, expression: Node, is_null: bool) -> Result<Filter, Reason> {
        let id = self.column(expression)?.1.id;
        Ok(match self.histogram(id) {
            Ok(_) if is_null => Filter::Cells(Selection::null(id)),
            Ok(histogram) => Filter::Cells(Selection::ranges(id, std::iter::once(FIRST_CELL..histogram.cells()))),
            Err(_) => Filter::Null { column: id, is_null },
        })
    }

    fn boolean(&self, expression: Node, value: bool) -> Result<Filter, Reason> {
        let (column, summary) = self.column(expression)?;
        let comparison = Comparison {
            column,
            summary,
            test: Test::Equal,
            types: (sys::BOOLOID, sys::BOOLOID),
            collation: Oid::INVALID,
        };
        self.any_of(&comparison, &[Constant::boolean(value)])
    }

    fn comparison(&self, expression: Node, operator: Oid, collation: Oid) -> Result<Comparison<'a>, Reason> {
        let (column, summary) = self.column(expression)?;
        let test = Test::of(operator, column.family).ok_or("the operator is not one of the type's own comparisons")?;
        if !lookup::same_equality(column.scalar.collation, collation) {
            return Err("the collation is not the column's");
        }
        Ok(Comparison { column, summary, test, types: lookup::operand_types(operator), collation })
    }

    /// The value of an operand that is the same for all rows; itself if that is not known yet.
    fn fixed(&self, operand: Node) -> Result<Node, Reason> {
        self.purpose.value_of(self.root, operand).ok_or(UNSUPPORTED)
    }

    fn operation(&mut self, operation: Ptr<sys::OpExpr>) -> Result<Filter, Reason> {
        let mut operands = operation.args();
        let (left, right) = operands.next().zip(operands.next()).ok_or(UNSUPPORTED)?;
        if matches!(operation.opfuncid.to_u32(), sys::F_TEXTLIKE | sys::F_STARTS_WITH) {
            return self.prefix(operation, left, right);
        }
        let (column, operator, other) = if left.has_columns() {
            (left, operation.opno, right)
        } else {
            (right, lookup::commutator(operation.opno), left)
        };
        let comparison = self.comparison(column, operator, operation.inputcollid)?;
        let other = self.fixed(other)?;
        let filter = self.with_operand(&comparison, other)?;
        if other.cast::<sys::Const>().is_some() {
            return Ok(filter);
        }
        let Some((operator, least)) = self.purpose.lower_limit(self.root, operator, other) else {
            let is_ignored = comparison.test != Test::Equal && other.is_mutable();
            self.ignored.extend(is_ignored.then_some((operation.node(), MAY_MOVE)));
            return Ok(filter);
        };
        let from_then = self.any_of(&self.comparison(column, operator, operation.inputcollid)?, &[least]);
        Ok(Filter::all(from_then.into_iter().chain([filter])))
    }

    fn with_operand(&self, comparison: &Comparison, operand: Node) -> Result<Filter, Reason> {
        match operand.cast::<sys::Const>() {
            Some(constant) => self.any_of(comparison, constant.value().as_slice()),
            None => self.unknown_values(comparison, 1),
        }
    }

    /// The worst case over all values that `count` operands could have.
    fn unknown_values(&self, comparison: &Comparison, count: usize) -> Result<Filter, Reason> {
        if comparison.test != Test::Equal {
            return self.null(comparison.column.var.node(), false);
        }
        // Around a clock change, two local times are the same instant.
        let each = if comparison.crosses_time_zone() { 2 } else { 1 };
        Ok(Filter::Values { column: comparison.summary.id, count: (each * count) as f64 })
    }

    fn array_operation(&self, operation: Ptr<sys::ScalarArrayOpExpr>) -> Result<Filter, Reason> {
        /// Past this many, operands that each need a filter of their own are not worth it.
        const MOST_PARTS: usize = 256;
        let mut operands = operation.args();
        let (left, right) = operands.next().zip(operands.next()).ok_or(UNSUPPORTED)?;
        let (comparison, array) =
            (self.comparison(left, operation.opno, operation.inputcollid)?, self.fixed(right)?.unlabelled());
        let parts: Result<Vec<Filter>, Reason> = if let Some(constant) = array.cast::<sys::Const>() {
            let elements = constant.elements();
            if operation.useOr {
                return self.any_of(&comparison, &elements.into_iter().flatten().collect::<Vec<_>>());
            }
            elements.iter().take(MOST_PARTS).map(|element| self.any_of(&comparison, element.as_slice())).collect()
        } else {
            let list = array
                .cast::<sys::ArrayExpr>()
                .filter(|list| !list.multidims)
                .ok_or("the array's length is not known")?;
            if operation.useOr && list.elements().all(|element| element.cast::<sys::Const>().is_none()) {
                return self.unknown_values(&comparison, list.elements().count());
            } else if list.elements().count() > MOST_PARTS {
                return Err("too many operands");
            }
            list.elements().map(|element| self.with_operand(&comparison, element)).collect()
        };
        parts.map(if operation.useOr { Filter::any } else { Filter::all })
    }

    /// The histogram that is in the order that a comparison needs, and a way to search it.
    fn search(&self, comparison: &Comparison) -> Result<(ColumnId, &'a Histogram, Comparator), Reason> {
        let (Column { scalar, cast, family, .. }, id) = (comparison.column, comparison.summary.id);
        let collected = scalar.as_collected();
        let (id, order) = match comparison.test {
            Test::Equal | Test::Unequal => (id, collected),
            _ if comparison.collation == collected.collation => (id, collected),
            _ if comparison.collation == scalar.collation => {
                (if comparison.summary.collated { id } else { id + SECOND_ORDER }, scalar)
            }
            _ => return Err("the collation is not the column's"),
        };
        let right = if comparison.crosses_time_zone() { sys::TIMESTAMPOID } else { comparison.types.1 };
        let (histogram, comparator) = (
            self.histogram(id)?,
            Comparator::across(order, cast, family, comparison.types.0, right).ok_or(UNSUPPORTED)?,
        );
        let may_read_all = || self.through.iter().all(|&table| lookup::may_read_whole(table));
        if !comparator.is_leakproof() && !self.may_read_all.get_or_init(may_read_all) {
            return Err("the comparison is not leakproof, and you may not read the whole table");
        }
        Ok((id, histogram, comparator))
    }

    /// The rows for which a comparison holds with at least one of the constants.
    fn any_of(&self, comparison: &Comparison, constants: &[Constant]) -> Result<Filter, Reason> {
        if constants.is_empty() {
            return Ok(Filter::FALSE);
        }
        let (id, histogram, mut comparator) = match self.search(comparison) {
            Err(_) if comparison.test == Test::Equal => return self.unknown_values(comparison, constants.len()),
            search => search?,
        };
        let (mut ranges, mut exact): (Vec<Range<usize>>, bool) = (Vec::with_capacity(constants.len()), true);
        for &constant in constants {
            let [early, late] = if comparison.crosses_time_zone() {
                constant.local_times().ok_or("the time is out of range")?
            } else {
                [constant; 2]
            };
            let sharp = early.word() == late.word();
            exact &= sharp;
            // The cells before `first` lie wholly below the constant, and those from `end` on above it.
            let mut first = |strict: bool| {
                histogram.partition_point(|cell| {
                    (comparator.with_constant(histogram.high(cell), early) as i8) < i8::from(strict)
                })
            };
            let first = match comparison.test {
                Test::Less | Test::AtMost => FIRST_CELL,
                test => first(sharp && test == Test::Greater),
            };
            let mut end = |strict: bool| {
                histogram.partition_point(|cell| {
                    (comparator.with_constant(histogram.low(cell), late) as i8) <= -i8::from(strict)
                })
            };
            let end = match comparison.test {
                Test::Greater | Test::AtLeast => histogram.cells(),
                test => end(sharp && test == Test::Less),
            };
            match comparison.test {
                Test::Unequal if sharp && end == first + 1 && histogram.distinct(&(first..end)) == 1.0 => {
                    ranges.extend([FIRST_CELL..first, end..histogram.cells()])
                }
                Test::Unequal => ranges.push(FIRST_CELL..histogram.cells()),
                _ => ranges.push(first..end),
            }
        }
        Ok(Filter::Cells(if comparison.test == Test::Equal && exact {
            Selection::values(id, ranges)
        } else {
            Selection::ranges(id, ranges)
        }))
    }

    /// `column LIKE 'prefix%'` and `column ^@ 'prefix'`. No function sees a stored value.
    fn prefix(&self, operation: Ptr<sys::OpExpr>, left: Node, right: Node) -> Result<Filter, Reason> {
        let (column, summary) = self.column(left)?;
        if column.scalar.operand != sys::TEXTOID
            || !column.scalar.is_bytewise()
            || !lookup::is_deterministic(operation.inputcollid)
        {
            return Err("the column is not text that is compared by its bytes");
        }
        let pattern = self
            .fixed(right)?
            .cast::<sys::Const>()
            .and_then(|pattern| pattern.value()?.text())
            .ok_or("the pattern is not known")?;
        let (prefix, whole) =
            if operation.opfuncid.to_u32() == sys::F_TEXTLIKE { like_prefix(&pattern) } else { (pattern, false) };
        if prefix.is_empty() && !whole {
            return Err("the pattern has no fixed prefix");
        }
        let histogram = self.histogram(summary.id)?;
        let first = histogram.partition_point(|cell| histogram.high(cell) < &prefix[..]);
        let end = histogram.partition_point(|cell| {
            histogram.low(cell) <= &prefix[..] || (!whole && histogram.low(cell).starts_with(&prefix))
        });
        let cells = std::iter::once(first..end);
        Ok(Filter::Cells(if whole {
            Selection::values(summary.id, cells)
        } else {
            Selection::ranges(summary.id, cells)
        }))
    }
}

impl Comparison<'_> {
    fn crosses_time_zone(&self) -> bool {
        self.column.is_local_time() && self.types.1 == sys::TIMESTAMPTZOID
    }
}

/// The bytes with which every match of a LIKE pattern begins, and whether they are all of it.
pub(super) fn like_prefix(pattern: &[u8]) -> (Vec<u8>, bool) {
    let (mut prefix, mut bytes) = (Vec::new(), pattern.iter().copied());
    while let Some(byte) = bytes.next() {
        match byte {
            b'%' | b'_' => return (prefix, false),
            b'\\' => prefix.extend(bytes.next()),
            _ => prefix.push(byte),
        }
    }
    (prefix, true)
}
