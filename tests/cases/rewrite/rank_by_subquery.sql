-- The ten best buyers of each zone are found by a correlated subquery that totals the whole zone again for every buyer.
-- good plan: SELECT zone, name, total FROM (SELECT b.zone, b.name, sum(s.amount) AS total, rank() OVER (PARTITION BY b.zone ORDER BY sum(s.amount) DESC) r FROM buyers b JOIN sales s ON s.buyer = b.id WHERE s.day >= '2021-01-01' GROUP BY b.id) x WHERE r <= 10
CREATE TABLE buyers (id int PRIMARY KEY, name text, zone int);
CREATE TABLE sales (id int PRIMARY KEY, buyer int, amount numeric(10,2), day date);
INSERT INTO buyers SELECT g, 'b' || g, g % 5 FROM generate_series(1, 200) g;
INSERT INTO sales SELECT g, 1 + abs(hashint4(g)) % 200, abs(hashint4(-g)) % 100000 / 100.0, date '2016-01-01' + g * 13 % 3650 FROM generate_series(1, 20000) g;
VACUUM ANALYZE;
-- query
SELECT b.zone, b.name, sum(s.amount) AS total FROM buyers b, sales s WHERE s.buyer = b.id AND s.day >= '2021-01-01' GROUP BY b.id HAVING (SELECT count(*) FROM (SELECT sum(s2.amount) t FROM buyers b2, sales s2 WHERE s2.buyer = b2.id AND b2.zone = b.zone AND s2.day >= '2021-01-01' GROUP BY b2.id) o WHERE o.t > sum(s.amount)) < 10;
