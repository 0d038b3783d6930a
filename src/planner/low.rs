//! Where a high estimate is the hopeful one.
//!
//! Under a LIMIT or an EXISTS, the planner divides a plan's cost by its rows, so more rows make a slow
//! plan look quick. And it hashes a subquery only if its rows fit in memory, and else runs it again for
//! each row. So the result of such a level is planned with its *low* rows: PostgreSQL's own estimate,
//! unless ours is less. The joins below that result keep ours.

use crate::pg::node::{Rel, Root};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

pub fn wants_low_output(root: Root) -> bool {
    root.stops_early() || root.is_in_expression()
}

/// Whether a level wants low rows, and its result is that of its joins.
pub fn wants_low_input(root: Root) -> bool {
    let query = root.parse();
    wants_low_output(root) && !query.hasAggs && query.groupClause.is_null() && query.distinctClause.is_null()
}

#[derive(Clone, Copy)]
struct Output {
    low: f64,
    planned: f64,
}

/// The rows of each level's result, by the level's address.
#[derive(Default)]
pub struct Outputs(RefCell<FxHashMap<usize, Output>>);

impl Outputs {
    pub fn set(&self, root: Root, low: f64, planned: f64) {
        self.0.borrow_mut().insert(root.address(), Output { low: low.min(planned), planned });
    }

    fn get(&self, root: Root) -> Output {
        if let Some(&known) = self.0.borrow().get(&root.address()) {
            return known;
        }
        // A level without a join passes on the rows of one scan, or those of a set operation's arms.
        let (low, planned) =
            root.base_rels().fold((0.0, 0.0), |sum, rel| (sum.0 + self.low_rows(root, rel), sum.1 + rel.rows));
        self.set(root, low, planned);
        Output { low, planned }
    }

    /// The rows of a scan, had no level that it reads been raised.
    pub fn low_rows(&self, root: Root, rel: Rel) -> f64 {
        let entry = root.entry(rel);
        let rows = match root.source_of(rel).map(|source| self.get(source)) {
            Some(Output { low, planned }) if low < planned => rel.rows * low / planned,
            None if entry.inh && entry.subquery().is_some() => {
                rel.members(root).map(|arm| self.low_rows(root, arm)).sum()
            }
            _ => rel.rows,
        };
        rows.round().max(1.0).min(rel.rows)
    }

    /// The groups of a level, of which the planner has estimated this many from raised rows.
    pub fn low_groups(&self, root: Root, groups: f64) -> f64 {
        match self.get(root) {
            Output { low, planned } if low < planned => groups.min(low),
            _ => groups,
        }
    }
}
