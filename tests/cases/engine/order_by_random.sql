-- random() only sorts the finished groups.
SELECT setseed(0.42);
CREATE TABLE product (id int PRIMARY KEY, name text NOT NULL);
INSERT INTO product SELECT g, 'widget ' || md5(g::text) FROM generate_series(1, 6000) g;
CREATE TABLE item (id serial PRIMARY KEY, order_id int NOT NULL, product_id int NOT NULL);
INSERT INTO item (order_id, product_id) SELECT g, 1 + floor(6000 * power(random(), 3)) FROM generate_series(1, 100000) g, generate_series(0, g % 4);
CREATE INDEX ON item (order_id); CREATE INDEX ON item (product_id);
CREATE TABLE review (id serial PRIMARY KEY, product_id int NOT NULL, rating int NOT NULL, sentiment float8 NOT NULL);
INSERT INTO review (product_id, rating, sentiment) SELECT product_id, 1 + id % 5, random() FROM item WHERE id % 49 = 0;
CREATE INDEX ON review (product_id);
VACUUM ANALYZE;
-- query
SELECT p.*, count(DISTINCT r.id) FROM product p JOIN review r ON r.product_id = p.id JOIN item i ON i.product_id = p.id GROUP BY p.id ORDER BY random() LIMIT 5;
