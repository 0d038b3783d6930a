//! Runs a program's rounds in turn, and gives its result.
//!
//! It works a *step* at a time, and between steps it is plain data and temporary files. So it can be stopped, and go on with other
//! [`Means`]. If it is cancelled within a step, only the current round starts again.
//!
//! Several processes can share it. Each runs every round, on its share of the source, and then they pool their tables in files.

use super::filters::{Filter, KeySet, Scan};
use super::lookup::Lookup;
use super::pipeline::Pipeline;
use super::round::{Inputs, Round, Source};
use super::search::{self, Terms};
use super::table::{Chunk, Context, Cursor, PARTITIONS, Partition, Shape, Table};
use crate::engine::host::Host;
use crate::engine::program::{Kind, Origin, Program};
use crate::engine::vector::{Batch, Vector, keep_rows};
use crate::evaluate::{Parcel, Team, Work};
use crate::sort::SpillFile;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// In eighths of the memory: the most for all finished tables, and the part for all partitions that are being read or deferred.
const FINISHED: usize = 5;
const PARTITIONED: usize = 2;
/// The filters of all inputs together take up to one such part. It also leaves a table room to be divided.
const FILTERS: usize = 1;

/// All that an evaluation needs for a step, and does not keep.
pub struct Means<'a, File> {
    pub program: &'a Program,
    pub host: &'a dyn Host,
    pub inputs: &'a mut dyn Inputs,
    pub team: &'a mut dyn Team<File>,
    /// Whether [`Evaluation::work`] is wanted with the bound of each search.
    pub explains: bool,
    /// Whether all rows are likely to be asked for, so that the first may wait.
    pub is_read_whole: bool,
}

pub enum Step {
    Worked,
    /// A round has ended, so its work can no longer be lost.
    EndedRound,
    /// Some of the result.
    Rows(Batch),
    End,
}

/// What the rounds so far have left.
struct Store<Place> {
    memory: usize,
    /// Those that are finished, and yet to be read.
    tables: Vec<Option<Table<Place>>>,
    /// Each with its input.
    filters: Vec<(usize, Filter)>,
    next_round: usize,
}

/// Dropping it leaves its files unclosed, which is right only where their owner closes them.
pub struct Evaluation<File: SpillFile> {
    store: Store<File::Place>,
    file: RefCell<File>,
    has_spilled: Cell<bool>,
    round: Option<Round<File>>,
    /// Whether a step has begun to change the round, and has not ended.
    is_torn: Cell<bool>,
    /// The rows that are ready to be given, and whether no others follow.
    output: Option<Cursor<File::Place>>,
    is_at_end: bool,
    /// Whether the current round has given rows, and not kept them.
    has_streamed: bool,
    /// Of the rounds that have ended.
    work: (Work, u64),
}

impl<Place: Copy> Store<Place> {
    fn part(&self, eighths: usize) -> usize {
        self.memory / 8 * eighths
    }

    fn table(&self, number: usize) -> Table<Place> {
        self.tables[number].clone().expect("a finished table")
    }

    fn held(&self, program: &Program) -> usize {
        let bytes =
            |(table, own): (&Option<Table<Place>>, _)| table.as_ref().map_or(0, Table::bytes) * Lookup::growth(own);
        self.tables.iter().zip(&program.tables).map(bytes).sum()
    }

    /// Whether a table is sure to be empty or never to count, since a join that it goes into has an empty side.
    fn is_needless(&self, program: &Program, table: usize) -> bool {
        let is_empty = |&other: &usize| self.tables[other].as_ref().is_some_and(|own| own.rows() == 0);
        let pipeline = &program.tables[table].pipeline;
        let has_no_source = match &pipeline.origin {
            Origin::Input(..) => false,
            Origin::Tables(tables) => tables.iter().all(|(other, _)| is_empty(other)),
            Origin::Search(search) => search.members.iter().any(|member| is_empty(&member.table)),
        };
        let mut required = pipeline.probes.iter().filter(|probe| matches!(probe.kind, Kind::Inner | Kind::Semi));
        let mut readers =
            (table + 1..self.tables.len()).filter(|&own| program.tables[own].pipeline.tables_read().contains(&table));
        has_no_source
            || required.any(|probe| is_empty(&probe.table))
            || (table + 1 < self.tables.len() && readers.all(|reader| self.is_needless(program, reader)))
    }

