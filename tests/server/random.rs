//! Random queries over random tables. `make fuzz` runs many more.

use crate::*;
use lpbound_harness::check::Tally;
use lpbound_harness::random_tables;

fn tally(settings: &[&str], queries: usize) -> Tally {
    let (_server, mut db) = start_with(settings, "SET max_parallel_workers_per_gather = 0");
    random_tables::prepare(&mut db);
    let tally = Tally::run(&mut db, 0, queries);
    assert!(db.value::<usize>("SELECT count(*) FROM public.lpbound_switches") > queries / 20);
    tally
}

#[test]
fn no_bound_is_below_its_count() {
    let tally = tally(&[], 2500);
    assert!(tally.faults.is_empty(), "{}", tally.faults.join("\n"));
    assert!(tally.exact > 100 && tally.skipped < tally.checked / 4, "{tally:?}");
}

/// The check can fail: without counts of the writes, bounds are not widened by them.
#[test]
fn a_broken_rule_is_found() {
    assert!(tally(&["track_counts = off"], 2000).faults.iter().any(|fault| fault.contains("is below")));
}
