//! Random skewed tables, with duplicates, NULLs, and values that are equal without being identical.

use crate::Session;
use fastrand::Rng;

/// Column types, each with its value for a small whole number `v`. `r` is a random bit.
const TYPES: [(&str, &str); 25] = [
    ("int4", "v"),
    ("int4", "v - 2"),
    ("int2", "v"),
    ("int8", "CASE WHEN v > 5 THEN 9007199254740992 + v ELSE v END"),
    ("quantity", "v"),
    ("numeric", "CASE WHEN v = 4 THEN 'NaN' ELSE round(v / 2.0, 1 + r) END"),
    ("float8", "CASE WHEN v = 0 AND r = 1 THEN '-0' WHEN v = 4 THEN 'NaN' ELSE v / 2::float8 END"),
    ("float4", "v / 10.0"),
    ("text", "spelling(v) || repeat(' ', r * (v % 2))"),
    ("text", "CASE WHEN v % 5 = 1 THEN repeat('long', 40) || v ELSE spelling(v) END"),
    // A row with two of these is compressed, so equal values are stored in both ways.
    ("text", "CASE WHEN v % 3 = 1 THEN repeat('long', 300) || v ELSE spelling(v) END"),
    ("bpchar", "repeat(spelling(v), 1 + 600 * (v % 2)) || repeat(' ', r * 2000)"),
    ("varchar(200)", "spelling(v) || repeat(' ', r * 150)"),
    ("char(6)", "spelling(v)"),
    ("bpchar", "spelling(v) || repeat(' ', r * 150)"),
    ("citext", "CASE r WHEN 1 THEN upper(spelling(v)) ELSE spelling(v) END"),
    ("text COLLATE english", "spelling(v)"),
    ("text COLLATE caseless", "CASE r WHEN 1 THEN upper(spelling(v)) ELSE spelling(v) END"),
    ("bpchar COLLATE caseless", "CASE r WHEN 1 THEN upper(spelling(v)) || ' ' ELSE spelling(v) END"),
    ("date", "date '2024-03-08' + v"),
    // Clocks in New York skip from 2:00 to 3:00 on that day. No value is in between, where PostgreSQL's own plans disagree.
    ("timestamp", "timestamp '2024-03-10 01:00' + (v + 2 * (v > 1)::int) * interval '30 minutes'"),
    ("timestamptz", "timestamptz '2024-03-10 06:00+00' + v * interval '30 minutes'"),
    ("uuid", "md5(v::text)::uuid"),
    ("mood", "(enum_range(NULL::mood))[1 + v % 4]"),
    ("boolean", "v % 3 = 0"),
];

