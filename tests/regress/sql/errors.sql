\pset format unaligned
\pset tuples_only on
CREATE TABLE t (a int, b int);
CREATE TABLE "Not Analyzed" (a int);
INSERT INTO t VALUES (1, 1), (1, 2);
ANALYZE t;

-- Text as people write it.
SELECT lpbound_estimate(E'\uFEFF-- a comment\r\nsElEcT * /* another */ FROM "t"\r\nJOIN public.T u USING (a);\r\n');
SELECT lpbound_estimate('TABLE t'), lpbound_estimate('VALUES (1), (2), (3)'), lpbound_estimate('SELECT 1');
SELECT lpbound_estimate('SELECT * FROM t WHERE b = $1');
SELECT lpbound_estimate(NULL) IS NULL, lpbound_explain(NULL) IS NULL;

-- Bad queries.
SELECT lpbound_estimate('SELECT * FROM t WHERE WHERE');
SELECT lpbound_estimate('SELECT * FROM t JOIN nowhere USING (a)');
SELECT lpbound_explain('SELECT c FROM t');
SELECT lpbound_estimate('');
SELECT lpbound_estimate('SELECT 1; DROP TABLE t');
SELECT * FROM lpbound_compare('DELETE FROM t');
SELECT lpbound_estimate('SELECT * INTO u FROM t');
SELECT lpbound_estimate('WITH gone AS (DELETE FROM t RETURNING a) SELECT * FROM gone');
SELECT lpbound_estimate('EXPLAIN ANALYZE SELECT 1');
SELECT count(*), to_regclass('u') IS NULL FROM t;

-- Bad norms.
SELECT lpbound_estimate('TABLE t', '{0.5}');
SELECT lpbound_estimate('TABLE t', '{2,-1}');
SELECT lpbound_estimate('TABLE t', '{NaN}');
SELECT lpbound_explain('TABLE t', '{1,NULL}');
SELECT lpbound_estimate('TABLE t', '{}');

-- Nothing to collect.
SELECT lpbound_analyze('pg_class');
SELECT lpbound_analyze('lpbound_stats');
SELECT lpbound_analyze(1);

-- Too large.
\set VERBOSITY terse
SELECT lpbound_estimate('SELECT 1 FROM ' || string_agg('t t' || g, ', ')) FROM generate_series(1, 129) g;
\set VERBOSITY default

-- No privilege.
CREATE ROLE regress_reader;
GRANT SELECT (a) ON t TO regress_reader;
SET ROLE regress_reader;
SELECT lpbound_estimate('SELECT a FROM t');
SELECT lpbound_estimate('SELECT a FROM t WHERE b = 1');
SELECT lpbound_estimate('SELECT 1 WHERE false AND EXISTS (TABLE "Not Analyzed")');
SELECT lpbound_analyze('t');
SELECT * FROM lpbound_statistic;
RESET ROLE;
DROP TABLE t, "Not Analyzed";
DROP ROLE regress_reader;
