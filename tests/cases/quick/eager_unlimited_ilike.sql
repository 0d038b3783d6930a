-- Eager aggregation takes few steps, but would run ILIKE on every long value of docs, though 4 of its 4,000 rows join.
CREATE TABLE users AS SELECT g id, g % 1000 team FROM generate_series(0, 2000) g; ALTER TABLE users ADD PRIMARY KEY (id);
CREATE TABLE docs AS SELECT g id, 1 + g % 2000 uid, repeat(md5(g::text) || ' é ', 1500) body FROM generate_series(1, 4000) g;
CREATE TABLE votes AS SELECT g id, CASE WHEN g <= 600 THEN 0 ELSE 1 + g % 2000 END uid FROM generate_series(1, 4000) g;
CREATE TABLE visits AS SELECT * FROM votes;
ANALYZE;
-- query
SELECT u.id, count(*), count(*) FILTER (WHERE d.body ILIKE '%needle%') FROM users u LEFT JOIN docs d ON d.uid = u.id LEFT JOIN votes v ON v.uid = u.id LEFT JOIN visits w ON w.uid = u.id WHERE u.team = 0 GROUP BY 1;
