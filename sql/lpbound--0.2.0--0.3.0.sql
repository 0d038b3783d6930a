\echo Use "ALTER EXTENSION lpbound UPDATE" to load this file. \quit

-- PostgreSQL's type_sanity test wants each column to have its type's storage. The library still stores these uncompressed.
ALTER MATERIALIZED VIEW _lpbound.statistic ALTER detail SET STORAGE EXTENDED, ALTER witnesses SET STORAGE EXTENDED;

CREATE FUNCTION _lpbound_trials()
    RETURNS TABLE (userid oid, dbid oid, queryid bigint, query text, switches bigint,
                   dropped_time float8, second_time float8, last_switch timestamptz,
                   lost_attempts bigint, lost_time float8, watched bigint, watched_time float8,
                   last_native_time float8, last_second_time float8, remembered text, pinned text)
    AS 'MODULE_PATHNAME', 'lpbound_trials' LANGUAGE c ROWS 100;
COMMENT ON FUNCTION _lpbound_trials IS 'Internal: the rows of lpbound_switches.';

CREATE OR REPLACE VIEW lpbound_switches AS SELECT * FROM _lpbound_trials();
COMMENT ON VIEW lpbound_switches IS 'The statements for which the plan from the bounds was attempted, and what came of that.';
DROP FUNCTION _lpbound_switches();
COMMENT ON FUNCTION lpbound_switches_reset IS 'Empties lpbound_switches, and forgets all that was learned. Pins stay.';

-- Like the statistics, the pins are in the heap of a materialized view that is never populated.
CREATE MATERIALIZED VIEW _lpbound.pin (queryid, plan, kind) USING heap AS
    SELECT NULL::bigint, NULL::pg_catalog.text, NULL::bigint WHERE false WITH NO DATA;
ALTER MATERIALIZED VIEW _lpbound.pin SET (vacuum_truncate = false, toast.vacuum_truncate = false);
COMMENT ON MATERIALIZED VIEW _lpbound.pin IS 'Internal: what lpbound_pin has stored.';

CREATE FUNCTION lpbound_pin(queryid bigint, plan text) RETURNS void
    AS 'MODULE_PATHNAME', 'lpbound_pin' LANGUAGE c;
REVOKE ALL ON FUNCTION lpbound_pin FROM PUBLIC;
COMMENT ON FUNCTION lpbound_pin IS 'Pins a statement to PostgreSQL''s plan (native) or to the second plan that won last (bound). NULL unpins it.';
