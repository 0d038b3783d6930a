//! The state of a running node of the engine.

use super::children::{begin_children, project_if_wanted};
use super::exchange::Exchange;
use super::expression::{Scratch, store};
use super::host::Types;
use super::inputs::Children;
use super::kept::{KeptWork, Progress};
use super::outputs::{Column, Record};
use crate::join::plan::blueprint::{Blueprint, Gives};
use crate::join::plan::custom::list;
use crate::pg::node::{Node, Ptr, nodes};
use crate::pg::storage::file::TempFile;
use crate::pg::{check_interrupts, sys};
use lpbound_core::engine::{Batch, Host, Means, Step};
use lpbound_core::evaluate::{Team, Work, members};
use std::cell::RefCell;
use std::ptr::null_mut;
use std::rc::Rc;

/// One run, from the first row that is asked for.
struct Run {
    progress: Rc<RefCell<Progress>>,
    /// Whether a [`KeptWork`] has that too, and will close its files.
    is_kept: bool,
    batch: Batch,
    /// Its next record, and how often the one before is yet to be given.
    next: usize,
    owed: i64,
}

pub struct Engine {
    node: *mut sys::CustomScanState,
    blueprint: Blueprint,
    types: Types,
    children: Children,
    columns: Vec<Column>,
    /// In a parallel plan that has shared memory.
    pub exchange: Option<Exchange>,
    run: Option<Run>,
    has_run: bool,
    /// Of the runs that have ended, and the batches of their searches.
    work: (Work, u64),
}

impl Engine {
    /// Starts the inputs, and checks the rights to the aggregates.
    ///
    /// # Safety
    /// `node` is the state of a plan of the engine's, being started with these flags, and outlives the result.
    pub unsafe fn begin(node: *mut sys::CustomScanState, flags: i32) -> Engine {
        // SAFETY: the caller's promise.
        unsafe {
            let plan = (*node).ss.ps.plan.cast::<sys::CustomScan>();
            let blueprint = Ptr::new(plan.cast()).and_then(Blueprint::of).expect("our plan");
            let scratch = Scratch::new((*node).ss.ps.state);
            let states = members(blueprint.inputs).zip(begin_children(node, flags));
            let entries = nodes::<sys::TargetEntry>((*plan).custom_scan_tlist).zip(blueprint.outputs.iter().cloned());
            Engine {
                node,
                types: Types::new(plan, &blueprint, scratch),
                children: Children::new(states, &blueprint.program, blueprint.partial, scratch),
                columns: entries
                    .map(|(entry, output)| Column::new(entry.expr(), output, (*node).ss.ps.ps_ExprContext))
                    .collect(),
                blueprint,
                exchange: None,
                run: None,
                has_run: false,
                work: Default::default(),
            }
        }
    }

    fn begin_run(&mut self) {
        let holds = |&gate: &usize| self.types.call(gate, &Batch::new(1, [])).words[0] != 0;
        self.children.is_shut = !self.blueprint.gates.iter().all(holds);
        let (program, is_first) = (&self.blueprint.program, !std::mem::replace(&mut self.has_run, true));
        // SAFETY: its own node.
        let kept = is_first.then(|| unsafe { KeptWork::of_node(self.node.cast(), program) }).flatten();
        let is_kept = kept.is_some();
        let progress = kept.unwrap_or_else(|| RefCell::new(Progress::new(program, TempFile::default())).into());
        self.run = Some(Run { progress, is_kept, batch: Batch::default(), next: 0, owed: 0 });
    }

    fn counts(&self) -> Option<*mut sys::Instrumentation> {
        // SAFETY: its own node.
        Some(unsafe { (*self.node).ss.ps.instrument }).filter(|counts| !counts.is_null())
    }

    /// `None` at the end.
    #[cold]
    fn next_batch(&mut self) -> Option<()> {
        let explains = self.counts().is_some();
        let (run, alone) = (self.run.as_mut()?, &mut || true);
        let mut means = Means {
            program: &self.blueprint.program,
            host: &self.types,
            inputs: &mut self.children,
            team: self.exchange.as_mut().map_or(alone as &mut dyn Team<TempFile>, |exchange| exchange),
            explains,
            is_read_whole: self.blueprint.is_read_whole,
        };
        loop {
            check_interrupts();
            let mut progress = run.progress.borrow_mut();
            self.types.grace.set(progress.grace());
            match progress.step(&mut means) {
                Step::Worked | Step::EndedRound => {}
                Step::End => return None,
                Step::Rows(batch) => {
                    run.batch = batch;
                    run.next = 0;
                    return Some(());
                }
            }
        }
    }

