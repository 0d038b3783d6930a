//! Reads a join's inputs, the small ones first, so that their keys can sift the rows of the large ones.

use super::exchange::Exchange;
use super::records::Scan;
use crate::join::plan::blueprint::Blueprint;
use crate::pg::storage::file::TempFile;
use crate::pg::{check_interrupts, memory};
use lpbound_core::evaluate::{Fingerprints, Intake};

/// Inputs that are read together, and the most rows that one is expected to have.
struct Group {
    inputs: Vec<usize>,
    rows: f64,
    is_partial: bool,
}

fn groups(scan: &Scan, blueprint: &Blueprint) -> Vec<Group> {
    let (inputs, mut groups): (Vec<_>, Vec<Group>) = (scan.inputs().collect(), Vec::new());
    for (at, &(rows, table)) in inputs.iter().enumerate() {
        let is_partial = blueprint.partial >> at & 1 == 1;
        // A worker's copy of the plan has whole numbers, and all must read in one order.
        let rows = rows.round_ties_even() * if is_partial { 2.0 } else { 1.0 };
        match groups
            .iter_mut()
            .find(|group| table.is_some() && inputs[group.inputs[0]].1 == table && group.is_partial == is_partial)
        {
            Some(group) => {
                group.inputs.push(at);
                group.rows = group.rows.max(rows);
            }
            None => groups.push(Group { inputs: vec![at], rows, is_partial }),
        }
    }
    // The rows of one process cannot sift those of all.
    let rank = |group: &Group| {
        if group.inputs.iter().any(|input| blueprint.private >> input & 1 == 1) { f64::INFINITY } else { group.rows }
    };
    groups.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
    groups
}

/// A join on strings, which may have to be read again, has no `exchange`.
pub fn read(scan: &mut Scan, blueprint: &Blueprint, mut exchange: Option<&mut Exchange>) -> Intake<TempFile> {
    let (groups, memory) = (groups(scan, blueprint), memory::hash_bytes());
    for seed in 0.. {
        let mut intake = Intake::new(scan.layouts(), blueprint.outers.clone(), memory, check_interrupts);
        let mut strings = Fingerprints::new(seed, 62, memory / 4, &check_interrupts);
        for Group { inputs, rows, is_partial } in &groups {
            let reads = exchange.as_mut().is_none_or(|exchange| exchange.reads(*is_partial));
            let shared: Vec<usize> =
                inputs.iter().copied().filter(|input| blueprint.private >> input & 1 == 0).collect();
            let mut team = exchange.as_deref_mut().filter(|_| !shared.is_empty());
            team.iter_mut().for_each(|team| intake.begin_round(*team));
            intake.begin(inputs, if reads { *rows } else { 0.0 });
            if reads {
                scan.read(inputs, &mut intake, &mut strings);
            }
            team.into_iter().for_each(|team| intake.pool(&shared, team));
            if !intake.end() {
                break;
            }
        }
        if strings.are_exact() {
            return intake;
        }
        intake.close();
        scan.rewind();
    }
    unreachable!("some seed tells all strings apart")
}
