//! Reports on a coordinator with two shards.

use crate::data::{Bench, DEFAULTS};
use crate::plans::VARIANTS;
use crate::report::{interleaved, row, seconds, table};
use lpbound_harness::cluster::{Cluster, REPORTS};

pub fn reports(_: &mut Bench) {
    let (_cluster, mut session) = Cluster::start(DEFAULTS);
    let rows = REPORTS.map(|(name, query)| {
        let times = interleaved(3, 3, |variant| {
            session.run(VARIANTS[variant].1);
            seconds(|| session.run(query))
        });
        row(name, [1e3 * times[0], 1e3 * times[1], times[1] / times[0], times[2] / times[0]])
    });
    table("Two shards", &["Report", "Native ms", "With lpbound ms", "× native", "With endless second plans"], &rows);
}
