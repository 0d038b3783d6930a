//! A stable function may give another value when the statement runs. The current time only moves forward.

use crate::*;

/// One row for each hour from 100 days ago to 100 days from now.
const LEASES: &str = "
    CREATE TABLE leases AS SELECT g AS id, t AS zoned, t::timestamp AS local, t::date AS day, (g % 5)::text AS tenant
        FROM generate_series(-2400, 2400) g, LATERAL (SELECT now() + g * interval '1 hour' + '30 minutes' AS t) s;
    UPDATE leases SET tenant = 'one' WHERE id = 0";

#[test]
fn a_value_that_may_move_towards_more_rows_is_unknown() {
    let (_server, mut db) = start(&format!(
        "{LEASES}; CREATE FUNCTION soon() RETURNS timestamptz STABLE LANGUAGE plpgsql AS 'BEGIN RETURN now(); END'"
    ));
    let filters = [
        "zoned < now()",
        "now() - interval '1 day' >= zoned",
        "day < current_date",
        "local <= localtimestamp",
        "zoned < 'now'",
        "zoned < timestamptz $$ Tomorrow $$",
        "day < 'today'",
        "zoned > soon()",
        "zoned > timestamptz '2020-01-01' + (timestamptz '2040-01-01' - now())",
        "zoned > ANY (ARRAY[soon()])",
    ];
    for index in [
        "",
        "CREATE INDEX ON leases (zoned); CREATE INDEX ON leases (local); CREATE INDEX ON leases (day); CREATE INDEX ON leases (tenant)",
    ] {
        db.run(index);
        for filter in filters {
            assert_eq!(db.estimate(&format!("DELETE FROM leases WHERE {filter}")), 4801.0, "{filter}");
        }
        db.run("SET app.tenant = 'one'");
        assert_eq!(db.estimate("DELETE FROM leases WHERE tenant = current_setting('app.tenant')"), 960.0);
    }
    let statement = "DELETE FROM leases WHERE zoned < now()";
    assert_eq!(
        ignored(&mut db, statement),
        ["(leases.zoned < now()): a stable function may give another value when the statement runs"]
    );
    assert!(check::number(&db.explain(statement)["bound_as_collected"]) < 2500.0);
}

#[test]
fn a_limit_that_follows_the_clock_holds_later_too_and_stays_tight() {
    let (_server, mut db) = start(&format!(
        "{LEASES}; CREATE INDEX ON leases (zoned); CREATE INDEX ON leases (local); CREATE INDEX ON leases (day)"
    ));
    let filters = [
        "zoned > now() + interval '95 days'",
        "now() + interval '3 months' - interval '1 hour' <= zoned",
        "zoned >= date_trunc('day', now() + interval '95 days')",
        "local > now() + interval '95 days'",
        "local >= date_trunc('week', (now() AT TIME ZONE 'UTC') + interval '95 days')",
        "zoned > now() + (95 || ' days')::interval",
        "day > (now() + interval '95 days')::date",
        "day = (now() + interval '95 days')::date",
        "zoned > (now()::date + 95)::timestamptz",
        "zoned > to_timestamp('2999-01-01', 'YYYY-MM-DD') - interval '1 day'",
    ];
    for zone in ["UTC", "America/New_York", "Australia/Lord_Howe"] {
        db.run(&format!("SET timezone = '{zone}'"));
        for query in filters.map(|filter| format!("SELECT * FROM leases WHERE {filter}")) {
            let bound = db.estimate(&query);
            assert!(bound <= db.count(&query) + 80.0, "{bound} in {zone}: {query}");
            for hours in [0, 1, 7, 23, 25, 49] {
                assert!(
                    bound >= db.count(&query.replace("now()", &format!("(now() + interval '{hours} hours')"))),
                    "{zone}: {query}"
                );
            }
        }
        assert_bound(
            &mut db,
            "SELECT * FROM leases WHERE day >= current_date + 90 AND local > localtimestamp AND zoned > current_timestamp(0)",
            1.0,
        );
    }
}

#[test]
fn a_series_between_two_times_that_follow_the_clock_keeps_a_bound() {
    let (_server, mut db) = start("");
    assert_bound(&mut db, "SELECT generate_series(now() - interval '7 days', now(), '1 hour')", 1.3);
    assert_bound(&mut db, "SELECT * FROM generate_series(current_date - 30, current_date, '1 day')", 1.2);
    assert_eq!(db.estimate("SELECT generate_series('2020-01-01', now(), '1 day')"), f64::INFINITY);
}
