//! Which columns get filter statistics, within the table's budget.
//!
//! Slices cost a summary for each pair of a join column and a filter column. So both are capped,
//! and the size does not grow with the square of a table's width.

use super::{
    ColumnId, ColumnSummary, GridsBuilder, HEAVY_KEYS, Histogram, JoinColumnBuilder, MOST_FILTERS, Role, Roles,
    SECOND_ORDER, Section, SectionWriter,
};
use std::cmp::Reverse;

const MOST_JOINS: usize = 8;
const MOST_KEYS: usize = 2;
/// The witnesses' share of the budget, in hundredths.
const WITNESS_SHARE: usize = 15;

/// The bytes for histograms. Heavy keys and slices have what these leave, which in a small budget
/// would be of no use.
fn histogram_bytes(budget: usize) -> usize {
    (budget / 100 * 35).max((budget / 100 * (100 - WITNESS_SHARE)).min(16 << 10))
}

/// The budget of a table whose statistics must be small beside it: with the norms, a tenth of its size.
pub fn small_budget(table_bytes: u64, columns: usize) -> usize {
    const LEAST: usize = 2 << 10;
    const NORMS: usize = 120;
    (table_bytes as usize / 10).saturating_sub(columns * NORMS).max(LEAST)
}

/// How strongly the schema suggests that queries join or filter by a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hint {
    None,
    /// Its name ends like that of a key.
    Name,
    /// It is in an index or in extended statistics.
    Index,
    ForeignKey,
    /// It has a statistics target of its own.
    Chosen,
}

impl Hint {
    pub fn of_name(name: &str) -> Hint {
        let name = name.to_ascii_lowercase();
        if ["id", "key", "code", "_no", "_fk", "_sk"].iter().any(|end| name.ends_with(end)) {
            Hint::Name
        } else {
            Hint::None
        }
    }
}

/// How likely a type is to be that of a join key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyType {
    /// Its norms are never used.
    Unusable,
    Rare,
    Usual,
}

/// What the schema says of a column.
#[derive(Clone, Debug)]
pub struct Declared {
    pub name: String,
    pub hint: Hint,
    pub key_type: KeyType,
    /// The [`Role::domain`] of its fingerprints, if it has any.
    pub domain: Option<u64>,
    /// The table and column that a foreign key makes it refer to, or zeros.
    pub refers_to: (u32, ColumnId),
}

/// What counting a column's values finds.
pub struct Counted {
    pub summary: ColumnSummary,
    /// The fingerprints of the heaviest keys.
    pub heavy: Vec<u64>,
    pub histogram: Option<Vec<u8>>,
    /// For strings whose collation orders them otherwise than their bytes do.
    pub collated_histogram: Option<Vec<u8>>,
}

/// A histogram by which join columns are sliced.
pub struct FilterColumn {
    pub column: usize,
    pub id: ColumnId,
    pub histogram: Histogram,
}

/// Columns are given by their places among the collected ones.
pub struct Choice {
    pub joins: Vec<usize>,
    pub filters: Vec<FilterColumn>,
    /// The pairs of places among `filters` that get a grid.
    pub grids: Vec<(usize, usize)>,
}

/// The most cells that each histogram of a table may have.
pub fn cells(columns: usize, budget: usize) -> usize {
    /// The usual size of a cell.
    const CELL: usize = 20;
    (histogram_bytes(budget) / CELL / columns.max(1)).clamp(if budget < 16 << 10 { 8 } else { 32 }, 1024)
}

/// The most witnesses that each of a table's keys may have.
pub fn witnesses(keys: usize, filters: usize, budget: usize) -> usize {
    (budget / 100 * WITNESS_SHARE / keys.max(1) / (8 + 2 * filters)).min(4 * HEAVY_KEYS)
}

/// The columns that look most like join columns, among those whose values repeat or those whose do not.
fn ranked(columns: &[Declared], counted: &[Counted], repeating: bool) -> Vec<usize> {
    let norm = |at: usize, p: f64| counted[at].summary.norms.get(p) as u64;
    let fits = |at: &usize| {
        norm(*at, 0.0) > 0
            && (norm(*at, f64::INFINITY) > 1) == repeating
            && columns[*at].key_type > KeyType::Unusable
            && columns[*at].domain.is_some()
    };
    let mut places: Vec<usize> = (0..columns.len()).filter(fits).collect();
    places.sort_by_key(|&at| Reverse((columns[at].hint, columns[at].key_type, norm(at, 0.0))));
    places
}

