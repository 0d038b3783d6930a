//! From a table's stored statistics and a filter to a [`Relation`].

use super::keys::Keys;
use super::relation::{Column, Degrees, Group};
use super::{Bound, Filter, Name, Relation, Selection, Subject};
use crate::Norms;
use crate::norms::{times, whole};
use crate::summary::{
    ColumnId, ColumnSummary, Detail, FIRST_CELL, GroupSummary, HeavyKeys, Histogram, NULL_CELL, Slice, Summary,
    UNKNOWN_CELL, Witnesses,
};
use std::rc::Rc;

/// How a table may differ from its statistics.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Drift {
    None,
    /// This many rows were inserted or updated. Each can raise a norm by at most one, so the
    /// result is still a bound. What was known of single keys is not used.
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

impl Table<'_> {
    /// The rows that pass `filter`, with the `wanted` columns. `None` stands for an expression.
    pub fn relation(&self, filter: &Filter, wanted: &[Option<ColumnId>]) -> Relation {
        let passing = self.rows(filter);
        let rows = self.drifted(passing);
        let column = |id: &Option<ColumnId>| {
            let mut column = match id.and_then(|id| self.summary.column(id)) {
                Some(summary) => self.column(summary, filter, passing),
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
            groups: collected.chain(indexed).collect(),
        };
        match &self.name {
            Some(name) => relation.named(name),
            None => relation,
        }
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
        let known = |id: &ColumnId| self.summary.column(*id);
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

    /// The bound that grids give for any two parts of a conjunction.
    fn rows_of_pairs(&self, parts: &[Filter]) -> f64 {
        let Some(detail) = self.detail.filter(|_| parts.len() > 1) else { return f64::INFINITY };
        let buckets = |part: &Filter| match part {
            Filter::Cells(selection) => {
                Some((selection.histogram, selection.buckets(detail.histogram(selection.histogram)?)))
            }
            _ => None,
        };
        let (parts, mut least): (Vec<_>, f64) = (parts.iter().filter_map(buckets).collect(), f64::INFINITY);
        for (at, (first, first_ranges)) in parts.iter().enumerate() {
            for (second, second_ranges) in &parts[..at] {
                let Some(grid) = detail.grid(*first, *second) else { continue };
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
        /// With more values, a bucket's count says little about how many of them are left.
        const MOST_VALUES: f64 = 4096.0;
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
        Some(*self.column(of, &filter, self.rows(&filter)).norms())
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

    fn column(&self, summary: &ColumnSummary, filter: &Filter, rows: f64) -> Column {
        let heavy = self.detail.and_then(|detail| detail.heavy_keys(summary.id));
        let mut part = self.part(summary, filter);
        if let Some(by_bucket) = self.part_by_bucket(summary, filter) {
            part = part.zip(by_bucket, f64::min);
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
            (Drift::Writes(_), _) => keys = None,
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
            computed: false,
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

/// The degrees of the heavy keys under a filter. They tighten `norms` in turn.
fn heavy_keys(heavy: &HeavyKeys, slice: Option<Box<Slice>>, norms: &mut Norms) -> Keys {
    let top = heavy.list.top;
    let mut tail = heavy.tail.min(norms);
    let mut degrees = Vec::with_capacity(heavy.degrees.len() + 1);
    degrees.extend(heavy.degrees[..top].iter().map(|degree| degree.min(norms.max)));
    if let Some(slice) = slice {
        degrees.iter_mut().zip(slice.top).for_each(|(degree, most)| *degree = degree.min(most));
        tail = tail.min(&slice.tail).within(f64::INFINITY);
        *norms = norms.min(&Norms::of_degrees(&degrees).beside(&tail)).within(f64::INFINITY);
    }
    degrees.extend(heavy.degrees[top..].iter().map(|&degree| if degree < tail.max { degree } else { tail.max }));
    let rest = heavy.rest.min(&tail);
    degrees.push(rest.max);
    Keys { list: heavy.list.clone(), degrees, tail, rest, witnesses: None }
}

/// The keys of a unique column: of degree one if their row may pass the filter, else of none.
fn witness_keys(witnesses: &Rc<Witnesses>, filter: &Filter, norms: &Norms) -> Keys {
    let mut degrees: Vec<f64> = match passing(witnesses, filter) {
        Some(passes) => passes.into_iter().map(f64::from).collect(),
        None => vec![1.0; witnesses.present],
    };
    degrees.resize(witnesses.list.fingerprints.len(), 0.0);
    degrees.push(f64::from(!witnesses.complete));
    let rest = if witnesses.list.heavy { Norms::EMPTY } else { *norms };
    Keys { list: witnesses.list.clone(), degrees, tail: *norms, rest, witnesses: Some(witnesses.clone()) }
}

/// Which witnesses may pass a filter; `None` if all may.
fn passing(witnesses: &Witnesses, filter: &Filter) -> Option<Vec<bool>> {
    fn combine(mut a: Vec<bool>, b: Vec<bool>, f: impl Fn(bool, bool) -> bool) -> Vec<bool> {
        a.iter_mut().zip(b).for_each(|(a, b)| *a = f(*a, b));
        a
    }
    match filter {
        Filter::All(parts) => {
            parts.iter().filter_map(|part| passing(witnesses, part)).reduce(|a, b| combine(a, b, |a, b| a & b))
        }
        Filter::Any(parts) => {
            let none = vec![false; witnesses.present];
            parts.iter().try_fold(none, |any, part| Some(combine(any, passing(witnesses, part)?, |a, b| a | b)))
        }
        Filter::Cells(selection) => witnesses
            .cells
            .iter()
            .find(|(column, _)| *column == selection.histogram)
            .map(|(_, cells)| selection.passes(cells)),
        Filter::Values { .. } | Filter::Null { .. } => None,
    }
}
