//! The named sections of which a table's detail is made.

use super::codec::{Damaged, Reader, Writer};
use super::{ColumnId, FIRST_BORROWED};
use std::ops::Range;

/// Names a section.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Section {
    Histogram(ColumnId),
    HeavyKeys(ColumnId),
    Slices {
        filter: ColumnId,
        join: ColumnId,
    },
    Witnesses(ColumnId),
    Grid(ColumnId, ColumnId),
    PairSlices {
        filters: [ColumnId; 2],
        join: ColumnId,
    },
    Moments {
        filters: [ColumnId; 2],
        joins: [ColumnId; 2],
    },
    References,
    /// The partitions whose rows the statistics of a partitioned table describe.
    Partitions,
    Excesses,
}

impl Section {
    /// The kind and the columns. The first two are always written, and further ones only where there are any.
    fn name(self) -> (u16, Vec<ColumnId>) {
        match self {
            Section::Histogram(column) => (0, vec![column]),
            Section::HeavyKeys(column) => (1, vec![column]),
            Section::Slices { filter, join } => (2, vec![filter, join]),
            Section::Witnesses(column) => (3, vec![column]),
            Section::Grid(first, second) => (4, vec![first, second]),
            Section::PairSlices { filters: [a, b], join } => (5, vec![a, b, join]),
            Section::Moments { filters, joins } => (6, [filters, joins].concat()),
            Section::References => (7, Vec::new()),
            Section::Partitions => (8, Vec::new()),
            Section::Excesses => (9, Vec::new()),
        }
    }

    fn encode(kind: u16, columns: &[ColumnId], out: &mut Writer) {
        out.number(kind);
        (0..columns.len().max(2)).for_each(|at| out.number(columns.get(at).copied().unwrap_or(0)));
    }

    #[inline]
    fn decode(input: &mut Reader) -> Result<Section, Damaged> {
        let (kind, a, b): (u16, ColumnId, ColumnId) = (input.number()?, input.number()?, input.number()?);
        Ok(match kind {
            0 => Section::Histogram(a),
            1 => Section::HeavyKeys(a),
            2 => Section::Slices { filter: a, join: b },
            3 => Section::Witnesses(a),
            4 => Section::Grid(a, b),
            5 => Section::PairSlices { filters: [a, b], join: input.number()? },
            6 => Section::Moments { filters: [a, b], joins: [input.number()?, input.number()?] },
            7 => Section::References,
            8 => Section::Partitions,
            9 => Section::Excesses,
            _ => return Err(Damaged),
        })
    }

    /// Whether it describes another table too.
    pub fn is_borrowed(self) -> bool {
        let is_borrowed = |column: &ColumnId| (FIRST_BORROWED..super::SECOND_ORDER).contains(column);
        matches!(self, Section::References | Section::Excesses) || self.name().1.iter().any(is_borrowed)
    }

    /// The section of other columns, if all of them have a counterpart.
    pub(super) fn renumbered(self, id: impl Fn(ColumnId) -> Option<ColumnId>) -> Option<Section> {
        let ((kind, columns), mut out) = (self.name(), Writer::default());
        Section::encode(kind, &columns.into_iter().map(id).collect::<Option<Vec<_>>>()?, &mut out);
        Section::decode(&mut Reader(&out.0)).ok()
    }

    /// Visits the sections in the result of [`SectionWriter::finish`], each with the place of its content.
    pub(super) fn each(bytes: &[u8], mut visit: impl FnMut(Section, Range<usize>)) -> Result<(), Damaged> {
        let mut input = Reader::unseal(bytes)?;
        let total = input.0.len();
        while !input.0.is_empty() {
            let (section, length) = (Section::decode(&mut input)?, input.bytes()?.len());
            let end = total - input.0.len();
            visit(section, end - length..end);
        }
        Ok(())
    }
}

/// Collects sections into the bytes that [`super::Detail::decode`] reads.
#[derive(Default)]
pub struct SectionWriter(Writer);

impl SectionWriter {
    pub fn add(&mut self, section: Section, bytes: &[u8]) {
        let (kind, columns) = section.name();
        Section::encode(kind, &columns, &mut self.0);
        self.0.bytes(bytes);
    }

    /// Adds some of the sections in the result of another writer.
    pub fn copy(&mut self, bytes: &[u8], is_wanted: impl Fn(Section) -> bool) -> Result<(), Damaged> {
        Section::each(bytes, |section, range| {
            if is_wanted(section) {
                self.add(section, &bytes[range]);
            }
        })
    }

    /// Adds all sections of another writer.
    pub fn append(&mut self, other: SectionWriter) {
        self.0.0.extend(other.0.0);
    }

    /// The bytes so far.
    pub fn size(&self) -> usize {
        self.0.0.len()
    }

    pub fn finish(self) -> Vec<u8> {
        self.0.seal()
    }
}
