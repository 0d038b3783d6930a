//! Direct access to the rows of a catalog table whose first column is its key, an OID.
//!
//! It takes no transaction ID to read, so it works on a standby and in parallel mode, and it runs
//! no SQL, so privileges and the search path play no part.

use super::table::Table;
use crate::pg::scalar::with_payload;
use crate::pg::{Datum, Oid, sys};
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

/// A row, while a scan is on it.
pub struct Stored<'a> {
    table: &'a Table,
    pub(super) tuple: sys::HeapTuple,
}

impl Table {
    /// Whether the columns have exactly these types.
    pub fn has_types(&self, types: &[Oid]) -> bool {
        self.forms().map(|form| form.atttypid).eq(types.iter().copied())
    }

    /// Visits the row with this key, or with `None` every row, as they are now.
    pub fn each_row(&self, key: Option<Oid>, mut visit: impl FnMut(&Stored)) {
        // SAFETY: the scan key outlives the scan, and each tuple is valid until the next.
        unsafe {
            let (mut scan_key, mut index) = (sys::ScanKeyData::default(), Oid::INVALID);
            if let Some(key) = key {
                sys::ScanKeyInit(&mut scan_key, 1, sys::BTEqualStrategyNumber as u16, sys::F_OIDEQ.into(), key.into());
                sys::list_free(sys::RelationGetIndexList(self.0));
                index = (*self.0).rd_pkindex;
            }
            let scan = sys::systable_beginscan(
                self.0,
                index,
                index != Oid::INVALID,
                null_mut(),
                key.is_some().into(),
                &mut scan_key,
            );
            while let Some(tuple) = sys::systable_getnext(scan).as_mut() {
                visit(&Stored { table: self, tuple });
            }
            sys::systable_endscan(scan);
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
            values[column] = match field {
                Field::Null => continue,
                Field::Word(word) if forms[column].attbyval => Datum::from(word),
                Field::Bytes(bytes) if forms[column].attlen == -1 => {
                    // SAFETY: copies that many bytes into a new varlena.
                    unsafe { sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32) }.into()
                }
                _ => panic!("column {column} has another type"),
            };
        }
        // SAFETY: the arrays have an entry of the right kind for each column.
        unsafe {
            let (description, mut updated) = ((*self.0).rd_att, null_mut());
            let (values, nulls) = (values.as_mut_ptr(), nulls.as_mut_ptr());
            self.each_row(Some(key), |old| {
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
    fn datum(&self, column: usize, by_value: bool) -> Option<Datum> {
        let form = self.table.forms().nth(column)?;
        assert!(if by_value { form.attbyval } else { form.attlen == -1 });
        let mut null = false;
        // SAFETY: a valid tuple of this table, which has the column.
        let datum = unsafe { sys::heap_getattr(self.tuple, column as i32 + 1, (*self.table.0).rd_att, &mut null) };
        (!null).then_some(datum)
    }

    pub fn word(&self, column: usize) -> Option<i64> {
        self.datum(column, true).map(|datum| datum.value() as i64)
    }

    pub fn bytes(&self, column: usize) -> Option<Vec<u8>> {
        // SAFETY: `datum` checked that it is a varlena.
        self.datum(column, false).map(|datum| unsafe { with_payload(datum, <[u8]>::to_vec) })
    }

    /// The stored size of a `text` or `bytea`, without reading it.
    pub fn size(&self, column: usize) -> usize {
        // SAFETY: `datum` checked that it is a varlena.
        self.datum(column, false).map_or(0, |datum| unsafe { sys::toast_datum_size(datum) })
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
