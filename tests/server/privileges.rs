//! Statistics reveal data, so they are shown to those who could see the data.

use crate::*;

const SECRETS: &str = "
    CREATE ROLE owner; CREATE ROLE reader; GRANT CREATE ON SCHEMA public TO owner; SET ROLE owner;
    CREATE TABLE t AS SELECT g % 10 AS a, (g % 4)::numeric AS b, g < 900 AS secret FROM generate_series(1, 1000) g;
    CREATE TABLE u AS SELECT 1 AS a FROM generate_series(1, 50); GRANT SELECT ON u TO reader; RESET ROLE;";

#[track_caller]
fn assert_denied(db: &mut Session, query: &str) {
    for function in ["lpbound_estimate", "lpbound_explain"] {
        assert_eq!(db.error(&format!("SELECT {function}('{query}')")).code().code(), "42501", "{query}");
    }
}

fn shown(db: &mut Session) -> String {
    db.text("SELECT (SELECT string_agg(tablename || '.' || attname, ' ' ORDER BY tablename, attname) FROM lpbound_stats), (SELECT string_agg(tablename, ' ' ORDER BY tablename) FROM lpbound_status)")
}

#[test]
fn table_and_column_privileges_apply() {
    let (_server, mut db) = start(&format!(
        "{SECRETS} CREATE STATISTICS s ON a, secret FROM t; SET ROLE owner; CREATE VIEW v AS TABLE t; GRANT SELECT ON v TO reader; RESET ROLE"
    ));
    db.run("SET ROLE reader");
    assert_eq!(shown(&mut db), "u.a|u");
    for query in ["SELECT 1 FROM t", "SELECT (SELECT max(a) FROM t) FROM u", "WITH w AS (TABLE t) TABLE u"] {
        assert_denied(&mut db, query);
    }
    assert_by_size(&mut db, "TABLE v", "t");
    db.run("CREATE FUNCTION pg_temp.inlined() RETURNS SETOF int STABLE LANGUAGE sql AS 'SELECT a FROM t'");
    assert_denied(&mut db, "SELECT * FROM pg_temp.inlined()");
    assert_eq!(
        db.error("SELECT lpbound_compare('SELECT * FROM pg_temp.inlined() a JOIN u USING (a)')").code().code(),
        "42501"
    );
    db.run("RESET ROLE; GRANT SELECT (a, b) ON t TO reader; SET ROLE reader");
    assert_eq!((shown(&mut db).as_str(), db.count("TABLE lpbound_stats")), ("t.a t.b u.a|u", 3.0));
    assert_exact(&mut db, "SELECT 1 FROM t JOIN u USING (a)");
    assert_denied(&mut db, "SELECT a FROM t WHERE secret");
    assert_by_size(&mut db, "SELECT a FROM v WHERE secret", "t");
    assert_exact(&mut db, "SELECT a FROM v WHERE a = 1");
}

#[test]
fn a_stored_value_reaches_a_leaky_function_only_for_those_who_may_read_the_table() {
    let (_server, mut db) = start(&format!("{SECRETS} GRANT SELECT (a, b) ON t TO reader"));
    let query = "SELECT a FROM t WHERE b < 1";
    assert_exact(&mut db, query);
    db.run("SET ROLE reader");
    assert!(db.explain(query)["ignored"][0]["reason"].as_str().unwrap().contains("not leakproof"));
    assert_exact(&mut db, "SELECT a FROM t WHERE a < 1");
}

#[test]
fn row_level_security_hides_statistics_also_through_views_and_partitions() {
    let (_server, mut db) = start(&format!(
        "{SECRETS} SET ROLE owner; CREATE TABLE p (LIKE t) PARTITION BY LIST (secret); CREATE TABLE part PARTITION OF p DEFAULT; INSERT INTO p TABLE t;
         CREATE VIEW plain AS TABLE t; CREATE VIEW invoker WITH (security_invoker) AS TABLE t; GRANT SELECT ON t, p, plain, invoker TO reader;
         ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY open ON t USING (NOT secret);
         ALTER TABLE p ENABLE ROW LEVEL SECURITY; CREATE POLICY open ON p USING (NOT secret); RESET ROLE"
    ));
    db.run("SET ROLE reader");
    assert_eq!(shown(&mut db), "u.a|u");
    for (relation, table) in [("t", "t"), ("p", "part"), ("invoker", "t"), ("plain", "t")] {
        assert_by_size(&mut db, &format!("SELECT * FROM {relation} WHERE a = 1"), table);
    }
    for query in ["t", "p", "invoker"].map(|table| format!("SELECT * FROM {table} JOIN u USING (a) WHERE b = 1")) {
        assert_eq!(db.planned_rows(&query), native_rows(&mut db, &query));
    }
    db.run("SET ROLE owner; ALTER TABLE t FORCE ROW LEVEL SECURITY; ANALYZE t; RESET ROLE");
    assert_eq!(db.estimate("TABLE t"), 1000.0);
}

