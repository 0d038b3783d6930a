-- An equality (date = timestamp) that the bound uses, but that the multiway join could only test on a cross product.
CREATE TABLE fx    AS SELECT g % 2 AS tenant, date '1900-01-01' + g AS day FROM generate_series(1, 40000) g ORDER BY md5(g::text);
CREATE TABLE sales AS SELECT g % 2 AS tenant, (date '1900-01-01' + g)::timestamp AS day FROM generate_series(1, 40000) g ORDER BY md5(g::text);
ANALYZE fx, sales;
SET lpbound.enable_join = on;
-- query
SELECT count(*) FROM fx JOIN sales s ON s.tenant = fx.tenant AND s.day = fx.day;
