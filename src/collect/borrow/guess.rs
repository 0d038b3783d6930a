//! Which keys a table's columns may refer to: by foreign keys, then by names, then by their values' range.
//! A guess is checked against the rows, and a wrong one costs time and space, never correctness.

use crate::catalog::{self, Statistics};
use crate::collect::column::Column;
use crate::collect::source::Source;
use crate::pg::lookup::{self, Class};
use crate::pg::scalar::{self, Hasher};
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys};
use lpbound_core::summary::borrowing::{KeyIndex, Spread};
use lpbound_core::summary::choice::{Hint, KeyType};
use lpbound_core::summary::{ColumnId, FIRST_CELL, Roles, States, is_named_after};
use rustc_hash::FxHashMap;
use std::rc::Rc;

#[derive(Clone, Copy)]
struct Reach {
    most_references: usize,
    most_columns: usize,
    fewest_values: f64,
    /// Whether a column may refer that neither its name nor the schema marks as a key.
    takes_unmarked: bool,
}

const FIRST_HOP: Reach = Reach { most_references: 20, most_columns: 32, fewest_values: 3.0, takes_unmarked: true };
const SECOND_HOP: Reach = Reach { most_references: 4, most_columns: 12, fewest_values: 1000.0, takes_unmarked: false };
/// A column that has this many values, and spans this much of a key's range, seldom does so by chance.
const MANY_VALUES: f64 = 50.0;
const CLOSE_FIT: f64 = 0.95;
const MOST_TRIES: usize = 2;

/// A table from which columns may be borrowed.
pub struct ReferencedTable {
    pub source: Source,
    pub states: States,
    statistics: Rc<Statistics>,
    columns: Vec<Column>,
}

/// Some columns, and the keys that they may refer to, best first.
pub struct Guess {
    pub columns: Vec<Column>,
    pub spread: Spread,
    pub targets: Vec<Target>,
}

pub struct Target {
    pub table: Rc<ReferencedTable>,
    pub key: Vec<Column>,
    /// The share of the referring rows that must find their key.
    pub least_share: f64,
    pub borrowed: Vec<Column>,
    pub onward: Vec<Guess>,
}

/// A key that some columns may refer to.
struct Lead {
    table: Oid,
    key: Vec<ColumnId>,
    least_share: f64,
}

fn spread(statistics: &Statistics, columns: &[Column]) -> Spread {
    let ids: Vec<ColumnId> = columns.iter().map(Column::id).collect();
    let [column] = columns else {
        let group = statistics
            .summary
            .groups
            .iter()
            .find(|group| group.columns.iter().all(|id| ids.contains(id)) && group.columns.len() == ids.len());
        return Spread {
            distinct: group.map_or(statistics.summary.rows as f64, |group| group.norms.get(0.0)),
            range: None,
        };
    };
    let range = column.scalar.is_word().then(|| range(statistics, ids[0])).flatten();
    Spread { distinct: statistics.summary.column(ids[0]).map_or(0.0, |summary| summary.norms.get(0.0)), range }
}

/// The least and the greatest value of a column of words.
fn range(statistics: &Statistics, id: ColumnId) -> Option<[i64; 2]> {
    let histogram = statistics.detail(false).ok()??.histogram(id).filter(|histogram| histogram.cells() > FIRST_CELL)?;
    Some([histogram.low(FIRST_CELL), histogram.high(histogram.cells() - 1)].map(scalar::word))
}

fn domain(column: &Column) -> Option<u64> {
    Hasher::new(column.scalar).filter(|_| !column.scalar.is_composite()).map(|hasher| hasher.domain)
}

pub struct Guesser<'a> {
    tables: &'a [(u32, Roles)],
    most_pages: u64,
    /// What the indexes of referring values may yet take.
    memory: usize,
    opened: FxHashMap<Oid, Option<Rc<ReferencedTable>>>,
}

