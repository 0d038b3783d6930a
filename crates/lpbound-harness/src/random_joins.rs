//! Compares the join engine with mode `off`, on random joins of every kind under every form of aggregation, and in
//! statements that write. The tables change between the statements, and are not analyzed again.

use crate::Session;
use crate::check::{FORCE_ENGINE, FORCE_GROUPING, FORCE_PARALLEL, force_switch};
use crate::compare::{self, Attempt, PATIENCE, Statement};
use fastrand::Rng;
use std::time::Duration;

/// The statements of a round.
pub const ROUND: usize = 40;
/// A statement that takes longer with mode `off` is skipped.
const NATIVE_LIMIT: Duration = Duration::from_secs(2);
/// The tables that are written. Two more have a primary key and indexes.
const TABLES: usize = 4;
const ALL_TABLES: usize = TABLES + 2;
/// Each group's columns can be compared with each other. The first are the most likely.
const KEYS: [&[&str]; 7] =
    [&["a", "b", "big"], &["a", "b", "pk"], &["a", "b", "small"], &["word"], &["padded"], &["amount"], &["id"]];
const AGGREGATES: [&str; 43] = [
    "count(*)",
    "count(@.a)",
    "count(@.*)",
    "sum(@.small)",
    "sum(@.a)",
    "sum(@.big)",
    "sum(@.amount)",
    "avg(@.b)",
    "avg(@.big)",
    "avg(@.amount * 1.5)",
    "sum(@.a * #.b)",
    "min(@.word)",
    "max(@.a + #.small)",
    "bool_and(@.a > 0)",
    "bool_or(@.b = #.b)",
    "count(DISTINCT @.word)",
    "sum(DISTINCT @.a)",
    "count(DISTINCT @.pk)",
    "count(DISTINCT @.pk)",
    "count(DISTINCT @.amount)",
    "count(DISTINCT (@.a, #.b))",
    "sum(CASE WHEN @.a > 3 THEN 1 ELSE 0 END)",
    "sum(coalesce(@.b, 5))",
    "avg(CASE @.a WHEN 2 THEN 1.0 ELSE #.amount END)",
    "max(@.amount + 0.000)",
    "max(coalesce(@.word, 'x'))",
    "bit_or(@.a)",
    "string_agg(DISTINCT @.word, ',')",
    "avg(DISTINCT @.b::float8)",
    "json_agg(DISTINCT @.b ORDER BY @.b DESC)",
    "count(100 / @.a) FILTER (WHERE @.a <> 0)",
    "sum(@.b::float8)",
    "avg(@.small::float4)",
    "sum((@.small % 8)::float4)",
    "sum(DISTINCT @.big)",
    "avg(DISTINCT @.a)",
    "array_agg(DISTINCT @.small)",
    "count(DISTINCT @.padded)",
    "sum(CASE @.small WHEN 2 THEN @.a WHEN 3 THEN NULL ELSE #.b END)",
    "count(*) FILTER (WHERE (@.a IN (0, 2, 3) OR NOT @.big > 4) IS NOT TRUE)",
    "max(coalesce(@.small, #.big, -1))",
    "bool_or(@.word IS NULL AND #.b NOT IN (2, 4))",
    "array_length(array_agg(@.a), 1)",
];

