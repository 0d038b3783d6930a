//! Checks that take too long for `make test`.

use crate::data::Bench;
use crate::report::{row, table};
use fastrand::Rng;
use lpbound_harness::check::{Checker, Tally};
use lpbound_harness::compare::PATIENCE;
use lpbound_harness::random_joins::{self, Outcome};
use lpbound_harness::random_sql::Schema;
use lpbound_harness::{Server, Session, random_tables, soak};
use lpbound_harness::{random_bounds, random_rewrites, random_sessions};
use std::sync::Mutex;
use std::time::{Duration, Instant};

const SERIAL: &str = "SET jit = off; SET max_parallel_workers_per_gather = 0";

/// What the threads of a fuzz run have done between them.
struct Progress {
    wanted: usize,
    start: Instant,
    next_report: Duration,
    tally: Tally,
    joins: Outcome,
    sessions: random_sessions::Outcome,
    bounds: random_bounds::Outcome,
    rewrites: random_rewrites::Outcome,
    /// The seed of each part's next round.
    seeds: [u64; Part::ALL.len()],
}

#[derive(Clone, Copy)]
enum Part {
    Queries,
    Joins,
    Sessions,
    Bounds,
    Rewrites,
}

impl Part {
    const ALL: [Part; 5] = [Part::Queries, Part::Joins, Part::Sessions, Part::Bounds, Part::Rewrites];
}

impl Progress {
    /// How far a part has come, in random queries.
    fn of(&self, part: Part) -> usize {
        match part {
            Part::Queries => self.tally.checked,
            Part::Joins => 10 * self.joins.checked,
            Part::Sessions => 10 * self.sessions.checked,
            Part::Bounds => 2 * self.bounds.checked(),
            Part::Rewrites => self.rewrites.checked,
        }
    }

    /// The part that is furthest behind, and a seed for it. Each part has at least one round.
    fn next_round(&mut self) -> Option<(Part, u64)> {
        let part =
            Part::ALL.into_iter().filter(|&part| self.of(part) < self.wanted).min_by_key(|&part| self.of(part))?;
        self.seeds[part as usize] += 1;
        Some((part, self.seeds[part as usize] - 1))
    }

    fn print_now_and_then(&mut self) {
        if self.start.elapsed() >= self.next_report {
            self.next_report = self.start.elapsed() + Duration::from_secs(30);
            let seconds = self.start.elapsed().as_secs();
            let faults = self.tally.faults.len()
                + self.joins.faults.len()
                + self.sessions.faults.len()
                + self.rewrites.faults.len()
                + self.bounds.queries.faults.len();
            let others =
                format!("{} joins for the engine, {} changing sessions", self.joins.checked, self.sessions.checked);
            println!("{seconds} s: {} of {} queries, {others}, {faults} faults", self.tally.checked, self.wanted);
        }
    }
}

/// Runs rounds in databases of its own, until enough have been run.
fn take_rounds(server: &Server, thread: usize, progress: &Mutex<Progress>) {
    let lock = || progress.lock().expect("the progress");
    let mut session = server.database(&format!("fuzz{thread}"));
    let mut join_session = server.database(&format!("joins{thread}"));
    let mut changing = server.database(&format!("sessions{thread}"));
    let mut other = server.connect_to(&format!("sessions{thread}"));
    prepare(&mut session);
    loop {
        let mut sessions = random_sessions::Outcome::default();
        let (mut tally, mut joins) = (Tally::default(), Outcome::default());
        let mut bounds = random_bounds::Outcome::default();
        let mut rewrites = random_rewrites::Outcome::default();
        let round = lock().next_round();
        match round {
            Some((Part::Queries, seed)) => tally.round(&mut session, seed),
            Some((Part::Joins, seed)) => joins.round(&mut join_session, seed),
            Some((Part::Sessions, seed)) => sessions.round(&mut changing, &mut other, seed),
            Some((Part::Bounds, seed)) => bounds.round(seed),
            Some((Part::Rewrites, seed)) => rewrites.round(&mut session, seed),
            None => return,
        }
        let mut progress = lock();
        progress.tally.add(tally);
        progress.joins.add(joins);
        progress.sessions.add(sessions);
        progress.bounds.add(bounds);
        progress.rewrites.add(rewrites);
        progress.print_now_and_then();
    }
}

fn prepare(session: &mut Session) {
    session.run(SERIAL);
    random_tables::prepare(session);
}

