//! What a statement writes beyond its target.

use crate::*;
use lpbound_harness::shop;

fn writes(db: &mut Session, statement: &str) -> String {
    let explained = db.explain(statement);
    assert!(check::is_proved(&explained), "{explained}");
    let writes = explained["writes"].as_array().unwrap().iter();
    writes.map(|own| format!("{} {}", own["table"].as_str().unwrap(), own["bound"])).collect::<Vec<_>>().join(", ")
}

#[test]
fn a_cascade_is_bounded_as_a_join_to_any_depth() {
    let (_server, mut db) = start("");
    shop::create(&mut db, 1);
    shop::write(&mut db, 10);
    let chosen = "FROM customer c WHERE tenant_id = 150";
    let [customers, orders, items] = [
        format!("SELECT {chosen}"),
        format!("SELECT FROM orders WHERE customer_id IN (SELECT id {chosen})"),
        format!("SELECT FROM item JOIN orders o ON o.id = order_id WHERE customer_id IN (SELECT id {chosen})"),
    ]
    .map(|query| db.count(&query));
    let below = format!("customer {customers}, orders {orders}, item {items}");
    assert_eq!(writes(&mut db, "DELETE FROM tenant WHERE slug = 'shop150'"), format!("tenant 1, {below}"));
    let within = format!("WITH gone AS (DELETE {chosen} RETURNING id) SELECT count(*) FROM gone");
    assert_eq!(writes(&mut db, &within), below);
    assert_eq!(db.error(&format!("SELECT lpbound_estimate('{within}')")).code().code(), "0A000");
    assert_eq!(writes(&mut db, "DELETE FROM tenant WHERE id = -1"), "tenant 0, customer 0, orders 0, item 0");
    assert_eq!(writes(&mut db, "UPDATE customer SET id = 0 WHERE id = 1"), "customer 1");
    assert_eq!(writes(&mut db, "TABLE customer"), "");
}

#[test]
fn without_indexes_it_is_bounded_by_the_norms() {
    let (_server, mut db) = start(
        "CREATE SCHEMA far; CREATE TABLE parent (id int PRIMARY KEY, kind int);
         CREATE TABLE far.child (parent int REFERENCES parent ON DELETE SET NULL ON UPDATE CASCADE);
         INSERT INTO parent SELECT g, g % 10 FROM generate_series(1, 100) g; INSERT INTO far.child SELECT id FROM parent, generate_series(1, 7)",
    );
    assert_eq!(writes(&mut db, "DELETE FROM parent WHERE kind = 3"), "parent 10, far.child 70");
    assert_eq!(writes(&mut db, "UPDATE parent SET id = -id WHERE id = $1"), "parent 1, far.child 7");
    assert_eq!(writes(&mut db, "UPDATE parent SET kind = 0"), "parent 100");
    assert_eq!(
        writes(&mut db, "INSERT INTO parent VALUES (1), (2) ON CONFLICT (id) DO UPDATE SET id = -1"),
        "parent 2, far.child 14"
    );
    // The action finds the rows that the statement has just written.
    let late =
        "WITH new AS (INSERT INTO far.child SELECT 1 FROM generate_series(1, 5)) DELETE FROM parent WHERE id = 1";
    assert_eq!(writes(&mut db, late), "parent 1, far.child 710");
}

#[test]
fn what_reaches_the_target_is_part_of_its_bound() {
    let (_server, mut db) = start(
        "CREATE TABLE tree (id int PRIMARY KEY, parent int REFERENCES tree ON DELETE CASCADE); CREATE INDEX ON tree (parent);
         INSERT INTO tree SELECT g, nullif(g / 2, 0) FROM generate_series(1, 1023) g;
         CREATE TABLE ring (LIKE tree INCLUDING ALL, FOREIGN KEY (parent) REFERENCES ring ON DELETE CASCADE);
         INSERT INTO ring SELECT g, 1 + g % 100 FROM generate_series(1, 100) g;
         CREATE TABLE p (k int) PARTITION BY LIST (k); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TABLE p2 PARTITION OF p DEFAULT;
         INSERT INTO p SELECT g % 10 FROM generate_series(1, 100) g",
    );
    let bounds = [
        ("DELETE FROM tree WHERE id = 1000", 1.0),
        ("DELETE FROM tree WHERE id = 128", 7.0),
        ("DELETE FROM tree WHERE id = 1", 1023.0),
        ("DELETE FROM tree WHERE id = $1", 1023.0),
        ("DELETE FROM tree", 1023.0),
        ("DELETE FROM ring WHERE id = 1", 100.0),
        ("WITH w AS (DELETE FROM p1) UPDATE p SET k = 2 WHERE k = 2", 20.0),
        ("WITH w AS (DELETE FROM p WHERE k = 1) INSERT INTO p1 VALUES (1)", 11.0),
    ];
    for (statement, rows) in bounds {
        assert_eq!(db.estimate(statement), rows, "{statement}");
    }
}

