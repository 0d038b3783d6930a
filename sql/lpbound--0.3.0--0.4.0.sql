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
