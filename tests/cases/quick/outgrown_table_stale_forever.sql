-- A table has passed lpbound.max_table_size, so only PostgreSQL's own statistics know of its new rows.
SET lpbound.max_table_size = '12MB';  -- stands for the 1GB default
CREATE TABLE cust AS SELECT g AS id, g % 100 AS region FROM generate_series(1, 5000) g;
CREATE TABLE tag AS SELECT g AS cust_id, g % 7 AS label FROM generate_series(1, 5000) g;
CREATE TABLE job AS SELECT g AS id, 1 + g % 5000 AS cust_id, CASE WHEN g = 1 THEN 'failed' ELSE 'done' END AS state FROM generate_series(1, 200000) g;
ANALYZE cust, tag, job;
INSERT INTO job SELECT g, 1 + g % 5000, 'failed' FROM generate_series(200001, 400000) g;
ANALYZE job;
SET lpbound.mode = scaled;
-- query
SELECT count(*) FROM job j JOIN cust c ON c.id = j.cust_id JOIN tag t ON t.cust_id = c.id WHERE j.state = 'failed';
