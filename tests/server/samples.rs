//! Statistics as each release stored them. They stay readable.

use crate::*;
use lpbound_core::summary::{Detail, FIRST_EXPRESSION, Lender, Reference, Section, SectionWriter, States, Summary};
use std::collections::HashMap;

/// The tables whose rows of `lpbound_statistic` are kept in `format1.txt`. Neither file may change.
const SAMPLED: &str = include_str!("format1.sql");

/// Stores a line of `format1.txt`, and returns its table.
fn store_sample<'a>(db: &mut Session, line: &'a str) -> &'a str {
    let [table, summary, roles, detail, witnesses] = line.split('|').collect::<Vec<_>>()[..] else { panic!("{line}") };
    let stored = |db: &mut Session, value: &str| {
        Summary::decode(db.client.query_one(&format!("SELECT {value}"), &[]).unwrap().get(0)).unwrap()
    };
    // The sample came from a table with another OID and file.
    let origin = stored(db, &format!("summary FROM lpbound_statistic WHERE relid = '{table}'::regclass")).origin;
    let old = stored(db, &format!("'{summary}'::bytea"));
    let summary = Summary { origin: [&origin[..2], &old.origin[2..]].concat(), ..old }.encode();
    let columns = format!(
        "format = 1, summary = $1, roles = '{roles}', detail = '{detail}', witnesses = nullif('{witnesses}', ''::bytea)"
    );
    db.client
        .execute(&format!("UPDATE lpbound_statistic SET {columns} WHERE relid = '{table}'::regclass"), &[&summary])
        .unwrap();
    table
}

#[test]
fn statistics_of_format_1_are_read() {
    let (_server, mut db) = start(SAMPLED);
    let queries = [
        "SELECT * FROM sample_users u JOIN sample_posts p ON p.author = u.name WHERE u.joined > '2020-01-05' AND p.score < 2",
        "SELECT * FROM sample_posts a JOIN sample_posts b USING (author, score)",
        "SELECT * FROM sample_posts WHERE author LIKE 'user 1%' AND score = 1",
        "SELECT DISTINCT score FROM sample_posts WHERE author = 'user 20'",
    ];
    // One table at a time, so that old fingerprints meet new ones.
    for line in include_str!("format1.txt").lines() {
        let table = store_sample(&mut db, line);
        assert_eq!(
            queries.map(|query| db.explain(query)["bound_as_collected"].as_f64().unwrap()),
            queries.map(|query| db.count(query)),
            "{table}"
        );
    }
}

/// The tables whose rows release 0.2.0 wrote into `format2.txt`, and 0.3.0 into `format2-0.3.0.txt`. None of the files may change.
const SAMPLED_2: &str = include_str!("format2.sql");

/// A table's stored statistics.
struct Row {
    summary: Summary,
    roles: Option<Vec<u8>>,
    detail: Option<Vec<u8>>,
    witnesses: Option<Vec<u8>>,
}

impl Row {
    /// `source` has the columns summary, roles, detail and witnesses.
    fn read(db: &mut Session, source: &str) -> Row {
        let row = db.client.query_one(&format!("SELECT {source}"), &[]).unwrap();
        let summary = Summary::decode(row.get(0)).unwrap();
        Row { summary, roles: row.get(1), detail: row.get(2), witnesses: row.get(3) }
    }

    fn sections(&self) -> Detail {
        Detail::decode(self.detail.iter().chain(&self.witnesses).cloned().collect()).unwrap()
    }
}

/// Some sections, with `new` in place of those of one name.
fn replaced(sections: &[u8], name: Section, mut new: SectionWriter) -> Vec<u8> {
    new.copy(sections, |section| section != name).unwrap();
    new.finish()
}

