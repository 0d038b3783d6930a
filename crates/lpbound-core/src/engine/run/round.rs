//! Some pipelines with one source, at work.

use super::filters::Scan;
use super::pipeline::Pipeline;
use super::search;
use super::sources::Combinations;
use super::table::{Context, Cursor};
use crate::engine::program::{Origin, Program};
use crate::engine::vector::Batch;
use crate::evaluate::{Multiway, Team, Work};
use crate::sort::SpillFile;
use std::cell::Cell;

/// The rows of a program's inputs.
pub trait Inputs {
    /// Reads some more rows of the inputs of one round, and visits each batch with its scan's place among those. `place` is zero at
    /// first, and then what the last call gave. `None` at the end.
    fn read(&mut self, scans: &mut [Scan], place: u64, visit: &mut dyn FnMut(&mut Scan, Batch)) -> Option<u64>;
    /// Whether reading can go on from a place that another reader of the same inputs gave.
    fn can_resume(&self, scans: &[Scan]) -> bool;
    /// Whether processes each get a part of an input's rows. Else one of them reads it.
    fn is_partial(&self, input: usize) -> bool;
}

pub(super) enum Source<File: SpillFile> {
    Inputs {
        scans: Vec<Scan>,
        place: u64,
        can_resume: bool,
    },
    /// For each table that is left, from the last: its place in the origin, and its records.
    Tables(Vec<(usize, Cursor<File::Place>)>),
    /// With the bytes for a batch.
    Search(Box<Multiway<File>>, usize),
    Ended,
}

pub(super) struct Round<File: SpillFile> {
    pub source: Source<File>,
    pub pipelines: Vec<Pipeline<File::Place>>,
    /// Its work so far, and the batches of its search.
    pub work: (Work, u64),
}

impl<File: SpillFile> Round<File> {
    /// Whether it can go on with other means.
    pub fn can_resume(&self) -> bool {
        match self.source {
            Source::Inputs { can_resume, .. } => can_resume,
            _ => true,
        }
    }

    pub fn work(&self) -> (Work, u64) {
        let Source::Search(join, _) = &self.source else { return self.work };
        (self.work.0 + join.work().0, join.work().1)
    }

    pub fn end_source(&mut self) {
        self.work = self.work();
        if let Source::Search(join, _) = std::mem::replace(&mut self.source, Source::Ended) {
            join.close();
        }
    }

    /// Does a little of its work, and says whether there was any. `is_torn` is set before anything changes.
    pub fn step(
        &mut self,
        program: &Program,
        inputs: &mut dyn Inputs,
        team: &mut dyn Team<File>,
        context: &Context<File>,
        is_torn: &Cell<bool>,
    ) -> bool {
        let Round { source, pipelines, work } = self;
        let origin = |pipeline: &Pipeline<File::Place>| &program.tables[pipeline.table].pipeline.origin;
        is_torn.set(!matches!(source, Source::Inputs { .. }));
        let has_more = match (source, origin(&pipelines[0])) {
            (Source::Inputs { scans, place, .. }, _) => {
                let next = inputs.read(scans, *place, &mut |scan, batch| {
                    is_torn.set(true);
                    work.0.steps += batch.rows as u64;
                    let batch = scan.filtered(batch);
                    for pipeline in &mut *pipelines {
                        if let Origin::Input(input, sources) = origin(pipeline)
                            && *input == scan.input
                        {
                            Combinations::of(&batch, context.host)
                                .project(sources, &mut |own| pipeline.push(own, program, context));
                        }
                    }
                });
                next.map(|next| *place = next).is_some()
            }
            (Source::Tables(cursors), Origin::Tables(tables)) => {
                let (at, cursor) = cursors.last_mut().expect("a table");
                if let Some(batch) = cursor.next(&mut || team.claim(), context) {
                    work.0.steps += batch.rows as u64;
                    Combinations::of(&batch, context.host)
                        .project(&tables[*at].1, &mut |own| pipelines[0].push(own, program, context));
                } else {
                    cursors.pop();
                }
                !cursors.is_empty()
            }
            (Source::Search(join, memory), Origin::Search(own)) => {
                search::advance(join, own, *memory, team, context, &mut |batch| {
                    pipelines[0].push(batch, program, context)
                })
            }
            _ => return pipelines.iter_mut().any(|pipeline| pipeline.drain(program, context)),
        };
        if !has_more {
            self.end_source();
        }
        true
    }
}
