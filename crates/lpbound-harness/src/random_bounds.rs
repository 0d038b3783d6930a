//! Checks that no bound is low, where indexes count the rows and where writes are not counted.

use crate::check::{Checker, Tally};
use crate::compare::{self, PATIENCE};
use crate::random_sql::Schema;
use crate::{Server, Session, eventually, random_tables, random_writes};
use fastrand::Rng;

/// What stands between a table's statistics and the session that asks for a bound.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Circumstance {
    Nothing,
    NoPreloading,
    Crash,
    Standby,
    OldSnapshot,
    NoTracking,
    RowSecurity,
}

impl Circumstance {
    const ALL: [Circumstance; 7] = {
        use Circumstance::*;
        [Nothing, NoPreloading, Crash, Standby, OldSnapshot, NoTracking, RowSecurity]
    };
}

/// So many seeds in a row have each circumstance once.
pub const CIRCUMSTANCES: u64 = Circumstance::ALL.len() as u64;

#[derive(Debug, Default)]
pub struct Outcome {
    pub queries: Tally,
    /// Statements that write, and those of them that have written beyond their target.
    pub writing: usize,
    pub cascading: usize,
}

/// One session changes the tables, and another asks for bounds.
struct Sessions {
    circumstance: Circumstance,
    writer: Session,
    reader: Session,
    _standby: Option<Server>,
}

fn connect(server: &Server) -> Session {
    let mut session = server.connect_to("test");
    session.run("LOAD 'lpbound'; SET search_path = fuzz, public; SET timezone = 'America/New_York'; SET max_parallel_workers_per_gather = 0");
    session
}

fn add_indexes(session: &mut Session, rng: &mut Rng) {
    const KINDS: [&str; 8] = [
        "(#)",
        "(#)",
        "(#)",
        "(# DESC, @)",
        "(@, #)",
        "USING hash (#)",
        "(#) WHERE @ IS NOT NULL",
        "(# COLLATE \"C\" NULLS FIRST)",
    ];
    for table in (0..30).map(|at| at % 5) {
        let [first, second] = [(); 2].map(|()| ["id", "a", "b", "c", "d", "e"][rng.usize(..6)]);
        let index = KINDS[rng.usize(..KINDS.len())].replace('#', first).replace('@', second);
        // Many types have no collation.
        let _ = session.try_rows(&format!("CREATE INDEX ON t{table} {index}"));
    }
}

impl Sessions {
    fn new(server: &mut Server, circumstance: Circumstance) -> Sessions {
        if circumstance == Circumstance::Crash {
            server.stop("immediate");
            server.launch();
        }
        let standby = (circumstance == Circumstance::Standby).then(|| server.standby());
        let mut writer = connect(server);
        let mut reader = connect(standby.as_ref().unwrap_or(server));
        match circumstance {
            // A rewrite must not wait for the reader.
            Circumstance::OldSnapshot => writer.run("SET lock_timeout = 10"),
            Circumstance::NoTracking => writer.run("SET track_counts = off"),
            Circumstance::RowSecurity => reader.run(
                "ALTER TABLE t0 ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t0 USING (b <> 1);
                 ALTER TABLE t1 ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t1 USING (true); SET ROLE pg_read_all_data",
            ),
            _ => {}
        }
        Sessions { circumstance, writer, reader, _standby: standby }
    }

