-- A NOT IN whose subquery PostgreSQL hashes, and whose bound would not fit in memory.
CREATE TABLE users AS SELECT g AS id, g % 50 AS country FROM generate_series(1, 50000) g;
CREATE TABLE orders AS SELECT g AS id, 1 + (g::bigint * 7919 % 50000)::int AS user_id, g % 1000 AS amount FROM generate_series(1, 300000) g;
ALTER TABLE users ADD PRIMARY KEY (id); ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (user_id);
ANALYZE;
SET lpbound.mode = scaled;
-- query
SELECT count(*) FROM users WHERE id NOT IN (SELECT o.user_id FROM orders o JOIN users u ON u.id = o.user_id WHERE u.country = 7 OR o.amount = 3);
