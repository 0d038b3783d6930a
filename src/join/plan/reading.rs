//! The scans by which the node reads its inputs.

use crate::pg::node::{Rel, Root};
use crate::pg::planning::paths::Path;
use crate::pg::planning::paths::rows_of_one_process;
use lpbound_core::evaluate::Set;

/// The paths by which the inputs are read, and what that costs a process.
pub struct Reading {
    pub paths: Vec<Path>,
    pub partial: Set,
    pub cost: f64,
}

impl Reading {
    pub fn new(root: Root, inputs: &[Rel], workers: i32) -> Option<Reading> {
        let best = |input: &Rel| match input.best_partial_path().filter(|_| workers > 0) {
            Some(path) => Some((path, true)),
            None => input.best_path().filter(|path| workers == 0 || path.parallel_safe).map(|path| (path, false)),
        };
        let mut paths: Vec<(Path, bool)> = inputs.iter().map(best).collect::<Option<_>>()?;
        let mut costs: Vec<f64> = paths.iter().map(|path| path.0.total_cost).collect();
        let table = |at: usize| {
            (inputs[at].relid > 0 && inputs[at].is_stored_table(root)).then(|| root.entry(inputs[at]).relid)
        };
        for first in
            (0..inputs.len()).filter(|&at| table(at).is_some() && (0..at).all(|before| table(before) != table(at)))
        {
            // Beside another scan of its table, an input costs only its filter.
            let (rows, is_partial) =
                (inputs[first].tuples, workers > 0 && inputs[first].consider_parallel && inputs[first].pages >= 64);
            let filter = |at: usize| {
                inputs[at].baserestrictcost.per_tuple * rows_of_one_process(rows, workers * i32::from(is_partial))
            };
            let members: Vec<usize> =
                (first..inputs.len()).filter(|&at| table(at) == table(first) && costs[at] > filter(at)).collect();
            let scan = |&at: &usize| inputs[at].sequential_path(root, workers * i32::from(is_partial));
            let Some(scans) =
                (members.len() > 1).then(|| members.iter().map(scan).collect::<Option<Vec<Path>>>()).flatten()
            else {
                continue;
            };
            let shared = scans[0].total_cost + members[1..].iter().map(|&at| filter(at)).sum::<f64>();
            if shared < members.iter().map(|&at| costs[at]).sum() {
                for (&at, scan) in members.iter().zip(scans) {
                    (paths[at], costs[at]) = ((scan, is_partial), shared / members.len() as f64);
                }
            }
        }
        let partial = paths.iter().rfold(0, |set, path| set << 1 | Set::from(path.1));
        Some(Reading { paths: paths.into_iter().map(|path| path.0).collect(), partial, cost: costs.iter().sum() })
    }
}
