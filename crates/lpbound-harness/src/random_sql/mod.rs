//! Random queries over the tables of any schema.
//!
//! None can fail on one row and not on another, so an error never depends on the plan. None meets a fault of PostgreSQL's
//! own from `tests/server/native.rs`: collations never conflict, and no expression mixes columns of two query levels.

mod searches;

use crate::Session;
use fastrand::Rng;
use std::rc::Rc;

/// Types that can be compared with each other.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    Number,
    Text,
    Time,
    Boolean,
    Other(u32),
}

#[derive(Clone)]
struct Column {
    sql: String,
    family: Family,
    /// Whether equal values of it are written the same, so that it does not matter which stands for a group.
    is_canonical: bool,
    /// Some of its values, as quoted literals.
    samples: Rc<Vec<String>>,
}

/// A column of a table, and its collation unless that is the default.
type Attribute = (Column, Option<String>);

/// The tables and views of a schema.
pub struct Schema {
    tables: Vec<(String, Vec<Attribute>)>,
    /// Whether LIKE works under a nondeterministic collation.
    has_caseless_like: bool,
}

pub struct Query {
    pub sql: String,
    /// Whether it returns the same rows under any plan.
    pub is_repeatable: bool,
}

const COLLATIONS: [&str; 3] = ["\"C\"", "english", "caseless"];

impl Schema {
    pub fn read(session: &mut Session, schema: &str) -> Schema {
        let tables = format!(
            "SELECT oid::regclass FROM pg_class c WHERE relnamespace = '{schema}'::regnamespace AND relkind IN ('r', 'p', 'v', 'm')
             AND relname !~ '^lpbound' AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid) ORDER BY relname"
        );
        let names = session.rows(&tables).concat();
        let read = |table: String| {
            let columns = format!(
                "SELECT quote_ident(attname), typcategory, t.oid, CASE WHEN collname <> 'default' THEN quote_ident(collname) END,
                     typcategory IN ('B', 'D', 'E') OR typname ~ '^(int.|uuid)$' OR typname IN ('text', 'varchar') AND collisdeterministic
                 FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_collation c ON c.oid = attcollation
                 WHERE attrelid = '{table}'::regclass AND attnum > 0 ORDER BY attnum"
            );
            let rows = session.rows(&columns);
            let column = |row: Vec<String>| {
                let family = match &row[1][..] {
                    "N" => Family::Number,
                    "S" => Family::Text,
                    "D" => Family::Time,
                    "B" => Family::Boolean,
                    _ => Family::Other(row[2].parse().expect("an OID")),
                };
                let samples =
                    format!("SELECT quote_nullable({}) FROM {table} t ORDER BY md5(t::text) LIMIT 24", row[0]);
                let samples = session.rows(&samples).concat().into_iter().chain(["NULL".into()]).collect();
                let column =
                    Column { sql: row[0].clone(), family, is_canonical: row[4] == "t", samples: Rc::new(samples) };
                (column, Some(row[3].clone()).filter(|collation| !collation.is_empty()))
            };
            (table.clone(), rows.into_iter().map(column).collect())
        };
        let tables = names.into_iter().map(read).collect();
        Schema { tables, has_caseless_like: session.major_version() >= 18 }
    }

    pub fn query(&self, rng: &mut Rng) -> Query {
        let present = self.tables.iter().flat_map(|table| &table.1).filter_map(|attribute| attribute.1.as_deref());
        let collations: Vec<&str> = present.chain(COLLATIONS).collect();
        let collation = collations[rng.usize(..collations.len())];
        let suits = |attribute: &&Attribute| attribute.1.as_ref().is_none_or(|own| own == collation);
        let columns = |all: &[Attribute]| all.iter().filter(suits).map(|attribute| attribute.0.clone()).collect();
        let mut generator = Generator {
            tables: self.tables.iter().map(|(name, all)| (name.clone(), columns(all))).collect(),
            collation,
            has_caseless_like: self.has_caseless_like,
            rng,
            aliases: 0,
            repeatable: true,
        };
        let mut with = String::new();
        if generator.chance(8) {
            let (sql, columns) = generator.select(1, &[], None);
            with = format!("WITH w AS {} ({sql}) ", generator.pick(&["", "MATERIALIZED"]));
            generator.tables.truncate(2);
            generator.tables.extend([("w".into(), columns.clone()), ("w".into(), columns)]);
        }
        let sql = with + &if generator.chance(15) { generator.search() } else { generator.query(2, &[]).0 };
        Query { sql, is_repeatable: generator.repeatable }
    }
}

