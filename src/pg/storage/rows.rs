//! Direct access to the rows of a catalog table whose first column is its key.
//!
//! It takes no transaction ID to read, so it works on a standby and in parallel mode, and it runs
//! no SQL, so privileges and the search path play no part. It tests each row's visibility itself, so
//! that a serializable transaction takes no predicate lock, as on a system catalog.

use super::table::Table;
use crate::pg::c::SetMatViewPopulatedState;
use crate::pg::scalar::with_payload;
use crate::pg::snapshot::Snapshot;
use crate::pg::{Datum, Oid, sys, xact};
use std::ptr::null_mut;

/// A value to store.
#[derive(Clone, Copy)]
pub enum Field<'a> {
    Null,
    /// Of a type that is passed by value.
    Word(i64),
    /// Of `text` or `bytea`.
    Bytes(&'a [u8]),
}

impl Field<'_> {
    pub(in crate::pg) fn datum(self, column: &sys::FormData_pg_attribute) -> Datum {
        match self {
            Field::Null => Datum::null(),
            Field::Word(word) if column.attbyval => Datum::from(word),
            Field::Bytes(bytes) if column.attlen == -1 => {
                // SAFETY: copies that many bytes into a new varlena.
                unsafe { sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32) }.into()
            }
            _ => panic!("column {} has another type", column.attnum),
        }
    }
}

/// A row, while a scan is on it.
pub struct Stored<'a> {
    pub(in crate::pg) table: &'a Table,
    pub(in crate::pg) tuple: sys::HeapTuple,
}

/// Which rows to visit.
#[derive(Clone, Copy)]
pub enum Rows {
    All,
    Of(Oid),
    /// At most this many, from a key upward.
    From(Oid, usize),
    /// At most this many, from below a key downward.
    Before(Oid, usize),
    /// Where the key is a `bigint`: all from one key to another, and the last of those.
    Between(i64, i64),
    LastBetween(i64, i64),
}

impl Rows {
    /// The conditions on the key, each a value with a B-tree strategy and its function.
    fn conditions(self) -> Vec<(Datum, u32, u32)> {
        match self {
            Rows::All => Vec::new(),
            Rows::Of(key) => vec![(key.into(), sys::BTEqualStrategyNumber, sys::F_OIDEQ)],
            Rows::From(key, _) => vec![(key.into(), sys::BTGreaterEqualStrategyNumber, sys::F_OIDGE)],
            Rows::Before(key, _) => vec![(key.into(), sys::BTLessStrategyNumber, sys::F_OIDLT)],
            Rows::Between(first, last) | Rows::LastBetween(first, last) => vec![
                (first.into(), sys::BTGreaterEqualStrategyNumber, sys::F_INT8GE),
                (last.into(), sys::BTLessEqualStrategyNumber, sys::F_INT8LE),
            ],
        }
    }

    fn direction(self) -> sys::ScanDirection::Type {
        match self {
            Rows::Before(..) | Rows::LastBetween(..) => sys::ScanDirection::BackwardScanDirection,
            _ => sys::ScanDirection::ForwardScanDirection,
        }
    }

    fn most(self) -> usize {
        match self {
            Rows::All | Rows::Between(..) => usize::MAX,
            Rows::Of(_) | Rows::LastBetween(..) => 1,
            Rows::From(_, most) | Rows::Before(_, most) => most,
        }
    }
}

/// The columns of a row, counted from zero.
pub trait Fields {
    fn word(&self, column: usize) -> Option<i64>;
    fn bytes(&self, column: usize) -> Option<Vec<u8>>;
    /// The length of a `text` or `bytea`, without reading it.
    fn size(&self, column: usize) -> usize;
    /// The transaction that wrote this version of the row, unless every snapshot sees it.
    fn writer(&self) -> Option<u64>;
}

impl Table {
    /// Whether the columns have exactly these types.
    pub fn has_types(&self, types: &[Oid]) -> bool {
        self.forms().map(|form| form.atttypid).eq(types.iter().copied())
    }

    /// Visits some rows, as they are now.
    pub fn each_row(&self, rows: Rows, visit: impl FnMut(&Stored)) {
        self.each_row_in(&Snapshot::of_catalog(self.class().oid), rows, visit);
    }

    /// Visits some of the rows that a snapshot sees.
    pub fn each_row_in(&self, snapshot: &Snapshot, rows: Rows, mut visit: impl FnMut(&Stored)) {
        let lock = sys::AccessShareLock as i32;
        let conditions = rows.conditions();
        let mut keys = vec![sys::ScanKeyData::default(); conditions.len()];
        // SAFETY: the scan keys outlive the scan, and each tuple is in a pinned buffer until the next.
        // The registered snapshot keeps the rows that it sees from being removed.
        unsafe {
            for (key, &(value, strategy, function)) in keys.iter_mut().zip(&conditions) {
                sys::ScanKeyInit(key, 1, strategy as u16, function.into(), value);
            }
            let any = &raw mut sys::SnapshotAnyData;
            let index = (!keys.is_empty()).then(|| sys::index_open(self.index_ids()[0], lock));
            let scan = match index {
                Some(index) => {
                    sys::systable_beginscan_ordered(self.0, index, any, keys.len() as i32, keys.as_mut_ptr())
                }
                None => sys::systable_beginscan(self.0, Oid::INVALID, false, any, 0, null_mut()),
            };
            let mut left = rows.most();
            while left > 0 {
                let tuple = match index {
                    Some(_) => sys::systable_getnext_ordered(scan, rows.direction()),
                    None => sys::systable_getnext(scan),
                };
                if tuple.is_null() {
                    break;
                }
                let buffer = (*(*scan).slot.cast::<sys::BufferHeapTupleTableSlot>()).buffer;
                sys::LockBuffer(buffer, sys::BUFFER_LOCK_SHARE as i32);
                let is_visible = sys::HeapTupleSatisfiesVisibility(tuple, snapshot.raw(), buffer);
                sys::LockBuffer(buffer, sys::BUFFER_LOCK_UNLOCK as i32);
                if is_visible {
                    left -= 1;
                    visit(&Stored { table: self, tuple });
                }
            }
            match index {
                Some(index) => {
                    sys::systable_endscan_ordered(scan);
                    sys::index_close(index, lock);
                }
                None => sys::systable_endscan(scan),
            }
        }
    }

