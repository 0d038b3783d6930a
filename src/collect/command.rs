//! In which order and transactions a command collects its tables, and what a failure means.

use super::monitor::Monitor;
use super::source::Source;
use super::{borrow, table, witnesses};
use crate::catalog::{self, Catalog};
use crate::error::{self, Error, Missing};
use crate::pg::error::Report;
use crate::pg::lookup::{self, Class};
use crate::pg::storage::table::{ANALYZE_LOCK, Table};
use crate::pg::{Oid, sys, xact};
use crate::settings;
use lpbound_core::summary::{Roles, find_links};
use pgrx::PgSqlErrorCode as Code;
use rustc_hash::FxHashSet;
use std::time::Instant;

/// A table that a command did not name is scanned only up to this size, or the command's own.
const SMALL_PAGES: u64 = (64 << 20) / sys::BLCKSZ as u64;
/// And only so many of them, for each purpose.
const MOST_OTHERS: usize = 8;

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
    /// Its own statistics will do, but not what it has borrowed.
    pub only_borrows: bool,
}

impl Target {
    pub fn whole(table: Oid) -> Target {
        Target { table, columns: None, is_analyzed: true, only_borrows: false }
    }
}

/// Whether a relation has rows that we can collect.
pub fn is_collectable(class: &Class) -> bool {
    matches!(
        class.kind(),
        sys::RELKIND_RELATION | sys::RELKIND_MATVIEW | sys::RELKIND_FOREIGN_TABLE | sys::RELKIND_PARTITIONED_TABLE
    ) && !class.is_system()
        && !class.is_foreign_temporary()
        && !catalog::is_own_table(class.oid)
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

pub fn run(caller: Caller, mut targets: Vec<Target>, transactions: Transactions) {
    if caller != Caller::Worker {
        targets.sort_by_key(|target| target.table.to_u32());
    }
    // A partitioned table comes after its partitions. One that is a partition itself is left to its parent.
    let is_partitioned =
        |table: Oid| Class::of(table).is_some_and(|class| class.kind() == sys::RELKIND_PARTITIONED_TABLE);
    targets.sort_by_cached_key(|target| is_partitioned(target.table));
    let parents: Vec<Oid> = targets.iter().map(|target| target.table).filter(|&table| is_partitioned(table)).collect();
    let below: FxHashSet<Oid> = parents.iter().flat_map(|&parent| lookup::family_of(parent).split_off(1)).collect();
    targets.retain(|target| !(below.contains(&target.table) && parents.contains(&target.table)));
    if transactions == Transactions::Own {
        // VACUUM's last transaction holds a lock that every other VACUUM needs.
        xact::commit_and_continue();
    }
    let mut command = Command { caller, transactions, collected: FxHashSet::default(), linked: Vec::new(), pages: 0 };
    for target in targets {
        if Class::of(target.table).is_some_and(|class| is_collectable(&class) && class.may_analyze()) {
            let outcome = command.step(target.table, Need::Required, |command| command.collect(&target));
            if let Err(Some(note)) = outcome {
                let _ = command.step(target.table, Need::Required, |command| command.note(target.table, &note));
            }
        }
    }
    command.relate();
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

/// Whether the caller has asked for a step.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Required,
    /// It only tightens bounds, which hold without it.
    Optional,
}

impl Command {
    /// Gathers what the collected tables, and a few others, need to know of each other.
    fn relate(&mut self) {
        let mut tables: Vec<Oid> = self.collected.iter().copied().collect();
        tables.sort_by_key(|table| table.to_u32());
        let Some(&any) = tables.first() else { return };
        let found = self.step(any, Need::Optional, |command| {
            let catalog = Catalog::for_writing(false).ok()?;
            let roles = catalog.roles_near(&tables, &command.linked);
            Some((witnesses::affected(&roles, &command.collected), command.borrowers(&catalog, &roles), roles))
        });
        let Ok(Some((affected, borrowers, roles))) = found else { return };
        for referenced in affected {
            self.step_aside(referenced.table, |command| command.link(&referenced));
        }
        for table in tables.into_iter().chain(borrowers) {
            self.step_aside(table, |command| command.borrow(table, &roles));
        }
    }

    /// Other tables that may borrow from the collected ones, and have not done so since those changed.
    fn borrowers(&self, catalog: &Catalog, roles: &[(u32, Roles)]) -> Vec<Oid> {
        let mut links: Vec<(bool, u32, u32)> = Vec::new();
        for ((referenced, _), list) in
            find_links(roles).into_iter().filter(|(key, _)| self.collected.contains(&key.0.into()))
        {
            links.extend(list.iter().map(|link| (!link.likely, link.table, referenced)));
        }
        links.sort_unstable();
        let is_due = |&(_, table, referenced): &(bool, u32, u32)| {
            let referenced_tables = catalog.referenced_tables(table.into());
            let mut references = referenced_tables.iter().filter(|known| known.table == referenced).peekable();
            references.peek().is_none() || references.any(borrow::is_outdated)
        };
        let mut seen = self.collected.clone();
        links.retain(|link| !seen.contains(&link.1.into()) && is_due(link) && seen.insert(link.1.into()));
        links.into_iter().take(MOST_OTHERS).map(|link| link.1.into()).collect()
    }

    /// A step on a table that the command may not have named, whose lock it must then not keep.
    fn step_aside(&mut self, table: Oid, work: impl FnOnce(&mut Command)) {
        if self.transactions == Transactions::Sole && !self.collected.contains(&table) {
            xact::leave_snapshot();
            xact::commit_and_continue();
            self.transactions = Transactions::Own;
        }
        let _ = self.step(table, Need::Optional, work);
    }

    /// Runs one piece of work on a table. A failure is reported, and comes back as a note for
    /// `lpbound_status` if trying again soon would not help.
    fn step<T: Send>(
        &mut self,
        table: Oid,
        need: Need,
        work: impl FnOnce(&mut Command) -> T,
    ) -> Result<T, Option<String>> {
        let outcome = xact::attempt(|| work(self)).map_err(|report| self.failed(table, need, *report));
        if self.transactions == Transactions::Own {
            xact::commit_and_continue();
        }
        outcome
    }

    fn failed(&self, table: Oid, need: Need, report: Report) -> Option<String> {
        let is_expected = match report.cause() {
            Some(Error::GaveWay) => need == Need::Optional || self.caller != Caller::Function,
            Some(Error::TooMuchToast) => need == Need::Optional,
            _ => false,
        };
        if is_expected {
            return None;
        } else if self.caller == Caller::Function || report.is(Code::ERRCODE_QUERY_CANCELED) {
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

    fn is_explicit(&self) -> bool {
        matches!(self.caller, Caller::Function | Caller::FunctionForAll)
    }

    /// The most bytes to read of a table that the command names.
    fn size_limit(&self) -> u64 {
        let is_limited = !self.is_explicit() && (self.caller != Caller::Worker || settings::limits_the_worker());
        if is_limited { settings::max_table_size() } else { u64::MAX }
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
        let source = Source::new(&table);
        if target.only_borrows {
            return self.add(&table, &source);
        }
        let is_foreign = class.kind() == sys::RELKIND_FOREIGN_TABLE;
        let bytes = if is_foreign { class.relpages.max(0) as u64 * u64::from(sys::BLCKSZ) } else { source.bytes() };
        if bytes > self.size_limit() {
            let level = if self.caller == Caller::Worker { sys::LOG } else { sys::NOTICE };
            // Its partitions' own statistics still bound a partitioned table.
            Error::TooLarge(class).report().send(if source.is_partitioned() { sys::DEBUG2 } else { level });
            return self.note(class.oid, TOO_LARGE);
        }
        let verbose = matches!(self.caller, Caller::Analyze { verbose: true, .. });
        let level = if verbose { sys::INFO } else { sys::DEBUG2 };
        error::say(level, &format!("lpbound: collecting {}", class.qualified_name()));
        let source = source.limited(self.size_limit());
        let collected = xact::as_owner(class.relowner, || {
            table::collect(&table, &source, target.columns.as_deref(), &self.monitor(&table, target.is_analyzed))
        });
        let Some(catalog) = self.catalog() else { return };
        catalog.put_collected(class.oid, &collected);
        if collected.roles.is_some() {
            self.add(&table, &source);
        }
        let (summary, time) = (&collected.summary, start.elapsed().as_secs_f64());
        let counts =
            format!("{} rows, {} columns, {} column groups", summary.rows, summary.columns.len(), summary.groups.len());
        error::say(level, &format!("lpbound: \"{}\": {counts} in {time:.2} s", class.name()));
    }

    fn add(&mut self, table: &Table, source: &Source) {
        self.collected.insert(source.class.oid);
        self.linked.extend(table.linked_tables());
        self.pages += source.pages;
    }

    /// Runs `work` as a table's owner if the table is free and not too large, and has `store` keep what that finds.
    fn visit<T: Send>(
        &self,
        id: Oid,
        work: impl for<'a> Fn(&Source, &dyn Fn() -> Monitor<'a>) -> Option<T>,
        store: impl FnOnce(Catalog, T),
    ) {
        let named = self.collected.contains(&id);
        if !named && !Class::of(id).is_some_and(|class| class.may_analyze() && !class.is_temporary()) {
            return;
        }
        let Some(table) = self.open(id, named) else { return };
        let most_bytes = if named { self.size_limit() } else { self.most_pages() * u64::from(sys::BLCKSZ) };
        let source = Source::new(&table).limited(most_bytes);
        let find = || source.despite_expressions(|| work(&source, &|| self.monitor(&table, named)));
        let found = (named || source.pages <= self.most_pages()).then(|| xact::as_owner(source.class.relowner, find));
        match found.flatten().and_then(|found| Some((self.catalog()?, found))) {
            Some((catalog, found)) => store(catalog, found),
            None => table.unlock(ANALYZE_LOCK),
        }
    }

    fn most_pages(&self) -> u64 {
        self.pages.max(SMALL_PAGES)
    }

    fn link(&self, referenced: &witnesses::Referenced) {
        let store = |catalog: Catalog, sections| catalog.put_witnesses(referenced.table, sections);
        self.visit(referenced.table, |source, monitor| witnesses::find(source, referenced, monitor), store);
    }

    fn borrow(&self, table: Oid, roles: &[(u32, Roles)]) {
        let Some((_, own)) = roles.iter().find(|(id, _)| *id == table.to_u32()) else { return };
        // What it can no longer borrow is given up, or the worker would try for ever.
        let has_references =
            || Catalog::read(false, |catalog| !catalog.referenced_tables(table).is_empty()).unwrap_or(false);
        self.visit(
            table,
            |source, monitor| {
                let most_pages = (2 * source.pages).max(self.most_pages());
                borrow::borrow(source, roles, most_pages, monitor).or_else(|| has_references().then(Default::default))
            },
            |catalog, borrowed| catalog.put_borrowed(table, own, &borrowed.referenced_tables, borrowed.sections),
        );
    }
}
