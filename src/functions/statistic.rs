//! What makes the view `lpbound_statistic` work like a table.

use crate::catalog::{self, Catalog};
use crate::error::Error;
use crate::pg::lookup::{self, Class};
use crate::pg::running::fmgr::{Call, Returned};
use crate::pg::running::utility::{Instead, Utility};
use crate::pg::xact;

/// The rows of `lpbound_statistic`.
pub fn statistic(call: &Call) -> Returned {
    if !lookup::is_superuser() {
        Error::OnlySuperusers.raise();
    }
    call.stored_rows(|put| {
        Catalog::read(true, |catalog| catalog.each_row(put)).unwrap_or_else(|_| Error::NotInstalled.raise())
    })
}

/// The trigger by which `lpbound_statistic` can be edited.
pub fn edit_statistic(call: &Call) -> Returned {
    call.instead_of_row(catalog::edit_by_hand)
}

/// In version 0.1.0, the trigger that tells all sessions when someone has edited `lpbound_statistic`.
pub fn statistic_changed(_: &Call) -> Returned {
    xact::invalidate_all();
    Returned::VOID
}

/// What to run for a TRUNCATE, REINDEX or VACUUM, if it is of `lpbound_statistic`.
pub fn redirect(utility: Utility) -> Option<Instead> {
    let store = Class::of(catalog::stand_in_for(utility.relation_named("lpbound_statistic")?)?)?;
    if !utility.is_truncation() {
        return Some(utility.for_relation(store));
    }
    catalog::delete_all();
    Some(Instead::NOTHING)
}