    /// Deletes some rows, waiting for another transaction that is changing one.
    pub fn delete_rows(&self, rows: Rows) {
        // SAFETY: a valid tuple of this table.
        self.each_row(rows, |row| unsafe { sys::CatalogTupleDelete(self.0, &raw mut (*row.tuple).t_self) });
    }

    /// Keeps queries from reading a materialized view that someone has refreshed.
    pub fn mark_unpopulated(&self) {
        let class = self.class();
        if class.kind() == sys::RELKIND_MATVIEW && class.relispopulated {
            // SAFETY: an open materialized view.
            unsafe { sys::ffi::pg_guard_ffi_boundary(|| SetMatViewPopulatedState(self.0, false)) }
        }
    }

    /// Adds a row, whose key no other has.
    pub fn add_row(&self, fields: &[Field]) {
        let mut values: Vec<Datum> = self.forms().zip(fields).map(|(form, field)| field.datum(&form)).collect();
        let mut nulls: Vec<bool> = fields.iter().map(|field| matches!(field, Field::Null)).collect();
        assert_eq!(fields.len(), self.forms().count());
        // SAFETY: the arrays have an entry of the right kind for each column.
        unsafe {
            sys::CatalogTupleInsert(
                self.0,
                sys::heap_form_tuple((*self.0).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr()),
            )
        }
    }

    /// Sets some columns, counted from zero, of the row with this key. A new row has NULL in the others.
    pub fn put_row(&self, key: Oid, fields: &[(usize, Field)]) {
        let forms: Vec<sys::FormData_pg_attribute> = self.forms().collect();
        let (mut values, mut nulls, mut changed) =
            (vec![Datum::from(key); forms.len()], vec![true; forms.len()], vec![false; forms.len()]);
        nulls[0] = false;
        for &(column, field) in fields {
            (changed[column], nulls[column]) = (true, matches!(field, Field::Null));
            values[column] = field.datum(&forms[column]);
        }
        // SAFETY: the arrays have an entry of the right kind for each column.
        unsafe {
            let (description, mut updated) = ((*self.0).rd_att, null_mut());
            let (values, nulls) = (values.as_mut_ptr(), nulls.as_mut_ptr());
            self.each_row(Rows::Of(key), |old| {
                updated = sys::heap_modify_tuple(old.tuple, description, values, nulls, changed.as_mut_ptr())
            });
            match updated.is_null() {
                true => sys::CatalogTupleInsert(self.0, sys::heap_form_tuple(description, values, nulls)),
                false => sys::CatalogTupleUpdate(self.0, &raw mut (*updated).t_self, updated),
            }
            sys::CommandCounterIncrement();
        }
    }
}

impl Stored<'_> {
    pub fn has_types(&self, types: &[Oid]) -> bool {
        self.table.has_types(types)
    }

    fn datum(&self, column: usize, by_value: bool) -> Option<Datum> {
        let form = self.table.forms().nth(column)?;
        assert!(if by_value { form.attbyval } else { form.attlen == -1 });
        let mut null = false;
        // SAFETY: a valid tuple of this table, which has the column.
        let datum = unsafe { sys::heap_getattr(self.tuple, column as i32 + 1, (*self.table.0).rd_att, &mut null) };
        (!null).then_some(datum)
    }

    /// Deletes the row, unless another transaction is changing it. Says whether it has.
    pub fn delete(&self) -> bool {
        // SAFETY: a valid tuple of this table. Without waiting, a conflict is a result and not an error.
        unsafe {
            let (command, mut failure) = (sys::GetCurrentCommandId(true), sys::TM_FailureData::default());
            sys::heap_delete(
                self.table.0,
                &raw mut (*self.tuple).t_self,
                command,
                null_mut(),
                false,
                &mut failure,
                false,
            ) == sys::TM_Result::TM_Ok
        }
    }
}

impl Fields for Stored<'_> {
    fn word(&self, column: usize) -> Option<i64> {
        self.datum(column, true).map(|datum| datum.value() as i64)
    }

    fn bytes(&self, column: usize) -> Option<Vec<u8>> {
        // SAFETY: `datum` checked that it is a varlena.
        self.datum(column, false).map(|datum| unsafe { with_payload(datum, <[u8]>::to_vec) })
    }

    fn size(&self, column: usize) -> usize {
        // SAFETY: `datum` checked that it is a varlena.
        self.datum(column, false).map_or(0, |datum| unsafe { sys::toast_raw_datum_size(datum) } - sys::VARHDRSZ)
    }

    fn writer(&self) -> Option<u64> {
        // SAFETY: a valid tuple.
        unsafe { xact::writer_of(self.tuple) }
    }
}
