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
