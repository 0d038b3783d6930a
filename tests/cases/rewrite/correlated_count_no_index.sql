-- Two correlated aggregates in the select list, on child tables whose foreign keys have no index.
-- good plan: SELECT s.id, coalesce(c.n, 0), p.total FROM shelves s LEFT JOIN (SELECT shelf_id, count(*) AS n FROM crates GROUP BY 1) c ON c.shelf_id = s.id LEFT JOIN (SELECT shelf_id, sum(units) AS total FROM picks GROUP BY 1) p ON p.shelf_id = s.id
CREATE TABLE shelves (id int PRIMARY KEY, aisle int);
CREATE TABLE crates (id int PRIMARY KEY, shelf_id int);
CREATE TABLE picks (id int PRIMARY KEY, shelf_id int, units int);
INSERT INTO shelves SELECT g, g % 10 FROM generate_series(1, 400) g;
INSERT INTO crates SELECT g, 1 + g % 370 FROM generate_series(1, 20000) g;
INSERT INTO picks SELECT g, 1 + g % 390, g % 9 FROM generate_series(1, 20000) g;
VACUUM ANALYZE;
-- query
SELECT s.id, (SELECT count(*) FROM crates c WHERE c.shelf_id = s.id), (SELECT sum(units) FROM picks p WHERE p.shelf_id = s.id) FROM shelves s;
