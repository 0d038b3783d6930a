//! Which columns get filter statistics, within the table's budget.
//!
//! Slices cost a summary for each pair of a join column and a filter column. So both are capped,
//! and the size does not grow with the square of a table's width.

use super::{
    ColumnId, ColumnSummary, GridsBuilder, HEAVY_KEYS, Histogram, JoinColumnBuilder, MOST_FILTERS, Pair, Role, Roles,
    SECOND_ORDER, Section, SectionWriter,
};
use std::cmp::Reverse;

const MOST_JOINS: usize = 8;
const MOST_KEYS: usize = 2;
/// The witnesses' share of the budget, in hundredths.
const WITNESS_SHARE: usize = 15;
/// The most that is kept free for borrowed columns. They also get what the rest leaves.
const BORROWED_SHARE: usize = 35;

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
    /// Whether all its values were read. Only then can it be a key or a join column.
    pub is_exact: bool,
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
    /// The pairs by which each join column is sliced.
    pub pairs: Vec<Pair>,
    /// The pair within which the first two join columns get moments.
    pub moments: Option<Pair>,
}

/// The most cells that each histogram of a table may have.
pub fn cells(columns: usize, budget: usize) -> usize {
    /// The usual size of a cell.
    const CELL: usize = 20;
    (histogram_bytes(budget) / CELL / columns.max(1)).clamp(if budget < 16 << 10 { 8 } else { 32 }, 1024)
}

/// What is left for borrowed columns, beside a detail of this size and the witnesses of a table with keys.
pub fn borrowed_budget(budget: usize, detail: usize, has_keys: bool) -> usize {
    budget.saturating_sub(detail + if has_keys { budget / 100 * WITNESS_SHARE } else { 0 })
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
            && counted[*at].is_exact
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

/// The pairs of filter columns that tighten most, among those that fit into `room`. A pair
/// that a user has named comes first, and may have many values.
pub(super) fn best_pairs(
    filters: &[(ColumnId, &Histogram)],
    is_wanted: impl Fn(usize, usize) -> bool,
    is_named: impl Fn(usize, usize) -> bool,
    size: impl Fn(&Pair) -> usize,
    room: &mut usize,
    most: usize,
) -> Vec<Pair> {
    /// A pair that leaves out fewer bits than this, beyond its better column, is not worth its time.
    const LEAST_GAIN: f64 = 0.5;
    let gains: Vec<f64> = filters.iter().map(|(_, by)| if by.has_few_values() { by.entropy() } else { 0.0 }).collect();
    let gain = |&(a, b): &(usize, usize)| if is_named(a, b) { f64::INFINITY } else { gains[a].min(gains[b]) };
    let mut places: Vec<(usize, usize)> = (0..filters.len()).flat_map(|b| (0..b).map(move |a| (a, b))).collect();
    places.retain(|place| is_wanted(place.0, place.1) && gain(place) >= LEAST_GAIN);
    places.sort_by(|x, y| gain(y).total_cmp(&gain(x)));
    let mut pairs = Vec::new();
    for (a, b) in places {
        let (ids, buckets) = ([filters[a].0, filters[b].0], [filters[a].1.buckets(), filters[b].1.buckets()]);
        let pair = Pair { places: [a, b], ids, buckets };
        if size(&pair) <= *room && (pairs.len() < most || is_named(a, b)) {
            *room -= size(&pair);
            pairs.push(pair);
        }
    }
    pairs
}

/// How many pairs slice a table's join columns, unless more are named. Each takes time for each row and join column.
pub(super) fn most_pairs(rows: u64, joins: usize) -> usize {
    if rows < 1000 { 0 } else { ((4_000_000 / rows) as usize).clamp(4, 32) / joins.max(1) }
}

/// Writes the histograms that fit, and chooses the join and filter columns whose slices will.
pub fn choose(
    columns: &[Declared],
    counted: &[Counted],
    rows: u64,
    budget: usize,
    sections: &mut SectionWriter,
) -> Choice {
    choose_with_pairs(columns, counted, &[], rows, budget, sections)
}

/// `named` are groups of columns, any two of which are to slice the join columns together.
pub fn choose_with_pairs(
    columns: &[Declared],
    counted: &[Counted],
    named: &[Vec<usize>],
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

    // The more tables it may refer to, the more is left for their columns.
    let borrowed = if budget < 128 << 10 { 0 } else { (5 * hinted).min(BORROWED_SHARE) };
    let mut room = (budget / 100 * (100 - WITNESS_SHARE - borrowed)).saturating_sub(sections.size());
    let is_named =
        |a: usize, b: usize| named.iter().any(|group| [a, b].iter().all(|&at| group.contains(&filters[at].column)));
    let is_plain = |at: usize| filters[at].id < SECOND_ORDER;
    let histograms: Vec<(ColumnId, &Histogram)> = filters.iter().map(|filter| (filter.id, &filter.histogram)).collect();
    // A column of few values gains nothing from slices that its grids do not give.
    let sliced = joins.iter().filter(|&&at| counted[at].summary.norms.get(0.0) > 128.0).count();
    let (most, mut for_pairs) = (if sliced > 0 { most_pairs(rows, sliced) } else { 0 }, room / 2);
    room -= for_pairs;
    let size = |pair: &Pair| (joins.len() + 1) * pair.size(rows);
    let mut pairs = best_pairs(
        &histograms,
        |a, b| is_plain(a) && is_plain(b) && !joins.is_empty(),
        is_named,
        size,
        &mut for_pairs,
        most,
    );
    room += for_pairs;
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
    pairs.retain(|pair| pair.places[1] < filters.len());
    // Moments take two more sorts. They pay in patterns over many copies of a narrow table, as of a graph's edges.
    let is_edges =
        sliced >= 2 && joins.len() >= 2 && columns.len() <= 6 && columns[joins[0]].domain == columns[joins[1]].domain;
    Choice { moments: pairs.first().copied().filter(|_| is_edges), joins, filters, grids, pairs }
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