/// Random queries over random tables, as many for the rewrites, half as many bounds alone, and a tenth as many joins for the engine and
/// changing sessions, on every core. Before them, a fiftieth as many queries over `lahman`, if it is at hand.
pub fn fuzz(queries: usize) {
    let seed = std::env::var("SEED").map_or(1000, |seed| seed.parse().expect("a number in SEED"));
    let mut bench = Bench::new();
    let mut faults = 0;
    if std::env::var_os("LPBOUND_BENCH_DATA").is_some() {
        let mut session = bench.open("lahman");
        prepare(&mut session);
        let schema = Schema::read(&mut session, "public");
        let (mut rng, mut tally) = (Rng::with_seed(seed), Tally::default());
        let mut checker =
            Checker { session: &mut session, tally: &mut tally, seed, is_tiny: false, patience: PATIENCE };
        while checker.tally.checked < queries / 50 {
            checker.check(&schema.query(&mut rng), &mut rng.fork());
        }
        faults += report("lahman", &tally);
    }
    let progress = Mutex::new(Progress {
        wanted: queries,
        start: Instant::now(),
        next_report: Duration::ZERO,
        tally: Tally::default(),
        joins: Outcome::default(),
        sessions: random_sessions::Outcome::default(),
        bounds: random_bounds::Outcome::default(),
        rewrites: random_rewrites::Outcome::default(),
        seeds: Part::ALL.map(|_| seed),
    });
    // Each has four of the server's connections.
    let cores = std::thread::available_parallelism().map_or(1, usize::from).min(16);
    std::thread::scope(|scope| {
        for thread in 0..cores.min(queries.div_ceil(10 * random_joins::ROUND)) {
            let (server, progress) = (&bench.server, &progress);
            scope.spawn(move || take_rounds(server, thread, progress));
        }
    });
    let Progress { tally, joins, sessions, bounds, rewrites, .. } = progress.into_inner().expect("the progress");
    faults += report("random tables", &tally) + report_joins(&joins) + report_sessions(&sessions);
    faults += report("bounds alone", &bounds.queries) + report_rewrites(&rewrites);
    println!("writes: {} statements checked, {} of them beyond their target", bounds.writing, bounds.cascading);
    assert!(faults == 0, "{faults} faults. `make fuzz QUERIES=1 SEED=n` repeats the rounds with the seed n");
}

/// Returns the number of faults.
fn report(data: &str, tally: &Tally) -> usize {
    let Tally { checked, exact, compared, skipped, faults } = tally;
    println!(
        "{data}: {checked} queries checked, {exact} of them exact, {compared} with their rows; {skipped} skipped; {} faults",
        faults.len()
    );
    faults.len()
}

fn report_joins(joins: &Outcome) -> usize {
    let Outcome { checked, writing, eased, skipped, signs, faults } = joins;
    let signs: Vec<String> =
        signs.iter().zip(random_joins::SIGNS).map(|(count, sign)| format!("{count} {}", sign.0)).collect();
    println!(
        "joins: {checked} statements checked, {writing} of them writing, {eased} without forced loops; {}; {skipped} skipped; {} faults",
        signs.join(", "),
        faults.len()
    );
    faults.len()
}

fn report_sessions(sessions: &random_sessions::Outcome) -> usize {
    let random_sessions::Outcome { checked, failed, switched, faults } = sessions;
    println!(
        "changing sessions: {checked} scripts checked, {switched} switched, {failed} ended in an error; {} faults",
        faults.len()
    );
    faults.len()
}

fn report_rewrites(rewrites: &random_rewrites::Outcome) -> usize {
    let random_rewrites::Outcome { checked, rewritten, skipped, faults } = rewrites;
    println!(
        "rewrites: {checked} statements checked, rewritten {rewritten:?}; {skipped} skipped; {} faults",
        faults.len()
    );
    faults.len()
}

/// Fails if a session's memory peaks more than a tenth, and a megabyte, higher in the second half.
pub fn soak(minutes: usize) {
    let outcomes = soak::run(Duration::from_secs(60 * minutes as u64));
    let rows = outcomes.iter().map(|done| {
        row(done.name, [done.statements as u64, done.memory[0] >> 10, done.memory[1] >> 10].map(|n| n as f64))
    });
    let header = ["Session", "Statements", "Peak kB, first half", "Peak kB, second half"];
    table(&format!("{minutes} minutes without an error"), &header, &rows.collect::<Vec<_>>());
    assert!(outcomes.iter().all(|done| done.memory[1] <= done.memory[0] / 10 * 11 + (1 << 20)), "memory grew");
}
