//! Which tables a command collects, in which transactions, and what a failure means.

use super::monitor::Monitor;
use super::{table, witnesses};
use crate::catalog::{self, Catalog};
use crate::error::{self, Error};
use crate::pg::error::Report;
use crate::pg::lookup::{self, Class};
use crate::pg::node::Ptr;
use crate::pg::storage::table::{ANALYZE_LOCK, Table};
use crate::pg::{Oid, sys, xact};
use crate::settings;
use pgrx::PgSqlErrorCode as Code;
use rustc_hash::FxHashSet;
use std::time::Instant;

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
    classes.map(|class| Target { table: class.oid, columns: None }).collect()
}

/// Collects what an ANALYZE or VACUUM ANALYZE has just analyzed.
pub fn after_vacuum(statement: Ptr<sys::VacuumStmt>) {
    let option =
        |name: &str| statement.options().filter(|option| option.defname() == name).last().is_some_and(Ptr::is_on);
    if (statement.is_vacuumcmd && !option("analyze")) || !catalog::is_installed() {
        return;
    }
    let mut targets = if statement.rels().next().is_none() { all_tables() } else { Vec::new() };
    for named in statement.rels() {
        let Some((name, id)) = named.relation().and_then(|name| Some((name, name.resolve()?))) else { continue };
        let columns: Option<Vec<String>> =
            named.va_cols().next().map(|_| named.va_cols().map(|column| column.sval()).collect());
        let tables = if name.inh { lookup::family_of(id) } else { vec![id] };
        targets.extend(tables.into_iter().map(|table| Target { table, columns: columns.clone() }));
    }
    // The command has no snapshot left exactly when it ran in transactions of its own.
    run(
        Caller::Analyze { verbose: option("verbose"), skip_locked: option("skip_locked") },
        targets,
        !xact::has_snapshot(),
    );
}

/// Collects one table with its partitions and children, or all tables.
pub fn analyze(table: Option<Oid>) {
    xact::require_writable(c"lpbound_analyze()");
    let Some(id) = table else { return run(Caller::FunctionForAll, all_tables(), false) };
    let class = Class::of(id).unwrap_or_else(|| Error::NoSuchTable(id).raise());
    if !is_collectable(&class) && class.kind() != sys::RELKIND_PARTITIONED_TABLE {
        Error::NotCollectable(class).raise();
    } else if !class.may_analyze() {
        Error::NotOwner(class).raise();
    }
    run(
        Caller::Function,
        lookup::family_of(id).into_iter().map(|table| Target { table, columns: None }).collect(),
        false,
    );
}

/// With `commits`, each table has a transaction of its own, so that its lock is soon given up.
pub fn run(caller: Caller, mut targets: Vec<Target>, commits: bool) {
    targets.sort_by_key(|target| target.table.to_u32());
    if commits {
        // VACUUM's last transaction holds a lock that every other VACUUM needs.
        xact::commit_and_continue();
    }
    let mut command =
        Command { caller, commits, in_block: xact::in_block(), collected: FxHashSet::default(), pages: None };
    for target in targets {
        if Class::of(target.table).is_some_and(|class| is_collectable(&class) && class.may_analyze()) {
            let outcome = command.step(target.table, |command| command.collect(&target));
            if let Err(Some(note)) = outcome {
                let _ = command.step(target.table, |command| command.note(target.table, &note));
            }
        }
    }
    if let Some(&any) = command.collected.iter().next() {
        let affected = command
            .step(any, |command| Some(witnesses::affected(&Catalog::for_writing()?.roles(), &command.collected)));
        for referenced in affected.ok().flatten().unwrap_or_default() {
            let _ = command.step(referenced.table, |command| command.link(&referenced));
        }
    }
}

struct Command {
    caller: Caller,
    commits: bool,
    in_block: bool,
    /// The collected tables that can refer to others, or be referred to.
    collected: FxHashSet<Oid>,
    /// The size of the collected tables that are not temporary. Only those are worth scanning others for.
    pages: Option<u64>,
}

impl Command {
    /// Runs one piece of work on a table. A failure is reported, and comes back as a note for
    /// `lpbound_status` if trying again soon would not help.
    fn step<T>(&mut self, table: Oid, work: impl FnOnce(&mut Command) -> T) -> Result<T, Option<String>> {
        let outcome = xact::attempt(|| work(self)).map_err(|report| self.failed(table, *report));
        if self.commits {
            xact::commit_and_continue();
        }
        outcome
    }

