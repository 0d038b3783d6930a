//! From the planner's state for a query to the core's model of it.
//!
//! Translation starts after PostgreSQL has expanded views, pulled up subqueries, folded constants,
//! pruned partitions and built equivalence classes. The planner hook and the SQL functions both
//! use it, so they cannot disagree. Whatever is left out can only add rows.

mod column;
mod filter;
mod level;
mod query;
mod relation;
mod table;

pub use level::Model;
pub use query::Stage;

use crate::catalog::Changes;
use crate::error::Error;
use crate::pg;
use crate::pg::Oid;
use crate::pg::lookup::Class;
use crate::pg::node::{Node, Root};
use lpbound_core::model::{Bound, Options, Relation};
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// What the result is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// An estimate. It follows a table's growth, takes PostgreSQL's estimate for an input that has
    /// no bound, and never waits for a lock.
    Planning,
    /// A bound on the rows there are now, widened by the writes since collection.
    Bound,
    /// A bound on the rows as they were collected.
    AsCollected,
}

/// A clause that a bound does not use, or an input that has none.
#[derive(PartialEq)]
pub struct Ignored {
    pub clause: String,
    pub reason: &'static str,
}

pub struct Translator {
    purpose: Purpose,
    options: Options,
    /// Whether filters are applied.
    filters: bool,
    /// Filled only when proofs are asked for.
    pub ignored: Vec<Ignored>,
    /// The tables whose statistics were used, unless for planning.
    pub tables: Vec<(Class, Changes)>,
    /// The bound on the input of the top level's aggregate, if that has no GROUP BY.
    pub aggregated: Option<Bound>,
    /// For planning: the indexes of the first level's relations whose filters may ask for rows newer
    /// than any statistics, PostgreSQL's own included.
    pub guessed: Vec<usize>,
    /// For a join of partitions: each child relation of the first level, by its index.
    children: FxHashMap<usize, Rc<Relation>>,
    /// A CTE is translated once for each list of columns, however often it is named.
    ctes: FxHashMap<(usize, Vec<Option<i16>>), Relation>,
    depth: usize,
}

impl Translator {
    pub fn new(purpose: Purpose, norms: Option<Vec<f64>>, explain: bool) -> Translator {
        Translator {
            purpose,
            options: Options { norms, explain, interrupt: pg::check_interrupts },
            filters: true,
            ignored: Vec::new(),
            tables: Vec::new(),
            aggregated: None,
            guessed: Vec::new(),
            children: FxHashMap::default(),
            ctes: FxHashMap::default(),
            depth: 0,
        }
    }

    /// For planning, with the filters on the first level's tables left out.
    pub fn unfiltered() -> Translator {
        Translator { filters: false, ..Translator::new(Purpose::Planning, None, false) }
    }

    /// A bound on the rows of a whole query.
    pub fn bound(&mut self, root: Root) -> Result<Bound, Error> {
        Ok(self.query(root, &[])?.bound)
    }

    fn ignore(&mut self, root: Root, clause: Node, reason: &'static str) {
        self.note(|| clause.deparse(root), reason);
    }

    fn note(&mut self, clause: impl FnOnce() -> String, reason: &'static str) {
        let note = self.options.explain.then(|| Ignored { clause: clause(), reason });
        self.ignored.extend(note.filter(|note| !self.ignored.contains(note)));
    }

    /// Runs `work` one level further down in the query.
    fn nested<T>(&mut self, work: impl FnOnce(&mut Translator) -> Result<T, Error>) -> Result<T, Error> {
        if pg::xact::stack_is_too_deep() {
            return Err(Error::TooDeep);
        }
        pg::check_interrupts();
        self.depth += 1;
        let result = work(self);
        self.depth -= 1;
        result
    }
}

fn class_of(table: Oid) -> Result<Class, Error> {
    Class::of(table).ok_or(Error::NoSuchTable(table))
}
