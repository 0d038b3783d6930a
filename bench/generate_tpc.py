"""Writes data and queries derived from TPC-H or TPC-DS, in the layout of the benchmark's other data.

Usage: generate_tpc.py tpch|tpcds FOLDER
"""

import importlib
import json
import sys
from pathlib import Path

GENERATORS = {"tpch": "dbgen(sf = 0.3)", "tpcds": "dsdgen(sf = 0.5)"}

# The primary keys that are not a table's first column alone.
KEYS = {
    "lineitem": "l_orderkey, l_linenumber",
    "partsupp": "ps_partkey, ps_suppkey",
    "inventory": "inv_date_sk, inv_item_sk, inv_warehouse_sk",
    "store_sales": "ss_item_sk, ss_ticket_number",
    "store_returns": "sr_item_sk, sr_ticket_number",
    "catalog_sales": "cs_item_sk, cs_order_number",
    "catalog_returns": "cr_item_sk, cr_order_number",
    "web_sales": "ws_item_sk, ws_order_number",
    "web_returns": "wr_item_sk, wr_order_number",
}


def main(name: str, folder: Path) -> None:
    # The benchmark installs these on first use, so the type checker cannot rely on them.
    connection = importlib.import_module("duckdb").connect()
    package = Path(importlib.import_module(f"duckdb_extension_{name}").__path__[0])
    connection.execute(f"LOAD '{next(package.rglob('*.duckdb_extension'))}'; CALL {GENERATORS[name]}")
    folder.mkdir(parents=True, exist_ok=True)
    schema: list[str] = []
    indexes: list[str] = []
    for (table,) in connection.execute("SHOW TABLES").fetchall():
        columns = [(row[0], row[1]) for row in connection.execute(f"DESCRIBE {table}").fetchall()]
        schema.append(f"CREATE TABLE {table} ({', '.join(' '.join(column) for column in columns)});")
        key = KEYS.get(table, columns[0][0])
        indexes.append(f"ALTER TABLE {table} ADD PRIMARY KEY ({key});")
        references = [column for column, _ in columns if column.endswith(("key", "_sk"))]
        indexes += [f"CREATE INDEX ON {table} ({column});" for column in references if column != key.split(",")[0]]
        connection.execute(f"COPY {table} TO '{folder / table}.csv.gz'")
    queries = connection.execute(f"SELECT query_nr, query FROM {name}_queries()").fetchall()
    lines = [json.dumps({"id": str(number), "sql": text.strip().rstrip(";")}) for number, text in queries]
    (folder / "queries.jsonl").write_text("\n".join(lines))
    (folder / "indexes.sql").write_text("\n".join(indexes))
    (folder / "schema.sql").write_text("\n".join(schema))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
