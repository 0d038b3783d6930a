\echo Use "ALTER EXTENSION lpbound UPDATE" to load this file. \quit

CREATE FUNCTION _lpbound_switches()
    RETURNS TABLE (userid oid, dbid oid, queryid bigint, query text, switches bigint,
                   dropped_time float8, second_time float8, last_switch timestamptz)
    AS 'MODULE_PATHNAME', 'lpbound_switches' LANGUAGE c ROWS 100;
COMMENT ON FUNCTION _lpbound_switches IS 'Internal: the rows of lpbound_switches.';

CREATE VIEW lpbound_switches AS SELECT * FROM _lpbound_switches();
COMMENT ON VIEW lpbound_switches IS 'The statements for which PostgreSQL''s plan was dropped, and the plan from the bounds ran.';
GRANT SELECT ON lpbound_switches TO PUBLIC;

CREATE FUNCTION lpbound_switches_reset() RETURNS void
    AS 'MODULE_PATHNAME', 'lpbound_switches_reset' LANGUAGE c;
REVOKE ALL ON FUNCTION lpbound_switches_reset FROM PUBLIC;
COMMENT ON FUNCTION lpbound_switches_reset IS 'Empties lpbound_switches.';
