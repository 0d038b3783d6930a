//! The rows of a table, or of all partitions of a partitioned one.

use super::column::Column;
use super::monitor::Monitor;
use crate::catalog;
use crate::error::Error;
use crate::pg::lookup::{self, Class};
use crate::pg::scalar::Scalar;
use crate::pg::storage::expression::Expression;
use crate::pg::storage::scan::{Batch, Field, Reader, Tuples};
use crate::pg::storage::table::{Attribute, Table};
use crate::pg::{Oid, sys, xact};
use lpbound_core::summary::States;
use std::cell::Cell;
use std::time::{Duration, Instant};

const READ_LOCK: i32 = sys::AccessShareLock as i32;
/// The longest that a scan keeps DDL waiting, where PostgreSQL's own ANALYZE would not have.
const PATIENCE: Duration = Duration::from_millis(50);

/// A table that is not locked already is locked only while it is read. It is never waited for, nor kept from anyone.
pub struct Source {
    pub class: Class,
    /// The table itself, or its partitions that this server stores.
    stored: Vec<Class>,
    attributes: Vec<Attribute>,
    is_locked: bool,
    /// Whether its expressions are computed. Another owner's never are, since they would run with the reader's rights.
    computes: Cell<bool>,
    /// The most bytes that one scan may detoast.
    most_detoasted: u64,
    pub pages: u64,
}

/// Calls `read` with a table, unless it is in use by DDL or has another file by now.
fn with_table<T>(class: &Class, is_locked: bool, read: impl FnOnce(&Table) -> T) -> T {
    let lock = if is_locked { sys::NoLock as i32 } else { READ_LOCK };
    let table = Table::open(class.oid, lock, is_locked).filter(|table| table.class().relfilenode == class.relfilenode);
    let table = table.unwrap_or_else(|| Error::GaveWay.raise());
    let result = read(&table);
    table.unlock(lock);
    result
}

/// A table, or its partitions that have rows on this server.
pub fn stored_tables(table: Oid) -> Vec<Class> {
    let is_partitioned = Class::of(table).is_some_and(|class| class.kind() == sys::RELKIND_PARTITIONED_TABLE);
    let classes = if is_partitioned { lookup::family_of(table) } else { vec![table] }.into_iter().filter_map(Class::of);
    classes.filter(|class| matches!(class.kind(), sys::RELKIND_RELATION | sys::RELKIND_MATVIEW)).collect()
}

impl Source {
    /// Of a table that the caller keeps locked.
    pub fn new(table: &Table) -> Source {
        Source::of(table.class(), true)
    }

    /// `None` if DDL is using it just now.
    pub fn unlocked(class: Class) -> Option<Source> {
        let is_free =
            |class: &Class| Table::open(class.oid, READ_LOCK, false).map(|table| table.unlock(READ_LOCK)).is_some();
        stored_tables(class.oid).iter().chain([&class]).all(is_free).then(|| Source::of(class, false))
    }

    fn of(class: Class, is_locked: bool) -> Source {
        let attributes = with_table(&class, is_locked, Table::attributes);
        let (stored, computes) = (stored_tables(class.oid), Cell::new(is_locked));
        let mut source = Source { class, stored, attributes, is_locked, computes, most_detoasted: u64::MAX, pages: 0 };
        source.pages = source.each(Table::pages).into_iter().sum();
        source
    }

    /// Holds its scans to a limit on size. A compressed value counts as what it expands to, which only the scan finds out.
    /// Expressions may read all of its TOAST, so they are left out if that is too large.
    pub fn limited(self, bytes: u64) -> Source {
        self.computes.set(self.computes.get() && self.bytes() <= bytes);
        Source { most_detoasted: bytes, ..self }
    }

    pub fn is_partitioned(&self) -> bool {
        self.class.kind() == sys::RELKIND_PARTITIONED_TABLE
    }

    /// Reads the definition of the table itself.
    pub fn with_table<T>(&self, read: impl FnOnce(&Table) -> T) -> T {
        with_table(&self.class, self.is_locked, read)
    }

    fn each<T>(&self, mut read: impl FnMut(&Table) -> T) -> Vec<T> {
        self.stored.iter().map(|class| with_table(class, self.is_locked && !self.is_partitioned(), &mut read)).collect()
    }

    /// Its size with its long values.
    pub fn bytes(&self) -> u64 {
        self.each(Table::bytes).into_iter().sum()
    }

    /// About how many rows it has.
    pub fn rows(&self) -> f64 {
        self.stored.iter().map(|class| f64::from(class.reltuples)).sum::<f64>().max(self.pages as f64 * 50.0)
    }

