-- A two-column cursor is spelled a > x OR (a = x AND b > y), so the index is walked from its start and filtered.
-- good plan: SELECT * FROM readings WHERE (taken, id) > ('2024-01-11 12:00', 2721601) ORDER BY taken, id LIMIT 50
CREATE TABLE readings (id int, taken timestamp, val int);
INSERT INTO readings SELECT g, timestamp '2024-01-01' + g / 3 * interval '1 s', g % 100 FROM generate_series(1, 3000000) g;
CREATE INDEX ON readings (taken, id);
VACUUM ANALYZE;
-- query
SELECT * FROM readings WHERE taken > '2024-01-11 12:00' OR (taken = '2024-01-11 12:00' AND id > 2721601) ORDER BY taken, id LIMIT 50;
