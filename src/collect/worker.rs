//! Keeps statistics current after autovacuum, whose ANALYZE does not pass through our hook.
//!
//! A launcher visits the databases in turn, one worker at a time. A worker collects the tables
//! that are due and exits, so that no connection lingers in a database.

use super::borrow::is_outdated;
use super::command::{self, Caller, TOO_LARGE, Target, Transactions};
use super::source::stored_tables;
use crate::catalog::{self, Attempt, Catalog, Described};
use crate::error::Missing;
use crate::pg::lookup::Class;
use crate::pg::running::worker;
use crate::pg::storage::activity;
use crate::pg::storage::system;
use crate::pg::{sys, xact};
use crate::settings::{self, AUTOCOLLECT};
use std::cmp::Reverse;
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
            due.retain(|class| command::is_collectable(class) && !class.is_temporary());
            // A large table may take hours.
            due.sort_by_cached_key(|class| (is_large(class), Reverse(urgency(class)), class.relpages));
            command::run(Caller::Worker, due.iter().filter_map(target).collect(), Transactions::Own);
        }
    });
}

fn is_large(class: &Class) -> bool {
    class.relpages.max(0) as u64 * u64::from(sys::BLCKSZ) > settings::max_table_size()
}

/// Until such a table is collected again, each bound has to look for the writes in it.
fn has_lost_counts(class: &Class) -> bool {
    let is_stored = matches!(class.kind(), sys::RELKIND_RELATION | sys::RELKIND_MATVIEW);
    is_stored && catalog::lookup(class.oid, false).is_ok_and(|statistics| statistics.origin.has_lost_counts())
}

/// After a crash or a promotion, the tables that are used most come first.
fn urgency(class: &Class) -> i64 {
    if has_lost_counts(class) { activity::page_accesses(class.oid) } else { 0 }
}

fn target(class: &Class) -> Option<Target> {
    let is_due = if class.kind() == sys::RELKIND_PARTITIONED_TABLE { is_due_as_a_whole(class) } else { is_due(class) };
    (is_due || has_outdated_references(class)).then(|| Target { only_borrows: !is_due, ..Target::whole(class.oid) })
}

/// Whether a table has been left alone for a second for each hundred pages, so that other tables' changes cost it little.
fn has_rested(table: &Class, since: i64) -> bool {
    let pages: i64 = stored_tables(table.oid).iter().map(|class| i64::from(class.relpages.max(0))).sum();
    xact::now() - since > pages * 10_000
}

fn has_outdated_references(class: &Class) -> bool {
    let referenced_tables = Catalog::read(false, |catalog| catalog.referenced_tables(class.oid)).unwrap_or_default();
    let is_known = || catalog::lookup(class.oid, false).is_ok();
    referenced_tables
        .iter()
        .find(|referenced| is_outdated(referenced))
        .is_some_and(|referenced| is_known() && has_rested(class, Described::new(&referenced.states).time()))
}

/// Autovacuum analyzes no partitioned table. It is due once its partitions' statistics have moved a tenth away from its own.
fn is_due_as_a_whole(class: &Class) -> bool {
    let Ok(attempt) = Catalog::read(false, |catalog| catalog.attempt(class.oid)) else { return false };
    if class.relispartition && attempt.is_none() {
        return false;
    }
    let whole = catalog::lookup(class.oid, false).ok();
    let described = whole.as_ref().and_then(|whole| Some(Described::new(whole.detail(false).ok()??.partitions()?)));
    let (mut moved, mut latest) = (0, 0);
    for own in stored_tables(class.oid).iter().filter_map(|partition| catalog::lookup(partition.oid, false).ok()) {
        let distance = described.as_ref().and_then(|described| described.distance(own.origin.table));
        moved += distance.map_or(own.summary.rows, |distance| distance.changes.writes + distance.changes.deletes);
        latest = latest.max(own.origin.time);
    }
    let has_moved = whole.is_none_or(|whole| whole.has_turned_over(moved as f64));
    let is_left_to_us =
        |attempt: &Attempt| attempt.note.as_deref() == Some(TOO_LARGE) && !settings::limits_the_worker();
    let is_new =
        |attempt: &Attempt| is_left_to_us(attempt) || (latest > attempt.time && has_rested(class, attempt.time));
    moved > 0 && has_moved && attempt.as_ref().is_none_or(is_new)
}

fn is_due(class: &Class) -> bool {
    let Ok(attempt) = Catalog::read(false, |catalog| catalog.attempt(class.oid)) else { return false };
    let analyzed = activity::last_analyzed(class.oid);
    match attempt {
        // ANALYZE has left it to us. It is scanned again only for as many changes as autovacuum waits for.
        Some(Attempt { note, time, .. })
            if (note.as_deref() == Some(TOO_LARGE) || (is_large(class) && analyzed > time))
                && !settings::limits_the_worker() =>
        {
            catalog::lookup(class.oid, false).map_or(true, |statistics| {
                let changes = statistics.origin.counted();
                statistics.has_turned_over((changes.writes + changes.deletes) as f64)
                    || !changes.complete && analyzed > statistics.origin.time
                    || has_lost_counts(class)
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
            let is_rewritten = matches!(catalog::lookup(class.oid, false), Err(Missing::Rewritten));
            analyzed > attempt.time || (attempt.note.is_none() && (is_rewritten || has_lost_counts(class)))
        }
    }
}
