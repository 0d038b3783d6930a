//! Passes batches through a pipeline's probes into its table.
//!
//! A probe whose right side is spilled is *deferred*. It divides its rows as that side is divided. Once it has them all, it joins a
//! pair of partitions at a time, and passes the result on.

use super::lookup::{Joining, Lookup};
use super::table::{Chunks, Context, DEEPEST, Partition, Shape, Sink, Table};
use crate::engine::program::{self, Kind, Probe, Program, Role};
use crate::engine::vector::Batch;
use crate::sort::SpillFile;
use std::cell::OnceCell;

enum State<Place> {
    Ready(Lookup),
    /// Its left side so far, and the partitions of its right side.
    Deferred(Box<Sink<Place>>, Vec<Partition<Place>>),
    /// The pairs of partitions that are yet to be joined.
    Draining(Vec<[Partition<Place>; 2]>),
}

struct Stage<Place> {
    state: State<Place>,
    nulls: OnceCell<Batch>,
}

pub(super) struct Pipeline<Place> {
    /// The table that it fills.
    pub table: usize,
    stages: Vec<Stage<Place>>,
    pub sink: Sink<Place>,
    /// The bytes for each deferred probe.
    memory: usize,
}

/// The part of a pipeline from some probe on.
struct Rest<'a, File: SpillFile> {
    program: &'a Program,
    probes: &'a [Probe],
    stages: &'a mut [Stage<File::Place>],
    sink: &'a mut Sink<File::Place>,
    context: &'a Context<'a, File>,
}

/// A sink that divides the left side of a probe as its right side is.
fn divider<Place: Copy>(
    probe: &Probe,
    right: &program::Table,
    columns: usize,
    memory: usize,
    depth: u64,
) -> Sink<Place> {
    let divided_by = probe.keys.iter().zip(right.keys()).map(|(&field, (_, order))| (field, order)).collect();
    Sink::new(Shape { roles: vec![Role::Each; columns], keys: None, divided_by }, 0, memory, depth)
}

type Split<'a, File> = (&'a Probe, &'a mut Stage<<File as SpillFile>::Place>, Rest<'a, File>);

