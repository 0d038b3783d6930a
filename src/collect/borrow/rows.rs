//! Reads a table with the buckets of its borrowed columns, for their grids and slices.

use super::hop::{Hop, readers};
use crate::catalog::Statistics;
use crate::collect::column::Column;
use crate::collect::keys::{Keyed, add_moments};
use crate::collect::locator::Locator;
use crate::collect::monitor::{Monitor, Phase};
use crate::collect::source::Source;
use crate::pg::memory;
use crate::pg::scalar::Hasher;
use crate::pg::storage::table::Table;
use lpbound_core::summary::borrowing::{BucketTable, FilterColumn, GridCounter, JoinColumn, Plan};
use lpbound_core::summary::{
    Buckets, ColumnId, Detail, JoinColumnBuilder, MOST_FILTERS, MomentsBuilder, SectionWriter,
};

/// The table that borrows.
pub struct Own<'a> {
    pub source: &'a Source,
    pub statistics: &'a Statistics,
    pub detail: &'a Detail,
    pub columns: &'a [Column],
    pub rows: u64,
}

impl Own<'_> {
    fn place(&self, id: ColumnId) -> Option<usize> {
        self.columns.iter().position(|column| column.id() == id)
    }

    /// Its own filter columns, and then the borrowed ones.
    fn filters(&self, hops: &[Hop]) -> Vec<FilterColumn> {
        let refers = |id: ColumnId| hops.iter().any(|hop| hop.columns[0].id() == id);
        let own = self
            .detail
            .histograms()
            .into_iter()
            .filter(|&id| self.place(id).is_some() && !refers(id))
            .take(MOST_FILTERS);
        let own = own.filter_map(|id| {
            Some(FilterColumn { id, histogram: self.detail.histogram(id)?.clone(), borrowed: None, rank: 0, root: id })
        });
        // In a large table, other values than words take too long to locate again, unless they are few.
        let is_quick = |filter: &FilterColumn| {
            self.rows < 500_000
                || filter.histogram.buckets() < 60
                || self.place(filter.id).is_some_and(|at| self.columns[at].scalar.is_word())
        };
        let own = own.filter(is_quick);
        let borrowed = hops.iter().enumerate().flat_map(|(reference, hop)| {
            hop.borrowed.iter().enumerate().map(move |(at, borrowed)| FilterColumn {
                id: borrowed.id,
                histogram: borrowed.histogram.clone(),
                borrowed: Some((reference, at)),
                rank: borrowed.rank,
                root: hop.columns[0].id(),
            })
        });
        own.chain(borrowed).collect()
    }

    /// The places of its join columns, those that refer first.
    fn joins(&self, hops: &[Hop]) -> Vec<(usize, JoinColumn)> {
        let join = |(place, column): (usize, &Column)| {
            let summary =
                self.statistics.summary.column(column.id()).filter(|_| self.detail.has_heavy_keys(column.id()))?;
            let reference =
                hops.iter().position(|hop| matches!(&hop.columns[..], [only] if only.number == column.number));
            Some((place, JoinColumn { norms: summary.norms, reference: reference.map(|at| (at, hops[at].key)) }))
        };
        let mut joins: Vec<(usize, JoinColumn)> = self.columns.iter().enumerate().filter_map(join).collect();
        joins.sort_by_key(|(place, join)| (join.reference.is_none(), std::cmp::Reverse(self.columns[*place].hint)));
        joins
    }

    /// The stored heavy keys stay, so the new slices are of the same top keys.
    fn builder(&self, column: &Column, filters: &[FilterColumn], places: &[usize]) -> Option<JoinColumnBuilder> {
        let shape: Vec<(ColumnId, usize)> =
            places.iter().map(|&at| (filters[at].id, filters[at].histogram.buckets())).collect();
        let most = self.statistics.summary.column(column.id())?.norms.get(f64::INFINITY) as u64;
        Some(JoinColumnBuilder::with_most(
            most,
            column.id(),
            Hasher::new(column.scalar)?.domain,
            self.detail.listed_keys(column.id())?.to_vec(),
            &shape,
        ))
    }

    pub fn count(&self, hops: Vec<Hop>, room: usize, sections: &mut SectionWriter, monitor: &Monitor) {
        let (filters, (places, joins)): (_, (Vec<usize>, Vec<JoinColumn>)) =
            (self.filters(&hops), self.joins(&hops).into_iter().unzip());
        let objects = self.source.with_table(Table::statistics_groups).into_iter();
        let named: Vec<Vec<ColumnId>> =
            objects.map(|(_, group)| group.into_iter().map(|number| number as ColumnId).collect()).collect();
        let plan = Plan::new(&filters, &joins, &named, self.rows, room);
        let (pause, memory) = (|| monitor.pause(), memory::maintenance_bytes() / 4 / (plan.sorted.len() + 1));
        let tables: Vec<&BucketTable> = hops.iter().map(|hop| &hop.buckets).collect();
        let degrees: Vec<&[u64]> = hops.iter().map(|hop| &hop.index.rows[..]).collect();
        let mut grids = GridCounter::new(&filters, &tables, &degrees, memory::maintenance_bytes() / 5);

        let sorted: Vec<&Column> = plan.sorted.iter().map(|&at| &self.columns[places[at]]).collect();
        let keyed = |(at, column): (usize, &&Column)| Keyed::new(at, column, memory, &pause).expect("a key's hash");
        let (mut keyed, mut scanned): (Vec<Keyed>, _) =
            (sorted.iter().enumerate().map(keyed).collect(), sorted.clone());
        let mut readers = readers(&mut scanned, hops.iter().map(|hop| &hop.columns));
        let locator = |(at, filter): (usize, &FilterColumn)| {
            let column =
                &self.columns[self.place(filter.id).filter(|_| grids.needs(at) || plan.carried.contains(&at))?];
            scanned.push(column);
            Some((at, scanned.len() - 1, Locator::of_buckets(column.scalar, filter.id, &filter.histogram)))
        };
        let mut locators: Vec<(usize, usize, Locator)> = filters.iter().enumerate().filter_map(locator).collect();
        let mut moments = plan
            .moments
            .map(|(pair, ends)| (MomentsBuilder::new(pair, ends.map(|at| sorted[at].id()), memory, &pause), ends));
        let (mut numbers, mut own, mut buckets) =
            (vec![Vec::new(); hops.len()], vec![Vec::new(); filters.len()], Vec::new());
        monitor.begin(Phase::ScanningSlices);
        self.source.scan(&scanned, monitor, |batch| {
            for ((numbers, reader), hop) in numbers.iter_mut().zip(&mut readers).zip(&hops) {
                numbers.clear();
                numbers.extend(reader.read(batch).iter().map(|key| key.map_or(0, |key| hop.index.number(key)) as u32));
            }
            for (at, place, locator) in &mut locators {
                let own: &mut Vec<u8> = &mut own[*at];
                own.resize(batch.rows, 0);
                locator.locate_all(batch, *place, |row, bucket| own[row] = bucket as u8);
            }
            grids.add(&numbers, &own);
            buckets.resize(batch.rows, Buckets::default());
            for (slot, &at) in plan.carried.iter().enumerate() {
                let bucket = |row: usize| match filters[at].borrowed {
                    Some((hop, column)) => tables[hop].row(numbers[hop][row] as usize)[column],
                    None => own[at][row],
                };
                buckets.iter_mut().enumerate().for_each(|(row, buckets)| buckets[slot] = bucket(row));
            }
            keyed.iter_mut().for_each(|keyed| keyed.add(batch, &buckets));
            if let Some((moments, ends)) = &mut moments {
                add_moments(moments, ends.map(|at| &keyed[at].reader), &buckets);
            }
        });

        monitor.begin(Phase::CountingSlices);
        grids.finish(plan.room, sections, &pause);
        for (column, keyed) in sorted.into_iter().zip(keyed) {
            let Some(builder) = self.builder(column, &filters, &plan.carried[..plan.sliced]) else { continue };
            let mut builder = builder.with_pairs(&plan.pairs);
            keyed.drain(&mut builder, monitor);
            builder.finish_slices(sections);
        }
        moments.into_iter().for_each(|(moments, _)| moments.finish(sections));
        for ((&place, join), by_key) in
            places.iter().zip(&joins).zip(&plan.by_key).filter(|(_, by_key)| !by_key.is_empty())
        {
            let Some((mut builder, (hop, _))) =
                self.builder(&self.columns[place], &filters, by_key).zip(join.reference)
            else {
                continue;
            };
            let (index, columns): (_, Vec<usize>) =
                (&hops[hop].index, by_key.iter().filter_map(|&at| Some(filters[at].borrowed?.1)).collect());
            for number in 1..index.keys.len() {
                builder.add_key(
                    index.keys[number],
                    index.rows[number],
                    columns.iter().map(|&at| tables[hop].row(number)[at]),
                );
            }
            builder.finish_slices(sections);
            pause();
        }
    }
}
