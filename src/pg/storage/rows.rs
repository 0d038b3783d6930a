//! Direct access to the rows of a catalog table whose first column is its key, an OID.
//!
//! It takes no transaction ID to read, so it works on a standby and in parallel mode, and it runs
//! no SQL, so privileges and the search path play no part. It tests each row's visibility itself, so
//! that a serializable transaction takes no predicate lock, as on a system catalog.

use super::table::Table;
use crate::pg::scalar::with_payload;
use crate::pg::{Datum, Oid, compat, sys, xact};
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
    fn datum(self, column: &sys::FormData_pg_attribute) -> Datum {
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
}

/// The columns of a row, counted from zero.
pub trait Fields {
    fn word(&self, column: usize) -> Option<i64>;
    fn bytes(&self, column: usize) -> Option<Vec<u8>>;
    /// The stored size of a `text` or `bytea`, without reading it.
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
    pub fn each_row(&self, rows: Rows, mut visit: impl FnMut(&Stored)) {
        use sys::ScanDirection::{BackwardScanDirection as DOWN, ForwardScanDirection as UP};
        let (key, direction, mut left) = match rows {
            Rows::All => (None, UP, usize::MAX),
            Rows::Of(key) => (Some((key, sys::BTEqualStrategyNumber, sys::F_OIDEQ)), UP, 1),
            Rows::From(key, most) => (Some((key, sys::BTGreaterEqualStrategyNumber, sys::F_OIDGE)), UP, most),
            Rows::Before(key, most) => (Some((key, sys::BTLessStrategyNumber, sys::F_OIDLT)), DOWN, most),
        };
        let lock = sys::AccessShareLock as i32;
        // SAFETY: the scan key outlives the scan, and each tuple is in a pinned buffer until the next.
        // The registered snapshot keeps the rows that it sees from being removed.
        unsafe {
            let (snapshot, any) =
                (sys::RegisterSnapshot(sys::GetCatalogSnapshot((*self.0).rd_id)), &raw mut sys::SnapshotAnyData);
            let (mut scan_key, mut index) = (sys::ScanKeyData::default(), null_mut());
            let scan = match key {
                Some((key, strategy, function)) => {
                    sys::ScanKeyInit(&mut scan_key, 1, strategy as u16, function.into(), key.into());
                    index = sys::index_open(*self.index_ids().first().expect("an index on the key"), lock);
                    sys::systable_beginscan_ordered(self.0, index, any, 1, &mut scan_key)
                }
                None => sys::systable_beginscan(self.0, Oid::INVALID, false, any, 0, null_mut()),
            };
            let next = || {
                if key.is_some() { sys::systable_getnext_ordered(scan, direction) } else { sys::systable_getnext(scan) }
            };
            while let Some(tuple) = (left > 0).then(next).filter(|tuple| !tuple.is_null()) {
                let buffer = (*(*scan).slot.cast::<sys::BufferHeapTupleTableSlot>()).buffer;
                sys::LockBuffer(buffer, sys::BUFFER_LOCK_SHARE as i32);
                let is_visible = sys::HeapTupleSatisfiesVisibility(tuple, snapshot, buffer);
                sys::LockBuffer(buffer, sys::BUFFER_LOCK_UNLOCK as i32);
                if is_visible {
                    left -= 1;
                    visit(&Stored { table: self, tuple });
                }
            }
            if key.is_some() {
                sys::systable_endscan_ordered(scan);
                sys::index_close(index, lock);
            } else {
                sys::systable_endscan(scan);
            }
            sys::UnregisterSnapshot(snapshot);
        }
    }

    /// Deletes the row with this key, waiting for another transaction that is changing it.
    pub fn delete_row(&self, key: Oid) {
        // SAFETY: a valid tuple of this table.
        self.each_row(Rows::Of(key), |row| unsafe { sys::CatalogTupleDelete(self.0, &raw mut (*row.tuple).t_self) });
        xact::advance_command();
    }

    /// Runs `write` as if these columns were declared STORAGE EXTERNAL, so that their values are not compressed.
    ///
    /// PostgreSQL's `type_sanity` test rejects that declaration, so only this session's description of the table
    /// has it. If an error leaves it there, nothing is harmed: each stored value says whether it is compressed.
    pub fn without_compression(&self, columns: &[usize], write: impl FnOnce(&Table)) {
        let replace_storage = |column: usize, storage: u8| {
            let form = self.forms().nth(column).expect("a column");
            if form.attstorage as u8 == sys::TYPSTORAGE_PLAIN {
                return sys::TYPSTORAGE_PLAIN;
            }
            // SAFETY: the table has the column. A row's layout depends only on whether its storage is plain.
            unsafe { compat::replace_storage((*self.0).rd_att, column as i32, storage) }
        };
        let declared: Vec<u8> =
            columns.iter().map(|&column| replace_storage(column, sys::TYPSTORAGE_EXTERNAL)).collect();
        write(self);
        for (&column, storage) in columns.iter().zip(declared) {
            replace_storage(column, storage);
        }
    }

    /// Adds a row to a table that has no key.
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

    /// Deletes the row, unless another transaction is changing it.
    pub fn delete(&self) {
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
            );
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
        self.datum(column, false).map_or(0, |datum| unsafe { sys::toast_datum_size(datum) })
    }

    fn writer(&self) -> Option<u64> {
        // SAFETY: a valid tuple.
        unsafe { xact::writer_of(self.tuple) }
    }
}