    /// Moves to the next record that is to be given, which may be the current one again. `None` at the end.
    fn advance(&mut self) -> Option<()> {
        loop {
            let run = self.run.as_mut()?;
            if run.owed > 0 {
                run.owed -= 1;
                return Some(());
            } else if run.next == run.batch.rows {
                self.next_batch()?;
                continue;
            }
            let record = Record { batch: &run.batch, row: run.next };
            run.owed = if let Gives::Rows(Some(weight)) = self.blueprint.gives { record.sum(weight) } else { 1 };
            run.next += 1;
        }
    }

    /// Puts the current record in the scan tuple.
    fn fill(&mut self) {
        let run = self.run.as_ref().expect("a record");
        let record = Record { batch: &run.batch, row: run.next - 1 };
        // SAFETY: the node's own context, and its virtual slot with a place for each column and one more.
        unsafe {
            let (context, slot) = ((*self.node).ss.ps.ps_ExprContext, (*self.node).ss.ss_ScanTupleSlot);
            let memory = (*context).ecxt_per_tuple_memory;
            if !(*memory).isReset || !(*memory).firstchild.is_null() {
                sys::MemoryContextReset(memory);
            }
            sys::ExecClearTuple(slot);
            let caller = std::ptr::replace(&raw mut sys::CurrentMemoryContext, memory);
            for (place, column) in self.columns.iter_mut().enumerate() {
                store(slot, place, column.compute(record, &self.types));
            }
            sys::CurrentMemoryContext = caller;
            store(slot, self.columns.len(), None);
            (*context).ecxt_scantuple = sys::ExecStoreVirtualTuple(slot);
            // EXPLAIN counts the join's rows.
            if let Some(counts) = self.counts().filter(|_| self.blueprint.gives == Gives::Count) {
                (*counts).tuplecount += record.sum(0) as f64 - 1.0;
            }
        }
    }

    /// The next row, or null at the end.
    pub fn next_row(&mut self) -> *mut sys::TupleTableSlot {
        if self.run.is_none() {
            self.begin_run();
        }
        while self.advance().is_some() {
            check_interrupts();
            self.fill();
            // SAFETY: its own node, whose scan tuple is filled.
            if let Some(row) = unsafe { project_if_wanted(self.node) } {
                return row;
            }
        }
        null_mut()
    }

    /// Frees the records and the temporary files. The next row asked for reads the inputs again.
    pub fn reset(&mut self) {
        self.work = self.work();
        self.children.reset();
        self.types.forget_parameters();
        let own = self.run.take().filter(|run| !run.is_kept).and_then(|run| Rc::into_inner(run.progress));
        own.into_iter().for_each(|progress| progress.into_inner().evaluation.close());
    }

    /// The work of all runs so far, and the batches of their searches.
    pub fn work(&self) -> (Work, u64) {
        let now = self.run.as_ref().map(|run| run.progress.borrow().evaluation.work()).unwrap_or_default();
        (self.work.0 + now.0, self.work.1 + now.1)
    }

    /// The keys of its joins, their other conditions, and those on no table.
    pub fn conditions(&self) -> [Option<Node>; 3] {
        // SAFETY: the last column is a conjunction of them, with a constant true after each kind.
        unsafe {
            let columns =
                nodes::<sys::TargetEntry>((*(*self.node).ss.ps.plan.cast::<sys::CustomScan>()).custom_scan_tlist);
            let all = columns.last().and_then(|last| last.expr().cast::<sys::BoolExpr>()).expect("the conditions");
            let all: Vec<Node> = all.args().collect();
            let mut kinds = all.split(|own| own.type_ == sys::NodeTag::T_Const);
            std::array::from_fn(|_| {
                let own = kinds.next().filter(|own| !own.is_empty())?;
                Node::new(sys::make_ands_explicit(list(own.iter().map(|node| node.raw()))).cast())
            })
        }
    }
}
