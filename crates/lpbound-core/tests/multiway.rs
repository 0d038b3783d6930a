//! The multiway join's weights against those of a brute-force join, and its steps against its inputs.

mod spill;

use fastrand::Rng;
use lpbound_core::evaluate::batches::Layout;
use lpbound_core::evaluate::{Fingerprints, Intake, Multiway};
use spill::File;
use std::collections::BTreeMap;

/// An input's variables, and for each row its keys and then a payload.
type Table = (Vec<usize>, Vec<Vec<u64>>);
type Weights = BTreeMap<Vec<u64>, u64>;

/// The rows for each combination of the free tables' payloads, and the steps. With `parts`, in that many shares.
fn join(tables: &[Table], free: u64, memory: usize, parts: usize) -> (Weights, u64) {
    join_with(tables, free, memory, parts, None)
}

fn join_with(tables: &[Table], free: u64, memory: usize, parts: usize, patience: Option<f64>) -> (Weights, u64) {
    let (mut weights, mut steps) = (Weights::new(), 0);
    for part in 0..parts {
        let is_free = |input: usize| free >> input & 1 == 1;
        let mut intake = Intake::new(File::default(), memory);
        for (input, (variables, rows)) in tables.iter().enumerate() {
            intake.add_input(Layout { variables: variables.clone(), has_columns: is_free(input) }, |add| {
                for (keys, payload) in rows.iter().map(|row| row.split_at(variables.len())) {
                    add(&if is_free(input) { [keys, &[2, 1], payload].concat() } else { keys.to_vec() });
                }
            });
        }
        let (mut join, mut shares) = (Multiway::new(intake), 0..);
        let mut claim = || shares.next().unwrap() % parts == part;
        (join.patience, join.may_wait) = (patience.unwrap_or(join.patience), parts == 1);
        join.start(free, &mut claim);
        while let Some(weight) = join.advance(&mut claim) {
            let sum = weights
                .entry((0..free.count_ones() as usize).map(|place| join.payload(place)[0]).collect())
                .or_default();
            *sum = sum.saturating_add(weight);
        }
        steps += join.work().0.steps;
        join.close();
    }
    (weights, steps)
}

fn brute_force(tables: &[Table], free: u64) -> Weights {
    let mut partial = BTreeMap::from([(([None; 8], Vec::new()), 1)]);
    for (input, (variables, rows)) in tables.iter().enumerate() {
        let mut next = BTreeMap::new();
        for (((mut values, mut payloads), weight), row) in
            partial.iter().flat_map(|(key, &weight)| rows.iter().map(move |row| ((key.clone(), weight), row)))
        {
            if variables.iter().zip(row).all(|(&variable, &key)| *values[variable].get_or_insert(key) == key) {
                payloads.extend((free >> input & 1 == 1).then_some(row[variables.len()]));
                *next.entry((values, payloads)).or_default() += weight;
            }
        }
        partial = next;
    }
    let mut weights = Weights::new();
    partial.into_iter().for_each(|((_, payloads), weight)| *weights.entry(payloads).or_default() += weight);
    weights
}

