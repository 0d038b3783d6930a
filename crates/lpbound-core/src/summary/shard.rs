//! The statistics that one server hands to another, which reads the table as a foreign one.

use super::codec::{Damaged, Reader, Writer, require};
use super::{ColumnId, GroupSummary, Histogram, Section, SectionWriter, Summary};

/// The last stored format that changed what a shipment holds. Servers of different releases may exchange them.
const VERSION: usize = 2;

pub struct Shipment {
    /// The caller's description of how its values are laid out in bytes.
    pub platform: u64,
    pub names: Vec<(ColumnId, String)>,
    pub summary: Summary,
    pub detail: Vec<u8>,
}

impl Shipment {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.length(VERSION);
        out.number(self.platform);
        out.length(self.names.len());
        for (id, name) in &self.names {
            out.number(*id);
            out.bytes(name.as_bytes());
        }
        out.bytes(&self.summary.encode());
        out.bytes(&self.detail);
        out.seal()
    }

    pub fn decode(bytes: &[u8]) -> Result<Shipment, Damaged> {
        let mut input = Reader::unseal(bytes)?;
        require(input.number::<usize>()? == VERSION)?;
        Ok(Shipment {
            platform: input.number()?,
            names: input.list(|input| Ok((input.number()?, String::from_utf8_lossy(input.bytes()?).into_owned())))?,
            summary: Summary::decode(input.bytes()?)?,
            detail: input.bytes()?.to_vec(),
        })
    }

    /// Without what it knows of other columns, such as dropped ones and expressions, which its reader has no right to.
    pub fn only_named(mut self) -> Result<Shipment, Damaged> {
        let named = |id: ColumnId| self.names.iter().any(|name| name.0 == id).then_some(id);
        (self.summary.groups, self.detail) = (self.groups(named), self.detail(named, |_, _| true)?);
        self.summary.columns.retain(|column| named(column.id).is_some());
        Ok(self)
    }

    /// The groups whose columns all have another id.
    pub fn groups(&self, id: impl Fn(ColumnId) -> Option<ColumnId>) -> Vec<GroupSummary> {
        let group = |group: &GroupSummary| {
            let mut columns = group.columns.iter().map(|&column| id(column)).collect::<Option<Vec<_>>>()?;
            columns.sort_unstable();
            Some(GroupSummary { columns, norms: group.norms })
        };
        self.summary.groups.iter().filter_map(group).collect()
    }

    /// The detail of the columns that have another id. A histogram is kept only if `is_sound` for each of its values.
    pub fn detail(
        &self,
        id: impl Fn(ColumnId) -> Option<ColumnId>,
        is_sound: impl Fn(ColumnId, &[u8]) -> bool,
    ) -> Result<Vec<u8>, Damaged> {
        let mut sections = SectionWriter::default();
        Section::each(&self.detail, |section, range| {
            let bytes = &self.detail[range];
            let has_sound_values = |column: ColumnId| {
                Histogram::from_bytes(bytes).is_ok_and(|histogram| {
                    (super::FIRST_CELL..histogram.cells())
                        .all(|cell| is_sound(column, histogram.low(cell)) && is_sound(column, histogram.high(cell)))
                })
            };
            match section.renumbered(&id) {
                Some(Section::Histogram(column)) if !has_sound_values(column) => {}
                None | Some(Section::Witnesses(_) | Section::References | Section::Excesses | Section::Partitions) => {}
                Some(section) => sections.add(section, bytes),
            }
        })?;
        Ok(sections.finish())
    }
}