/// Makes the types and settings that the tables need, once in a database.
pub fn prepare(session: &mut Session) {
    session.run(
        "SET timezone = 'America/New_York';
         CREATE EXTENSION citext;
         CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy');
         ALTER TYPE mood ADD VALUE 'meh' BEFORE 'ok';
         CREATE DOMAIN quantity AS integer CHECK (VALUE >= 0);
         CREATE FUNCTION spelling(v int) RETURNS text IMMUTABLE
             RETURN (ARRAY['a', 'B', 'ab', 'A', 'b_', 'é', 'a%'])[1 + v % 7] || coalesce(nullif(v / 7, 0)::text, '')",
    );
    let icu = "CREATE COLLATION english (provider = icu, locale = 'en');
               CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
    if session.try_rows(icu).is_err() {
        session.run(r#"CREATE COLLATION english FROM "POSIX"; CREATE COLLATION caseless FROM "C""#);
    }
}

/// The tables that [`create`] made, to add rows to.
pub struct Tables(Vec<(String, String)>);

/// Replaces the schema `fuzz` with tables of up to about `size` rows, and analyzes them.
pub fn create(session: &mut Session, rng: &mut Rng, size: usize) -> Tables {
    session.run(&format!(
        "DROP SCHEMA IF EXISTS fuzz CASCADE; CREATE SCHEMA fuzz; SET search_path = fuzz, public; SELECT setseed({})",
        rng.f64()
    ));
    // Few types at a time, so that columns have partners.
    let types: Vec<(&str, &str)> = (0..4).map(|_| TYPES[rng.usize(..TYPES.len())]).collect();
    let mut tables = Vec::new();
    for name in (0..5).map(|number| format!("t{number}")) {
        let rows = if rng.usize(..30) == 0 { 0 } else { rng.usize(1..=size) };
        let (mut definitions, mut values) = (vec![String::from("id int")], vec![String::from("g")]);
        for (at, name) in ["a", "b", "c", "d", "e"].iter().enumerate() {
            let (kind, value) = if at < 2 { TYPES[0] } else { types[rng.usize(..types.len())] };
            let (range, skew, nulls) =
                ([2, 4, 9, size / 2, size][rng.usize(..5)], rng.usize(1..5), [0.0, 0.0, 0.1, 0.6][rng.usize(..4)]);
            // Some columns follow the row number, and so each other.
            let uniform =
                if rng.usize(..4) == 0 { format!("(g % {size})::float8 / {size}") } else { "random()".into() };
            let draw =
                format!("SELECT floor({range} * ({uniform}) ^ {skew})::int + 0 * g AS v, (random() < 0.5)::int AS r");
            definitions.push(format!("{name} {kind}"));
            values.push(format!("(SELECT CASE WHEN random() >= {nulls} THEN {value} END FROM ({draw}) draw)"));
        }
        let (columns, select) =
            (definitions.join(", "), format!("SELECT {} FROM generate_series(0, $rows - 1) g", values.join(", ")));
        let key = ["id", "a"][rng.usize(..2)];
        let mut ddl = match rng.usize(..8) {
            0 => format!(
                "CREATE TABLE {name} ({columns}) PARTITION BY RANGE ({key});
                 CREATE TABLE {name}_low PARTITION OF {name} FOR VALUES FROM (MINVALUE) TO (2);
                 CREATE TABLE {name}_rest PARTITION OF {name} DEFAULT PARTITION BY HASH (b);
                 CREATE TABLE {name}_0 PARTITION OF {name}_rest FOR VALUES WITH (MODULUS 2, REMAINDER 0);
                 CREATE TABLE {name}_1 PARTITION OF {name}_rest FOR VALUES WITH (MODULUS 2, REMAINDER 1);"
            ),
            1 => format!(
                "CREATE TABLE {name} ({columns}, PRIMARY KEY (id)); CREATE TABLE {name}_child (extra int) INHERITS ({name});
                 INSERT INTO {name}_child {};",
                select.replace("$rows", &(rows / 2).to_string())
            ),
            2 => format!("CREATE TABLE {name} ({columns}); CREATE UNIQUE INDEX ON {name} (a, b);"),
            3 => format!("CREATE TABLE {name} ({columns}); CREATE UNIQUE INDEX ON {name} (a) WHERE b = 0; CREATE INDEX ON {name} (a, b, c);"),
            4 => format!("CREATE TABLE {name} ({columns}); CREATE STATISTICS {name}_ab ON a, b FROM {name}; CREATE UNIQUE INDEX ON {name} (id, c);"),
            5 => format!("CREATE TABLE {name} ({columns});"),
            _ => format!("CREATE TABLE {name} ({columns}, PRIMARY KEY (id));"),
        };
        ddl += &format!("INSERT INTO {name} {} ON CONFLICT DO NOTHING;", select.replace("$rows", &rows.to_string()));
        session.run(&ddl);
        tables.push((name, select));
    }
    for (name, _) in &tables {
        // Many of these do not suit the table's types or keys.
        (0..4).for_each(|_| _ = session.try_rows(&addition(name, rng)));
    }
    session.run("CREATE VIEW v0 AS SELECT t0.*, t1.c AS f FROM t0 LEFT JOIN t1 ON t1.id = t0.a; CREATE MATERIALIZED VIEW m0 AS SELECT a, b, c FROM t2");
    session.run(&format!("SET lpbound.table_budget = {}", [0, 16, 64, 1024, 1024, 1024][rng.usize(..6)]));
    let mut names: Vec<&str> = tables.iter().map(|(name, _)| name.as_str()).chain(["m0"]).collect();
    rng.shuffle(&mut names);
    names.iter().for_each(|name| session.run(&format!("ANALYZE {name}")));
    session.notices();
    Tables(tables)
}

/// A reference that the rows need not keep to, or an expression or a pair to collect.
fn addition(table: &str, rng: &mut Rng) -> String {
    let (other, name) = (rng.usize(..5), rng.u32(..));
    let expression =
        ["sign(a)", "coalesce(b, 0)", "(a - b)", "lower(c)", "length(a::text)", "coalesce(d, 'a')"][rng.usize(..6)];
    let key = match rng.usize(..12) {
        0 => return format!("CREATE INDEX ON {table} ({expression}, b)"),
        1 => return format!("CREATE UNIQUE INDEX ON {table} ({expression}) WHERE id < 2"),
        2 => return format!("CREATE STATISTICS s{name} ON {expression}, a FROM {table}"),
        3 => return format!("CREATE STATISTICS s{name} ON c, d, b FROM {table}"),
        4 => ("a, b", "a, b"),
        5 => ("a, c", "id, c"),
        6..9 => ("a", "id"),
        _ => ("b", "id"),
    };
    format!(
        "ALTER TABLE {table} ADD FOREIGN KEY ({}) REFERENCES t{other} ({}) NOT VALID;
         ALTER TABLE {table} DISABLE TRIGGER ALL; ALTER TABLE t{other} DISABLE TRIGGER ALL",
        key.0, key.1
    )
}

impl Tables {
    /// Inserts, updates or deletes a few rows, mostly without ANALYZE.
    pub fn write(&self, session: &mut Session, rng: &mut Rng) {
        let (name, select) = &self.0[rng.usize(..self.0.len())];
        let column = ["id", "a", "c", "d", "e"][rng.usize(..5)];
        let statement = match rng.usize(..10) {
            0 | 1 => format!(
                "INSERT INTO {name} {} ON CONFLICT DO NOTHING",
                select.replace("$rows", &rng.usize(1..8).to_string())
            ),
            2 | 3 => {
                let (from, to) = (rng.usize(..9), rng.usize(..3));
                format!(
                    "UPDATE {name} SET {column} = (SELECT {column} FROM {name} WHERE id >= {from} LIMIT 1) WHERE id = {to}"
                )
            }
            4 => format!("ANALYZE {name}"),
            5 => format!("VACUUM FULL {name}"),
            6 | 7 => format!(
                "UPDATE {name} SET {} = {} WHERE id % 50 = {}",
                ["a", "b"][rng.usize(..2)],
                rng.usize(..3),
                rng.usize(..10)
            ),
            _ => format!("DELETE FROM {name} WHERE id % 7 = {}", rng.usize(..7)),
        };
        // Queries have drawn random numbers too, and how many depends on their plans.
        session.run(&format!("SELECT setseed({})", rng.f64()));
        // An update may break a unique index.
        let _ = session.try_rows(&statement);
        if statement.starts_with("VACUUM") {
            // A rewritten table has no statistics. In a transaction block, ANALYZE renews those of no other table.
            session.run(&format!("BEGIN; ANALYZE {name}; COMMIT"));
        }
    }
}
