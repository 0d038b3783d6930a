//! Tells statements apart, and the runs of one statement.

use super::past_runs::Situation;
use crate::catalog::counters;
use crate::catalog::pins::{self, Pin};
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::plan::{Plan, Statement};
use crate::pg::running::execution::Execution;
use crate::pg::storage::activity;
use crate::pg::storage::table::Table;
use crate::pg::{lookup, sys, xact};
use crate::planner::Recipe;
use rustc_hash::{FxHashSet, FxHasher};
use std::cell::Cell;
use std::ffi::CString;
use std::hash::{Hash, Hasher};

/// That of `pg_stat_statements`, also where the server computes none.
pub fn query_id(execution: Execution, recipe: &Recipe) -> i64 {
    thread_local!(static LAST: Cell<(u32, i64)> = const { Cell::new((0, 0)) });
    if LAST.get().0 != recipe.tag {
        LAST.set((recipe.tag, execution.arguments(recipe.options).identify(recipe.query)));
    }
    LAST.get().1
}

/// It is quick in a database that has no pins.
pub fn pin_of(execution: Execution, recipe: &Recipe) -> Option<Pin> {
    pins::all()?.get(&query_id(execution, recipe)).copied()
}

/// A quick hash, which is the same for all runs of a statement, and for others on the same tables.
pub fn signature(recipe: &Recipe) -> u64 {
    let mut hasher = FxHasher::default();
    lookup::current_database().hash(&mut hasher);
    recipe.query.rtable().for_each(|entry| (entry.relid, entry.rtekind).hash(&mut hasher));
    hasher.finish()
}

/// The value that a call of `current_setting` gives, as in a policy that picks a tenant's rows.
fn setting_read_by(node: Node) -> Option<String> {
    const READERS: [u32; 2] = [sys::F_CURRENT_SETTING_TEXT, sys::F_CURRENT_SETTING_TEXT_BOOL];
    let call = node.cast::<sys::FuncExpr>().filter(|call| READERS.contains(&call.funcid.to_u32()))?;
    let name = CString::new(call.args().next()?.cast::<sys::Const>()?.value()?.text()?).ok()?;
    // Only the server's own settings, which have no dot, may be forbidden to read.
    name.to_bytes().contains(&b'.').then(|| xact::optional_setting(&name))?
}

pub fn situation(execution: Execution, first: Statement, recipe: &Recipe) -> Situation {
    let (nodes, [mut tables, mut values, mut shape]) = (recipe.query.node().descendants(), <[FxHasher; 3]>::default());
    let is_table = |entry: &Ptr<sys::RangeTblEntry>| entry.rtekind == sys::RTEKind::RTE_RELATION;
    for entry in
        nodes.iter().filter_map(|node| node.cast::<sys::Query>()).flat_map(|level| level.rtable()).filter(is_table)
    {
        let indexes = Table::open(entry.relid, sys::AccessShareLock as i32, false).map(|table| table.index_ids());
        (entry.relid, indexes, activity::last_analyzed(entry.relid)).hash(&mut tables);
    }
    execution.arguments(recipe.options).hash_values(&nodes, &mut values);
    nodes.into_iter().filter_map(setting_read_by).for_each(|value| value.hash(&mut values));
    first.nodes().for_each(|node| node.shape().hash(&mut shape));
    // The target of an INSERT is not scanned, and its rows change no plan's time.
    let scanned: FxHashSet<usize> = first.nodes().flat_map(Plan::scanned).collect();
    let read = (1..).zip(first.rtable()).filter(|(index, entry)| is_table(entry) && scanned.contains(index));
    let writes = read.map(|(_, entry)| counters::writes_so_far(entry.relid)).fold(0, u64::wrapping_add);
    Situation {
        tables: tables.finish(),
        values: values.finish(),
        shape: shape.finish(),
        is_generic: recipe.is_generic,
        rows: recipe.tally.rows,
        writes,
    }
}
