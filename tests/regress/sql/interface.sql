-- What programs may rely on. Nothing listed here may change or go.
\pset format unaligned
SELECT proname, pg_get_function_arguments(oid) AS arguments, pg_get_function_result(oid) AS result
FROM pg_proc WHERE proname LIKE 'lpbound%' ORDER BY 1;
SELECT relname, string_agg(attname || ' ' || format_type(atttypid, NULL), ', ' ORDER BY attnum) AS columns
FROM pg_class c JOIN pg_attribute ON attrelid = c.oid WHERE relname LIKE 'lpbound%' AND relkind IN ('r', 'v') AND attnum > 0
GROUP BY 1 ORDER BY 1;
SELECT name, vartype, unit, context, boot_val, enumvals FROM pg_settings WHERE name LIKE 'lpbound.%' ORDER BY 1;

-- Every object has a comment.
SELECT pg_describe_object(classid, objid, 0) AS uncommented
FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
WHERE extname = 'lpbound' AND deptype = 'e' AND classid <> 'pg_type'::regclass
  AND NOT EXISTS (SELECT FROM pg_description WHERE objoid = objid AND classoid = classid);

-- The relation of the paper's first figure: both columns have the degrees 3, 2, 2, 1.
CREATE TABLE r (x int, y text, PRIMARY KEY (x, y));
INSERT INTO r VALUES (1, 'a'), (1, 'b'), (1, 'c'), (2, 'a'), (2, 'b'), (3, 'b'), (3, 'c'), (4, 'd');
ANALYZE r;
SELECT attnames, n_nulls, n_distinct, norms[1] AS l1, round(norms[2]::numeric, 4) AS l2, max_degree FROM lpbound_stats WHERE tablename = 'r';
SELECT n_rows, writes_since, fresh, reason, collected_at BETWEEN now() - interval '1 minute' AND now() AS recent
FROM lpbound_status WHERE tablename = 'r';
SELECT norms, lpbound_estimate('SELECT * FROM r a JOIN r b ON a.y = b.y', norms)
FROM (VALUES (NULL::float8[]), ('{1}'), ('{1,Infinity}'), ('{2}'), ('{0,Infinity}'), ('{Infinity}'), ('{1.5,3}')) v (norms);
SELECT jsonb_pretty(lpbound_explain('SELECT * FROM r a JOIN r b ON a.y = b.y WHERE a.x % 2 = 1', '{2}') #- '{proof,0,norm}' #- '{proof,1,norm}');
SELECT lpbound_estimate('SELECT count(*) FROM r a JOIN r b ON a.y = b.y');
DROP TABLE r;
