//! Random filtered joins: stars on TPC-DS and on skewed keys, and joins of `lahman` on several columns.

use crate::data::columns;
use fastrand::Rng;
use lpbound_harness::Session;

/// A fact table, with each of its dimensions and the column that refers to it.
pub type Fact = (&'static str, Vec<(&'static str, String)>);

pub fn rng() -> Rng {
    Rng::with_seed(std::env::var("LPBOUND_BENCH_SEED").map_or(1, |seed| seed.parse().expect("a number")))
}

pub fn tpcds_facts() -> Vec<Fact> {
    const SHARED: [(&str, &str); 8] = [
        ("date_dim", "sold_date"),
        ("time_dim", "sold_time"),
        ("item", "item"),
        ("promotion", "promo"),
        ("customer", "@customer"),
        ("customer_address", "@addr"),
        ("customer_demographics", "@cdemo"),
        ("household_demographics", "@hdemo"),
    ];
    let fact = |table, prefix: &str, buyer: &str, own: &[(&'static str, &str)]| {
        let reference = |&(table, name): &(_, &str)| (table, format!("{prefix}_{}_sk", name.replace('@', buyer)));
        (table, SHARED.iter().chain(own).map(reference).collect())
    };
    let same = |tables: [&'static str; 4]| tables.map(|table| (table, table));
    vec![
        fact("store_sales", "ss", "", &[("store", "store")]),
        fact("catalog_sales", "cs", "bill_", &same(["call_center", "catalog_page", "ship_mode", "warehouse"])),
        fact("web_sales", "ws", "bill_", &same(["web_page", "web_site", "ship_mode", "warehouse"])),
    ]
}

/// Makes a fact table whose keys are skewed to four degrees, and dimensions with a column of 100 values.
pub fn skewed_fact(session: &mut Session, rng: &mut Rng) -> Fact {
    const DIMENSIONS: [(&str, usize, usize); 4] =
        [("buyers", 200_000, 8), ("goods", 50_000, 4), ("shops", 5000, 6), ("days", 2000, 2)];
    session.run(&format!("SELECT setseed({})", rng.f64()));
    for (table, rows, _) in DIMENSIONS {
        session.run(&format!(
            "CREATE TABLE {table} AS SELECT g AS {table}_sk, floor(100 * random())::int AS {table}_class FROM generate_series(1, {rows}) g;
             ALTER TABLE {table} ADD PRIMARY KEY ({table}_sk)"
        ));
    }
    // No name or constraint tells what a key refers to.
    let references = DIMENSIONS.map(|(table, ..)| (table, format!("f_{}", &table[..2])));
    let key = |((_, rows, skew), (_, name)): (&(&str, usize, usize), &(&str, String))| {
        format!("1 + floor({rows} * random() ^ {skew})::int AS {name}")
    };
    let keys: Vec<String> = DIMENSIONS.iter().zip(&references).map(key).collect();
    session.run(&format!("CREATE TABLE facts AS SELECT {} FROM generate_series(1, 1000000); ANALYZE", keys.join(", ")));
    ("facts", references.into())
}

#[derive(Clone, Copy)]
pub enum Filters {
    /// One column of at most this many values equals one of them.
    OneOf(usize),
    /// One or two equalities, or a range, on any columns but the first.
    Any,
}

/// A table of rows from which filters take their values, so that each passes some.
struct Sample {
    table: String,
    columns: Vec<String>,
}

impl Sample {
    fn new(session: &mut Session, table: String, query: &str) -> Sample {
        session.run(&format!("CREATE TEMP TABLE IF NOT EXISTS {table} AS {query}"));
        let columns = columns(session, &table).into_iter().map(|mut column| column.swap_remove(0)).collect();
        Sample { table, columns }
    }

    fn column(&self, session: &mut Session, rng: &mut Rng, most_values: usize) -> Option<&str> {
        let mut names: Vec<&str> = self.columns[1..].iter().map(String::as_str).collect();
        rng.shuffle(&mut names);
        let mut values = |name: &str| session.value(&format!("SELECT count(DISTINCT {name}) FROM {}", self.table));
        names.into_iter().find(|name| (2..=most_values).contains(&values(name)))
    }

    /// The literals that a random row has in some columns.
    fn values(&self, session: &mut Session, rng: &mut Rng, names: &[&str]) -> Option<Vec<String>> {
        let literals: Vec<String> = names.iter().map(|name| format!("quote_literal({name})")).collect();
        let (table, literals, names, salt) = (&self.table, literals.join(", "), names.join(", "), rng.u32(..));
        let order = format!("md5(ctid || ' {salt}')");
        session
            .rows(&format!("SELECT {literals} FROM {table} WHERE ({names}) IS NOT NULL ORDER BY {order} LIMIT 1"))
            .pop()
    }

    /// `None` if the table has no such columns.
    fn filter(&self, session: &mut Session, rng: &mut Rng, filters: Filters, alias: &str) -> Option<String> {
        let (most_values, kind) = match filters {
            Filters::OneOf(most_values) => (most_values, 0),
            Filters::Any => (usize::MAX, rng.usize(..3)),
        };
        let mut names = vec![self.column(session, rng, most_values)?];
        if kind == 2 {
            let [low, high] = [(); 2].map(|()| self.values(session, rng, &names).map(|values| values.concat()));
            let (name, low, high) = (names[0], low?, high?);
            let ends = session.rows(&format!(
                "SELECT quote_literal(min({name})), quote_literal(max({name})) FROM {} WHERE {name} IN ({low}, {high})",
                self.table
            ));
            return Some(format!("{alias}.{name} BETWEEN {}", ends[0].join(" AND ")));
        } else if kind == 1 {
            names.extend(self.column(session, rng, most_values).filter(|name| *name != names[0]));
        }
        let tests = names.iter().zip(self.values(session, rng, &names)?);
        Some(tests.map(|(name, value)| format!("{alias}.{name} = {value}")).collect::<Vec<_>>().join(" AND "))
    }
}

/// A join with some dimensions, each of which is filtered for what a random row of the fact table has there.
pub fn star(session: &mut Session, rng: &mut Rng, facts: &[Fact], dimensions: usize, filters: Filters) -> String {
    let (fact, mut references) = facts[rng.usize(..facts.len())].clone();
    rng.shuffle(&mut references);
    let arm = |(table, reference): (&'static str, String)| {
        let join = format!("{} = {reference}", columns(session, table)[0][0]);
        let sample = format!("{fact} f TABLESAMPLE BERNOULLI (1) REPEATABLE (1)");
        let rows = format!("SELECT d.* FROM {sample} JOIN {table} d ON {join} ORDER BY f.ctid");
        let filter = Sample::new(session, format!("{fact}_{table}"), &rows).filter(session, rng, filters, table)?;
        Some(format!(" JOIN {table} ON {join} AND {filter}"))
    };
    format!("SELECT * FROM {fact}{}", references.into_iter().filter_map(arm).take(dimensions).collect::<String>())
}

/// A join or an EXISTS of two of `lahman`'s tables on two or three columns, with a filter on one of them or on both.
pub fn composite_join(session: &mut Session, rng: &mut Rng, is_exists: bool) -> String {
    const PLAYERS: &[&str] = &["batting", "pitching", "fielding", "appearances", "salaries", "allstarfull"];
    const KEYS: [(&[&str], &[&str], &[&str]); 5] = [
        (&["playerid", "yearid"], PLAYERS, PLAYERS),
        (&["playerid", "yearid"], PLAYERS, &["awardsplayers", "battingpost", "pitchingpost", "managers"]),
        (&["playerid", "yearid", "teamid"], PLAYERS, PLAYERS),
        (&["playerid", "yearid", "stint"], &["batting", "pitching", "fielding"], &["batting", "pitching", "fielding"]),
        (&["teamid", "yearid"], PLAYERS, &["teams", "managers"]),
    ];
    let (key, firsts, seconds) = KEYS[rng.usize(..KEYS.len())];
    let first = firsts[rng.usize(..firsts.len())];
    let second = std::iter::repeat_with(|| seconds[rng.usize(..seconds.len())]).find(|&table| table != first);
    let second = second.expect("another table");
    let mut filter = |table: &str, alias: &str, rng: &mut Rng| {
        let sample = Sample::new(session, format!("all_{table}"), &format!("TABLE {table}"));
        sample.filter(session, rng, Filters::Any, alias).unwrap_or("true".into())
    };
    let sides = rng.usize(1..4);
    let [outer, inner] = [(1, first, "a"), (2, second, "b")]
        .map(|(side, table, alias)| if sides & side > 0 { filter(table, alias, rng) } else { "true".into() });
    let on = key.iter().map(|name| format!("a.{name} = b.{name}")).collect::<Vec<_>>().join(" AND ");
    match is_exists {
        true => {
            format!("SELECT * FROM {first} a WHERE {outer} AND EXISTS (SELECT FROM {second} b WHERE {on} AND {inner})")
        }
        false => format!("SELECT * FROM {first} a JOIN {second} b ON {on} WHERE {outer} AND {inner}"),
    }
}