    /// Brings the spilled right sides of some pipelines into memory, as far as they fit.
    fn load_right_sides<File: SpillFile<Place = Place>>(
        &mut self,
        program: &Program,
        tables: &[usize],
        context: &Context<File>,
    ) {
        for number in tables.iter().flat_map(|&table| &program.tables[table].pipeline.probes).map(|probe| probe.table) {
            let own = &program.tables[number];
            let room = self.part(FINISHED).saturating_sub(self.held(program)) / Lookup::growth(own);
            if let Table::Spilled(partitions) = self.table(number)
                && partitions.iter().map(Partition::bytes).sum::<usize>() < room
                && let held @ Table::Held(_) = context.load(&partitions, Shape::of(own), 2 * room)
            {
                self.tables[number] = Some(held);
            }
        }
    }

    fn scans(&self, program: &Program, tables: &[usize]) -> Vec<Scan> {
        let mut inputs: Vec<usize> =
            tables.iter().filter_map(|&table| program.tables[table].pipeline.input()).collect();
        inputs.sort_unstable();
        inputs.dedup();
        let filters =
            |input: usize| self.filters.iter().filter(|own| own.0 == input).map(|own| own.1.clone()).collect();
        inputs.into_iter().map(|input| Scan { input, filters: filters(input) }).collect()
    }

