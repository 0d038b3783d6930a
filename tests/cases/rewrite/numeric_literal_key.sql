-- An integer primary key is compared with a numeric value, so the column is cast and the table read whole.
-- good plan: SELECT * FROM remarks WHERE id = 77
CREATE TABLE remarks (id int, author int, body text);
INSERT INTO remarks SELECT g, g % 5000, 'r' FROM generate_series(1, 1800000) g;
ALTER TABLE remarks ADD PRIMARY KEY (id);
VACUUM ANALYZE;
-- query
SELECT * FROM remarks WHERE id = 77.0;