#[test]
fn a_security_barrier_view_keeps_native_estimates_for_those_outside_it() {
    let (_server, mut db) = start(&format!(
        "{SECRETS} CREATE VIEW barrier WITH (security_barrier) AS SELECT t.a FROM t JOIN t other ON other.a = t.b WHERE NOT t.secret; GRANT SELECT ON barrier TO reader"
    ));
    let query = "SELECT * FROM barrier WHERE a = 3";
    assert_eq!(db.planned_rows(query), db.estimate(query));
    db.run("SET ROLE reader");
    assert_eq!(db.planned_rows(query), native_rows(&mut db, query));
    assert_eq!(db.estimate(query), db.estimate("SELECT * FROM barrier WHERE a = 12345"));
    assert_valid(&mut db, query);
}

#[test]
fn a_bound_on_hidden_rows_is_the_same_whatever_they_hold_and_uses_their_keys() {
    let (_server, mut db) = start(
        "CREATE ROLE reader; CREATE TABLE parent (id int PRIMARY KEY, k int); CREATE TABLE child (id int PRIMARY KEY, k int, parent int REFERENCES parent ON DELETE CASCADE);
         CREATE INDEX ON child (k); CREATE INDEX ON child (parent); CREATE VIEW shown AS SELECT id, parent FROM child WHERE k = 1;
         INSERT INTO parent SELECT g, g FROM generate_series(1, 100) g; GRANT ALL ON parent, shown TO reader",
    );
    let statements = [
        "TABLE shown",
        "SELECT * FROM shown WHERE id = 7",
        "SELECT * FROM parent p JOIN shown s ON s.parent = p.id WHERE p.id = 1",
        "SELECT * FROM parent WHERE id = (SELECT parent FROM shown WHERE id = 7)",
        "SELECT (SELECT count(*) FROM shown s WHERE s.parent = p.id) FROM parent p",
        "DELETE FROM shown WHERE parent = 1",
        "DELETE FROM parent WHERE id = 1",
    ];
    for hiding in [
        "",
        "GRANT SELECT (id) ON child TO reader",
        "GRANT ALL ON child TO reader; ALTER TABLE child ENABLE ROW LEVEL SECURITY",
    ] {
        let seen = ["g, 1, 1", "-g, 2, 1 + g % 50"].map(|row| {
            db.run(&format!("TRUNCATE child; INSERT INTO child SELECT {row} FROM generate_series(1, 900) g; {hiding}"));
            db.run("ANALYZE; SET ROLE reader");
            let mut seen = statements.map(|statement| db.explain(statement));
            seen.iter_mut().for_each(|explained| _ = explained["native"].take());
            db.run("RESET ROLE");
            seen
        });
        assert_eq!(seen[0], seen[1], "{hiding}");
        assert_eq!(seen[0][1]["bound"], 1);
    }
}

#[test]
fn only_those_who_may_analyze_collect_and_default_privileges_do_not_open_the_catalog() {
    let server = Server::start(&[]);
    let mut db = server.connect();
    db.run(&format!("{SECRETS} ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO reader, PUBLIC; CREATE EXTENSION lpbound; SET ROLE reader"));
    db.run("ANALYZE; ANALYZE t; SELECT lpbound_analyze()");
    assert_eq!(db.error("TABLE lpbound_statistic").code().code(), "42501");
    assert_eq!(db.text("RESET ROLE; SELECT count(*) FROM lpbound_statistic"), "0");
    assert_eq!(db.text("SET ROLE owner; ANALYZE t; RESET ROLE; SELECT relid::regclass FROM lpbound_statistic"), "t");
}

#[test]
fn collection_runs_as_the_owner_restricted_with_a_safe_search_path() {
    let (_server, mut db) = start(&format!(
        "{SECRETS} CREATE TYPE pair AS (n int); CREATE FUNCTION watch(a pair, b pair) RETURNS int LANGUAGE plpgsql AS $$BEGIN
             RAISE NOTICE '% %', current_user, current_setting('search_path'); RETURN a.n - b.n; END$$;
         CREATE FUNCTION less(a pair, b pair) RETURNS bool RETURN a.n < b.n; CREATE FUNCTION same(a pair, b pair) RETURNS bool RETURN a.n = b.n;
         CREATE OPERATOR < (FUNCTION = less, LEFTARG = pair, RIGHTARG = pair); CREATE OPERATOR = (FUNCTION = same, LEFTARG = pair, RIGHTARG = pair);
         CREATE OPERATOR CLASS watched DEFAULT FOR TYPE pair USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 watch(pair, pair);
         CREATE TABLE w (p pair); INSERT INTO w VALUES (ROW(1)), (ROW(2)); ALTER TABLE w OWNER TO owner"
    ));
    db.run("SELECT lpbound_analyze('w')");
    let notices = db.notices();
    assert!(!notices.is_empty() && notices.iter().all(|notice| notice.message() == "owner pg_catalog, pg_temp"));
    db.run("CREATE OR REPLACE FUNCTION watch(a pair, b pair) RETURNS int LANGUAGE plpgsql AS 'BEGIN SET ROLE postgres; RETURN 0; END'");
    assert!(db.error("SELECT lpbound_analyze('w')").message().contains("security"));
    assert_eq!(db.text("SELECT current_user"), "postgres");
}

