//! When the planner's search for a join order is not worth its time.

use super::aggregates::Aggregate;
use super::candidate::{Candidate, Level, is_key};
use crate::pg::node::{Node, Root};
use crate::pg::planning::paths::{page_and_setup_costs, unit_costs};

/// From this many relations on, the search for a join order may take longer than the node.
pub const MANY: usize = 12;

/// The genetic optimizer builds some 500 orders of this many relations, and a search that JOIN clauses divide far fewer.
pub fn orders(relations: usize) -> f64 {
    if relations >= MANY { 500.0 } else { 20.0 }
}

/// Whether a level gives a summary of its join's rows that the engine can make.
fn is_summarized(root: Root) -> bool {
    let query = root.parse();
    let outputs = root.processed_tlist().map(|entry| entry.expr()).chain(query.havingQual());
    let mut aggregates = outputs.flat_map(Node::descendants).filter_map(Node::cast);
    let is_grouped = query.hasAggs || !query.groupClause.is_null() || !query.distinctClause.is_null();
    is_grouped && aggregates.all(|aggregate: Aggregate| aggregate.kind().is_some())
}

/// The cost of the largest scan of a level, if the engine is likely to have joined all its relations before an order for them
/// is found. The planner is searching for that of `searched` relations just now.
pub fn spared_search(level: &Level, searched: usize) -> Option<f64> {
    let root = level.root;
    let count = root.base_rels().count();
    let is_plain =
        root.base_rels().all(|rel| rel.fdwroutine.is_null()) && root.join_info_list.is_null() && !root.hasLateralRTEs;
    if count < MANY || !is_plain || !root.rowMarks.is_null() {
        return None;
    }
    let mut candidate = Candidate::new(level, f64::INFINITY).ok().filter(|own| own.conditions.iter().all(is_key))?;
    candidate.want(|outputs| Ok(outputs.weight())).ok()?;
    let is_cyclic = candidate.variant(0).ok()?.compiled.program.searches();
    // Rows that it lists take no time that another plan would spare, unless there are dead ends, or only the first are wanted.
    let is_fit = is_summarized(root) || (!is_cyclic && root.tuple_fraction <= 0.0);

    let (inputs, (tuple, operator)) = (&candidate.terms.inputs, unit_costs());
    // The keys of its small inputs are likely to filter out most rows of the others.
    let own: f64 = candidate.readings.iter().map(|reading| reading.cost + reading.path.rows * operator / 4.0).sum();
    // Planning a join takes longer, the more equalities it could use.
    let pairs: usize = root.eq_classes().map(|class| class.ec_members().count().pow(2) / 2).sum();
    let search = orders(searched) * count as f64 * tuple * (200.0 + 10.0 * pairs as f64);
    // A plan that reaches all by indexes from a few rows may be kept, and so be worth any search.
    let probes = inputs.iter().map(|input| input.rows).fold(f64::INFINITY, f64::min)
        * count as f64
        * 8.0
        * page_and_setup_costs().0;
    let most = if inputs.iter().any(|input| input.indexlist().next().is_some()) { search.min(probes) } else { search };
    let scans = inputs.iter().filter_map(|input| input.best_path()).map(|path| path.total_cost);
    (is_fit && own < most).then(|| scans.fold(0.0, f64::max))
}
