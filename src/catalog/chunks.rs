//! The long values of the stored statistics.
//!
//! PostgreSQL would move them to a TOAST table, which members of `pg_read_all_data` can read. So they are cut into chunks, which are
//! the rows of a materialized view that no query can read. In the table's own row such a value is empty.

use crate::pg::snapshot::Snapshot;
use crate::pg::storage::rows::{Field, Fields, Rows};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys};

const KEY: usize = 0;
const DATA: usize = 1;
pub(super) const TYPES: [Oid; 2] = [sys::INT8OID, sys::BYTEAOID];

/// PostgreSQL leaves a row alone if four fit on a page.
const CHUNK_BYTES: usize = sys::BLCKSZ as usize / 4 - 64;
/// A value of this length stays in its table's row, which has up to five.
const MOST_INLINE: usize = CHUNK_BYTES / 5 - 16;

/// A chunk's key is its table's OID, then its column in a byte, and then its place in the value in this many bits.
const PLACE_BITS: u32 = 24;
const LAST_PLACE: i64 = (1 << PLACE_BITS) - 1;

fn first_key(table: Oid, column: usize) -> i64 {
    (u64::from(table.to_u32()) << 32 | (column as u64) << PLACE_BITS) as i64
}

fn of_value(table: Oid, column: usize) -> Rows {
    Rows::Between(first_key(table, column), first_key(table, column) + LAST_PLACE)
}

fn of_table(table: Oid) -> Rows {
    Rows::Between(first_key(table, 0), first_key(table, u8::MAX.into()) + LAST_PLACE)
}

#[derive(Clone, Copy)]
pub(super) struct Chunks<'a>(pub &'a Table);

impl Chunks<'_> {
    pub fn read(self, snapshot: &Snapshot, table: Oid, column: usize) -> Vec<u8> {
        let mut value = Vec::new();
        self.0.each_row_in(snapshot, of_value(table, column), |chunk| {
            value.extend(chunk.bytes(DATA).unwrap_or_default())
        });
        value
    }

    /// Reads only the value's last chunk.
    pub fn length(self, snapshot: &Snapshot, table: Oid, column: usize) -> usize {
        let first = first_key(table, column);
        let mut length = 0;
        self.0.each_row_in(snapshot, Rows::LastBetween(first, first + LAST_PLACE), |chunk| {
            let place = chunk.word(KEY).unwrap_or(first) - first;
            length = place as usize * CHUNK_BYTES + chunk.size(DATA);
        });
        length
    }

    /// Replaces the chunks of a value. Returns what the table's own row is to have.
    pub fn write<'a>(self, table: Oid, column: usize, value: Field<'a>) -> Field<'a> {
        if let Field::Word(_) = value {
            return value;
        }
        self.0.delete_rows(of_value(table, column));
        match value {
            Field::Bytes(bytes) if bytes.len() > MOST_INLINE => {
                for (key, data) in (first_key(table, column)..).zip(bytes.chunks(CHUNK_BYTES)) {
                    self.0.add_row(&[Field::Word(key), Field::Bytes(data)]);
                }
                Field::Bytes(&[])
            }
            short => short,
        }
    }

    /// Deletes all of a table's chunks. The caller has deleted its row, so nobody else is changing them.
    pub fn delete(self, table: Oid) {
        self.0.delete_rows(of_table(table));
    }
}
