//! The fourth pass: the columns that a table borrows from those that it refers to.
//!
//! It counts the rows of each referring value, reads the tables that it may refer to, and then reads the table again
//! with the buckets of the rows referred to. All of that is under one snapshot.

mod guess;
mod hop;
mod rows;

use super::monitor::Monitor;
use super::source::{Source, stored_tables};
use crate::catalog::{self, Described};
use crate::pg::storage::scan::ActiveSnapshot;
use crate::pg::{Oid, memory};
use crate::settings;
use guess::Guesser;
use hop::Follower;
use lpbound_core::summary::{Lender, Reference, Roles, SectionWriter, choice};

/// What a table has borrowed.
#[derive(Default)]
pub struct Borrowed {
    pub referenced_tables: Vec<Lender>,
    pub sections: SectionWriter,
}

/// Borrows for a table that the caller has locked, from those `tables` that have at most `most_pages` and that the current user may read.
pub fn borrow<'a>(
    source: &Source,
    tables: &[(u32, Roles)],
    most_pages: u64,
    monitor: impl FnOnce() -> Monitor<'a>,
) -> Option<Borrowed> {
    /// Less would not hold a few histograms and their grids.
    const LEAST_BUDGET: usize = 8 << 10;
    let statistics = catalog::lookup(source.class.oid, false).ok()?;
    let detail = statistics.detail(false).ok()??;
    let has_keys = tables.iter().any(|(table, roles)| *table == source.class.oid.to_u32() && !roles.keys.is_empty());
    let budget = choice::borrowed_budget(settings::table_budget(), detail.blobs().first()?.len(), has_keys);
    let columns = source.collected(&statistics);
    let mut guesser = Guesser::new(tables, most_pages, memory::maintenance_bytes() / 10 * 6);
    let guesses = (budget >= LEAST_BUDGET)
        .then(|| guesser.references(source, &statistics, &columns))
        .filter(|guesses| !guesses.is_empty())?;

    let (monitor, _snapshot) = (monitor(), ActiveSnapshot::latest());
    let mut follower = Follower::new(&guesses, budget, &monitor);
    let hops = follower.start(source, guesses);
    let (rows, references, mut sections) = follower.finish();
    if hops.is_empty() {
        return None;
    }
    Reference::write_all(&references, &mut sections);
    let own = rows::Own { source, statistics: &statistics, detail, columns: &columns, rows };
    own.count(hops, budget.saturating_sub(sections.size()), &mut sections, &monitor);
    Some(Borrowed { referenced_tables: references.iter().map(|reference| reference.lender(rows)).collect(), sections })
}

/// Whether a referenced table has changed so that borrowing again would tighten bounds.
pub fn is_outdated(referenced: &Lender) -> bool {
    let (described, mut changes) = (Described::new(&referenced.states), 0u64);
    for class in stored_tables(Oid::from(referenced.table)) {
        let Some(distance) = described.distance(class.oid) else {
            changes = changes.saturating_add(
                catalog::lookup(class.oid, false).map_or(0, |own| own.summary.rows).saturating_mul(referenced.patience),
            );
            continue;
        };
        let count = distance.changes.writes + distance.changes.deletes;
        changes = changes.saturating_add(if distance.is_overtaken {
            count.saturating_mul(referenced.patience)
        } else {
            count
        });
    }
    changes >= referenced.patience
}
