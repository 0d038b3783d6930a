-- No join: the newest row whose document contains a value that only old rows have; the primary key is walked backwards although a GIN index has the value.
CREATE TABLE journal AS SELECT g AS seq, ('{"space": "shop", "subjects": ["s' || g / 20000 || '"]}')::jsonb AS head FROM (SELECT generate_series(1, 1800000) g) s;
ALTER TABLE journal ADD PRIMARY KEY (seq);
CREATE INDEX ON journal USING gin (head jsonb_path_ops);
VACUUM ANALYZE;
-- query
SELECT seq FROM journal WHERE head @> '{"space": "shop", "subjects": ["s0"]}' ORDER BY seq DESC LIMIT 1;
