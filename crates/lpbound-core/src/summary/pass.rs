//! What the processes of one collection send each other. None of it is stored.

use super::ColumnSummary;
use super::choice::Counted;
use super::codec::{Damaged, Reader, Writer};
use crate::Norms;

/// What the first pass has found of some columns and groups, each by its place among all.
#[derive(Default)]
pub struct Findings {
    pub rows: u64,
    pub columns: Vec<(usize, Counted)>,
    pub groups: Vec<(usize, Norms)>,
}

impl Findings {
    /// Adds those of another process.
    pub fn absorb(&mut self, other: Findings) {
        self.rows = self.rows.max(other.rows);
        self.columns.extend(other.columns);
        self.groups.extend(other.groups);
        self.columns.sort_by_key(|column| column.0);
        self.groups.sort_by_key(|group| group.0);
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.number(self.rows);
        out.length(self.columns.len());
        for (place, counted) in &self.columns {
            out.length(*place);
            counted.summary.encode(&mut out);
            out.length(counted.heavy.len());
            counted.heavy.iter().for_each(|&key| out.word(key));
            for histogram in [&counted.histogram, &counted.collated_histogram] {
                out.bytes(histogram.as_deref().unwrap_or_default());
            }
        }
        out.length(self.groups.len());
        for (place, norms) in &self.groups {
            out.length(*place);
            out.norms(norms);
        }
        out.0
    }

    pub fn decode(bytes: &[u8]) -> Result<Findings, Damaged> {
        fn histogram(input: &mut Reader) -> Result<Option<Vec<u8>>, Damaged> {
            Ok(Some(input.bytes()?.to_vec()).filter(|bytes| !bytes.is_empty()))
        }
        fn column(input: &mut Reader) -> Result<(usize, Counted), Damaged> {
            let (place, summary, heavy) = (input.number()?, ColumnSummary::decode(input)?, input.list(Reader::word)?);
            Ok((place, Counted { summary, heavy, histogram: histogram(input)?, collated_histogram: histogram(input)? }))
        }
        let mut input = Reader(bytes);
        let (rows, columns) = (input.number()?, input.list(column)?);
        Ok(Findings { rows, columns, groups: input.list(|input| Ok((input.number()?, input.norms()?)))? })
    }
}
