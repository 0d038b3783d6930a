//! Offers the planner the multiway join where it is right.

use super::blueprint::{Blueprint, Form};
use super::cost::Cost;
use super::demand::Demand;
use super::estimate::Estimate;
use super::node::Offer;
use super::reading::Reading;
use super::shape::{Shape, is_plain_level};
use crate::pg::node::{Clause, Node, Rel, Root};
use crate::pg::planning::paths::{as_estimate, page_and_setup_costs, rows_of_one_process, unit_costs};
use crate::pg::sys;
use lpbound_core::evaluate::{OuterKind, Set, members};

/// With the leader, each has a bit of a word.
const MOST_WORKERS: i32 = 63;

/// Where the planner is with a join.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// It has only some of its paths.
    Within,
    /// It has all relations of its level, and all its paths.
    Top,
    /// The same, but the node is to be its only plan.
    Instead,
}

/// Whether the keys leave nothing for a clause to reject, but for hashes that collide.
fn is_keyed(shape: &Shape, clause: &Clause) -> bool {
    let is_key = |side: &Node| shape.keys.iter().any(|key| key.1.equals(*side));
    shape.classes.contains(&clause.parent_ec.addr()) && clause.equated().is_some_and(|sides| sides.iter().all(is_key))
}

/// The node for one join.
struct Candidate {
    root: Root,
    rel: Rel,
    shape: Shape,
    demand: Demand,
    cost: Cost,
    /// See [`Blueprint::is_sure`].
    is_sure: bool,
}

impl Candidate {
    fn new(root: Root, rel: Rel, shape: Shape, demand: Demand, estimate: &dyn Estimate) -> Candidate {
        let is_all_keyed = shape.clauses.iter().all(|clause| is_keyed(&shape, clause));
        let bound = match is_all_keyed {
            true => estimate.bound(&shape.inputs),
            false => shape.outers.is_empty().then(|| estimate.bound_by(&shape.inputs, &shape.classes)).flatten(),
        };
        let product = || shape.inputs.iter().map(|input| input.rows).product();
        let matches = bound.unwrap_or_else(|| if is_all_keyed { rel.rows } else { product() }).max(rel.rows);
        let of_some = |inputs: Set| {
            let rels: Vec<Rel> = members(inputs).map(|at| shape.inputs[at]).collect();
            is_all_keyed.then(|| estimate.bound(&rels)).flatten().unwrap_or(matches)
        };
        let cost = Cost::new(&shape, &demand, rel.rows, matches, &of_some);
        let is_sure = shape.clauses.is_empty()
            && !demand.lists_all()
            && (cost.is_linear || (bound.is_some() && demand.streams == [0]));
        Candidate { root, rel, shape, demand, cost, is_sure }
    }

    /// As many as PostgreSQL would give the largest scan, and one more each time that the search's cost is three times as much.
    fn workers(&self) -> i32 {
        let scans =
            self.shape.inputs.iter().filter_map(|input| input.best_partial_path()).map(|path| path.parallel_workers);
        let search = (self.cost.search / (4.0 * page_and_setup_costs().1).max(1.0)).log(3.0).ceil() as i32;
        // Strings are checked by one process, and so are the rows of several inputs listed.
        let is_shared = self.shape.keys.iter().all(|(key, _)| key.form != Form::Bytes)
            && self.demand.streams.iter().all(|free| free.count_ones() <= 1);
        scans.fold(search, i32::max).min(self.rel.most_workers()).clamp(0, MOST_WORKERS * i32::from(is_shared))
    }

    /// The input of which each process keeps its own part. A join is the union of those with each part of one input, unless
    /// that is the right side of an outer or semi join.
    fn private_input(&self, reading: &Reading) -> Option<usize> {
        let rights = self.shape.rights(&[OuterKind::Semi, OuterKind::Anti, OuterKind::Left]);
        let parted = members(reading.partial & !rights).filter(|_| self.cost.is_linear);
        parted.max_by(|&a, &b| self.shape.inputs[a].rows.total_cmp(&self.shape.inputs[b].rows))
    }

    /// The cost before its first row, and that of the rest, in each process.
    fn costs(&self, reading: &Reading, workers: i32) -> [f64; 2] {
        let (cost, inputs) = (&self.cost, &self.shape.inputs);
        let share = rows_of_one_process(1e6, workers) / 1e6;
        let all_rows: f64 = inputs.iter().map(|input| input.rows).sum();
        let private = self.private_input(reading).map_or(0.0, |at| inputs[at].rows / all_rows);
        // Each process gets the other records by way of files, and so waits for the last to start.
        let exchange = if workers > 0 { cost.exchange * (1.0 - private) + 2.0 * page_and_setup_costs().1 } else { 0.0 };
        let passes = cost.passes * (1.0 - private + private * share);
        let (testing_once, testing_a_row) = self.root.testing_costs(&self.shape.clauses);
        let startup = reading.cost + cost.intake * share + exchange + passes + testing_once;
        let search = cost.search * share;
        let rows = cost.of_rows(testing_a_row) * share;
        // A count is known only at the end.
        if self.demand.streams == [0] { [startup + search, rows] } else { [startup, search + rows] }
    }

