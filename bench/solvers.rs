//! The tree solver beside minilp, on the programs of the 31 JOBjoin queries.

use lpbound_core::{Curve, Norms, Program, Variable};
use serde_json::Value;
use std::hint::black_box;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Instant;

static QUERIES: LazyLock<Vec<Value>> = LazyLock::new(|| {
    let folder = std::env::var("LPBOUND_BENCH_DATA").expect("LPBOUND_BENCH_DATA, the folder of benchmark data");
    // Cargo runs a benchmark in its package's folder, one below the project's.
    let path = std::path::Path::new("..").join(folder).join("jobjoin/norms.jsonl");
    std::fs::read_to_string(path)
        .expect("jobjoin/norms.jsonl")
        .lines()
        .map(|line| line.parse().expect("JSON"))
        .collect()
});

fn program(query: &Value, curve: impl Fn(&Norms) -> Curve) -> Program {
    let mut program = Program::default();
    for columns in query["relations"].as_object().expect("relations").values() {
        let degrees = columns.as_object().expect("columns").values().map(|column| {
            let norm = |p: &str| column["norms"][p].as_f64().unwrap_or(f64::INFINITY);
            let norms = Norms::new(norm("0"), std::array::from_fn(|at| norm(&(at + 1).to_string())), norm("inf"));
            (Variable(column["variable"].as_u64().expect("a variable") as usize), Rc::new(curve(&norms)))
        });
        program.add_relation(f64::INFINITY, f64::INFINITY, degrees);
    }
    program
}

fn programs() -> Vec<Program> {
    QUERIES.iter().map(|query| program(query, Curve::new)).collect()
}

fn solve_all(programs: &[Program], solve: fn(&Program) -> Option<f64>) -> f64 {
    programs.iter().filter_map(|program| solve(black_box(program))).sum()
}

#[divan::bench(sample_count = 1000)]
fn tree(bencher: divan::Bencher) {
    let programs = programs();
    bencher.bench_local(|| solve_all(&programs, Program::solve_tree));
}

#[divan::bench]
fn minilp(bencher: divan::Bencher) {
    let programs = programs();
    bencher.bench_local(|| solve_all(&programs, Program::solve_general));
}

fn main() {
    divan::main();
    let mut worst: f64 = 0.0;
    for query in QUERIES.iter() {
        let panda = program(query, |norms| Curve::restricted(norms, &[1.0, f64::INFINITY]));
        for (program, optimum) in [(program(query, Curve::new), &query["optimum"]), (panda, &query["optimum_l1_linf"])]
        {
            for solved in [program.solve_tree(), program.solve_general()] {
                worst = worst.max((solved.expect("a solution") / optimum.as_f64().expect("an optimum") - 1.0).abs());
            }
        }
    }
    let programs = programs();
    // Each in a loop of its own, as above, but in turns, so that the ratio is from one stretch of time.
    let time = |solve| {
        let start = Instant::now();
        (0..20).for_each(|_| _ = black_box(solve_all(&programs, solve)));
        start.elapsed().as_secs_f64()
    };
    let mut ratios: Vec<f64> = (0..21).map(|_| time(Program::solve_general) / time(Program::solve_tree)).collect();
    ratios.sort_by(f64::total_cmp);
    println!("On {} programs, the tree solver is {:.0}× faster than minilp.", programs.len(), ratios[10]);
    println!("The largest relative difference of either from the published optimum is {worst:.1e}.");
    assert!(worst <= 1e-6);
}
