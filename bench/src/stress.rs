//! Checks that take too long for `make test`.

use crate::data::Bench;
use crate::report::{row, table};
use fastrand::Rng;
use lpbound_harness::check::{Checker, Tally};
use lpbound_harness::compare::PATIENCE;
use lpbound_harness::random_joins::{self, Outcome};
use lpbound_harness::random_sql::Schema;
use lpbound_harness::{Server, Session, random_tables, soak};
use lpbound_harness::{random_bounds, random_sessions};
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
    /// The seeds of the next rounds.
    query_seed: u64,
    join_seed: u64,
    session_seed: u64,
    bound_seed: u64,
}

enum Round {
    Queries(u64),
    Joins(u64),
    Sessions(u64),
    Bounds(u64),
}

impl Progress {
    /// A round of the part that is further behind. Each part has at least one.
    fn next_round(&mut self) -> Option<Round> {
        let queries = self.tally.checked;
        let joins = 10 * self.joins.checked;
        let sessions = 10 * self.sessions.checked;
        let bounds = 2 * self.bounds.checked();
        if queries.min(joins).min(sessions).min(bounds) >= self.wanted {
            return None;
        } else if bounds < queries.min(joins).min(sessions) {
            self.bound_seed += 1;
            return Some(Round::Bounds(self.bound_seed - 1));
        } else if sessions < queries.min(joins) {
            self.session_seed += 1;
            return Some(Round::Sessions(self.session_seed - 1));
        }
        if queries <= joins {
            self.query_seed += 1;
            return Some(Round::Queries(self.query_seed - 1));
        }
        self.join_seed += 1;
        Some(Round::Joins(self.join_seed - 1))
    }

    fn print_now_and_then(&mut self) {
        if self.start.elapsed() >= self.next_report {
            self.next_report = self.start.elapsed() + Duration::from_secs(30);
            let seconds = self.start.elapsed().as_secs();
            let faults = self.tally.faults.len()
                + self.joins.faults.len()
                + self.sessions.faults.len()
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
        let round = lock().next_round();
        match round {
            Some(Round::Queries(seed)) => tally.round(&mut session, seed),
            Some(Round::Joins(seed)) => joins.round(&mut join_session, seed),
            Some(Round::Sessions(seed)) => sessions.round(&mut changing, &mut other, seed),
            Some(Round::Bounds(seed)) => bounds.round(seed),
            None => return,
        }
        let mut progress = lock();
        progress.tally.add(tally);
        progress.joins.add(joins);
        progress.sessions.add(sessions);
        progress.bounds.add(bounds);
        progress.print_now_and_then();
    }
}

fn prepare(session: &mut Session) {
    session.run(SERIAL);
    random_tables::prepare(session);
}

/// Random queries over random tables, half as many bounds alone, and a tenth as many joins for the engine and changing sessions, on every core. Before them, a fiftieth as many queries over
/// `lahman`, if it is at hand.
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
        bound_seed: seed,
        session_seed: seed,
        query_seed: seed,
        join_seed: seed,
    });
    // Each has four of the server's connections.
    let cores = std::thread::available_parallelism().map_or(1, usize::from).min(16);
    std::thread::scope(|scope| {
        for thread in 0..cores.min(queries.div_ceil(10 * random_joins::ROUND)) {
            let (server, progress) = (&bench.server, &progress);
            scope.spawn(move || take_rounds(server, thread, progress));
        }
    });
    let Progress { tally, joins, sessions, bounds, .. } = progress.into_inner().expect("the progress");
    faults += report("random tables", &tally) + report_joins(&joins) + report_sessions(&sessions);
    faults += report("bounds alone", &bounds.queries);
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
