//! Statistics that describe tables other than their own: those that it borrows columns from, and its partitions.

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

    /// When the first of them was read.
    pub fn time(&self) -> i64 {
        self.0.values().map(|(origin, _)| origin.time).min().unwrap_or(0)
    }

    /// The state in which a table was read. `None` if that says nothing of its rows now.
    pub fn origin(&self, table: Oid) -> Option<&Origin> {
        let (origin, known) = self.0.get(&table)?;
        let class = Class::of(table)?;
        (origin.describes(&class) && version(&class) == *known).then_some(origin)
    }

    /// For an estimate. `None` also if the counts reach back to the table's own statistics, but not to this reading.
    pub fn distance(&self, table: Oid) -> Option<Distance> {
        let origin = self.origin(table)?;
        let changes = origin.counted();
        let own = lookup(table, false).ok();
        let is_overtaken = own.as_ref().is_some_and(|own| own.origin.time > origin.time);
        let is_of_use = changes.complete || (!is_overtaken && own.is_some_and(|own| !own.origin.counted().complete));
        is_of_use.then_some(Distance { changes, is_overtaken, pages: origin.pages })
    }
}