impl<'a> Guesser<'a> {
    pub fn new(tables: &'a [(u32, Roles)], most_pages: u64, memory: usize) -> Guesser<'a> {
        Guesser { tables, most_pages, memory, opened: FxHashMap::default() }
    }

    fn open(&mut self, table: Oid) -> Option<Rc<ReferencedTable>> {
        let open = || {
            let class = Class::of(table)
                .filter(|class| !class.is_temporary() && lookup::may_read(table) && !lookup::has_hidden_rows(table))?;
            let statistics = catalog::lookup(table, false).ok()?;
            let source = Source::unlocked(class).filter(|source| source.pages <= self.most_pages)?;
            let source = source.limited(self.most_pages * u64::from(sys::BLCKSZ));
            let columns = source.collected(&statistics);
            Some(Rc::new(ReferencedTable { states: source.states(), source, statistics, columns }))
        };
        self.opened.entry(table).or_insert_with(open).clone()
    }

    /// The keys that one column may refer to, for want of a foreign key.
    fn leads(&self, table: Oid, statistics: &Statistics, column: &Column, reach: Reach) -> Vec<Lead> {
        /// A key is looked at only if it has about as many values, or more.
        const MOST_LOOKED_AT: usize = 16;
        let (own, domain) = (spread(statistics, std::slice::from_ref(column)), domain(column));
        let keys = self
            .tables
            .iter()
            .flat_map(|(table, roles)| roles.keys.iter().map(move |key| (Oid::from(*table), roles, key)));
        let keys =
            keys.filter(|(other, _, key)| Some(key.domain) == domain && (*other, key.column) != (table, column.id()));
        // What is borrowed must not depend on a table that the owner may not read.
        let keys = keys.filter(|(other, ..)| lookup::may_read_whole(*other));
        let (named, others): (Vec<_>, Vec<_>) =
            keys.partition(|(_, roles, key)| is_named_after(&column.name, &roles.name, &key.name));
        let is_join = statistics.known_detail().is_some_and(|detail| detail.has_heavy_keys(column.id()));
        let repeats =
            statistics.summary.column(column.id()).is_some_and(|summary| summary.norms.get(f64::INFINITY) > 1.0);
        let is_marked = column.hint > Hint::None;
        let may_guess = repeats
            && (is_marked || reach.takes_unmarked)
            && own.distinct >= reach.fewest_values
            && column.declared().key_type == KeyType::Usual;
        let (mut keys, least_fit, least_share) = match named.is_empty() {
            false => (named, f64::MIN_POSITIVE, 0.05),
            true if may_guess && (is_join || is_marked) => (others, if own.range.is_some() { 0.5 } else { 0.03 }, 0.9),
            true if may_guess && own.range.is_some() && own.distinct >= MANY_VALUES => (others, CLOSE_FIT, 0.9),
            true => return Vec::new(),
        };
        // Tables made together have neighbouring ids.
        keys.sort_by_key(|(other, ..)| other.to_u32().abs_diff(table.to_u32()));
        let sized = keys.into_iter().filter_map(|(other, _, key)| {
            let known = catalog::lookup(other, false).ok()?;
            let distinct = known.summary.column(key.column)?.norms.get(0.0);
            (distinct >= least_share * own.distinct).then_some((other, key.column, known, distinct))
        });
        let fitted = sized.take(MOST_LOOKED_AT).map(|(table, key, known, distinct)| {
            let fit = own.fit(Spread { distinct, range: own.range.and_then(|_| range(&known, key)) });
            // Counts and scores lie within the range of any large key, but use little of it. So may a skewed reference.
            let is_used = least_fit == f64::MIN_POSITIVE || own.distinct >= 0.03 * distinct;
            let is_close = fit >= CLOSE_FIT && own.range.is_some() && own.distinct >= MANY_VALUES;
            (fit >= least_fit && (is_used || is_close)).then(|| (fit, Lead { table, key: vec![key], least_share }))
        });
        let mut leads: Vec<(f64, Lead)> = fitted.flatten().collect();
        leads.sort_by(|a, b| b.0.total_cmp(&a.0));
        leads.into_iter().take(MOST_TRIES).map(|lead| lead.1).collect()
    }

    fn target(&mut self, referring: &[Column], lead: Lead, reach: Reach) -> Option<Target> {
        let table = self.open(lead.table)?;
        let find = |id: ColumnId| table.columns.iter().find(|column| column.id() == id && column.expression.is_none());
        let key: Vec<Column> = lead.key.iter().map(|&id| find(id).cloned()).collect::<Option<_>>()?;
        if referring.iter().zip(&key).any(|(own, key)| domain(own).is_none() || domain(own) != domain(key)) {
            return None;
        }
        // A filter on a name or a comment keeps few rows, which heavy keys and witnesses bound.
        let is_worth = |column: &&Column| {
            let distinct = table.statistics.summary.column(column.id()).map_or(0.0, |summary| summary.norms.get(0.0));
            distinct > 0.0
                && (distinct <= 4096.0
                    || column.scalar.length_is_fixed()
                    || column.scalar.operand == sys::NUMERICOID
                    || column.hint == Hint::Chosen)
        };
        let histograms = table.statistics.detail(false).ok()??.histograms();
        let borrowed =
            histograms.into_iter().filter_map(find).filter(is_worth).take(reach.most_columns).cloned().collect();
        Some(Target { key, least_share: lead.least_share, borrowed, onward: Vec::new(), table })
    }

    fn guesses(&mut self, source: &Source, statistics: &Statistics, columns: &[Column], reach: Reach) -> Vec<Guess> {
        let find = |&number: &i16| columns.iter().find(|column| column.number == number).cloned();
        let mut leads: Vec<(Vec<Column>, Vec<Lead>)> = Vec::new();
        // A key on a partitioned table is repeated for each partition.
        for key in source
            .with_table(Table::foreign_keys)
            .into_iter()
            .filter(|key| Class::of(key.table).is_some_and(|class| !class.relispartition))
        {
            let lead = Lead {
                table: key.table,
                key: key.referenced.iter().map(|&number| number as ColumnId).collect(),
                least_share: 0.0,
            };
            leads.extend(key.columns.iter().map(find).collect::<Option<_>>().map(|referring| (referring, vec![lead])));
        }
        for column in columns.iter().filter(|column| column.expression.is_none()) {
            if !leads.iter().any(|(referring, _)| matches!(&referring[..], [only] if only.number == column.number)) {
                leads.push((vec![column.clone()], self.leads(source.class.oid, statistics, column, reach)));
            }
        }
        leads.retain(|(_, leads)| !leads.is_empty());
        leads.sort_by(|a, b| a.1[0].least_share.total_cmp(&b.1[0].least_share));
        let mut guesses = Vec::new();
        for (columns, leads) in leads.into_iter().take(reach.most_references) {
            let targets: Vec<Target> =
                leads.into_iter().filter_map(|lead| self.target(&columns, lead, reach)).collect();
            let (spread, width) =
                (spread(statistics, &columns), targets.iter().map(|target| target.borrowed.len()).max());
            if let Some(left) = width
                .and_then(|width| self.memory.checked_sub(KeyIndex::bytes(spread, 2 * width)))
                .filter(|_| spread.distinct > 0.0)
            {
                self.memory = left;
                guesses.push(Guess { columns, spread, targets });
            }
        }
        guesses
    }

    /// The references of a table, and those of the tables that it may refer to.
    pub fn references(&mut self, source: &Source, statistics: &Statistics, columns: &[Column]) -> Vec<Guess> {
        let mut guesses = self.guesses(source, statistics, columns, FIRST_HOP);
        for target in guesses.iter_mut().filter_map(|guess| guess.targets.first_mut()) {
            target.onward =
                self.guesses(&target.table.source, &target.table.statistics, &target.table.columns, SECOND_HOP);
        }
        guesses
    }
}