    /// To be read before the scan's snapshot is taken.
    pub fn states(&self) -> States {
        States(self.each(catalog::state_of))
    }

    /// Where a table, or one of its partitions, has these columns.
    fn fields(&self, table: &Table, columns: &[&Column]) -> Vec<(Field, Scalar)> {
        let attributes = table.attributes();
        let number = |number: i16| {
            let wanted = self.attributes.iter().find(|attribute| attribute.number == number)?;
            let is_it =
                |own: &&Attribute| if self.is_partitioned() { own.name == wanted.name } else { own.number == number };
            let own = attributes.iter().find(is_it)?;
            (own.type_id == wanted.type_id && own.collation == wanted.collation).then_some(own.number)
        };
        let field = |column: &&Column| match column.expression {
            Some(expression) => Some((Field::Expression(expression.node.moved(1, number)?), column.scalar)),
            None => Some((Field::Attribute(number(column.number)?), column.scalar)),
        };
        columns.iter().map(field).collect::<Option<_>>().unwrap_or_else(|| Error::GaveWay.raise())
    }

    /// Visits some columns of every row that the statement's snapshot sees.
    pub fn scan(&self, columns: &[&Column], monitor: &Monitor, mut visit: impl FnMut(&Batch)) {
        self.read([columns], monitor, |[reader], tuples| visit(reader.read(tuples)));
    }

    /// Reads `keys` first, by which `select` chooses rows: their places, ascending, each with something about it. Only
    /// those rows are visited.
    pub fn scan_selected<T>(
        &self,
        keys: &[&Column],
        mut select: impl FnMut(&Batch) -> (Vec<usize>, Vec<T>),
        columns: &[&Column],
        monitor: &Monitor,
        mut visit: impl FnMut(&Batch, &[T]),
    ) {
        self.read([keys, columns], monitor, |[keys, columns], tuples| {
            let (places, found) = select(keys.read(tuples));
            if !places.is_empty() {
                tuples.keep(&places);
                visit(columns.read(tuples), &found);
            }
        });
    }

    /// Visits all tuples, with a reader for each list of columns.
    fn read<const LISTS: usize>(
        &self,
        lists: [&[&Column]; LISTS],
        monitor: &Monitor,
        mut visit: impl FnMut(&mut [Reader; LISTS], &mut Tuples),
    ) {
        let detoasted = Cell::new(0u64);
        self.each(|table| {
            let is_borrowed = !self.is_locked || self.is_partitioned();
            let looked = Cell::new(Instant::now());
            let pause = || {
                monitor.pause();
                if is_borrowed && looked.get().elapsed() > PATIENCE {
                    looked.set(Instant::now());
                    if table.keeps_out_ddl() {
                        Error::GaveWay.raise();
                    }
                }
            };
            let detoasting = |bytes: usize| {
                detoasted.set(detoasted.get() + bytes as u64);
                if detoasted.get() > self.most_detoasted {
                    Error::TooMuchToast.raise();
                }
                pause();
            };
            let mut readers = lists.map(|columns| Reader::new(table, &self.fields(table, columns), &detoasting));
            table.scan(&pause, |tuples| {
                monitor.count(tuples.count() as u64);
                visit(&mut readers, tuples);
            });
        });
    }

    pub fn expressions(&self) -> Vec<Expression> {
        if self.computes.get() { self.with_table(Table::expressions) } else { Vec::new() }
    }

    /// Runs `work` again without the table's expressions if it fails with them. One can fail where PostgreSQL's ANALYZE
    /// does not: on a row outside the sample, or for want of the caller's `search_path`.
    pub fn despite_expressions<T: Send>(&self, work: impl Fn() -> T) -> T {
        if !self.with_table(Table::has_expressions) {
            return work();
        }
        xact::attempt(&work).unwrap_or_else(|report| {
            // A lock, a lack of resources, or a cancellation.
            if ["40", "53", "55P03", "57"].iter().any(|class| report.sqlstate().starts_with(class)) {
                report.raise();
            }
            self.computes.set(false);
            work()
        })
    }

    /// The columns and expressions that are still as they were collected.
    pub fn collected(&self, statistics: &catalog::Statistics) -> Vec<Column> {
        let is_known = |attribute: &&Attribute| {
            statistics.column(attribute.number, attribute.type_id, attribute.collation).is_some()
        };
        let expressions = if statistics.has_expressions() { self.expressions() } else { Vec::new() };
        let expressions = expressions
            .into_iter()
            .filter_map(|expression| Column::computed(statistics.expression(&expression)?.id, expression));
        self.attributes.iter().filter(is_known).filter_map(Column::stored).chain(expressions).collect()
    }
}