/// Whether a column is unique but for a few pairs, as the times of many events are. Its norms alone
/// are then within a factor of two of what its slices could say.
fn repeats_by_chance(counted: &Counted) -> bool {
    let norms = &counted.summary.norms;
    norms.get(f64::INFINITY) <= 2.0 && norms.get(0.0) >= 0.999 * norms.get(1.0)
}

/// Writes the histograms that fit, and chooses the join and filter columns whose slices will.
pub fn choose(
    columns: &[Declared],
    counted: &[Counted],
    rows: u64,
    budget: usize,
    sections: &mut SectionWriter,
) -> Choice {
    // Each join column costs a sort of the table, so a large table gets fewer guesses.
    let (is_small, mut joins) = (rows <= 20_000, ranked(columns, counted, true));
    joins.retain(|&at| is_small || columns[at].hint > Hint::None || !repeats_by_chance(&counted[at]));
    let hinted = joins.iter().filter(|&&at| columns[at].hint > Hint::None).count();
    joins.truncate(if is_small { MOST_JOINS } else { hinted.clamp(3, MOST_JOINS) });

    let mut order: Vec<usize> = (0..columns.len()).collect();
    order.sort_by_key(|&at| Reverse((columns[at].hint, joins.contains(&at))));
    let first = order.iter().map(|&at| (at, counted[at].summary.id, &counted[at].histogram));
    let second = order.iter().map(|&at| (at, counted[at].summary.id + SECOND_ORDER, &counted[at].collated_histogram));
    let mut filters = Vec::new();
    for (column, id, bytes) in first.chain(second) {
        let Some(bytes) = bytes.as_ref().filter(|bytes| sections.size() + bytes.len() <= histogram_bytes(budget))
        else {
            continue;
        };
        sections.add(Section::Histogram(id), bytes);
        if filters.len() < MOST_FILTERS {
            filters.extend(Histogram::from_bytes(bytes).map(|histogram| FilterColumn { column, id, histogram }));
        }
    }

    let room = (budget / 100 * (100 - WITNESS_SHARE)).saturating_sub(sections.size());
    let size = |joins: &[usize], filters: &[FilterColumn]| -> usize {
        let slices: usize =
            filters.iter().map(|filter| JoinColumnBuilder::slices_size(filter.histogram.buckets())).sum();
        joins.iter().map(|&at| 256 + 12 * counted[at].heavy.len() + slices).sum()
    };
    while size(&joins, &filters) > room {
        // Give up guessed join columns first, then keep about two filter columns for each.
        let guess = joins.len() > 2 && joins.last().is_some_and(|&last| columns[last].hint == Hint::None);
        if guess || filters.len() < 2 * joins.len() {
            joins.pop();
        } else {
            filters.pop();
        }
    }

    // Grids have what is left. A key is seldom filtered together with another column.
    let mut left = room.saturating_sub(size(&joins, &filters));
    let repeats = |at: usize| {
        counted[filters[at].column].summary.norms.get(f64::INFINITY) > 1.0
            || columns[filters[at].column].hint == Hint::None
    };
    let mut grids: Vec<(usize, usize)> = (0..filters.len()).flat_map(|b| (0..b).map(move |a| (a, b))).collect();
    grids.retain(|&(a, b)| {
        let size = GridsBuilder::size(filters[a].histogram.buckets() * filters[b].histogram.buckets(), rows);
        let fits = repeats(a) && repeats(b) && filters[a].column != filters[b].column && size <= left;
        left -= if fits { size } else { 0 };
        fits
    });
    Choice { joins, filters, grids }
}

/// The table's keys, and the columns that may refer to other tables' keys.
pub fn roles(name: String, columns: &[Declared], counted: &[Counted], joins: &[usize]) -> Roles {
    let role = |&at: &usize| {
        let (column, weight) = (&columns[at], counted[at].summary.norms.get(2.0));
        Some(Role {
            column: counted[at].summary.id,
            name: column.name.clone(),
            domain: column.domain?,
            weight,
            declared: column.refers_to,
        })
    };
    let mut keys = ranked(columns, counted, false);
    let hinted = keys.iter().filter(|&&at| columns[at].hint > Hint::None).count();
    keys.truncate(if hinted > 0 { hinted.min(MOST_KEYS) } else { MOST_KEYS });
    let few = keys.iter().filter(|&&at| counted[at].summary.norms.get(0.0) <= HEAVY_KEYS as f64);
    let few = few.filter_map(role).map(|role| Role { weight: 0.0, ..role });
    Roles {
        name,
        keys: keys.iter().filter_map(role).collect(),
        references: joins.iter().filter_map(role).chain(few).collect(),
    }
}
