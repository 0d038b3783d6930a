-- An ORM loads nine related tables eagerly; an IN picks four rows, but is applied after all the joins have run for every row.
CREATE TABLE clubs (id int PRIMARY KEY, name text, shared bool);
CREATE TABLE agendas (id int PRIMARY KEY, club int, name text);
CREATE TABLE topics (id int PRIMARY KEY, agenda int, parent int, label text);
CREATE TABLE blocks (id int PRIMARY KEY, root int, kind int, body text);
CREATE TABLE kinds (id int PRIMARY KEY, name text);
CREATE TABLE block_topics (block int, topic int, PRIMARY KEY (block, topic));
CREATE TABLE members (person int, club int, PRIMARY KEY (person, club));
INSERT INTO clubs SELECT g, 'c' || g, g % 100 = 0 FROM generate_series(1, 1000) g;
INSERT INTO agendas SELECT g, 1 + g % 1000, 'a' || g FROM generate_series(1, 2000) g;
INSERT INTO topics SELECT g, 1 + (g - 1) / 30, CASE WHEN g % 6 <> 1 THEN g - (g - 1) % 6 END, 't' || g FROM generate_series(1, 60000) g;
INSERT INTO kinds SELECT g, 'k' || g FROM generate_series(1, 10) g;
INSERT INTO blocks SELECT g, g - (g - 1) % 5, 1 + g % 10, 'b' || g FROM generate_series(1, 60000) g;
INSERT INTO block_topics SELECT b, 1 + (b * 2 + k * 3) % 60000 FROM generate_series(1, 28000) b, generate_series(0, 3) k;
INSERT INTO members SELECT g, 1 + (g + k) % 1000 FROM generate_series(1, 5000) g, generate_series(0, 2) k;
CREATE INDEX ON topics (parent);
CREATE INDEX ON topics (agenda);
CREATE INDEX ON block_topics (topic);
VACUUM ANALYZE;
-- query
SELECT t.id, t.label, b.id, b.body, k.name, r.body, a.name, c.name, p.label, ch.label FROM topics t LEFT JOIN block_topics bt ON bt.topic = t.id LEFT JOIN blocks b ON b.id = bt.block LEFT JOIN kinds k ON k.id = b.kind LEFT JOIN blocks r ON r.id = b.root JOIN agendas a ON a.id = t.agenda LEFT JOIN clubs c ON c.id = a.club LEFT JOIN topics p ON p.id = t.parent LEFT JOIN topics ch ON ch.parent = t.id WHERE t.id IN (SELECT t2.id FROM topics t2 JOIN block_topics x ON x.topic = t2.id WHERE x.block = 1500) AND t.id IN (SELECT t3.id FROM topics t3 JOIN agendas a3 ON a3.id = t3.agenda JOIN members m ON m.club = a3.club WHERE m.person = 100) ORDER BY t.id;