    fn add_path(&self, reading: Reading, workers: i32) {
        let Candidate { root, rel, shape, demand, .. } = self;
        let blueprint = Blueprint {
            rows: rel.rows,
            repeats: demand.repeats,
            is_aggregated: demand.is_aggregated,
            is_sure: self.is_sure,
            is_read_whole: demand.is_aggregated || root.tuple_fraction <= 0.0,
            partial: reading.partial,
            private: self.private_input(&reading).map_or(0, |at| 1 << at),
            keys: shape.keys.iter().map(|key| key.0).collect(),
            outers: shape.outers.clone(),
            streams: vec![Set::MAX],
        };
        let [startup, run] = self.costs(&reading, workers);
        let offer = Offer {
            children: reading.paths,
            expressions: shape.keys.iter().map(|key| key.1).collect(),
            blueprint,
            clauses: shape.clauses.clone(),
            rows: as_estimate(self.cost.given),
            startup,
            run,
            workers,
        };
        rel.add_multiway_path(*root, &offer);
    }

    fn add_paths(&self, serial: Reading) {
        self.add_path(serial, 0);
        let workers = self.workers();
        if let Some(reading) = (workers > 0).then(|| Reading::new(self.root, &self.shape.inputs, workers)).flatten() {
            self.add_path(reading, workers);
        }
    }

    /// Whether it is to be the join's only plan, where the best other one costs `rivals`.
    fn is_safest(&self, serial: &Reading, rivals: f64, is_blind: bool) -> bool {
        let query = self.root.parse();
        // A plan in the order of its groups gives the first ones early.
        let may_stop = self.root.tuple_fraction > 0.0 && !(query.hasAggs && query.groupClause.is_null());
        // The steps above the join see one number of rows for all its paths, so they favour none for giving fewer.
        let saved = (self.rel.rows - self.cost.given) * unit_costs().0;
        match is_blind {
            _ if may_stop => false,
            // Without statistics, a plan that also reads all the tables has nothing to be said for it.
            true => self.shape.clauses.is_empty() && rivals > serial.cost / 2.0,
            false => self.is_sure && serial.cost + self.cost.total() < rivals.min(1e9) + saved,
        }
    }
}

/// Within a larger join, the node is of use only where a join costs far more than reading its inputs.
fn is_expensive(root: Root, rel: Rel) -> bool {
    let scans = rel.relids().filter_map(|index| root.rel(index)?.best_path());
    rel.least_cost() >= 2.0 * scans.map(|path| path.total_cost + 3.0 * unit_costs().0 * path.rows).sum::<f64>()
}

/// Says whether it has added a path.
pub fn offer(root: Root, rel: Rel, place: Place, estimate: &dyn Estimate) -> Option<()> {
    // A foreign server that can do the join may also aggregate it.
    let is_own = rel.reloptkind == sys::RelOptKind::RELOPT_JOINREL && rel.fdwroutine.is_null() && !rel.is_empty();
    if !is_own || !is_plain_level(root) || (place == Place::Within && !is_expensive(root, rel)) {
        return None;
    }
    let shape = Shape::of(root, &rel.relids().collect::<Vec<usize>>())?;
    let demand = Demand::of(root, rel, &shape)?;
    let serial = Reading::new(root, &shape.inputs, 0)?;
    let rivals = rel.least_cost();
    if place != Place::Instead && serial.cost > 2.0 * (rivals + rel.rows * unit_costs().0) {
        return None;
    }
    let candidate = Candidate::new(root, rel, shape, demand, estimate);
    let is_only = place == Place::Instead || candidate.is_safest(&serial, rivals, estimate.is_blind(rel));
    // It lists an acyclic join about as fast as hash joins do, which give their first rows sooner.
    let only_lists = candidate.demand.lists_all() && !candidate.cost.is_cyclic;
    if only_lists && !is_only && rivals < 1.5 * (serial.cost + candidate.cost.total()) {
        return None;
    }
    match place {
        Place::Within => candidate.add_paths(serial),
        _ if is_only => rel.replace_paths(|| candidate.add_paths(serial)),
        _ => {
            candidate.add_paths(serial);
            rel.choose_paths();
        }
    }
    Some(())
}
