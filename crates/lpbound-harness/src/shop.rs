//! A shop's database, the statements that its application sends, and writes that leave its statistics behind.

use crate::Session;

/// The rows of `customer` for a scale of 1. It has five orders each, and each of those two or three items.
const CUSTOMERS: usize = 10_000;

/// The first tenants have most customers, and the first customers most orders.
pub fn create(session: &mut Session, scale: usize) {
    let customers = CUSTOMERS * scale;
    session.run(&format!(
        "SELECT setseed(0.5);
         CREATE TABLE tenant (id int PRIMARY KEY, slug text UNIQUE);
         CREATE TABLE customer (id int PRIMARY KEY, tenant_id int NOT NULL, email text UNIQUE, name text, is_active bool);
         CREATE TABLE orders (id bigint PRIMARY KEY, tenant_id int NOT NULL, customer_id int, status text, total numeric, created timestamptz);
         CREATE TABLE item (id bigserial PRIMARY KEY, order_id bigint NOT NULL, product_id int, quantity int);
         INSERT INTO tenant SELECT g, 'shop' || g FROM generate_series(1, {customers} / 50) g;
         INSERT INTO customer SELECT g, 1 + floor({customers} / 50 * random() ^ 3), 'User' || g || '@example.org', 'name ' || g % 999, g % 9 > 0
             FROM generate_series(1, {customers}) g;
         {};
         ALTER TABLE customer ADD FOREIGN KEY (tenant_id) REFERENCES tenant ON DELETE CASCADE;
         ALTER TABLE orders ADD FOREIGN KEY (tenant_id) REFERENCES tenant, ADD FOREIGN KEY (customer_id) REFERENCES customer ON DELETE CASCADE;
         ALTER TABLE item ADD FOREIGN KEY (order_id) REFERENCES orders ON DELETE CASCADE;
         CREATE INDEX ON customer (tenant_id); CREATE INDEX ON customer (lower(email));
         CREATE INDEX ON orders (customer_id); CREATE INDEX ON orders (tenant_id, created); CREATE INDEX ON orders (created);
         CREATE INDEX ON item (order_id); CREATE INDEX ON item (product_id);
         ANALYZE tenant, customer, orders, item",
        orders(1, 5 * customers, customers)
    ));
}

/// Inserts the orders with a range of ids, and their items. The last is an hour old, and each is ten minutes after the one before.
fn orders(first: usize, last: usize, customers: usize) -> String {
    format!(
        "INSERT INTO orders SELECT g, tenant_id, id, (ARRAY['open', 'paid', 'sent', 'sent'])[1 + g % 4], g % 500,
             now() - interval '1 hour' - ({last} - g) * interval '10 minutes'
             FROM (SELECT g, 1 + floor({customers} * random() ^ 2)::int AS id FROM generate_series({first}, {last}) g) o JOIN customer USING (id) ORDER BY g;
         INSERT INTO item (order_id, product_id, quantity) SELECT g, 1 + floor({customers} / 5 * random() ^ 2), n
             FROM generate_series({first}, {last}) g, generate_series(1, 2 + g % 2) n"
    )
}

/// Writes `percent` of each table's rows: half are inserted, and the rest updated or deleted.
pub fn write(session: &mut Session, percent: usize) {
    let [tenants, customers, last] =
        ["tenant", "customer", "orders"].map(|table| session.value::<usize>(&format!("SELECT max(id) FROM {table}")));
    let share = percent as f64 / 100.0;
    session.run(&format!(
        "SELECT setseed({share});
         INSERT INTO tenant SELECT g, 'shop' || g FROM generate_series({tenants} + 1, {tenants} * (1 + {share})) g;
         INSERT INTO customer SELECT g, 1 + floor({tenants} * random()), 'User' || g || '@example.org', 'new', true
             FROM generate_series({customers} + 1, {customers} * (1 + {share} / 2)) g;
         UPDATE customer SET tenant_id = 1 + tenant_id % {tenants}, is_active = true WHERE random() < {share} / 2;
         {};
         UPDATE orders SET status = 'paid', customer_id = 1 + customer_id % {customers} WHERE random() < {share} / 4;
         DELETE FROM orders WHERE random() < {share} / 4;
         UPDATE item SET product_id = product_id + 1 WHERE random() < {share} / 4",
        orders(last + 1, last + last * percent / 200, customers)
    ));
}

