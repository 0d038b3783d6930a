//! The collection of one table.

use super::column::Column;
use super::monitor::Monitor;
use super::{columns, remote, slices};
use crate::catalog::{self, Collected, Origin};
use crate::pg::scalar::Scalar;
use crate::pg::storage::table::{Attribute, Snapshot, Table};
use crate::pg::sys;
use crate::settings;
use lpbound_core::Norms;
use lpbound_core::summary::choice::{self, Declared, Hint};
use lpbound_core::summary::{ColumnId, ColumnSummary, GroupSummary, SectionWriter, Summary};

/// The columns whose types have equality, and the column groups that the schema names.
///
/// With a list of `named` columns, those that have statistics are collected again beside them, so
/// that all statistics of a table describe the same rows.
fn plan(table: &Table, named: Option<&[String]>) -> (Vec<Column>, Vec<Vec<i16>>) {
    let earlier = named.and_then(|_| catalog::lookup(table.class().oid, true).ok());
    let had = |attribute: &Attribute| {
        earlier.as_ref().is_some_and(|earlier| earlier.summary.column(attribute.number as ColumnId).is_some())
    };
    let foreign_keys = table.foreign_keys();
    let mut groups = [table.indexes(), table.statistics_groups()].concat();
    let column = |attribute: Attribute| {
        if attribute.target == Some(0) || !named.is_none_or(|names| names.contains(&attribute.name) || had(&attribute))
        {
            return None;
        }
        let refers_to = foreign_keys.iter().find_map(|key| {
            let at = key.columns.iter().position(|&number| number == attribute.number)?;
            Some((key.table.to_u32(), key.referenced[at] as ColumnId))
        });
        let hint = match attribute.target {
            Some(_) => Hint::Chosen,
            None if refers_to.is_some() => Hint::ForeignKey,
            None if groups.iter().any(|group| group.contains(&attribute.number)) => Hint::Index,
            None => Hint::of_name(&attribute.name),
        };
        let scalar = Scalar::of(attribute.type_id, attribute.collation)?;
        Some(Column {
            number: attribute.number,
            name: attribute.name,
            scalar,
            hint,
            refers_to: refers_to.unwrap_or_default(),
        })
    };
    let columns: Vec<Column> = table.attributes().into_iter().filter_map(column).collect();
    groups.extend(foreign_keys.into_iter().map(|key| key.columns));
    for group in &mut groups {
        group.retain(|&number| columns.iter().any(|column| column.number == number));
        group.sort_unstable();
        group.dedup();
    }
    groups.retain(|group| group.len() > 1);
    groups.sort();
    groups.dedup();
    (columns, groups)
}

/// Reads a table, which the caller has locked, as of now.
pub fn collect(table: &Table, named: Option<&[String]>, monitor: &Monitor) -> Collected {
    let (columns, groups) = plan(table, named);
    let groups: Vec<Vec<&Column>> =
        groups.iter().map(|group| columns.iter().filter(|column| group.contains(&column.number)).collect()).collect();
    let origin = Origin::now(table).encode();
    let summary = |rows: u64, columns: Vec<ColumnSummary>, norms: Vec<Norms>| {
        let group = |(group, norms): (&Vec<&Column>, Norms)| GroupSummary {
            columns: group.iter().map(|column| column.id()).collect(),
            norms,
        };
        Summary { origin, rows, columns, groups: groups.iter().zip(norms).map(group).collect() }
    };
    let class = table.class();
    if class.kind() == sys::RELKIND_FOREIGN_TABLE {
        let (rows, columns, norms) = remote::count(&class, &columns, &groups, monitor);
        return Collected { summary: summary(rows, columns, norms), roles: None, detail: None };
    }
    let (snapshot, budget) = (Snapshot::latest(), settings::table_budget());
    let (rows, counted) =
        columns::count_columns(table, &snapshot, &columns, choice::cells(columns.len(), budget), monitor);
    let norms = columns::count_groups(table, &snapshot, &groups, monitor);
    let mut sections = SectionWriter::default();
    let declared: Vec<Declared> = columns.iter().map(Column::declared).collect();
    let choice = choice::choose(&declared, &counted, rows, budget, &mut sections);
    slices::count_slices(table, &snapshot, (&columns, &counted), &choice, &mut sections, monitor);
    Collected {
        // Partitions are combined without their keys, and may be too many to link at every ANALYZE.
        roles: (!class.relispartition).then(|| choice::roles(class.name(), &declared, &counted, &choice.joins)),
        summary: summary(rows, counted.into_iter().map(|counted| counted.summary).collect(), norms),
        detail: Some(sections.finish()),
    }
}