    fn begin_round<File: SpillFile<Place = Place> + 'static>(
        &mut self,
        means: &mut Means<File>,
        context: &Context<File>,
    ) -> Round<File> {
        let program = means.program;
        let tables = &program.rounds[self.next_round];
        let first = &program.tables[tables[0]];
        let is_needless = tables.iter().all(|&table| self.is_needless(program, table));
        if !is_needless {
            self.load_right_sides(program, tables, context);
        }
        let read = tables.iter().flat_map(|&table| program.tables[table].pipeline.tables_read());
        let spilled = read.filter(|&table| matches!(self.tables[table], Some(Table::Spilled(_)))).count();
        let partitioned = if spilled > 0 { self.part(PARTITIONED) } else { 0 };
        // At any time, a pipeline reads one spilled table and defers rows for one.
        let for_each = partitioned / spilled.clamp(1, 2 * tables.len());
        let taken = self.held(program) + partitioned + self.part(FILTERS);
        let mut free = self.memory.saturating_sub(taken).max(self.part(1));

        let mut source = match &first.pipeline.origin {
            _ if is_needless => Source::Ended,
            Origin::Input(..) => {
                let scans = self.scans(program, tables);
                Source::Inputs { can_resume: means.inputs.can_resume(&scans), scans, place: 0 }
            }
            Origin::Tables(own) => {
                let cursor = |table: usize| Cursor::new(self.table(table), Shape::of(&program.tables[table]), for_each);
                Source::Tables(own.iter().map(|(table, _)| cursor(*table)).enumerate().rev().collect())
            }
            Origin::Search(own) => {
                // A count or a stream of rows takes next to no memory of its own.
                let has_groups = first.is_grouped && !first.keys().is_empty();
                let memory = self.memory.saturating_sub(self.held(program)) / 8 * if has_groups { 4 } else { 7 };
                free = free.saturating_sub(memory).max(self.part(1));
                let terms = Terms {
                    memory,
                    explains: means.explains,
                    may_wait: means.is_read_whole && !means.team.is_shared(),
                };
                let members: Vec<Table<Place>> = own.members.iter().map(|member| self.table(member.table)).collect();
                Source::Search(search::start(own, &members, terms, means.team, context).into(), free / 4)
            }
        };
        // No process may wait for one that is giving rows.
        if self.is_streaming(program) {
            means.team.leave();
        } else {
            means.team.begin(&mut context.file.borrow_mut());
        }
        if let Source::Inputs { scans, .. } = &source {
            let is_own =
                if means.inputs.is_partial(scans[0].input) { !means.team.is_late() } else { means.team.claim() };
            source = if is_own { source } else { Source::Ended };
        }
        let pipeline = |&table: &usize| {
            let rights = program.tables[table].pipeline.probes.iter().map(|probe| self.table(probe.table)).collect();
            Pipeline::new(program, table, rights, [free / tables.len(), for_each], context.host)
        };
        Round { source, pipelines: tables.iter().map(pipeline).collect(), work: Default::default() }
    }

    fn is_streaming(&self, program: &Program) -> bool {
        program.streams() && self.next_round + 1 == program.rounds.len()
    }

    /// The tables of a round, with what all processes have put into them.
    fn pool<File: SpillFile<Place = Place>>(
        round: &mut Round<File>,
        team: &mut dyn Team<File>,
        context: &Context<File>,
    ) -> Vec<Table<Place>> {
        let partitions = round.pipelines.iter_mut().flat_map(|pipeline| pipeline.sink.spill(context));
        let parcels = partitions.enumerate().map(|(list, own)| Parcel { list, blocks: own.blocks });
        let own = parcels.filter(|parcel| !parcel.blocks.is_empty()).collect();
        let mut all = vec![Partition { blocks: Vec::new(), depth: 1 }; round.pipelines.len() * PARTITIONS];
        for parcel in team.pool(&mut context.file.borrow_mut(), own) {
            all[parcel.list].blocks.extend(parcel.blocks);
        }
        all.chunks(PARTITIONS).map(|own| Table::Spilled(own.to_vec())).collect()
    }

    fn end_round<File: SpillFile<Place = Place>>(
        &mut self,
        mut round: Round<File>,
        means: &mut Means<File>,
        context: &Context<File>,
    ) {
        let program = means.program;
        let later = program.rounds[self.next_round + 1..].iter().flatten();
        let needed: Vec<usize> = later.flat_map(|&table| program.tables[table].pipeline.tables_read()).collect();
        let mut next = Store {
            tables: self.tables.clone(),
            filters: self.filters.clone(),
            next_round: self.next_round + 1,
            ..*self
        };
        (0..next.tables.len()).filter(|table| !needed.contains(table)).for_each(|table| next.tables[table] = None);
        let mut pooled = means.team.is_shared().then(|| Store::pool(&mut round, means.team, context).into_iter());
        for pipeline in &mut round.pipelines {
            let own = &program.tables[pipeline.table];
            // A search needs the memory for itself, and reads its tables only once.
            let room = if program.is_searched(pipeline.table) { self.part(1) } else { self.part(FINISHED) };
            let fits = needed.is_empty() || next.held(program) + pipeline.sink.bytes() * Lookup::growth(own) <= room;
            let table = match &mut pooled {
                Some(pooled) => pooled.next().expect("a table"),
                None if fits || pipeline.sink.bytes() == 0 => pipeline.sink.finish(context),
                None => Table::Spilled(pipeline.sink.spill(context)),
            };
            next.filters.retain(|filter| Some(filter.0) != own.pipeline.input());
            next.add_filters(program, pipeline.table, &table, context);
            next.tables[pipeline.table] = Some(table);
        }
        *self = next;
    }

    fn add_filters<File: SpillFile<Place = Place>>(
        &mut self,
        program: &Program,
        number: usize,
        table: &Table<Place>,
        context: &Context<File>,
    ) {
        let transfers = program.transfers.iter().filter(|transfer| transfer.table == number);
        let mut sets = program.transfers.iter().map(|transfer| (transfer.table, transfer.field)).collect::<Vec<_>>();
        sets.sort_unstable();
        sets.dedup();
        for &(_, field) in sets.iter().filter(|set| set.0 == number) {
            let each = |visit: &mut dyn FnMut(&Vector)| context.each_batch(table, |batch| visit(&batch.columns[field]));
            let Some(keys) = KeySet::new(table.rows(), self.part(FILTERS) / sets.len(), each).map(Rc::new) else {
                continue;
            };
            let own = transfers.clone().filter(|transfer| transfer.field == field);
            self.filters.extend(own.map(|transfer| (transfer.input, Filter::new(transfer.place, keys.clone()))));
        }
    }

    /// The last table. A query without keys has a group even if it has no rows.
    fn result(&self, program: &Program) -> Table<Place> {
        let (table, own) = (self.table(program.tables.len() - 1), program.result());
        if table.rows() > 0 || !own.keys().is_empty() {
            return table;
        }
        Table::Held(
            Chunk { batch: Batch::new(1, own.fields.iter().map(|_| Vector::constant(None, 1))), keys: None }.into(),
        )
    }
}

