//! From a table's stored statistics and a filter to a [`Relation`].

use super::keys::{heavy_keys, witness_keys};
use super::relation::{Column, Degrees, Group, Moments};
use super::{Bound, Filter, Name, Relation, Selection, Subject};
use crate::Norms;
use crate::norms::{times, whole};
use crate::summary::{
    ColumnId, ColumnSummary, Detail, FIRST_BORROWED, FIRST_CELL, FIRST_EXPRESSION, GroupSummary, Histogram, NULL_CELL,
    Slice, Summary, UNKNOWN_CELL,
};
use std::ops::Range;
use std::rc::Rc;

/// With more values, a bucket's count says little about how many of them are left.
const MOST_VALUES: f64 = 4096.0;

/// How a table may differ from its statistics.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Drift {
    None,
    /// This many rows were inserted or updated. Each can raise a norm by at most one, so the
    /// result is still a bound.
    Writes(f64),
    /// The table is this many times its former size. The result is a guess, for planning.
    Growth(f64),
}

/// The statistics of one table, as a query is to use them.
pub struct Table<'a> {
    pub summary: &'a Summary,
    pub detail: Option<&'a Detail>,
    /// Sets of columns that an index keeps unique, whatever was written.
    pub unique: &'a [Vec<ColumnId>],
    pub drift: Drift,
    /// Whether the query may group by the wanted columns.
    pub grouped: bool,
    /// For proofs: the table's name, and one column name for each wanted column.
    pub name: Option<Name>,
}

/// Bounds on one column in the rows that pass a filter.
struct Part {
    norms: Norms,
    nulls: f64,
    slice: Option<Box<Slice>>,
}

/// A histogram, and the ranges of its buckets that hold the rows which pass a filter.
type Selected = (ColumnId, Vec<Range<usize>>);

fn selected(detail: &Detail, parts: &[Filter]) -> Vec<Selected> {
    let buckets = |part: &Filter| match part {
        Filter::Cells(selection) => {
            Some((selection.histogram, selection.buckets(detail.histogram(selection.histogram)?)))
        }
        _ => None,
    };
    parts.iter().filter_map(buckets).collect()
}

fn ordered_pairs<T>(items: &[T]) -> impl Iterator<Item = (&T, &T)> {
    items.iter().flat_map(|a| items.iter().map(move |b| (a, b))).filter(|(a, b)| !std::ptr::eq(*a, *b))
}

