//! The scans of a second plan. It runs only after PostgreSQL's estimates have failed, so it does not
//! count on a filter to pass fewer rows than it can, nor on those rows to come early.

use crate::pg::node::{Clause, Rel, Root};
use crate::pg::planning::statistic::StatisticCall;
use crate::pg::{lookup, sys};
use crate::translate::{Model, is_column, usable_statistics};

/// In a plan that avoids them, scans of a whole table or index cost this many times as much.
pub const WHOLE_SCAN_PENALTY: f64 = 1000.0;

/// Whether it is a stored table, of which more than one row may be wanted.
fn is_searched(root: Root, rel: Rel) -> bool {
    let is_at_cursor = |clause: Clause| clause.clause().type_ == sys::NodeTag::T_CurrentOfExpr;
    !rel.is_empty()
        && rel.is_stored_table(root)
        && !rel.is_fixed_by_key(root)
        && !rel.baserestrictinfo().any(is_at_cursor)
}

/// Whether it is the only table of its level, and another plan might filter it in another way.
pub fn has_choice(root: Root, rel: Rel) -> bool {
    let is_alone = root.base_rels().nth(1).is_none();
    let is_filtered = is_alone && !rel.indexlist.is_null() && !rel.baserestrictinfo.is_null();
    is_filtered && (root.stops_early() || rel.has_index_for_filters()) && is_searched(root, rel)
}

/// Where only the first rows are wanted, the planner takes a filter's matches to be spread evenly over a scan.
pub fn put_matches_last(root: Root, rel: Rel) {
    if root.tuple_fraction > 0.0 && !rel.baserestrictinfo.is_null() && is_searched(root, rel) {
        rel.recost_scan_paths(root, |path| {
            if path.param_info.is_null() && path.rejects_rows(rel) {
                path.put_matches_last();
            }
        });
    }
}

pub fn avoid_whole_scans(root: Root, rel: Rel) {
    if is_searched(root, rel) {
        rel.recost_scan_paths(root, |path| path.scale_costs(if path.reads_whole() { WHOLE_SCAN_PENALTY } else { 1.0 }));
    }
}

/// Gives all scans of a level their bounds. `built` is the one that has its paths already.
pub fn bound_all(root: Root, Model { level, translator }: &Model, built: Rel) {
    for rel in root.rels().filter(|&rel| is_searched(root, rel)) {
        match translator.scans.get(&(rel.relid as usize)) {
            Some(scan) => {
                // A table without statistics may have been counted in an index.
                if !level.has_statistics(level.places(rel.relids())) {
                    rel.baserestrictinfo().for_each(|clause| clause.set_selectivity(1.0));
                }
                scan.shares.iter().for_each(|&(clause, share)| clause.set_selectivity(share));
                rel.set_scan_rows(scan.rows);
            }
            None => {
                rel.baserestrictinfo().for_each(|clause| clause.set_selectivity(1.0));
                rel.set_scan_rows(rel.most_rows(root));
            }
        }
        if rel == built {
            rel.rebuild_scan_paths(root);
        }
    }
    for (&rel, relation) in level.rels().iter().zip(level.join.relations()) {
        let is_derived = root.entry(rel).inh || root.source_of(rel).is_some();
        if is_derived && !rel.is_empty() && relation.rows().is_finite() {
            rel.set_scan_rows(relation.rows());
        }
    }
}

/// All probes of an index together find the rows of the join, however those are spread over the keys.
pub fn correct_probes(Model { level, .. }: &Model, rel: Rel) {
    let Some(own) = level.set(rel.relids()) else { return };
    rel.set_probe_rows(|probe| {
        let outer = level.set(probe.ppi_req_outer())?;
        let probes = Some(level.join.bound(outer).rows).filter(|&probes| probes > 0.0 && probes.is_finite())?;
        let rows = level.join.bound(outer | own).rows / probes;
        // The bound sees nothing of other clauses, and without the index they may need a loop over all pairs.
        let is_seen = |clause: Clause| clause.equated().is_some_and(|sides| sides.into_iter().all(is_column));
        let is_inner = level.join.hidden(level.join.all()).is_empty();
        (rows < probe.ppi_rows || (is_inner && probe.ppi_clauses().all(is_seen))).then_some(rows)
    });
}

/// Puts a column's exact count of distinct values in the place of a sample's. The planner takes the
/// rows of an index probe from it, and the number of groups.
pub fn give_exact_distinct(call: StatisticCall) -> Option<()> {
    let table = call.entry.relid;
    let is_visible = || lookup::may_read_whole(table);
    let rel = call.rel().filter(|rel| call.column > 0 && rel.is_stored_table(call.root) && is_visible())?;
    let (statistics, (type_id, collation)) = (usable_statistics(table, rel)?, lookup::column_type(table, call.column)?);
    let (distinct, rows) =
        (statistics.column(call.column, type_id, collation)?.norms.get(0.0), statistics.summary.rows as f64);
    // As in `pg_stats`, a count that is likely to grow with the table is given as a negative share.
    call.answer(rel, if distinct > 0.1 * rows { -distinct / rows } else { distinct } as f32)
}
