//! Which tables a command collects, in which transactions, and what a failure means.

use super::monitor::Monitor;
use super::{table, witnesses};
use crate::catalog::{self, Catalog};
use crate::error::{self, Error, Missing};
use crate::pg::error::Report;
use crate::pg::lookup::{self, Class};
use crate::pg::node::Ptr;
use crate::pg::storage::table::{ANALYZE_LOCK, Table};
use crate::pg::{Oid, compat, sys, xact};
use crate::settings;
use pgrx::PgSqlErrorCode as Code;
use rustc_hash::FxHashSet;
use std::ffi::CStr;
use std::time::Instant;

/// The note of a table that was skipped for its size.
pub const TOO_LARGE: &str = "larger than lpbound.max_table_size";

/// Who asks for a collection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// ANALYZE, which we must not fail, nor make much slower without saying so.
    Analyze {
        verbose: bool,
        skip_locked: bool,
    },
    /// `lpbound_analyze` for one table and its partitions: a failure is its caller's error.
    Function,
    /// `lpbound_analyze` for all tables.
    FunctionForAll,
    Worker,
}

pub struct Target {
    pub table: Oid,
    /// The columns that ANALYZE named, if it named any.
    pub columns: Option<Vec<String>>,
    /// False for a child table that PostgreSQL has only sampled for its parent, under a weaker lock.
    pub is_analyzed: bool,
}

impl Target {
    pub fn whole(table: Oid) -> Target {
        Target { table, columns: None, is_analyzed: true }
    }
}

/// Whether a relation has rows of its own that we can collect.
pub fn is_collectable(class: &Class) -> bool {
    matches!(class.kind(), sys::RELKIND_RELATION | sys::RELKIND_MATVIEW | sys::RELKIND_FOREIGN_TABLE)
        && !class.is_system()
        && !class.is_foreign_temporary()
        && !catalog::is_own_table(class.oid)
}

/// The tables of a command that names none. Like ANALYZE, it reads a foreign table only as a partition.
fn all_tables() -> Vec<Target> {
    let classes =
        Class::all().into_iter().filter(|class| class.kind() != sys::RELKIND_FOREIGN_TABLE || class.relispartition);
    classes.map(|class| Target::whole(class.oid)).collect()
}

/// Whether this session has asked for rough statistics, as `vacuumdb --analyze-in-stages` does at first.
fn wants_only_a_glance() -> bool {
    const TARGET: &CStr = c"default_statistics_target";
    xact::setting(TARGET).parse().is_ok_and(|target: u32| target <= 10)
        && compat::setting_source(TARGET) >= sys::GucSource::PGC_S_CLIENT
}

/// What a command may do about transactions, and so about the locks that it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transactions {
    /// Each table has one of its own, so that its lock is soon given up.
    Own,
    /// The command is all of its transaction, and may go on in others.
    Sole,
    /// The caller's goes on, with every lock. A further lock could deadlock where ANALYZE does not.
    Lasting,
}

/// Collects what an ANALYZE or VACUUM ANALYZE has just analyzed.
pub fn after_vacuum(statement: Ptr<sys::VacuumStmt>, is_top_level: bool) {
    let option =
        |name: &str| statement.options().filter(|option| option.defname() == name).last().is_some_and(Ptr::is_on);
    if (statement.is_vacuumcmd && !option("analyze")) || wants_only_a_glance() || !catalog::is_installed() {
        return;
    }
    let mut targets = if statement.rels().next().is_none() { all_tables() } else { Vec::new() };
    for named in statement.rels() {
        let Some((name, id)) = named.relation().and_then(|name| Some((name, name.resolve()?))) else { continue };
        let columns: Option<Vec<String>> =
            named.va_cols().next().map(|_| named.va_cols().map(|column| column.sval()).collect());
        let tables = if name.inh { lookup::family_of(id) } else { vec![id] };
        let is_analyzed = |table: Oid| {
            table == id || compat::ANALYZES_CHILDREN || Class::of(table).is_some_and(|class| class.relispartition)
        };
        targets.extend(tables.into_iter().map(|table| Target {
            table,
            columns: columns.clone(),
            is_analyzed: is_analyzed(table),
        }));
    }
    let transactions = match xact::outlasts_statement(is_top_level) {
        // The command has no snapshot left exactly when it ran in transactions of its own.
        _ if !xact::has_snapshot() => Transactions::Own,
        true => Transactions::Lasting,
        false => Transactions::Sole,
    };
    run(Caller::Analyze { verbose: option("verbose"), skip_locked: option("skip_locked") }, targets, transactions);
}

