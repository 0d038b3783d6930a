//! Statistics that describe tables other than their own: those that it borrows columns from, and its partitions.

use super::updates::Columns;
use super::{Changes, Origin, lookup};
use crate::pg::Oid;
use crate::pg::lookup::{Class, ancestors_of, class_version};
use crate::pg::storage::table::Table;
use lpbound_core::summary::{States, checksum};
use rustc_hash::FxHashMap;

/// The state of a table. Like [`Origin::now`], it must be read before the scan's snapshot is taken.
pub fn state_of(table: &Table) -> Vec<u64> {
    let mut state = Origin::now(table).encode();
    state.push(version(&table.class()));
    state
}

/// While a partition, or one above it, was detached, its columns may have been swapped, and its table read without it.
fn version(class: &Class) -> u64 {
    if !class.relispartition {
        return 0;
    }
    let mut line = ancestors_of(class.oid);
    line.pop();
    let versions: Vec<u32> = line.into_iter().chain([class.oid]).filter_map(class_version).flatten().collect();
    checksum(&versions).into()
}

/// The tables as they were read.
pub struct Described(FxHashMap<Oid, (Origin, u64)>);

/// How far a table is from what was read.
pub struct Distance {
    pub changes: Changes,
    /// Whether its own statistics are newer than what was read.
    pub is_overtaken: bool,
    /// Its size when it was read.
    pub pages: u64,
}

impl Described {
    pub fn new(states: &States) -> Described {
        let decode = |state: &Vec<u64>| {
            let (&version, origin) = state.split_last()?;
            Origin::decode(origin).map(|origin| (origin.table, (origin, version)))
        };
        Described(states.0.iter().filter_map(decode).collect())
    }

    /// Whether this transaction's snapshot is older than the reading.
    pub fn is_unseen(&self) -> bool {
        self.0.values().any(|(origin, _)| origin.is_unseen())
    }

    /// When the first of them was read.
    pub fn time(&self) -> i64 {
        self.0.values().map(|(origin, _)| origin.time).min().unwrap_or(0)
    }

    /// See [`Origin::updates_beside`].
    pub fn updates_beside(&self, table: Oid, columns: Columns) -> u64 {
        self.0.get(&table).map_or(0, |(origin, _)| origin.updates_beside(columns))
    }

    /// `None` if what was read says nothing of this table's rows, or is less sure than its own statistics. `changes` is
    /// [`Origin::changes`] or [`Origin::counted`].
    pub fn distance(&self, table: Oid, changes: fn(&Origin) -> Changes) -> Option<Distance> {
        let ((origin, known), class) = (self.0.get(&table)?, Class::of(table)?);
        let (since, own) = (changes(origin), lookup(table, false).ok());
        let is_overtaken = own.as_ref().is_some_and(|own| own.origin.time > origin.time);
        // Counts that may miss writes will do only where the table's own statistics give the warning.
        let is_sure = since.complete || (!is_overtaken && own.is_some_and(|own| !changes(&own.origin).complete));
        let distance = Distance { changes: since, is_overtaken, pages: origin.pages };
        (is_sure && origin.describes(&class) && version(&class) == *known).then_some(distance)
    }
}
