//! Both solvers against the program of the paper, which has an unknown for every set of
//! variables and every elemental Shannon inequality.

use super::*;
use crate::Norms;
use fastrand::Rng;
use minilp::{ComparisonOp, OptimizationDirection, Problem};

const ALL: [f64; 12] = [0., 1., 2., 3., 4., 5., 6., 7., 8., 9., 10., f64::INFINITY];

#[derive(Debug)]
struct Table {
    multiplicity: f64,
    columns: Vec<(usize, Norms)>,
}

fn program(tables: &[Table], ps: &[f64]) -> Program {
    let mut program = Program::default();
    for table in tables {
        let curves = table.columns.iter().map(|(v, norms)| (Variable(*v), Rc::new(Curve::restricted(norms, ps))));
        program.add_relation(f64::INFINITY, table.multiplicity, curves);
    }
    program
}

/// The logarithm of the polymatroid bound. Each table has a private variable for its row.
fn shannon(tables: &[Table], ps: &[f64], output: Option<&[usize]>) -> f64 {
    let shared = tables.iter().flat_map(|t| &t.columns).map(|c| c.0 + 1).max().unwrap();
    let n = shared + tables.len();
    let all = (1usize << n) - 1;
    let goal = output.map_or(all, |variables| variables.iter().fold(0, |set, v| set | 1 << v));
    let mut lp = Problem::new(OptimizationDirection::Maximize);
    let h: Vec<_> =
        (0..=all).map(|set| lp.add_var(f64::from(set == goal), (0.0, if set == 0 { 0.0 } else { 1e3 }))).collect();
    for i in (0..n).map(|i| 1 << i) {
        lp.add_constraint([(h[all], 1.0), (h[all ^ i], -1.0)], ComparisonOp::Ge, 0.0);
        for j in (0..n).map(|j| 1 << j).filter(|&j| j < i) {
            for k in (0..=all).filter(|k| k & (i | j) == 0) {
                let terms = [(h[k | i], 1.0), (h[k | j], 1.0), (h[k | i | j], -1.0), (h[k], -1.0)];
                lp.add_constraint(terms, ComparisonOp::Ge, 0.0);
            }
        }
    }
    for (at, table) in tables.iter().enumerate() {
        let joined = table.columns.iter().fold(0, |set, c| set | 1 << c.0);
        let row = joined | 1 << (shared + at);
        if table.multiplicity.is_finite() {
            lp.add_constraint([(h[row], 1.0), (h[joined], -1.0)], ComparisonOp::Le, table.multiplicity.ln());
        }
        for (v, norms) in &table.columns {
            for &p in ps {
                let terms =
                    if p == 0.0 { vec![(h[1 << v], 1.0)] } else { vec![(h[row], 1.0), (h[1 << v], 1.0 / p - 1.0)] };
                lp.add_constraint(terms, ComparisonOp::Le, norms.get(p).ln());
            }
        }
    }
    lp.solve().unwrap().objective()
}

fn random_norms(rng: &mut Rng) -> Norms {
    let (keys, top, skew) = (1u64 << rng.u32(0..9), f64::from(1u32 << rng.u32(0..12)), 2.0 * rng.f64());
    Norms::of((1..=keys + rng.u64(0..keys)).map(|rank| (top / (rank as f64).powf(skew)).ceil() as u64))
}

fn random_ps(rng: &mut Rng) -> Vec<f64> {
    match rng.bool() {
        true => ALL.to_vec(),
        false => ALL.into_iter().chain([1.5, 2.5, 30.0]).filter(|_| rng.usize(..4) == 0).collect(),
    }
}

fn random_forest(rng: &mut Rng, size: usize, most_variables: usize) -> Vec<Table> {
    let mut variables = 0;
    let mut table = |_| {
        let mut own: Vec<usize> =
            (variables > 0 && rng.usize(..8) > 0).then(|| rng.usize(..variables)).into_iter().collect();
        while own.is_empty() || (variables < most_variables && own.len() < 4 && rng.usize(..3) == 0) {
            own.push(variables);
            variables += 1;
        }
        Table { multiplicity: f64::INFINITY, columns: own.into_iter().map(|v| (v, random_norms(rng))).collect() }
    };
    (0..size).map(&mut table).collect()
}

fn random_join(rng: &mut Rng, size: usize, variables: usize) -> Vec<Table> {
    let mut table = |at: usize| {
        let own: Vec<usize> =
            (0..variables).filter(|v| v % size == at || *v == at % variables || rng.usize(..variables) == 0).collect();
        let multiplicity = [1.0, 1.0, 3.0, f64::INFINITY][rng.usize(..4)];
        Table { multiplicity, columns: own.into_iter().map(|v| (v, random_norms(rng))).collect() }
    };
    (0..size).map(&mut table).collect()
}

#[track_caller]
fn assert_agree(rows: f64, log: f64, case: &dyn std::fmt::Debug) {
    let agree = if log > 700.0 { rows == f64::INFINITY } else { (rows.ln() - log).abs() < 1e-6 };
    assert!(agree, "{} is not {log} for {case:?}", rows.ln());
}

#[test]
fn both_solvers_agree_with_the_shannon_program_on_forests() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..300 {
        let size = rng.usize(1..=3);
        let (tables, ps) = (random_forest(&mut rng, size, 3), random_ps(&mut rng));
        let (program, truth) = (program(&tables, &ps), shannon(&tables, &ps, None));
        assert_agree(program.solve_tree().unwrap(), truth, &(&tables, &ps));
        assert_agree(program.solve_general().unwrap(), truth, &(&tables, &ps));
    }
}