/// Collects one table with its partitions and children, or all tables.
pub fn analyze(table: Option<Oid>) {
    xact::require_writable(c"lpbound_analyze()");
    let Some(id) = table else { return run(Caller::FunctionForAll, all_tables(), Transactions::Lasting) };
    let class = Class::of(id).unwrap_or_else(|| Error::NoSuchTable(id).raise());
    if !is_collectable(&class) && class.kind() != sys::RELKIND_PARTITIONED_TABLE {
        Error::NotCollectable(class).raise();
    } else if !class.may_analyze() {
        Error::NotOwner(class).raise();
    }
    run(Caller::Function, lookup::family_of(id).into_iter().map(Target::whole).collect(), Transactions::Lasting);
}

pub fn run(caller: Caller, mut targets: Vec<Target>, transactions: Transactions) {
    if caller != Caller::Worker {
        targets.sort_by_key(|target| target.table.to_u32());
    }
    if transactions == Transactions::Own {
        // VACUUM's last transaction holds a lock that every other VACUUM needs.
        xact::commit_and_continue();
    }
    let mut command = Command { caller, transactions, collected: FxHashSet::default(), linked: Vec::new(), pages: 0 };
    for target in targets {
        if Class::of(target.table).is_some_and(|class| is_collectable(&class) && class.may_analyze()) {
            let outcome = command.step(target.table, |command| command.collect(&target));
            if let Err(Some(note)) = outcome {
                let _ = command.step(target.table, |command| command.note(target.table, &note));
            }
        }
    }
    if let Some(&any) = command.collected.iter().next() {
        let affected = command.step(any, |command| {
            let mut tables: Vec<Oid> = command.collected.iter().copied().collect();
            tables.sort_by_key(|table| table.to_u32());
            let roles = Catalog::for_writing(false).ok()?.roles_near(&tables, &command.linked);
            Some(witnesses::affected(&roles, &command.collected))
        });
        for referenced in affected.ok().flatten().unwrap_or_default() {
            if command.transactions == Transactions::Sole && !command.collected.contains(&referenced.table) {
                xact::leave_snapshot();
                xact::commit_and_continue();
                command.transactions = Transactions::Own;
            }
            let _ = command.step(referenced.table, |command| command.link(&referenced));
        }
    }
}

struct Command {
    caller: Caller,
    transactions: Transactions,
    /// The collected tables that can refer to others, or be referred to.
    collected: FxHashSet<Oid>,
    /// Those that foreign keys link them with.
    linked: Vec<Oid>,
    /// The size of the collected tables.
    pages: u64,
}

impl Command {
    /// Runs one piece of work on a table. A failure is reported, and comes back as a note for
    /// `lpbound_status` if trying again soon would not help.
    fn step<T>(&mut self, table: Oid, work: impl FnOnce(&mut Command) -> T) -> Result<T, Option<String>> {
        let outcome = xact::attempt(|| work(self)).map_err(|report| self.failed(table, *report));
        if self.transactions == Transactions::Own {
            xact::commit_and_continue();
        }
        outcome
    }

    fn failed(&self, table: Oid, report: Report) -> Option<String> {
        if self.caller == Caller::Function || report.is(Code::ERRCODE_QUERY_CANCELED) {
            report.raise();
        }
        let passing = report.is(Code::ERRCODE_LOCK_NOT_AVAILABLE) || report.is(Code::ERRCODE_T_R_DEADLOCK_DETECTED);
        let is_optional = self.caller == Caller::Worker || report.message() == Error::GaveWay.report().message();
        if !(passing && is_optional) {
            let name = Class::of(table).map_or_else(|| table.to_u32().to_string(), |class| class.name());
            let message = format!("could not collect lpbound statistics for \"{name}\": {}", report.message());
            error::warning(&message, "Its earlier statistics, if any, are kept.");
        }
        // The message may quote a value, and others than the owner can read the note.
        (!passing).then(|| format!("collection failed with SQLSTATE {}", report.sqlstate()))
    }

    fn is_explicit(&self) -> bool {
        matches!(self.caller, Caller::Function | Caller::FunctionForAll)
    }

