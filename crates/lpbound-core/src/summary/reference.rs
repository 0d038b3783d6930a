//! What a table's statistics record of the tables that it refers to.
//!
//! A *borrowed column* has, for each row, the value in the row that it refers to, and NULL where it refers to none.

use super::codec::{Damaged, Reader, Writer, require};
use super::{ColumnId, ColumnSummary, Roles, Section, SectionWriter};
use crate::Norms;

/// The caller's records of the state of a table, or of each of its partitions, when it was read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct States(pub Vec<Vec<u64>>);

impl States {
    fn encode(&self, out: &mut Writer) {
        out.length(self.0.len());
        for state in &self.0 {
            out.length(state.len());
            state.iter().for_each(|&word| out.number(word));
        }
    }

    pub(super) fn decode(input: &mut Reader) -> Result<States, Damaged> {
        input.list(|input| input.list(Reader::number)).map(States)
    }

    pub fn write_as_partitions(&self, sections: &mut SectionWriter) {
        let mut out = Writer::default();
        self.encode(&mut out);
        sections.add(Section::Partitions, &out.0);
    }
}

/// A column that refers, and the column of the key that it equals. Each has its [`ColumnSummary::signature`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReferringColumn {
    pub own: (ColumnId, [u32; 2]),
    pub key: (ColumnId, [u32; 2]),
}

#[derive(Clone, Debug)]
pub struct Reference {
    /// For a second hop, the place of the reference whose table has the referring columns.
    pub through: Option<usize>,
    pub table: u32,
    pub states: States,
    pub key: Vec<ReferringColumn>,
    /// The rows that hang on each value of the referring columns, whether or not the key had it.
    pub degrees: Norms,
    /// Each borrowed column, after its id in its own table. The first has the id 0, and one value: it tells the rows
    /// that refer to a row from those that do not.
    pub columns: Vec<(ColumnId, ColumnSummary)>,
}

impl Reference {
    pub fn presence(&self) -> &ColumnSummary {
        &self.columns[0].1
    }

    /// The most rows that refer to another row, or to other values, once this many keys have changed.
    pub fn moved_by(&self, keys: f64) -> f64 {
        self.degrees.of_keys(keys)
    }

    pub fn write_all(references: &[Reference], sections: &mut SectionWriter) {
        let mut out = Writer::default();
        out.length(references.len());
        for reference in references {
            out.length(reference.through.map_or(0, |through| through + 1));
            out.number(reference.table);
            reference.states.encode(&mut out);
            out.length(reference.key.len());
            for (id, signature) in reference.key.iter().flat_map(|column| [column.own, column.key]) {
                [id.into(), signature[0], signature[1]].into_iter().for_each(|part: u32| out.number(part));
            }
            out.norms(&reference.degrees);
            out.length(reference.columns.len());
            for (id, summary) in &reference.columns {
                out.number(*id);
                summary.encode(&mut out);
            }
        }
        sections.add(Section::References, &out.0);
    }

    pub(super) fn decode_all(input: &mut Reader) -> Result<Vec<Reference>, Damaged> {
        fn column(input: &mut Reader) -> Result<(ColumnId, [u32; 2]), Damaged> {
            Ok((input.number()?, [input.number()?, input.number()?]))
        }
        let references = input.list(|input| {
            Ok(Reference {
                through: input.number::<usize>()?.checked_sub(1),
                table: input.number()?,
                states: States::decode(input)?,
                key: input.list(|input| Ok(ReferringColumn { own: column(input)?, key: column(input)? }))?,
                degrees: input.norms()?,
                columns: input.list(|input| Ok((input.number()?, ColumnSummary::decode(input)?)))?,
            })
        })?;
        let is_whole = |(at, reference): (usize, &Reference)| {
            reference.through.is_none_or(|through| through < at)
                && !reference.key.is_empty()
                && !reference.columns.is_empty()
        };
        require(references.iter().enumerate().all(is_whole))?;
        Ok(references)
    }

    /// What tells when this has to be collected again, in a table of this many rows.
    pub fn lender(&self, rows: u64) -> Lender {
        let moves_much = |keys: &u64| self.moved_by(*keys as f64) >= rows as f64 / 100.0;
        let patience = (0..48).map(|power| 1 << power).find(moves_much).unwrap_or(u64::MAX);
        Lender { table: self.table, states: self.states.clone(), patience }
    }
}

/// A table from which another borrows. These are stored after the [`Roles`], where they are quick to read.
#[derive(Clone, Debug)]
pub struct Lender {
    pub table: u32,
    pub states: States,
    /// The changes after which a hundredth of the borrower's rows may have moved.
    pub patience: u64,
}

impl Lender {
    pub fn encode_after(roles: &Roles, tables: &[Lender]) -> Vec<u8> {
        let mut out = Writer::default();
        roles.write(&mut out);
        out.length(tables.len());
        for referenced in tables {
            out.number(referenced.table);
            referenced.states.encode(&mut out);
            out.number(referenced.patience);
        }
        out.seal()
    }

    pub fn decode_all(bytes: &[u8]) -> Result<Vec<Lender>, Damaged> {
        let mut input = Reader::unseal(bytes)?;
        Roles::read(&mut input)?;
        if input.0.is_empty() {
            return Ok(Vec::new());
        }
        input.list(|input| {
            Ok(Lender { table: input.number()?, states: States::decode(input)?, patience: input.number()? })
        })
    }
}
