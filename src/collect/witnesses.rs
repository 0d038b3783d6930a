//! The third pass: looks up in a table the keys that are heavy in columns that may refer to it.

use super::keys::fingerprint;
use super::locator::Locator;
use super::monitor::{Monitor, Phase};
use super::source::Source;
use crate::catalog;
use crate::pg::lookup::{self, Class};
use crate::pg::scalar::Hasher;
use crate::pg::storage::scan::{ActiveSnapshot, Batch};
use crate::pg::{Oid, xact};
use crate::settings;
use lpbound_core::model::SECOND_ORDER;
use lpbound_core::summary::choice;
use lpbound_core::summary::{
    ColumnId, Detail, HEAVY_KEYS, Link, MOST_FILTERS, Role, Roles, Section, SectionWriter, WitnessesBuilder, find_links,
};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;

/// A table's keys, each with the columns that may refer to it.
pub struct Referenced {
    pub table: Oid,
    keys: Vec<(ColumnId, Vec<Link>)>,
}

/// The tables that have keys, each with links only from tables that its owner may read whole. The others play no part
/// in the guesses either, or they would take the places of some.
fn referenced(tables: &[(u32, Roles)]) -> Vec<Referenced> {
    let mut by_owner: FxHashMap<Oid, Vec<&(u32, Roles)>> = FxHashMap::default();
    for table in tables.iter().filter(|(_, roles)| !roles.keys.is_empty()) {
        if let Some(class) = Class::of(table.0.into()) {
            by_owner.entry(class.relowner).or_default().push(table);
        }
    }
    // Owners who may read the same tables share one search.
    let mut by_rights: FxHashMap<Vec<usize>, Vec<&(u32, Roles)>> = FxHashMap::default();
    for (owner, owned) in by_owner {
        let is_readable = |&at: &usize| lookup::may_read_whole(tables[at].0.into());
        let readable = xact::as_owner(owner, || (0..tables.len()).filter(is_readable).collect());
        by_rights.entry(readable).or_default().extend(owned);
    }
    let mut found = Vec::new();
    for (readable, owned) in by_rights {
        let mut links = find_links(&readable.into_iter().map(|at| tables[at].clone()).collect::<Vec<_>>());
        for (table, roles) in owned {
            let linked = |key: &Role| (key.column, links.remove(&(*table, key.column)).unwrap_or_default());
            found.push(Referenced { table: Oid::from(*table), keys: roles.keys.iter().map(linked).collect() });
        }
    }
    found
}

/// The tables that need witnesses after some were collected: those themselves, and then a few
/// others that they may refer to.
pub fn affected(tables: &[(u32, Roles)], collected: &FxHashSet<Oid>) -> Vec<Referenced> {
    const MOST_OTHERS: usize = 8;
    let (mut own, mut others): (Vec<Referenced>, Vec<Referenced>) =
        referenced(tables).into_iter().partition(|table| collected.contains(&table.table));
    let likelihood = |table: &Referenced| {
        let links = table.keys.iter().flat_map(|(_, links)| links);
        links.filter(|link| collected.contains(&link.table.into())).map(|link| link.likely).max()
    };
    others.retain(|table| likelihood(table).is_some());
    others.sort_by_key(|table| std::cmp::Reverse((likelihood(table), table.table.to_u32())));
    // A small table's witnesses are all its keys, which a larger one may want in turn.
    own.sort_by_cached_key(|table| {
        (catalog::lookup(table.table, false).map_or(0, |statistics| statistics.summary.rows), table.table.to_u32())
    });
    own.extend(others.into_iter().take(MOST_OTHERS));
    own
}

/// At most `most` heavy keys of the linked columns, the heaviest of each first. With the tables that they are from.
fn wanted(links: &[Link], most: usize) -> (Vec<u64>, Vec<u32>) {
    const MOST_LINKS: usize = 32;
    let keys = |link: &Link| {
        let statistics = catalog::lookup(link.table.into(), false).ok()?;
        let keys = statistics.detail(false).ok()??.listed_keys(link.column)?;
        Some((keys[..keys.len().min(if link.likely { HEAVY_KEYS } else { HEAVY_KEYS / 4 })].to_vec(), link.table))
    };
    let (lists, mut sources): (Vec<Vec<u64>>, Vec<u32>) = links.iter().take(MOST_LINKS).filter_map(keys).unzip();
    sources.sort_unstable();
    sources.dedup();
    let mut seen = FxHashSet::default();
    let by_rank = (0..HEAVY_KEYS).flat_map(|rank| lists.iter().filter_map(move |list| list.get(rank).copied()));
    (by_rank.filter(|&key| seen.insert(key)).take(most).collect(), sources)
}

