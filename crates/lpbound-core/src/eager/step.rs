//! The merge join of two tables.

use super::chunk::Chunk;
use super::program::{Kind, Source, Step, Table};
use super::record::{Layout, Slot, compare, times};
use super::table::{Lengths, Reader, Sorter};
use super::{Host, Value};
use crate::sort::SpillFile;
use crate::sort::runs::Runs;
use std::rc::Rc;

/// Makes the records of the result.
struct Output<'a, H: Host> {
    step: &'a Step,
    layouts: [Rc<Layout>; 2],
    weights: [Option<Slot>; 2],
    /// The right side where it has no match. It is made when it is first needed, since that may fail.
    nulls: &'a dyn Fn() -> Vec<u64>,
    null_record: Vec<u64>,
    sorter: Sorter<H>,
    record: Vec<u64>,
    rooms: [Vec<u64>; 2],
    host: &'a H,
}

#[inline]
fn field<'a>(source: &Source, layouts: &[Rc<Layout>; 2], pair: [&'a [u64]; 2]) -> Value<'a> {
    match *source {
        Source::Left(field) => layouts[0].slots[field].get(pair[0]),
        Source::Right(field) => layouts[1].slots[field].get(pair[1]),
        _ => unreachable!("a call within a call"),
    }
}

#[inline]
fn value<'a>(
    source: &Source,
    layouts: &[Rc<Layout>; 2],
    pair: [&'a [u64]; 2],
    host: &impl Host,
    room: &'a mut Vec<u64>,
) -> Value<'a> {
    match source {
        Source::Call(expression, arguments) => {
            host.call(*expression, &mut arguments.iter().map(|own| field(own, layouts, pair)), room)
        }
        &Source::Comparison { right, comparison, left, order } => {
            let (a, b) = (layouts[1].slots[right].get(pair[1]), layouts[0].slots[left].get(pair[0]));
            Value::Word((a != Value::Null && b != Value::Null && comparison.holds(compare(order, a, b, host))).into())
        }
        _ => field(source, layouts, pair),
    }
}

impl<H: Host + 'static> Output<'_, H> {
    #[inline]
    fn passes(&mut self, tests: &[Source], pair: [&[u64]; 2]) -> bool {
        tests
            .iter()
            .all(|test| matches!(value(test, &self.layouts, pair, self.host, &mut self.rooms[0]), Value::Word(1..)))
    }

    #[inline]
    fn add(&mut self, pair: [&[u64]; 2]) {
        if !self.passes(&self.step.filters, pair) {
            return;
        }
        let [left, right] = [0, 1].map(|side| self.weights[side].map_or(1, |slot| slot.sum(pair[side])));
        let (layout, [result, room]) = (&self.sorter.layout, &mut self.rooms);
        layout.begin(&mut self.record);
        for (slot, source) in layout.slots.iter().zip(&self.step.sources) {
            let weight = match source {
                Source::Left(_) => right,
                Source::Right(_) => left,
                _ => times(left, right),
            };
            slot.fill(&mut self.record, value(source, &self.layouts, pair, self.host, result), weight, self.host, room);
        }
        self.sorter.add(&self.record, self.host);
    }

    /// Takes a pair whose keys match. Says whether the record on the left needs further ones.
    #[inline]
    fn offer(&mut self, pair: [&[u64]; 2], is_matched: &mut bool) -> bool {
        H::File::interrupt();
        if !self.passes(&self.step.conditions, pair) {
            return true;
        }
        *is_matched = true;
        if self.step.kind != Kind::Anti {
            self.add(pair);
        }
        matches!(self.step.kind, Kind::Inner | Kind::Left)
    }

    /// Called for each record on the left that has no match.
    fn add_unmatched(&mut self, left: &[u64]) {
        if matches!(self.step.kind, Kind::Left | Kind::Anti) {
            let nulls = Some(std::mem::take(&mut self.null_record))
                .filter(|known| !known.is_empty())
                .unwrap_or_else(self.nulls);
            self.add([left, &nulls]);
            self.null_record = nulls;
        }
    }

    /// Joins a record with a chunk, and says whether it has a match by now. `sum` is room for a record.
    #[inline]
    fn probe(&mut self, left: &[u64], chunk: &mut Chunk, mut is_matched: bool, sum: &mut Vec<u64>) -> bool {
        let step = self.step;
        if is_matched && matches!(step.kind, Kind::Semi | Kind::Anti) {
            return true;
        } else if step.range.is_empty() {
            chunk.records().all(|right| self.offer([left, right], &mut is_matched));
            return is_matched;
        }
        (0..chunk.series_count()).all(|series| {
            H::File::interrupt();
            let limits =
                step.range.iter().map(|&(comparison, field)| (comparison, self.layouts[0].slots[field].get(left)));
            chunk.combine_range(series, limits, sum, &self.layouts[1], self.host);
            sum.is_empty() || self.offer([left, sum], &mut is_matched)
        });
        is_matched
    }
}

