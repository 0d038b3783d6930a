//! Where `lpbound_statistic` is in this database, if anywhere.

use crate::pg::Oid;
use crate::pg::storage::system;
use std::cell::Cell;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Unknown,
    /// An invalidation meanwhile makes it unknown again, so that the result is not kept.
    BeingLookedUp,
    Known(Option<Oid>),
}

thread_local!(static PLACE: Cell<Place> = const { Cell::new(Place::Unknown) });

pub(super) fn table() -> Option<Oid> {
    if let Place::Known(table) = PLACE.get() {
        return table;
    }
    PLACE.set(Place::BeingLookedUp);
    let table = system::extension_table(c"lpbound", c"lpbound_statistic");
    if PLACE.get() == Place::BeingLookedUp {
        PLACE.set(Place::Known(table));
    }
    table
}

/// Notes a change of one relation, or with `None` of any. Says whether it may have been our table.
pub(super) fn invalidate(relation: Option<Oid>) -> bool {
    // While we know of none, any new relation may be it.
    let is_other = matches!((PLACE.get(), relation), (Place::Known(Some(own)), Some(changed)) if own != changed);
    if !is_other {
        PLACE.set(Place::Unknown);
    }
    !is_other
}

/// Whether the extension exists in this database.
pub fn is_installed() -> bool {
    table().is_some()
}

/// Like [`is_installed`], from what this session knows without looking.
pub fn may_be_installed() -> bool {
    PLACE.get() != Place::Known(None)
}

pub fn is_own_table(relation: Oid) -> bool {
    table() == Some(relation)
}
