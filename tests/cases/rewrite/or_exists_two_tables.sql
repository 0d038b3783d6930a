-- An indexed condition on a table ORed with EXISTS on another; every row of the first is tested.
-- good plan: SELECT v.id FROM volumes v WHERE lower(v.title) = 'title 4242' UNION SELECT v.id FROM volumes v JOIN codes c ON c.volume_id = v.id WHERE c.scheme = 1 AND c.code = 777
CREATE TABLE volumes (id int, title text);
CREATE TABLE codes (volume_id int, scheme int, code int);
INSERT INTO volumes SELECT g, 'Title ' || g FROM generate_series(1, 1200000) g;
INSERT INTO codes SELECT g, g % 2, g FROM generate_series(1, 300000) g;
ALTER TABLE volumes ADD PRIMARY KEY (id);
CREATE INDEX ON volumes (lower(title));
CREATE INDEX ON codes (volume_id);
CREATE INDEX ON codes (scheme, code);
VACUUM ANALYZE;
-- query
SELECT v.id FROM volumes v WHERE lower(v.title) = 'title 4242' OR EXISTS (SELECT FROM codes c WHERE c.volume_id = v.id AND c.scheme = 1 AND c.code = 777);