    fn failed(&self, table: Oid, report: Report) -> Option<String> {
        if self.caller == Caller::Function || report.is(Code::ERRCODE_QUERY_CANCELED) {
            report.raise();
        }
        let passing = report.is(Code::ERRCODE_LOCK_NOT_AVAILABLE) || report.is(Code::ERRCODE_T_R_DEADLOCK_DETECTED);
        if !(passing && self.caller == Caller::Worker) {
            let name = Class::of(table).map_or_else(|| table.to_u32().to_string(), |class| class.name());
            let message = format!("could not collect lpbound statistics for \"{name}\": {}", report.message());
            error::warning(&message, "Its earlier statistics, if any, are kept.");
        }
        // The message may quote a value, and others than the owner can read the note.
        (!passing).then(|| format!("collection failed with SQLSTATE {}", report.sqlstate()))
    }

    fn open(&self, table: Oid, may_wait: bool) -> Option<Table> {
        let waits = !matches!(self.caller, Caller::Worker | Caller::Analyze { skip_locked: true, .. });
        // The owner may have changed during the wait.
        Table::open(table, ANALYZE_LOCK, may_wait && waits).filter(|table| table.class().may_analyze())
    }

    fn catalog(&self) -> Option<Catalog> {
        let catalog = Catalog::for_writing();
        // Under ANALYZE or the worker, the extension may just have been dropped.
        if catalog.is_none() && matches!(self.caller, Caller::Function | Caller::FunctionForAll) {
            Error::NotInstalled.raise();
        }
        catalog
    }

    fn note(&self, table: Oid, note: &str) {
        if let Some((_locked, catalog)) = self.open(table, false).and_then(|table| Some((table, self.catalog()?))) {
            catalog.put_note(table, note);
        }
    }

    fn collect(&mut self, target: &Target) {
        let Some(table) = self.open(target.table, true) else { return };
        let (class, start) = (table.class(), Instant::now());
        if class.kind() == sys::RELKIND_MATVIEW && !class.relispopulated {
            return;
        }
        let pages =
            if class.kind() == sys::RELKIND_FOREIGN_TABLE { class.relpages.max(0) as u64 } else { table.pages() };
        let implicit = matches!(self.caller, Caller::Analyze { .. } | Caller::Worker);
        if implicit && pages * u64::from(sys::BLCKSZ) > settings::max_table_size() {
            let level = if self.caller == Caller::Worker { sys::LOG } else { sys::NOTICE };
            Error::TooLarge(class).report().send(level);
            return self.note(class.oid, "larger than lpbound.max_table_size");
        }
        let verbose = matches!(self.caller, Caller::Analyze { verbose: true, .. });
        let level = if verbose { sys::INFO } else { sys::DEBUG2 };
        error::say(level, &format!("lpbound: collecting {}", class.qualified_name()));
        let collected = xact::as_owner(class.relowner, || {
            table::collect(&table, target.columns.as_deref(), &Monitor::new(&table, self.caller == Caller::Worker))
        });
        let Some(catalog) = self.catalog() else { return };
        catalog.put_collected(class.oid, &collected);
        self.collected.extend(collected.roles.as_ref().map(|_| class.oid));
        if !class.is_temporary() {
            self.pages = Some(self.pages.unwrap_or(0) + pages);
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
        if !named {
            // A further lock that lasts through a transaction block could deadlock where ANALYZE does not.
            let Some(table) = Table::open(referenced.table, sys::AccessShareLock as i32, false) else { return };
            let allowed = self.pages.is_some_and(|pages| table.pages() <= pages.max(SMALL))
                && table.class().may_analyze()
                && (!self.in_block || table.is_locked(ANALYZE_LOCK));
            table.unlock(sys::AccessShareLock as i32);
            if !allowed {
                return;
            }
        }
        let Some(table) = self.open(referenced.table, named) else { return };
        let found = xact::as_owner(table.class().relowner, || {
            witnesses::find(&table, referenced, self.caller == Caller::Worker)
        });
        match found.and_then(|bytes| Some((bytes, self.catalog()?))) {
            Some((bytes, catalog)) => catalog.put_witnesses(referenced.table, &bytes),
            None => table.unlock(ANALYZE_LOCK),
        }
    }
}