fn without_empty_groups(batch: &Batch) -> Batch {
    let (mut rows, weights) = (batch.all_rows(), batch.columns.last().expect("a weight"));
    keep_rows(&mut rows, |row| weights.words[row] != 0);
    batch.pick(&rows)
}

impl<File: SpillFile + 'static> Evaluation<File> {
    /// It keeps within about so many bytes, and puts the rest in `file`.
    pub fn new(program: &Program, memory: usize, file: File) -> Evaluation<File> {
        Evaluation {
            store: Store { memory, tables: vec![None; program.tables.len()], filters: Vec::new(), next_round: 0 },
            file: RefCell::new(file),
            has_spilled: Cell::new(false),
            round: None,
            is_torn: Cell::new(false),
            output: None,
            is_at_end: false,
            has_streamed: false,
            work: Default::default(),
        }
    }

    pub fn step(&mut self, means: &mut Means<File>) -> Step {
        means.host.interrupt();
        let step = self.advance(means);
        self.is_torn.set(false);
        step
    }

    fn advance(&mut self, means: &mut Means<File>) -> Step {
        let (program, store) = (means.program, &mut self.store);
        let context = &Context { host: means.host, file: &self.file, has_spilled: &self.has_spilled };
        let cursor = |table| Cursor::new(table, Shape::of(program.result()), store.part(PARTITIONED));
        if let Some(output) = &mut self.output {
            // The rows of a stream are each process's own.
            match output.next(&mut || program.streams() || means.team.claim(), context) {
                Some(batch) if program.drops_empty_groups => return Step::Rows(without_empty_groups(&batch)),
                Some(batch) => return Step::Rows(batch),
                None => self.output = None,
            }
        }
        if self.is_at_end {
            return Step::End;
        } else if store.next_round == program.rounds.len() {
            means.team.leave();
            (self.output, self.is_at_end) = (Some(cursor(store.result(program))), true);
            return Step::Worked;
        }
        let Some(round) = &mut self.round else {
            self.round = Some(store.begin_round(means, context));
            return Step::Worked;
        };
        let has_worked = round.step(program, means.inputs, means.team, context, &self.is_torn);
        if store.is_streaming(program) {
            self.has_streamed = true;
            (self.output, self.is_at_end) = (Some(cursor(round.pipelines[0].sink.finish(context))), !has_worked);
        } else if !has_worked {
            self.work = self.work();
            self.store.end_round(self.round.take().expect("a round"), means, context);
            return Step::EndedRound;
        }
        Step::Worked
    }

    /// Whether stopping now would lose none of its work.
    pub fn can_stop(&self) -> bool {
        !self.is_torn.get() && !self.has_streamed && self.round.as_ref().is_none_or(Round::can_resume)
    }

    /// Readies it to go on with other means, and to give its rows from the first. Unless it [could stop](Self::can_stop), the current
    /// round starts again.
    pub fn resume(&mut self) {
        if !self.can_stop() {
            self.round = None;
        }
        self.output = None;
        self.is_at_end = false;
        self.has_streamed = false;
        self.is_torn.set(false);
    }

    pub fn may_have_files(&self) -> bool {
        self.has_spilled.get() || self.round.as_ref().is_some_and(|round| matches!(round.source, Source::Search(..)))
    }

    /// The work so far, and the batches of its searches.
    pub fn work(&self) -> (Work, u64) {
        let now = self.round.as_ref().map(Round::work).unwrap_or_default();
        (self.work.0 + now.0, self.work.1 + now.1)
    }

    pub fn close(mut self) {
        self.round.iter_mut().for_each(Round::end_source);
        self.file.into_inner().close();
    }
}
