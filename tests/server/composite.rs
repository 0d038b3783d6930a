//! Joins on several columns that the schema does not name as a group.

use crate::*;

/// A player has a row for each year, and in some years two.
const SEASONS: &str = "
CREATE TABLE batting AS SELECT 'p' || p AS playerid, y AS yearid, stint, 't' || (p + y + stint) % 30 AS teamid
    FROM generate_series(1, 300) p, generate_series(1990, 2019) y, generate_series(1, CASE WHEN (p + y) % 50 = 0 THEN 2 ELSE 1 END) stint;
INSERT INTO batting SELECT CASE WHEN g % 2 = 0 THEN 'p1' END, CASE WHEN g % 2 = 1 THEN 1990 END, 1, 't1' FROM generate_series(1, 40) g;
CREATE TABLE pitching AS SELECT * FROM batting WHERE playerid < 'p2';
CREATE TABLE teams AS SELECT y AS yearid, 't' || t AS teamid FROM generate_series(1990, 2019) y, generate_series(0, 29) t;";

#[test]
fn groups_are_guessed_from_names_and_from_the_first_columns() {
    let (_server, mut db) = start(SEASONS);
    assert_bound(&mut db, "SELECT * FROM batting JOIN pitching USING (playerid, yearid)", 2.0);
    assert_bound(&mut db, "SELECT * FROM batting JOIN pitching USING (playerid, yearid, stint)", 1.01);
    assert_bound(&mut db, "SELECT * FROM batting JOIN pitching USING (playerid, yearid, teamid)", 1.01);
    assert_bound(&mut db, "SELECT * FROM batting JOIN teams USING (teamid, yearid)", 1.01);
    assert_valid(&mut db, "SELECT DISTINCT playerid, yearid FROM batting");
    db.run("INSERT INTO teams TABLE teams");
    assert_valid(&mut db, "SELECT * FROM batting JOIN teams USING (teamid, yearid)");
}

#[test]
fn their_degrees_are_exact() {
    let (_server, mut db) = start(SEASONS);
    let groups = db.rows(
        "SELECT array_to_string(attnames, ', '), n_distinct, norms[1], max_degree FROM lpbound_stats
         WHERE tablename = 'batting' AND cardinality(attnames) > 1",
    );
    assert_eq!(groups.len(), 5, "{groups:?}");
    for group in groups {
        let degrees = format!("SELECT count(*) AS n FROM batting WHERE ({0}) IS NOT NULL GROUP BY {0}", group[0]);
        assert_eq!(db.rows(&format!("SELECT count(*), sum(n), max(n) FROM ({degrees}) d"))[0], group[1..], "{group:?}");
    }
}
