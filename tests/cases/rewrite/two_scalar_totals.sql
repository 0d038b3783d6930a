-- Two correlated subqueries in the select list, a count and a sum over a join, run once for each client of a district.
-- good plan: SELECT c.name, count(DISTINCT q.id), sum(p.amount) FROM clients c LEFT JOIN claims q ON q.client = c.id LEFT JOIN payouts p ON p.claim = q.id AND p.state = 'sent' WHERE c.district = 3 GROUP BY c.id
CREATE TABLE clients (id int PRIMARY KEY, district int, name text);
CREATE TABLE claims (id int PRIMARY KEY, client int REFERENCES clients);
CREATE TABLE payouts (id int PRIMARY KEY, claim int, state text, amount numeric);
INSERT INTO clients SELECT g, g % 16, 'c' || g FROM generate_series(1, 3200) g;
INSERT INTO claims SELECT g, 1 + g * 7 % 3200 FROM generate_series(1, 30000) g;
INSERT INTO payouts SELECT g, 1 + g * 11 % 30000, CASE WHEN g % 7 < 5 THEN 'sent' ELSE 'open' END, g % 900 FROM generate_series(1, 45000) g;
CREATE INDEX ON payouts (claim);
VACUUM ANALYZE;
-- query
SELECT c.name, (SELECT count(*) FROM claims q WHERE q.client = c.id), (SELECT sum(p.amount) FROM payouts p JOIN claims q ON q.id = p.claim WHERE q.client = c.id AND p.state = 'sent') FROM clients c WHERE c.district = 3;
