//! The worked examples of Abo Khamis, Nakos, Olteanu and Suciu, "Information Theory Strikes Back:
//! New Development in the Theory of Cardinality Estimation".

use lpbound_core::{Curve, Norms, Program, Variable};
use std::rc::Rc;

const INF: f64 = f64::INFINITY;

/// A join of sets, each given as its variables with their norms and the p that may be used.
fn optimum(relations: &[&[(usize, Norms, &[f64])]]) -> f64 {
    let mut program = Program::default();
    for columns in relations {
        let curves = columns.iter().map(|(v, norms, ps)| (Variable(*v), Rc::new(Curve::restricted(norms, ps))));
        program.add_relation(INF, if columns.len() > 1 { 1.0 } else { INF }, curves);
    }
    program.solve_general().unwrap()
}

#[track_caller]
fn assert_close(a: f64, b: f64) {
    assert!((a / b - 1.0).abs() < 1e-7, "{a} is not {b}");
}

fn skewed(top: u64) -> Norms {
    Norms::of((1..=1000).map(|rank| top.div_ceil(rank)))
}

#[test]
fn the_degree_sequence_of_the_figure() {
    let norms = Norms::of([3, 2, 2, 1]);
    assert_eq!([norms.get(1.0), norms.get(INF), norms.get(2.0)], [8.0, 3.0, 18f64.sqrt()]);
    assert!(norms.get(2.0) <= 4.25);
}

#[test]
fn one_join_has_the_agm_panda_and_cauchy_schwarz_bounds() {
    let (r, s) = (skewed(100), skewed(300));
    let with = |ps: &[f64]| optimum(&[&[(0, r, ps)], &[(0, s, ps)]]);
    assert_close(with(&[1.0]), r.get(1.0) * s.get(1.0));
    assert_close(with(&[1.0, INF]), (s.get(1.0) * r.get(INF)).min(r.get(1.0) * s.get(INF)));
    assert_close(with(&[2.0]), r.get(2.0) * s.get(2.0));
    assert_eq!(with(&[INF]), INF);
}

#[test]
fn one_join_has_the_general_bound_for_two_norms() {
    let (r, s) = (skewed(100), skewed(300));
    for (p, q) in [(2.0, 3.0), (3.0, 2.0), (4.0, 5.0)] {
        let share = q / (p * (q - 1.0));
        let formula = r.get(p) * s.get(q).powf(share) * s.get(1.0).powf(1.0 - share);
        assert_close(optimum(&[&[(0, r, &[p])], &[(0, s, &[1.0, q])]]), formula);
    }
}

#[test]
fn a_self_join_is_exact() {
    for top in [1, 7, 1000, 99_999] {
        let truth: u64 = (1..=1000).map(|rank| u64::div_ceil(top, rank).pow(2)).sum();
        let (mut program, curve) = (Program::default(), Rc::new(Curve::new(&skewed(top))));
        program.add_relation(INF, INF, [(Variable(0), curve.clone())]);
        program.add_relation(INF, INF, [(Variable(0), curve)]);
        assert_eq!(program.solve_tree().unwrap().floor(), truth as f64);
    }
}

#[test]
fn the_triangle_has_its_four_bounds() {
    let (r, s, t) = (skewed(60), skewed(80), skewed(70));
    let triangle = |ps: [&[f64]; 6]| {
        optimum(&[&[(0, r, ps[0]), (1, r, ps[1])], &[(1, s, ps[2]), (2, s, ps[3])], &[(2, t, ps[4]), (0, t, ps[5])]])
    };
    assert_close(triangle([&[1.0]; 6]), (r.get(1.0) * s.get(1.0) * t.get(1.0)).sqrt());
    assert_close(triangle([&[1.0], &[], &[INF], &[], &[], &[]]), r.get(1.0) * s.get(INF));
    assert_close(
        triangle([&[2.0], &[], &[2.0], &[], &[2.0], &[]]),
        (r.get(2.0) * s.get(2.0) * t.get(2.0)).powf(2.0 / 3.0),
    );
    let mixed = (r.get(3.0).powi(3) * s.get(3.0).powi(3) * t.get(1.0).powi(5)).powf(1.0 / 6.0);
    assert_close(triangle([&[3.0], &[], &[], &[3.0], &[1.0], &[]]), mixed);
}

#[test]
fn a_norm_between_stored_ones_is_an_upper_bound() {
    for p in [1.25, 2.5, 9.5, 11.0, 40.0] {
        let exact = (1..=1000).map(|rank| (100u64.div_ceil(rank) as f64).powf(p)).sum::<f64>().powf(1.0 / p);
        assert!((exact..exact * 1.3).contains(&skewed(100).get(p)), "p = {p}");
    }
}
