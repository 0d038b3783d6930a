//! Long values, and the many ways in which a row can be stored.

use crate::*;

/// The MB by which ANALYZE raises the peak of a new session's memory beyond PostgreSQL's own part.
fn peak_of_analyze(server: &Server, table: &str) -> u64 {
    let mut db = server.connect_to("test");
    db.run(&format!("SET maintenance_work_mem = '16MB'; SET lpbound.max_table_size = 0; ANALYZE {table}"));
    let before = db.memory("VmHWM");
    db.run(&format!("RESET lpbound.max_table_size; ANALYZE {table}"));
    (db.memory("VmHWM") - before) >> 20
}

#[test]
fn collection_holds_one_long_value_at_a_time() {
    let (server, mut db) = start(
        "CREATE TABLE docs AS SELECT g AS id, jsonb_build_object('kind', g % 3, 'owner', g % 7, 'body', repeat(md5(g::text), 16000)) AS doc
             FROM generate_series(1, 80) g;
         CREATE INDEX ON docs ((doc ->> 'kind')); CREATE INDEX ON docs ((doc ->> 'owner')); CREATE STATISTICS s ON (doc ->> 'body') FROM docs;
         CREATE TABLE logs AS SELECT g AS id, repeat(md5(g::text), 300000) AS body FROM generate_series(1, 4) g",
    );
    for table in ["docs", "logs"] {
        let peak = peak_of_analyze(&server, table);
        assert!(peak <= 16, "{table}: {peak} MB");
    }
    assert_exact(&mut db, "SELECT 1 FROM docs WHERE doc ->> 'owner' = '2'");
    assert_valid(&mut db, "SELECT 1 FROM docs x JOIN docs y ON x.doc ->> 'body' = y.doc ->> 'body'");
}

#[test]
fn compressed_values_are_not_spilled_whole() {
    let (_server, mut db) = start(
        "CREATE TABLE docs AS SELECT g AS id, g % 5 AS owner_id, repeat(md5(g::text), 1000) AS body FROM generate_series(1, 2000) g;
         CREATE STATISTICS s ON owner_id, body, upper(body) FROM docs; ALTER TABLE docs ALTER body SET STATISTICS 100",
    );
    let size: u64 = db.value("SELECT pg_table_size('docs') / 1024");
    db.run(&format!("SET maintenance_work_mem = '1MB'; SET temp_file_limit = {size}; SELECT lpbound_analyze('docs')"));
    assert_exact(&mut db, "SELECT 1 FROM docs x JOIN docs y USING (owner_id)");
    assert_valid(&mut db, "SELECT 1 FROM docs x JOIN docs y USING (owner_id, body)");
}

#[test]
fn a_table_does_not_pay_for_the_toast_of_one_that_it_refers_to() {
    let (_server, mut db) = start(
        "CREATE TABLE docs (id int PRIMARY KEY, kind int, body text); ALTER TABLE docs ALTER body SET STORAGE EXTERNAL;
         INSERT INTO docs SELECT g, g % 4, repeat(md5(g::text), 1000) FROM generate_series(1, 300) g;
         CREATE TABLE notes (doc_id int REFERENCES docs); INSERT INTO notes SELECT 1 + g % 300 / (1 + g % 2) FROM generate_series(1, 900) g",
    );
    let fetched = "SELECT pg_stat_get_xact_blocks_fetched(reltoastrelid) FROM pg_class WHERE relname = 'docs'";
    db.run("BEGIN");
    let before = db.text(fetched);
    db.run("SELECT lpbound_analyze('notes')");
    assert_eq!(db.text(fetched), before);
    assert_exact(&mut db, "SELECT 1 FROM notes JOIN docs ON id = doc_id WHERE kind = 1");
}