struct Generator<'a> {
    tables: Vec<(String, Vec<Column>)>,
    /// The only collation but the default that a column of this query has. Two would conflict.
    collation: &'a str,
    has_caseless_like: bool,
    rng: &'a mut Rng,
    aliases: usize,
    repeatable: bool,
}

impl Generator<'_> {
    fn chance(&mut self, percent: usize) -> bool {
        self.rng.usize(..100) < percent
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn column_like(&mut self, columns: &[Column], family: Family) -> Option<Column> {
        let alike: Vec<&Column> = columns.iter().filter(|column| column.family == family).collect();
        (!alike.is_empty()).then(|| self.pick(&alike).clone())
    }

    /// A SELECT, or a set operation of two.
    fn query(&mut self, depth: usize, outer: &[Column]) -> (String, Vec<Column>) {
        let (left, mut columns) = self.select(depth, outer, None);
        if !self.chance(12) {
            return (left, columns);
        }
        let operation =
            self.pick(&["UNION ALL", "UNION ALL", "UNION", "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"]);
        let (right, others) = self.select(depth.saturating_sub(1), outer, Some(&columns));
        columns.iter_mut().zip(others).for_each(|(column, other)| column.is_canonical &= other.is_canonical);
        self.repeatable &= operation == "UNION ALL" || columns.iter().all(|column| column.is_canonical);
        (format!("({left}) {operation} ({right})"), columns)
    }

    /// An item of FROM. `visible` are the columns that LATERAL could refer to.
    fn source(&mut self, depth: usize, visible: &[Column]) -> (String, Vec<Column>) {
        self.aliases += 1;
        let alias = format!("r{}", self.aliases);
        let (sql, columns) = match self.rng.usize(..100) {
            0..14 if depth > 0 => {
                let (sql, columns) = self.query(depth - 1, &[]);
                (format!("({sql}) {alias}"), columns)
            }
            14..20 if depth > 0 && !visible.is_empty() => {
                let (sql, columns) = self.query(depth - 1, visible);
                (format!("LATERAL ({sql}) {alias}"), columns)
            }
            20..30 if depth > 0 => {
                let (sql, columns) = self.join(depth - 1, 2);
                return (format!("({sql})"), columns);
            }
            30..34 => {
                let rows = self.pick(&[
                    "generate_series(0, 2)",
                    "generate_series(5, -1, -2)",
                    "generate_series(0, 1.5, 0.5)",
                    "unnest(ARRAY[0, 0, 1, NULL])",
                    "(VALUES (0), (0), (1), (NULL))",
                ]);
                let samples = Rc::new(vec!["0".into()]);
                let column =
                    Column { sql: "x".into(), family: Family::Number, is_canonical: !rows.contains('.'), samples };
                (format!("{rows} {alias} (x)"), vec![column])
            }
            _ => {
                let (name, columns) = self.tables[self.rng.usize(..self.tables.len())].clone();
                (format!("{name} {alias}"), columns)
            }
        };
        (sql, columns.into_iter().map(|column| Column { sql: format!("{alias}.{}", column.sql), ..column }).collect())
    }

    fn join(&mut self, depth: usize, sources: usize) -> (String, Vec<Column>) {
        let (mut sql, mut columns) = self.source(depth, &[]);
        for _ in 1..sources {
            let kind = self.pick(&[
                "JOIN",
                "JOIN",
                "JOIN",
                "JOIN",
                "JOIN",
                "LEFT JOIN",
                "LEFT JOIN",
                "RIGHT JOIN",
                "FULL JOIN",
            ]);
            let (source, added) = self.source(depth, if kind.starts_with(['J', 'L']) { &columns } else { &[] });
            let equalities = self.pick(&[1, 1, 1, 1, 2, 2, 3]);
            let mut conditions: Vec<String> = (0..equalities).map(|_| self.equality(&columns, &added)).collect();
            if self.chance(6) {
                conditions[0] = format!("({} OR {})", conditions[0], self.equality(&columns, &added));
            }
            columns.extend(added);
            if self.chance(20) {
                conditions.push(self.filter(&columns, 1));
            }
            sql = format!("{sql} {kind} {source} ON {}", conditions.join(" AND "));
        }
        (sql, columns)
    }

    /// A column, or now and then a cast or an expression of the same family.
    fn operand(&mut self, column: &Column, columns: &[Column]) -> String {
        let other = self.column_like(columns, column.family).map_or("NULL".into(), |other| other.sql);
        let forms: &[&str] = match column.family {
            _ if !self.chance(14) => &["@"],
            Family::Number => &[
                "@::float8",
                "@::numeric",
                "@::float4",
                "(@ - #)",
                "sign(@)",
                "coalesce(@, 0)",
                "coalesce(@, #)",
                "length(@::text)",
            ],
            Family::Text => &[
                "@::text",
                "@::bpchar",
                "@::citext",
                "lower(@)",
                "@ COLLATE \"C\"",
                "@ COLLATE caseless",
                "@::char(1)",
                "coalesce(@, 'a')",
            ],
            Family::Time => &["@::date", "@::timestamptz", "@::timestamp"],
            Family::Boolean | Family::Other(_) => &["coalesce(@, #)"],
        };
        self.pick(forms).replace('@', &column.sql).replace('#', &other)
    }

    fn equality(&mut self, left: &[Column], right: &[Column]) -> String {
        let named = |columns: &[Column], names: &[&str]| -> Vec<String> {
            let is_named = |column: &&Column| names.iter().any(|name| column.sql.ends_with(name));
            columns.iter().filter(is_named).map(|column| column.sql.clone()).collect()
        };
        let (from, to) = if self.chance(50) { (left, right) } else { (right, left) };
        let (references, keys) = (named(from, &[".a", ".b"]), named(to, &[".id"]));
        if !references.is_empty() && !keys.is_empty() && self.chance(40) {
            return format!("{} = {}", self.pick(&references), self.pick(&keys));
        }
        for _ in 0..5 {
            let a = self.pick(left);
            // Columns of one name usually belong together.
            let name = |column: &Column| column.sql.rsplit('.').next().map(String::from);
            let namesake =
                right.iter().find(|b| b.family == a.family && name(b) == name(&a)).filter(|_| self.chance(50)).cloned();
            if let Some(b) = namesake.or_else(|| self.column_like(right, a.family)) {
                let operator = if self.chance(3) { self.pick(&["<", "<>", "IS NOT DISTINCT FROM"]) } else { "=" };
                return format!("{} {operator} {}", self.operand(&a, left), self.operand(&b, right));
            }
        }
        String::from("true")
    }

    fn constant(&mut self, column: &Column) -> String {
        let sample = self.pick(&column.samples);
        let forms: &[&str] = match column.family {
            _ if !self.chance(30) => &["@"],
            Family::Number => {
                &["1", "0.5", "2::int8", "@::float8", "0.1::float4", "@::numeric", "(SELECT 0)", "-1", "3000000000"]
            }
            Family::Text => &[
                "''",
                "'a'",
                "'A'",
                "@::text",
                "@::bpchar",
                "@ COLLATE english",
                "@ COLLATE \"C\"",
                "(SELECT @::text)",
            ],
            Family::Time => &[
                "@::date",
                "@::timestamptz",
                "@::timestamp",
                "now() - interval '1 day'",
                "'infinity'::timestamptz",
                "(SELECT @::timestamptz)",
            ],
            Family::Boolean | Family::Other(_) => &["@"],
        };
        self.pick(forms).replace('@', &sample)
    }

    fn filter(&mut self, columns: &[Column], depth: usize) -> String {
        let column = self.pick(columns);
        let (name, a, b) = (self.operand(&column, columns), self.constant(&column), self.constant(&column));
        let operator = self.pick(&["=", "=", "<", "<=", ">", ">=", "<>"]);
        // The parts of an OR can be used only if they are on one table.
        let table = column.sql.split('.').next();
        let near: Vec<Column> = columns.iter().filter(|other| other.sql.split('.').next() == table).cloned().collect();
        match (self.rng.usize(..20), column.family) {
            (0..4, _) if depth > 0 => format!(
                "({} {} {})",
                self.filter(&near, depth - 1),
                self.pick(&["OR", "OR", "AND"]),
                self.filter(&near, depth - 1)
            ),
            (4, _) if depth > 0 => format!("NOT ({})", self.filter(&near, depth - 1)),
            (5 | 6, _) => format!("{name} IS {}NULL", self.pick(&["", "NOT "])),
            (7 | 8, _) => format!("{name} BETWEEN {}{a} AND {b}", self.pick(&["", "SYMMETRIC "])),
            (9 | 10, _) => format!("{name} {}IN ({a}, {b}, {})", self.pick(&["", "", "NOT "]), self.constant(&column)),
            (11, Family::Number) => format!(
                "{name} {operator} {}(ARRAY[0, 1, 3{}])",
                self.pick(&["ANY", "ALL"]),
                self.pick(&["", ", NULL", ", 1.5"])
            ),
            (11..15, Family::Text) => self.pattern(&name),
            (11..17, Family::Boolean) => format!(
                "{name} {}",
                self.pick(&["", "IS TRUE", "IS NOT TRUE", "IS FALSE", "IS NOT FALSE", "IS UNKNOWN"])
            ),
            (17, _) => format!("{a} {operator} {name}"),
            _ => format!("{name} {operator} {a}"),
        }
    }

    fn pattern(&mut self, operand: &str) -> String {
        let operator = self.pick(&["LIKE", "LIKE", "^@"]);
        let pattern = self.pick(&["'a%'", "'a'", "'ab%'", "'b\\_%'", "'a\\%%'", "'_b%'", "'A1%'", "'é%'", "'long%'"]);
        let may_be_caseless = self.collation == "caseless" || operand.contains("caseless");
        // PostgreSQL would say so only when the first row is tested.
        let is_unsupported = may_be_caseless && !(operator == "LIKE" && self.has_caseless_like);
        format!("{operand} {}{operator} {pattern}", if is_unsupported { "COLLATE \"C\" " } else { "" })
    }

    /// An operand for a select list, outside which its collation counts as that of a column.
    fn output(&mut self, column: Column, columns: &[Column]) -> Column {
        let operand = self.operand(&column, columns);
        let sql = match operand.split_once(" COLLATE ") {
            Some((bare, _)) => format!("{bare} COLLATE {}", self.collation),
            None => operand,
        };
        let is_canonical = column.is_canonical && (sql == column.sql || column.family == Family::Time);
        Column { sql, is_canonical, ..column }
    }

    fn sublink(&mut self, depth: usize, columns: &[Column]) -> String {
        let negation = self.pick(&["", "", "NOT "]);
        if self.chance(60) {
            return format!("{negation}EXISTS ({})", self.select(depth, columns, None).0);
        }
        let column = self.pick(columns);
        format!("{} {negation}IN ({})", column.sql, self.select(depth, &[], Some(std::slice::from_ref(&column))).0)
    }

    /// A SELECT that is correlated with `outer`, if that has columns, and whose columns suit `like`.
    fn select(&mut self, depth: usize, outer: &[Column], like: Option<&[Column]>) -> (String, Vec<Column>) {
        let sources = if depth == 2 { self.pick(&[1, 2, 2, 2, 3, 3, 4]) } else { self.pick(&[1, 1, 2]) };
        let (from, columns) = self.join(depth, sources);
        let mut conditions: Vec<String> = (0..self.pick(&[0, 0, 1, 1, 2])).map(|_| self.filter(&columns, 2)).collect();
        for _ in (0..self.pick(&[1, 1, 2])).filter(|_| !outer.is_empty()) {
            conditions.push(self.equality(outer, &columns));
        }
        if depth > 0 && self.chance(15) {
            conditions.push(self.sublink(depth - 1, &columns));
        }
        let families: Vec<Family> = match like {
            Some(like) => like.iter().map(|column| column.family).collect(),
            None => (0..self.rng.usize(1..=3)).map(|_| self.pick(&columns).family).collect(),
        };
        let mut outputs: Vec<Column> = Vec::new();
        for family in families {
            let fallback =
                Column { sql: "NULL".into(), family, is_canonical: true, samples: Rc::new(vec!["NULL".into()]) };
            let column = self.column_like(&columns, family);
            outputs.push(column.map_or(fallback, |column| self.output(column, &columns)));
        }
        let keys: Vec<&str> = outputs.iter().map(|column| column.sql.as_str()).collect();
        let (first, keys) = (keys[0].to_owned(), keys.join(", "));
        let (distinct, tail): (String, String) = match self.rng.usize(..100) {
            0..10 => ("DISTINCT".into(), String::new()),
            10..12 => (format!("DISTINCT ON ({first})"), String::new()),
            12..22 => (String::new(), format!("GROUP BY {keys} {}", self.pick(&["", "", "HAVING count(*) > 1"]))),
            22..25 => (self.pick(&["", "DISTINCT"]).into(), format!("GROUP BY {keys}, {}", self.pick(&columns).sql)),
            25..29 => (String::new(), format!("GROUP BY {} ({keys})", self.pick(&["ROLLUP", "CUBE", "GROUPING SETS"]))),
            29..34 => (
                String::new(),
                self.pick(&[
                    "LIMIT 3",
                    "LIMIT 0",
                    "OFFSET 2",
                    "ORDER BY random() LIMIT 2",
                    "ORDER BY 1 FETCH FIRST 2 ROWS WITH TIES",
                ])
                .into(),
            ),
            _ => (String::new(), String::new()),
        };
        // Which of two equal values stands for a group depends on the plan too.
        let is_grouped = !distinct.is_empty() || tail.starts_with("GROUP");
        self.repeatable &= !is_grouped || outputs.iter().all(|column| column.is_canonical);
        let picks_rows =
            distinct.contains(" ON ") || !(tail.is_empty() || tail.starts_with("GROUP") || tail == "LIMIT 0");
        self.repeatable &= !picks_rows;
        let mut list: Vec<String> =
            outputs.iter().enumerate().map(|(at, column)| format!("{} AS c{at}", column.sql)).collect();
        if like.is_none()
            && outputs[0].family == Family::Number
            && distinct.is_empty()
            && tail.is_empty()
            && self.chance(10)
        {
            list = vec![format!("{} AS c0", self.pick(&["count(*)", "count(*) OVER ()", "generate_series(0, 1)"]))];
            outputs.truncate(1);
        }
        conditions.push("true".into());
        let sql =
            format!("SELECT {distinct} {} FROM {from} WHERE {} {tail}", list.join(", "), conditions.join(" AND "));
        (sql, outputs.into_iter().enumerate().map(|(at, column)| Column { sql: format!("c{at}"), ..column }).collect())
    }
}
