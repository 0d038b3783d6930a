//! The benchmarks, the demo and the long-running checks. Each starts its own server.

mod accuracy;
mod collection;
mod counts;
mod data;
mod demo;
mod generated;
mod live;
mod overhead;
mod plans;
mod plot;
mod python;
mod repeated;
mod report;
mod reports;
mod rewrites;
mod shards;
mod stress;

use data::Bench;

type Part = (&'static str, fn(&mut Bench));

const PARTS: &[Part] = &[
    ("triangles", accuracy::triangles),
    ("accuracy", accuracy::stats),
    ("yeast", accuracy::yeast),
    ("dblp", accuracy::dblp),
    ("stars", accuracy::stars),
    ("composite", accuracy::composite),
    ("shop", live::tightness_after_writes),
    ("calls", live::time_of_a_call),
    ("collection", collection::real_data),
    ("wide", collection::wide),
    ("scale", collection::scale),
    ("plans", plans::heavy),
    ("selective", plans::selective),
    ("tpc", plans::tpc),
    ("travel", reports::travel),
    ("explorer", reports::explorer),
    ("fanout", reports::fanout),
    ("growth", reports::growth),
    ("cases", plans::cases),
    ("rewrites", rewrites::cases),
    ("slowest", rewrites::tpcds),
    ("shards", shards::reports),
    ("repeated", repeated::repeated),
    ("crowd", repeated::crowd),
    ("lookup", overhead::lookup),
    ("pages", overhead::pages),
    ("join", counts::triangles),
    ("counts", counts::counts),
    ("patterns", counts::patterns),
    ("cores", counts::cores),
    ("planning", overhead::planning),
    ("pgbench", overhead::pgbench),
    ("memory", overhead::memory),
];

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let number = |default: usize| arguments.get(1).map_or(default, |number| number.parse().expect("a number"));
    match arguments.first().map(String::as_str) {
        Some("demo") => demo::run(),
        Some("fuzz") => stress::fuzz(number(100_000)),
        Some("soak") => stress::soak(number(10)),
        Some("run") => {
            // Make runs the solvers' benchmark itself.
            let chosen = &arguments[1..];
            if let Some(unknown) =
                chosen.iter().find(|name| *name != "solvers" && PARTS.iter().all(|part| part.0 != *name))
            {
                panic!(
                    "there is no part {unknown}, only solvers and {:?}",
                    PARTS.iter().map(|part| part.0).collect::<Vec<_>>()
                );
            }
            let mut bench = Bench::new();
            for (_, part) in
                PARTS.iter().filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|other| other == name))
            {
                part(&mut bench);
            }
        }
        _ => panic!("usage: lpbound-bench demo | fuzz [QUERIES] | soak [MINUTES] | run [PART...]"),
    }
}
