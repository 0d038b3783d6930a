//! Where the statistics are stored in this database, if anywhere.

use crate::error::Error;
use crate::pg::Oid;
use crate::pg::storage::system::Extension;
use std::cell::Cell;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Relations {
    /// Holds the rows.
    pub store: Oid,
    /// `lpbound_statistic`, a view of the store.
    pub face: Oid,
    /// These hold the long values and the pins. They are missing only while an update's earlier scripts run.
    pub chunks: Option<Oid>,
    pub pins: Option<Oid>,
}

impl Relations {
    fn has(&self, relation: Oid) -> bool {
        [Some(self.store), Some(self.face), self.chunks, self.pins].contains(&Some(relation))
    }
}

fn find() -> Option<Relations> {
    let extension = Extension::find(c"lpbound")?;
    Some(Relations {
        store: extension.relation(Some(c"_lpbound"), c"statistic")?,
        face: extension.relation(None, c"lpbound_statistic")?,
        chunks: extension.relation(Some(c"_lpbound"), c"chunk"),
        pins: extension.relation(Some(c"_lpbound"), c"pin"),
    })
}

/// While the extension is being updated, what there is so far. The script for 0.2.0 stores rows.
pub(super) fn within_script() -> Option<Relations> {
    Extension::is_script_running().then(find)?
}

/// Raises an error if the database has the SQL objects of another version.
pub fn require_updated() {
    if is_installed() || Extension::is_script_running() {
        return;
    }
    let version = Extension::find(c"lpbound").map(|extension| extension.version);
    if let Some(version) = version.filter(|version| version != env!("CARGO_PKG_VERSION")) {
        Error::NotUpdated(version).raise();
    }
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
    let table = find().filter(|own| own.chunks.is_some());
    if PLACE.get() == Place::BeingLookedUp {
        PLACE.set(Place::Known(table));
    }
    table
}

/// Notes a change of one relation, or with `None` of any. Says whether it may have been our table.
pub(super) fn invalidate(relation: Option<Oid>) -> bool {
    // While we know of none, any new relation may be it.
    let is_other = matches!((PLACE.get(), relation), (Place::Known(Some(own)), Some(changed)) if !own.has(changed));
    if !is_other {
        PLACE.set(Place::Unknown);
    }
    !is_other
}

/// Whether the extension exists in this database, and has been updated. If not, the hooks do nothing but count writes.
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
