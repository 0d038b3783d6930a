//! `lpbound_plans`.

use crate::*;
use lpbound_harness::cases;

fn plans(db: &mut Session, columns: &str, query: &str, more: &str) -> Vec<Vec<String>> {
    db.rows(&format!("SELECT {columns} FROM lpbound_plans($query${query}$query${more})"))
}

/// Its nodes, without their estimates.
fn shape(plan: &str) -> Vec<&str> {
    plan.lines().filter_map(|line| Some(line.split_once("  (cost=")?.0)).collect()
}

#[test]
fn each_plan_that_it_lists_is_the_one_that_its_pin_runs() {
    let server = Server::start(&[]);
    let mut kinds = Vec::new();
    let wanted = ["or_across_tables", "rank_by_subquery", "nine_joins_late_exists", "newest_of_quiet_owner"];
    for case in [cases::all("rewrite"), cases::all("slow")]
        .into_iter()
        .flatten()
        .filter(|case| wanted.contains(&&case.name[..]))
    {
        let mut db = case.open(&server);
        let listed = plans(&mut db, "queryid, kind, plan, run_time", &case.query, ", run => true, time_limit => 2000");
        for row in listed.iter().filter(|row| !row[3].is_empty()) {
            db.run(&format!("SELECT lpbound_pin({}, '{}')", row[0], row[1]));
            assert_eq!(shape(&db.text(&format!("EXPLAIN ANALYZE {}", case.query))), shape(&row[2]), "{}", case.name);
            kinds.push(row[1].clone());
        }
    }
    assert!(
        ["native", "bounds", "indexes", "narrowed", "unnested"].iter().all(|kind| kinds.iter().any(|own| own == kind)),
        "{kinds:?}"
    );
}

#[test]
fn it_cuts_a_plan_off_and_never_writes() {
    let (_server, mut db) = start(FORUM);
    let slow = "SELECT count(*) FROM posts a JOIN posts b USING (owneruserid) JOIN posts c USING (owneruserid)";
    let listed = plans(&mut db, "kind, run_time IS NULL, reason", slow, ", true, 500");
    assert_eq!(listed[..2], [["native", "t", "it was cut off at the time limit"], ["bounds", "f", ""]]);

    let update = "UPDATE users u SET rank = -1 FROM posts p, badges b WHERE p.owneruserid = u.id AND b.userid = u.id";
    assert!(plans(&mut db, "plan", update, "").iter().all(|row| row[0].starts_with("Update on users")));
    db.error(&format!("SELECT lpbound_plans('{update}', run => true)"));
    db.run("CREATE FUNCTION erase() RETURNS int LANGUAGE sql AS 'DELETE FROM users RETURNING id'");
    assert_eq!(db.error("SELECT lpbound_plans('SELECT erase()', run => true)").code().code(), "25006");
    assert_eq!(
        db.error("SELECT lpbound_plans('SELECT FROM users WHERE id = 1 FOR UPDATE', run => true)").code().code(),
        "25006"
    );
    assert_eq!(db.count("SELECT FROM users WHERE rank >= 0"), 6000.0);
    assert_eq!(db.error("SELECT lpbound_plans('SELECT', true, 0)").code().code(), "22023");
    assert_eq!(db.switches(), 0);
}

#[test]
fn it_needs_the_querys_privileges_and_works_in_any_mode() {
    let (_server, mut db) = start(&format!("{FORUM} CREATE ROLE reader; GRANT SELECT ON posts TO reader"));
    db.run("SET ROLE reader");
    assert_eq!(
        db.error(&format!("SELECT lpbound_plans('{BADGES_WITH_POSTS}')")).message(),
        "permission denied for table badges"
    );
    for setting in ["mode = off", "trial = off", "trial = watch"] {
        db.run(&format!("SET lpbound.{setting}"));
        let listed = plans(&mut db, "kind", "SELECT count(*) FROM posts a JOIN posts b USING (owneruserid)", "");
        assert_eq!(listed[..2], [["native"], ["bounds"]]);
    }
    let volatile = "SELECT FROM posts a JOIN posts b USING (owneruserid) WHERE a.score > random()";
    assert_eq!(plans(&mut db, "kind, detail", volatile, ""), [["native", "random()"]]);
}

/// The SQL of one kind of plan. It is empty for NULL.
fn shown(db: &mut Session, kind: &str, query: &str) -> String {
    let listed = plans(db, "kind, coalesce(sql, '')", query, "");
    listed.into_iter().find(|row| row[0] == kind).expect("a plan of that kind").remove(1)
}

#[test]
fn its_sql_keeps_collations() {
    let (_server, mut db) = start("SET lpbound.debug_switch_after = 0");
    lpbound_harness::random_tables::prepare(&mut db);
    db.run(
        "CREATE TABLE words AS SELECT g AS id, (ARRAY['a', 'A', 'ab', 'B', 'b'])[1 + g % 5] COLLATE english AS word
             FROM generate_series(1, 1000) g;
         CREATE INDEX ON words (word, id); ANALYZE",
    );
    for (kind, query) in [
        (
            "narrowed",
            "SELECT * FROM words WHERE word < 'ab' OR (word = 'B' AND id < 99) ORDER BY word DESC, id DESC LIMIT 5",
        ),
        ("unnested", r#"SELECT (SELECT count(*) FROM words b WHERE b.word < a.word COLLATE "C") FROM words a"#),
        ("unnested", r#"SELECT (SELECT count(*) FROM words b WHERE b.word COLLATE "C" = a.word) FROM words a"#),
    ] {
        let sql = shown(&mut db, kind, query);
        let [ours, theirs] =
            [&sql[..], query].map(|own| db.sorted_rows(&format!("SET LOCAL lpbound.mode = off; {own}")));
        assert_eq!(ours, theirs, "{sql}");
    }
}

#[test]
fn it_has_no_sql_where_a_view_decides_on_policies() {
    let (_server, mut db) = start(&format!("{FORUM} CREATE VIEW all_posts AS TABLE posts"));
    let has_sql = |db: &mut Session, table: &str| {
        let query = format!("SELECT (SELECT count(*) FROM {table} p WHERE p.score = u.id) FROM users u");
        !shown(db, "unnested", &query).is_empty()
    };
    assert!(has_sql(&mut db, "all_posts"));
    db.run("ALTER TABLE posts ENABLE ROW LEVEL SECURITY");
    assert!(has_sql(&mut db, "posts") && !has_sql(&mut db, "all_posts"));
}
