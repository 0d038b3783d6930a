//! The evaluator: its rows against a brute-force join, and its counted steps against its bound.

use fastrand::Rng;
use lpbound_core::Variable;
use lpbound_core::evaluate::{Evaluation, Input, Work};

type Edges = Vec<(u64, u64)>;

const TRIANGLE: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 0)];
const CYCLE: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3), (3, 0)];
const CLIQUE: &[(usize, usize)] = &[(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (1, 3)];

fn rows(inputs: &[Input]) -> (Vec<Vec<usize>>, Work) {
    let (mut evaluation, mut rows) = (Evaluation::new(inputs.to_vec(), || ()), Vec::new());
    while evaluation.advance() {
        rows.push((0..inputs.len()).map(|input| evaluation.row(input)).collect::<Vec<_>>());
    }
    assert!(!evaluation.advance());
    rows.sort();
    (rows, evaluation.work())
}

fn brute_force(inputs: &[Input]) -> Vec<Vec<usize>> {
    let mut rows: Vec<Vec<usize>> = vec![Vec::new()];
    for input in inputs {
        let agrees = |earlier: &[usize], row: usize| {
            let bound = earlier
                .iter()
                .zip(inputs)
                .flat_map(|(&row, other)| other.columns.iter().map(move |(variable, keys)| (variable, keys[row])));
            bound
                .into_iter()
                .all(|(variable, key)| input.columns.iter().all(|(own, keys)| own != variable || keys[row] == key))
        };
        rows = rows
            .iter()
            .flat_map(|earlier| {
                (0..input.rows).filter(|&row| agrees(earlier, row)).map(|row| [&earlier[..], &[row]].concat())
            })
            .collect();
    }
    rows
}

fn pattern(shape: &[(usize, usize)], edges: impl Fn(usize) -> Edges) -> Vec<Input> {
    let input = |(at, &(a, b)): (usize, &(usize, usize))| {
        let (from, to): (Vec<u64>, Vec<u64>) = edges(at).into_iter().unzip();
        Input { rows: from.len(), columns: vec![(Variable(a), from), (Variable(b), to)] }
    };
    shape.iter().enumerate().map(input).collect()
}

#[test]
fn it_returns_the_rows_of_a_brute_force_join() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..1500 {
        // Keys lie close together or far apart, and may wrap around.
        let (first, stride) = ([0, u64::MAX - 2][rng.usize(..2)], [1, 7, 1 << 40][rng.usize(..3)]);
        let input = |rng: &mut Rng| {
            let (rows, range) = (rng.usize(..12), rng.u64(1..6));
            let variables: Vec<usize> = (0..4).filter(|_| rng.bool()).collect();
            let column = |variable| {
                (
                    Variable(3 * variable),
                    (0..rows).map(|_| first.wrapping_add(stride * rng.u64(..range).min(rng.u64(..range)))).collect(),
                )
            };
            Input { rows, columns: variables.into_iter().map(column).collect() }
        };
        let inputs: Vec<Input> = (0..rng.usize(1..5)).map(|_| input(&mut rng)).collect();
        assert_eq!(rows(&inputs).0, brute_force(&inputs), "{inputs:?}");
    }
}

/// One hub with `size` neighbours each way. Any two atoms of a cycle on it join in `size`² rows.
fn hub(size: u64) -> Edges {
    (1..=size).flat_map(|other| [(0, other), (other, 0)]).collect()
}

/// Many keys of degree one, and a few of degree about √size on each side. The largest degree
/// times the size is size^1.5, as is the AGM bound of a triangle, while ‖deg‖₂² is linear.
fn few_heavy(size: u64) -> Edges {
    let heavy = (0..size.isqrt()).flat_map(|other| [(0, 7 * other + 1), (11 * other + 2, 0)]);
    (1..=size).map(|key| (key, key % size + 1)).chain(heavy).collect()
}