/// Tables of about `rows` rows, with NULLs, repeats, and the values that a word could be mistaken for.
fn create(session: &mut Session, rng: &mut Rng, rows: usize) {
    session.run(&format!(
        "DROP SCHEMA IF EXISTS joins CASCADE; CREATE SCHEMA joins; SET search_path = joins, public; SELECT setseed({})",
        rng.f64()
    ));
    for table in 0..ALL_TABLES {
        let values = rows / rng.usize(1..4) + 2;
        let value = format!("nullif(floor(random() * {values})::int, 1)");
        let step = [1i64, 1, 1 << 40][rng.usize(..3)];
        session.run(&format!(
            "CREATE TABLE j{table} AS SELECT {value} AS a, {value} AS b, {value}::int2 AS small,
                 CASE WHEN random() * {rows} < 3 THEN '-9223372036854775808'::int8 ELSE {value} * {step} END AS big,
                 repeat('w', 6 + g % 2) || {value} AS word, ({value} || repeat(' ', g % 3))::bpchar AS padded,
                 round({value}, g % 3) AS amount, md5({value}::text)::uuid AS id, g AS pk
             FROM generate_series(1, {}) g",
            rng.usize(rows / 3..=rows)
        ));
        if table >= TABLES {
            session.run(&format!(
                "ALTER TABLE j{table} ADD PRIMARY KEY (pk); CREATE INDEX ON j{table} (a); CREATE INDEX ON j{table} (b)"
            ));
        }
        if rng.usize(..5) > 0 {
            session.run(&format!("ANALYZE j{table}"));
        }
    }
}

fn equality(rng: &mut Rng, left: &str, right: &str) -> String {
    let group = KEYS[rng.usize(..KEYS.len()).min(rng.usize(..KEYS.len() + 3))];
    let [own, other] = [(); 2].map(|()| group[rng.usize(..group.len())]);
    let shift = if own == "a" && rng.usize(..8) == 0 { " + 1" } else { "" };
    format!("{left}.{own}{shift} = {right}.{other}")
}

/// A comparison of two tables that is not an equality.
fn inequality(rng: &mut Rng, left: &str, right: &str) -> String {
    let column = ["b", "b", "small", "big", "amount", "word", "padded"][rng.usize(..7)];
    match rng.usize(..8) {
        0 => format!("{right}.b BETWEEN {left}.small AND {left}.b + 9"),
        1 => format!("{right}.b <> {left}.b AND {right}.b <> {left}.small AND {left}.pk > {right}.b"),
        _ => format!("{left}.{column} {} {right}.{column}", ["<", "<=", ">", ">=", "<>"][rng.usize(..5)]),
    }
}

/// A ring of tables. It may be closed by EXISTS or NOT EXISTS.
fn ring(rng: &mut Rng) -> (String, Vec<String>) {
    let mut aliases: Vec<String> = (0..rng.usize(3..5)).map(|at| format!("r{at}")).collect();
    let mut tables: Vec<String> = aliases.iter().map(|alias| format!("j{} {alias}", rng.usize(..ALL_TABLES))).collect();
    let link = |at: usize| {
        let [own, next] = [["a", "b"], ["a", "b"], ["small", "b"], ["word", "word"], ["big", "b"]][rng.usize(..5)];
        format!("r{at}.{own} = r{}.{next}", (at + 1) % aliases.len())
    };
    let mut links: Vec<String> = (0..aliases.len()).map(link).collect();
    if let Some(kind) = ["EXISTS", "NOT EXISTS"].get(rng.usize(..5)) {
        let closing = links.split_off(aliases.len() - 2).join(" AND ");
        links.push(format!("{kind} (SELECT FROM {} WHERE {closing})", tables.pop().expect("a table")));
        aliases.pop();
    }
    links.extend((rng.usize(..4) == 0).then(|| inequality(rng, "r0", "r1")));
    (format!("FROM {} WHERE {}", tables.join(", "), links.join(" AND ")), aliases)
}

