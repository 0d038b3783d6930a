//! A server with lpbound hands a table's statistics to one that reads the table through postgres_fdw.

use super::column::Column;
use super::monitor::Monitor;
use super::packing::Packing;
use super::plan::Plan;
use super::source::{Source, stored_tables};
use crate::catalog;
use crate::pg::lookup::{self, Class};
use crate::pg::storage::foreign::with_foreign_table;
use crate::pg::storage::spi;
use crate::pg::storage::table::Table;
use crate::pg::{Oid, sys, text};
use lpbound_core::summary::shard::Shipment;
use lpbound_core::summary::{ColumnId, ColumnSummary, SectionWriter, Summary};
use pgrx::PgSqlErrorCode as Code;

/// Values and fingerprints mean the same on two servers with the same byte order and encoding.
fn platform() -> u64 {
    (text::encoding() as u64) << 1 | u64::from(cfg!(target_endian = "big"))
}

/// The statistics of a table's present rows, if the current user may read them all. They are the stored ones while those
/// are fresh. Else they are collected, and not stored.
pub fn hand_over(id: Oid) -> Option<Vec<u8>> {
    let may_read = || lookup::may_read_whole(id);
    let table = may_read().then(|| Table::open(id, sys::AccessShareLock as i32, true))??;
    let class = table.class();
    // A query on it must read exactly the rows that we do.
    let family = lookup::family_of(id).into_iter().filter_map(Class::of);
    let is_whole =
        family.filter(|class| class.kind() != sys::RELKIND_PARTITIONED_TABLE).count() == stored_tables(id).len();
    if !is_whole
        || !may_read()
        || class.is_system()
        || class.is_temporary()
        || !class.relispopulated
        || catalog::is_own_table(id)
    {
        return None;
    }
    let (source, plan) = (Source::new(&table), Plan::new(&table, &[], |_| true));
    let stored = catalog::lookup(id, true)
        .ok()
        .filter(|stored| !source.is_partitioned() && stored.origin.changes().is_fresh() == Some(true));
    let stored =
        stored.and_then(|stored| Some((stored.summary.clone(), stored.detail(true).ok()??.blobs().first()?.clone())));
    let (summary, detail) = stored.or_else(|| {
        let collected = plan.count(&source, SectionWriter::default(), &Monitor::quiet(&table));
        Some((collected.summary, collected.detail?))
    })?;
    let is_current =
        |column: &&Column| summary.column(column.id()).is_some_and(|known| known.signature == column.signature());
    let names: Vec<(ColumnId, String)> = plan
        .columns
        .iter()
        .filter(is_current)
        .filter(|column| is_portable(column))
        .map(|column| (column.id(), column.name.clone()))
        .collect();
    Some(Shipment { platform: platform(), names, summary, detail }.only_named().ok()?.encode())
}

/// Whether its type is the same on every server, and so are its equality and its order of collection.
fn is_portable(column: &Column) -> bool {
    column.scalar.type_id.to_u32() < sys::FirstGenbkiObjectId
        && (Packing::of(column.scalar).is_some() || column.scalar.is_ordered_by_bytes())
}

fn option(options: &str, name: &str, default: &str) -> String {
    format!(
        "coalesce((SELECT option_value FROM pg_options_to_table({options}) WHERE option_name = '{name}'), {default}::text)"
    )
}

/// Asks a table's server, if that is reached by postgres_fdw and has lpbound.
fn request(table: &Class) -> Option<Shipment> {
    let (schema, name) = (option("ftoptions", "schema_name", "nspname"), option("ftoptions", "table_name", "relname"));
    let rows = spi::byte_rows(&format!(
        "SELECT srvname::text, {schema}, {name} FROM pg_foreign_table JOIN pg_class c ON c.oid = ftrelid JOIN pg_namespace n ON n.oid = relnamespace
         JOIN pg_foreign_server s ON s.oid = ftserver JOIN pg_foreign_data_wrapper w ON w.oid = srvfdw JOIN pg_proc p ON p.oid = fdwhandler
         WHERE ftrelid = {} AND prosrc = 'postgres_fdw_handler' AND to_regclass('_lpbound.shard') IS NOT NULL",
        table.oid.to_u32()
    ));
    let [server, schema, name] = [0, 1, 2].map(|at| rows.first().map(|row| text::decode(&row[at])));
    let server = text::quote(&server?);
    let ask = |[schema, view]: [&str; 2], columns: &str, query: &str| {
        let definition = format!("({columns}) SERVER {server} OPTIONS (schema_name '{schema}', table_name '{view}')");
        match with_foreign_table(&definition, |foreign| spi::byte_rows(&query.replacen('@', foreign, 1))) {
            Err(report) if report.is(Code::ERRCODE_QUERY_CANCELED) => report.raise(),
            answer => answer.ok()?.pop()?.pop(),
        }
    };
    // Asking for a view that is not there would leave an error in the server's log.
    let probe = "SELECT count(*)::text FROM @ WHERE schemaname = '_lpbound' AND viewname = 'shard'";
    ask(["pg_catalog", "pg_views"], "schemaname text, viewname text", probe).filter(|count| count == b"1")?;
    let query = format!(
        "SELECT statistics FROM @ WHERE schemaname = {} AND tablename = {}",
        text::literal(&schema?),
        text::literal(&name?)
    );
    let bytes = ask(["_lpbound", "shard"], "schemaname text, tablename text, statistics bytea", &query)?;
    Shipment::decode(&bytes).ok().filter(|shipment| shipment.platform == platform())
}

/// The summary and the detail of those columns that the table's server has with the same type.
pub fn fetch(table: &Class, columns: &[Column]) -> Option<(Summary, Vec<u8>)> {
    let shipment = request(table)?;
    let name = option("attfdwoptions", "column_name", "attname");
    let names = spi::byte_rows(&format!(
        "SELECT {name} FROM pg_attribute WHERE attrelid = {} AND attnum > 0 ORDER BY attnum",
        table.oid.to_u32()
    ));
    let mut pairs: Vec<(&ColumnSummary, &Column)> = Vec::new();
    for column in columns.iter().filter(|column| is_portable(column)) {
        let name = text::decode(&names.get(column.number as usize - 1)?[0]);
        let theirs =
            shipment.names.iter().find(|known| known.1 == name).and_then(|known| shipment.summary.column(known.0));
        let is_alike = |theirs: &&ColumnSummary| {
            theirs.signature[0] == column.signature()[0] && pairs.iter().all(|pair| pair.0.id != theirs.id)
        };
        pairs.extend(theirs.filter(is_alike).map(|theirs| (theirs, column)));
    }
    let id = |theirs: ColumnId| pairs.iter().find(|pair| pair.0.id == theirs).map(|pair| pair.1.id());
    // These bytes reach PostgreSQL's comparisons. Of the portable types, only a number has any that are not valid.
    let is_sound = |id: ColumnId, value: &[u8]| {
        columns.iter().any(|column| {
            column.id() == id && Packing::of(column.scalar).is_none_or(|packing| packing.pack(value).is_some())
        })
    };
    // The order of a collation may be another here, so none is taken over.
    let columns = pairs.iter().map(|(theirs, own)| own.summary(theirs.nulls, theirs.norms)).collect();
    let summary = Summary { origin: Vec::new(), rows: shipment.summary.rows, columns, groups: shipment.groups(id) };
    Some((summary, shipment.detail(id, is_sound).ok()?))
}