/// Stores one of those. Only what identifies tables and expressions is taken from this database's own statistics.
fn store_sample_2(db: &mut Session, sample: &str) {
    let mut rows = Vec::new();
    for line in sample.lines() {
        let (table, values) = line.split_once('|').unwrap();
        let values: Vec<String> = values.split('|').map(|value| format!("nullif('{value}', ''::bytea)")).collect();
        let own = format!("summary, roles, detail, witnesses FROM lpbound_statistic WHERE relid = '{table}'::regclass");
        rows.push((table, Row::read(db, &values.join(", ")), Row::read(db, &own)));
    }
    // A state begins with its table's OID and file. That of a partition ends with a checksum of its catalog rows.
    let identities: HashMap<u64, Vec<u64>> =
        rows.iter().map(|(_, old, own)| (old.summary.origin[0], own.summary.origin[..2].to_vec())).collect();
    let partitions = rows.iter().filter_map(|(_, _, own)| own.sections().partitions().cloned());
    let checksums: HashMap<u64, u64> =
        partitions.flat_map(|states| states.0).map(|state| (state[0], state[state.len() - 1])).collect();
    let moved = |state: &Vec<u64>| [&identities[&state[0]], &state[2..]].concat();

    for (table, mut old, own) in rows {
        let sections = old.sections();
        old.summary.origin = moved(&old.summary.origin);
        for expression in old.summary.columns.iter_mut().filter(|column| column.id >= FIRST_EXPRESSION) {
            expression.signature = own.summary.column(expression.id).unwrap().signature;
        }
        if let Some(partitions) = sections.partitions() {
            let mut states = States(partitions.0.iter().map(moved).collect());
            states.0.iter_mut().for_each(|state| *state.last_mut().unwrap() = checksums[&state[0]]);
            let mut new = SectionWriter::default();
            states.write_as_partitions(&mut new);
            old.detail = Some(replaced(&old.detail.unwrap(), Section::Partitions, new));
        }
        let mut references = sections.references().to_vec();
        if !references.is_empty() {
            assert!(!Lender::decode_all(old.roles.as_ref().unwrap()).unwrap().is_empty());
            for reference in &mut references {
                reference.table = identities[&reference.table.into()][0] as u32;
                reference.states = States(reference.states.0.iter().map(moved).collect());
            }
            let mut new = SectionWriter::default();
            Reference::write_all(&references, &mut new);
            old.witnesses = Some(replaced(&old.witnesses.unwrap(), Section::References, new));
        }
        let columns = "format = 2, summary = $1, roles = $2, detail = $3, witnesses = $4";
        let update = format!("UPDATE lpbound_statistic SET {columns} WHERE relid = '{table}'::regclass");
        db.client.execute(&update, &[&old.summary.encode(), &old.roles, &old.detail, &old.witnesses]).unwrap();
    }
}

#[test]
fn statistics_of_format_2_are_read() {
    [include_str!("format2.txt"), include_str!("format2-0.3.0.txt")].into_iter().for_each(check_sample_2);
}

fn check_sample_2(sample: &str) {
    let (_server, mut db) = start(SAMPLED_2);
    store_sample_2(&mut db, sample);
    let queries = [
        // An expression.
        "SELECT * FROM sample_shops WHERE lower(name) = 'shop 1'",
        // Borrowed columns, from one table away and from two.
        "SELECT * FROM sample_sales x JOIN sample_shops s ON s.id = x.shop_id WHERE s.is_big AND x.day = 1",
        "SELECT * FROM sample_sales x JOIN sample_shops s ON s.id = x.shop_id JOIN sample_regions r ON r.id = s.region_id
         WHERE r.zone = 'zone 1'",
        // Witnesses: a partition has borrowed nothing.
        "SELECT * FROM sample_visits_early v JOIN sample_shops s ON s.id = v.shop_id WHERE s.region_id = 0",
        // What partitions have in common.
        "SELECT * FROM sample_visits a JOIN sample_visits b USING (shop_id)",
    ];
    let bounds = queries.map(|query| db.explain(query)["bound_as_collected"].as_f64().unwrap());
    assert_eq!(bounds, queries.map(|query| db.count(query)));
    assert!(db.notices().iter().all(|notice| !notice.message().contains("damaged")));
}

#[test]
fn long_values_count_in_the_size_and_columns_have_their_types_storage() {
    let (_server, mut db) = start(SAMPLED_2);
    let unusual =
        "SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attstorage NOT IN (typstorage, 'p')";
    assert_eq!(db.count(unusual), 0.0);
    let long =
        "SELECT length(detail) + length(witnesses) FROM lpbound_statistic WHERE relid = 'sample_sales'::regclass";
    let stored = "SELECT size_bytes FROM lpbound_status WHERE tablename = 'sample_sales'";
    assert!(db.value::<u64>(stored) > db.value::<u64>(long));
}

