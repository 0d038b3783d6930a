//! How far bounds are from true counts.

use crate::data::{Bench, Query, queries};
use crate::generated::{self, Fact, Filters};
use crate::plot::{self, Panel};
use crate::report::{figure, median, quantile, row, seconds, table};
use lpbound_harness::Session;

const HEADER: [&str; 7] =
    ["System", "Queries", "Geometric mean", "Median", "90th percentile", "Worst", "Below the truth"];

/// The factors between true counts and estimates, either way.
fn factors(pairs: &[(f64, f64)]) -> Vec<f64> {
    pairs.iter().map(|&(truth, estimate)| (estimate.max(1.0) / truth.max(1.0)).ln().abs().exp()).collect()
}

fn geometric_mean(pairs: &[(f64, f64)]) -> f64 {
    (factors(pairs).iter().map(|factor| factor.ln()).sum::<f64>() / pairs.len() as f64).exp()
}

fn summary(name: &str, pairs: &[(f64, f64)]) -> Vec<String> {
    let (factors, mean) = (factors(pairs), geometric_mean(pairs));
    // Published figures have their solver's rounding error.
    let slack = if name.ends_with("as published") || name.starts_with("PostgreSQL") { 0.5 } else { 0.0 };
    let below = pairs.iter().filter(|(truth, estimate)| estimate + slack < *truth).count();
    row(
        name,
        [pairs.len() as f64, mean, median(&factors), quantile(&factors, 0.9), quantile(&factors, 1.0), below as f64],
    )
}

fn require_bounds(pairs: &[(f64, f64)]) {
    assert!(pairs.iter().all(|(truth, bound)| bound >= truth), "a bound is below the truth");
}

pub fn stats(bench: &mut Bench) {
    const PUBLISHED: [(&str, &str); 5] = [
        ("lpbound", "LpBound"),
        ("safebound", "SafeBound"),
        ("factorjoin", "FactorJoin"),
        ("duckdb", "DuckDB"),
        ("dbx", "DbX"),
    ];
    let mut session = bench.open("stats");
    session.set_mode("off");
    for workload in ["stats/subqueries", "stats/groupby"] {
        let queries = queries(workload);
        let mut systems: Vec<(String, Vec<(f64, f64)>)> = Vec::new();
        let mut add = |name: String, estimate: &mut dyn FnMut(&Query) -> Option<f64>| {
            let pairs: Vec<(f64, f64)> =
                queries.iter().filter_map(|query| Some((query.true_rows(), estimate(query)?))).collect();
            systems.extend((!pairs.is_empty()).then_some((name, pairs)));
        };
        add("lpbound".into(), &mut |query| Some(session.estimate(&query.sql)));
        add(format!("PostgreSQL {}", session.major_version()), &mut |query| Some(session.planned_rows(&query.sql)));
        for (key, name) in PUBLISHED {
            add(format!("{name}, as published"), &mut |query| query.record["published"][key].as_f64());
        }
        let rows: Vec<Vec<String>> = systems.iter().map(|(name, pairs)| summary(name, pairs)).collect();
        table(&format!("{workload}: factor between estimate and truth"), &HEADER, &rows);
        require_bounds(&systems[0].1);
        if workload == "stats/subqueries" {
            let panels: Vec<Panel> = systems.into_iter().map(|(title, points)| Panel { title, points }).collect();
            plot::scatter("estimates", "true rows", "estimate", &panels);
        }
    }
}

