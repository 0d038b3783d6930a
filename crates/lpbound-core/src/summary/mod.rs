//! What is stored about a table: the [`Summary`] that every query reads, and the [`Detail`] that
//! filters and heavy keys need.

pub mod borrowing;
pub mod choice;
mod codec;
mod detail;
mod excess;
mod grid;
mod heavy;
mod histogram;
mod links;
mod moments;
mod pairs;
mod reference;
mod section;
pub mod shard;
mod slices;
mod slicing;
mod unread;
mod witness;

pub use codec::{Damaged, checksum, seal_words, unseal_words};
pub use detail::Detail;
pub use grid::GridsBuilder;
pub use heavy::{Candidates, HEAVY_KEYS, HeavyKeys, TOP_KEYS};
pub use histogram::{FIRST_CELL, Histogram, HistogramBuilder, MAX_VALUE_BYTES, NULL_CELL, UNKNOWN_CELL};
pub use links::{Link, Role, Roles, find_links, is_named_after};
pub use moments::MomentsBuilder;
pub use pairs::Pair;
pub use reference::{Lender, Reference, ReferringColumn, States};
pub use section::{Section, SectionWriter};
pub use slicing::JoinColumnBuilder;
pub use unread::Unread;
pub use witness::{Witnesses, WitnessesBuilder};

/// The most filter columns that slice the join columns, and that witnesses record.
pub const MOST_FILTERS: usize = 16;

/// A row's bucket in each filter column.
pub type Buckets = [u8; MOST_FILTERS];

pub(crate) use heavy::KeyList;
pub(crate) use moments::EXPONENTS;
pub(crate) use slices::Slice;

use crate::Norms;
use codec::{Reader, Writer};

/// The version of the stored format. It changes with any change to the meaning of stored bytes. All
/// earlier versions can be read.
pub const FORMAT: i32 = 3;

/// The caller's number for a column.
pub type ColumnId = u16;

/// The ids of a table's expressions begin here, and those of the columns that it borrows there.
pub const FIRST_EXPRESSION: ColumnId = 1 << 11;
pub const FIRST_BORROWED: ColumnId = 3 << 10;

/// Added to a column's id to name its histogram in a second order, such as a collation's.
pub const SECOND_ORDER: ColumnId = 1 << 12;

/// The norms of one column.
#[derive(Clone, Debug, PartialEq)]
pub struct ColumnSummary {
    pub id: ColumnId,
    /// The caller's description of the column's equality, such as type and collation. The norms
    /// hold only while it is unchanged.
    pub signature: [u32; 2],
    /// Whether the order of the column's first histogram is also that of its collation.
    pub collated: bool,
    pub nulls: u64,
    /// Of the values that are not NULL.
    pub norms: Norms,
}

impl ColumnSummary {
    fn encode(&self, out: &mut Writer) {
        out.number(self.id);
        self.signature.iter().for_each(|&part| out.number(part));
        out.number(self.collated);
        out.number(self.nulls);
        out.norms(&self.norms);
    }

    fn decode(input: &mut Reader) -> Result<ColumnSummary, Damaged> {
        Ok(ColumnSummary {
            id: input.number()?,
            signature: [input.number()?, input.number()?],
            collated: input.number::<u8>()? == 1,
            nulls: input.rows()?,
            norms: input.norms()?,
        })
    }
}

/// The norms of several columns taken together.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupSummary {
    pub columns: Vec<ColumnId>,
    /// Of the rows in which none of the columns is NULL.
    pub norms: Norms,
}

/// The unfiltered norms of a table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// The caller's record of what was collected, and when.
    pub origin: Vec<u64>,
    pub rows: u64,
    /// In order of their ids.
    pub columns: Vec<ColumnSummary>,
    pub groups: Vec<GroupSummary>,
}

impl Summary {
    pub fn column(&self, id: ColumnId) -> Option<&ColumnSummary> {
        self.columns.binary_search_by_key(&id, |column| column.id).ok().map(|at| &self.columns[at])
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.length(self.origin.len());
        self.origin.iter().for_each(|&part| out.number(part));
        out.number(self.rows);
        out.length(self.columns.len());
        self.columns.iter().for_each(|column| column.encode(&mut out));
        out.length(self.groups.len());
        for group in &self.groups {
            out.length(group.columns.len());
            group.columns.iter().for_each(|&id| out.number(id));
            out.norms(&group.norms);
        }
        out.seal()
    }

    pub fn decode(bytes: &[u8]) -> Result<Summary, Damaged> {
        let mut input = Reader::unseal(bytes)?;
        let (origin, rows) = (input.list(Reader::number)?, input.rows()?);
        let columns = input.list(ColumnSummary::decode)?;
        let groups =
            input.list(|input| Ok(GroupSummary { columns: input.list(Reader::number)?, norms: input.norms()? }))?;
        codec::require(columns.is_sorted_by(|a, b| a.id < b.id) && groups.iter().all(|g| g.columns.len() > 1))?;
        Ok(Summary { origin, rows, columns, groups })
    }
}
