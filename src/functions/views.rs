//! The rows of `lpbound_stats` and `lpbound_status` for one table. Both follow `pg_stats` in what
//! they show to whom.

use crate::catalog::{self, Attempt, Catalog, Changes, Statistics};
use crate::error::Missing;
use crate::pg::lookup::{self, Class};
use crate::pg::running::fmgr::{self, Call, Returned};
use crate::pg::{Oid, sys};
use crate::translate::names;
use lpbound_core::Norms;
use lpbound_core::summary::{ColumnId, ColumnSummary, Detail, FIRST_EXPRESSION, Reference};

fn visible(call: &Call) -> Option<Class> {
    Class::of(call.oid(0)?).filter(|class| !class.is_system() && !lookup::has_hidden_rows(class.oid))
}

/// The name of a column that the user may read, and that still has the type that was collected.
fn readable(statistics: &Statistics, id: ColumnId) -> Option<String> {
    let (table, number) = (statistics.origin.table, id as i16);
    if id >= FIRST_EXPRESSION {
        return names::column_name(table, id).filter(|_| lookup::may_read(table));
    }
    let (type_id, collation) = lookup::column_type(table, number)?;
    statistics.column(number, type_id, collation).filter(|_| lookup::may_read_column(table, number))?;
    lookup::column_name(table, number)
}

fn array(elements: impl Iterator<Item = String>) -> String {
    let quoted = elements.map(|element| format!("\"{}\"", element.replace('\\', "\\\\").replace('"', "\\\"")));
    format!("{{{}}}", quoted.collect::<Vec<_>>().join(","))
}

/// The type `name` would cut off the end, which says most.
fn shortened(name: String) -> String {
    const MOST_BYTES: usize = sys::NAMEDATALEN as usize - 1;
    if name.len() <= MOST_BYTES {
        name
    } else {
        format!("...{}", &name[name.ceil_char_boundary(name.len() + 3 - MOST_BYTES)..])
    }
}

pub fn table_stats(call: &Call) -> Returned {
    let Some(statistics) = visible(call).and_then(|class| catalog::lookup(class.oid, true).ok()) else {
        return call.rows([]);
    };
    let detail = statistics.detail(true).ok().flatten();
    let histograms = detail.map(Detail::histograms).unwrap_or_default();
    let named = |names: Vec<String>, ids: &[ColumnId], nulls: Option<u64>, norms: &Norms| {
        let alone = |test: &dyn Fn(ColumnId) -> bool| Some((ids.len() == 1 && test(ids[0])).to_string());
        vec![
            Some(array(names.into_iter())),
            nulls.map(|nulls| nulls.to_string()),
            Some(norms.get(0.0).to_string()),
            Some(array((1..=10).map(|p| norms.get(p.into()).to_string()))),
            Some(norms.get(f64::INFINITY).to_string()),
            alone(&|id| histograms.contains(&id)),
            alone(&|id| detail.is_some_and(|detail| detail.has_heavy_keys(id))),
        ]
    };
    let row = |ids: &[ColumnId], nulls: Option<u64>, norms: &Norms| {
        Some(named(ids.iter().map(|&id| readable(&statistics, id)).collect::<Option<_>>()?, ids, nulls, norms))
    };
    let columns =
        statistics.summary.columns.iter().filter_map(|column| row(&[column.id], Some(column.nulls), &column.norms));
    let groups = statistics.summary.groups.iter().filter_map(|group| row(&group.columns, None, &group.norms));
    let borrowed = borrowed(statistics.origin.table, detail.map_or(&[], Detail::references)).into_iter();
    call.rows(columns.chain(groups).chain(
        borrowed.map(|(name, column)| named(vec![shortened(name)], &[column.id], Some(column.nulls), &column.norms)),
    ))
}