/// `patients` has too many keys for all to be witnesses. `mine` has one heavy key, and is no source of witnesses.
const CLINIC: &str = "
    CREATE ROLE owner; CREATE ROLE reader;
    CREATE TABLE visits (patient_id int, day int);
    CREATE TABLE patients (id int PRIMARY KEY, a int, b int);
    INSERT INTO patients SELECT g, g % 3, g % 7 FROM generate_series(1, 9000) g;
    CREATE TABLE mine (k int);
    INSERT INTO mine SELECT greatest(777, g) FROM generate_series(1, 780) g;
    ALTER TABLE patients OWNER TO owner; GRANT SELECT ON patients, mine TO reader;";

/// All that a role sees of `patients`, after a collection at which `visits` had a heavy key.
fn seen_beside(db: &mut Session, key: u32, before: &str, after: &str, role: &str) -> (String, f64, f64) {
    db.run(&format!(
        "BEGIN; {before}; INSERT INTO visits SELECT key FROM unnest(ARRAY[{key}, 50001, 50002]) key, generate_series(1, 100);
         ANALYZE visits, patients; GRANT SELECT ON mine TO owner; {after}; SET LOCAL ROLE {role}"
    ));
    let query = "SELECT * FROM mine JOIN patients ON id = k WHERE a = 1";
    let seen = (
        db.text("SELECT n_rows, size_bytes, fresh, reason FROM lpbound_status WHERE tablename = 'patients'"),
        db.estimate(query),
        db.planned_rows(query),
    );
    db.run("ROLLBACK");
    seen
}

#[test]
fn nothing_that_a_user_sees_tells_which_keys_an_unreadable_table_has() {
    let (_server, mut db) = start(CLINIC);
    let grant = "GRANT SELECT ON visits TO owner";
    let hidden = [
        ("", "", "owner"),
        ("", "", "reader"),
        ("GRANT SELECT (day) ON visits TO owner", "", "owner"),
        ("GRANT SELECT ON visits TO owner; ALTER TABLE visits ENABLE ROW LEVEL SECURITY", "", "owner"),
        (grant, "", "reader"),
        (grant, "GRANT SELECT (day) ON visits TO reader", "reader"),
        (grant, "REVOKE SELECT ON visits FROM owner", "owner"),
        (grant, "ALTER TABLE visits ENABLE ROW LEVEL SECURITY", "owner"),
        (grant, "ALTER TABLE patients OWNER TO reader", "reader"),
    ];
    for (before, after, role) in hidden {
        let [present, absent] = [777, 50000].map(|key| seen_beside(&mut db, key, before, after, role));
        assert_eq!(present, absent, "{before}; {after}; as {role}");
    }
    // Those who may read it have the gain.
    let [present, absent] = [777, 50000].map(|key| seen_beside(&mut db, key, grant, "", "owner"));
    assert!(present.0 != absent.0 && present.1 < absent.1 && present.2 < absent.2, "{present:?} {absent:?}");
    assert_eq!(seen_beside(&mut db, 777, grant, "GRANT SELECT ON visits TO reader", "reader").1, present.1);
}

#[test]
fn the_size_of_what_was_borrowed_is_hidden_from_those_who_may_not_read_the_referenced_table() {
    let (_server, mut db) = start(&format!(
        "{CLINIC} INSERT INTO visits SELECT 1 + g % 500 FROM generate_series(1, 2000) g; GRANT SELECT ON visits TO owner"
    ));
    let size = "SELECT size_bytes FROM lpbound_status WHERE tablename = 'visits'";
    db.run("REVOKE SELECT ON patients FROM reader; GRANT SELECT ON visits TO reader");
    let sizes = ["a", "id"].map(|value| {
        db.run(&format!("UPDATE patients SET b = {value}; ANALYZE patients, visits"));
        let sizes = [db.text(size), db.text(&format!("SET ROLE reader; {size}"))];
        db.run("RESET ROLE");
        sizes
    });
    assert!(sizes[0][0] != sizes[1][0] && sizes[0][1] == sizes[1][1], "{sizes:?}");
}
