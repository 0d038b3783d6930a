-- Each row of a long thread counts the thread's replies in a correlated subquery, with the same argument every time.
-- good plan: WITH n AS (SELECT count(*) AS n FROM notes WHERE head = 1000 AND erased = 0) SELECT p.id, p.head, p.made, n.n FROM notes p, n WHERE (p.id = 1000 OR p.head = 1000) AND p.erased = 0
CREATE TABLE notes (id int PRIMARY KEY, head int, erased bigint, made bigint, body text);
INSERT INTO notes SELECT g, CASE WHEN g > 1000 AND g % 40 = 1 THEN 1000 WHEN g % 5 > 2 THEN g - g % 5 + 2 ELSE 0 END, CASE WHEN g % 101 = 0 THEN 1 ELSE 0 END, g * 10, 'note' FROM generate_series(1, 100000) g;
CREATE INDEX ON notes (head, erased);
VACUUM ANALYZE;
-- query
SELECT p.id, p.head, p.made, (SELECT count(*) FROM notes r WHERE r.head = CASE WHEN p.head = 0 THEN p.id ELSE p.head END AND r.erased = 0) FROM notes p WHERE (p.id = 1000 OR p.head = 1000) AND p.erased = 0;