pub(super) struct Join<'a, H: Host> {
    left: Reader<H>,
    right: Reader<H>,
    output: Output<'a, H>,
    chunk: Chunk,
    /// The bytes of a chunk, without its tree.
    memory: usize,
    /// A record on the left that has the current key, and room for one of the right.
    key: Vec<u64>,
    sum: Vec<u64>,
}

impl<'a, H: Host + 'static> Join<'a, H> {
    pub fn new(
        step: &'a Step,
        tables: &[Table],
        [left, right]: [Reader<H>; 2],
        nulls: &'a dyn Fn() -> Vec<u64>,
        sorter: Sorter<H>,
        memory: usize,
        host: &'a H,
    ) -> Self {
        let layouts = [left.layout.clone(), right.layout.clone()];
        let weights = [0, 1].map(|side| tables[step.tables[side]].weight.map(|field| layouts[side].slots[field]));
        let (null_record, record, rooms, key, sum) = Default::default();
        let output = Output { step, layouts, weights, nulls, null_record, sorter, record, rooms, host };
        Join { left, right, output, chunk: Chunk::default(), memory: memory / 3, key, sum }
    }

    #[inline]
    fn has_key(&self, reader: &Reader<H>) -> bool {
        let (equal, host) = (self.output.step.equal, self.output.host);
        reader
            .first()
            .is_some_and(|record| self.left.layout.compare_with(equal, &self.key, &reader.layout, record, host).is_eq())
    }

    /// Moves the right side up to the key of the first record on the left, and says whether it has that key.
    #[inline]
    fn seek(&mut self) -> bool {
        let (equal, host) = (self.output.step.equal, self.output.host);
        let Some(left) = self.left.first() else { return false };
        if self.left.layout.keys[..equal].iter().any(|(slot, _)| slot.is_null(left)) {
            return false;
        }
        while let Some(right) = self.right.first() {
            match self.left.layout.compare_with(equal, left, &self.right.layout, right, host) {
                std::cmp::Ordering::Greater => self.right.advance(host),
                ordering => return ordering.is_eq(),
            }
        }
        false
    }

    /// Loads the next chunk, which has at least one record with the current key, and says whether it is the last.
    #[inline]
    fn load(&mut self) -> bool {
        self.chunk.clear();
        while let Some(record) = self.right.first() {
            match self.output.step.range.is_empty() {
                true => self.chunk.push(record),
                false => self.chunk.push_ranged(record, &self.right.layout, self.output.host),
            }
            self.right.advance(self.output.host);
            if !self.has_key(&self.right) {
                break;
            } else if self.chunk.bytes() > self.memory {
                return false;
            }
        }
        true
    }

    /// Joins the records of a key that has several chunks. Those on the left are written out again for each further one, apart
    /// by whether they have a match yet.
    #[cold]
    fn join_heavy_key(&mut self) {
        let lists = || [(); 2].map(|()| Runs::<H::File>::new(0, 0, &H::File::interrupt));
        let mut waiting = lists();
        while self.has_key(&self.left) {
            let left = self.left.first().expect("a record");
            waiting[usize::from(self.output.probe(left, &mut self.chunk, false, &mut self.sum))].push(left);
            self.left.advance(self.output.host);
        }
        loop {
            let is_last = self.load();
            for (was_matched, mut list) in [false, true].into_iter().zip(std::mem::replace(&mut waiting, lists())) {
                list.end_run();
                list.merge(&mut Lengths, |left| {
                    match self.output.probe(left, &mut self.chunk, was_matched, &mut self.sum) {
                        is_matched if !is_last => waiting[usize::from(is_matched)].push(left),
                        false => self.output.add_unmatched(left),
                        true => {}
                    }
                });
            }
            if is_last {
                return;
            }
        }
    }

    pub fn run(mut self) -> Sorter<H> {
        let host = self.output.host;
        loop {
            let is_found = self.seek();
            let Some(left) = self.left.first() else { return self.output.sorter };
            if !is_found {
                self.output.add_unmatched(left);
                self.left.advance(host);
                continue;
            }
            self.key.clear();
            self.key.extend_from_slice(left);
            if !self.load() {
                self.join_heavy_key();
                continue;
            }
            while let Some(left) = self.left.first() {
                if !self.output.probe(left, &mut self.chunk, false, &mut self.sum) {
                    self.output.add_unmatched(left);
                }
                self.left.advance(host);
                if !self.has_key(&self.left) {
                    break;
                }
            }
        }
    }
}
