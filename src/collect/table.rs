//! The collection of one table.

use super::monitor::Monitor;
use super::plan::Plan;
use super::source::Source;
use super::{columns, composite, remote, slices};
use crate::catalog::{self, Collected, Origin};
use crate::pg::storage::expression::Expression;
use crate::pg::storage::scan::ActiveSnapshot;
use crate::pg::storage::table::Table;
use crate::pg::sys;
use lpbound_core::Norms;
use lpbound_core::summary::choice;
use lpbound_core::summary::{ColumnId, GroupSummary, SectionWriter, Summary};

impl Plan {
    /// Reads the rows that have been committed by now, and adds to `sections`. The summary has no origin.
    pub fn count(&self, source: &Source, mut sections: SectionWriter, monitor: &Monitor) -> Collected {
        let _snapshot = ActiveSnapshot::latest();
        let cells = choice::cells(self.columns.len(), self.budget);
        let columns::Counts { rows, columns: counted, groups } =
            columns::count(source, &self.columns, &self.groups, cells, monitor);

        let (declared, mut histograms) = (self.declared(), SectionWriter::default());
        let choice = choice::choose_with_pairs(&declared, &counted, &self.named, rows, self.budget, &mut histograms);
        sections.append(histograms);
        slices::count(source, &self.columns, &counted, &choice, &mut sections, monitor);

        let group = |(places, norms): (&Vec<usize>, Norms)| GroupSummary {
            columns: places.iter().map(|&at| self.columns[at].id()).collect(),
            norms,
        };
        let guessed = composite::count(source, &self.columns, &counted, &self.groups, rows, monitor);
        let groups = self.groups.iter().zip(groups).map(group).chain(guessed).collect();
        // A partition's parent plays its part, and no other session can use a temporary table's keys.
        let is_linked = (source.is_partitioned() || !source.class.relispartition) && !source.class.is_temporary();
        let roles = is_linked.then(|| choice::roles(source.class.name(), &declared, &counted, &choice.joins));
        let columns = counted.into_iter().map(|counted| counted.summary).collect();
        let summary = Summary { origin: Vec::new(), rows, columns, groups };
        Collected { roles, summary, detail: Some(sections.finish()) }
    }
}

/// Reads a table, which the caller has locked, as of now.
///
/// With a list of `named` columns, those that have statistics are collected again beside them, so
/// that all statistics of a table describe the same rows.
pub fn collect(table: &Table, source: &Source, named: Option<&[String]>, monitor: &Monitor) -> Collected {
    let class = table.class();
    let earlier = named.and_then(|_| catalog::lookup(class.oid, false).ok());
    let had =
        |number: i16| earlier.as_ref().is_some_and(|earlier| earlier.summary.column(number as ColumnId).is_some());
    let plan = |expressions: &[Expression]| {
        Plan::new(table, expressions, |attribute| {
            named.is_none_or(|names| names.contains(&attribute.name) || had(attribute.number))
        })
    };
    let origin = Origin::now(table).encode();
    let mut collected = if class.kind() == sys::RELKIND_FOREIGN_TABLE {
        remote::collect(&class, &plan(&[]), monitor)
    } else {
        // With a list of columns, PostgreSQL computes no expressions either.
        let computes = named.is_none() || earlier.as_ref().is_some_and(|earlier| earlier.has_expressions());
        source.despite_expressions(|| {
            let mut sections = SectionWriter::default();
            if source.is_partitioned() {
                source.states().write_as_partitions(&mut sections);
            }
            let expressions = if computes { source.expressions() } else { Vec::new() };
            plan(&expressions).count(source, sections, monitor)
        })
    };
    collected.summary.origin = origin;
    collected
}
