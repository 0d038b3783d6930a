//! From the planner's state for a query to the core's model of it.
//!
//! Translation starts after PostgreSQL has expanded views, pulled up subqueries, folded constants,
//! pruned partitions and built equivalence classes. The planner hook and the SQL functions both
//! use it, so they cannot disagree. Whatever is left out can only add rows.

mod access;
mod basis;
mod borrowed;
mod clock;
mod column;
mod correlated;
mod counts;
mod drift;
mod filter;
mod inputs;
mod level;
pub mod names;
mod purpose;
mod query;
mod relation;
mod series;
mod size;
mod survey;
mod table;
mod writes;

pub use column::is_column;
pub use level::{Level, Model};
pub use purpose::Purpose;
pub use query::Stage;
pub use survey::{Repeated, Survey};
pub use table::{ScanBound, usable_statistics};
pub use writes::Written;

use crate::catalog::Recounts;
use crate::error::Error;
use crate::pg;
use crate::pg::Oid;
use crate::pg::lookup::Class;
use crate::pg::node::{Node, Root};
use crate::pg::planning::deparse::Deparser;
use counts::{Budget, Values};
use lpbound_core::model::{Bound, Options, Relation};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// What a planning takes of rows that the statistics do not describe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Outlook {
    /// They are like the others.
    #[default]
    Expected,
    /// Each write may have raised any norm, and any row of a table without statistics may pass.
    Worst,
}

/// The address of a level, and some columns of its result.
type LevelColumns = (usize, Vec<Option<i16>>);

/// What the translations for one planning share.
#[derive(Default)]
pub struct Shared {
    outlook: Outlook,
    /// A subquery or CTE is translated once for each list of columns, however many levels read it.
    derived: RefCell<FxHashMap<LevelColumns, Relation>>,
    /// The values that a column of a level's result may have, by the level's address and the column's number.
    outputs: RefCell<FxHashMap<(usize, i16), Rc<Values>>>,
    budget: Budget,
    recounts: Cell<Recounts>,
    /// Whether the worst outlook has changed any bound.
    pub widened: Cell<bool>,
}

impl Shared {
    pub fn new(outlook: Outlook) -> Rc<Shared> {
        Rc::new(Shared { outlook, budget: Budget::for_planning(), ..Shared::default() })
    }

    fn output_values(&self, root: Root, number: i16) -> Option<Rc<Values>> {
        self.outputs.borrow().get(&(root.address(), number)).cloned()
    }
}

/// The filters that are applied to the first level's tables.
enum Kept {
    All,
    /// By their addresses.
    Only(Vec<usize>),
    /// Those that are the same in each run of the level.
    Uncorrelated,
}

/// A clause that a bound does not use, or an input that has none.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Ignored {
    pub clause: String,
    pub reason: &'static str,
}

pub struct Translator {
    purpose: Purpose,
    options: Options,
    shared: Rc<Shared>,
    kept: Kept,
    /// Filled only when proofs are asked for.
    pub ignored: Vec<Ignored>,
    noted: FxHashSet<Ignored>,
    /// By the address of each level.
    deparsers: FxHashMap<usize, Deparser>,
    /// For a bound: whether no table has changed since its collection, if that is known.
    pub fresh: Option<bool>,
    /// The bound on the input of the top level's aggregate, if that has no GROUP BY.
    pub aggregated: Option<Bound>,
    /// For planning: the indexes of the first level's relations whose filters may ask for rows newer
    /// than any statistics, PostgreSQL's own included.
    pub guessed: Vec<usize>,
    /// For a join of partitions: each child relation of the first level, by its index.
    children: FxHashMap<usize, Rc<Relation>>,
    /// For the worst outlook: each table of the first level that has statistics, by its index.
    pub scans: FxHashMap<usize, ScanBound>,
    /// The tables that have statistics, by the addresses of their relations. Partitions are not among them.
    bases: FxHashMap<usize, Rc<basis::Basis>>,
    depth: usize,
}

impl Translator {
    pub fn new(purpose: Purpose) -> Translator {
        Translator {
            purpose,
            options: Options { interrupt: pg::check_interrupts, ..Options::default() },
            shared: Rc::default(),
            kept: Kept::All,
            ignored: Vec::new(),
            fresh: Some(true),
            noted: FxHashSet::default(),
            deparsers: FxHashMap::default(),
            aggregated: None,
            guessed: Vec::new(),
            children: FxHashMap::default(),
            scans: FxHashMap::default(),
            bases: FxHashMap::default(),
            depth: 0,
        }
    }

    pub fn for_planning(shared: &Rc<Shared>) -> Translator {
        Translator { shared: shared.clone(), ..Translator::new(Purpose::Planning) }
    }

    /// Uses exactly the norms for these p, if any are given.
    pub fn with_norms(mut self, norms: Option<Vec<f64>>) -> Translator {
        self.options.norms = norms;
        self
    }

    /// Gives proofs, and lists what it ignores.
    pub fn explaining(mut self) -> Translator {
        self.options.explain = true;
        self
    }

    /// Leaves out the filters on the first level's tables, but for these.
    pub fn with_only_filters(self, kept: Vec<usize>) -> Translator {
        Translator { kept: Kept::Only(kept), ..self }
    }

    fn fears_the_worst(&self) -> bool {
        self.shared.outlook == Outlook::Worst
    }

    fn ignore(&mut self, root: Root, clause: Node, reason: &'static str) {
        if self.options.explain {
            let deparser = *self.deparsers.entry(root.address()).or_insert_with(|| Deparser::new(root));
            self.note(|| deparser.sql(clause), reason);
        }
    }

    /// Takes back what has been said of a clause, since an index count has used it.
    fn heed(&mut self, root: Root, clause: Node) {
        if let Some(deparser) = self.deparsers.get(&root.address()) {
            let text = deparser.sql(clause);
            self.ignored.retain(|note| note.clause != text);
        }
    }

    fn note(&mut self, clause: impl FnOnce() -> String, reason: &'static str) {
        let note = self.options.explain.then(|| Ignored { clause: clause(), reason });
        self.ignored.extend(note.filter(|note| self.noted.insert(note.clone())));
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
