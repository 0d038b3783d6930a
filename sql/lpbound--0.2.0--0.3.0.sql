\echo Use "ALTER EXTENSION lpbound UPDATE" to load this file. \quit

-- PostgreSQL's type_sanity test wants each column to have its type's storage. The library still stores these uncompressed.
ALTER MATERIALIZED VIEW _lpbound.statistic ALTER detail SET STORAGE EXTENDED, ALTER witnesses SET STORAGE EXTENDED;
