-- A tree of paths is joined to itself by child LIKE parent || '%', which no index serves, so every pair is tested.
-- good plan: SELECT DISTINCT a.path, b.code FROM terms a JOIN terms b ON b.path ~>=~ a.path AND b.path ~<~ (a.path || '~') WHERE a.path LIKE '/top/%' AND b.path LIKE '/top/%'
CREATE TABLE terms (path text, code int);
INSERT INTO terms SELECT '/top/' || a || '/', a FROM generate_series(1, 10) a UNION ALL SELECT '/top/' || a || '/' || b || '/', a * 100 + b FROM generate_series(1, 10) a, generate_series(1, 14) b UNION ALL SELECT '/top/' || a || '/' || b || '/' || c || '/', a * 10000 + b * 100 + c FROM generate_series(1, 10) a, generate_series(1, 14) b, generate_series(1, 15) c;
CREATE INDEX ON terms (path text_pattern_ops);
VACUUM ANALYZE;
-- query
SELECT DISTINCT a.path, b.code FROM terms a JOIN terms b ON b.path LIKE a.path || '%' WHERE a.path LIKE '/top/%' AND b.path LIKE '/top/%';