    /// `None` unless ANALYZE's lock on a table can be had without a wait, or a lasting lock, that
    /// PostgreSQL's own ANALYZE would have spared the caller.
    fn open(&self, table: Oid, is_named: bool) -> Option<Table> {
        let waits = is_named && !matches!(self.caller, Caller::Worker | Caller::Analyze { skip_locked: true, .. });
        let may_lock = match self.transactions {
            Transactions::Lasting if self.is_explicit() => is_named || !xact::in_block(),
            transactions => transactions != Transactions::Lasting,
        };
        if !may_lock && !Table::is_locked_by_us(table, ANALYZE_LOCK) {
            return None;
        }
        // The owner may have changed during the wait.
        Table::open(table, ANALYZE_LOCK, waits).filter(|table| table.class().may_analyze())
    }

    fn catalog(&self) -> Option<Catalog> {
        match Catalog::for_writing(self.is_explicit()) {
            Ok(catalog) => Some(catalog),
            Err(Missing::Locked) => Error::CatalogLocked.raise(),
            Err(_) if self.is_explicit() => Error::NotInstalled.raise(),
            // Under ANALYZE or the worker, the extension may just have been dropped.
            Err(_) => None,
        }
    }

    /// It gives way where PostgreSQL would not have held the table's lock.
    fn monitor<'a>(&self, table: &'a Table, is_named: bool) -> Monitor<'a> {
        let gives_way = self.caller == Caller::Worker || (!is_named && self.transactions != Transactions::Lasting);
        if gives_way { Monitor::giving_way(table) } else { Monitor::new(table) }
    }

    fn note(&self, table: Oid, note: &str) {
        if let Some((_locked, catalog)) = self.open(table, false).and_then(|table| Some((table, self.catalog()?))) {
            catalog.put_note(table, note);
        }
    }

    fn collect(&mut self, target: &Target) {
        let Some(table) = self.open(target.table, target.is_analyzed) else { return };
        let (class, start) = (table.class(), Instant::now());
        if class.kind() == sys::RELKIND_MATVIEW && !class.relispopulated {
            return;
        }
        let bytes = if class.kind() == sys::RELKIND_FOREIGN_TABLE {
            class.relpages.max(0) as u64 * u64::from(sys::BLCKSZ)
        } else {
            table.bytes()
        };
        let is_limited = || !self.is_explicit() && (self.caller != Caller::Worker || settings::limits_the_worker());
        if bytes > settings::max_table_size() && is_limited() {
            let level = if self.caller == Caller::Worker { sys::LOG } else { sys::NOTICE };
            Error::TooLarge(class).report().send(level);
            return self.note(class.oid, TOO_LARGE);
        }
        let verbose = matches!(self.caller, Caller::Analyze { verbose: true, .. });
        let level = if verbose { sys::INFO } else { sys::DEBUG2 };
        error::say(level, &format!("lpbound: collecting {}", class.qualified_name()));
        let collected = xact::as_owner(class.relowner, || {
            table::collect(&table, target.columns.as_deref(), &self.monitor(&table, target.is_analyzed))
        });
        let Some(catalog) = self.catalog() else { return };
        catalog.put_collected(class.oid, &collected);
        if collected.roles.is_some() {
            self.collected.insert(class.oid);
            self.linked.extend(table.linked_tables());
            self.pages += table.pages();
        }
        let (summary, time) = (&collected.summary, start.elapsed().as_secs_f64());
        let counts =
            format!("{} rows, {} columns, {} column groups", summary.rows, summary.columns.len(), summary.groups.len());
        error::say(level, &format!("lpbound: \"{}\": {counts} in {time:.2} s", class.name()));
    }

    fn link(&self, referenced: &witnesses::Referenced) {
        /// A table that the command did not name is scanned only up to this size, or the command's own.
        const SMALL: u64 = (64 << 20) / sys::BLCKSZ as u64;
        let named = self.collected.contains(&referenced.table);
        if !named && !Class::of(referenced.table).is_some_and(|class| class.may_analyze() && !class.is_temporary()) {
            return;
        }
        let Some(table) = self.open(referenced.table, named) else { return };
        let find = || witnesses::find(&table, referenced, || self.monitor(&table, named));
        let found =
            (named || table.pages() <= self.pages.max(SMALL)).then(|| xact::as_owner(table.class().relowner, find));
        match found.flatten().and_then(|bytes| Some((bytes, self.catalog()?))) {
            Some((bytes, catalog)) => catalog.put_witnesses(referenced.table, &bytes),
            None => table.unlock(ANALYZE_LOCK),
        }
    }
}
