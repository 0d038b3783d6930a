//! When the planner's search for a join order is not worth its time.

use super::blueprint::Repeats;
use super::cost::{Cost, cost_of_batches};
use super::demand::Demand;
use super::reading::Reading;
use super::shape::Shape;
use crate::pg::node::Root;
use crate::pg::planning::paths::{page_and_setup_costs, unit_costs};
use lpbound_core::evaluate::{Set, all_below, cyclic_core};

/// From this many relations on, the search for a join order may take longer than the node.
pub const MANY: usize = 12;

/// The genetic optimizer builds some 500 orders of this many relations, and a search that JOIN clauses divide far fewer.
pub fn orders(relations: usize) -> f64 {
    if relations >= MANY { 500.0 } else { 20.0 }
}

/// The cost of reading all relations of a level, if one node is likely to have joined them before an order for them
/// is found. The planner is searching for that of `searched` relations just now.
pub fn spared_search(root: Root, searched: usize) -> Option<f64> {
    let relids: Vec<usize> = root.base_rels().map(|rel| rel.relid as usize).collect();
    let is_plain = relids.len() >= MANY
        && root.base_rels().all(|rel| rel.fdwroutine.is_null())
        && root.join_info_list.is_null()
        && !root.hasLateralRTEs;
    let shape = is_plain.then(|| Shape::of(root, &relids)).flatten().filter(|shape| shape.clauses.is_empty())?;
    let (sets, (tuple, operator)) = (shape.sets(), unit_costs());
    let reached = sets
        .iter()
        .fold(sets[0], |reached, _| sets.iter().filter(|&&set| set & reached != 0).fold(reached, |all, set| all | set));
    // Rows that it lists take no time that another plan would spare, unless there are dead ends, or only the first are wanted.
    let demand =
        Demand::of_level(root, &shape).filter(|demand| demand.streams.iter().all(|free| free.count_ones() <= 1));
    let is_fit = demand.is_some() || (cyclic_core(&sets, Set::MAX).count_ones() == 1 && root.tuple_fraction <= 0.0);
    let rows = || shape.inputs.iter().map(|input| input.rows);
    // The keys of its small inputs are likely to sift out most rows of the others.
    let own = demand.map(|_| rows().sum::<f64>() * operator / 4.0 + cost_of_batches(&shape)).unwrap_or_else(|| {
        let demand = Demand { repeats: Repeats::Each, is_aggregated: false, streams: vec![all_below(sets.len())] };
        let matches = rows().fold(0.0, f64::max);
        let cost = Cost::new(&shape, &demand, 1.0, matches, &|_| matches);
        cost.intake + cost.passes + cost.search
    });
    // Planning a join takes longer, the more equalities it could use.
    let pairs =
        (0..shape.variables).map(|variable| sets.iter().filter(|&&set| set >> variable & 1 == 1).count().pow(2) / 2);
    let search = orders(searched) * relids.len() as f64 * tuple * (200.0 + 10.0 * pairs.sum::<usize>() as f64);
    // A plan that reaches all by indexes from a few rows may be kept, and so be worth any search.
    let probes = rows().fold(f64::INFINITY, f64::min) * relids.len() as f64 * 8.0 * page_and_setup_costs().0;
    let most =
        if shape.inputs.iter().any(|input| input.indexlist().next().is_some()) { search.min(probes) } else { search };
    let is_connected = sets.iter().all(|set| set & reached != 0);
    let reading = (is_fit && is_connected).then(|| Reading::new(root, &shape.inputs, 0))??;
    (reading.cost + own < most).then_some(reading.cost)
}