/// The borrowed columns that still have their types, by name, if the user may read all tables on the way to them.
fn borrowed(table: Oid, references: &[Reference]) -> Vec<(String, &ColumnSummary)> {
    let mut found = Vec::new();
    for (at, reference) in references.iter().enumerate() {
        let way = std::iter::successors(Some(reference), |hop| Some(&references[hop.through?]));
        let is_current = |(id, column): &&(ColumnId, ColumnSummary)| {
            lookup::column_type(reference.table.into(), *id as i16)
                .is_some_and(|now| catalog::signature(now.0, now.1) == column.signature)
        };
        if way.map(|hop| hop.table.into()).chain([table]).all(lookup::may_read_whole) {
            let columns = reference.columns[1..].iter().filter(is_current);
            found.extend(
                columns.filter_map(|(id, column)| Some((names::borrowed_name(table, references, at, *id)?, column))),
            );
        }
    }
    found
}

/// The size of a table's statistics. That of its witnesses and borrowed columns tells of other tables, which were chosen
/// by its owner's rights. So it counts only for an owner who may still read them.
fn visible_bytes(table: &Class, attempt: &Attempt) -> u64 {
    let may_read_others = || {
        let statistics = catalog::lookup(table.oid, true).ok()?;
        let others = statistics.detail(true).ok()??.other_tables()?;
        Some(others.into_iter().all(|other| lookup::may_read_whole(other.into())))
    };
    let sees_all = lookup::is_superuser() || (table.is_owned() && may_read_others() == Some(true));
    (if sees_all { attempt.bytes } else { attempt.own_bytes }) as u64
}

/// The row of a partitioned table sums up its partitions'.
pub fn table_status(call: &Call) -> Returned {
    let Some(class) = visible(call).filter(|class| lookup::may_read(class.oid) && !catalog::is_own_table(class.oid))
    else {
        return call.rows([]);
    };
    let partitioned = class.kind() == sys::RELKIND_PARTITIONED_TABLE;
    let tables = if partitioned { lookup::family_of(class.oid) } else { vec![class.oid] };
    let (mut oldest, mut totals, mut fresh, mut reason): (Option<i64>, [u64; 4], _, _) =
        (None, [0; 4], Some(true), None);
    for table in tables.into_iter().filter_map(Class::of).filter(|table| table.kind() != sys::RELKIND_PARTITIONED_TABLE)
    {
        let attempt = Catalog::read(true, |catalog| catalog.attempt(table.oid)).ok().flatten();
        let statistics = catalog::lookup(table.oid, true)
            .and_then(|statistics| statistics.detail(true).map(drop).map(|()| statistics.clone()));
        let why = match &statistics {
            Ok(_) | Err(Missing::Rewritten) if attempt.as_ref().is_some_and(|attempt| attempt.note.is_some()) => {
                attempt.as_ref().and_then(|attempt| attempt.note.clone())
            }
            result => result.as_ref().err().map(Missing::to_string),
        };
        reason = reason.or(why.map(|why| if partitioned { format!("partition {}: {why}", table.name()) } else { why }));
        let Ok(statistics) = statistics else {
            fresh = Changes::are_fresh([fresh, Some(false)]);
            continue;
        };
        let changes = statistics.changes();
        oldest = Some(oldest.map_or(statistics.origin.time, |time| time.min(statistics.origin.time)));
        let counts = [
            statistics.summary.rows,
            attempt.map_or(0, |attempt| visible_bytes(&table, &attempt)),
            changes.writes,
            changes.deletes,
        ];
        totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
        fresh = Changes::are_fresh([fresh, changes.is_fresh()]);
    }
    if partitioned {
        let attempt = Catalog::read(true, |catalog| catalog.attempt(class.oid)).ok().flatten();
        totals[1] += attempt.map_or(0, |attempt| visible_bytes(&class, &attempt));
    }
    let mut row = vec![oldest.map(fmgr::timestamp_text)];
    row.extend(totals.map(|total| oldest.map(|_| total.to_string())));
    row.extend([oldest.and(fresh).map(|fresh| fresh.to_string()), reason]);
    call.rows([row])
}
