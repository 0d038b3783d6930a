//! The statistics of temporary tables. Only their own session can use them, so it keeps them in its
//! memory, and they cost no WAL. Like stored ones, they go back with a rollback.

use crate::pg::storage::rows::{Field, Fields};
use crate::pg::{Oid, xact};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone, Default)]
enum Value {
    #[default]
    Null,
    Word(i64),
    Bytes(Rc<[u8]>),
}

#[derive(Clone, Default)]
pub(super) struct Row([Value; 8]);

impl Fields for Row {
    fn word(&self, column: usize) -> Option<i64> {
        if let Value::Word(word) = self.0[column] { Some(word) } else { None }
    }

    fn bytes(&self, column: usize) -> Option<Vec<u8>> {
        if let Value::Bytes(bytes) = &self.0[column] { Some(bytes.to_vec()) } else { None }
    }

    fn size(&self, column: usize) -> usize {
        if let Value::Bytes(bytes) = &self.0[column] { bytes.len() } else { 0 }
    }

    fn writer(&self) -> Option<u64> {
        None
    }
}

#[derive(Default)]
struct Local {
    rows: FxHashMap<Oid, Row>,
    /// For each change of this transaction, oldest first: its subtransaction, and the row before it.
    undo: Vec<(u32, Oid, Option<Row>)>,
}

thread_local!(static LOCAL: RefCell<Local> = RefCell::default());

pub(super) fn row(table: Oid) -> Option<Row> {
    // The rows are gone once the process has begun to exit, and drops its tables.
    LOCAL.try_with(|local| local.borrow().rows.get(&table).cloned()).ok()?
}

fn replace(table: Oid, row: Option<Row>) {
    let subtransaction = xact::subtransaction_id();
    LOCAL.with_borrow_mut(|local| {
        let before = local.set(table, row);
        // A rollback needs only the first of a subtransaction's changes in a row.
        if local.undo.last().is_none_or(|last| (last.0, last.1) != (subtransaction, table)) {
            local.undo.push((subtransaction, table, before));
        }
    });
}

pub(super) fn put(table: Oid, fields: &[(usize, Field)]) {
    let mut row = row(table).unwrap_or_default();
    for &(column, field) in fields {
        row.0[column] = match field {
            Field::Null => Value::Null,
            Field::Word(word) => Value::Word(word),
            Field::Bytes(bytes) => Value::Bytes(bytes.into()),
        };
    }
    replace(table, Some(row));
}

/// Says whether there was a row.
pub(super) fn delete(table: Oid) -> bool {
    let exists = row(table).is_some();
    if exists {
        replace(table, None);
    }
    exists
}

impl Local {
    fn set(&mut self, table: Oid, row: Option<Row>) -> Option<Row> {
        match row {
            Some(row) => self.rows.insert(table, row),
            None => self.rows.remove(&table),
        }
    }
}

pub(super) fn commit() {
    let _ = LOCAL.try_with(|local| local.borrow_mut().undo.clear());
}

/// Undoes the changes of a subtransaction and those within it, which have higher numbers.
pub(super) fn roll_back(subtransaction: u32) {
    let _ = LOCAL.try_with(|local| {
        let mut local = local.borrow_mut();
        while let Some((_, table, before)) = local.undo.pop_if(|change| change.0 >= subtransaction) {
            local.set(table, before);
        }
    });
}
