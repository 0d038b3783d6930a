"""Prints the median seconds that DuckDB, on one thread, takes to count the degrees of each column of a table.

Usage: degrees_duckdb.py FILE.csv.gz
"""

import importlib
import statistics
import sys
import timeit


def main(file: str) -> None:
    # The benchmark installs it on first use, so the type checker cannot rely on it.
    connection = importlib.import_module("duckdb").connect(config={"threads": 1})
    connection.execute("CREATE TABLE t AS FROM read_csv(?)", [file])
    columns: list[str] = [row[0] for row in connection.execute("DESCRIBE t").fetchall()]

    def count() -> None:
        for column in columns:
            degrees = f"SELECT count(*) AS degree FROM t GROUP BY {column}"
            connection.execute(f"SELECT degree, count(*) FROM ({degrees}) GROUP BY degree").fetchall()

    print(statistics.median(timeit.repeat(count, number=1, repeat=3)))


if __name__ == "__main__":
    main(sys.argv[1])
