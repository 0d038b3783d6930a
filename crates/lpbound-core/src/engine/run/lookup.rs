//! Joins batches with some records in memory, which are the right side of a probe.

use super::fold::fold;
use super::keys::{ABSENT, Keys, Numbered};
use super::ranges::{Groups, Ranges};
use super::sources::{Combinations, Side};
use super::table::Chunk;
use crate::engine::host::Host;
use crate::engine::program::{Kind, Order, Probe, Role, Table};
use crate::engine::vector::{BATCH, Batch, Vector, keep_rows};
use std::cell::OnceCell;
use std::ops::Range;
use std::rc::Rc;

/// What the number of a key leads to.
enum Matches {
    /// The record with that number.
    One,
    Records(Groups),
    Series(Groups, Box<Ranges>),
}

pub(super) struct Lookup {
    chunk: Rc<Chunk>,
    /// Unless the chunk's own keys are those that are compared.
    keys: Option<Keys>,
    matches: Matches,
}

/// The number of each record's key, among some of its fields.
fn numbered(records: &Batch, fields: &[(usize, Order)], host: &dyn Host) -> (Keys, Vec<u32>) {
    let mut keys = Keys::new(fields.iter().map(|field| field.1).collect(), records.rows, 16 * records.rows + BATCH);
    let mut numbers = Vec::with_capacity(records.rows);
    for rows in records.all_rows().chunks(BATCH) {
        host.interrupt();
        let columns: Vec<Vector> = fields.iter().map(|&(field, _)| records.columns[field].pick(rows)).collect();
        numbers.extend(keys.insert(&Vec::from_iter(&columns), rows.len(), host).numbers);
    }
    (keys, numbers)
}

impl Lookup {
    /// How many times a table's own memory its lookup takes, with that.
    pub fn growth(table: &Table) -> usize {
        if table.probed_by.is_none_or(|keys| table.is_grouped && keys == table.keys().len()) { 1 } else { 2 }
    }

    pub fn new(chunk: Rc<Chunk>, probe: &Probe, table: &Table, host: &dyn Host) -> Lookup {
        let (records, fields) = (&chunk.batch, table.keys());
        if chunk.keys.is_some() && fields.len() == probe.keys.len() {
            return Lookup { chunk, keys: None, matches: Matches::One };
        }
        let (keys, owners) = numbered(records, &fields[..probe.keys.len()], host);
        let matches = if !probe.range.is_empty() {
            let (series, numbers) = numbered(records, &fields[..fields.len() - 1], host);
            let mut series_keys = vec![0; series.count];
            numbers.iter().zip(owners).for_each(|(&number, owner)| series_keys[number as usize] = owner);
            let roles: Vec<Role> = table.fields.iter().map(|field| field.role).collect();
            let ranges = Ranges::new(records, &roles, &numbers, series.count, host);
            Matches::Series(Groups::new(&series_keys, keys.count, |_| true), ranges.into())
        } else if keys.count == records.rows {
            Matches::One
        } else {
            Matches::Records(Groups::new(&owners, keys.count, |_| true))
        };
        Lookup { chunk, keys: Some(keys), matches }
    }
}

/// A probe at work on one batch.
pub(super) struct Joining<'a> {
    pub probe: &'a Probe,
    pub left: &'a Batch,
    /// For each row on the left, whether it has a match so far.
    pub is_matched: &'a mut [bool],
    pub host: &'a dyn Host,
    pub visit: &'a mut dyn FnMut(Batch),
}

impl<'a> Joining<'a> {
    fn wants_more(&self, row: u32) -> bool {
        matches!(self.probe.kind, Kind::Inner | Kind::Left) || !self.is_matched[row as usize]
    }

    /// Takes some pairs whose keys match.
    fn offer(&mut self, count: usize, sides: [Side; 2]) {
        let mut pairs = Combinations { count, sides: sides.into(), host: self.host };
        pairs.filter(&self.probe.conditions);
        let mut firsts: Vec<u32> = (0..pairs.count as u32).collect();
        if self.probe.kind != Kind::Inner {
            let left = &pairs.sides[0];
            keep_rows(&mut firsts, |at| !std::mem::replace(&mut self.is_matched[left.row(at) as usize], true));
        }
        match self.probe.kind {
            Kind::Inner | Kind::Left => {}
            Kind::Semi => pairs.keep(&firsts),
            Kind::Anti => return,
        }
        self.give(pairs);
    }