/// Each picks its rows by indexed values, through up to two joins.
pub const STATEMENTS: [&str; 28] = [
    "SELECT * FROM customer WHERE id = 4711",
    "SELECT * FROM customer WHERE lower(email) = 'user4711@example.org'",
    "SELECT * FROM customer WHERE tenant_id = 150 AND is_active",
    "SELECT * FROM orders WHERE customer_id = 900 AND status = 'open' ORDER BY created",
    "SELECT * FROM orders WHERE id IN (7, 70, 700, 7000, 7000000)",
    "SELECT * FROM orders WHERE id = 12 OR customer_id = 5000",
    "SELECT * FROM orders WHERE created > now() - interval '1 day'",
    "SELECT * FROM orders WHERE tenant_id = 3 AND created >= current_date - 30",
    "SELECT * FROM orders WHERE tenant_id = 999999",
    "SELECT * FROM orders o JOIN item i ON i.order_id = o.id WHERE o.customer_id = 321",
    "SELECT * FROM customer c LEFT JOIN orders o ON o.customer_id = c.id WHERE c.email = 'User77@example.org'",
    "SELECT * FROM customer c JOIN orders o ON o.customer_id = c.id JOIN item i ON i.order_id = o.id WHERE c.email = 'User77@example.org'",
    "SELECT * FROM tenant t JOIN customer c ON c.tenant_id = t.id JOIN orders o ON o.customer_id = c.id WHERE t.slug = 'shop120'",
    "SELECT DISTINCT c.id FROM item i JOIN orders o ON o.id = i.order_id JOIN customer c ON c.id = o.customer_id WHERE i.product_id = 1500",
    "SELECT customer_id, count(*) FROM orders WHERE tenant_id = 150 GROUP BY 1",
    "SELECT * FROM orders WHERE tenant_id = 2",
    "SELECT * FROM orders o JOIN item i ON i.order_id = o.id WHERE o.tenant_id = 5",
    "DELETE FROM item WHERE order_id = 5003",
    "DELETE FROM item WHERE order_id IN (SELECT id FROM orders WHERE customer_id = 2500)",
    "DELETE FROM item i USING orders o, customer c WHERE o.id = i.order_id AND c.id = o.customer_id AND c.email = 'User6000@example.org'",
    "DELETE FROM orders WHERE id BETWEEN 1000 AND 1100 AND total < 50",
    "DELETE FROM customer WHERE email = 'User1234@example.org'",
    "UPDATE orders o SET status = 'held' FROM customer c WHERE c.id = o.customer_id AND c.email = 'User8000@example.org'",
    "UPDATE orders SET status = 'held' WHERE customer_id = (SELECT id FROM customer WHERE email = 'User15@example.org')",
    "UPDATE item SET quantity = v.n FROM (VALUES (11, 1), (12, 2), (13, 3)) v (id, n) WHERE order_id = v.id",
    "UPDATE customer c SET name = 'buyer' WHERE EXISTS (SELECT FROM orders o WHERE o.customer_id = c.id AND o.id = ANY ('{5, 6, 7}'))",
    "WITH held AS (UPDATE orders SET status = 'held' WHERE customer_id = 640 RETURNING id) UPDATE item SET quantity = 0 FROM held WHERE order_id = held.id",
    "INSERT INTO item (order_id, product_id, quantity) SELECT 1, product_id, quantity FROM item WHERE order_id = 2001",
];

/// The rows that a statement returns or writes. It is rolled back.
pub fn rows_of(session: &mut Session, statement: &str) -> f64 {
    session.run("BEGIN");
    let rows = session.client.execute(statement, &[]).expect(statement);
    session.run("ROLLBACK");
    rows as f64
}
