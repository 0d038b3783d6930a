-- The newest version of each of a record's few cells is found by max() with GROUP BY, which reads all the versions.
-- good plan: SELECT v.* FROM (VALUES (1), (2), (3)) c (cell), LATERAL (SELECT * FROM versions WHERE rec = 5 AND cell = c.cell AND stamp < 1400000 ORDER BY stamp DESC LIMIT 1) v
CREATE TABLE versions (rec int, cell int, stamp bigint, val text);
INSERT INTO versions SELECT CASE WHEN g % 10 > 0 THEN 5 ELSE g END, 1 + g % 3, g, 'v' FROM generate_series(1, 1500000) g;
ALTER TABLE versions ADD PRIMARY KEY (rec, cell, stamp);
VACUUM ANALYZE;
-- query
SELECT v.* FROM versions v, (SELECT rec, cell, max(stamp) AS stamp FROM versions WHERE rec = 5 AND cell IN (1, 2, 3) AND stamp < 1400000 GROUP BY rec, cell) n WHERE v.rec = n.rec AND v.cell = n.cell AND v.stamp = n.stamp;