/// Whether the stored witnesses are from a table that is gone or not named, or that the current user may no longer read.
fn has_lost_source(detail: &Detail, key: ColumnId) -> bool {
    let is_lost = |&table: &u32| !lookup::may_read_whole(table.into());
    detail.witnesses(key).is_some_and(|witnesses| witnesses.sources().is_none_or(|sources| sources.iter().any(is_lost)))
}

/// Whether the stored witnesses lack more than a few of the wanted keys. `None` wants every row.
fn is_lacking(detail: &Detail, key: ColumnId, wanted: Option<&[u64]>) -> bool {
    match (detail.witnesses(key).map(|witnesses| witnesses.fingerprints()), wanted) {
        (None, wanted) => wanted.is_none_or(|wanted| !wanted.is_empty()),
        (Some(None), _) => false,
        (Some(Some(_)), None) => true,
        (Some(Some(known)), Some(wanted)) => {
            let known: FxHashSet<u64> = known.iter().copied().collect();
            let mut lacking = wanted.iter().enumerate().filter(|(_, key)| !known.contains(key)).peekable();
            lacking.peek().is_some_and(|&(rank, _)| rank < wanted.len() / 8) || lacking.count() > wanted.len() / 32
        }
    }
}

/// New witnesses for a table that the caller has locked, unless the stored ones will do.
///
/// A row written since the table was collected may be given the wrong cell. That write has been
/// counted, and a bound allows for any key in a written row.
pub fn find<'a>(
    source: &Source,
    referenced: &Referenced,
    monitor: impl FnOnce() -> Monitor<'a>,
) -> Option<SectionWriter> {
    let statistics = catalog::lookup(referenced.table, false).ok()?;
    let detail = statistics.detail(false).ok()??;
    let columns = source.collected(&statistics);
    let column = |id: ColumnId| columns.iter().find(|column| column.id() == id % SECOND_ORDER);
    let filter =
        |id: ColumnId| Some((id, (column(id)?, Locator::of_cells(column(id)?.scalar, id, detail.histogram(id)?))));
    let (ids, (mut scanned, mut locators)): (Vec<ColumnId>, (Vec<_>, Vec<_>)) =
        detail.histograms().into_iter().filter_map(filter).take(MOST_FILTERS).unzip();
    let most = choice::witnesses(referenced.keys.len(), ids.len(), settings::table_budget());
    let (mut keys, mut lacking) = (Vec::new(), false);
    for (id, links) in &referenced.keys {
        let (wanted, sources) = (statistics.summary.rows > most as u64).then(|| wanted(links, most)).unzip();
        let column = column(*id)?;
        let hasher = Hasher::new(column.scalar)?;
        lacking |= is_lacking(detail, *id, wanted.as_deref()) || has_lost_source(detail, *id);
        scanned.push(column);
        let builder = WitnessesBuilder::new(hasher.domain, ids.clone(), wanted.as_deref());
        keys.push((*id, builder.with_sources(sources.unwrap_or_default()), hasher));
    }
    if !lacking {
        return None;
    }
    let (monitor, _snapshot) = (monitor(), ActiveSnapshot::latest());
    monitor.begin(Phase::FindingKeys);
    let (filters, key_columns) = scanned.split_at(ids.len());
    for (column, (_, builder, hasher)) in key_columns.iter().zip(&mut keys) {
        let builder = RefCell::new(builder);
        let select = |batch: &Batch| {
            let (builder, keys) = (builder.borrow(), (0..batch.rows).map(|row| fingerprint(batch, row, 0, hasher)));
            let is_wanted = |&key: &u64| builder.rows() <= most && builder.wants(key);
            keys.enumerate().filter_map(|(row, key)| Some((row, key.filter(is_wanted)?))).unzip()
        };
        source.scan_selected(&[column], select, filters, &monitor, |batch, keys| {
            for (row, &key) in keys.iter().enumerate() {
                builder.borrow_mut().offer(key, |at| locators[at].locate(batch, row, at) as u16);
            }
        });
    }
    let mut sections = SectionWriter::default();
    // A table that has outgrown a complete list gets none.
    for (id, builder, _) in keys.into_iter().filter(|(_, builder, _)| builder.rows() <= most) {
        builder.finish().inspect(|bytes| sections.add(Section::Witnesses(id), bytes));
    }
    Some(sections)
}
