//! Running SQL from inside the server.

use crate::pg::{sys, text};
use std::ptr::{null, null_mut};

/// Runs a read-only query whose columns are all `bigint`, and visits its rows in bounded memory.
/// NULL reads as 0.
pub fn each_row(query: &str, mut visit: impl FnMut(&[u64])) {
    let query = text::encode(query);
    // SAFETY: the documented sequence for a cursor. Each column's type is checked before it is
    // read. After an error, the rollback closes what is open.
    unsafe {
        sys::SPI_connect();
        let cursor = sys::SPI_cursor_open_with_args(
            null(),
            query.as_ptr(),
            0,
            null_mut(),
            null_mut(),
            null(),
            true,
            sys::CURSOR_OPT_NO_SCROLL as i32,
        );
        loop {
            sys::SPI_cursor_fetch(cursor, true, 1024);
            let (batch, count) = (sys::SPI_tuptable, sys::SPI_processed as usize);
            let description = (*batch).tupdesc;
            assert!((1..=(*description).natts).all(|column| sys::SPI_gettypeid(description, column) == sys::INT8OID));
            for &tuple in std::slice::from_raw_parts((*batch).vals, count) {
                let value = |column: i32| sys::SPI_getbinval(tuple, description, column, &mut false).value() as u64;
                visit(&(1..=(*description).natts).map(value).collect::<Vec<u64>>());
            }
            sys::SPI_freetuptable(batch);
            if count == 0 {
                break;
            }
        }
        sys::SPI_cursor_close(cursor);
        sys::SPI_finish();
    }
}
