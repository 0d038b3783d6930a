//! The state of a running multiway join.

use crate::pg::running::records::Scan;
use crate::pg::storage::file::TempFile;
use crate::pg::{check_interrupts, memory};
use lpbound_core::Variable;
use lpbound_core::evaluate::batches::{Batches, Block, Layout, Store};
use lpbound_core::evaluate::{Evaluation, Input, Work};

/// The columns that one input gives in one batch.
struct Columns {
    input: usize,
    blocks: Vec<Block>,
    /// For each row, its block, and where its columns start there.
    places: Vec<(u32, u32)>,
    /// The row that is in the scan's slot.
    shown: usize,
}

#[derive(Default)]
pub struct Execution {
    batches: Option<Batches<TempFile>>,
    current: Option<(Evaluation, Vec<Columns>)>,
    /// Summed over the finished batches of all runs.
    finished: Work,
    batch_count: u64,
}

impl Execution {
    /// Puts the next combination of rows whose keys match in the scan's slot.
    #[inline]
    pub fn advance(&mut self, scan: &mut Scan) -> bool {
        while !self.current.as_mut().is_some_and(|(evaluation, _)| evaluation.advance()) {
            if !self.next_batch(scan) {
                return false;
            }
        }
        let (evaluation, inputs) = self.current.as_mut().expect("a batch");
        for columns in inputs {
            let row = evaluation.row(columns.input);
            if std::mem::replace(&mut columns.shown, row) != row || scan.is_stale() {
                let (block, start) = columns.places[row];
                scan.show(columns.input, &columns.blocks[block as usize].words[start as usize..]);
            }
        }
        true
    }

    fn next_batch(&mut self, scan: &mut Scan) -> bool {
        self.end_batch();
        let batches = self.batches.get_or_insert_with(|| read(scan));
        let Some(batch) = batches.next_batch() else { return false };
        let (mut inputs, mut columns) = (Vec::new(), Vec::new());
        for (input, (layout, blocks)) in batches.layouts.iter().zip(batch).enumerate() {
            let rows = blocks.iter().map(|block| block.rows).sum();
            let mut keys: Vec<(Variable, Vec<u64>)> =
                layout.variables.iter().map(|&variable| (Variable(variable), Vec::with_capacity(rows))).collect();
            let mut places = Vec::with_capacity(if layout.has_columns { rows } else { 0 });
            for (at, block) in blocks.iter().enumerate() {
                check_interrupts();
                for (start, record) in layout.records(block) {
                    keys.iter_mut().zip(record).for_each(|((_, keys), &key)| keys.push(key));
                    places.extend(layout.has_columns.then_some((at as u32, (start + keys.len() + 1) as u32)));
                }
            }
            inputs.push(Input { rows, columns: keys });
            columns.extend(layout.has_columns.then_some(Columns { input, blocks, places, shown: usize::MAX }));
        }
        self.current = Some((Evaluation::new(inputs, check_interrupts), columns));
        self.batch_count += 1;
        true
    }

    fn end_batch(&mut self) {
        self.finished = self.work().0;
        self.current = None;
    }

    /// Frees the rows and the temporary file. The next row asked for reads the inputs again.
    pub fn reset(&mut self) {
        self.end_batch();
        self.batches.take().into_iter().for_each(Batches::close);
    }

    /// The work of all runs so far, and their number of batches.
    pub fn work(&self) -> (Work, u64) {
        let (done, now) =
            (self.finished, self.current.as_ref().map_or_else(Work::default, |(evaluation, _)| evaluation.work()));
        (
            Work { bound: done.bound + now.bound, parts: done.parts + now.parts, steps: done.steps + now.steps },
            self.batch_count,
        )
    }
}

fn read(scan: &mut Scan) -> Batches<TempFile> {
    let layouts: Vec<Layout> =
        scan.inputs().map(|(variables, has_columns)| Layout { variables, has_columns }).collect();
    let count = layouts.len();
    // The evaluator numbers rows in 32 bits.
    let mut store = Store::new(layouts, memory::hash_bytes().min(1 << 36));
    for input in 0..count {
        scan.read(input, |record| store.add(input, record));
        if !store.end(input) {
            break;
        }
    }
    store.finish()
}
