//! Makes batches of some attributes and expressions from a table's tuples.

use super::batch::{Absent, Batch, Column};
use super::tuples::{Layout, Tuples, Walk};
use crate::pg::memory::Context;
use crate::pg::node::Node;
use crate::pg::scalar::{Buffer, Scalar};
use crate::pg::storage::expression::Evaluator;
use crate::pg::storage::table::Table;
use crate::pg::{Datum, Oid, sys};

/// What is read of each row.
#[derive(Clone, Copy)]
pub enum Field {
    Attribute(i16),
    Expression(Node),
}

struct Attribute {
    layout: Layout,
    /// Its place among the batch's columns, if it is wanted.
    place: Option<usize>,
    /// Its value in rows that are older than it, and the memory that this may point to.
    missing: Option<(i64, Buffer)>,
}

struct Computed {
    /// Among the batch's columns.
    place: usize,
    evaluator: Evaluator,
    /// A copy of each row's result.
    results: Vec<Buffer>,
}

pub struct Reader<'a> {
    table: Oid,
    /// Those up to the last that is wanted.
    attributes: Vec<Attribute>,
    expressions: Vec<Computed>,
    walk: Walk,
    batch: Batch<'a>,
    /// For one evaluation.
    scratch: Context,
    /// Holds the evaluators.
    _lasting: Context,
}

/// A copy of the default with which a column was added.
fn missing_value(table: &Table, number: i16, scalar: Scalar) -> Option<(i64, Buffer)> {
    let (mut is_null, mut buffer) = (true, Buffer::default());
    // SAFETY: an attribute of an open table, which has this type.
    let copy = unsafe {
        let datum = sys::getmissingattr((*table.0).rd_att, number.into(), &mut is_null);
        (!is_null).then(|| scalar.with_image(datum, |image| scalar.datum(image, &mut buffer)))?
    };
    Some((copy.value() as i64, buffer))
}

impl<'a> Reader<'a> {
    /// Each field comes with its type. `detoasting` is told the size of each value that is about to be fetched
    /// from TOAST or to be decompressed, and may unwind.
    pub fn new(table: &Table, fields: &[(Field, Scalar)], detoasting: &'a dyn Fn(usize)) -> Reader<'a> {
        let (forms, lasting): (Vec<sys::FormData_pg_attribute>, _) = (table.forms().collect(), Context::new());
        let (mut attributes, mut expressions, mut columns) = (Vec::<Attribute>::new(), Vec::new(), Vec::new());
        let mut add = |scalar: Scalar| {
            columns.push(Column::new(scalar));
            columns.len() - 1
        };
        let place = |&(field, scalar): &(Field, Scalar)| match field {
            Field::Attribute(number) => {
                let at = number as usize - 1;
                assert!(forms[at].atttypid == scalar.type_id);
                let unwanted = |form| Attribute { layout: Layout::of(form), place: None, missing: None };
                attributes.extend(forms[..=at].iter().skip(attributes.len()).map(unwanted));
                attributes[at].missing = missing_value(table, number, scalar);
                *attributes[at].place.get_or_insert_with(|| add(scalar))
            }
            Field::Expression(node) => {
                assert!(node.type_id() == scalar.type_id);
                let place = add(scalar);
                // SAFETY: the reader keeps both.
                let evaluator = unsafe { lasting.make(|| Evaluator::new(table, node)) };
                expressions.push(Computed { place, evaluator, results: Vec::new() });
                place
            }
        };
        let places = fields.iter().map(place).collect();
        Reader {
            table: table.class().oid,
            attributes,
            expressions,
            walk: Walk::default(),
            batch: Batch { rows: 0, places, columns, row_lengths: Vec::new(), detoasting },
            scratch: Context::new(),
            _lasting: lasting,
        }
    }

    pub fn read<'b>(&'b mut self, tuples: &'b Tuples) -> &'b Batch<'a> {
        assert!(tuples.table == self.table);
        let rows = tuples.rows.len();
        self.batch.rows = rows;
        self.batch.row_lengths.clear();
        self.batch.row_lengths.extend(tuples.rows.iter().map(|&[_, length]| length));
        for column in self.batch.columns.iter_mut().filter(|column| column.nulls.len() < rows) {
            column.datums.resize(rows, 0);
            column.nulls.resize(rows, true);
        }
        self.read_attributes(tuples);
        if !self.expressions.is_empty() {
            self.compute(tuples);
        }
        &self.batch
    }

    fn read_attributes(&mut self, tuples: &Tuples) {
        self.walk.start(tuples);
        for (at, attribute) in self.attributes.iter().enumerate() {
            let Some(column) = attribute.place.map(|place| &mut self.batch.columns[place]) else {
                self.walk.skip(tuples, attribute.layout);
                continue;
            };
            self.walk.read(tuples, attribute.layout, &mut column.datums, &mut column.nulls);
            let Some((missing, _)) = attribute.missing else { continue };
            for row in (0..tuples.rows.len()).filter(|&row| tuples.attributes(row) <= at) {
                (column.datums[row], column.nulls[row]) = (missing, false);
            }
        }
    }

    /// An expression may detoast a whole document, so its memory is freed after each row.
    fn compute(&mut self, tuples: &Tuples) {
        for Computed { place, evaluator, results } in &mut self.expressions {
            self.batch.columns[*place].long_lengths.resize(self.batch.rows, 0);
            results.resize_with(self.batch.rows, Buffer::default);
            for (row, &[start, length]) in tuples.rows.iter().enumerate() {
                let (batch, column) = (&self.batch, &self.batch.columns[*place]);
                let keep = |image: &[u8]| column.scalar.datum(image, &mut results[row]);
                // SAFETY: a row of the evaluator's table, which gives a datum of the column's type. What is kept is a copy.
                let result: Result<Datum, Absent> = unsafe {
                    let result = self.scratch.make(|| {
                        let tuple = &tuples.bytes()[start as usize..][..length as usize];
                        let datum = evaluator.evaluate(tuple, |input| batch.before_detoasting(input));
                        batch.read_unless_long(column, row, datum.ok_or(Absent::Null)?, keep)
                    });
                    self.scratch.reset();
                    result
                };
                let column = &mut self.batch.columns[*place];
                column.nulls[row] = matches!(result, Err(Absent::Null));
                column.datums[row] = result.map_or(0, |datum| datum.value() as i64);
                if let Err(Absent::Long(length)) = result {
                    column.long_lengths[row] = length;
                }
            }
        }
    }
}
