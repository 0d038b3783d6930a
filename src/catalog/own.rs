//! Where the statistics are stored in this database, if anywhere.

use crate::pg::Oid;
use crate::pg::storage::system::Extension;
use std::cell::Cell;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Relations {
    /// Holds the rows.
    pub store: Oid,
    /// `lpbound_statistic`: a view of the store, or in version 0.1.0 the store itself.
    pub face: Oid,
    /// Holds the pins, from version 0.3.0 on.
    pub pins: Option<Oid>,
}

impl Relations {
    fn has(&self, relation: Oid) -> bool {
        [Some(self.store), Some(self.face), self.pins].contains(&Some(relation))
    }
}

fn find() -> Option<Relations> {
    let extension = Extension::find(c"lpbound")?;
    let face = extension.relation(None, c"lpbound_statistic")?;
    Some(Relations {
        store: extension.relation(Some(c"_lpbound"), c"statistic").unwrap_or(face),
        face,
        pins: extension.relation(Some(c"_lpbound"), c"pin"),
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Unknown,
    /// An invalidation meanwhile makes it unknown again, so that the result is not kept.
    BeingLookedUp,
    Known(Option<Relations>),
}

thread_local!(static PLACE: Cell<Place> = const { Cell::new(Place::Unknown) });

pub(super) fn relations() -> Option<Relations> {
    if let Place::Known(table) = PLACE.get() {
        return table;
    }
    PLACE.set(Place::BeingLookedUp);
    let table = find();
    if PLACE.get() == Place::BeingLookedUp {
        PLACE.set(Place::Known(table));
    }
    table
}

/// Notes a change of one relation, or with `None` of any. Says whether it may have been our table.
pub(super) fn invalidate(relation: Option<Oid>) -> bool {
    // While we know of none, any new relation may be it. An update from 0.2.0 alters the store as it adds the pins.
    let is_other = matches!((PLACE.get(), relation), (Place::Known(Some(own)), Some(changed)) if !own.has(changed));
    if !is_other {
        PLACE.set(Place::Unknown);
    }
    !is_other
}

/// Whether the extension exists in this database.
pub fn is_installed() -> bool {
    relations().is_some()
}

/// Like [`is_installed`], from what this session knows without looking.
pub fn may_be_installed() -> bool {
    PLACE.get() != Place::Known(None)
}

pub fn is_own_table(relation: Oid) -> bool {
    relations().is_some_and(|own| own.has(relation))
}
