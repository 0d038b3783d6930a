-- A policy on tenant_id and an ORM's own tenant_id = 1 together make a condition on no table.
SELECT setseed(0.42);
CREATE TABLE customer (id int PRIMARY KEY, tenant_id int NOT NULL, email text NOT NULL);
INSERT INTO customer SELECT g, 1 + floor(100 * power((g - 1) / 20000.0, 4)), 'user' || g || '@example.org' FROM generate_series(1, 20000) g;
CREATE TABLE orders (id int PRIMARY KEY, customer_id int NOT NULL);
INSERT INTO orders SELECT g, 1 + floor(20000 * power(random(), 3)) FROM generate_series(1, 100000) g;
CREATE TABLE review AS SELECT id, customer_id FROM orders WHERE id % 10 = 0;
ALTER TABLE review ADD PRIMARY KEY (id);
CREATE INDEX ON customer (tenant_id); CREATE INDEX ON orders (customer_id); CREATE INDEX ON review (customer_id);
VACUUM ANALYZE;
CREATE ROLE shop_app;
GRANT SELECT ON customer, orders, review TO shop_app;
ALTER TABLE customer ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON customer USING (tenant_id = current_setting('app.tenant')::int);
SET app.tenant = 1;
SET ROLE shop_app;
-- query
SELECT c.*, count(DISTINCT o.id) n, count(DISTINCT r.id) FROM customer c LEFT JOIN orders o ON o.customer_id = c.id LEFT JOIN review r ON r.customer_id = c.id WHERE c.tenant_id = 1 GROUP BY c.id ORDER BY n DESC, c.id LIMIT 25;
