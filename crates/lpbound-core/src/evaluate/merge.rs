//! Sorting and merge joins of records, in bounded memory.

use super::batches::{Layout, SpillFile};
use super::records::{Held, Records, Space, Writer};
use super::sets::{Set, members};
use crate::sort::runs::{self, Runs};
use std::cell::RefCell;
use std::cmp::Ordering;
use std::ops::Range;
use std::rc::Rc;

/// The most words of a run, whose sorting cannot be cancelled.
const LONGEST_RUN: usize = 1 << 20;

type Numbered = (usize, Rc<Held>);

/// A place among some records.
struct Cursor<File: SpillFile> {
    records: Rc<Records<File>>,
    /// The current block with its number, its rows after the current one, and that.
    block: Option<Numbered>,
    left: usize,
    record: Range<usize>,
    /// The block that this or a copy of it has last read.
    latest: Rc<RefCell<Option<Numbered>>>,
}

impl<File: SpillFile> Cursor<File> {
    fn new(records: Rc<Records<File>>, space: &mut Space<File>) -> Self {
        let mut cursor = Cursor { records, block: None, left: 0, record: 0..0, latest: Rc::default() };
        cursor.advance(space);
        cursor
    }

    fn copy(&self) -> Self {
        let (records, block, record, latest) =
            (self.records.clone(), self.block.clone(), self.record.clone(), self.latest.clone());
        Cursor { records, block, left: self.left, record, latest }
    }

    fn get(&self) -> Option<&[u64]> {
        Some(&self.block.as_ref()?.1.block.words[self.record.clone()])
    }

    /// Not to be called at the end.
    fn advance(&mut self, space: &mut Space<File>) {
        if self.left == 0 {
            let next =
                Some(self.block.take().map_or(0, |block| block.0 + 1)).filter(|&next| next < self.records.blocks());
            let Some(next) = next else { return };
            let block = self
                .latest
                .take()
                .filter(|block| block.0 == next)
                .unwrap_or_else(|| (next, self.records.block(next, space)));
            (self.left, self.record, self.block) = (block.1.block.rows, 0..0, Some(block.clone()));
            self.latest.replace(Some(block));
        }
        let words = self.block.as_ref().map_or(&[][..], |block| &block.1.block.words[self.record.end..]);
        (self.left, self.record) =
            (self.left - 1, self.record.end..self.record.end + self.records.layout.length(words));
    }
}

fn compare(a: &[u64], own: &[usize], b: &[u64], theirs: &[usize]) -> Ordering {
    own.iter().map(|&place| a[place]).cmp(theirs.iter().map(|&place| b[place]))
}

/// By the keys at some places, and then by falling weight.
struct Order<'a> {
    layout: &'a Layout,
    places: Vec<usize>,
}

impl Order<'_> {
    fn compare(&self, a: &[u64], b: &[u64]) -> Ordering {
        compare(a, &self.places, b, &self.places).then_with(|| self.layout.weight(b).cmp(&self.layout.weight(a)))
    }
}

impl runs::Records for Order<'_> {
    fn length(&self, words: &[u64]) -> usize {
        self.layout.length(words)
    }

    fn is_before(&mut self, a: &[u64], b: &[u64]) -> bool {
        self.compare(a, b).is_lt()
    }
}

fn sorted<File: SpillFile>(records: &Records<File>, by: Set, space: &mut Space<File>) -> Rc<Records<File>> {
    let mut order = Order { layout: &records.layout, places: records.places(by) };
    let mut sorted = Writer::new(records.layout.clone(), space.block_words(4));
    let mut runs = Runs::<File>::new(0, space.memory / 2, &File::interrupt);
    let (mut held, mut words) = (Vec::<Rc<Held>>::new(), 0);
    for at in 0..records.blocks() {
        held.push(records.block(at, space));
        words += held.last().map_or(0, |held| held.block.words.len() + 2 * held.block.rows);
        let is_last = at + 1 == records.blocks();
        if words >= (space.memory / 8 / 4 * 3).min(LONGEST_RUN) || is_last {
            let mut all: Vec<&[u64]> =
                held.iter().flat_map(|held| records.layout.records(&held.block)).map(|record| record.1).collect();
            all.sort_unstable_by(|a, b| order.compare(a, b));
            space.meter.add(all.len());
            // Records of no words are all alike.
            if (is_last && runs.is_empty()) || records.words == 0 {
                all.into_iter().for_each(|record| sorted.copy(record, space));
            } else {
                all.into_iter().for_each(|record| runs.push(record));
                runs.end_run();
            }
            (held, words) = Default::default();
        }
    }
    runs.merge(&mut order, |record| {
        space.meter.add(1);
        sorted.copy(record, space);
    });
    sorted.finish(space)
}

/// Visits the values of some variables, each with what `add` makes of its records' weights.
pub(super) fn each_group<File: SpillFile, Sum: Default>(
    records: &Records<File>,
    by: Set,
    space: &mut Space<File>,
    add: impl Fn(&mut Sum, u64),
    mut visit: impl FnMut(&[u64], Sum, &mut Space<File>),
) {
    let (places, mut cursor) = (records.places(by), Cursor::new(sorted(records, by, space), space));
    while let Some(first) = cursor.get() {
        let (keys, mut sum): (Vec<u64>, Sum) = (places.iter().map(|&place| first[place]).collect(), Sum::default());
        while let Some(record) = cursor.get().filter(|record| places.iter().map(|&place| &record[place]).eq(&keys)) {
            add(&mut sum, records.layout.weight(record));
            cursor.advance(space);
        }
        visit(&keys, sum, space);
    }
}

/// Joins two inputs. For each record on the left, `pair` is given its matches by falling weight, until it makes no weight of one.
/// It may fill in a payload. The join is cut short once the meter is spent.
pub(super) fn merge<File: SpillFile>(
    [left, right]: [&Records<File>; 2],
    space: &mut Space<File>,
    mut pair: impl FnMut(&[u64], &[u64], &mut Vec<u64>) -> Option<u64>,
) -> Rc<Records<File>> {
    let (shared, all) = (left.variables() & right.variables(), left.variables() | right.variables());
    let (own, theirs, mut writer, mut payload) =
        (left.places(shared), right.places(shared), Writer::weighted(all, space), Vec::new());
    let source = |variable: usize| {
        if left.variables() >> variable & 1 == 1 { (0, left.place(variable)) } else { (1, right.place(variable)) }
    };
    let sources: Vec<(usize, usize)> = members(all).map(source).collect();
    let mut first = Cursor::new(sorted(right, shared, space), space);
    sorted(left, shared, space).each(space, |record, space| {
        while first.get().is_some_and(|other| compare(record, &own, other, &theirs).is_gt()) {
            first.advance(space);
        }
        let mut cursor = first.copy();
        while let Some(other) =
            cursor.get().filter(|other| compare(record, &own, other, &theirs).is_eq() && !space.meter.is_spent())
        {
            payload.clear();
            let Some(weight) = pair(record, other, &mut payload) else { break };
            writer.add(sources.iter().map(|&(side, place)| [record, other][side][place]), weight, &payload, space);
            space.meter.add(sources.len() + 2 + payload.len());
            cursor.advance(space);
        }
    });
    writer.finish(space)
}
