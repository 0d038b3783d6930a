//! The time, memory and space that collection takes.

use crate::data::{self, Bench};
use crate::report::{figure, interleaved, row, seconds, table};
use crate::{python, python::DUCKDB};
use lpbound_harness::Session;

/// The whole ANALYZE beside a binary COPY of the same table, and beside DuckDB's count of each column's degrees.
pub fn wide(bench: &mut Bench) {
    let measure = |(set, name): (&str, &str)| {
        let mut session = bench.open(set);
        let statements = [format!("COPY {name} TO '/dev/null' (FORMAT binary)"), format!("ANALYZE {name}")];
        let times = interleaved(statements.len(), 5, |variant| seconds(|| session.run(&statements[variant])));
        let file = data::path(&format!("{set}/{name}.csv.gz"));
        let duckdb = python::output(python::program("degrees_duckdb.py", &[DUCKDB]).arg(file));
        row(name, [times[0], times[1], times[1] / times[0], duckdb.trim().parse().expect("a time")])
    };
    let header = ["Table", "COPY s", "ANALYZE s", "× COPY", "DuckDB's degrees s"];
    table("ANALYZE of a wide table", &header, &[("tpch", "lineitem"), ("tpcds", "store_sales")].map(measure));
}

/// The seconds that grouping each column of these tables takes, and those that collecting them takes, on one core.
fn times(session: &mut Session, tables: &[String], rounds: usize) -> (f64, f64) {
    session.run("SET max_parallel_workers_per_gather = 0; SET jit = off; SET lpbound.mode = off");
    let mut grouping = String::new();
    for table in tables {
        for column in data::columns(session, table) {
            grouping += &format!("SELECT count(*) FROM (SELECT 1 FROM {table} GROUP BY {}) s;", column[0]);
        }
    }
    let collecting = if let [only] = tables {
        format!("SELECT lpbound_analyze('{only}')")
    } else {
        "SELECT lpbound_analyze()".into()
    };
    let times = interleaved(2, rounds, |variant| seconds(|| session.run([&grouping, &collecting][variant])));
    (times[0], times[1])
}

/// The seconds that ANALYZE of these tables takes with collection, and without.
fn analyze_times(session: &mut Session, tables: &[String]) -> (f64, f64) {
    let analyze = format!("ANALYZE {}", tables.join(", "));
    let times = interleaved(2, 5, |variant| {
        session.run(["RESET lpbound.max_table_size", "SET lpbound.max_table_size = 0"][variant]);
        seconds(|| session.run(&analyze))
    });
    session.run(&format!("RESET lpbound.max_table_size; {analyze}"));
    (times[0], times[1])
}

pub fn real_data(bench: &mut Bench) {
    let measure = |name: &str| {
        let mut session = bench.open(name);
        let tables = data::tables(&mut session);
        let (whole, native) = analyze_times(&mut session, &tables);
        let (grouping, collecting) = times(&mut session, &tables, 5);
        let totals = session.rows("SELECT sum(n_rows), sum(size_bytes) / 1e6 FROM lpbound_status").concat();
        let totals = totals.iter().map(|total| total.parse::<f64>().expect("a number"));
        let times = [whole, whole / native, collecting, collecting / grouping];
        row(name, [tables.len() as f64].into_iter().chain(totals).chain(times))
    };
    table(
        "Collection",
        &["Data", "Tables", "Rows", "Stored MB", "ANALYZE s", "× PostgreSQL's own", "Collection s", "× GROUP BY"],
        &["stats", "lahman", "travel"].map(measure),
    );
}

pub fn scale(bench: &mut Bench) {
    const MEMORY: f64 = 64.0;
    let mut setup = bench.server.database("scale");
    let (mut rows, mut collecting) = (Vec::new(), Vec::new());
    for count in [2e6, 20e6] {
        setup.run(&format!(
            "CREATE UNLOGGED TABLE events AS
             SELECT g AS id, floor({count} / 10 * random() ^ 3)::int AS user_id, floor(50 * random() ^ 2)::int AS kind,
                    timestamp '2020-01-01' + random() * interval '1000 days' AS at
             FROM generate_series(1, {count}::int) g"
        ));
        setup.run("SET lpbound.max_table_size = 0");
        setup.run("VACUUM ANALYZE events");
        let mut session = bench.server.connect_to("scale");
        session.run(&format!("SET maintenance_work_mem = '{MEMORY}MB'"));
        // Shared buffers that the scan touches are not the collection's own memory.
        let private = |session: &mut Session, field: &str| {
            session.memory(field) - session.memory("RssShmem") - session.memory("RssFile")
        };
        let before = private(&mut session, "VmRSS");
        session.run("SELECT lpbound_analyze('events')");
        let peak = (private(&mut session, "VmHWM") - before) as f64 / f64::from(1 << 20);
        let (grouping, time) = times(&mut session, &["events".into()], if count < 1e7 { 3 } else { 1 });
        rows.push(row(&figure(count), [time, count / time, count / grouping, peak, peak / MEMORY]));
        collecting.push(time);
        setup.run("DROP TABLE events");
    }
    let header =
        ["Rows", "Collection s", "Rows/s", "Rows/s, GROUP BY of each column", "Peak MB", "× maintenance_work_mem"];
    table("Collection of a large table with four columns", &header, &rows);
    println!("Ten times the rows take {}× the time.", figure(collecting[1] / collecting[0]));
}
