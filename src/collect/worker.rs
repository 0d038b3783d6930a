//! Keeps statistics current after autovacuum, whose ANALYZE does not pass through our hook.
//!
//! A launcher visits the databases in turn, one worker at a time. A worker collects the tables
//! that are due and exits, so that no connection lingers in a database.

use super::command::{self, Caller, Target};
use crate::catalog::{self, Catalog};
use crate::error::Missing;
use crate::pg::lookup::Class;
use crate::pg::running::worker;
use crate::pg::storage::activity;
use crate::pg::storage::system;
use crate::pg::{sys, xact};
use crate::settings::AUTOCOLLECT;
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
            let due = Class::all()
                .into_iter()
                .filter(|class| command::is_collectable(class) && !class.is_temporary() && is_due(class));
            command::run(Caller::Worker, due.map(|class| Target { table: class.oid, columns: None }).collect(), true);
        }
    });
}

fn is_due(class: &Class) -> bool {
    let Ok(attempt) = Catalog::read(false, |catalog| catalog.attempt(class.oid)) else { return false };
    let analyzed = activity::last_analyzed(class.oid);
    match attempt {
        // A partition too small for autovacuum would leave its whole parent without statistics.
        None => {
            analyzed != 0
                || (class.relispartition && class.kind() == sys::RELKIND_RELATION && activity::writes(class.oid) > 0)
        }
        // Autovacuum has no reason to analyze a table again after VACUUM FULL or CLUSTER.
        Some(attempt) => {
            analyzed > attempt.time
                || (attempt.note.is_none() && matches!(catalog::lookup(class.oid, false), Err(Missing::Rewritten)))
        }
    }
}