pub fn triangles(bench: &mut Bench) {
    let mut session = bench.open("snap");
    let mut rows = Vec::new();
    for query in queries("snap/triangles") {
        let sets = [("1", "{1}"), ("1,inf", "{1,Infinity}"), ("2", "{2}")];
        let bounds = sets.map(|(key, norms)| {
            (session.estimate_with(&query.sql, norms), query.record["optimum"][key].as_f64().expect("an optimum"))
        });
        let (default, error) = (
            session.estimate(&query.sql),
            bounds.iter().map(|(bound, optimum)| (bound / optimum - 1.0).abs()).fold(0.0, f64::max),
        );
        assert!(
            default >= query.true_rows() && error <= 1e-4 && bounds.iter().all(|(bound, _)| default <= *bound),
            "{}: {default}, {bounds:?}",
            query.id
        );
        rows.push(
            [
                row(&query.id, [query.true_rows(), bounds[0].0, bounds[1].0, bounds[2].0, default]),
                vec![format!("{error:.0e}")],
            ]
            .concat(),
        );
    }
    table(
        "snap/triangles: bounds",
        &["Query", "True rows", "{1}", "{1,∞}", "{2}", "Default", "Off the optimum by"],
        &rows,
    );
}

fn patterns(bench: &mut Bench, set: &str) {
    let mut session = bench.open(set);
    let (mut pairs, mut times) = (Vec::new(), Vec::new());
    for query in queries(&format!("{set}/patterns")) {
        times.push(1e3 * seconds(|| pairs.push((query.true_rows(), session.estimate(&query.sql)))));
    }
    table(&format!("{set}/patterns: factor between bound and count"), &HEADER, &[summary("lpbound", &pairs)]);
    println!(
        "lpbound_estimate takes {} ms at the median, and {} ms at most.",
        figure(median(&times)),
        figure(quantile(&times, 1.0))
    );
    require_bounds(&pairs);
}

pub fn yeast(bench: &mut Bench) {
    patterns(bench, "yeast");
}

pub fn dblp(bench: &mut Bench) {
    patterns(bench, "dblp");
}

/// A row of figures for the first `count` generated queries that have rows.
fn generated_row(
    session: &mut Session,
    name: &str,
    count: usize,
    mut generate: impl FnMut(&mut Session) -> String,
) -> Vec<String> {
    let (mut bounds, mut native) = (Vec::new(), Vec::new());
    session.set_mode("off");
    while bounds.len() < count {
        let sql = generate(session);
        let truth = session.count(&sql);
        if truth > 0.0 {
            bounds.push((truth, session.estimate(&sql)));
            native.push((truth, session.planned_rows(&sql)));
        }
    }
    require_bounds(&bounds);
    [summary(name, &bounds), vec![figure(geometric_mean(&native))]].concat()
}

fn generated_table(title: &str, first: &str, rows: &[Vec<String>]) {
    table(
        &format!("{title}: factor between bound and count"),
        &[&[first], &HEADER[1..], &["PostgreSQL"]].concat(),
        rows,
    );
}

fn star_rows(session: &mut Session, name: &str, facts: &[Fact], filters: Filters) -> [Vec<String>; 3] {
    let mut rng = generated::rng();
    [1, 2, 3].map(|dimensions| {
        let star = |session: &mut Session| generated::star(session, &mut rng, facts, dimensions, filters);
        generated_row(session, &format!("{name}, {dimensions}"), 40, star)
    })
}

pub fn stars(bench: &mut Bench) {
    let (mut tpcds, mut skewed) = (bench.open("tpcds"), bench.server.database("skewed"));
    let facts = (generated::tpcds_facts(), [generated::skewed_fact(&mut skewed, &mut generated::rng())]);
    let rows = [
        star_rows(&mut tpcds, "TPC-DS", &facts.0, Filters::Any),
        star_rows(&mut skewed, "Skewed keys", &facts.1, Filters::OneOf(100)),
    ];
    generated_table("Star joins", "Star, dimensions", &rows.concat());
}

pub fn composite(bench: &mut Bench) {
    let (mut session, mut rng) = (bench.open("lahman"), generated::rng());
    let rows = [("JOIN", false), ("EXISTS", true)].map(|(name, is_exists)| {
        generated_row(&mut session, name, 100, |session| generated::composite_join(session, &mut rng, is_exists))
    });
    generated_table("lahman on several columns", "Form", &rows);
}
