-- The multiway count takes few steps, but would detoast, hash and spill every long key.
CREATE TABLE users AS SELECT g id, g % 1000 team FROM generate_series(0, 2000) g; ALTER TABLE users ADD PRIMARY KEY (id);
CREATE TABLE docs AS SELECT g id, 1 + g % 2000 uid, repeat(md5(g::text) || ' é ', 1500) body FROM generate_series(1, 4000) g;
ANALYZE;
-- query
SELECT count(*) FROM docs a JOIN docs b ON a.body = b.body JOIN users u ON u.id = a.uid WHERE u.team = 0;