#[test]
fn weights_are_those_of_a_brute_force_join_in_memory_spilled_and_shared() {
    let mut rng = Rng::with_seed(1);
    for round in 0..2500 {
        let (first, stride) = ([0, u64::MAX - 2][rng.usize(..2)], [1, 7, 1 << 40][rng.usize(..3)]);
        let (variables, is_graph, size) = (rng.usize(2..7), rng.bool(), if round % 50 == 0 { 120 } else { 14 });
        let table = |rng: &mut Rng| -> Table {
            let mut own: Vec<usize> = (0..variables).collect();
            rng.shuffle(&mut own);
            own.truncate(if is_graph { 2 } else { rng.usize(..4) });
            let range = if size > 14 && variables < 4 { 200 } else { rng.u64(2..5) };
            let row = |rng: &mut Rng| {
                (0..=own.len()).map(|_| first.wrapping_add(stride * rng.u64(..range).min(rng.u64(..range)))).collect()
            };
            let mut rows: Vec<Vec<u64>> = (0..rng.usize(..size)).map(|_| row(rng)).collect();
            if is_graph && round % 3 == 0 {
                rows.sort();
                rows.dedup_by(|a, b| a[..2] == b[..2]);
            }
            (own, rows)
        };
        let tables: Vec<Table> = (0..rng.usize(1..if size > 14 { 4 } else { 9 })).map(|_| table(&mut rng)).collect();
        let free = (0..rng.usize(..4)).fold(0, |set, _| set | 1 << rng.usize(..tables.len()));
        let (memory, parts) = ([3000, 1 << 20][rng.usize(..2)], rng.usize(1..3));
        let expected = brute_force(&tables, free);
        assert_eq!(join(&tables, free, memory, parts).0, expected, "{free} {memory} {parts} {tables:?}");
        for patience in [0.0, 0.05] {
            assert_eq!(
                join_with(&tables, free, memory, 1 + usize::from(round % 4 == 0), Some(patience)).0,
                expected,
                "{free} {memory} {patience} {tables:?}"
            );
        }
    }
}

fn edges(from: usize, to: usize, pairs: impl Iterator<Item = [u64; 2]>) -> Table {
    (vec![from, to], pairs.map(|[a, b]| vec![a, b, a]).collect())
}

#[test]
fn an_acyclic_count_takes_linear_time_also_when_it_spills() {
    for (size, memory) in [(1000, 1 << 24), (100_000, 1 << 24), (100_000, 1 << 16)] {
        // All rows meet in key zero. The other keys lie too far apart for arrays.
        let hub = || (1..=size).flat_map(|key| [[0, key << 30], [key << 30, 0]]);
        let (weights, steps) = join(&[edges(0, 1, hub()), edges(1, 2, hub()), edges(2, 3, hub())], 0, memory, 1);
        assert_eq!(weights[&Vec::new()], 2 * size * size);
        assert!(steps < 10 * 6 * size, "{steps}");
    }
}

#[test]
fn an_acyclic_join_takes_the_time_of_its_inputs_and_its_output() {
    let size = 20_000;
    // The first two, and the last two, join in size² rows. Only one row is in all three.
    let middle = (1..=size).flat_map(|key| [[0, key], [key, 0]]).chain([[size + 1; 2]]);
    let end = || (1..=size).map(|key| [key, 0]).chain([[1, size + 1]]);
    let (weights, steps) = join(&[edges(0, 1, end()), edges(1, 2, middle), edges(3, 2, end())], 0b111, 1 << 24, 1);
    assert!(weights.len() == 1 && steps < 40 * size, "{steps}");
}

#[test]
fn a_long_cycle_is_counted_without_listing_it_and_a_count_saturates() {
    let cycle = |length: usize| -> Vec<Table> {
        (0..length).map(|at| edges(at, (at + 1) % length, (0..900).map(|n| [n / 30, n % 30]))).collect()
    };
    let (weights, steps) = join(&cycle(10), 0, 1 << 24, 1);
    assert!(weights[&Vec::new()] == 30u64.pow(10) && steps < 10_000_000, "{steps}");
    assert_eq!(join(&cycle(14), 0, 1 << 24, 1).0[&Vec::new()], u64::MAX);
}

#[test]
fn strings_that_share_a_fingerprint_are_noticed() {
    let are_exact = |bits: u32| {
        let mut fingerprints = Fingerprints::<File>::new(0, bits, 1 << 14, &|| ());
        let words: Vec<u64> = (0..4000).map(|n| fingerprints.word(&vec![7; n % 2000])).collect();
        assert_eq!(words[..2000], words[2000..]);
        fingerprints.are_exact()
    };
    assert!(are_exact(62) && !are_exact(10));
}

