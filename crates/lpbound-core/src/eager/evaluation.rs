//! Builds a program's tables, and then gives its groups.

use super::program::{Kind, Origin, Program, Step};
use super::record::Layout;
use super::step::Join;
use super::table::{Memory, Reader, Sorted, Sorter};
use super::{Host, Value};
use std::rc::Rc;

/// A record of a stream.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    layout: &'a Layout,
    words: &'a [u64],
}

impl<'a> Row<'a> {
    #[inline]
    pub fn get(self, field: usize) -> Value<'a> {
        if self.words.is_empty() { Value::Null } else { self.layout.slots[field].get(self.words) }
    }
}

struct Builder<'a, H: Host> {
    program: &'a Program,
    /// Those that have been built, and not yet read.
    tables: Vec<Option<Sorted<H>>>,
    memory: usize,
    host: &'a H,
}

impl<H: Host + 'static> Builder<'_, H> {
    /// For one of some tables that are built at the same time, and share so many eighths of the memory for their buffers.
    /// A quarter is for all finished tables.
    fn sorter(&self, table: usize, count: usize, eighths: usize) -> Sorter<H> {
        let held: usize = self.tables.iter().flatten().map(|table| table.held).sum();
        let free = (self.memory / 4).saturating_sub(held) / 8 / count * 8;
        let memory = Memory { buffer: self.memory / 8 * eighths / count, held: free, merging: self.memory / 8 };
        Sorter::new(Rc::new(Layout::new(&self.program.tables[table].fields)), memory)
    }

    /// Builds all tables of an input from one reading.
    fn read(&mut self, input: usize) {
        let (tables, host) = (&self.program.tables, self.host);
        let own: Vec<usize> =
            (0..tables.len()).filter(|&at| matches!(tables[at].origin, Origin::Input(own) if own == input)).collect();
        let mut sorters: Vec<Sorter<H>> = own.iter().map(|&table| self.sorter(table, own.len(), 6)).collect();
        let (mut record, mut room) = (Vec::new(), Vec::new());
        host.read(input, &mut |values| {
            for (sorter, &table) in sorters.iter_mut().zip(&own) {
                sorter.layout.begin(&mut record);
                for (slot, field) in sorter.layout.slots.iter().zip(&tables[table].fields) {
                    let value = field.column.map_or(Value::Word(1), |(_, place)| values[place]);
                    slot.fill(&mut record, value, 1, host, &mut room);
                }
                sorter.add(&record, host);
            }
        });
        own.into_iter().zip(sorters).for_each(|(table, sorter)| self.tables[table] = Some(sorter.finish(host)));
    }

    /// The record that stands for a table where an outer join finds none of it.
    fn nulls(program: &Program, table: usize, host: &H) -> Vec<u64> {
        let fields = &program.tables[table].fields;
        let layout = Layout::new(fields);
        let (mut record, mut result, mut room) = Default::default();
        layout.begin(&mut record);
        for (slot, field) in layout.slots.iter().zip(fields) {
            let value = field.column.map_or(Value::Word(1), |(input, place)| host.on_nulls(input, place, &mut result));
            slot.fill(&mut record, value, 1, host, &mut room);
        }
        record
    }

    fn reader(&mut self, table: usize) -> Reader<H> {
        Reader::new(self.tables[table].take().expect("a table"), self.host)
    }

    /// Whether a later join leaves out all that comes of a table, since its other side has turned out to be empty.
    fn is_needless(&self, mut table: usize) -> bool {
        let is_empty = |side: usize| self.tables[side].as_ref().is_some_and(Sorted::is_empty);
        for (at, later) in self.program.tables.iter().enumerate() {
            let Origin::Step(Step { tables: [left, right], kind, .. }) = later.origin else { continue };
            let needs_match = matches!(kind, Kind::Inner | Kind::Semi);
            if table == left || table == right {
                if is_empty(left) || (needs_match && is_empty(right)) {
                    return true;
                }
                table = at;
            }
        }
        false
    }

    fn join(&mut self, table: usize, step: &Step) {
        let (program, host) = (self.program, self.host);
        let sorter = self.sorter(table, 1, 3);
        if self.is_needless(table) {
            step.tables.iter().for_each(|&side| self.tables[side] = None);
            self.tables[table] = Some(sorter.finish(host));
            return;
        }
        let readers = step.tables.map(|side| self.reader(side));
        let nulls = || Self::nulls(program, step.tables[1], host);
        let sorter = Join::new(step, &program.tables, readers, &nulls, sorter, self.memory / 8, host).run();
        self.tables[table] = Some(sorter.finish(host));
    }
}

/// Dropping it leaves its files unclosed, which is right only after an error.
pub struct Evaluation<H: Host> {
    streams: Vec<Reader<H>>,
    group_fields: usize,
    /// The first record of the current group. It is empty if there are no groups and no rows.
    group: Option<Vec<u64>>,
}

impl<H: Host + 'static> Evaluation<H> {
    /// Does all the work but the last merge, in about so many bytes.
    pub fn new(program: &Program, memory: usize, host: &H) -> Self {
        let tables = program.tables.iter().map(|_| None).collect();
        let mut builder = Builder { program, tables, memory, host };
        for (at, table) in program.tables.iter().enumerate() {
            match &table.origin {
                Origin::Input(_) if builder.tables[at].is_some() => {}
                Origin::Input(input) => builder.read(*input),
                Origin::Step(step) => builder.join(at, step),
            }
        }
        let streams = program.streams.iter().map(|&table| builder.reader(table)).collect();
        Evaluation { streams, group_fields: program.group_fields, group: None }
    }

    /// Moves to the next group, once all streams have been drained. A query that has no groups has one even without rows.
    #[inline]
    pub fn advance(&mut self) -> bool {
        let first = self.streams[0].first();
        if first.is_none() && (self.group_fields > 0 || self.group.is_some()) {
            return false;
        }
        let group = self.group.get_or_insert_default();
        group.clear();
        group.extend_from_slice(first.unwrap_or_default());
        true
    }

    /// The first stream's first record in the current group.
    #[inline]
    pub fn group(&self) -> Row<'_> {
        Row { layout: &self.streams[0].layout, words: self.group.as_deref().unwrap_or_default() }
    }

    /// Visits the records of a stream in the current group, in the order of their keys.
    #[inline]
    pub fn drain(&mut self, stream: usize, host: &H, mut visit: impl FnMut(Row)) {
        let group = self.group.as_deref().expect("a group");
        while let Some(words) = self.streams[stream].first() {
            let layout = &self.streams[stream].layout;
            if self.streams[0].layout.compare_with(self.group_fields, group, layout, words, host).is_ne() {
                return;
            }
            visit(Row { layout, words });
            self.streams[stream].advance(host);
        }
    }

    pub fn close(mut self) {
        self.streams.clear();
    }
}

impl<H: Host> Drop for Evaluation<H> {
    fn drop(&mut self) {
        self.streams.iter_mut().for_each(Reader::abandon);
    }
}
