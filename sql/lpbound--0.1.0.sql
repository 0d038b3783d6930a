\echo Use "CREATE EXTENSION lpbound" to load this file. \quit

-- The statistics. They are keyed by OID, so they are not dumped: ANALYZE makes them again.
CREATE TABLE lpbound_statistic (
    relid        oid PRIMARY KEY,
    format       integer NOT NULL,
    attempted_at timestamptz NOT NULL,
    note         text,
    summary      bytea,
    roles        bytea,
    detail       bytea,
    witnesses    bytea
);
-- Every new connection reads these, and would spend most of that time decompressing them.
ALTER TABLE lpbound_statistic ALTER detail SET STORAGE EXTERNAL, ALTER witnesses SET STORAGE EXTERNAL;
COMMENT ON TABLE lpbound_statistic IS 'Stored lpbound statistics, one row for each table. Private: read lpbound_stats instead.';

-- ALTER DEFAULT PRIVILEGES must not open it either.
DO $$
DECLARE
    grantee oid;
BEGIN
    FOR grantee IN
        SELECT DISTINCT acl.grantee
        FROM pg_catalog.pg_class c, pg_catalog.aclexplode(c.relacl) acl
        WHERE c.oid OPERATOR(pg_catalog.=) '@extschema@.lpbound_statistic'::pg_catalog.regclass::pg_catalog.oid
          AND acl.grantee OPERATOR(pg_catalog.<>) c.relowner
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON @extschema@.lpbound_statistic FROM %s',
            CASE WHEN grantee OPERATOR(pg_catalog.=) 0::pg_catalog.oid THEN 'PUBLIC' ELSE grantee::pg_catalog.regrole::pg_catalog.text END);
    END LOOP;
END
$$;

CREATE FUNCTION _lpbound_statistic_changed() RETURNS trigger
    AS 'MODULE_PATHNAME', 'lpbound_statistic_changed' LANGUAGE c;
REVOKE ALL ON FUNCTION _lpbound_statistic_changed FROM PUBLIC;
COMMENT ON FUNCTION _lpbound_statistic_changed IS 'Internal: makes every session read lpbound_statistic again.';

CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON lpbound_statistic
    FOR EACH STATEMENT EXECUTE FUNCTION _lpbound_statistic_changed();
COMMENT ON TRIGGER changed ON lpbound_statistic IS 'Makes a change by hand take effect at once.';

CREATE FUNCTION lpbound_estimate(query text, norms float8[] DEFAULT NULL) RETURNS float8
    AS 'MODULE_PATHNAME', 'lpbound_estimate' LANGUAGE c;
COMMENT ON FUNCTION lpbound_estimate IS 'An upper bound on the rows that a query returns, without running it.';

CREATE FUNCTION lpbound_explain(query text, norms float8[] DEFAULT NULL) RETURNS jsonb
    AS 'MODULE_PATHNAME', 'lpbound_explain' LANGUAGE c;
COMMENT ON FUNCTION lpbound_explain IS 'The bound of a query with its proof, the clauses ignored, and PostgreSQL''s own estimate.';

CREATE FUNCTION lpbound_compare(query text, run boolean DEFAULT false)
    RETURNS TABLE (relations text, native_rows float8, bound float8, actual_rows bigint)
    AS 'MODULE_PATHNAME', 'lpbound_compare' LANGUAGE c ROWS 5;
COMMENT ON FUNCTION lpbound_compare IS 'For each join of a query''s plan: PostgreSQL''s estimate, the bound, and with run the actual rows.';

CREATE FUNCTION lpbound_analyze(rel regclass DEFAULT NULL) RETURNS void
    AS 'MODULE_PATHNAME', 'lpbound_analyze' LANGUAGE c;
COMMENT ON FUNCTION lpbound_analyze IS 'Collects lpbound statistics now, for one table of any size or for all that you may analyze.';

CREATE FUNCTION _lpbound_table_stats(rel oid)
    RETURNS TABLE (attnames name[], n_nulls bigint, n_distinct bigint, norms float8[], max_degree bigint,
                   filter_column boolean, join_column boolean)
    AS 'MODULE_PATHNAME', 'lpbound_table_stats' LANGUAGE c STABLE ROWS 10;
COMMENT ON FUNCTION _lpbound_table_stats IS 'Internal: the rows of lpbound_stats for one table.';

CREATE VIEW lpbound_stats AS
    SELECT n.nspname AS schemaname, c.relname AS tablename,
           CASE WHEN pg_catalog.cardinality(s.attnames) = 1 THEN s.attnames[1] END AS attname, s.*
    FROM pg_catalog.pg_class c
    JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace,
    LATERAL _lpbound_table_stats(c.oid) s
    WHERE c.relkind IN ('r', 'm', 'f');
COMMENT ON VIEW lpbound_stats IS 'The norms of each column and column group that you may read.';

CREATE FUNCTION _lpbound_table_status(rel oid)
    RETURNS TABLE (collected_at timestamptz, n_rows bigint, size_bytes bigint, writes_since bigint,
                   deletes_since bigint, fresh boolean, reason text)
    AS 'MODULE_PATHNAME', 'lpbound_table_status' LANGUAGE c STABLE ROWS 1;
COMMENT ON FUNCTION _lpbound_table_status IS 'Internal: the row of lpbound_status for one table.';

CREATE VIEW lpbound_status AS
    SELECT n.nspname AS schemaname, c.relname AS tablename, s.*
    FROM pg_catalog.pg_class c
    JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace,
    LATERAL _lpbound_table_status(c.oid) s
    WHERE c.relkind IN ('r', 'm', 'f', 'p');
COMMENT ON VIEW lpbound_status IS 'For each table that you may read: when it was collected, the writes since, or why it has no statistics.';

CREATE VIEW lpbound_progress AS
    SELECT p.pid, d.datname, p.relid,
           (ARRAY['scanning columns', 'counting degrees', 'scanning slices', 'counting slices',
                  'finding keys', 'counting remotely'])[p.param18] AS phase,
           p.param19 AS scans, p.param20 AS rows_done
    FROM pg_catalog.pg_stat_get_progress_info('ANALYZE') p
    LEFT JOIN pg_catalog.pg_database d ON d.oid = p.datid
    WHERE p.param18 > 0;
COMMENT ON VIEW lpbound_progress IS 'The lpbound collections that are running now.';

GRANT SELECT ON lpbound_stats, lpbound_status, lpbound_progress TO PUBLIC;

DO $$
BEGIN
    IF pg_catalog.concat_ws(',', pg_catalog.current_setting('shared_preload_libraries'),
                            pg_catalog.current_setting('session_preload_libraries')) !~ '\mlpbound\M' THEN
        -- An install script's notices are hidden unless it asks for them.
        IF pg_catalog.current_setting('client_min_messages') = 'warning' THEN
            SET LOCAL client_min_messages = notice;
        END IF;
        RAISE NOTICE 'lpbound is not preloaded, so ANALYZE and the planner use it only in this connection'
            USING HINT = 'To turn it on everywhere, add lpbound to shared_preload_libraries and restart, '
                         'or to session_preload_libraries and reload.';
        SET LOCAL client_min_messages = warning;
    END IF;
END
$$;
