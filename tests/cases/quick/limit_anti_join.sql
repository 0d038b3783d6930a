-- An anti join is bounded by its whole left side. Under LIMIT, that many rows would make a quadratic nested loop look quick.
CREATE TABLE inv AS SELECT g AS id FROM generate_series(1, 50000) g;
CREATE TABLE pay AS SELECT g AS id, g AS inv_id FROM generate_series(1, 49990) g;
ALTER TABLE inv ADD PRIMARY KEY (id); ALTER TABLE pay ADD PRIMARY KEY (id), ADD FOREIGN KEY (inv_id) REFERENCES inv;
ANALYZE inv, pay;
SET lpbound.mode = scaled;
-- query
SELECT * FROM inv i WHERE NOT EXISTS (SELECT 1 FROM pay p WHERE p.inv_id = i.id) LIMIT 1;
