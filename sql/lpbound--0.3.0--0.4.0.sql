\echo Use "ALTER EXTENSION lpbound UPDATE" to load this file. \quit

-- Members of pg_read_all_data can read any TOAST table. So long values are cut into the rows of another materialized view that is
-- never populated, which no query can read.
CREATE MATERIALIZED VIEW _lpbound.chunk (key, data) USING heap AS
    SELECT NULL::bigint, NULL::pg_catalog.bytea WHERE false WITH NO DATA;
CREATE UNIQUE INDEX chunk_key ON _lpbound.chunk (key);
ALTER MATERIALIZED VIEW _lpbound.chunk SET (vacuum_truncate = false, toast.vacuum_truncate = false);
COMMENT ON MATERIALIZED VIEW _lpbound.chunk IS 'Internal: the long values of lpbound_statistic. Refreshing it deletes them.';

-- ANALYZE must not copy stored values into pg_statistic. A note may quote one.
ALTER MATERIALIZED VIEW _lpbound.chunk ALTER data SET STATISTICS 0;
ALTER MATERIALIZED VIEW _lpbound.statistic ALTER note SET STATISTICS 0;

-- This takes the stored values out of TOAST.
UPDATE lpbound_statistic SET format = format;

CREATE FUNCTION _lpbound_trial_rows()
    RETURNS TABLE (userid oid, dbid oid, queryid bigint, query text, switches bigint,
                   dropped_time float8, second_time float8, last_switch timestamptz,
                   lost_attempts bigint, lost_time float8, watched bigint, watched_time float8,
                   last_native_time float8, last_second_time float8, remembered text, pinned text,
                   kind text, native_calls bigint, native_time float8, saved_time float8,
                   reason text, detail text, hint text)
    AS 'MODULE_PATHNAME', 'lpbound_trial_rows' LANGUAGE c ROWS 100;
COMMENT ON FUNCTION _lpbound_trial_rows IS 'Internal: the rows of lpbound_switches.';

CREATE OR REPLACE VIEW lpbound_switches AS SELECT * FROM _lpbound_trial_rows();
COMMENT ON VIEW lpbound_switches IS 'The statements that were slow or had an attempt, and what came of their trials.';
DROP FUNCTION _lpbound_trials();

CREATE FUNCTION lpbound_plans(query text, run boolean DEFAULT false, time_limit bigint DEFAULT 10000)
    RETURNS TABLE (queryid bigint, kind text, run_time float8, plan text, sql text, reason text, detail text, hint text)
    AS 'MODULE_PATHNAME', 'lpbound_plans' LANGUAGE c ROWS 4;
COMMENT ON FUNCTION lpbound_plans IS 'PostgreSQL''s plan of a query, and each second plan that a trial could attempt.';
COMMENT ON FUNCTION lpbound_pin IS 'Pins a statement to PostgreSQL''s plan (native), the second plan that won last (bound), or a kind of second plan. NULL unpins it.';
