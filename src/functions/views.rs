//! The rows of `lpbound_stats` and `lpbound_status` for one table. Both follow `pg_stats` in what
//! they show to whom.

use crate::catalog::{self, Catalog, Statistics};
use crate::error::Missing;
use crate::pg::lookup::{self, Class};
use crate::pg::running::fmgr::{self, Call, Returned};
use crate::pg::sys;
use lpbound_core::Norms;
use lpbound_core::summary::{ColumnId, Detail};

fn visible(call: &Call) -> Option<Class> {
    Class::of(call.oid(0)?).filter(|class| !class.is_system() && !lookup::has_hidden_rows(class.oid))
}

/// The name of a column that the user may read, and that still has the type that was collected.
fn readable(statistics: &Statistics, id: ColumnId) -> Option<String> {
    let (table, number) = (statistics.origin.table, id as i16);
    let (type_id, collation) = lookup::column_type(table, number)?;
    statistics.column(number, type_id, collation).filter(|_| lookup::may_read_column(table, number))?;
    lookup::column_name(table, number)
}

fn array(elements: impl Iterator<Item = String>) -> String {
    let quoted = elements.map(|element| format!("\"{}\"", element.replace('\\', "\\\\").replace('"', "\\\"")));
    format!("{{{}}}", quoted.collect::<Vec<_>>().join(","))
}

pub fn table_stats(call: &Call) -> Returned {
    let Some(statistics) = visible(call).and_then(|class| catalog::lookup(class.oid, true).ok()) else {
        return call.rows([]);
    };
    let detail = statistics.detail(true).ok().flatten();
    let histograms = detail.map(Detail::histograms).unwrap_or_default();
    let row = |ids: &[ColumnId], nulls: Option<u64>, norms: &Norms| {
        let names: Vec<String> = ids.iter().map(|&id| readable(&statistics, id)).collect::<Option<_>>()?;
        let alone = |test: &dyn Fn(ColumnId) -> bool| Some((ids.len() == 1 && test(ids[0])).to_string());
        Some(vec![
            Some(array(names.into_iter())),
            nulls.map(|nulls| nulls.to_string()),
            Some(norms.get(0.0).to_string()),
            Some(array((1..=10).map(|p| norms.get(p.into()).to_string()))),
            Some(norms.get(f64::INFINITY).to_string()),
            alone(&|id| histograms.contains(&id)),
            alone(&|id| detail.is_some_and(|detail| detail.has_heavy_keys(id))),
        ])
    };
    let columns =
        statistics.summary.columns.iter().filter_map(|column| row(&[column.id], Some(column.nulls), &column.norms));
    call.rows(
        columns.chain(statistics.summary.groups.iter().filter_map(|group| row(&group.columns, None, &group.norms))),
    )
}

/// A partitioned table has no statistics of its own, so its row sums up its partitions'.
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
            fresh = Some(false);
            continue;
        };
        let changes = statistics.origin.changes();
        oldest = Some(oldest.map_or(statistics.origin.time, |time| time.min(statistics.origin.time)));
        let counts = [
            statistics.summary.rows,
            attempt.map_or(0, |attempt| attempt.bytes as u64),
            changes.writes,
            changes.deletes,
        ];
        totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
        fresh = if changes.is_fresh() == Some(false) {
            Some(false)
        } else {
            fresh.filter(|&fresh| !fresh || changes.complete)
        };
    }
    let mut row = vec![oldest.map(fmgr::timestamp_text)];
    row.extend(totals.map(|total| oldest.map(|_| total.to_string())));
    row.extend([oldest.and(fresh).map(|fresh| fresh.to_string()), reason]);
    call.rows([row])
}