    /// Runs some writes, and lets them reach the reader. An old snapshot is taken before them, and before an ANALYZE.
    fn write(&mut self, writes: impl FnOnce(&mut Session)) {
        if self.circumstance == Circumstance::OldSnapshot {
            self.reader.run("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
        }
        writes(&mut self.writer);
        if self.circumstance == Circumstance::OldSnapshot {
            self.writer.run("ANALYZE t0, t1, t2, t3");
        } else if self.circumstance == Circumstance::Standby {
            let position = self.writer.text("SELECT pg_logical_emit_message(true, '', '')");
            let replayed = format!("SELECT pg_last_wal_replay_lsn() > '{position}'");
            eventually("the standby has caught up", || self.reader.text(&replayed) == "t");
        }
    }

    /// The rows of a query for the reader. `None` if it fails, or takes long.
    fn count(&mut self, query: &str) -> Option<f64> {
        let is_in_block = self.circumstance == Circumstance::OldSnapshot;
        self.reader.run(if is_in_block { "SAVEPOINT counting" } else { "BEGIN" });
        self.reader.run("SET LOCAL lpbound.mode = off; SET LOCAL statement_timeout = 100");
        let rows = self.reader.try_rows(&format!("SELECT count(*) FROM ({query}) counted")).and_then(|rows| {
            // The select list may have a fault of its own.
            self.reader.try_rows(&format!("EXPLAIN {query}")).map(|_| rows)
        });
        // A timeout may strike the next statement instead.
        while self.reader.try_rows(if is_in_block { "ROLLBACK TO counting" } else { "ROLLBACK" }).is_err() {
            assert!(!self.reader.client.is_closed(), "the connection was lost in: {query}");
        }
        rows.ok().map(|rows| rows[0][0].parse().expect("a count"))
    }
}

impl Outcome {
    pub fn checked(&self) -> usize {
        self.queries.checked + self.writing
    }

    pub fn add(&mut self, other: Outcome) {
        self.queries.add(other.queries);
        self.writing += other.writing;
        self.cascading += other.cascading;
    }

    /// Tries 160 queries and 60 statements that write, on a server of its own. All follows from the seed.
    pub fn round(&mut self, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let circumstance = Circumstance::ALL[(seed % CIRCUMSTANCES) as usize];
        let mut server = Server::start(if circumstance == Circumstance::NoPreloading {
            &["shared_preload_libraries = ''"]
        } else {
            &[]
        });
        let mut session = server.database("test");
        random_tables::prepare(&mut session);
        let tables = random_tables::create(&mut session, &mut rng, [6, 12, 30, 80, 300, 3000][(seed % 6) as usize]);
        add_indexes(&mut session, &mut rng);
        let schema = Schema::read(&mut session, "fuzz");
        random_writes::create(&mut session, &mut rng);
        drop(session);

        let mut sessions = Sessions::new(&mut server, circumstance);
        for at in 0..160 {
            if at % 20 == 0 {
                sessions.write(|writer| (0..3).for_each(|_| tables.write(writer, &mut rng)));
            }
            let query = schema.query(&mut rng).sql;
            let mut rng = rng.fork();
            let Some(count) = sessions.count(&query) else { continue };
            let mut checker = Checker {
                session: &mut sessions.reader,
                tally: &mut self.queries,
                seed,
                is_tiny: false,
                patience: PATIENCE,
            };
            if let Err(fault) = checker.check_bound(&query, count, &mut rng) {
                compare::report(&mut self.queries.faults, seed, &format!("{circumstance:?}: {fault}"), &query);
            }
        }
        self.check_writes(&mut sessions, seed, &mut rng);
    }

    fn check_writes(&mut self, sessions: &mut Sessions, seed: u64, rng: &mut Rng) {
        // The reader has to be allowed to write, and to see the rows that the writer does.
        if matches!(sessions.circumstance, Circumstance::OldSnapshot | Circumstance::RowSecurity) {
            sessions.reader.run("ROLLBACK; RESET ROLE");
            sessions.circumstance = Circumstance::Nothing;
        }
        for at in 0..60 {
            let (statement, target) = random_writes::statement(rng);
            let Some(written) = random_writes::rows_written(&mut sessions.writer, &statement) else { continue };
            self.writing += 1;
            match random_writes::check(&mut sessions.reader, &statement, target, &written) {
                Ok(cascades) => self.cascading += usize::from(cascades),
                Err(fault) => compare::report(&mut self.queries.faults, seed, &fault, &statement),
            }
            if at % 10 == 9 && !statement.contains("DELETE") {
                sessions.write(|writer| writer.run(&statement));
            }
        }
    }
}
