//! Keeps a fault of ours from failing a query.

use crate::pg::error::catch;
use crate::pg::sys;

/// Runs our part of planning. A bug of ours leaves PostgreSQL's estimate, with a warning.
pub fn safely<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    catch(work).unwrap_or_else(|report| {
        if !report.is_panic {
            report.raise();
        }
        report.send(sys::WARNING);
        None
    })
}