/// A FROM and a WHERE clause, and the aliases that they make visible.
fn join(rng: &mut Rng) -> (String, Vec<String>) {
    if rng.usize(..6) == 0 {
        return ring(rng);
    }
    let table = |rng: &mut Rng| format!("j{}", rng.usize(..ALL_TABLES));
    let (mut from, mut filters, mut aliases) =
        (format!("{} r0", table(rng)), vec!["true".to_string()], vec!["r0".to_string()]);
    for at in 1..rng.usize(2..6) {
        let (own, source) = (format!("r{at}"), table(rng));
        let other = |rng: &mut Rng| aliases[rng.usize(..aliases.len())].clone();
        let first = other(rng);
        let mut conditions = vec![equality(rng, &first, &own)];
        match rng.usize(..16) {
            0 => conditions.push(equality(rng, &first, &own)),
            1..=3 => {
                let second = other(rng);
                conditions.push(format!("{second}.b = {own}.a"));
            }
            4 | 7 | 8 => conditions.push(inequality(rng, &first, &own)),
            9 => conditions.push(format!("({first}.b > 3 OR {}.small IS NULL)", other(rng))),
            5 | 6 => conditions.push(format!("{own}.b % 3 <> {}", rng.usize(..3))),
            _ => {}
        }
        let condition = conditions.join(" AND ");
        let inner = if rng.usize(..4) == 0 {
            format!(
                "{source} {own} {} JOIN {} x ON x.a = {own}.b",
                ["", "", "LEFT", "RIGHT"][rng.usize(..4)],
                table(rng)
            )
        } else {
            format!("{source} {own}")
        };
        match rng.usize(..10) {
            0 => filters.push(format!("EXISTS (SELECT FROM {inner} WHERE {condition})")),
            1 => filters.push(format!("NOT EXISTS (SELECT FROM {inner} WHERE {condition})")),
            kind => {
                let inner = if inner.contains(" x ") {
                    format!("({})", inner.replace("x.", &format!("x{at}.")).replace(" x ", &format!(" x{at} ")))
                } else {
                    inner
                };
                from += &format!(
                    " {} JOIN {inner} ON {condition}",
                    ["LEFT", "LEFT", "LEFT", "", "", "", "", ["", "RIGHT"][at % 2]][kind - 2]
                );
                aliases.push(own);
            }
        }
    }
    let [first, second] = [(); 2].map(|()| &aliases[rng.usize(..aliases.len())]);
    let more = [
        format!("{first}.a IS NULL"),
        format!("{first}.a = 2"),
        format!("coalesce({first}.a, 0) <> {second}.b"),
        format!("coalesce({first}.a, 0) = {second}.b"),
        format!("({first}.word LIKE '%3%' OR {second}.b > 5)"),
        format!("({first}.a = 2 OR {second}.b IS NULL) AND (r0.small < 9 OR {first}.b < 4)"),
        String::from("r0.pk IN (2, 3)"),
        format!("{first}.a + 1 < 0"),
        format!("now() {} '2020-01-01'", ["<", ">"][rng.usize(..2)]),
        format!("{first}.b = 2 AND {first}.b = (SELECT {})", rng.usize(2..4)),
        format!("({first}.small >= length(current_user) OR {first}.big IS NULL)"),
    ];
    filters.extend(more.get(rng.usize(..26)).cloned());
    (format!("FROM {from} WHERE {}", filters.join(" AND ")), aliases)
}

fn query(rng: &mut Rng) -> String {
    let (join, aliases) = join(rng);
    let fill = |rng: &mut Rng, text: &str| {
        text.replace('@', &aliases[rng.usize(..aliases.len())]).replace('#', &aliases[rng.usize(..aliases.len())])
    };
    let aggregate = |rng: &mut Rng| {
        let own = AGGREGATES[rng.usize(..AGGREGATES.len()).min(rng.usize(..2 * AGGREGATES.len()))];
        let filter = if rng.usize(..6) == 0 && !own.contains("FILTER") && !own.contains("array") {
            " FILTER (WHERE @.b > 2)"
        } else {
            ""
        };
        fill(rng, own) + &fill(rng, filter)
    };
    let aggregates = (0..rng.usize(1..4)).map(|_| aggregate(rng)).collect::<Vec<String>>().join(", ");
    let keys = [
        "@.a",
        "@.word",
        "@.b % 3",
        "@.a, #.b",
        "coalesce(@.small, 7)",
        "@.pk, @.word",
        "@.a + #.b",
        "@.amount + 0.000",
    ];
    let key = keys[rng.usize(..keys.len())];
    let (key, having) = (fill(rng, key), aggregate(rng));
    match rng.usize(..11) {
        10 => format!("WITH w AS (SELECT rank() OVER (ORDER BY count(*)), {aggregates} {join} GROUP BY {key}) TABLE w"),
        0..=2 => format!("SELECT {aggregates} {join}"),
        3..=5 => format!("SELECT {key}, {aggregates} {join} GROUP BY {key}"),
        6 => format!("SELECT {aggregates} {join} GROUP BY {key} HAVING {having} IS NOT NULL AND count(*) > 1"),
        7 => format!("SELECT DISTINCT {key} {join}"),
        8 => format!(
            "SELECT g, (SELECT count(*) {join} AND r0.a > g), EXISTS (SELECT {join} AND r0.b > g * 9) FROM generate_series(1, 3) g"
        ),
        _ => format!("SELECT {key}, {} {join}", fill(rng, "@.word, #.amount")),
    }
}

