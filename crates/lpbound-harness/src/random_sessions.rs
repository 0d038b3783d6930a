//! Statements under which the session changes: between fetches, within triggers and functions, and from another connection.
//!
//! Each script runs with mode `off` and with a forced switch, and has to give the same rows or the same error. Where the rows depend on
//! when they are computed, that holds only if the first plan is kept and none is held back.

use crate::Session;
use crate::check::{FORCE_ENGINE, FORCE_GROUPING, FORCE_PARALLEL, force_switch};
use crate::compare;
use fastrand::Rng;

/// The scripts of one round.
pub const ROUND: usize = 100;

const OFF: &str = "SET lpbound.mode = off";

const OBJECTS: &str = "
    DROP SCHEMA IF EXISTS sessions CASCADE; CREATE SCHEMA sessions; SET search_path = sessions, public;
    SET app.most = 6; SET app.calls = 0; SET jit = off;
    CREATE TABLE heads (id int, k int, paid int, at timestamptz);
    CREATE TABLE lines (id int, k int, body text);
    CREATE TABLE keyed (id int NOT NULL, k int);
    CREATE TABLE quotas (role, most) AS VALUES (current_user, 6), ('pg_read_all_data', 3);
    CREATE TABLE sink (line text);
    CREATE FUNCTION most() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 6; END';
    CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 6; END';
    CREATE FUNCTION scaled(k int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN k; END';
    CREATE FUNCTION wanted(paid int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT paid IS NOT NULL';
    CREATE FUNCTION listed() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT generate_series(0, most) FROM quotas ORDER BY 1';
    CREATE FUNCTION change_at(call int, change text) RETURNS bool LANGUAGE plpgsql AS $$BEGIN
        IF set_config('app.calls', (current_setting('app.calls')::int + 1)::text, true)::int = call THEN EXECUTE change; END IF;
        RETURN true; END$$;
    CREATE FUNCTION changing() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
        PERFORM change_at(TG_ARGV[0]::int, TG_ARGV[1]); RETURN NEW; END$$";

/// Conditions, each with a change of the session after which it may be true of other rows.
const READINGS: [(&str, &str); 13] = [
    ("true", "DELETE FROM lines WHERE id % 2 = 0"),
    ("l.body LIKE '%7%'", "UPDATE lines SET body = ''"),
    ("h.k < current_setting('app.most')::int", "SET LOCAL app.most = 2"),
    ("h.k + l.k < (SELECT 2 * current_setting('app.most')::int)", "SET LOCAL app.most = 9"),
    ("h.k + 0 < (SELECT most FROM quotas WHERE role = current_user)", "SET LOCAL ROLE pg_read_all_data"),
    ("(h.k < 3 OR has_table_privilege('quotas', 'INSERT'))", "SET LOCAL ROLE pg_read_all_data"),
    ("extract(hour FROM h.at) < 12", "SET LOCAL timezone = 'Asia/Tokyo'"),
    ("length((h.id / 7::float8)::text) > 9", "SET LOCAL extra_float_digits = -9"),
    ("h.k < most()", "CREATE OR REPLACE FUNCTION most() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2; END'"),
    ("h.k < folded()", "CREATE OR REPLACE FUNCTION folded() RETURNS int IMMUTABLE RETURN 2"),
    (
        "scaled(h.k) < 6",
        "CREATE OR REPLACE FUNCTION scaled(k int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * k; END'",
    ),
    (
        "wanted(h.paid)",
        "CREATE OR REPLACE FUNCTION wanted(paid int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT paid IS NULL'",
    ),
    ("h.k + 0 IN (SELECT listed())", "UPDATE quotas SET most = 1"),
];

/// Queries that a unique index on `keyed.id` lets a plan take a shortcut in.
const KEYED: [&str; 4] = [
    "SELECT h.k, count(DISTINCT x.id), count(DISTINCT l.id) FROM heads h JOIN keyed x USING (k) JOIN lines l USING (k) GROUP BY 1",
    "SELECT x.id, count(*), count(DISTINCT l.id) FROM keyed x JOIN lines l USING (k) JOIN heads h USING (k) GROUP BY 1",
    "SELECT count(*) FROM heads h JOIN keyed x USING (id) WHERE h.k + 0 = h.k",
    "SELECT h.id FROM heads h WHERE h.id IN (SELECT id FROM keyed) AND h.paid + 0 > 0",
];

#[derive(Debug, Default)]
pub struct Outcome {
    pub checked: usize,
    /// Those that ended in an error, and those in which a statement switched.
    pub failed: usize,
    pub switched: usize,
    pub faults: Vec<String>,
}

/// All rows of a script in the order of their text, or the SQLSTATE of its error.
type Results = Result<Vec<Vec<String>>, String>;

/// A query of one column, and a change of the session.
struct Subject {
    query: String,
    change: &'static str,
    /// The row at which to make that.
    row: usize,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Subject {
    fn new(rng: &mut Rng) -> Subject {
        let (condition, change) = pick(rng, &READINGS);
        let join =
            pick(rng, &["l.id = h.id", "l.k = h.k AND l.id < 30", "l.id - h.id = 0", "l.id = h.id AND h.id < 9"]);
        let from = format!("FROM heads h JOIN lines l ON {join}");
        let query = match rng.usize(..7) {
            0 => format!("SELECT h.id {from} WHERE {condition} ORDER BY h.id + l.id, 1"),
            1 => format!("SELECT count(*) {from} WHERE {condition}"),
            2 => format!("SELECT sum(h.id) {from} WHERE {condition} GROUP BY h.k"),
            3 => format!("SELECT (h.id, {condition}) {from}"),
            4 => format!("SELECT (h.id, l.body) {from} WHERE {condition}"),
            _ => format!("SELECT h.id {from} WHERE {condition}"),
        };
        Subject { query, change, row: 1 + rng.usize(..12) }
    }

    fn call(&self) -> String {
        format!("change_at({}, $change${}$change$)", self.row, self.change)
    }

    fn insert(&self) -> String {
        format!("INSERT INTO sink SELECT x::text FROM ({}) given (x)", self.query)
    }

    fn between_fetches(&self, rng: &mut Rng) -> String {
        let scrolls = rng.usize(..4) == 0;
        let mut steps =
            vec![format!("FETCH {} c", self.row), format!("FETCH {} c", rng.usize(1..40)), "FETCH ALL c".into()];
        if scrolls {
            steps.push("MOVE ABSOLUTE 0 c; FETCH ALL c".into());
        }
        steps.insert(rng.usize(..steps.len()), self.change.into());
        format!(
            "DECLARE c {} CURSOR FOR {}; {}",
            if scrolls { "SCROLL" } else { "NO SCROLL" },
            self.query,
            steps.join("; ")
        )
    }

    fn in_loop(&self) -> String {
        let body = format!("lines := lines || r::text; PERFORM {};", self.call());
        let end = "RESET ROLE; INSERT INTO sink SELECT unnest(lines);";
        format!(
            "DO $do$DECLARE r record; lines text[]; BEGIN FOR r IN {} LOOP {body} END LOOP; {end} END$do$",
            self.query
        )
    }

    fn while_writing(&self, rng: &mut Rng) -> String {
        let Subject { row, change, query } = self;
        let trigger = format!("EXECUTE FUNCTION changing({row}, $change${change}$change$)");
        match rng.usize(..5) {
            0 => format!("CREATE TRIGGER t BEFORE INSERT ON sink FOR EACH ROW {trigger}; {}", self.insert()),
            1 => format!(
                "CREATE TRIGGER t AFTER INSERT ON sink FOR EACH ROW WHEN ({}) {trigger}; {}",
                self.call(),
                self.insert()
            ),
            2 => format!("ALTER TABLE sink ADD CHECK ({}); {}", self.call(), self.insert()),
            3 => format!("{} RETURNING {}", self.insert(), self.call()),
            _ => format!("INSERT INTO sink SELECT (x, {})::text FROM ({query}) given (x)", self.call()),
        }
    }

    /// A SQL function gives its rows one at a time.
    fn in_function(&self) -> String {
        let body = format!("SELECT x::text FROM ({}) given (x)", self.query);
        let create = format!("CREATE FUNCTION found() RETURNS SETOF text STABLE LANGUAGE sql AS $body${body}$body$");
        format!("{create}; SELECT x, {} FROM (SELECT found() AS x) s", self.call())
    }

    /// A WITH clause that one part of a statement begins to read, and another reads on.
    fn with_cte_read_in_part(&self, rng: &mut Rng) -> String {
        let source = pick(
            rng,
            &["SELECT listed() AS n", "SELECT id AS n FROM lines ORDER BY id", "SELECT listed() + id AS n FROM heads"],
        );
        let reading = format!(
            "SELECT x::text FROM ({}) given (x) WHERE EXISTS (SELECT FROM s OFFSET {})",
            self.query,
            self.row % 4
        );
        let statement = match rng.usize(..3) {
            0 => format!(
                ", added AS (INSERT INTO sink {reading} RETURNING 1) SELECT n FROM s WHERE (SELECT count(*) FROM added) >= 0"
            ),
            1 => format!("INSERT INTO sink {reading} RETURNING (SELECT sum(n) FROM s)"),
            _ => format!("SELECT x, (SELECT sum(n) FROM s) + 0 * random() FROM ({reading}) own (x) ORDER BY 1"),
        };
        format!("WITH s AS MATERIALIZED ({source}) {statement}")
    }
}

/// A statement that fails at some row, after a switch. Part of its second plan is parallel.
fn failing(rng: &mut Rng) -> String {
    let rows = "SELECT h.id FROM heads h JOIN lines l ON l.id = h.id + 0 ORDER BY h.id + 0";
    let output = format!("{} / (id - {})", pick(rng, &["random()", "1"]), rng.usize(1..9));
    format!("{FORCE_PARALLEL}; WITH c AS MATERIALIZED ({rows} LIMIT 9) SELECT {output} FROM c ORDER BY id DESC")
}

fn script(rng: &mut Rng) -> String {
    let subject = Subject::new(rng);
    let joins = pick(rng, &["", "SET enable_hashjoin = off; SET enable_mergejoin = off", "SET work_mem = 64"]);
    let statements = match rng.usize(..12) {
        0..4 => subject.between_fetches(rng),
        4 => subject.in_loop(),
        5..8 => subject.while_writing(rng),
        8 => subject.in_function(),
        9 | 10 => subject.with_cte_read_in_part(rng),
        _ => failing(rng),
    };
    format!("{joins}; {statements}; RESET ROLE; TABLE sink")
}

fn results(session: &mut Session, statements: &str) -> Results {
    let rows = session.try_rows(statements).map(|mut rows| {
        rows.sort();
        rows
    });
    rows.map_err(|error| error.code().map_or_else(|| error.to_string(), |code| code.code().into()))
}

/// Runs a script in a transaction that is rolled back, with its settings, and then a parallel query.
fn undone(session: &mut Session, settings: &str, script: &str) -> [Results; 2] {
    let own = results(session, &format!("BEGIN; {settings}; {script}"));
    let parallel = "SELECT count(*) FROM lines WHERE id % 3 = 0; SELECT sum(id) FROM heads";
    [own, results(session, &format!("ROLLBACK; BEGIN; {FORCE_PARALLEL}; {parallel}; ROLLBACK"))]
}

fn fill(session: &mut Session, rng: &mut Rng) {
    let rows = rng.usize(20..150);
    let indexes =
        pick(rng, &["", "CREATE INDEX ON lines (id)", "CREATE INDEX ON heads (k); CREATE INDEX ON lines (k)"]);
    let load = format!(
        "INSERT INTO heads SELECT g, g % 9, nullif(g % 4, 0), timestamptz '2024-01-01 00:00+00' + g * interval '5 hours' FROM generate_series(1, {rows}) g;
         INSERT INTO lines SELECT g, g * g % 9, repeat(g::text, 1 + g % 5 / 4 * 9000) FROM generate_series(1, {rows}) g;
         INSERT INTO keyed SELECT g, g % 4 FROM generate_series(1, {rows}) g"
    );
    // Statistics from before the load make PostgreSQL's plans loops.
    let steps =
        if rng.bool() { [&load, "ANALYZE heads, lines, keyed"] } else { ["ANALYZE heads, lines, keyed", &load] };
    session.run(&format!("{OBJECTS}; {indexes}; {}", steps.join("; ")));
}

impl Outcome {
    /// Tries some scripts on new tables. `other` is a second connection to the database. All follows from the seed.
    pub fn round(&mut self, session: &mut Session, other: &mut Session, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        fill(session, &mut rng);
        other.run("SET search_path = sessions");
        for at in 0..ROUND {
            let switches = session.switches();
            session.notices();
            let (script, compared) =
                if at % 5 == 0 { under_changing_keys(session, other, &mut rng) } else { self.alone(session, &mut rng) };
            let messages = session.messages();
            let fault = compared.err().or(messages.contains("WARNING").then_some(messages));
            fault.inspect(|fault| compare::report(&mut self.faults, seed, fault, &script));
            assert!(!session.client.is_closed(), "seed {seed}: the connection was lost in: {script}");
            self.checked += 1;
            self.switched += usize::from(session.switches() > switches);
        }
    }

    fn alone(&mut self, session: &mut Session, rng: &mut Rng) -> (String, Result<(), String>) {
        let script = script(rng);
        let settings = if rng.usize(..8) == 0 { "SET lpbound.trial = watch".into() } else { force_switch(rng) };
        let [expected, afterwards] = undone(session, OFF, &script);
        self.failed += usize::from(expected.is_err());
        let found = undone(session, &settings, &script);
        (format!("{settings}; {script}"), same(&found[0], &expected).and(same(&found[1], &afterwards)))
    }

    pub fn add(&mut self, other: Outcome) {
        self.checked += other.checked;
        self.failed += other.failed;
        self.switched += other.switched;
        self.faults.extend(other.faults);
    }
}

fn same(found: &Results, expected: &Results) -> Result<(), String> {
    let brief =
        |results: &Results| format!("{:.200}", format!("{:?}", results.as_ref().map(|rows| (rows.len(), rows))));
    if found == expected { Ok(()) } else { Err(format!("{}, where mode off has {}", brief(found), brief(expected))) }
}

/// Another session adds or drops a key, after this one has cached a plan and taken its snapshot. Both modes read that snapshot.
fn under_changing_keys(session: &mut Session, other: &mut Session, rng: &mut Rng) -> (String, Result<(), String>) {
    const REPEAT: &str = "ALTER TABLE keyed DROP CONSTRAINT IF EXISTS keyed_pkey; INSERT INTO keyed SELECT * FROM keyed WHERE id % 3 = 0";
    const MAKE_UNIQUE: &str = "ALTER TABLE keyed DROP CONSTRAINT IF EXISTS keyed_pkey;
        DELETE FROM keyed WHERE ctid NOT IN (SELECT min(ctid) FROM keyed GROUP BY id); ALTER TABLE keyed ADD PRIMARY KEY (id)";
    let (before, meanwhile, own) = match rng.usize(..4) {
        0 => (MAKE_UNIQUE, REPEAT, ""),
        1 => (MAKE_UNIQUE, "DELETE FROM keyed WHERE id = 3", "INSERT INTO keyed VALUES (3, 3)"),
        _ => (REPEAT, MAKE_UNIQUE, ""),
    };
    let query = pick(rng, &KEYED);
    let forced = pick(rng, &["", FORCE_GROUPING, FORCE_ENGINE]);
    let trial = if rng.bool() { force_switch(rng) } else { "SET lpbound.trial = off".into() };
    other.run(before);
    session.run(&format!("BEGIN; {forced}; {trial}; PREPARE cached AS {query}; EXECUTE cached; ROLLBACK"));
    session.run(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {forced}; {trial}; SELECT"));
    other.run(meanwhile);
    let found = results(session, &format!("{own}; EXECUTE cached"));
    let expected = results(session, &format!("{OFF}; {query}"));
    session.run("ROLLBACK; DEALLOCATE cached");
    other.run("INSERT INTO keyed SELECT 3, 3 WHERE NOT EXISTS (SELECT FROM keyed WHERE id = 3)");
    (format!("{forced}; {trial}; {own}; {query}, after another session's {meanwhile}"), same(&found, &expected))
}
