\echo Use "ALTER EXTENSION lpbound UPDATE" to load this file. \quit