/// A statement that writes what follows from a join, which may read the same table.
fn writing(rng: &mut Rng) -> Statement {
    let (join, aliases) = join(rng);
    let table = format!("j{}", rng.usize(..TABLES));
    let alias = &aliases[rng.usize(..aliases.len())];
    let matched = equality(rng, "target", alias);
    let counts = format!("SELECT {alias}.a AS key, count(*) AS total, sum(r0.amount) AS amount {join} GROUP BY 1");
    let sql = match rng.usize(..7) {
        0 => format!("INSERT INTO {table} (a, b, word) SELECT r0.a, {alias}.b, {alias}.word {join} AND r0.small < 30"),
        1 => format!("INSERT INTO {table} (a, big, amount) {counts}"),
        // Which of several matches gives the new value would depend on the plan, so none does.
        2 => format!("UPDATE {table} target SET b = target.b + 1 {join} AND {matched}"),
        3 => format!("UPDATE {table} SET big = total, amount = s.amount FROM ({counts}) s WHERE key = b"),
        4 => format!("DELETE FROM {table} target {} AND {matched}", join.replacen("FROM", "USING", 1)),
        5 => format!("DELETE FROM {table} USING ({counts}) s WHERE key = b AND total % 2 = 1"),
        _ => format!(
            "MERGE INTO {table} USING ({counts}) s ON key = b WHEN MATCHED THEN UPDATE SET big = total WHEN NOT MATCHED THEN INSERT (big) VALUES (total)"
        ),
    };
    Statement { sql, effect: Some(compare::digest(&format!("TABLE {table}"))) }
}

/// Changes a table for good: by keys that its statistics do not know, by a key that they take to be rare, or by many rows less.
fn change(session: &mut Session, rng: &mut Rng) {
    let [table, other] = [(); 2].map(|()| format!("j{}", rng.usize(..TABLES)));
    let (key, part) = (rng.usize(..5), rng.usize(..7));
    session.run(&match rng.usize(..4) {
        0 => format!("INSERT INTO {table} SELECT * FROM {other} WHERE b % 7 = {part}"),
        1 => format!("UPDATE {table} SET a = -a, word = word || 'new' WHERE b % 7 = {part}"),
        2 => format!("UPDATE {table} SET a = {key} WHERE b BETWEEN {part} AND {part} + 3"),
        _ => format!("DELETE FROM {table} WHERE small % 7 = {part}"),
    });
}

/// Compares the rows that a statement writes with its bound, unless one of its tables has no statistics.
fn check_written_rows(session: &mut Session, sql: &str) -> Result<(), String> {
    let bound: f64 = match session.try_rows(&format!("SELECT lpbound_estimate($sql${sql}$sql$)")) {
        Ok(rows) => rows[0][0].parse().expect("a bound"),
        Err(error) if error.code().is_some_and(|code| code.code() == "55000") => return Ok(()),
        Err(error) => return Err(format!("{error:?}")),
    };
    session.run("BEGIN; SET LOCAL lpbound.mode = off");
    let written = session.client.execute(sql, &[]);
    session.run("ROLLBACK");
    match written.map_err(|error| format!("{error:?}"))? {
        rows if bound >= rows as f64 => Ok(()),
        rows => Err(format!("bound {bound} is below the {rows} rows written")),
    }
}

