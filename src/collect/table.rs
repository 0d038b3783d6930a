//! The collection of one table.

use super::column::Column;
use super::monitor::Monitor;
use super::share::Share;
use super::{columns, remote, slices};
use crate::catalog::{self, Collected, Origin};
use crate::pg::running::parallel;
use crate::pg::scalar::Scalar;
use crate::pg::storage::scan::Snapshot;
use crate::pg::storage::table::{Attribute, Table};
use crate::pg::{lookup, memory, sys};
use crate::settings;
use lpbound_core::Norms;
use lpbound_core::summary::choice::{self, Counted, Declared, Hint};
use lpbound_core::summary::pass::Findings;
use lpbound_core::summary::{ColumnId, ColumnSummary, GroupSummary, SectionWriter, Summary};

/// What to collect of a table.
struct Plan {
    columns: Vec<Column>,
    /// Each as its columns' places.
    groups: Vec<Vec<usize>>,
    budget: usize,
}

/// The columns that are wanted and whose types have equality, and the column groups that the schema names.
fn plan(table: &Table, is_wanted: impl Fn(&Attribute) -> bool) -> Plan {
    let foreign_keys = table.foreign_keys();
    let mut groups = [table.indexes(), table.statistics_groups()].concat();
    let column = |attribute: Attribute| {
        if attribute.target == Some(0) || !is_wanted(&attribute) {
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
    let places = |group: &Vec<i16>| (0..columns.len()).filter(|&at| group.contains(&columns[at].number)).collect();
    // Partitions and temporary tables may be very many. Other small tables are few, and keep what tightness needs.
    let (class, mut budget) = (table.class(), settings::table_budget());
    if class.is_temporary() || lookup::has_parent(class.oid) {
        budget = budget.min(choice::small_budget(table.pages() * u64::from(sys::BLCKSZ), columns.len()));
    }
    Plan { groups: groups.iter().map(places).collect(), columns, budget }
}

impl Plan {
    fn first_pass(&self, table: &Table, share: Share, monitor: &Monitor) -> Findings {
        columns::count(
            table,
            &self.columns,
            &self.groups,
            choice::cells(self.columns.len(), self.budget),
            share,
            monitor,
        )
    }

    fn declared(&self) -> Vec<Declared> {
        self.columns.iter().map(Column::declared).collect()
    }

    /// The parallel workers to ask for. Each reads the whole table, for some of its columns.
    fn workers(&self, table: &Table, monitor: &Monitor) -> usize {
        const LEAST_MEMORY: usize = 16 << 20;
        let is_safe = || self.columns.iter().all(|column| column.scalar.is_parallel_safe());
        let processes = self.columns.len().min(memory::maintenance_bytes() / LEAST_MEMORY);
        let most = parallel::most_workers(table).min(processes.saturating_sub(1));
        if most > 0 && monitor.is_urgent() && is_safe() { most } else { 0 }
    }

    /// What a worker is told: the number of columns, their numbers, and what the first pass has found.
    fn order(&self, findings: &[u8]) -> Vec<u8> {
        let numbers = std::iter::once(self.columns.len() as i16).chain(self.columns.iter().map(|column| column.number));
        numbers.flat_map(i16::to_le_bytes).chain(findings.iter().copied()).collect()
    }
}

/// A parallel worker's part of a pass.
pub fn help(table: &Table, order: &[u8], part: usize, parts: usize) -> Vec<u8> {
    let numbers = || order.as_chunks().0.iter().map(|&bytes| i16::from_le_bytes(bytes));
    let count = numbers().next().unwrap_or(0) as usize;
    let plan = plan(table, |attribute| numbers().skip(1).take(count).any(|number| number == attribute.number));
    let (share, monitor) = (Share { part, parts }, Monitor::quiet(table));
    match &order[2 * (1 + count)..] {
        [] => plan.first_pass(table, share, &monitor).encode(),
        findings => {
            let Findings { rows, columns, .. } = Findings::decode(findings).expect("the leader's findings");
            let counted: Vec<Counted> = columns.into_iter().map(|column| column.1).collect();
            let choice = choice::choose(&plan.declared(), &counted, rows, plan.budget, &mut SectionWriter::default());
            slices::count(table, &plan.columns, &counted, &choice, share, &monitor).into_part()
        }
    }
}

/// Reads a table, which the caller has locked, as of now.
///
/// With a list of `named` columns, those that have statistics are collected again beside them, so
/// that all statistics of a table describe the same rows.
pub fn collect(table: &Table, named: Option<&[String]>, monitor: &Monitor) -> Collected {
    let class = table.class();
    let earlier = named.and_then(|_| catalog::lookup(class.oid, false).ok());
    let had =
        |number: i16| earlier.as_ref().is_some_and(|earlier| earlier.summary.column(number as ColumnId).is_some());
    let plan =
        plan(table, |attribute| named.is_none_or(|names| names.contains(&attribute.name) || had(attribute.number)));
    let groups: Vec<Vec<&Column>> =
        plan.groups.iter().map(|group| group.iter().map(|&at| &plan.columns[at]).collect()).collect();
    let origin = Origin::now(table).encode();
    let summary = |rows: u64, columns: Vec<ColumnSummary>, norms: Vec<Norms>| {
        let group = |(group, norms): (&Vec<&Column>, Norms)| GroupSummary {
            columns: group.iter().map(|column| column.id()).collect(),
            norms,
        };
        Summary { origin, rows, columns, groups: groups.iter().zip(norms).map(group).collect() }
    };
    if class.kind() == sys::RELKIND_FOREIGN_TABLE {
        let (rows, columns, norms) = remote::count(&class, &plan.columns, &groups, monitor);
        return Collected { summary: summary(rows, columns, norms), roles: None, detail: None };
    }
    let (_snapshot, workers, mut findings) = (Snapshot::latest(), plan.workers(table, monitor), Findings::default());
    let own = |part: usize, parts: usize| findings.absorb(plan.first_pass(table, Share { part, parts }, monitor));
    for answer in parallel::share(table, workers, &plan.order(&[]), own) {
        findings.absorb(Findings::decode(&answer).expect("a worker's findings"));
    }

    let order = plan.order(&if workers > 0 { findings.encode() } else { Vec::new() });
    let (declared, mut sections) = (plan.declared(), SectionWriter::default());
    let counted: Vec<Counted> = findings.columns.into_iter().map(|column| column.1).collect();
    let choice = choice::choose(&declared, &counted, findings.rows, plan.budget, &mut sections);
    let own = |part: usize, parts: usize| {
        sections
            .append(&slices::count(table, &plan.columns, &counted, &choice, Share { part, parts }, monitor).into_part())
    };
    for answer in parallel::share(table, workers.min(choice.joins.len().saturating_sub(1)), &order, own) {
        sections.append(&answer);
    }
    let norms = findings.groups.into_iter().map(|group| group.1).collect();
    // Partitions are combined without their keys, and no other session can use a temporary table's.
    let is_linked = !class.relispartition && !class.is_temporary();
    Collected {
        roles: is_linked.then(|| choice::roles(class.name(), &declared, &counted, &choice.joins)),
        summary: summary(findings.rows, counted.into_iter().map(|counted| counted.summary).collect(), norms),
        detail: Some(sections.finish()),
    }
}
