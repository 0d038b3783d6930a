-- A lookup of three rows whose bound is so high that its cost is past jit_above_cost and jit_optimize_above_cost.
CREATE TABLE u AS SELECT id, 'n' || id AS name FROM generate_series(1, 20000) id;
CREATE TABLE posts  AS SELECT row_number() OVER ()::int AS id, u.id AS uid, g AS score FROM u, generate_series(0, 20000 / u.id) g;
CREATE TABLE badges AS SELECT row_number() OVER ()::int AS id, u.id AS uid, g AS kind FROM u, generate_series(0, 3000 / u.id) g;
ALTER TABLE u ADD PRIMARY KEY (id); CREATE INDEX ON u (name); CREATE INDEX ON posts (uid); CREATE INDEX ON badges (uid);
ALTER TABLE posts ADD PRIMARY KEY (id);
VACUUM ANALYZE u, posts, badges;
-- query
SELECT p.id, b.id, p.score + b.kind FROM u JOIN posts p ON p.uid = u.id JOIN badges b ON b.uid = u.id WHERE u.name = (SELECT 'n7777') ORDER BY 3;