#[test]
fn stored_tables_give_the_same_rows_under_fractional_proofs() {
    let mut rng = Rng::with_seed(2);
    for round in 0..240 {
        // Cycles of overlapping windows of two or three variables, with skewed keys.
        let (variables, width, range) = (rng.usize(3..7), rng.usize(2..4), rng.u64(3..9));
        let table = |first: usize| -> Table {
            let own: Vec<usize> = (0..width.min(variables - 1)).map(|at| (first + at) % variables).collect();
            let row = |_| {
                (0..=own.len()).map(|at| (0..1 + (at + first) % 3).map(|_| rng.u64(..range)).min().unwrap()).collect()
            };
            let mut rows: Vec<Vec<u64>> = (0..40).map(row).collect();
            rows.sort();
            rows.dedup_by(|a, b| a[..own.len()] == b[..own.len()]);
            (own, rows)
        };
        let (tables, free): (Vec<Table>, u64) = ((0..variables).map(table).collect(), [0, 1, 0b101][round % 3]);
        let memory = [3000, 1 << 20][round % 2];
        assert_eq!(
            join_with(&tables, free, memory, 1, Some(0.0)).0,
            brute_force(&tables, free),
            "{free} {memory} {tables:?}"
        );
    }
}

/// Checks the steps for each row at growing sizes. The join has `size` rows, as has its bound.
#[track_caller]
fn assert_only_streaming_outgrows_the_bound(
    family: impl Fn(u64) -> Vec<Table>,
    sizes: [u64; 3],
    free: u64,
    memory: usize,
) {
    let steps = |patience: Option<f64>, size: u64| {
        let (weights, steps) = join_with(&family(size), free, memory, 1, patience);
        assert_eq!(weights.values().sum::<u64>(), size);
        steps / size
    };
    let [streamed, stored] = [f64::INFINITY, 0.0].map(|patience| sizes.map(|size| steps(Some(patience), size)));
    let by_default = steps(None, 4 * sizes[2]);
    assert!(
        streamed[2] > 3 * streamed[0] && stored[2] < 3 * stored[0] / 2 && by_default < 16 * stored[2],
        "{streamed:?} {stored:?} {by_default}"
    );
}

/// Relations on each three neighbours in a ring of variables. Those that are no `hubs` all have a row's number as their value.
fn ring(variables: &[usize], relations: usize, hubs: &[usize], size: u64) -> Vec<Table> {
    let table = |first: usize| -> Table {
        let own: Vec<usize> = variables.iter().copied().cycle().skip(first).take(3).collect();
        let row =
            |key: u64| own.iter().map(|variable| if hubs.contains(variable) { 0 } else { key }).chain([key]).collect();
        (own.clone(), (1..=size).map(row).collect())
    };
    (0..relations).map(table).collect()
}

#[test]
fn wide_relations_keep_to_the_bound() {
    // A search that enters from both sides of the hubs tries every pair of rows.
    assert_only_streaming_outgrows_the_bound(
        |size| ring(&[2, 3, 0, 1, 5, 6, 4, 7], 8, &[2, 3], size),
        [1000, 2000, 4000],
        0,
        1 << 26,
    );
}

#[test]
fn processes_leave_too_many_batches_to_one_of_them() {
    let tables = ring(&[0, 1, 2, 3, 4, 5], 6, &[], 16_000);
    let [alone, shared] = [1, 2].map(|parts| join(&tables, 0, 1 << 16, parts));
    assert!(shared.0 == alone.0 && shared.1 < alone.1 * 3 / 2, "{shared:?} {alone:?}");
}

#[test]
fn a_spilled_join_keeps_to_the_bound_over_all_its_batches() {
    let sizes = [1000, 2000, 4000];
    assert_only_streaming_outgrows_the_bound(|size| ring(&[0, 1, 2, 3, 4, 5], 6, &[], size), sizes, 0, 1 << 16);
    assert_only_streaming_outgrows_the_bound(
        |size| ring(&[0, 1, 2, 3, 4, 5], 6, &[], size),
        sizes.map(|size| size / 2),
        0x3f,
        1 << 17,
    );
    // This one is acyclic.
    assert_only_streaming_outgrows_the_bound(
        |size| ring(&[0, 1, 2, 3, 4, 5, 6, 7], 6, &[], size),
        sizes,
        0x3f,
        1 << 17,
    );
}
