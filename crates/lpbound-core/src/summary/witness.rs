//! What a table's unique key knows about keys that are heavy elsewhere: whether it has a row for
//! each, and that row's cell in each filter column.
//!
//! Witnesses describe their own table alone, so no change to another table can make them wrong. But which
//! keys they list tells of the tables that those came from: their *sources*.

use super::codec::{Damaged, Reader, Writer, require};
use super::{ColumnId, FIRST_CELL, HEAVY_KEYS, Histogram, KeyList, UNKNOWN_CELL};
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// Gathers witnesses during a scan.
pub struct WitnessesBuilder {
    domain: u64,
    columns: Vec<ColumnId>,
    /// Whether every row becomes a witness.
    complete: bool,
    /// The keys asked for, and whether each has been seen.
    seen: FxHashMap<u64, bool>,
    present: Vec<u64>,
    cells: Vec<u16>,
    repeated: bool,
    sources: Vec<u32>,
}

impl WitnessesBuilder {
    /// Looks for the `wanted` keys, or with `None` takes every row.
    pub fn new(domain: u64, columns: Vec<ColumnId>, wanted: Option<&[u64]>) -> WitnessesBuilder {
        let seen = wanted.unwrap_or_default().iter().map(|&key| (key, false)).collect();
        let complete = wanted.is_none();
        let (present, cells, sources) = Default::default();
        WitnessesBuilder { domain, columns, complete, seen, present, cells, repeated: false, sources }
    }

    /// Records the tables from which the wanted keys came.
    pub fn with_sources(self, sources: Vec<u32>) -> WitnessesBuilder {
        WitnessesBuilder { sources, ..self }
    }

    pub fn wants(&self, fingerprint: u64) -> bool {
        self.complete || self.seen.contains_key(&fingerprint)
    }

    /// Offers a row. `cell` gives its cell in the column at a position.
    pub fn offer(&mut self, fingerprint: u64, cell: impl FnMut(usize) -> u16) {
        if !self.wants(fingerprint) {
            return;
        }
        self.repeated |= self.seen.insert(fingerprint, true) == Some(true);
        if !self.repeated {
            self.present.push(fingerprint);
            self.cells.extend((0..self.columns.len()).map(cell));
        }
    }

    /// The number of rows kept so far.
    pub fn rows(&self) -> usize {
        self.present.len()
    }

    /// The encoded witnesses, or `None` if a key turned out not to be unique.
    pub fn finish(self) -> Option<Vec<u8>> {
        let mut absent: Vec<u64> = self.seen.iter().filter(|(_, seen)| !**seen).map(|(&key, _)| key).collect();
        absent.sort_unstable();
        let mut out = Writer::default();
        KeyList::encode(&mut out, self.domain, &[&self.present[..], &absent].concat());
        out.number(self.complete);
        out.length(self.present.len());
        out.length(self.columns.len());
        for (at, &column) in self.columns.iter().enumerate() {
            out.number(column);
            out.0.extend(self.cells.iter().skip(at).step_by(self.columns.len()).flat_map(|cell| cell.to_le_bytes()));
        }
        if !self.sources.is_empty() {
            out.length(self.sources.len());
            self.sources.iter().for_each(|&table| out.number(table));
        }
        (!self.repeated).then_some(out.0)
    }
}

/// The decoded witnesses of a unique column.
#[derive(Debug)]
pub struct Witnesses {
    /// The keys that have a row, then those that have none.
    pub(crate) list: Rc<KeyList>,
    pub(crate) present: usize,
    pub(crate) complete: bool,
    pub(crate) cells: Vec<(ColumnId, Vec<u16>)>,
    sources: Vec<u32>,
}

impl Witnesses {
    pub(super) fn decode(input: &mut Reader) -> Result<Witnesses, Damaged> {
        let list = KeyList::decode(input)?;
        let complete = input.number::<u8>()? == 1;
        let present: usize = input.number()?;
        require(present <= list.fingerprints.len())?;
        let cells = input.list(|input| {
            let column = input.number()?;
            Ok((column, input.take(2 * present)?.as_chunks().0.iter().map(|&cell| u16::from_le_bytes(cell)).collect()))
        })?;
        let sources = if input.0.is_empty() { Vec::new() } else { input.list(Reader::number)? };
        let list = Rc::new(KeyList { top: 0, heavy: complete && present <= HEAVY_KEYS, ..list });
        Ok(Witnesses { list, present, complete, cells, sources })
    }

    /// A bound on the values, NULL aside, that some of these rows have in a column.
    pub(crate) fn values(&self, column: ColumnId, histogram: &Histogram, rows: &[usize]) -> Option<f64> {
        let cells = &self.cells.iter().find(|(id, _)| *id == column)?.1;
        let mut counts = vec![0.0; histogram.cells()];
        for &row in rows {
            *counts.get_mut(usize::from(cells[row]))? += 1.0;
        }
        Some(
            (FIRST_CELL..counts.len())
                .fold(counts[UNKNOWN_CELL], |sum, cell| sum + histogram.distinct(&(cell..cell + 1)).min(counts[cell])),
        )
    }

    /// The tables whose heavy keys were looked up. `None` if those are not known, as for witnesses stored before 0.3.0.
    pub fn sources(&self) -> Option<&[u32]> {
        let has_looked_up = self.fingerprints().is_some_and(|keys| !keys.is_empty());
        (!has_looked_up || !self.sources.is_empty()).then_some(&self.sources)
    }

    /// The keys that are known one by one, or `None` if all are.
    pub fn fingerprints(&self) -> Option<&[u64]> {
        (!self.complete).then_some(&self.list.fingerprints)
    }
}
