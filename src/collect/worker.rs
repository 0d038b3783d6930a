//! Keeps statistics current after autovacuum, whose ANALYZE does not pass through our hook.
//!
//! A launcher visits the databases in turn, one worker at a time. A worker collects the tables
//! that are due and exits, so that no connection lingers in a database.

use super::command::{self, Caller, TOO_LARGE, Target, Transactions};
use crate::catalog::{self, Attempt, Catalog};
use crate::error::Missing;
use crate::pg::lookup::Class;
use crate::pg::running::worker;
use crate::pg::storage::activity;
use crate::pg::storage::system;
use crate::pg::{sys, xact};
use crate::settings::{self, AUTOCOLLECT};
use std::ffi::CStr;
use std::time::{Duration, Instant};

/// `worker_main` is the symbol by which PostgreSQL calls [`worker()`].
pub fn launcher(worker_main: &CStr) {
    loop {
        let start = Instant::now();
        let naptime = || Duration::from_secs(xact::setting(c"autovacuum_naptime").parse().unwrap_or(60));
        while let Some(left) = naptime().checked_sub(start.elapsed()) {
            worker::nap(left + Duration::from_millis(1));
        }
        for database in worker::transaction(system::databases) {
            worker::obey_signals();
            if AUTOCOLLECT.get() && !worker::transaction(|| worker::is_database_wanted(Some(database))) {
                worker::run_in(database, worker_main);
            }
        }
    }
}

pub fn worker() {
    worker::act_like_autovacuum();
    worker::transaction(|| {
        if catalog::is_installed() {
            let mut due = Class::all();
            due.retain(|class| command::is_collectable(class) && !class.is_temporary() && is_due(class));
            // A large table may take hours.
            due.sort_by_key(|class| class.relpages);
            command::run(Caller::Worker, due.iter().map(|class| Target::whole(class.oid)).collect(), Transactions::Own);
        }
    });
}

fn is_due(class: &Class) -> bool {
    let Ok(attempt) = Catalog::read(false, |catalog| catalog.attempt(class.oid)) else { return false };
    let analyzed = activity::last_analyzed(class.oid);
    let is_large = class.relpages.max(0) as u64 * u64::from(sys::BLCKSZ) > settings::max_table_size();
    match attempt {
        // ANALYZE has left it to us. It is scanned again only for as many changes as autovacuum waits for.
        Some(Attempt { note, time, .. })
            if (note.as_deref() == Some(TOO_LARGE) || (is_large && analyzed > time))
                && !settings::limits_the_worker() =>
        {
            catalog::lookup(class.oid, false).map_or(true, |statistics| {
                let changes = statistics.origin.counted();
                statistics.has_turned_over((changes.writes + changes.deletes) as f64)
                    || !changes.complete && analyzed > statistics.origin.time
            })
        }
        // A partition too small for autovacuum would leave its whole parent without statistics.
        None => {
            analyzed != 0
                || (class.relispartition
                    && class.kind() == sys::RELKIND_RELATION
                    && activity::cumulative(class.oid)[0] > 0)
        }
        // Autovacuum has no reason to analyze a table again after VACUUM FULL or CLUSTER.
        Some(attempt) => {
            analyzed > attempt.time
                || (attempt.note.is_none() && matches!(catalog::lookup(class.oid, false), Err(Missing::Rewritten)))
        }
    }
}
