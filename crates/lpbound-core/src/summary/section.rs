//! The named sections of which a table's detail is made.

use super::ColumnId;
use super::codec::Writer;

/// Names a section.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Section {
    Histogram(ColumnId),
    HeavyKeys(ColumnId),
    Slices { filter: ColumnId, join: ColumnId },
    Witnesses(ColumnId),
    Grid(ColumnId, ColumnId),
}

/// Collects sections into the bytes that [`super::Detail::decode`] reads.
#[derive(Default)]
pub struct SectionWriter(Writer);

impl SectionWriter {
    pub fn add(&mut self, section: Section, bytes: &[u8]) {
        let name: [u16; 3] = match section {
            Section::Histogram(column) => [0, column, 0],
            Section::HeavyKeys(column) => [1, column, 0],
            Section::Slices { filter, join } => [2, filter, join],
            Section::Witnesses(column) => [3, column, 0],
            Section::Grid(first, second) => [4, first, second],
        };
        name.into_iter().for_each(|part| self.0.number(part));
        self.0.bytes(bytes);
    }

    /// The sections so far, for another writer to [`Self::append`].
    pub fn into_part(self) -> Vec<u8> {
        self.0.0
    }

    pub fn append(&mut self, part: &[u8]) {
        self.0.0.extend(part);
    }

    /// The bytes so far.
    pub fn size(&self) -> usize {
        self.0.0.len()
    }

    pub fn finish(self) -> Vec<u8> {
        self.0.seal()
    }
}