#[test]
fn the_general_solver_agrees_with_the_shannon_program_on_any_join_and_output() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..200 {
        let (size, variables) = (rng.usize(2..=3), rng.usize(2..=3));
        let (tables, ps) = (random_join(&mut rng, size, variables), random_ps(&mut rng));
        let program = program(&tables, &ps);
        assert_agree(program.solve_general().unwrap(), shannon(&tables, &ps, None), &(&tables, &ps));

        let output =
            Output { variables: (0..variables).filter(|&v| v == 0 || rng.bool()).collect(), atoms: Vec::new() };
        let (rows, _) = program.solve_for(&output, &mut Budget { left: u64::MAX, interrupt: || () }).unwrap();
        assert_agree(rows, shannon(&tables, &ps, Some(&output.variables)), &(&tables, &ps, &output));
    }
}

#[test]
fn the_solvers_agree_on_large_forests() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..1500 {
        let size = rng.usize(2..=20);
        let (tables, ps) = (random_forest(&mut rng, size, 20), random_ps(&mut rng));
        let program = program(&tables, &ps);
        assert_agree(program.solve_tree().unwrap(), program.solve_general().unwrap().ln(), &(&tables, &ps));
    }
}

#[test]
fn relaxing_to_a_forest_never_lowers_the_optimum() {
    let mut rng = Rng::with_seed(4);
    for _ in 0..500 {
        let (size, variables) = (rng.usize(2..=12), rng.usize(2..=7));
        let tables = random_join(&mut rng, size, variables);
        let program = program(&tables, &ALL);
        let relaxed = program.forest(rng.usize(..=variables)).0.solve_tree().unwrap();
        assert!(relaxed >= program.solve_general().unwrap() * (1.0 - 1e-6), "{tables:?}");
    }
}

#[test]
fn a_spent_budget_gives_no_answer() {
    let program = program(&random_join(&mut Rng::with_seed(5), 8, 5), &ALL);
    assert!(program.solve_for(&program.whole_output(), &mut Budget { left: 50, interrupt: || () }).is_none());
}

/// Some of a program's relations, with the same curves, and with fewer rows now and then.
fn sub_join(program: &Program, rng: &mut Rng) -> Program {
    let mut part = Program::default();
    for atom in &program.atoms {
        if rng.usize(..5) > 0 {
            let edges = program.edges[atom.edges.clone()].iter().map(|e| (Variable(e.variable), e.curve.clone()));
            part.add_relation([f64::INFINITY, f64::INFINITY, 7.0, 300.0][rng.usize(..4)], f64::INFINITY, edges);
        }
    }
    part
}

#[test]
fn remembered_gains_change_no_result() {
    // One solver throughout, so that it also forgets, and meets cycles between forests.
    let (mut rng, mut solver) = (Rng::with_seed(6), TreeSolver::remembering());
    for _ in 0..400 {
        let size = rng.usize(2..=14);
        let tables =
            if rng.usize(..5) == 0 { random_join(&mut rng, size, 4) } else { random_forest(&mut rng, size, 8) };
        let whole = program(&tables, &ALL);
        for round in 0..50 {
            let part = sub_join(&whole, &mut rng);
            let rows = solver.solve(&part);
            assert_eq!(rows, part.solve_tree(), "{part:?}");
            if let (Some(rows), 0) = (rows, round) {
                assert_agree(rows, part.solve_general().unwrap().ln(), &part);
            }
        }
    }
}

#[test]
fn a_star_has_the_optimum_of_its_program() {
    let mut rng = Rng::with_seed(7);
    for _ in 0..500 {
        let table = |_| Table { multiplicity: f64::INFINITY, columns: vec![(0, random_norms(&mut rng.fork()))] };
        let tables: Vec<Table> = (0..8).map(table).collect();
        let star = program(&tables[..rng.usize(1..=8)], &ALL);
        assert_agree(solve_star(star.edges.iter().map(|edge| &*edge.curve)), star.solve_general().unwrap().ln(), &star);
    }
}

#[test]
fn detaching_constants_keeps_the_optimum_and_opens_cycles() {
    let (mut rng, mut opened) = (Rng::with_seed(8), 0);
    for _ in 0..300 {
        let size = rng.usize(2..=3);
        let mut tables = random_join(&mut rng, size, 3);
        for (_, norms) in tables.iter_mut().flat_map(|table| &mut table.columns).filter(|_| rng.bool()) {
            *norms = Norms::of([norms.max as u64]);
        }
        let mut program = program(&tables, &ALL);
        let was_cyclic = program.solve_tree().is_none();
        program.detach_constants();
        assert_agree(program.solve_general().unwrap(), shannon(&tables, &ALL, None), &tables);
        opened += usize::from(was_cyclic && program.solve_tree().is_some());
    }
    assert!(opened > 30, "{opened}");
}

#[test]
fn rounding_error_on_a_short_segment_does_not_hide_the_peak() {
    let corners = [(0.0, 5.0), (1.0, 6.0), (1.0 + 1e-15, 6.0 - 1e-14), (3.0, 8.0), (4.0, 2.0)];
    assert_eq!(gain::peak(0.0, [&corners.map(|(x, y)| curve::Point { x, y })[..]].into_iter()), 8.0);
}