/// What the engine may do, and how EXPLAIN shows that.
pub const SIGNS: [(&str, &str); 7] = [
    ("used the engine", "(LpBound"),
    ("grouped", "LpBoundAggregate"),
    ("searched", "Parts: 1"),
    ("spilled", "temp read"),
    ("ran in parallel", "Parallel Custom"),
    ("probed an index", "->  Unique"),
    ("had a condition on no table", "One-Time Filter"),
];

#[derive(Debug, Default)]
pub struct Outcome {
    /// The statements that were compared; and of those, the ones that write, and that were given all joins after slow loops.
    pub checked: usize,
    pub writing: usize,
    pub eased: usize,
    /// Those that mode `off` took too long for.
    pub skipped: usize,
    /// The statements whose plans had each of the [`SIGNS`].
    pub signs: [usize; SIGNS.len()],
    pub faults: Vec<String>,
}

impl Outcome {
    fn check(&mut self, session: &mut Session, statement: &Statement, attempts: [Attempt; 2]) -> Result<(), String> {
        let Some(native) = statement.native(session, NATIVE_LIMIT) else {
            self.skipped += 1;
            return Ok(());
        };
        self.checked += 1;
        self.writing += usize::from(statement.effect.is_some());
        if statement.effect.is_some() {
            check_written_rows(session, &statement.sql)?;
        }
        let mut plans = Vec::new();
        for mut attempt in attempts {
            attempt.compare(session, statement, &native)?;
            self.eased += usize::from(attempt.was_eased());
            plans.push(format!(
                "{:?}",
                attempt.finish(session, &statement.explained("ANALYZE, VERBOSE, BUFFERS, TIMING OFF"))?
            ));
        }
        plans.retain(|plan| plan.contains(SIGNS[0].1));
        for (count, (_, sign)) in self.signs.iter_mut().zip(SIGNS) {
            *count += usize::from(plans.iter().any(|plan| plan.contains(sign)));
        }
        Ok(())
    }

    /// Tries statements on a new set of tables. All follows from the seed.
    pub fn round(&mut self, session: &mut Session, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        let rows = [9, 30, 2500][(seed % 3) as usize];
        session.run("SET jit = off");
        create(session, &mut rng, rows);
        session.notices();
        for at in 0..ROUND {
            if at >= ROUND / 4 && at % 3 == 0 {
                change(session, &mut rng);
            }
            let statement = if rng.usize(..6) == 0 { writing(&mut rng) } else { Statement::query(query(&mut rng)) };
            let more =
                ["", "SET work_mem = 64; SET hash_mem_multiplier = 1", FORCE_PARALLEL, "SET enable_hashagg = off"];
            let [first, second] = [(); 2].map(|()| more[rng.usize(..more.len())]);
            let trial = match rng.usize(..8) {
                0 => String::new(),
                1 | 2 => force_switch(&mut rng),
                _ => String::from("SET lpbound.trial = off"),
            };
            let attempts = [FORCE_ENGINE, FORCE_GROUPING].map(|node| Attempt {
                settings: format!("{node}; {trial}; {first}; {second}"),
                is_tiny: rows <= 30,
                patience: PATIENCE,
            });
            let fault = self.check(session, &statement, attempts).err();
            let messages = session.messages();
            for fault in fault.as_deref().into_iter().chain(messages.lines()) {
                compare::report(&mut self.faults, seed, fault, &statement.sql);
            }
            assert!(!session.client.is_closed(), "seed {seed}: the connection was lost in: {}", statement.sql);
        }
    }

    pub fn add(&mut self, other: Outcome) {
        self.checked += other.checked;
        self.writing += other.writing;
        self.eased += other.eased;
        self.skipped += other.skipped;
        self.signs.iter_mut().zip(other.signs).for_each(|(count, more)| *count += more);
        self.faults.extend(other.faults);
    }
}
