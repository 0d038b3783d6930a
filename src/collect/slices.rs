//! The second pass: each join column's heavy keys, its degrees within slices of the table, and
//! the grids of the filter columns.

use super::column::Column;
use super::keys::{KeyReader, Keyed, add_moments};
use super::locator::Locator;
use super::memory;
use super::monitor::{Monitor, Phase};
use super::source::Source;
use lpbound_core::summary::choice::{Choice, Counted, FilterColumn};
use lpbound_core::summary::{Buckets, ColumnId, GridsBuilder, JoinColumnBuilder, MomentsBuilder, SectionWriter};

/// Sorts the rows by each join column, with their buckets, and adds up each key's rows by bucket. The first scan
/// also counts the grids. Moments count as one more join column.
pub fn count(
    source: &Source,
    columns: &[Column],
    counted: &[Counted],
    choice: &Choice,
    sections: &mut SectionWriter,
    monitor: &Monitor,
) {
    let shape: Vec<(ColumnId, usize)> =
        choice.filters.iter().map(|filter| (filter.id, filter.histogram.buckets())).collect();
    let locator =
        |filter: &FilterColumn| Locator::of_buckets(columns[filter.column].scalar, filter.id, &filter.histogram);
    let pause = || monitor.pause();
    let mut grids = (!choice.grids.is_empty()).then(|| GridsBuilder::new(&shape, &choice.grids));
    if grids.is_none() && choice.joins.is_empty() {
        return;
    }
    let filters = choice.filters.iter().map(|filter| filter.column);
    let scanned: Vec<&Column> = filters.chain(choice.joins.iter().copied()).map(|at| &columns[at]).collect();
    let join_column = |join: usize| (shape.len() + join, scanned[shape.len() + join]);
    for (sorts, memory) in memory::scans(source, choice.joins.len() + usize::from(choice.moments.is_some())) {
        let keyed = |join: usize| {
            let (at, (field, column)) = (*choice.joins.get(join)?, join_column(join));
            Some((at, Keyed::new(field, column, memory, &pause)?))
        };
        let mut joins: Vec<(usize, Keyed)> = sorts.clone().filter_map(keyed).collect();
        let mut moments = choice.moments.filter(|_| sorts.contains(&choice.joins.len())).and_then(|pair| {
            let ends = [0, 1].map(join_column);
            let [first, second] = ends.map(|end| KeyReader::new([end]));
            Some((MomentsBuilder::new(pair, ends.map(|(_, column)| column.id()), memory, &pause), [first?, second?]))
        });
        let (mut locators, mut buckets): (Vec<Locator>, Vec<Buckets>) =
            (choice.filters.iter().map(locator).collect(), Vec::new());
        monitor.begin(Phase::ScanningSlices);
        source.scan(&scanned, monitor, |batch| {
            buckets.resize(batch.rows, Buckets::default());
            for (at, locator) in locators.iter_mut().enumerate() {
                locator.locate_all(batch, at, |row, bucket| buckets[row][at] = bucket as u8);
            }
            if let Some(grids) = &mut grids {
                buckets.iter().for_each(|row| grids.add_row(row));
            }
            joins.iter_mut().for_each(|(_, join)| join.add(batch, &buckets));
            if let Some((moments, readers)) = &mut moments {
                readers.iter_mut().for_each(|reader| _ = reader.read(batch));
                add_moments(moments, readers.each_ref(), &buckets);
            }
        });
        if let Some(grids) = grids.take() {
            grids.finish(sections);
        }
        monitor.begin(Phase::CountingSlices);
        for (at, join) in joins {
            let Counted { summary, heavy, .. } = &counted[at];
            let most = summary.norms.get(f64::INFINITY) as u64;
            let builder = JoinColumnBuilder::with_most(most, summary.id, join.reader.domain, heavy.clone(), &shape);
            let mut builder = builder.with_pairs(&choice.pairs);
            join.drain(&mut builder, monitor);
            // Two keys with one fingerprint would have been counted as one.
            if builder.keys() as f64 == summary.norms.get(0.0) {
                builder.finish(sections);
            }
        }
        moments.into_iter().for_each(|(moments, _)| moments.finish(sections));
    }
}
