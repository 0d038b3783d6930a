//! Why a slow statement was not rescued, and what the rescues have gained.

use crate::*;

/// Over a million rows. Each query does enough with them to be slow.
const PAIRS: &str = "FROM posts a JOIN posts b USING (owneruserid) JOIN users u ON u.id = a.owneruserid";

/// What EXPLAIN ANALYZE says, which is checked to be what the view says.
#[track_caller]
fn cause(db: &mut Session, query: &str) -> [String; 3] {
    db.run("SELECT lpbound_switches_reset()");
    let explained = db.analyzed(query);
    let cause =
        ["Reason", "Detail", "Hint"].map(|key| explained[format!("Trial {key}")].as_str().unwrap_or("").to_owned());
    assert_eq!(
        db.rows("SELECT reason, detail, hint FROM lpbound_switches WHERE native_calls = 1"),
        [cause.to_vec()],
        "{explained}"
    );
    cause
}

#[test]
fn a_slow_statement_has_its_reason_in_explain_and_in_the_view() {
    let (_server, mut db) = start_with(&["max_parallel_workers_per_gather = 0"], FORUM);
    db.run("CREATE FUNCTION is_good(int) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN $1 >= 0; END'");
    let volatile = cause(&mut db, &format!("SELECT count(*) {PAIRS} WHERE is_good(a.score + b.score)"));
    assert_eq!(volatile, ["it calls a volatile function", "is_good()", "If the function only reads, mark it STABLE."]);

    let [_, detail, hint] =
        cause(&mut db, &format!("SELECT length(string_agg(u.name || a.score || b.score, '')) {PAIRS}"));
    assert_eq!(detail, "the engine declined, since an aggregate needs each row: string_agg()");
    assert!(hint.contains("subquery"));

    let page = format!(
        "SELECT u.rank, length(string_agg(a.id::text || b.id, '')) {PAIRS} GROUP BY 1 ORDER BY 1 DESC LIMIT 999"
    );
    db.run("SET lpbound.enable_join = off");
    assert!(cause(&mut db, &page)[1].starts_with("a rewrite declined, since the groups lack the primary key"));
    db.run("RESET lpbound.enable_join; SET lpbound.debug_lost_attempts = 1000");
    assert_eq!(
        cause(&mut db, &format!("SELECT sum(length(md5(a.id::text || b.id))) {PAIRS}"))[0],
        "no attempt finished in the time allowed"
    );
    db.run("SET work_mem = 64");
    assert!(
        cause(&mut db, &format!("SELECT md5(a.id::text || b.id) {PAIRS}"))[0].starts_with("its rows filled work_mem")
    );

    let explained = db.analyzed("SELECT pg_sleep(0.11)");
    assert!(explained["Trial Reason"].as_str().unwrap().starts_with("it has no join"));
}

#[test]
fn a_statement_that_times_out_has_its_time_and_its_reason() {
    let (_server, mut db) = start(FORUM);
    let query = format!("SELECT count(*) {PAIRS} JOIN posts c ON c.owneruserid = u.id");
    let columns = "SELECT watched, watched_time > 500, native_time > 500, reason FROM lpbound_switches";
    let cases = [
        ("watch", query.clone(), "1|t|t|lpbound.trial is watch"),
        ("on", format!("{query} WHERE a.score + c.score > random()"), "0|f|t|it calls a volatile function"),
    ];
    for (trial, query, expected) in cases {
        db.run(&format!("SELECT lpbound_switches_reset(); SET lpbound.trial = {trial}; SET statement_timeout = '1s'"));
        assert_eq!(db.error(&query).message(), "canceling statement due to statement timeout");
        assert_eq!(db.text(columns), expected);
    }
}

#[test]
fn watching_leaves_postgresqls_estimates_in_explain() {
    let (_server, mut db) = start(FORUM);
    for query in [BADGES_WITH_POSTS, "SELECT owneruserid, score FROM posts GROUP BY 1, 2"] {
        db.run("SET lpbound.mode = off");
        let native = db.plan(query);
        db.run("RESET lpbound.mode; SET lpbound.trial = watch");
        assert_eq!(db.plan(query), native);
        assert_eq!(db.analyzed(query)["Plan"]["Plan Rows"], native["Plan Rows"]);
    }
}

#[test]
fn the_time_saved_is_counted_from_what_postgresqls_plan_is_known_to_take() {
    let (_server, mut db) = start_staged(&[STEP_CLOCK], "");
    let query = format!("SELECT count(*) {STAGED_JOIN}");
    db.run(&query);
    // A plan that was dropped might have been about to end.
    assert!(db.value::<f64>("SELECT saved_time FROM lpbound_switches") <= 0.0);
    db.run(&format!("SELECT lpbound_switches_reset(); SET lpbound.trial = watch; {query}"));
    db.run("RESET lpbound.trial");
    (0..3).for_each(|_| db.run(&query));
    assert_eq!(db.text("SELECT native_calls, switches, kind FROM lpbound_switches"), "1|3|bounds");
    let share: f64 = db.value("SELECT saved_time / native_time FROM lpbound_switches");
    assert!((1.0..3.0).contains(&share), "{share}");
}
