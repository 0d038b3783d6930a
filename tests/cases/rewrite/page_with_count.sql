-- A list page with annotate(Count()) groups and sorts every order to show the newest 25.
SELECT setseed(0.42);
CREATE TABLE customer (id int PRIMARY KEY, tenant_id int NOT NULL, email text NOT NULL);
INSERT INTO customer SELECT g, 1 + floor(100 * power((g - 1) / 20000.0, 4)), 'user' || g || '@example.org' FROM generate_series(1, 20000) g;
CREATE INDEX ON customer (tenant_id); CREATE INDEX ON customer (email);
CREATE TABLE orders (id int PRIMARY KEY, customer_id int NOT NULL, number text NOT NULL UNIQUE, created_at timestamptz NOT NULL);
INSERT INTO orders SELECT g, 1 + floor(20000 * power(random(), 4)), 'ORD-' || g, '2025-01-01'::timestamptz + g * interval '10 min' FROM generate_series(1, 100000) g;
CREATE INDEX ON orders (customer_id); CREATE INDEX ON orders (created_at); ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customer;
CREATE TABLE product (id int PRIMARY KEY, name text NOT NULL);
INSERT INTO product SELECT g, 'widget ' || md5(g::text) FROM generate_series(1, 6000) g;
CREATE TABLE item (id serial PRIMARY KEY, order_id int NOT NULL, product_id int NOT NULL);
INSERT INTO item (order_id, product_id) SELECT g, 1 + floor(6000 * power(random(), 3)) FROM generate_series(1, 100000) g, generate_series(0, g % 4);
CREATE INDEX ON item (order_id); CREATE INDEX ON item (product_id);
VACUUM ANALYZE;
-- good plan: SELECT o.*, (SELECT count(*) FROM item i WHERE i.order_id = o.id) FROM orders o ORDER BY o.created_at DESC LIMIT 25
-- query
SELECT o.*, count(i.id) FROM orders o LEFT JOIN item i ON i.order_id = o.id GROUP BY o.id ORDER BY o.created_at DESC LIMIT 25;
