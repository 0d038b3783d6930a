//! Measuring, and printing tables in Markdown.

use std::time::Instant;

pub fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// The value that this share of the values does not exceed, interpolated.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let at = share * (sorted.len() - 1) as f64;
    let (low, high) = (sorted[at.floor() as usize], sorted[at.ceil() as usize]);
    if low == high { low } else { low + (high - low) * at.fract() }
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// The measurements of each of `count` variants, which take turns, in rotating order.
fn samples(count: usize, rounds: usize, mut measure: impl FnMut(usize) -> f64) -> Vec<Vec<f64>> {
    let mut samples = vec![Vec::new(); count];
    for round in 0..rounds {
        for variant in (0..count).map(|at| (at + round) % count) {
            samples[variant].push(measure(variant));
        }
    }
    samples
}

/// The median measurement of each variant.
pub fn interleaved(count: usize, rounds: usize, measure: impl FnMut(usize) -> f64) -> Vec<f64> {
    samples(count, rounds, measure).iter().map(|samples| median(samples)).collect()
}

/// The medians of two variants, and the median of their ratios within a round. That shows a difference which is smaller than
/// the drift of the machine's speed.
pub fn paired(rounds: usize, measure: impl FnMut(usize) -> f64) -> [f64; 3] {
    let samples = samples(2, rounds, measure);
    let ratios: Vec<f64> = samples[0].iter().zip(&samples[1]).map(|(first, second)| second / first).collect();
    [&samples[0], &samples[1], &ratios].map(|values| median(values))
}

/// A whole number with commas, or a small one to three digits.
pub fn figure(value: f64) -> String {
    match value {
        _ if !value.is_finite() => value.to_string(),
        _ if value >= 100.0 || value.fract() == 0.0 => {
            let digits = format!("{value:.0}");
            digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect::<Vec<_>>().join(",")
        }
        10.0.. => format!("{value:.1}"),
        1.0.. => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}

/// A row of a table: a name, and then figures.
pub fn row(name: &str, figures: impl IntoIterator<Item = f64>) -> Vec<String> {
    std::iter::once(name.to_owned()).chain(figures.into_iter().map(figure)).collect()
}

pub fn table(title: &str, header: &[&str], rows: &[Vec<String>]) {
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).fold(header[at].chars().count(), usize::max);
    let line = |cell: &dyn Fn(usize) -> String| {
        let padded = |at: usize| {
            if at == 0 { format!("{:<1$}", cell(at), width(at)) } else { format!("{:>1$}", cell(at), width(at)) }
        };
        println!("| {} |", (0..header.len()).map(padded).collect::<Vec<_>>().join(" | "));
    };
    println!("\n### {title}\n");
    line(&|at| header[at].to_owned());
    line(&|at| "-".repeat(width(at).max(2) - 1) + if at == 0 { "-" } else { ":" });
    rows.iter().for_each(|row| line(&|at| row[at].clone()));
    println!();
}
