//! Reading and editing the view `lpbound_statistic`.

use crate::catalog::{self, Catalog};
use crate::error::Error;
use crate::pg::lookup;
use crate::pg::running::fmgr::{Call, Returned};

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