    fn give(&mut self, mut pairs: Combinations) {
        pairs.filter(&self.probe.filters);
        pairs.project(&self.probe.sources, self.visit);
    }

    /// The left side of pairs with these rows, which ascend.
    fn distinct_rows(&self, rows: Vec<u32>) -> Side<'a> {
        Side { batch: self.left, rows: Some(rows).filter(|rows| rows.len() < self.left.rows) }
    }

    pub fn join(&mut self, lookup: &Lookup) {
        let keys = lookup.keys.as_ref().or(lookup.chunk.keys.as_ref()).expect("keys");
        let columns: Vec<&Vector> = self.probe.keys.iter().map(|&field| &*self.left.columns[field]).collect();
        let numbers = keys.find(&columns, self.left.rows, self.host);
        let mut rows = self.left.all_rows();
        keep_rows(&mut rows, |row| numbers[row] != ABSENT);
        let (Matches::Records(groups) | Matches::Series(groups, _)) = &lookup.matches else {
            let records = rows.iter().map(|&row| numbers[row as usize]).collect();
            return self.offer(rows.len(), [self.distinct_rows(rows), Side::of(&lookup.chunk.batch, records)]);
        };
        let mut waiting: Vec<(u32, Range<usize>)> =
            rows.iter().map(|&row| (row, groups.of(numbers[row as usize]))).collect();
        // Each row takes a few of its matches in turn, so that a semi join tests few after its first.
        while !waiting.is_empty() {
            self.host.interrupt();
            let (mut rows, mut matches) = (Vec::with_capacity(2 * BATCH), Vec::with_capacity(2 * BATCH));
            let share = BATCH.div_ceil(waiting.len());
            for (row, left) in &mut waiting {
                for at in left.take(share) {
                    rows.push(*row);
                    matches.push(groups.members[at]);
                }
            }
            self.offer_matches(lookup, rows, matches);
            waiting.retain(|(row, left)| !left.is_empty() && self.wants_more(*row));
        }
    }

    fn offer_matches(&mut self, lookup: &Lookup, rows: Vec<u32>, matches: Vec<u32>) {
        let records = &lookup.chunk.batch;
        let Matches::Series(_, ranges) = &lookup.matches else {
            return self.offer(rows.len(), [Side::of(self.left, rows), Side::of(records, matches)]);
        };
        let (rows, combined) = ranges.combine(records, self.left, [&rows, &matches], &self.probe.range, self.host);
        self.offer(rows.len(), [Side::of(self.left, rows), Side::whole(&combined)]);
    }

    /// Called once the batch has met all of `right`. The record of `nulls` is made when it is first needed, since that may fail.
    pub fn give_unmatched(&mut self, right: &Table, nulls: &OnceCell<Batch>) {
        if matches!(self.probe.kind, Kind::Inner | Kind::Semi) {
            return;
        }
        let mut rows = self.left.all_rows();
        keep_rows(&mut rows, |row| !self.is_matched[row]);
        if !rows.is_empty() {
            let count = rows.len();
            let right = Side::of(nulls.get_or_init(|| on_nulls(right, self.host)), vec![0; count]);
            self.give(Combinations { count, sides: vec![self.distinct_rows(rows), right], host: self.host });
        }
    }
}

/// The record that stands for a table where an outer join finds none of it.
fn on_nulls(table: &Table, host: &dyn Host) -> Batch {
    let columns = table.fields.iter().map(|field| {
        let value = field.column.map_or(Vector::constant(Some(1), 1), |(input, place)| host.on_nulls(input, place));
        let mut record = Vector::default();
        fold(field.role, &mut record, &Numbered { numbers: vec![0], new: vec![0] }, &value, host);
        record
    });
    Batch::new(1, columns)
}