/// Degrees that fall off as a power law on both sides.
fn skewed(size: u64, seed: u64) -> Edges {
    let mut rng = Rng::with_seed(seed);
    let mut key = || (size as f64 * rng.f64().powi(2)) as u64;
    (0..size).map(|_| (key(), key())).collect()
}

#[test]
fn splitting_by_degrees_loses_and_repeats_no_row() {
    let mut split = 0;
    for seed in 0..4 {
        let edges = |at: usize| {
            let mut rng = Rng::with_seed(10 * seed + at as u64);
            let clique = (0..30).map(|_| (rng.u64(..6), rng.u64(..6)));
            few_heavy(30_000).into_iter().chain(clique).collect()
        };
        let inputs = pattern(TRIANGLE, edges);
        let keys = |at: usize, row: usize| (inputs[at].columns[0].1[row], inputs[at].columns[1].1[row]);
        let mut by_start: [std::collections::HashMap<u64, Vec<usize>>; 3] = Default::default();
        (1..3).for_each(|at| {
            (0..inputs[at].rows).for_each(|row| by_start[at].entry(keys(at, row).0).or_default().push(row))
        });
        let from = |at: usize, key: u64| by_start[at][&key].iter().copied();
        let paths = (0..inputs[0].rows).flat_map(|a| from(1, keys(0, a).1).map(move |b| (a, b)));
        let expected: Vec<Vec<usize>> = paths
            .flat_map(|(a, b)| {
                from(2, keys(1, b).1).filter(move |&c| keys(2, c).1 == keys(0, a).0).map(move |c| vec![a, b, c])
            })
            .collect();
        let (found, work) = rows(&inputs);
        assert_eq!(found, expected);
        split += usize::from(work.parts > 1);
    }
    assert!(split > 0);
}

/// Checks the steps at three sizes, and returns the work at each.
fn assert_within_bound(shape: &[(usize, usize)], edges: impl Fn(u64, usize) -> Edges) -> [Work; 3] {
    [1_000, 10_000, 100_000].map(|size| {
        let inputs = pattern(shape, |at| edges(size, at));
        let input_rows = inputs.iter().map(|input| input.rows).sum::<usize>() as f64;
        let (mut evaluation, mut rows) = (Evaluation::new(inputs, || ()), 0.0);
        while evaluation.advance() {
            rows += 1.0;
        }
        let work = evaluation.work();
        let factor = work.steps as f64 / (input_rows + work.bound.max(rows));
        println!("{} atoms, {input_rows} rows in, {rows} out: {work:?}, {factor:.1} steps for each", shape.len());
        assert!(factor <= input_rows.log2().powi(2), "{factor} at size {size}: {work:?}");
        work
    })
}

#[test]
fn steps_keep_to_the_bound_for_triangles_cycles_and_cliques() {
    for shape in [TRIANGLE, CYCLE, CLIQUE] {
        assert_within_bound(shape, |size, at| skewed(size, at as u64));
    }
}

#[test]
fn steps_are_far_from_quadratic_where_every_binary_plan_is() {
    let [small, _, large] = assert_within_bound(TRIANGLE, |size, _| hub(size));
    assert!(large.steps < 200 * small.steps, "{small:?} {large:?}");
}

#[test]
fn steps_follow_the_l2_bound_where_it_is_below_the_agm_and_panda_bounds() {
    for shape in [TRIANGLE, CYCLE, CLIQUE] {
        let [small, _, large] = assert_within_bound(shape, |size, _| few_heavy(size));
        // A hundred times the size would give a thousand times the other two bounds of a triangle.
        let growth = if shape == TRIANGLE { 110.0 } else { 1100.0 };
        assert!(large.bound < growth * small.bound && large.steps < 400 * small.steps, "{small:?} {large:?}");
    }
}

#[test]
fn it_can_be_cancelled() {
    let outcome = std::panic::catch_unwind(|| {
        Evaluation::new(pattern(TRIANGLE, |_| hub(10)), || std::panic::resume_unwind(Box::new(()))).advance()
    });
    assert!(outcome.is_err());
}