#[test]
fn witnesses_that_name_no_tables_are_used_for_superusers_alone() {
    let (_server, mut db) = start(
        "CREATE ROLE reader; CREATE TABLE visits (patient_id int, day int); CREATE TABLE patients (id int PRIMARY KEY, a int, b int);
         INSERT INTO visits SELECT key FROM unnest(ARRAY[777, 50001, 50002]) key, generate_series(1, 100);
         INSERT INTO patients SELECT g, g % 3, g % 7 FROM generate_series(1, 9000) g;
         CREATE TABLE mine AS SELECT greatest(777, g) AS k FROM generate_series(1, 780) g; GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader",
    );
    let query = "SELECT * FROM mine JOIN patients ON id = k WHERE a = 1";
    let bounds = |db: &mut Session| {
        ["reader", "NONE"].map(|role| {
            db.run(&format!("SET ROLE {role}"));
            db.estimate(query)
        })
    };
    let [for_reader, tight] = bounds(&mut db);
    assert_eq!(for_reader, tight);

    // Before 0.3.0 the section ended ahead of its list of tables, which has a byte for its length and three for each OID.
    let row = "WHERE relid = 'patients'::regclass";
    let stored = Row::read(&mut db, &format!("summary, roles, detail, witnesses FROM lpbound_statistic {row}"));
    let named = stored.sections().witnesses(1).unwrap().sources().unwrap().len();
    let mut cut = SectionWriter::default();
    let only = stored.witnesses.unwrap();
    // Its name has three bytes, and its length follows. A checksum ends it.
    let start = 4 + only[3..].iter().take_while(|&&byte| byte >= 128).count();
    cut.add(Section::Witnesses(1), &only[start..only.len() - 4 - (1 + 3 * named)]);
    db.client.execute(&format!("UPDATE lpbound_statistic SET witnesses = $1 {row}"), &[&cut.finish()]).unwrap();
    let [for_reader, for_superuser] = bounds(&mut db);
    assert!(for_reader > tight && for_superuser == tight, "{for_reader}, {for_superuser}");
    db.run("ANALYZE");
    assert_eq!(bounds(&mut db), [tight; 2]);
}

#[test]
fn damaged_bytes_of_either_format_give_at_most_a_warning() {
    let (_server, mut db) = start(SAMPLED);
    let query = "SELECT * FROM sample_users u JOIN sample_posts p ON p.author = u.name WHERE u.joined > '2020-01-05' AND p.score < 2";
    let mut rng = fastrand::Rng::with_seed(1);
    let (before, mut warnings) = (db.memory("VmHWM"), 0);
    for format in [2, 1] {
        if format == 1 {
            include_str!("format1.txt").lines().for_each(|line| _ = store_sample(&mut db, line));
        }
        for _ in 0..500 {
            let column = rng.choice(["summary", "detail", "witnesses", "roles"]).unwrap();
            let row = format!("WHERE relid = 'sample_{}'::regclass", rng.choice(["users", "posts"]).unwrap());
            let stored = db.client.query_one(&format!("SELECT {column} FROM lpbound_statistic {row}"), &[]).unwrap();
            let Some(mut bytes) = stored.get::<_, Option<Vec<u8>>>(0).filter(|bytes| bytes.len() > 4) else { continue };
            // With a right checksum, the damage reaches the decoders.
            bytes.truncate(bytes.len() - 4);
            let at = rng.usize(..bytes.len());
            bytes.splice(at..=at, if rng.bool() { vec![rng.u8(..)] } else { vec![0xff; rng.usize(..10)] });
            bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
            db.run("BEGIN");
            db.client.execute(&format!("UPDATE lpbound_statistic SET {column} = $1 {row}"), &[&bytes]).unwrap();
            assert!(db.planned_rows(query) >= 1.0);
            db.run("ANALYZE sample_posts; TABLE lpbound_status; TABLE lpbound_stats; ROLLBACK");
            warnings += db.notices().len();
        }
    }
    assert!(warnings > 0 && db.memory("VmHWM") - before < 64 << 20);
}