#[test]
fn a_key_that_may_have_changed_meanwhile_is_not_followed() {
    let (_server, mut db) = start(
        "CREATE TABLE top (id int PRIMARY KEY); INSERT INTO top VALUES (1), (2);
         CREATE TABLE middle (id int PRIMARY KEY, top int REFERENCES top ON DELETE CASCADE); CREATE INDEX ON middle (top);
         CREATE TABLE bottom (middle int REFERENCES middle ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED); CREATE INDEX ON bottom (middle);
         INSERT INTO middle VALUES (2, 2), (1, 1); INSERT INTO bottom SELECT 2 FROM generate_series(1, 100);
         CREATE TABLE p (k int, n int) PARTITION BY LIST (k); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
         CREATE TABLE p2 PARTITION OF p DEFAULT; CREATE INDEX ON p (n); INSERT INTO p VALUES (1, 1);
         CREATE FUNCTION set_two() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.n = 2; RETURN NEW; END';
         CREATE TRIGGER t BEFORE INSERT ON p2 FOR EACH ROW EXECUTE FUNCTION set_two()",
    );
    assert_eq!(
        writes(&mut db, "WITH d AS (DELETE FROM top WHERE id = 1) UPDATE middle SET id = id + 1"),
        "middle 3, top 1, bottom 100"
    );
    let moved = "WITH u AS (UPDATE p SET k = 2 WHERE n = 1 RETURNING n) DELETE FROM bottom USING u WHERE middle = n";
    assert_eq!((db.estimate(moved), shop::rows_of(&mut db, moved)), (100.0, 100.0));
}

#[test]
fn triggers_rules_and_volatile_functions_are_listed_as_ignored() {
    let (_server, mut db) = start(
        "CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent ON DELETE CASCADE); CREATE TABLE log (id int);
         CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO log VALUES (1); RETURN NULL; END';
         CREATE FUNCTION purge() RETURNS int LANGUAGE sql AS 'DELETE FROM log; SELECT 1';
         CREATE TABLE checked (id int PRIMARY KEY CHECK (purge() = 1));
         CREATE TABLE defaulted (id int DEFAULT purge() REFERENCES checked ON DELETE SET DEFAULT);
         CREATE TRIGGER audited AFTER DELETE ON child FOR EACH ROW EXECUTE FUNCTION audit();
         CREATE RULE logged AS ON INSERT TO parent DO ALSO INSERT INTO log VALUES (2);
         CREATE VIEW v AS TABLE parent; CREATE RULE diverted AS ON UPDATE TO v DO INSTEAD UPDATE log SET id = 1;
         CREATE VIEW w AS TABLE log; CREATE TRIGGER instead INSTEAD OF INSERT ON w FOR EACH ROW EXECUTE FUNCTION audit()",
    );
    let cases = [
        ("DELETE FROM parent", "trigger audited on table child: a trigger may write more rows"),
        ("INSERT INTO parent VALUES (1)", "rule logged on table parent: a rule may write more rows"),
        ("UPDATE v SET id = 2", "rule diverted on view v: a rule may write more rows"),
        ("INSERT INTO w VALUES (1)", "trigger instead on view w: a trigger may write more rows"),
        ("SELECT purge()", "function purge: a volatile function may write"),
        ("INSERT INTO checked VALUES (1)", "function purge: a volatile function may write"),
        ("DELETE FROM checked", "function purge: a volatile function may write"),
        ("UPDATE parent SET id = random()", ""),
        ("INSERT INTO child VALUES (1)", ""),
    ];
    for (statement, expected) in cases {
        assert_eq!(ignored(&mut db, statement).concat(), expected, "{statement}");
    }
}