impl Table<'_> {
    /// The rows that pass `filter`, with the `wanted` columns. `None` stands for an expression.
    pub fn relation(&self, filter: &Filter, wanted: &[Option<ColumnId>]) -> Relation {
        let passing = self.rows(filter);
        let (rows, selected) = (self.drifted(passing), self.selected(filter));
        let column = |id: &Option<ColumnId>| {
            let mut column = match id.and_then(|id| self.known(id)) {
                Some(summary) => self.column(summary, filter, &selected, passing),
                None => Column::unknown(rows, None),
            };
            if id.is_some_and(|id| self.unique.iter().any(|key| key[..] == [id])) && column.norms().max > 1.0 {
                column.degrees = Degrees::new(Norms::singles(column.norms().within(rows).distinct), None);
            }
            let given =
                |(at, other): (usize, &Option<ColumnId>)| Some((at, self.norms_given((*id)?, filter, (*other)?)?));
            column.given = wanted.iter().enumerate().filter_map(given).collect();
            column
        };
        let places = |ids: &[ColumnId]| -> Option<Vec<usize>> {
            ids.iter().map(|&id| wanted.iter().position(|&other| other == Some(id))).collect()
        };
        let collected = self.summary.groups.iter().filter_map(|group| {
            Some(Group { columns: places(&group.columns)?, norms: self.drifted_norms(&group.norms.within(passing)) })
        });
        let indexed = self.unique.iter().filter(|key| key.len() > 1);
        let indexed = indexed.filter_map(|key| Some(Group { columns: places(key)?, norms: Norms::singles(rows) }));
        let subject =
            |name: &Name| Rc::new(Subject { names: vec![Name { columns: Vec::new(), ..name.clone() }], note: None });
        let relation = Relation {
            bound: Bound::counted(rows, 1.0, self.name.as_ref().map(subject)),
            columns: wanted.iter().map(column).collect(),
            groups: collected.chain(indexed).chain(self.grid_groups(filter, wanted, rows)).collect(),
            moments: self.moments(&selected, wanted),
        };
        let relation = match &self.name {
            Some(name) => relation.named(name),
            None => relation,
        };
        let asked = self.unique.iter().map(|key| key.iter().map(|&id| filter.values_asked(id)).product::<f64>());
        match asked.reduce(f64::min) {
            Some(asked) if asked < rows => relation.limited(Bound::stated(asked, "a unique key")),
            _ => relation,
        }
    }

    /// The buckets that each part of a conjunction selects, if the table has statistics for pairs of them.
    fn selected(&self, filter: &Filter) -> Vec<Selected> {
        match (filter, self.detail) {
            (Filter::All(parts), Some(detail)) if detail.has_pairs() => selected(detail, parts),
            _ => Vec::new(),
        }
    }

    fn moments(&self, selected: &[Selected], wanted: &[Option<ColumnId>]) -> Vec<Moments> {
        let only = |(id, ranges): &Selected| match &ranges[..] {
            [range] if range.len() == 1 => Some((*id, range.start)),
            _ => None,
        };
        let (single, mut found): (Vec<(ColumnId, usize)>, _) = (selected.iter().filter_map(only).collect(), Vec::new());
        let columns: Vec<(usize, ColumnId)> = (0..).zip(wanted).filter_map(|(at, id)| Some((at, (*id)?))).collect();
        for (a, b) in ordered_pairs(&single).filter(|_| self.drift == Drift::None) {
            for (x, y) in ordered_pairs(&columns) {
                let roots = self.detail.and_then(|detail| detail.moments([a.0, b.0], [a.1, b.1], [x.1, y.1]));
                found.extend(roots.map(|roots| Moments { columns: [x.0, y.0], roots }));
            }
        }
        found
    }

    /// What the slices by any two parts of a conjunction say of a column.
    fn norms_by_pairs(&self, of: ColumnId, selected: &[Selected]) -> Option<Norms> {
        /// Past this many, their sum seldom beats the slices by one column.
        const MOST_CELLS: usize = 64;
        let count = |ranges: &[Range<usize>]| ranges.iter().map(Range::len).sum::<usize>();
        let few = ordered_pairs(selected).filter(|(a, b)| count(&a.1) * count(&b.1) <= MOST_CELLS);
        few.filter_map(|(a, b)| Some(self.detail?.pair_slices([a.0, b.0], of)?.norms(&a.1, &b.1)))
            .reduce(|a, b| a.min(&b))
    }

    fn known(&self, id: ColumnId) -> Option<&ColumnSummary> {
        self.summary.column(id).or_else(|| self.detail?.borrowed(id))
    }

    /// The combinations of two columns that their grid leaves, within what the filter selects of either.
    fn combinations(&self, ids: [ColumnId; 2], filter: &Filter) -> Option<f64> {
        let (detail, is_few) =
            (self.detail?, |id: &ColumnId| self.known(*id).is_some_and(|known| known.norms.distinct <= MOST_VALUES));
        let grid = ids.iter().all(is_few).then(|| detail.grid(ids[0], ids[1]))??;
        let values = |id: ColumnId| {
            let histogram = detail.histogram(id)?;
            let rows = self.rows_by_bucket(id, histogram, filter);
            let values = |bucket: usize| {
                histogram
                    .distinct(&histogram.bucket_cells(bucket))
                    .min(rows.as_ref().map_or(f64::INFINITY, |rows| rows[bucket]))
            };
            Some(
                (UNKNOWN_CELL..histogram.buckets())
                    .map(|bucket| (bucket..bucket + 1, values(bucket)))
                    .collect::<Vec<_>>(),
            )
        };
        let (first, second) = (values(ids[0])?, values(ids[1])?);
        Some(first.iter().flat_map(|a| second.iter().map(|b| grid.rows(&a.0, &b.0).min(a.1 * b.1))).sum())
    }

    /// For grouping: the pairs of wanted columns that have a grid.
    fn grid_groups(&self, filter: &Filter, wanted: &[Option<ColumnId>], rows: f64) -> Vec<Group> {
        /// The pairs are many, and each takes a pass over its grid.
        const MOST_COLUMNS: usize = 8;
        let count = if self.grouped { wanted.len().min(MOST_COLUMNS) } else { 0 };
        let group = |(a, b): (usize, usize)| {
            let distinct = self.drifted(self.combinations([wanted[a]?, wanted[b]?], filter)?);
            Some(Group { columns: vec![a, b], norms: Norms { distinct, ..Norms::at_most(rows) } })
        };
        (0..count).flat_map(|b| (0..b).map(move |a| (a, b))).filter_map(group).collect()
    }

    fn drifted(&self, count: f64) -> f64 {
        match self.drift {
            Drift::None => count,
            Drift::Writes(writes) => count + writes,
            Drift::Growth(factor) => whole(count * factor),
        }
    }

    fn drifted_norms(&self, norms: &Norms) -> Norms {
        match self.drift {
            Drift::None => *norms,
            Drift::Writes(writes) => norms.plus(&Norms::at_most(writes)),
            Drift::Growth(_) if norms.max <= 1.0 => Norms::singles(self.drifted(norms.rows())),
            Drift::Growth(factor) => norms.zip(norms, |norm, _| norm * factor),
        }
    }

    /// A bound on the collected rows that pass a filter.
    pub fn rows(&self, filter: &Filter) -> f64 {
        let all = self.summary.rows as f64;
        let known = |id: &ColumnId| self.known(*id);
        let rows = match filter {
            Filter::All(parts) => parts
                .iter()
                .fold(all, |rows, part| rows.min(self.rows(part)))
                .min(self.rows_of_key(parts))
                .min(self.rows_of_pairs(parts)),
            Filter::Any(parts) => parts.iter().fold(0.0, |rows, part| rows + self.rows(part)),
            Filter::Cells(selection) => match self.detail.and_then(|detail| detail.histogram(selection.histogram)) {
                Some(histogram) => selection.occupied(histogram).fold(0.0, |sum, (_, rows)| sum + rows),
                None => all,
            },
            Filter::Values { column, count } => known(column).map_or(all, |known| known.norms.of_keys(*count)),
            Filter::Null { column, is_null: true } => known(column).map_or(all, |known| known.nulls as f64),
            Filter::Null { column, is_null: false } => known(column).map_or(all, |known| known.norms.rows()),
        };
        rows.min(all)
    }

    /// The bound that grids and excesses give for any two parts of a conjunction.
    fn rows_of_pairs(&self, parts: &[Filter]) -> f64 {
        let Some(detail) = self.detail.filter(|_| parts.len() > 1) else { return f64::INFINITY };
        let (parts, mut least) = (selected(detail, parts), f64::INFINITY);
        for (at, (first, first_ranges)) in parts.iter().enumerate() {
            for (second, second_ranges) in &parts[..at] {
                let Some(grid) = detail.grid(*first, *second) else {
                    let rows = || {
                        let sides =
                            [(detail.histogram(*first)?, first_ranges), (detail.histogram(*second)?, second_ranges)];
                        Some(
                            detail
                                .envelope(*first, *second)?
                                .rows(sides.map(|(histogram, ranges)| (&**histogram, &ranges[..]))),
                        )
                    };
                    least = least.min(rows().map_or(f64::INFINITY, whole));
                    continue;
                };
                least = least.min(
                    first_ranges
                        .iter()
                        .flat_map(|a| second_ranges.iter().map(move |b| grid.rows(a, b)))
                        .sum::<f64>()
                        .abs(),
                );
            }
        }
        least
    }

    /// A bound on the rows that pass a filter in each bucket of a column, if grids give one.
    fn rows_by_bucket(&self, id: ColumnId, histogram: &Histogram, filter: &Filter) -> Option<Vec<f64>> {
        let zip =
            |a: Vec<f64>, b: Vec<f64>, f: fn(f64, f64) -> f64| a.into_iter().zip(b).map(|(a, b)| f(a, b)).collect();
        let of = |part: &Filter| self.rows_by_bucket(id, histogram, part);
        let buckets = 0..histogram.buckets();
        match filter {
            Filter::All(parts) => parts.iter().filter_map(of).reduce(|a, b| zip(a, b, f64::min)),
            Filter::Any(parts) => {
                parts.iter().try_fold(vec![0.0; buckets.len()], |sum, part| Some(zip(sum, of(part)?, |a, b| a + b)))
            }
            Filter::Cells(selection) if selection.histogram == id => {
                let ranges = selection.buckets(histogram);
                let selected = |bucket: usize| ranges.iter().any(|range| range.contains(&bucket));
                Some(
                    buckets
                        .map(
                            |bucket| {
                                if selected(bucket) { histogram.rows(&histogram.bucket_cells(bucket)) } else { 0.0 }
                            },
                        )
                        .collect(),
                )
            }
            Filter::Cells(selection) => {
                let (grid, ranges) = (
                    self.detail?.grid(selection.histogram, id)?,
                    selection.buckets(self.detail?.histogram(selection.histogram)?),
                );
                Some(
                    buckets
                        .map(|bucket| {
                            ranges.iter().fold(0.0, |sum, range| sum + grid.rows(range, &(bucket..bucket + 1)))
                        })
                        .collect(),
                )
            }
            Filter::Values { .. } | Filter::Null { .. } => None,
        }
    }

    /// What grids say about a column whose buckets have few values each.
    fn part_by_bucket(&self, of: &ColumnSummary, filter: &Filter) -> Option<Part> {
        let histogram =
            self.detail.filter(|_| of.norms.distinct <= MOST_VALUES && of.norms.max > 1.0)?.histogram(of.id)?;
        let rows = self.rows_by_bucket(of.id, histogram, filter)?;
        let distinct = (UNKNOWN_CELL..rows.len())
            .map(|bucket| histogram.distinct(&histogram.bucket_cells(bucket)).min(rows[bucket]))
            .sum();
        // Splitting a bucket's rows among its values can only lower the norms.
        let norms = Norms::of_degrees(&rows[FIRST_CELL..]).plus(&Norms::at_most(rows[UNKNOWN_CELL]));
        Some(Part { norms: Norms { distinct, ..norms }, nulls: rows[NULL_CELL], slice: None })
    }

    /// The norms of a column in the rows that pass a filter and have a value in another column.
    fn norms_given(&self, of: ColumnId, filter: &Filter, given: ColumnId) -> Option<Norms> {
        let (of, nulls) = (
            self.summary.column(of).filter(|of| of.norms.max > 1.0 && of.id != given)?,
            self.summary.column(given)?.nulls,
        );
        let histogram = self.detail.filter(|_| nulls > self.summary.rows / 16)?.histogram(given)?;
        let present = Filter::Cells(Selection::ranges(given, std::iter::once(FIRST_CELL..histogram.cells())));
        let filter = Filter::all([filter.clone(), present]);
        Some(*self.column(of, &filter, &[], self.rows(&filter)).norms())
    }

    /// The bound that a group of columns gives, if a conjunction leaves each only a few values.
    fn rows_of_key(&self, parts: &[Filter]) -> f64 {
        let values = |id: ColumnId| {
            let of_part = |part: &Filter| match part {
                Filter::Values { column, count } if *column == id => *count,
                Filter::Cells(selection) if selection.column() == id => self
                    .own_part(selection)
                    .filter(|own| own.nulls == 0.0)
                    .map_or(f64::INFINITY, |own| own.norms.distinct),
                _ => f64::INFINITY,
            };
            parts.iter().map(of_part).fold(f64::INFINITY, f64::min)
        };
        let of_group = |group: &GroupSummary| {
            // Only a column that is known not to be NULL has a finite number of values.
            let counts = group.columns.iter().map(|&id| Some(values(id)).filter(|count| count.is_finite()));
            Some(group.norms.of_keys(counts.product::<Option<f64>>()?))
        };
        self.summary.groups.iter().filter_map(of_group).fold(f64::INFINITY, f64::min)
    }

    fn column(&self, summary: &ColumnSummary, filter: &Filter, selected: &[Selected], rows: f64) -> Column {
        let heavy = self.detail.and_then(|detail| detail.heavy_keys(summary.id));
        let mut part = self.part(summary, filter);
        if let Some(by_bucket) = self.part_by_bucket(summary, filter) {
            part = part.zip(by_bucket, f64::min);
        }
        if let Some(by_pairs) = self.norms_by_pairs(summary.id, selected) {
            part.norms = part.norms.min(&by_pairs);
        }
        let mut norms = part.norms.min(&summary.norms).within(rows);
        if summary.norms.max <= 1.0 {
            norms = Norms::singles(norms.distinct);
        }
        let mut keys = match (heavy, self.detail.and_then(|detail| detail.witnesses(summary.id))) {
            (Some(heavy), _) => Some(heavy_keys(heavy, part.slice, &mut norms)),
            (None, Some(witnesses)) if summary.norms.max <= 1.0 => Some(witness_keys(witnesses, filter, &norms)),
            _ => None,
        };
        match (self.drift, &mut keys) {
            (Drift::Writes(writes), Some(keys)) => keys.writes = writes,
            (Drift::Growth(factor), Some(keys)) => keys.grow(factor),
            _ => {}
        }
        Column {
            degrees: Degrees::new(self.drifted_norms(&norms), None),
            nulls: self.drifted(part.nulls.min(summary.nulls as f64).min(rows)),
            keys: keys.map(Rc::new),
            given: Vec::new(),
            histogram: self
                .detail
                .filter(|_| self.grouped)
                .and_then(|detail| Some((summary.id, detail.histogram(summary.id)?.clone()))),
            computed: (FIRST_EXPRESSION..FIRST_BORROWED).contains(&summary.id),
        }
    }

    /// AND takes the least of each bound, and OR adds them.
    fn part(&self, of: &ColumnSummary, filter: &Filter) -> Part {
        let within = |rows: f64| Part { norms: of.norms.within(rows), nulls: rows, slice: None };
        let slices = |by: ColumnId| self.detail?.slices(by, of.id);
        match filter {
            Filter::All(parts) => {
                let all = Part { norms: of.norms, nulls: of.nulls as f64, slice: None };
                parts.iter().fold(all, |all, part| all.zip(self.part(of, part), f64::min))
            }
            Filter::Any(parts) => {
                let none = Part { norms: Norms::EMPTY, nulls: 0.0, slice: Some(Box::new(Slice::EMPTY)) };
                parts.iter().fold(none, |any, part| any.zip(self.part(of, part), |a, b| a + b))
            }
            Filter::Cells(selection) => {
                let own = (selection.column() == of.id).then(|| self.own_part(selection)).flatten();
                Part { slice: self.slice(selection, of.id), ..own.unwrap_or_else(|| within(self.rows(filter))) }
            }
            &Filter::Values { column, count } => {
                let mut part = within(self.rows(filter));
                if column == of.id {
                    (part.norms.distinct, part.nulls) = (part.norms.distinct.min(count), 0.0);
                }
                let worst =
                    slices(column).map(|slices| slices.any_value().zip(&Slice::EMPTY, |norm, _| times(norm, count)));
                Part { slice: worst.map(Box::new), ..part }
            }
            &Filter::Null { column, is_null } if column == of.id => match is_null {
                true => Part { norms: Norms::EMPTY, nulls: of.nulls as f64, slice: None },
                false => Part { norms: of.norms, nulls: 0.0, slice: None },
            },
            Filter::Null { .. } => within(self.rows(filter)),
        }
    }

    /// What a selection says about the column that it selects from.
    fn own_part(&self, selection: &Selection) -> Option<Part> {
        let histogram = self.detail?.histogram(selection.histogram)?;
        let (mut nulls, mut rows, mut distinct, mut max, mut unknown) = (0.0, 0.0, 0.0, 0.0, 0.0);
        for (span, passing) in selection.occupied(histogram) {
            if span.cells.start == NULL_CELL {
                nulls = passing;
                continue;
            }
            rows += passing;
            distinct += histogram.distinct(&span.cells).min(span.values);
            // A value may have rows both among the unknown ones and in its place.
            let most = if span.cells.start == UNKNOWN_CELL { &mut unknown } else { &mut max };
            *most = histogram.max(&span.cells).max(*most);
        }
        let norms = Norms { distinct, max: max + unknown, ..Norms::at_most(rows) };
        Some(Part { norms, nulls, slice: None })
    }

    /// The degrees of a join column in the buckets that a selection touches.
    fn slice(&self, selection: &Selection, join: ColumnId) -> Option<Box<Slice>> {
        let (slices, histogram) =
            (self.detail?.slices(selection.histogram, join)?, self.detail?.histogram(selection.histogram)?);
        let ranges = selection.buckets(histogram);
        let mut sum =
            ranges.iter().fold(Slice::EMPTY, |sum, range| sum.zip(&slices.range(range.clone()), |a, b| a + b));
        if let [first, .., last] = &ranges[..]
            && first.start != NULL_CELL
        {
            sum = sum.zip(&slices.range(first.start..last.end), f64::min);
        }
        Some(Box::new(sum))
    }
}

impl Part {
    fn zip(self, other: Part, f: fn(f64, f64) -> f64) -> Part {
        // Without a slice, each key and the tail have at most what the whole part has.
        let flat = |norms: Norms| Slice { top: [norms.max; _], tail: norms };
        let slice = match (self.slice, other.slice) {
            (None, None) => None,
            (Some(a), Some(b)) => Some(a.zip(&b, f)),
            (Some(a), None) => Some(a.zip(&flat(other.norms), f)),
            (None, Some(b)) => Some(b.zip(&flat(self.norms), f)),
        };
        Part { norms: self.norms.zip(&other.norms, f), nulls: f(self.nulls, other.nulls), slice: slice.map(Box::new) }
    }
}