impl<File: SpillFile> Rest<'_, File> {
    /// The first probe, and what follows it.
    fn split(&mut self) -> Option<Split<'_, File>> {
        let ((probe, probes), (stage, stages)) = self.probes.split_first().zip(self.stages.split_first_mut())?;
        Some((probe, stage, Rest { probes, stages, sink: self.sink, program: self.program, context: self.context }))
    }

    fn push(&mut self, batch: Batch) {
        let context = self.context;
        let Some((probe, Stage { state, nulls }, mut rest)) = self.split() else {
            return self.sink.add(&batch, context);
        };
        match state {
            State::Ready(lookup) => rest.join(probe, &batch, &mut vec![false; batch.rows], Some(lookup), Some(nulls)),
            State::Deferred(left, _) => left.add(&batch, context),
            State::Draining(_) => unreachable!("a probe has all its rows before it drains"),
        }
    }

    /// Takes what a probe makes of a batch. With `nulls`, the batch meets no further records.
    fn join(
        &mut self,
        probe: &Probe,
        left: &Batch,
        is_matched: &mut [bool],
        lookup: Option<&Lookup>,
        nulls: Option<&OnceCell<Batch>>,
    ) {
        let (right, host) = (&self.program.tables[probe.table], self.context.host);
        let mut joining = Joining { probe, left, is_matched, host, visit: &mut |batch| self.push(batch) };
        lookup.inspect(|lookup| joining.join(lookup));
        nulls.inspect(|nulls| joining.give_unmatched(right, nulls));
    }

    /// Joins a partition on the left with each chunk of a table. That has a heavy key if there are several.
    fn join_chunks(
        &mut self,
        probe: &Probe,
        left: &Partition<File::Place>,
        right: Table<File::Place>,
        nulls: &OnceCell<Batch>,
        memory: usize,
    ) {
        let (context, table) = (self.context, &self.program.tables[probe.table]);
        let is_whole = matches!(right, Table::Held(_)) && right.rows() > 0;
        let mut is_matched: Vec<Vec<bool>> = Vec::new();
        let mut chunks = Chunks::new(right, Shape::of(table), memory);
        while let Some(chunk) = chunks.next(&mut || true, context) {
            let lookup = Lookup::new(chunk, probe, table, context.host);
            for (at, block) in left.blocks.iter().enumerate() {
                if is_whole || probe.kind == Kind::Inner {
                    self.join(probe, &context.read(block), &mut vec![false; block.rows], Some(&lookup), Some(nulls));
                    continue;
                }
                is_matched.extend((at == is_matched.len()).then(|| vec![false; block.rows]));
                self.join(probe, &context.read(block), &mut is_matched[at], Some(&lookup), None);
            }
        }
        if !is_whole && matches!(probe.kind, Kind::Left | Kind::Anti) {
            let mut is_matched = is_matched.into_iter();
            for block in &left.blocks {
                let mut own = is_matched.next().unwrap_or_else(|| vec![false; block.rows]);
                self.join(probe, &context.read(block), &mut own, None, Some(nulls));
            }
        }
    }

    /// Joins a pair of partitions, or gives the smaller pairs into which it has been divided.
    fn join_pair(
        &mut self,
        probe: &Probe,
        [left, right]: [Partition<File::Place>; 2],
        nulls: &OnceCell<Batch>,
        memory: usize,
    ) -> Vec<[Partition<File::Place>; 2]> {
        let (context, table) = (self.context, &self.program.tables[probe.table]);
        let Some(first) = left.blocks.first() else { return Vec::new() };
        let (memory, depth) = (memory / Lookup::growth(table), right.depth);
        let right = context.load(&[right], Shape::of(table), memory);
        let rows = right.rows();
        match right {
            Table::Spilled(rights) if depth + 1 < DEEPEST && rights.iter().all(|own| 4 * own.rows() < 3 * rows) => {
                let mut lefts = divider(probe, table, context.read(first).columns.len(), memory, depth);
                left.blocks.iter().for_each(|block| lefts.add(&context.read(block), context));
                lefts.spill(context).into_iter().zip(rights).map(<[_; 2]>::from).collect()
            }
            right => {
                self.join_chunks(probe, &left, right, nulls, memory);
                Vec::new()
            }
        }
    }

    /// Does some of the work that has been deferred, and says whether there was any.
    fn drain(&mut self, memory: usize) -> bool {
        let context = self.context;
        let Some((probe, Stage { state, nulls }, mut rest)) = self.split() else { return false };
        match state {
            State::Deferred(left, rights) => {
                *state =
                    State::Draining(left.spill(context).into_iter().zip(rights.drain(..)).map(<[_; 2]>::from).collect())
            }
            State::Draining(pairs) if !pairs.is_empty() => {
                let pair = pairs.pop().expect("a pair");
                pairs.extend(rest.join_pair(probe, pair, nulls, memory));
            }
            _ => return rest.drain(memory),
        }
        true
    }
}

impl<Place: Copy> Pipeline<Place> {
    /// `rights` has the table of each probe. Its own may take so many bytes, and each deferred probe `memory`.
    pub fn new(
        program: &Program,
        table: usize,
        rights: Vec<Table<Place>>,
        [bytes, memory]: [usize; 2],
        host: &dyn crate::engine::Host,
    ) -> Pipeline<Place> {
        let own = &program.tables[table];
        let stage = |(at, right): (usize, Table<Place>)| {
            let probe = &own.pipeline.probes[at];
            let table = &program.tables[probe.table];
            let state = match right {
                Table::Held(chunk) => State::Ready(Lookup::new(chunk, probe, table, host)),
                Table::Spilled(partitions) => {
                    State::Deferred(divider(probe, table, own.pipeline.fields_before(at), memory, 0).into(), partitions)
                }
            };
            Stage { state, nulls: OnceCell::new() }
        };
        let sink = Sink::new(Shape::of(own), own.records as usize, bytes, 0);
        Pipeline { table, stages: rights.into_iter().enumerate().map(stage).collect(), sink, memory }
    }

    fn rest<'a, File: SpillFile<Place = Place>>(
        &'a mut self,
        program: &'a Program,
        context: &'a Context<File>,
    ) -> Rest<'a, File> {
        let probes = &program.tables[self.table].pipeline.probes;
        Rest { program, probes, stages: &mut self.stages, sink: &mut self.sink, context }
    }

    pub fn push<File: SpillFile<Place = Place>>(&mut self, batch: Batch, program: &Program, context: &Context<File>) {
        self.rest(program, context).push(batch);
    }

    /// Called once its source has ended, until it says that nothing was left to do.
    pub fn drain<File: SpillFile<Place = Place>>(&mut self, program: &Program, context: &Context<File>) -> bool {
        let memory = self.memory;
        self.rest(program, context).drain(memory)
    }
}