#[test]
fn bounds_hold_however_equal_long_values_are_stored() {
    let (_server, mut db) = start("");
    lpbound_harness::random_tables::prepare(&mut db);
    // Each but the first two has equal values of different lengths.
    let kinds = [
        ("text", "repeat('ab', 200) || g % 3"),
        ("bytea", "convert_to(repeat('ab', 200 + g % 3), 'UTF8')"),
        ("bpchar", "repeat('a', 1 + 300 * (g % 3)) || repeat(' ', 900 * (g % 2))"),
        ("numeric", "round(g % 3 + 1e-1000 * (g % 5 / 4), 1000 + 900 * (g % 2))"),
        ("jsonb", "(SELECT jsonb_agg(round(g % 3 + n, 9 * (g % 2))) FROM generate_series(1, 80) n)"),
        ("citext", "repeat(CASE g % 2 WHEN 0 THEN 'a' ELSE 'A' END, 300 + g % 3)"),
        ("text COLLATE caseless", "g % 3 || repeat(U&'\\200D', 200 * (g % 2))"),
    ];
    for (kind, value) in kinds {
        // A row is compressed, or its values moved out of line, only if it is wide enough.
        db.run(&format!("CREATE TABLE t (a {kind}, k int, filler text); ALTER TABLE t ALTER filler SET STORAGE PLAIN"));
        for (storage, filler) in [("EXTENDED", 0), ("EXTENDED", 2100), ("EXTERNAL", 2100)] {
            db.run(&format!(
                "ALTER TABLE t ALTER a SET STORAGE {storage};
                 INSERT INTO t SELECT {value}, g % 2, repeat('x', {filler}) FROM generate_series(1, 20) g"
            ));
        }
        db.run("INSERT INTO t VALUES (NULL, 1); CREATE STATISTICS s ON a, k, coalesce(a, a) FROM t; ANALYZE t");
        let literal = db.text("SELECT quote_literal(a) FROM t LIMIT 1 OFFSET 1");
        for query in [
            "SELECT 1 FROM t x JOIN t y USING (a)",
            "SELECT 1 FROM t x JOIN t y USING (a, k) JOIN t z USING (a)",
            "SELECT 1 FROM t x JOIN t y ON coalesce(x.a, x.a) = y.a WHERE y.k = 1",
            "SELECT DISTINCT a, k FROM t",
            "SELECT 1 FROM t WHERE a IS NOT NULL",
            &format!("SELECT 1 FROM t x JOIN t y USING (k) WHERE x.a = {literal} AND y.a >= {literal}"),
        ] {
            assert_valid(&mut db, query);
        }
        assert_exact(&mut db, "SELECT 1 FROM t WHERE a IS NULL");
        db.run("DROP TABLE t");
    }
}

#[test]
fn rows_are_read_past_nulls_padding_and_added_and_dropped_columns() {
    let kinds = ["int2", "text", "int8", "int4", "numeric", "name", "float8"];
    let value = |at: usize| {
        let kind = kinds[at % kinds.len()];
        let text = if kind == "text" { format!("repeat('7', g % {at} % 25 * 9)") } else { format!("(g % {at})::text") };
        format!("CASE WHEN g % 5 = 0 OR (g * {at}) % 11 > 2 THEN {text}::{kind} END AS c{at}")
    };
    let columns: Vec<String> = (1..=140).map(value).collect();
    let table = format!(
        "CREATE TABLE t AS SELECT {} FROM generate_series(1, 300) g; ALTER TABLE t DROP c3, DROP c64;
         ALTER TABLE t ADD late text DEFAULT 'old', ADD later int8 DEFAULT 5, ADD last int;
         INSERT INTO t (c1, late, later, last) VALUES (1, NULL, 6, 1), (2, 'new', NULL, 1)",
        columns.join(", ")
    );
    // With this setting, rows come from the access method's scan. PostgreSQL 17 no longer has it.
    let (_server, mut db) = start("");
    let early = if db.major_version() < 17 { &["old_snapshot_threshold = 60"][..] } else { &[] };
    for settings in [&[][..], early] {
        let (_server, mut db) = start_with(settings, &table);
        let stored = db.rows("SELECT attname, n_distinct, max_degree FROM lpbound_stats");
        assert_eq!(stored.len(), 141);
        for row in stored {
            let name = &row[0];
            let truth = format!(
                "SELECT count(*), max(n) FROM (SELECT count(*) AS n FROM t WHERE {name} IS NOT NULL GROUP BY {name}) s"
            );
            assert_eq!(row[1..].join("|"), db.text(&truth), "{name}");
        }
    }
}
