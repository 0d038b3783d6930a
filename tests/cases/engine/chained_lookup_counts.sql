-- Parent, child, grandchild and its lookup table by LEFT JOIN, beside a second child, with filtered COUNT(DISTINCT).
CREATE TABLE workshops (id int PRIMARY KEY, season int, title text);
CREATE TABLE slots (id int PRIMARY KEY, workshop_id int NOT NULL);
CREATE TABLE ranks (id int PRIMARY KEY, name text);
CREATE TABLE bookings (id int PRIMARY KEY, slot_id int NOT NULL, rank_id int NOT NULL);
CREATE TABLE likes (id int PRIMARY KEY, workshop_id int NOT NULL);
INSERT INTO workshops SELECT g, g % 8, 'w' || g FROM generate_series(1, 800) g;
INSERT INTO slots SELECT g, 1 + g % 800 FROM generate_series(1, 2400) g;
INSERT INTO ranks SELECT g, 'rank' || g FROM generate_series(1, 5) g;
INSERT INTO bookings SELECT g, 1 + (hashint4(g) & 2147483647) % 2400, 1 + g % 5 FROM generate_series(1, 200000) g;
INSERT INTO likes SELECT g, 1 + (hashint4(-g) & 2147483647) % 800 FROM generate_series(1, 200000) g;
CREATE INDEX ON slots (workshop_id);
CREATE INDEX ON bookings (slot_id);
CREATE INDEX ON likes (workshop_id);
VACUUM ANALYZE;
-- query
SELECT w.id, w.title, count(DISTINCT b.id) FILTER (WHERE r.name = 'rank1'), count(DISTINCT l.id) FROM workshops w LEFT JOIN slots s ON s.workshop_id = w.id LEFT JOIN bookings b ON b.slot_id = s.id LEFT JOIN ranks r ON r.id = b.rank_id LEFT JOIN likes l ON l.workshop_id = w.id WHERE w.season = 3 GROUP BY w.id;
